"""What a calibrated deconvolution offers to a series, a chunk or a store."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._core.control import Control
from .._core.layout import Layout
from .._core.types import Array, Callback, Shape
from .._frames import sampling
from .._frames.reading import ArrayFrames
from .._frames.sampling import Sample
from .._inverse.stopping import Driver
from .._options import Options
from .._stages import Run
from ..noise import Noise

#: The share of its mean gradient by which a last cycle changes the estimate.
TOL = 0.01
#: Several times what a sparse scene, the slowest kind, takes.
MAX_ITER = 500


@dataclass
class Solved:
    """One window's result, and how it came about."""

    frame: Array
    driver: Driver
    #: What was left out or skipped.
    notes: tuple[str, ...]
    #: Which samples were used, as (channels, planes, rows, columns); None if no valid one was left out.
    used: Array | None

    def effort(self) -> tuple[bool, int]:
        """A key by which the run that is worst off is the greatest."""
        return not self.driver.control.converged, self.driver.control.iterations


class Deblurring(ABC):
    """A calibration that deconvolves any frame or chunk of an array."""

    options: Options
    noise: Noise
    notes: tuple[str, ...]
    #: The cycles that the last frame took.
    steps: int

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

    @abstractmethod
    def halo(self) -> Shape:
        """How far a chunk must reach beyond the samples that are wanted of it."""

    @abstractmethod
    def solve(
        self,
        window: Sample,
        position: Sequence[int],
        control: Control,
        show: Callable[[Array], Array] = np.asarray,
    ) -> Solved:
        """Deconvolve one window of the frame at this position."""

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
            solved = self.solve(window, position, self.control(run.threads))
            target[:, *index] = solved.frame
            solved.driver.control.finish(solved.driver.shortfall)
