"""The public deconvolution call."""

import itertools
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core import psf as psfs
from .._core.arrays import check_out, deliver, native, working_dtype
from .._core.control import Control
from .._core.info import Info
from .._core.layout import Layout
from .._core.types import Array, Callback, Limits, Refinement, Shape
from .._measurements import Bounds
from ..costs import TV, Cost, FilteredVariation
from ..costs._interface import as_functional
from ..denoising import _masks, _options
from ..noise import Noise
from . import _cycle, _data, _refine
from ._blend import Judge
from ._grid import Grid
from ._prior import Prior
from ._problem import Problem

# The cycles after which `tol` has doubled.
_PATIENCE = 100


class _Keywords(TypedDict, total=False):
    """Those of `deconvolve`, but for `full_output`."""

    alpha: float
    sigma: ArrayLike | None
    noise: Noise | str | None
    bounds: Limits | None
    refine: Refinement
    channel_axis: int | None
    spacing: ArrayLike | None
    mask: ArrayLike | None
    out: Array | None
    tol: float
    max_iter: int
    threads: int | None
    callback: Callback | None


@overload
def deconvolve(
    x: ArrayLike,
    psf: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: Literal[False] = ...,
    **options: Unpack[_Keywords],
) -> Array: ...
@overload
def deconvolve(
    x: ArrayLike,
    psf: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: Literal[True],
    **options: Unpack[_Keywords],
) -> tuple[Array, Info]: ...
@overload
def deconvolve(
    x: ArrayLike,
    psf: ArrayLike,
    cost: Cost | str | None = ...,
    *,
    full_output: bool,
    **options: Unpack[_Keywords],
) -> Array | tuple[Array, Info]: ...
def deconvolve(
    x: ArrayLike,
    psf: ArrayLike,
    cost: Cost | str | None = None,
    *,
    alpha: float = 1.0,
    sigma: ArrayLike | None = None,
    noise: Noise | str | None = None,
    bounds: Limits | None = None,
    refine: Refinement = False,
    channel_axis: int | None = None,
    spacing: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    out: Array | None = None,
    tol: float = 0.01,
    max_iter: int = 500,
    threads: int | None = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Info]:
    """Undo a known blur in a signal, image or volume, with no weight to tune.

    The noise and the cost's strength are found from the data. Nothing is assumed of what lies beyond the
    frame, so the borders do not ring.

    Parameters
    ----------
    x : array_like
        Real data with one to three spatial axes, in any units. A masked array's masked samples are missing.
    psf : array_like
        The image of a point, with one axis for each spatial axis of `x`, of any size and scale. Its centre
        is taken to be at index ``n // 2`` along each. All channels share it.
    cost : Cost or str, optional
        By default isotropic TV. ``"tv"`` is better for upright rectangles.
    alpha : float
        Above 1 smooths more than the estimated best, below 1 less.
    sigma, noise, channel_axis, spacing, mask, out
        As for `denoise`.
    bounds : (low, high), optional
        Numbers or arrays of the shape of `x`, or None for no bound. By default the result is zero or more
        if all of `x` is, as light is; ``(None, None)`` lifts that.
    refine : bool or "nonlocal"
        Go on with sliding DCT blocks in place of the cost, or also with groups of similar patches. Each is
        used as far as it lowers the estimated error.
    tol : float
        Stop when a cycle changes the estimate by less than this share of its mean gradient.
        That eases after 100 cycles, as sparse scenes end in a long tail of small changes.
    max_iter, threads, callback, full_output
        As for `Cost.prox`. The info has `noise`, and its history has ``"iteration"`` and ``"change"``.

    Returns
    -------
    result : ndarray
        Of the shape and in the units of `x`: single precision for that and small integers, otherwise double.
    info : Info
        Only with `full_output`.

    Examples
    --------
    >>> from scipy.ndimage import uniform_filter
    >>> sharp = np.kron(np.eye(4), np.ones((16, 16)))
    >>> seen = np.random.default_rng(0).normal(uniform_filter(sharp, 7), 0.01)
    >>> pf.snr(sharp, pf.deconvolve(seen, np.ones((7, 7)))) - pf.snr(sharp, seen) > 8
    True
    """
    data, own = _masks.unwrap(x)
    if data.dtype.kind == "c":
        raise TypeError("x is complex; deconvolve its real and imaginary parts, or use reconstruct with Blur")
    control, refine = Control(tol, max_iter, threads, callback), checks.refinement(refine)
    cost, layout = _cost_and_layout(cost, data.shape, channel_axis, spacing)
    kernel, alpha = _planar_psf(psf, layout), checks.positive("alpha", alpha)
    stated = _options.stated_noise(sigma, noise, data.shape, layout)
    check_out(out, data.shape, working_dtype(data.dtype))
    valid = _masks.find_valid(data, own, mask, layout, (), control.threads)
    _masks.require_some(valid)
    planar = native(layout.planar(data))
    box = _box(bounds, data.shape, planar, valid)

    grid = Grid(planar.shape[1:], kernel, planar.dtype, control.threads)
    separable = isinstance(cost, TV | FilteredVariation) and as_functional(cost).channel_axis is None
    problem, scenes, found = _data.prepare(planar, valid, stated, layout, grid, separable)
    if not isinstance(cost, TV | FilteredVariation):  # other costs count from zero
        problem = problem._replace(channels=[one._replace(offset=0.0) for one in problem.channels])
    problem = problem if box is None else _bounded(problem, box, layout, data.shape)

    def restore(estimate: Array) -> Array:
        result = layout.restore(problem.restored(estimate), data.shape)
        return result if box is None else box.clip(result)  # scaling back rounds

    start = problem.start()
    prior = Prior(cost, layout, scenes, grid, problem.components(start), alpha)
    for estimate, change, fixed in _cycle.cycles(problem, prior, start):
        change /= prior.roughness
        done = fixed and change <= control.tol * (1 + (control.iterations / _PATIENCE) ** 2)
        if control.record(1, lambda estimate=estimate: restore(estimate), done, change=change):  # type: ignore[misc]
            break
    del start
    if refine and not control.cancelled:
        estimate = _refined(problem, prior, estimate.copy(), layout, refine, control, restore)
    del prior
    result = deliver(restore(estimate), out)
    info = control.finish(
        lambda: f"a cycle's relative change is {change:.3g}, above tol={tol:g}; raise max_iter", noise=found
    )
    return (result, info) if full_output else result


def _cost_and_layout(
    given: Cost | str | None, shape: Shape, channel_axis: int | None, spacing: ArrayLike | None
) -> tuple[Cost, Layout]:
    cost, layout = _options.cost_and_layout(
        TV(True) if given is None else given, shape, channel_axis, spacing
    )
    if not as_functional(cost).fits_any_shape:
        raise ValueError("cost is tied to one shape, but deconvolution also estimates what lies beyond x")
    return cost, layout


def _planar_psf(psf: ArrayLike, layout: Layout) -> Array:
    """The PSF as (planes, rows, columns) with a sum of 1."""
    if np.ndim(psf) != len(layout.space):
        hint = (
            "; for colour pass channel_axis"
            if layout.channel_axis is None and np.ndim(psf) == layout.ndim - 1
            else ""
        )
        raise ValueError(f"psf has {np.ndim(psf)} axes but x has {len(layout.space)} spatial ones{hint}")
    kernel = psfs.check_psf(psf, len(layout.space))
    # Along an axis of length 1, the scene is taken not to change.
    idle = tuple(number for number, axis in enumerate(layout.space) if axis not in layout.active)
    return psfs.normalised(layout.without_channels().planar(kernel.sum(axis=idle, keepdims=True))[0])


def _box(bounds: Any, shape: Shape, planar: Array, valid: Array | None) -> Bounds | None:
    if bounds is None:
        least = planar.min() if valid is None else planar[valid].min()
        return Bounds.of(0, None) if least >= 0 else None
    return Bounds.of_pair(bounds, shape)


def _bounded(problem: Problem, box: Bounds, layout: Layout, shape: Shape) -> Problem:
    """The problem with these bounds, in its units and on its grid."""
    dtype, ends = problem.channels[0].frame.dtype, []
    offsets, sigmas = np.reshape(
        [(one.offset, one.sigma) for one in problem.channels], (-1, 2, 1, 1, 1)
    ).swapaxes(0, 1)
    for end in box:
        if end.size > 1:
            end = np.stack([problem.grid.extended(one) for one in layout.planar(np.broadcast_to(end, shape))])
        with np.errstate(over="ignore"):
            ends.append(((end.squeeze() if end.size == 1 else end) - offsets) / sigmas)
            ends[-1] = ends[-1].astype(dtype) if np.isfinite(end).any() else None
    return problem._replace(low=ends[0], high=ends[1])


def _refined(
    problem: Problem, prior: Prior, x: Array, layout: Layout, kind: Refinement, control: Control, restore: Any
) -> Array:
    """The blend of an estimate and its refinements. All the work is repeated on a twin, to judge them."""
    judge, converged = Judge(problem, prior.penalty), control.converged
    twin = judge.twin
    iterates = _cycle.cycles(twin, prior, twin.start(), review=False)
    twins = [next(itertools.islice(iterates, control.iterations - 1, None))[0].copy()]
    fits = [x]
    for grouped in (False, True) if kind == "nonlocal" else (False,):
        last = x
        for found in _refine.cycles(problem, x, layout, prior.gradient, prior.alpha, grouped):
            change = float(np.sqrt(np.mean(np.square(found - last)))) / prior.roughness
            control.record(1, lambda found=found: restore(found), converged, change=change)  # type: ignore[misc]
            last = found
            if control.cancelled:
                control.converged = False
                return last
        fits.append(last)
        *_, other = _refine.cycles(twin, twins[0], layout, prior.gradient, prior.alpha, grouped)
        twins.append(other)
    return judge.blend(fits, twins)
