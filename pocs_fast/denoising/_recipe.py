"""What a plan holds, and how its stages run over an array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import is_native, join_parts, native, read_only, split_parts
from .._core.layout import Layout
from .._core.tiling import Block, blocks, corner, whole
from .._core.types import Array, Callback, Shape
from .._stages import MapLevel, Run, Smoothing, Stage, Steps, Work, apply_all
from ..noise import Noise, _terms

# Samples in a block: tens of milliseconds of work, and small beside any array that needs several.
# With more stages than the steps, each makes a copy, so blocks are smaller; down to a quarter for colour.
_BLOCK, _STAGED_BLOCK, _MOST_CHANNELS = 5 << 19, 1 << 20, 4


class Recipe(NamedTuple):
    """The stages for arrays of one layout, and the noise that they assume."""

    layout: Layout
    noise: Noise
    stages: tuple[Stage, ...]

    @property
    def channels(self) -> int:
        """How many channels the arrays have."""
        return len(self.noise.channels) or 1

    @property
    def smoothing(self) -> Smoothing:
        """The one stage that lowers the cost."""
        return next(stage for stage in self.stages if isinstance(stage, Smoothing))

    def halo(self) -> Shape | None:
        """How far a sample's influence spreads along planes, rows and columns; None if without limit."""
        total = np.zeros(3, int)
        for stage in self.stages:
            if (reach := stage.reach(self.layout)) is None:
                return None
            total += reach
        total[: 3 - self.layout.axes] = 0
        return tuple(total.tolist())

    def for_array(self, shape: Shape, dtype: np.dtype[np.generic]) -> "Recipe":
        """The recipe for a whole array of this shape and dtype, or an error that says why there is none."""
        layout = self.layout
        if len(shape) != layout.ndim:
            raise ValueError(
                f"x has {len(shape)} axes but the plan is for {layout.ndim}; apply it frame by frame"
            )
        if idle := [a for a in layout.space if a not in layout.active and shape[a] > 1]:
            raise ValueError(f"axis {idle[0]} of x must have length 1, as it had when the plan was made")
        if layout.channel_axis is not None and shape[layout.channel_axis] != self.channels:
            raise ValueError(f"x has {shape[layout.channel_axis]} channels but the plan has {self.channels}")
        _terms.check_parts(self.noise.channels or [self.noise], 2 if dtype.kind == "c" else 1)
        extent = layout.sides(shape)
        return self._replace(
            stages=tuple(_terms.fitted_to(s, extent) if isinstance(s, MapLevel) else s for s in self.stages)
        )

    def run(self, source: Array, target: Array, run: Run, origin: Sequence[int] = (0, 0, 0)) -> None:
        """Fill a planar target from a finite planar source, which starts at `origin` in the whole array."""
        sides, halo, first = source.shape[1:], self.halo(), self.stages[0]
        in_place = source.dtype.kind == "f" and is_native(source) and is_native(target)
        if halo is not None and in_place and len(self.stages) == 1 and isinstance(first, Steps):
            stepper = first.stepper(self.layout)  # steps alone go straight from source to target
            for block in blocks(sides, halo, _BLOCK):
                for group, lengths in zip(first.groups(len(source)), first.strengths, strict=True):
                    stepper.run(
                        source[group, *block.source],
                        block.inner,
                        target[group, *block.target],
                        lengths,
                        run.threads,
                    )
            return
        size = _STAGED_BLOCK // min(len(source), _MOST_CHANNELS)
        for block in [Block(*[whole(sides)] * 3)] if halo is None else blocks(sides, halo, size):
            part = split_parts(native(source[:, *block.source]))
            work = apply_all(
                self.stages, Work.of(part, self.layout, np.add(origin, corner(block.source))), run
            )
            target[:, *block.target] = join_parts(work.estimate)[:, *block.inner]

    def watch(
        self, planar: Array, shape: Shape, run: Run, callback: Callback
    ) -> tuple[Array, "Recipe", bool]:
        """Run on a whole array, and show the callback each iterate finished but unrefined.

        Returns the result, the recipe that ran, and whether the callback stopped it; the result is then
        what it saw.
        """
        at = self.stages.index(self.smoothing)
        before, after = self.stages[:at], self.stages[at + 1 :]
        unrefined = tuple(stage for stage in after if not stage.refines)
        shown, stopped = 0, False

        def finished(work: Work, stages: Sequence[Stage]) -> Array:
            return self.layout.restore(join_parts(apply_all(stages, work, run).estimate).copy(), shape)

        def show(work: Work) -> bool:
            nonlocal shown, stopped
            shown += 1
            stopped = bool(callback(shown, read_only(finished(work, unrefined))))
            return stopped

        run.watcher = show
        work = apply_all([*before, self.smoothing], Work.of(split_parts(native(planar)), self.layout), run)
        if not stopped:
            return finished(work, after), self, False
        return (
            finished(work, unrefined),
            self._replace(stages=(*before, self.smoothing.stopped(shown), *unrefined)),
            True,
        )
