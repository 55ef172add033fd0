"""Pose one vector of measurements as a problem, solve it, and report."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _options
from .._core import checks, vectors
from .._core.arrays import check_out, deliver, floating, native
from .._core.control import Control
from .._core.info import Info, deferring, warn
from .._core.types import Array, Shape
from .._inverse import engine, sinogram
from .._inverse.faults import Faults
from .._inverse.prior import Prior
from .._inverse.problem import MAX_ITER, Problem, Solution
from .._inverse.risk import Gcv
from .._inverse.rule import Strength
from .._inverse.stopping import Stopping, default_tol
from .._measurements import Fidelity, System
from ..costs import TV, _orders
from ..noise import Noise
from ..sets import system_of
from . import _stack
from ._observed import Observed, observed
from ._stack import Calibration

# An A that shrinks a constant below this share of its gain cannot measure an offset.
_BLIND = 1e-3
#: The options that a few slices of a stack are solved without.
OF_THE_WHOLE = "shape", "x0", "out", "callback"


class Posed(NamedTuple):
    """One vector of measurements as a problem, with the faults that show before any fit."""

    problem: Problem
    faults: Faults | None
    options: _options.Options
    seen: Observed


def pose(A: Any, system: System, y: ArrayLike, given: Mapping[str, Any]) -> Posed:
    """Pick the fidelity, the prior and the risk estimate."""
    x0 = given["x0"]
    options = _options.check(shape := signal_shape(system, given["shape"], x0), given, TV())
    seen = observed(A, system, y, options.sigma, given["mask"])
    like = _checked_signal(shape, seen.y.dtype, options, seen.deviation, given["out"], given["weight"])
    fidelity, prior = seen.fidelity(system, like.dtype), Prior(options.cost, options.bounds)
    start = functools.partial(_first_guess, like, None if x0 is None else _given_start(x0, like))
    tol = default_tol(system.columns) if options.tol is None else options.tol
    control = Control(tol, options.max_iter or MAX_ITER, options.threads, given["callback"])
    show = np.asarray if options.bounds is None else lambda x: prior.bounded(x).real
    stated = None
    if given["weight"] is not None:
        strength = options.alpha * seen.variance * checks.non_negative("weight", given["weight"])
        fidelity, stated = fidelity.like(fidelity.y), Strength(strength) if strength else None
    stopping = Stopping(easing=options.tol is None)
    problem = Problem(fidelity, prior, Gcv, start, stopping, control, show=show, stated=stated)
    return Posed(problem, Faults.screened(fidelity) if seen.deviation is None else None, options, seen)


def solve_posed(posed: Posed, calibration: Calibration | None, first_slice: int = 0) -> tuple[Array, Info]:
    """Solve a problem, which may be some slices of a stack that has been calibrated."""
    problem, faults, options, seen = posed
    if calibration is not None:
        problem, faults = calibration.posed(problem, faults)
    elif options.candidates:
        priors = [Prior(one, options.bounds) for one in options.candidates]
        problem, _, faults = engine.best_prior(problem, priors, faults)
    chosen = (_orders.note(problem.prior.cost),) if options.candidates else ()
    solution, faults, _, skipped = engine.solve(problem, faults, options.alpha, options.refine)
    weight = solution.implied if solution.strength is None else solution.strength.value
    info = _report(problem, solution, faults, seen.shape, first_slice)
    notes = (*chosen, *seen.notes, *info.notes, *skipped)
    info = replace(info, notes=notes, weight=None if weight is None else weight / seen.variance)
    return np.ascontiguousarray(problem.show(solution.x)), info


def calibrate_on(A: Any, y: Any, given: Mapping[str, Any], samples: int) -> Calibration:
    """Calibrate on the few slices that these are for, of a stack with so many samples."""
    with deferring():  # what is wrong with them is said when they are solved
        problem, faults, options, _ = pose(A, system_of(A), y, given)
        return _stack.calibrate(problem, faults, options.candidates, options.alpha, samples)


def solve(A: Any, system: System, y: ArrayLike, given: Mapping[str, Any]) -> tuple[Array, Info]:
    posed = pose(A, system, y, given)
    x, info = solve_posed(posed, _calibration_of_stack(posed, system, given))
    return deliver(x, given["out"]), info


def _calibration_of_stack(posed: Posed, system: System, given: Mapping[str, Any]) -> Calibration | None:
    """The calibration on a few slices, if the strength of a thicker stack is to be found."""
    problem, faults, options, seen = posed
    scan, shape = system.scan, signal_shape(system, given["shape"], given["x0"])
    if (
        scan is None
        or faults is None
        or problem.stated
        or given["weight"] is not None
        or shape != system.signal_shape
    ):
        return None
    size, traits = system.columns // scan.slices, options.cost._effective_traits()
    if scan.slices <= _stack.n_calibration_slices(size) or not traits.separable or seen.y.dtype.kind == "c":
        return None
    y = seen.y.reshape(scan.slices, len(scan.angles), -1)
    some = _stack.typical_slices(scan.slices, size, y.__getitem__)
    if not y[some].any():
        return None
    own = {
        "mask": None if seen.weights is None else seen.weights.reshape(y.shape)[some] > 0,
        "bounds": options.bounds and options.bounds.within((some, slice(None), slice(None))),
    }
    return calibrate_on(
        scan.operator(some.stop - some.start),
        y[some],
        {**given, **dict.fromkeys(OF_THE_WHOLE), **own},
        system.columns,
    )


def _checked_signal(
    shape: Shape, dtype: Any, options: _options.Options, deviation: float | None, out: Any, weight: Any
) -> Array:
    """Zeros in the signal's shape and dtype, once the options are known to suit them."""
    if weight is not None and options.candidates:
        raise ValueError('weight means something else for each cost, so it cannot go with cost="auto"')
    if options.alpha != 1 and deviation == 0 and weight is None:
        raise ValueError('alpha scales the smoothing of noise, but sigma is 0; give sigma, or "auto"')
    like = options.cost._as_native("the signal", np.zeros(shape, dtype), 1)
    check_out(out, shape, like.dtype if options.bounds is None else like.real.dtype)
    if options.refine and len(Prior(options.cost, None).layout_for(like).active) < 2:
        raise ValueError(
            f"refine={options.refine!r} is for images and volumes, not shape {shape}; is shape given?"
        )
    return like


def _report(
    problem: Problem, solved: Solution, faults: Faults | None, shape: Shape, first_slice: int
) -> Info:
    """The info, after a warning of whatever fell short or was left out."""
    fidelity = solved.fidelity
    misfit = problem.misfit(fidelity, solved.x) if solved.misfit is None else solved.misfit
    fits, root = fidelity.excess(misfit, solved.radius) <= problem.leeway(), math.sqrt(fidelity.count)
    problem.control.converged &= fits

    def shortfall() -> str:
        if fits or problem.driver.diverged:
            return problem.driver.shortfall()
        residual = vectors.norm(fidelity.whitened(misfit))
        others = "each other" + ("" if problem.prior.bounds is None else " or the bounds")
        verdict = (
            f"and the measurements contradict {others}" if solved.contradicted else "and max_iter was reached"
        )
        return (
            f"the residual {residual:.3g} is above its bound {solved.radius:.3g}, {verdict}. "
            f'If the measurements are noisy, pass sigma="auto", or their deviation as sigma, '
            f"at least {residual / root:.3g}" + ("" if solved.contradicted else "; if not, raise max_iter")
        )

    if faults is None:
        return problem.control.finish(shortfall, residual=vectors.norm(misfit))
    if left_out := faults.left_out((first_slice, 0, 0)):
        warn(f"{'; '.join(left_out)}. To use every measurement, state sigma", UserWarning)
    return problem.control.finish(
        shortfall,
        residual=vectors.norm(misfit),
        noise=Noise(solved.radius / root, outliers=float(faults.outliers.mean())),
        notes=(*left_out, *faults.modelled()),
        mask=(faults.weights > 0).reshape(shape) if left_out else None,
    )


def signal_shape(system: System, shape: Shape | None, x0: ArrayLike | None) -> Shape:
    if shape is None:
        given = () if x0 is None else np.shape(x0)
        return system.signal_shape or (
            given if given and math.prod(given) == system.columns else (system.columns,)
        )
    shape = checks.shape("shape", shape)
    if math.prod(shape) != system.columns:
        raise ValueError(f"shape={shape} has {math.prod(shape)} samples but A has {system.columns} columns")
    return shape


def _given_start(x0: ArrayLike, like: Array) -> Array:
    start = floating("x0", x0, allow_complex=True)
    if start.shape not in (like.shape, (like.size,)):
        raise ValueError(f"x0 has shape {start.shape}; it must have the signal's shape {like.shape}")
    if start.dtype.kind == "c" and like.dtype.kind != "c":
        raise TypeError("x0 is complex but A and y are real; pass a real x0")
    return native(start, like.dtype).reshape(like.shape)


def _first_guess(like: Array, x0: Array | None, fidelity: Fidelity) -> Array:
    """`x0`, the operator's guess, or the constant that fits best: cycles are slow to find large offsets."""
    if x0 is not None:
        return x0
    system, y = fidelity.system, fidelity.y
    guess = system.guess if like.dtype.kind == "f" else None
    if guess is not None and fidelity.weights is not None and system.scan is not None:
        views = y.reshape(-1, system.scan.detectors)
        y = sinogram.filled(views, fidelity.weights.reshape(views.shape) > 0).ravel()
    if guess is not None and (fidelity.weights is None or system.scan is not None):
        return guess(y).reshape(like.shape)
    image = native(system.forward(np.ones(like.size, like.dtype)), like.dtype)
    weighted = image if fidelity.weights is None else fidelity.weights * image
    size = vectors.norm(fidelity.whitened(image))
    level = vectors.inner(weighted, y) / size / size if size > _BLIND * system.gain * math.sqrt(len(y)) else 0
    if guess is None or fidelity.weights is None:
        return np.full_like(like, level)
    return guess(np.where(fidelity.weights > 0, y, level * image)).reshape(like.shape)
