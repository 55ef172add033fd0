"""Decide once how to deconvolve an array or a series, and pose that problem for any frame or chunk of it."""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._core import psf as psfs
from .._core.bounds import Bounds
from .._core.control import Control
from .._core.convolution import Grid, padded_shape
from .._core.info import deferring, warn
from .._core.layout import Layout
from .._core.types import Array, Shape
from .._frames import holes, sampling
from .._frames.reading import Frames
from .._frames.sampling import Sample
from .._inverse import engine
from .._inverse.faults import FILL, Faults
from .._inverse.prior import ChannelPrior
from .._inverse.problem import Problem
from .._inverse.risk import Sure
from .._inverse.rule import Rule
from .._inverse.search import best_of, search
from .._inverse.stopping import GradientStopping
from .._measurements import Convolved, Convolving, Fidelity
from .._options import Options
from ..costs import Cost, FilteredVariation, _orders
from ..noise import Noise
from . import _coarse, _noise, _windows
from ._deblurring import MAX_ITER, TOL, Deblurring, Solved
from ._noise import Findings, Measured, Screened

# A lone frame of up to this many samples is calibrated whole.
_MAX_WHOLE = 1 << 20
# The samples in the windows that stand for a larger array. They place the mean gradient within a few percent.
_WINDOW_SAMPLES = 1 << 18
# The samples of each frame among which those windows are chosen.
_CANDIDATE_SAMPLES = 1 << 21
# A chunk's halo is this many times the distance that holds `_HALO_SHARE` of the PSF, plus `_HALO_MARGIN`
# samples for the cost. The boundary's influence is then far below 1%.
_HALO_REACHES, _HALO_SHARE, _HALO_MARGIN = 3, 0.95, 20
# The most times that the noise is estimated. Gross outliers hide lesser ones.
_CALIBRATIONS = 3
# An estimate without some outliers replaces the first if it is below this share of it.
_LESS_NOISE = 0.93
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


@dataclass
class Deconvolution(Deblurring):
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
    steps: int = 0
    #: If calibration has read all of the only frame: that with its dead samples missing, and its
    #: measurements.
    whole: tuple[Screened, Measured] | None = None

    def halo(self) -> Shape:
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

        from_coarse, given = (
            _coarse.pays(grid, self.layout),
            y.size if weights is None else np.count_nonzero(weights),
        )

        def start(fidelity: Fidelity) -> Array:
            if from_coarse:
                return self._coarse_solution(fidelity, bounds, control)
            frames, used = fidelity.y.reshape(y.shape), fidelity.weights
            if used is not None and np.count_nonzero(used) < given:  # outliers would linger in the scene
                frames = holes.interpolated(frames[:, None], used.reshape(y.shape)[:, None] > 0, threads)[
                    :, 0
                ]
            return np.stack([grid.extended(frame) for frame in frames])

        def restored(x: Array) -> Array:
            frames = x[:, *grid.frame] * sigmas.astype(x.dtype)
            frames += offsets.astype(x.dtype)
            return show(bounds.clip(frames, frames))  # scaling back rounds

        fidelity = Convolved(
            Convolving(grid, len(y), from_coarse),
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
            GradientStopping(rule, from_coarse),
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
    ) -> Solved:
        whole, self.whole = self.whole, None
        screened = whole[0] if whole else _noise.screened(window, self.psf, self.options)
        measured = whole[1] if whole else self.units.measured(screened.windows, control.threads)
        bounds, outliers, options = _windows.cut(self.bounds, window, 0, position), None, self.options
        for attempt in range(_CALIBRATIONS, 0, -1):
            problem, faults = self.problem(measured, bounds, control, show), None
            if options.noise is None:
                faults = Faults.none(problem.fidelity)
                faults = faults if outliers is None else faults._replace(outliers=outliers.reshape(-1))
            solution, faults, self.shares, skipped = engine.solve(
                problem, faults, options.alpha, options.refine, self.shares
            )
            outliers = faults.outliers.reshape(measured.y.shape) if faults and faults.outliers.any() else None
            if not whole or outliers is None or attempt == 1 or problem.driver.stopped:
                break
            # The outliers had a say in the noise and the strength.
            with deferring():
                again = _decide(screened.without(outliers), self.psf, options, self.bounds, ())[0]
            if not again.has_less_noise(self):
                break
            vars(self).update(
                vars(again), notes=(*again.notes, *(note for note in self.notes if "left out" in note))
            )
            measured = self.units.measured(screened.windows, control.threads)
        corner = tuple(window.corners[0].tolist())
        found = [*screened.notes, *(faults.left_out(corner) if faults else ())]
        for note in found:
            warn(note + _noise.cure(note), UserWarning)
        used = None if measured.weights is None else measured.weights[:, 0] > 0
        used = used if outliers is None else ~outliers[:, 0] & (True if used is None else used)
        given = np.prod(measured.y.shape) if window.valid is None else np.count_nonzero(window.valid)
        self.steps, used = (
            control.iterations,
            None if used is None or np.count_nonzero(used) == given else used,
        )
        return Solved(problem.show(solution.x), problem.driver, (*found, *skipped), used)

    def _coarse_solution(self, fidelity: Fidelity, bounds: Bounds, control: Control) -> Array:
        """The scenes that solve the same problem on a grid of half the sides."""
        assert isinstance(fidelity, Convolved)
        y, weights = fidelity.y.reshape(-1, 1, *fidelity.grid.sides), fidelity.weights
        if weights is None:
            measured = Measured(_coarse.halved(y), None)
        else:
            means = _coarse.halved(weights := weights.reshape(y.shape))
            weighted = np.divide(
                _coarse.halved(weights * y), means, out=np.zeros_like(means), where=means > 0
            )
            measured = Measured(weighted, means)
        trial = replace(self, psf=_coarse.halved_psf(self.psf), rule=self.rule.on_half_the_grid())
        problem = trial.problem(
            measured, Bounds(*map(_coarse.halved, bounds)), Control(TOL, MAX_ITER, control.threads)
        )
        assert isinstance(problem.fidelity, Convolved)
        solved = problem.with_strength(problem.fidelity, problem.start(problem.fidelity), trial.rule)
        self.rule.adopt(trial.rule)
        return _coarse.enlarged(solved.x, problem.fidelity.grid, fidelity.grid)

    def has_less_noise(self, other: "Deconvolution") -> bool:
        """Whether any channel's noise is so much lower than the other's that it matters."""
        return bool((self.units.sigmas < _LESS_NOISE * other.units.sigmas).any())


def calibrate(frames: Frames, psf: Array, options: Options, shape: Shape, settle: bool) -> Deconvolution:
    """Calibrate for the frames of an array of this shape.

    Without `settle`, a lone small frame is left to settle the rule as it is solved.
    """
    threads, separable = options.threads, options.cost._effective_traits().separable
    alone = len(frames) == 1 and (math.prod(frames.extent) <= _MAX_WHOLE or not separable)
    if alone or not separable:
        screened = _noise.screened(sampling.whole_frames(frames, [0]), psf, options)
    else:
        sides = _windows.window_sides(frames.extent, psf)
        windows = sampling.take(frames, range(len(frames)), threads, sides, _CANDIDATE_SAMPLES)
        windows = _noise.without_fills(windows).windows
        kept = sampling.by_activity(
            sampling.filled(windows, threads), max(_WINDOW_SAMPLES // math.prod(sides), 1)
        )
        screened = _noise.screened(windows.select(kept), psf, options)
    if options.bounds is None:
        least = frames.least()
        if least < 0 and (screened.notes or least < -FILL):  # that may be a dead sample's
            least = float(screened.windows.patches.min())
        bounds = Bounds.of(0 if least >= 0 else None, None)
    else:
        bounds = _windows.stacked(options.bounds, shape, options)

    decided, found = _decide(screened.windows, psf, options, bounds, frames.counts)
    if alone and not settle:
        decided.whole = screened, found.measured
    else:
        decided, found = _settled(decided, found, screened, frames.counts)
    if found.hot_pixels:
        note = f"hot pixels were left out: {found.hot_pixels}{'' if alone else ' in the part calibrated on'}"
        warn(note + _noise.cure(note), UserWarning)
        decided.notes += (note,)
    return decided


def _decide(
    windows: Sample, psf: Array, options: Options, bounds: Bounds, counts: Shape
) -> tuple[Deconvolution, Findings]:
    """The noise, the cost and a first strength, from some windows."""
    found, sides = _noise.find(windows, psf, options), _windows.window_sides(windows.extent, psf)
    decided = Deconvolution(options, psf, found.units, found.noise, options.cost, Rule(found.scenes), bounds)
    by_default = options.default_cost and _order_is_worth_choosing(found, bounds)
    # The rule was fitted to TV, and misjudges a cost that is known to be of another order.
    unlike_tv = options.cost._effective_traits().order not in (None, 1)
    wanted = (by_default or unlike_tv) and not found.understated and max(sides) > 2
    if options.candidates or (wanted and math.prod(padded_shape(sides, psf)) <= _MAX_ORDER_GRID):
        _choose_order(
            decided,
            found,
            *_windows.side_by_side(
                *_windows.fewer(windows, found.measured, sides), decided.psf, decided.bounds, counts
            ),
        )
    elif wanted:
        decided.notes += ("the search for the order and the strength was skipped, as the PSF is wide",)
    decided.rule.value *= options.alpha
    return decided, found


def _settled(
    decided: Deconvolution, found: Findings, screened: Screened, counts: Shape
) -> tuple[Deconvolution, Findings]:
    """Solve the windows, to settle the rule and the shares. Outliers call for a new decision."""
    options, windows = decided.options, screened.windows
    for attempt in range(_CALIBRATIONS, 0, -1):
        control = decided.control(options.threads)
        control.tol = control.tol if options.refine else math.inf  # the reviews are enough
        problem = decided.problem(
            *_windows.side_by_side(windows, found.measured, decided.psf, decided.bounds, counts), control
        )
        faults = Faults.none(problem.fidelity) if options.noise is None else None
        _, faults, decided.shares, _ = engine.solve(problem, faults, options.alpha, options.refine)
        decided.rule.provisional = False
        if faults is None or not faults.outliers.any() or attempt == 1:
            break
        windows = Screened(windows, ()).without(
            _windows.apart(faults.outliers, windows.patches.shape, decided.psf)
        )
        with deferring():
            again, findings = _decide(windows, decided.psf, options, decided.bounds, counts)
        if not again.has_less_noise(decided):
            break
        decided, found = again, findings
    return decided, found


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


def _order_is_worth_choosing(found: Findings, bounds: Bounds) -> bool:
    """Whether the data are photon counts or lie on a dark ground, which is zero or else the lower bound.

    The rule for TV is as good as a search on other data, and several times quicker.
    """
    y, units = found.measured.y[:, 0], found.units
    data = y * units.sigmas.reshape(-1, 1, 1, 1) + units.offsets.reshape(-1, 1, 1, 1)
    ground = float(bounds.low) if bounds.low.ndim == 0 and bounds.low > 0 else 0.0
    median, bright = np.quantile(data.flat[:: data.size // _N_DARK_SAMPLES | 1], [0.5, 0.998]) - ground
    return _is_counted(found.noise) or bool(abs(median) < _DARK * bright)


def _is_counted(noise: Noise) -> bool:
    return any(one.gain > 0 for one in noise.channels or [noise])
