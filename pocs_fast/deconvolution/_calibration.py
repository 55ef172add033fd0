"""Decide once how to deconvolve an array or a series, and pose that problem for any frame or chunk of it."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _options
from .._core import psf as psfs
from .._core.arrays import native
from .._core.bounds import Bounds
from .._core.control import Control
from .._core.convolution import Grid, padded_shape
from .._core.info import warn
from .._core.layout import Layout
from .._core.types import Array, Callback, Shape
from .._frames import sampling
from .._frames.reading import ArrayFrames, Frames
from .._frames.sampling import Sample
from .._inverse import engine
from .._inverse.faults import Faults
from .._inverse.prior import ChannelPrior
from .._inverse.problem import Problem
from .._inverse.risk import Sure
from .._inverse.rule import ISOTROPIC_TV, Rule
from .._inverse.search import best_of, search
from .._inverse.stopping import GradientStopping
from .._measurements import Convolved, Convolving, Fidelity
from .._options import Options
from .._stages import Run
from ..costs import Cost, FilteredVariation, _orders
from ..noise import Noise
from . import _noise
from ._noise import Findings, Measured

#: The share of its mean gradient by which a last cycle changes the estimate.
TOL = 0.01
#: Several times what a sparse scene, the slowest kind, takes.
MAX_ITER = 500
# A lone frame of up to this many samples is calibrated whole.
_MAX_WHOLE = 1 << 20
# The samples in the windows that stand for a larger array. They place the mean gradient within a few percent.
_WINDOW_SAMPLES = 1 << 18
# The samples of each frame among which those windows are chosen.
_CANDIDATE_SAMPLES = 1 << 21
# The usual side of a window, by the number of axes.
_WINDOW_SIDES = {1: 1 << 14, 2: 64, 3: 40}
# A window is at least this many times as wide as the box that holds `_PSF_CORE` of the PSF.
_WINDOW_CORES = 3
_PSF_CORE = 0.9
# A chunk's halo is this many times the distance that holds `_HALO_SHARE` of the PSF, plus `_HALO_MARGIN`
# samples for the cost. The boundary's influence is then far below 1%.
_HALO_REACHES, _HALO_SHARE, _HALO_MARGIN = 3, 0.95, 20
# The samples on which the order of smoothness is chosen.
_ORDER_SAMPLES = 1 << 15
# The order is not chosen if a wide PSF would give a window's grid more samples than this.
_MAX_ORDER_GRID = 1 << 18
# Objects on a dark ground have a median below this share of their brightest; few photographs have.
_DARK = 0.15
# The number of samples from which that median is taken.
_N_DARK_SAMPLES = 4096
# The search starts at these multiples of the rule's strength, for each order in turn.
_FIRST_FACTORS = 0.9, 0.4, 0.4, 0.4
# In that search, SURE inverts the blur with this share of the solver's damping, and so sees a little further.
_SURE_DAMPING = 0.4


def check_options(
    shape: Shape, psf: ArrayLike, given: Mapping[str, Any], masks: _options.Masks | None = None
) -> tuple[Options, Array]:
    """The options for an array of this shape, and the PSF as (planes, rows, columns) with a sum of 1."""
    options = _options.check_for_frames(shape, given, ISOTROPIC_TV, masks)
    layout = options.layout
    if options.cost._effective_traits().fixed_shape:
        raise ValueError("cost is tied to one shape, but deconvolution also estimates what lies beyond x")
    if options.frame_axes and given.get("callback") is not None:
        raise ValueError("callback cannot follow a series; pass one frame")
    if np.ndim(psf) != len(layout.space):
        fewer = np.ndim(psf) < len(layout.space)
        hint = "; for colour pass channel_axis, and for a series axes" if fewer else ""
        raise ValueError(f"psf has {np.ndim(psf)} axes but x has {len(layout.space)} spatial ones{hint}")
    kernel = psfs.check_psf(psf, len(layout.space))
    psfs.warn_of_faults(kernel)
    # Along an axis of length 1, the scene is taken not to change.
    idle = tuple(number for number, axis in enumerate(layout.space) if axis not in layout.active)
    return options, psfs.normalised(layout.without_channels().planar(kernel.sum(axis=idle, keepdims=True))[0])


@dataclass
class Deconvolution:
    """All that was decided. A provisional rule and the shares are settled on the first frame."""

    options: Options
    psf: Array
    units: _noise.Units
    noise: Noise
    cost: Cost
    rule: Rule
    #: Numbers, or views of the shape of the stacked data.
    bounds: Bounds
    notes: tuple[str, ...] = ()
    #: The share of each pass of the refinement.
    shares: Sequence[float] | None = None
    #: The cycles that the last frame took.
    steps: int = 0
    #: The measurements of the only frame, if calibration has read all of it.
    measured: Measured | None = None

    @property
    def layout(self) -> Layout:
        """That of one frame."""
        return self.options.layout

    @property
    def frame_axes(self) -> Shape:
        """The axes that index frames."""
        return self.options.frame_axes

    def stacked(self, x: Array) -> Array:
        """A view of `x` as (channels, *frames, planes, rows, columns)."""
        return self.layout.stacked(x, self.frame_axes)

    def halo(self) -> Shape:
        """How far a chunk must reach beyond the samples that are wanted of it."""
        return tuple(_HALO_REACHES * reach + _HALO_MARGIN for reach in psfs.reaches(self.psf, _HALO_SHARE))

    def problem(
        self,
        measured: Measured,
        bounds: Bounds,
        control: Control,
        show: Callable[[Array], Array] = np.asarray,
    ) -> Problem:
        """The fidelity, the prior and the risk estimate for one window, all in units of the noise."""
        y, weights = (None if one is None else one[:, 0] for one in measured)
        assert y is not None
        grid, threads, rule = (
            Grid(y.shape[1:], self.psf, y.dtype, control.threads),
            control.threads,
            self.rule,
        )
        offsets, sigmas = (one.reshape(-1, 1, 1, 1) for one in (self.units.offsets, self.units.sigmas))
        with np.errstate(over="ignore"):
            ends = (np.stack([grid.extended(one) for one in end]) if end.ndim else end for end in bounds)
            scaled = Bounds(*(np.asarray((end - offsets) / sigmas, y.dtype) for end in ends))

        def start(fidelity: Fidelity) -> Array:
            return np.stack([grid.extended(frame) for frame in fidelity.y.reshape(y.shape)])

        def restored(x: Array) -> Array:
            frames = x[:, *grid.frame] * sigmas.astype(x.dtype)
            frames += offsets.astype(x.dtype)
            return show(bounds.clip(frames, frames))  # scaling back rounds

        fidelity = Convolved(
            Convolving(grid, len(y)),
            y.reshape(-1),
            0.0,
            grid,
            None if weights is None else weights.reshape(-1),
        )
        bounded = any(np.isfinite(end).any() for end in bounds)
        prior = ChannelPrior(
            self.cost,
            scaled if bounded else None,
            self.layout,
            len(y),
            self.units.rotation,
            grid.frame,
            threads,
        )
        prior.require_real(y)
        return Problem(
            fidelity,
            prior,
            lambda one, _: Sure(one, rule.damping),
            start,
            GradientStopping(rule),
            control,
            rule,
            restored,
        )

    def solve(
        self,
        window: Sample,
        position: Sequence[int],
        control: Control,
        show: Callable[[Array], Array] = np.asarray,
    ) -> tuple[Array, Problem, list[str]]:
        """Deconvolve one window of the frame at this position. Also returns what was left out, in words."""
        measured, self.measured = self.measured or self.units.measured(window, control.threads), None
        problem = self.problem(measured, _cut(self.bounds, window, 0, position), control, show)
        faults = Faults.none(problem.fidelity) if self.options.noise is None else None
        solution, faults, self.shares = engine.solve(
            problem, faults, self.options.alpha, self.options.refine, self.shares
        )
        self.steps, left_out = control.iterations, [] if faults is None else faults.left_out()
        for note in left_out:
            warn(f'{note}. To keep them, pass noise="no-outliers"', UserWarning)
        return problem.show(solution.x), problem, left_out

    def control(self, threads: int, callback: Callback | None = None) -> Control:
        """The control of one frame's run."""
        tol = TOL if self.options.tol is None else self.options.tol
        return Control(tol, self.options.max_iter or MAX_ITER, threads, callback)

    def run_frames(
        self, source: Array, valid: Array | None, target: Array, run: Run, origin: Sequence[int]
    ) -> None:
        """Fill a stacked target from a stacked chunk that starts here: in the series, and then in a frame."""
        frames = ArrayFrames(source, valid)
        for number, index in enumerate(np.ndindex(frames.counts)):
            window = sampling.whole_frames(frames, [number])._replace(
                corners=np.array([origin[-3:]], np.intp)
            )
            position = [a + b for a, b in zip(origin[:-3], index, strict=True)]
            target[:, *index], problem, _ = self.solve(window, position, self.control(run.threads))
            problem.control.finish(problem.driver.shortfall)


def calibrate(frames: Frames, psf: Array, options: Options, shape: Shape, settle: bool) -> Deconvolution:
    """Calibrate for the frames of an array of this shape.

    Without `settle`, a lone small frame is left to settle the rule as it is solved.
    """
    threads, sides = options.threads, _window_sides(frames.extent, psf)
    alone = len(frames) == 1 and (
        math.prod(frames.extent) <= _MAX_WHOLE or not options.cost._effective_traits().separable
    )
    if alone or not options.cost._effective_traits().separable:
        windows = sampling.whole_frames(frames, [0])
    else:
        windows = sampling.take(frames, range(len(frames)), threads, sides, _CANDIDATE_SAMPLES)
        windows = windows.select(
            sampling.by_activity(windows, max(_WINDOW_SAMPLES // windows.patches[0, 0].size, 1))
        )
    found = _noise.find(windows, psf, options)
    bounds = (
        Bounds.of(0 if frames.least() >= 0 else None, None)
        if options.bounds is None
        else _stacked(options.bounds, shape, options)
    )
    decided = Deconvolution(options, psf, found.units, found.noise, options.cost, Rule(found.scenes), bounds)

    by_default = (
        options.default_cost and not found.understated and _order_is_worth_choosing(found, sides, psf)
    )
    # The rule was fitted to TV, and misjudges a cost that is known to be of another order.
    unlike_tv = options.cost._effective_traits().order not in (None, 1) and _search_is_affordable(sides, psf)
    if by_default or options.candidates or (unlike_tv and not found.understated):
        _choose_order(
            decided, found, *_side_by_side(*_fewer(windows, found.measured, sides), decided, frames.counts)
        )
    decided.rule.value *= options.alpha
    if found.hot_pixels:
        note = f"hot pixels were left out: {found.hot_pixels}{'' if alone else ' in the part calibrated on'}"
        warn(f'{note}. To keep them, pass noise="no-outliers"', UserWarning)
        decided.notes += (note,)

    if alone and not settle:
        decided.measured = found.measured
    elif decided.rule.provisional or options.refine:
        control = decided.control(threads)
        control.tol = control.tol if options.refine else math.inf  # the reviews are enough
        problem = decided.problem(*_side_by_side(windows, found.measured, decided, frames.counts), control)
        decided.shares = engine.solve(problem, None, options.alpha, options.refine).shares
        decided.rule.provisional = False
    return decided


def _choose_order(decided: Deconvolution, found: Findings, measured: Measured, bounds: Bounds) -> None:
    """Decide on the order of smoothness, and on its strength, by SURE."""
    asked = decided.options.candidates
    costs: Sequence[Cost] = asked or (decided.cost,)
    if decided.options.default_cost:
        costs = decided.cost, _hessian(decided.layout, getattr(decided.cost, "spacing", None))
    damping, fits = _SURE_DAMPING * decided.rule.damping, []
    for cost, factor in zip(costs, _FIRST_FACTORS, strict=False):
        trial = copy.copy(decided)
        trial.cost, trial.rule = cost, Rule(found.scenes, factor)
        problem = trial.problem(measured, bounds, Control(0, 1 << 30, decided.options.threads))
        fits.append(search(replace(problem, risk=lambda one, _: Sure(one, damping)), problem.fidelity))
    order = best_of(fits)
    # Under even noise, which it was fitted to, the rule is the better judge of TV's strength.
    if isinstance(rule := fits[order].strength, Rule) and (
        order or len(costs) == 1 or _is_counted(found.noise)
    ):
        decided.cost, decided.rule = costs[order], rule
    decided.notes += (
        (_orders.note(costs[order]),) if asked else ("second-order smoothness was chosen",) * order
    )


def _hessian(layout: Layout, spacing: Sequence[float] | None) -> FilteredVariation:
    """The sum of the sizes of the second derivatives, for one channel."""
    axes, scales = (
        layout.without_channels().active,
        layout.scales(None if spacing is None else tuple(spacing)),
    )
    filters = []
    for (a, one), (b, other) in itertools.combinations_with_replacement(zip(axes, scales, strict=True), 2):
        shape = np.ones(len(layout.space), int)
        np.add.at(shape, [a, b], 1)
        # A mixed derivative stands twice in the Hessian's Frobenius norm.
        taps = np.array([1.0, -2, 1]) if a == b else math.sqrt(2) * np.array([1.0, -1, -1, 1])
        filters.append(taps.reshape(shape) * one * other / max(scales) ** 2)
    return FilteredVariation(filters)


def _order_is_worth_choosing(found: Findings, sides: Shape, psf: Array) -> bool:
    """Whether the data are photon counts or lie on a dark ground, and a search on such windows is affordable.

    The rule for TV is as good as a search on other data, and several times quicker.
    """
    y, units = found.measured.y[:, 0], found.units
    data = y * units.sigmas.reshape(-1, 1, 1, 1) + units.offsets.reshape(-1, 1, 1, 1)
    median, bright = np.quantile(data.flat[:: data.size // _N_DARK_SAMPLES | 1], [0.5, 0.998])
    return _search_is_affordable(sides, psf) and (_is_counted(found.noise) or abs(median) < _DARK * bright)


def _search_is_affordable(sides: Shape, psf: Array) -> bool:
    return math.prod(padded_shape(sides, psf)) <= _MAX_ORDER_GRID and max(sides) > 2


def _is_counted(noise: Noise) -> bool:
    return any(one.gain > 0 for one in noise.channels or [noise])


def _window_sides(extent: Shape, psf: Array) -> Shape:
    usual = _WINDOW_SIDES[max(sum(n > 1 for n in extent), 1)]
    cores = (2 * reach + 1 for reach in psfs.reaches(psf, _PSF_CORE))
    return tuple(min(n, max(usual, _WINDOW_CORES * core)) for n, core in zip(extent, cores, strict=True))


def _fewer(windows: Sample, measured: Measured, sides: Shape) -> tuple[Sample, Measured]:
    """As many windows, or parts of a lone one, as the choice of an order needs."""
    y, weights = measured
    count = max(_ORDER_SAMPLES // math.prod(sides), 1)
    if len(windows.corners) > 1 or y[0].size <= 2 * _ORDER_SAMPLES:
        step = max(len(windows.corners) * math.prod(sides) // _ORDER_SAMPLES, 1)
        kept = slice(step // 2, None, step)
        return windows.select(kept), Measured(y[:, kept], None if weights is None else weights[:, kept])
    parts = sampling.take(ArrayFrames(y[:, 0], None), [0], 1, sides, y[0].size)
    parts = parts.select(sampling.by_activity(parts, count))
    if weights is not None:
        weights = ArrayFrames(weights[:, 0], None).read([0], parts.corners, sides)[0][:, 0]
    placed = parts._replace(corners=parts.corners + windows.corners, frames=parts.frames + windows.frames)
    return placed, Measured(parts.patches, weights)


def _side_by_side(
    windows: Sample, measured: Measured, decided: Deconvolution, counts: Shape
) -> tuple[Measured, Bounds]:
    """Windows as one, in a row, with gaps that the PSF hardly crosses. The gaps are missing samples."""
    (y, weights), reaches = measured, psfs.reaches(decided.psf, _PSF_CORE)
    axis = min((a for a in range(3) if y.shape[2 + a] > 1), key=lambda a: reaches[a], default=2)
    widths = [(0, 0)] * 4
    widths[1 + axis] = ((reaches[axis] + 1) * (y.shape[1] > 1),) * 2

    def joined(parts: Any, mode: Any = "edge") -> Array:
        return np.concatenate([np.pad(part, widths, mode) for part in parts], 1 + axis)

    weights = joined((np.ones_like(y) if weights is None else weights).swapaxes(0, 1), "constant")
    positions = (np.unravel_index(number, counts) if counts else () for number in windows.frames)
    boxes = [_cut(decided.bounds, windows, index, position) for index, position in enumerate(positions)]
    bounds = Bounds(*(joined(each) if each[0].ndim else each[0] for each in zip(*boxes, strict=True)))
    return Measured(
        native(joined(y.swapaxes(0, 1)))[:, None], None if (weights == 1).all() else weights[:, None]
    ), bounds


def _stacked(bounds: Bounds, shape: Shape, options: Options) -> Bounds:
    """Bounds that are numbers, or views of the shape of the stacked data."""
    stack = options.layout.stacked
    return Bounds(
        *(
            end.reshape(()) if end.size == 1 else stack(np.broadcast_to(end, shape), options.frame_axes)
            for end in bounds
        )
    )


def _cut(bounds: Bounds, windows: Sample, index: int, position: Sequence[Any]) -> Bounds:
    """The stacked bounds of a series, for one window of the frame at this position."""
    box = (slice(at, at + n) for at, n in zip(windows.corners[index], windows.patches.shape[2:], strict=True))
    at: Any = (slice(None), *position, *box)
    return Bounds(*(end[at] if end.ndim else end for end in bounds))
