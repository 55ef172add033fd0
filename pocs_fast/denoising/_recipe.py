"""What a plan holds, and how its stages run over an array."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._core import progress
from .._core.arrays import (
    copy_boxes,
    deliver,
    from_parts,
    is_native,
    make_room,
    parts_in_batch,
    read_only,
    working_dtype,
)
from .._core.bounds import Bounds
from .._core.layout import Layout, check_axes, frame_of
from .._core.parallel import ordered_map
from .._core.tiling import ORIGIN, Block, blocks, corner, extent, whole, with_halo
from .._core.types import Array, Callback, Shape
from .._frames import holes
from .._frames.reading import ArrayFrames, Frames
from .._stages import MapLevel, Run, Smoothing, Stage, Steps, Work, apply_all
from ..noise import Noise, _terms
from . import _levels

# Samples in a block: tens of milliseconds of work, and small beside any array that needs several.
_BLOCK = 5 << 19
# The samples in a block if there are more stages than the steps, as each stage makes a copy.
_STAGED_BLOCK = 1 << 20
# Channels divide a block's size by up to this.
_MOST_CHANNELS = 4

# An array beyond `_STAGED_BLOCK` is cut into blocks of this many samples, one for each thread. Such a block
# passes all stages while it is in a core's cache.
_CACHED_BLOCK = 1 << 18
# Blocks that small are not used if their halos would multiply the work by more than this.
_MOST_REPEATED = 1.5

# The stages and their calibration hold up to about this many copies of a block.
_COPIES = 16

# Small frames go through the stages together, this many samples at a time: enough to hide Python's
# overhead, and few enough to stay in the cache.
_BATCH = 1 << 17


class Level(NamedTuple):
    """The treatment of those frames of a series whose gauge is nearest to this one."""

    gauge: float
    noise: Noise
    stages: tuple[Stage, ...]


class Recipe(NamedTuple):
    """The stages for arrays of one layout, and the noise that they assume."""

    layout: Layout  # of one frame
    noise: Noise
    stages: tuple[Stage, ...]
    #: The axes of a series that index its frames.
    frame_axes: Shape = ()
    #: Whether, in memory, valid samples see holes interpolated over the whole array, as in format 1.
    global_fill: bool = False
    #: What the result is projected onto at last, in the shape of the user's array.
    bounds: Bounds | None = None
    #: If frames differ in their noise, what each kind gets. `noise` and `stages` are then the median frame's.
    levels: tuple[Level, ...] = ()
    #: Which of those each frame of one array gets, once it is `assigned`.
    choices: Array | None = None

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
        if self.levels:
            halos = [halo for index in range(len(self.levels)) if (halo := self.at_level(index).halo())]
            return tuple(map(max, *halos)) if len(halos) == len(self.levels) else None
        total = [0, 0, 0]
        for stage in self.stages:
            if (reach := stage.reach(self.layout)) is None:
                return None
            for axis in range(3 - self.layout.axes, 3):
                total[axis] += int(reach[axis])
        return tuple(total)

    def for_array(self, shape: Shape, dtype: np.dtype[np.generic], axes: Any = None) -> "Recipe":
        """The recipe for a whole array of this shape and dtype, or an error that says why there is none."""
        layout, frame_axes = self.layout, self._find_frames(len(shape), axes)
        if self.bounds is not None:
            self.bounds.check_data(shape, dtype)
        shape = frame_of(shape, frame_axes)
        if idle := [a for a in layout.space if a not in layout.active and shape[a] > 1]:
            raise ValueError(f"axis {idle[0]} of x must have length 1, as it had when the plan was made")
        if layout.channel_axis is not None and shape[layout.channel_axis] != self.channels:
            raise ValueError(f"x has {shape[layout.channel_axis]} channels but the plan has {self.channels}")
        _terms.check_parts(self.noise.channels or [self.noise], 2 if dtype.kind == "c" else 1)

        def fitted(stages: Sequence[Stage]) -> tuple[Stage, ...]:
            return tuple(
                [_terms.fitted_to(s, layout.sides(shape)) if type(s) is MapLevel else s for s in stages]
            )

        return self.with_stages(fitted)._replace(frame_axes=frame_axes)

    def with_stages(self, change: Callable[[Sequence[Stage]], tuple[Stage, ...]]) -> "Recipe":
        """The recipe with this change to its stages, and to those of each level."""
        levels = tuple([level._replace(stages=change(level.stages)) for level in self.levels])
        return self._replace(stages=change(self.stages), levels=levels)

    def at_level(self, index: int) -> "Recipe":
        """The recipe for the frames of one level."""
        _, noise, stages = self.levels[index]
        return self._replace(noise=noise, stages=stages, levels=(), choices=None)

    def assigned(self, frames: Frames) -> "Recipe":
        """The recipe that knows the level of each of these frames."""
        found, counts = _levels.gauges(frames, np.arange(len(frames))), frames.counts
        choices = _levels.nearest(found, [level.gauge for level in self.levels])
        return self._replace(choices=choices.reshape(counts)) if counts else self.at_level(int(choices[0]))

    def bounded(self, result: Array) -> Array:
        """A user's array, clipped in place to the bounds."""
        if self.bounds is not None:
            self.bounds.clip(result, result)
        return result

    def _find_frames(self, ndim: int, axes: Any) -> Shape:
        """Which axes index frames: in one frame, in a series like the calibrated one, or as `axes` imply."""
        layout, series = self.layout, self.layout.ndim + len(self.frame_axes)
        if axes is None:
            if ndim not in (layout.ndim, series):
                raise ValueError(
                    f"x has {ndim} axes but the plan is for {series}; "
                    "name the spatial ones with axes, or apply it frame by frame"
                )
            return self.frame_axes if ndim == series else ()
        space = tuple(sorted(check_axes(axes, ndim)))
        if len(space) != len(layout.space):
            raise ValueError(f"axes names {len(space)} spatial axes but the plan is for {len(layout.space)}")
        others = tuple(axis for axis in range(ndim) if axis not in space)
        if layout.channel_axis is None:
            return others
        # The channels lie among the spatial axes as they did; of several such axes, the nearest to those.
        places = [axis for axis in others if sum(a < axis for a in space) == layout.channel_axis]
        if (
            ndim == series
            and set(self.frame_axes) < set(others)
            and set(others) - set(self.frame_axes) <= set(places)
        ):
            return self.frame_axes
        if not places:
            raise ValueError(
                f"axes leaves no axis for the channels, which are axis {layout.channel_axis} of a frame"
            )
        channel_axis = places[-1] if layout.channel_axis == 0 else places[0]
        return tuple(axis for axis in others if axis != channel_axis)

    def stacked(self, x: Array) -> Array:
        """A view of `x` as (channels, *frames, planes, rows, columns)."""
        return self.layout.stacked(x, self.frame_axes)

    def apply(self, data: Array, frames: ArrayFrames, out: Array | None, run: Run) -> Array:
        """The result for a user's array, whose `frames` have been checked."""
        recipe = self.assigned(frames) if self.levels else self
        fresh = out is None or np.may_share_memory(out, data)
        result = np.empty(data.shape, working_dtype(data.dtype)) if out is None or fresh else out
        recipe.run_frames(frames.stacked, frames.valid, self.stacked(np.asarray(result)), run)
        return deliver(self.bounded(result), out)

    def apply_watched(
        self, data: Array, frames: ArrayFrames, out: Array | None, run: Run, callback: Callback
    ) -> tuple[Array, "Recipe"]:
        """`apply`, showing the callback each iterate finished but unrefined. Also returns what was run.

        If the callback stops the run, the result is what it saw.
        """
        at, valid, shown = self.stages.index(self.smoothing), frames.valid, 0
        unrefined = tuple(stage for stage in self.stages[at + 1 :] if not stage.refines)

        def show(work: Work) -> bool:
            nonlocal shown
            iterate = np.empty(data.shape, working_dtype(data.dtype))
            stacked, batch = (
                self.stacked(iterate),
                from_parts(apply_all(unrefined, work, run).estimate, data.dtype),
            )
            if valid is not None and self._extends():
                batch = holes.interpolated(batch, valid.reshape(batch.shape), run.threads)
            stacked[...] = batch.reshape(stacked.shape)
            if valid is not None:
                holes.level_empty_frames(stacked, valid)
            shown += 1
            run.stopped = bool(callback(shown, read_only(self.bounded(iterate))))
            return run.stopped

        run.watcher = show
        result = self.apply(data, frames, out, run)
        stages = (
            (*self.stages[:at], self.smoothing.stopped(shown), *unrefined) if run.stopped else self.stages
        )
        return result, self._replace(stages=stages)

    def run_frames(
        self, source: Array, valid: Array | None, target: Array, run: Run, origin: Sequence[int] | None = None
    ) -> None:
        """Fill a stacked target from a stacked source.

        With `origin` they are a chunk that starts there, and only valid samples get a meaningful result.
        """
        chunk, empty = origin is not None, False
        start = (0,) * (source.ndim - 1) if origin is None else origin
        for recipe, at, is_view in self._batches(source, start, run.watcher is not None):
            batch, known = source[at], None if valid is None or valid[at].all() else valid[at]
            result = target[at] if is_view else np.empty(batch.shape, target.dtype)
            empty |= known is not None and not chunk and not known.any(axis=(2, 3, 4)).all()
            if known is not None and recipe._extends(chunk) is None:
                batch, known = holes.interpolated(batch, known, run.threads), None
            recipe._run_blocks(batch, known, result, run, start[-3:])
            if known is not None and not chunk:
                holes.interpolate(result, known, run.threads)
            if not is_view:
                target[at] = result
        if valid is not None and empty:
            holes.level_empty_frames(target, valid)

    def _batches(
        self, source: Array, start: Sequence[int], at_once: bool
    ) -> list[tuple["Recipe", Any, bool]]:
        """The frames that are run together: their recipe, their index, and if that is a view."""
        if not (counts := source.shape[1:-3]):
            return [(self, (slice(None), None), True)]
        count = math.prod(counts)
        together = count if at_once else max(_BATCH * count // source.size, 1)
        groups = [(self, np.arange(count))]
        if self.choices is not None:
            choices = self.choices[tuple(slice(at, at + n) for at, n in zip(start, counts, strict=False))]
            groups = [(self.at_level(i), np.flatnonzero(choices == i)) for i in np.unique(choices).tolist()]
        batches = []
        for recipe, numbers in groups:
            for first in range(0, len(numbers), together):
                places = np.unravel_index(numbers[first : first + together], counts)
                alone = len(places[0]) == 1
                at = (*(int(one[0]) for one in places), None) if alone else places
                batches.append((recipe, (slice(None), *at), alone))
        return batches

    def _run_blocks(
        self, source: Array, valid: Array | None, target: Array, run: Run, origin: Sequence[int]
    ) -> None:
        """The block loop, for (channels, frames, planes, rows, columns) data that start at `origin`."""
        first, real = self.stages[0], source.dtype.kind == "f"
        # Local steps alone go straight from the source to the target, with no copy.
        direct = (
            first
            if len(self.stages) == 1
            and isinstance(first, Steps)
            and real
            and run.watcher is None
            and is_native(source)
            and is_native(target)
            and first.stepper(self.layout).local
            else None
        )
        cut, jobs = self._cut(source.shape, direct is not None, valid is not None, run)
        run, later = run if jobs == 1 else replace(run, threads=1), [None] * len(self.stages)
        reaches = (
            later
            if len(cut) == 1
            else [self._replace(stages=self.stages[i + 1 :]).halo() for i in range(len(later))]
        )

        halo = None if valid is None else self.halo()

        def fill(block: Block) -> None:
            part, written = source[:, :, *block.source], target[:, :, *block.target]
            if valid is not None and halo is not None:
                part = holes.extended(source, valid, block.source, halo, run.threads)
            if direct is not None:
                direct.apply_into(part, block.inner, written, self.layout, run.threads)
                return
            part = parts_in_batch(_copied(part, run.threads))
            make_room(_COPIES * part.nbytes)
            work = Work.of(part, self.layout, np.add(origin, corner(block.source)))
            for stage, reach in zip(self.stages, reaches, strict=True):
                if reach is not None:
                    work = work._replace(wanted=with_halo(block.inner, reach, part.shape[2:]).source)
                if not (run.stopped and stage.refines):
                    work = stage.apply(work, run)
            _copied(from_parts(work.estimate, source.dtype)[:, :, *block.inner], run.threads, written)

        for number, _ in enumerate(map(fill, cut) if jobs == 1 else ordered_map(fill, cut, jobs), 1):
            progress.report("block", number, len(cut))

    def _cut(self, shape: Shape, direct: bool, masked: bool, run: Run) -> tuple[list[Block], int]:
        """The blocks of a batch of this shape, and how many of them are done at once."""
        sides, channels = shape[2:], min(shape[0], _MOST_CHANNELS)
        largest = _BLOCK if direct else _STAGED_BLOCK // channels
        small = _CACHED_BLOCK // channels * (run.threads if direct else 1)
        uncut = min(largest, 2 * small) if masked and direct else largest
        if math.prod(sides) <= uncut or run.watcher is not None or (halo := self.halo()) is None:
            return [Block(*[whole(sides)] * 3)], 1
        if masked or not direct:  # a block is copied
            cut = list(blocks(sides, halo, min(small, largest)))
            if sum(math.prod(extent(block.source)) for block in cut) <= _MOST_REPEATED * math.prod(sides):
                return cut, 1 if direct else run.threads
        return list(blocks(sides, halo, largest)), 1

    def _extends(self, chunk: bool = False) -> Shape | None:
        """How far valid samples are continued into holes; None if these are interpolated instead."""
        return None if self.global_fill and not chunk else self.halo()


def _copied(batch: Array, threads: int, out: Array | None = None) -> Array:
    """A batch in `out`, or else as a native array, which may be the batch itself."""
    if out is None:
        if is_native(batch):
            return batch
        out = np.empty(batch.shape, working_dtype(batch.dtype))
    if batch.shape[1] == 1:
        copy_boxes(batch[:, 0], ORIGIN, out, threads)
    else:
        out[...] = batch
    return out
