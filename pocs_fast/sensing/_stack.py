"""Calibrate on a few slices of a stack of sinograms, so that the stack or each slab is solved once."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core import progress, vectors
from .._core.types import Array
from .._inverse import engine
from .._inverse.faults import Faults, VarianceTable
from .._inverse.prior import Prior
from .._inverse.problem import Problem
from .._inverse.rule import Strength
from .._inverse.stopping import Stopping, default_tol
from .._measurements import Stripes
from ..costs import Cost

# Calibration takes at least so many neighbouring slices, as a cost couples them, and so many samples.
_FEWEST_SLICES, _FEWEST_SAMPLES = 4, 1 << 17
# Its place is chosen among so many slices.
_GAUGED = 12
# A slice whose sinogram varies by less than this share of the busiest one's is mostly air.
_BUSY = 0.5
# A search tunes the prox's weight for its own short runs. A whole solve ends sooner with this multiple of it.
_LONGER = 2.5
# From a back-projection, each cycle changes a scan little and the result goes on improving until this `tol`.
_TOL = 4e-3
# That `tol` has doubled after so many cycles.
_EASING_CYCLES = 40
# The solve that follows a calibration takes about so many cycles.
_CYCLES = 15


def n_calibration_slices(slice_size: int) -> int:
    """How many slices of this many samples a calibration takes."""
    return max(_FEWEST_SLICES, math.ceil(_FEWEST_SAMPLES / slice_size))


def typical_slices(slices: int, slice_size: int, read: Callable[[Array], Array]) -> slice:
    """The slices to calibrate on. `read` gives the sinograms of some, with zeros where they are missing."""
    count = min(n_calibration_slices(slice_size), slices)
    places = np.unique(((np.arange(_GAUGED) + 0.5) * slices / _GAUGED).astype(int))
    spreads = np.array([np.ptp(np.quantile(np.abs(one), [0.05, 0.95])) for one in read(places)])
    busy = np.flatnonzero(spreads >= _BUSY * spreads.max())
    middle = places[busy[np.argsort(spreads[busy], kind="stable")[len(busy) // 2]]]
    first = int(min(max(middle - count // 2, 0), slices - count))
    return slice(first, first + count)


class _Stopping(Stopping):
    """At a low dose the last small changes can ring for long, so the default `tol` eases soon."""

    def tolerance(self, tol: float, count: int) -> float:
        return tol * (1 + self.easing * (count / _EASING_CYCLES) ** 4)


class Calibration(NamedTuple):
    """What some slices have decided for all."""

    cost: Cost
    #: None if the measurements are exact.
    strength: float | None
    #: The deviation of those slices' result, against which a slab of air is judged to have settled.
    spread: float
    #: The samples of the whole stack, which set the default `tol` of each slab too.
    samples: int
    prox_weight: float | None = None
    curve: VarianceTable | None = None
    stripes: Stripes | None = None

    def posed(self, problem: Problem, faults: Faults | None) -> tuple[Problem, Faults | None]:
        """The problem of any slices with these decisions, given the faults that show before a fit."""
        strength = None if not self.strength else Strength(self.strength, self.prox_weight)
        stopping, prior = (
            _Stopping(problem.stopping.easing, self.spread),
            Prior(self.cost, problem.prior.bounds),
        )
        if faults is not None and faults.stripes is None and self.stripes is not None:
            shape = (problem.fidelity.y.size // math.prod(self.stripes.shape[1:]), *self.stripes.shape[1:])
            faults = faults._replace(stripes=self.stripes._replace(shape=shape))
        if faults is not None and self.curve is not None:
            starts, start = [problem.start(faults.fidelity())], problem.start
            faults = faults._replace(
                curve=self.curve, levels=np.abs(problem.fidelity.system.forward(starts[0].ravel()))
            )
            problem = replace(problem, start=lambda fidelity: starts.pop() if starts else start(fidelity))
        if stopping.easing and strength is not None:
            problem.control.tol = min(default_tol(self.samples), _TOL)
        if strength is None:
            return replace(problem, prior=prior), faults
        return replace(problem, prior=prior, stated=strength, stopping=stopping), faults


def calibrate(
    problem: Problem, faults: Faults | None, costs: Sequence[Cost], alpha: float, samples: int
) -> Calibration:
    """Calibrate on the problem of a few slices, choosing among any `costs`."""
    problem, radius = problem.silent(), problem.fidelity.radius
    priors = [Prior(cost, problem.prior.bounds) for cost in costs] or [problem.prior]
    with progress.followed_by(_CYCLES):
        if faults is not None and problem.stated is None and problem.fidelity.y.any():
            problem, fit, faults = engine.best_prior(problem, priors, faults)
            assert faults is not None
            strength = alpha * fit.strength.value
            return Calibration(
                problem.prior.cost,
                strength,
                _spread(fit.x),
                samples,
                _LONGER * fit.prox_weight,
                faults.curve,
                faults.stripes,
            )
        if len(priors) > 1:
            problem = engine.best_prior(problem, priors, None)[0]
        if problem.stated is not None or not radius:
            stated = None if problem.stated is None else problem.stated.value
            return Calibration(problem.prior.cost, stated, _spread(problem.start(problem.fidelity)), samples)
        solved = problem.within_radius(problem.fidelity, problem.start(problem.fidelity))
    if solved.contradicted or solved.implied is None:
        cause = "low for any signal to fit them" if solved.contradicted else "high for the noise to matter"
        raise ValueError(f'on the slices that were calibrated on, sigma is too {cause}; pass sigma="auto"')
    return Calibration(problem.prior.cost, alpha * solved.implied, _spread(solved.x), samples)


def _spread(x: Array) -> float:
    return vectors.norm(x - x.mean()) / math.sqrt(x.size)
