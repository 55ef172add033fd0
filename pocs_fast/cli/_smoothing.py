"""How a run smooths a frame."""

import argparse
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from .._core.tally import Tally
from .._core.types import Array
from ..costs import _orders
from ..denoising import Noise, Plan, calibrate
from ..denoising._denoise import calibrate_frames, prepared
from ..io import _formats
from ..io._picture import Frame, Picture
from ._options import NOISE_FLAGS

#: What picks one time point of a store's array: a position on each T axis, and all of every other axis.
Index = tuple[int | slice, ...]


class Summary(Protocol):
    """What the report says of how a frame was done. A `Plan` is one."""

    @property
    def noise(self) -> Noise: ...
    @property
    def steps(self) -> int: ...


class FrameReport(NamedTuple):
    """A `Summary` that holds nothing else."""

    noise: Noise
    steps: int


class Done(NamedTuple):
    """What the report says of an input."""

    #: Of its first frame that has noise.
    summary: Summary
    #: The pictures, with the axes that were used.
    pictures: Sequence[Picture]
    #: None if a run before this one did some of it.
    tally: Tally | None


class Stopped(BaseException):
    """The run is over, and this job is abandoned."""


@dataclass(frozen=True)
class Settings:
    """What all the jobs of a run share. Without a `plan`, each frame is calibrated with `options`."""

    options: dict[str, Any]
    plan: Plan | None
    axes: str | None
    max_size: int
    overwrite: bool
    threads: int | None = None
    selection: _formats.Selection = field(default_factory=dict)
    #: A value that marks missing samples; or "auto" to leave large flat regions alone; or "none".
    nodata: float | str = "auto"
    #: Whether the blocks of stores go to a Dask cluster.
    on_cluster: bool = False
    #: That of the outputs; None keeps each input's.
    dtype: np.dtype[Any] | None = None
    stop: threading.Event = field(default_factory=threading.Event)

    #: Whether a frame is done by a `Plan`.
    makes_plans: ClassVar[bool] = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"stop": None}  # a worker process has its own

    @classmethod
    def of(cls, args: argparse.Namespace) -> Self:
        """What the command line asks for."""
        options = {name: getattr(args, name) for name in ("cost", "alpha", "sigma", "refine")}
        options["noise"] = next((kind for flag, kind in NOISE_FLAGS.items() if getattr(args, flag)), None)
        given = {name: value for name, value in options.items() if value is not None}
        plan = Plan.load(args.plan) if args.plan else None
        return cls(
            given,
            plan,
            args.axes,
            args.max_size,
            args.overwrite,
            args.threads,
            {one.flag: getattr(args, one.flag) or () for one in _formats.selectors()},
            args.nodata,
            bool(args.scheduler),
            None if args.dtype is None else np.dtype(args.dtype),
        )

    @property
    def finds_labels(self) -> bool:
        """Whether label images are looked for and left alone. With --sigma, every image counts as noisy."""
        return self.makes_plans and "sigma" not in self.options

    def calibrate(self, frames: Sequence[Frame]) -> Plan:
        """The plan for a series."""
        return calibrate_frames(len(frames), lambda index: usable(frames[index]), **self.keywords(frames[0]))

    def apply(self, frame: Frame) -> tuple[Array, Summary]:
        """A frame denoised, with its missing samples as they were, and the plan that did it."""
        self.checkpoint()
        data, mask = usable(frame)
        data = prepared(data)
        plan = self.plan or calibrate(data, mask=mask, **self.keywords(frame))
        try:
            result = plan.apply(data, mask=mask, threads=self.threads)
        except ValueError as error:
            raise ValueError(f"the plan does not fit: {error}") from error
        if mask is not None:
            np.copyto(result, frame.data, where=~np.asarray(frame.mask))
        return result, plan

    def for_picture(self, picture: Picture) -> Self:
        """The settings for the frames of this picture."""
        return self

    def chosen(self, pictures: list[Picture]) -> list[Picture]:
        """Which arrays of a store are done. The others are copied."""
        return pictures

    def calibrate_store(self, picture: Picture, indices: list[Index]) -> Plan:
        """The plan for some time points of a store's array."""
        from .. import dask

        array, options = self.opened(picture)
        return dask.calibrate_frames(
            len(indices), lambda n: array[indices[n]], missing=missing_values(picture), **options
        )

    def for_store(self, picture: Picture, index: Index, saved: Path) -> Any:
        """What `dask.store` applies to a time point. A plan is `saved` for a run that resumes."""
        if not saved.exists():
            ((None if picture.reduced else self.plan) or self.calibrate_store(picture, [index])).save(saved)
        return Plan.load(saved)

    def opened(self, picture: Picture) -> tuple[Any, dict[str, Any]]:
        """A store's array as a Dask array, and the options for it."""
        import dask.array

        wrap: Any = dask.array.from_array
        options = {k: v for k, v in self.options.items() if not (picture.reduced and k == "sigma")}
        options |= {"channel_axis": channel_axis(picture), "spacing": picture.spacing}
        return wrap(picture.data, chunks=getattr(picture.data, "chunks", -1), name=False), options

    def settings(self) -> list[Any]:
        """What decides a result, besides the plan."""
        return sorted(self.options.items())

    def checkpoint(self) -> None:
        """Abandon the job if the run is over."""
        if self.stop.is_set():
            raise Stopped

    def keywords(self, frame: Frame) -> dict[str, Any]:
        """The options for a frame."""
        options = dict(
            self.options, channel_axis=frame.channel_axis, spacing=frame.spacing, threads=self.threads
        )
        if self.makes_plans and frame.positions is not None and options.get("cost", "auto") == "auto":
            options["cost"] = _orders.candidates(1, positions=_orders.unless_even(frame.positions))
        return options


def usable(frame: Frame) -> tuple[Array, Array | None]:
    """A frame's samples and mask. A channel with no valid sample passes as zeros."""
    data = frame.data
    if (valid := frame.mask) is None:
        return data, None
    space = tuple(axis for axis in range(data.ndim) if axis != frame.channel_axis)
    empty = ~np.any(valid, axis=space, keepdims=True)
    return (np.where(valid, data, 0), valid | empty) if empty.any() else (data, valid)


def channel_axis(picture: Picture) -> int | None:
    """The channel axis of one time point of a store's array."""
    return picture.axes.replace("T", "").index("C") if "C" in picture.axes else None


def missing_values(picture: Picture) -> tuple[float, ...] | None:
    """All values that mark a missing sample, NaN and infinities too, as `pocs_fast.dask` takes them."""
    floats = (math.nan, math.inf, -math.inf) if picture.data.dtype.kind == "f" else ()
    return (*picture.nodata, *floats) or None


def time_points(picture: Picture) -> Iterator[Index]:
    """The index of each time point of a store's array."""
    counts = [n if axis == "T" else 1 for axis, n in zip(picture.axes, picture.data.shape, strict=True)]
    for index in np.ndindex(*counts):
        yield tuple(i if axis == "T" else slice(None) for axis, i in zip(picture.axes, index, strict=True))
