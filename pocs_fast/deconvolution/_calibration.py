"""Decide once how to deconvolve an array or a series, and apply that to any frame or chunk of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import psf as psfs
from .._core.arrays import native
from .._core.bounds import Bounds
from .._core.control import Control
from .._core.info import warn
from .._core.layout import Layout
from .._core.tiling import whole
from .._core.types import Array, Shape
from .._inverse.driver import Driver
from .._stages import Run
from ..costs import FilteredVariation
from ..denoising import _sample
from ..noise import Noise
from ..noise._sample import Sample
from . import _noise, _order, _windows
from ._options import DeconvolveOptions
from ._problem import FrameProblem
from ._strength import Strength
from ._windows import Reader, Window

# The samples that stand for a large array. They place the mean gradient within a few percent.
_SAMPLES = 1 << 18
# A chunk's halo is this many times the reach of `_CORE` of the PSF,
_REACHES = 3
_CORE = 0.95
# and this many samples more, for the cost. A sample's sway has then fallen far below 1%.
_HALO = 20


@dataclass
class Deconvolution:
    """All that was decided. A provisional strength and the shares are settled by the first frame solved."""

    options: DeconvolveOptions
    units: _noise.Units
    noise: Noise
    strength: Strength
    box: Bounds
    notes: tuple[str, ...]
    #: Those of the refinements.
    shares: list[float] | None = None
    #: The cycles that the last frame took.
    steps: int = 0
    #: The measurements and weights of the only frame, if calibration has read all of it.
    measured: tuple[Array, Array | None] | None = None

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
        return tuple(_REACHES * reach + _HALO for reach in psfs.reaches(self.options.psf, _CORE))

    def problem(self, window: Window, position: Shape, threads: int) -> FrameProblem:
        """That of a window of the frame at this position in the series."""
        measured, self.measured = self.measured or self.units.measured(window, threads), None
        return FrameProblem(*measured, _cut(self.box, window, position), self.units, self.options, threads)

    def solve(
        self, problem: FrameProblem, control: Control, show: Callable[[Array], Array] = np.asarray
    ) -> tuple[Array, Driver]:
        """A problem's planar result, and the driver that ran it."""
        driver = problem.driver(self.strength, control, show)
        estimate, self.shares = problem.solve(self.strength, driver, self.shares)
        self.steps = control.iterations
        return problem.restored(estimate), driver

    def run_frames(
        self, source: Array, valid: Array | None, target: Array, run: Run, origin: Sequence[int]
    ) -> None:
        """Fill a stacked target from a stacked chunk that starts here: in the series, and then in a frame."""
        for index in np.ndindex(source.shape[1:-3]):
            known = None if valid is None or valid[:, *index].all() else valid[:, *index]
            window = Window(native(source[:, *index]), known, tuple(origin[-3:]))
            position = tuple(a + b for a, b in zip(origin[:-3], index, strict=True))
            control = self.options.control(run.threads)
            target[:, *index], driver = self.solve(self.problem(window, position, run.threads), control)
            control.finish(driver.shortfall)


def calibrate(
    read: Reader, counts: Shape, extent: Shape, options: DeconvolveOptions, threads: int, settle: bool
) -> Deconvolution:
    """Calibrate for a series with these counts of frames.

    Without `settle`, a lone small frame is left to settle the strength as it is solved.
    """
    frames, sides = math.prod(counts), _windows.sides_for(extent, options.psf)
    alone = frames == 1 and math.prod(extent) <= _windows.WHOLE
    if alone:
        windows = [Window(*read([(0, whole(extent))])[0])]
        data, valid = windows[0][:2]
        least = float((data if valid is None else data[valid]).min(initial=0))
    else:
        windows, least = _windows.choose(read, frames, extent, sides, _SAMPLES)

    windows = [one._replace(data=native(one.data)) for one in windows]

    def sample_of(cleaned: Sequence[Window]) -> Sample:
        # Only a sample of whole frames can show a level that varies with position, but it has the hot pixels.
        if alone or any(one.valid is not other.valid for one, other in zip(windows, cleaned, strict=True)):
            return _sample.joined([_sample.take(one.data, one.valid, threads) for one in cleaned], threads)
        return _sample.of_reader(read, range(frames), extent, threads)

    findings = _noise.find(windows, sample_of, extent, options, threads)
    positions = list(np.ndindex(counts))
    box = options.box or Bounds.of(0 if least >= 0 else None, None)

    def posed(parts: Sequence[Window], measured: Sequence[tuple[Array, Array | None]]) -> FrameProblem:
        """The problem of some windows side by side."""
        y = _windows.mosaic([one for one, _ in measured], options.psf)
        weights = _windows.mosaic(
            [np.ones_like(one) if w is None else w for one, w in measured], options.psf, False
        )
        boxes = [_cut(box, one, positions[one.frame]) for one in parts]
        ends = (
            _windows.mosaic(each, options.psf) if each[0].ndim else each[0]
            for each in zip(*boxes, strict=True)
        )
        return FrameProblem(
            y, None if (weights == 1).all() else weights, Bounds(*ends), findings.units, options, threads
        )

    strength, notes = Strength(options.cost, options.layout, findings.scenes), []
    searchable = options.free and not findings.understated
    if searchable and _order.is_worthwhile(
        findings.measured[0][0] * findings.units.sigmas + findings.units.offsets,
        findings.noise,
        sides,
        options.psf,
    ):
        problem = posed(*_fewer(windows, findings.measured, sides))
        strength = _order.choose(problem, findings.scenes, findings.noise)
    strength.scale(options.alpha)
    if options.free and isinstance(strength.cost, FilteredVariation):
        notes.append("second-order smoothness was chosen")
    if findings.hot_pixels:
        notes.append(
            f"hot pixels were left out: {findings.hot_pixels}{'' if alone else ' in the part calibrated on'}"
        )
        warn(f'{notes[-1]}. To keep them, pass noise="no-outliers"', UserWarning)
    calibration = Deconvolution(options, findings.units, findings.noise, strength, box, tuple(notes))
    if alone and not settle:
        calibration.measured = findings.measured[0]
    elif strength.provisional or options.refine:
        control = options.control(threads)
        control.tol = control.tol if options.refine else math.inf  # the reviews are enough
        calibration.solve(posed(windows, findings.measured), control)
        strength.provisional = False
    return calibration


def _fewer(
    windows: Sequence[Window], measured: Sequence[tuple[Array, Array | None]], sides: Shape
) -> tuple[list[Window], list[tuple[Array, Array | None]]]:
    """As many windows, or parts of a lone one, as the choice of an order needs."""
    if len(windows) > 1 or measured[0][0][0].size <= 2 * _order.SAMPLES:
        step = max(len(windows) * math.prod(sides) // _order.SAMPLES, 1)
        return list(windows[step // 2 :: step]), list(measured[step // 2 :: step])
    (y, weights), (window,) = measured[0], windows
    parts, _ = _windows.choose(
        lambda places: [(y[:, *at], None) for _, at in places], 1, y.shape[1:], sides, _order.SAMPLES
    )
    cut = [(one.data, None if weights is None else weights[:, *one.box]) for one in parts]
    return [
        one._replace(origin=tuple(np.add(one.origin, window.origin)), frame=window.frame) for one in parts
    ], cut


def _cut(box: Bounds, window: Window, position: Sequence[int]) -> Bounds:
    """The stacked bounds of a series, for one window."""
    at: Any = (slice(None), *position, *window.box)
    return Bounds(*(end[at] if end.ndim else end for end in box))
