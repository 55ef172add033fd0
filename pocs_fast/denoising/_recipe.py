"""What a plan holds, and how its stages run over an array."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._core import progress
from .._core.arrays import (
    copy_boxes,
    from_parts,
    is_native,
    join_parts,
    make_room,
    parts_in_batch,
    split_parts,
    working_dtype,
)
from .._core.bounds import Bounds
from .._core.layout import Layout, check_axes, frame_of
from .._core.parallel import ordered_map
from .._core.tiling import Block, blocks, corner, extent, whole, with_halo
from .._core.types import Array, Shape
from .._stages import MapLevel, Run, Smoothing, Stage, Steps, Work, apply_all
from ..noise import Noise, _terms
from . import _levels, _masks

# Samples in a block: tens of milliseconds of work, and small beside any array that needs several.
_BLOCK = 5 << 19
# With more stages than the steps, each makes a copy, so blocks are smaller.
_STAGED_BLOCK = 1 << 20
# Channels divide a block's size by up to this.
_MOST_CHANNELS = 4

# A larger array is cut into blocks of this many, which pass all stages while they are in a core's cache, one
# on each thread.
_CACHED_BLOCK = 1 << 18
# That is not done if their halos would multiply the work by more than this.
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

    def assigned(self, read: _levels.Reader, counts: Shape, sides: Shape) -> "Recipe":
        """The recipe that knows the level of each of an array's frames."""
        found = _levels.gauges(read, np.arange(math.prod(counts)), sides)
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

    def run_frames(
        self,
        source: Array,
        valid: Array | None,
        target: Array,
        run: Run,
        origin: Sequence[int] | None = None,
    ) -> None:
        """Fill a stacked target from a stacked source.

        With `origin` they are a chunk that starts there, and only valid samples get a meaningful result.
        """
        counts, chunk = source.shape[1:-3], origin is not None
        start = (0,) * (len(counts) + 3) if origin is None else origin
        if self.choices is None:
            empty = self._run_some(
                np.arange(math.prod(counts)), source, valid, target, run, start[-3:], chunk
            )
        else:
            choices = self.choices[
                tuple(slice(first, first + n) for first, n in zip(start, counts, strict=False))
            ]
            empty = False
            for index in np.unique(choices).tolist():
                frames = np.flatnonzero(choices == index)
                empty |= self.at_level(index)._run_some(frames, source, valid, target, run, start[-3:], chunk)
        if valid is not None and empty:
            _masks.level_empty_frames(target, valid)

    def _run_some(
        self,
        frames: Array,
        source: Array,
        valid: Array | None,
        target: Array,
        run: Run,
        origin: Sequence[int],
        chunk: bool,
    ) -> bool:
        """`run_frames` for the frames with these numbers. Returns whether one has no valid sample."""
        counts, empty = source.shape[1:-3], False
        together = max(_BATCH * math.prod(counts) // source.size, 1)
        for first in range(0, len(frames), together):
            numbers = frames[first : first + together]
            alone = len(numbers) == 1  # then the arrays are views
            at: tuple[Any, ...] = (
                (slice(None), *map(int, np.unravel_index(numbers[0], counts)), None)
                if alone
                else (slice(None), *np.unravel_index(numbers, counts))
            )
            batch, known = source[at], None if valid is None or valid[at].all() else valid[at]
            if known is not None:
                batch = self.filled(batch, known, run.threads, chunk)
            if alone:
                self.run(batch[:, 0], target[at][:, 0], run, origin)
            else:
                work = apply_all(self.stages, Work.of(parts_in_batch(batch), self.layout, origin), run)
                target[at] = from_parts(work.estimate, batch.dtype)
            if known is not None and not chunk:
                target[at] = self.closed(target[at], known, run.threads)
                empty |= not known.any(axis=(2, 3, 4)).all()
        return empty

    def run_whole(self, frame: Array, run: Run) -> Array | None:
        """The result for a finite, real frame of a user's that makes one block; None for any other."""
        if frame.size > _STAGED_BLOCK or frame.dtype.kind == "c":
            return None
        planar = self.layout.planar(frame)
        if not is_native(planar):
            source, planar = planar, np.empty(planar.shape, working_dtype(frame.dtype))
            copy_boxes(source, (0, 0, 0), planar[:, None], run.threads)
        make_room(_COPIES * planar.nbytes)
        smoothed = apply_all(self.stages, Work.of(planar[:, None], self.layout), run).estimate
        progress.report("block", 1, 1)
        if len(smoothed) == 1:
            return smoothed.reshape(frame.shape)
        result = np.empty(frame.shape, smoothed.dtype)
        copy_boxes(smoothed[:, 0], (0, 0, 0), self.layout.planar(result)[:, None], run.threads)
        return result

    def _extends(self, chunk: bool = False) -> Shape | None:
        """How far valid samples are continued into holes; None if these are interpolated instead."""
        return None if self.global_fill and not chunk else self.halo()

    def filled(self, batch: Array, valid: Array, threads: int, chunk: bool = False) -> Array:
        """(channels, frames, planes, rows, columns) data with their holes as the stages should see them."""
        reach = self._extends(chunk)
        parts, known = _masks.in_parts(batch, valid)
        if reach is None:
            return from_parts(_masks.interpolate(parts, known, threads), batch.dtype)
        return from_parts(_masks.extend(parts, known, reach, threads), batch.dtype)

    def closed(self, result: Array, valid: Array, threads: int) -> Array:
        """The result for `filled` data, with smooth holes."""
        if self._extends() is None:
            return result
        return from_parts(_masks.interpolate(*_masks.in_parts(result, valid), threads), result.dtype)

    def run(self, source: Array, target: Array, run: Run, origin: Sequence[int] = (0, 0, 0)) -> None:
        """Fill a planar target from a finite planar source, which starts at `origin` in the whole array."""
        sides, halo, first = source.shape[1:], self.halo(), self.stages[0]
        in_place = source.dtype.kind == "f" and is_native(source) and is_native(target)
        if halo is not None and in_place and len(self.stages) == 1 and isinstance(first, Steps):
            stepper = first.stepper(self.layout)  # steps alone go straight from source to target
            for block in blocks(sides, halo, _BLOCK):
                for group, (lengths, strides) in zip(
                    first.groups(len(source)), first.schedules(), strict=True
                ):
                    stepper.run(
                        source[group, *block.source],
                        block.inner,
                        target[group, *block.target],
                        lengths,
                        run.threads,
                        strides=strides,
                    )
            return
        channels = min(len(source), _MOST_CHANNELS)
        cut = (
            [Block(*[whole(sides)] * 3)]
            if halo is None
            else list(blocks(sides, halo, _STAGED_BLOCK // channels))
        )
        jobs = 1
        if halo is not None and len(cut) > 1:
            small = list(blocks(sides, halo, _CACHED_BLOCK // channels))
            if sum(math.prod(extent(block.source)) for block in small) <= _MOST_REPEATED * math.prod(sides):
                cut, jobs, run = small, run.threads, replace(run, threads=1)
        make_room(_COPIES * source[:, *cut[0].source].size * working_dtype(source.dtype).itemsize)
        later = [
            self._replace(stages=self.stages[index + 1 :]).halo() if len(cut) > 1 else None
            for index in range(len(self.stages))
        ]

        def fill(block: Block) -> None:
            planar = source[:, *block.source]
            if not is_native(planar):
                planar = np.empty(planar.shape, working_dtype(source.dtype))
                copy_boxes(source, corner(block.source), planar[:, None], run.threads)
            part = split_parts(planar)
            work = Work.of(part, self.layout, np.add(origin, corner(block.source)))
            for stage, reach in zip(self.stages, later, strict=True):
                if reach is not None:
                    work = work._replace(wanted=with_halo(block.inner, reach, part.shape[2:]).source)
                work = stage.apply(work, run)
            copy_boxes(
                join_parts(work.estimate), corner(block.inner), target[:, None, *block.target], run.threads
            )

        for number, _ in enumerate(ordered_map(fill, cut, jobs)):
            progress.report("block", number + 1, len(cut))
