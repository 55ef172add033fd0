"""Leave labels and flat regions unchanged, and find the true layout of stacks and mosaics."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core.types import Array
from ..denoising._plan import recipe_of
from ..io import _content
from ..io._picture import SPACE, Frame, Picture, with_axes
from ._smoothing import Settings, channel_axis, time_points

_LABELS = "it holds labels or flat graphics, which have no noise"
_FLAT = "a large region of exactly {:g} is left as it is; to smooth it, pass --nodata none"
_ALSO_MEASURED = (
    "a large region of exactly {0:g} is smoothed, as other samples have that value too; to leave them all, "
    "pass --nodata {0:g}"
)
# A store's array is judged by crops of at most this many rows and columns.
_CROP_SIDE = 512
# The most planes in such a crop of a store's array.
_CROP_DEPTH = 17


def with_true_depth(picture: Picture, first_frame: Callable[[], Frame], smoothing: Settings) -> Picture:
    """Relabel Z as T if the input only suggests depth, and the planes of its first frame are unrelated."""
    if not picture.guessed_depth or "Z" not in picture.axes:
        return picture
    frames = picture.mosaic is not None or _are_frames(first_frame(), picture.axes, smoothing)
    return with_axes(picture, picture.axes.replace("Z", "T")) if frames else picture


def _are_frames(frame: Frame, axes: str, smoothing: Settings) -> bool:
    """Whether the planes of a frame are to be done each alone. A plan for volumes has decided that."""
    stack, axes = channels(frame.data, frame.channel_axis)[0], axes.replace("S", "C")
    if stack.ndim < len(SPACE) or (similarity := _content.plane_similarity(stack)) == "related":
        return False
    other = axes.replace("Z", "T")
    if (
        similarity == "unrelated"
        if smoothing.plan is None
        else len(recipe_of(smoothing.plan).layout.space) < len(SPACE)
    ):
        warnings.warn(
            f"its planes are unrelated, so each is done alone; for a volume, pass --axes {axes}", stacklevel=2
        )
        return True
    warnings.warn(
        f"its planes differ much, yet are done as a volume; if they are frames, pass --axes {other}",
        stacklevel=2,
    )
    return False


def channels(x: Array, axis: int | None) -> list[Array]:
    """A view of each channel."""
    return [x] if axis is None else list(np.moveaxis(x, axis, 0))


def masked(
    frame: Frame, smoothing: Settings, *, labels: bool
) -> tuple[Frame, list[tuple[int, Array, float]]]:
    """Mask a frame's labels and far-out flat regions. Also return the flat regions to restore afterwards."""
    parts, labelled, hidden, regions = channels(frame.data, frame.channel_axis), [], [], []
    for place, x in enumerate(parts):
        channel = _content.Channel(x)
        if labels and channel.holds_labels():
            labelled.append(str(place + 1))
            hidden.append((place, np.ones(x.shape, bool)))
            continue
        for value, region in channel.flat_regions().items() if smoothing.nodata == "auto" else ():
            # A large hole makes `denoise` slower, and an edge of the usual height does it no harm.
            if smoothing.makes_plans and not _content.is_far_out(x, value):
                regions.append((place, region, value))
            elif frame.valid is None or channels(frame.valid, frame.channel_axis)[place][region].any():
                warnings.warn(_FLAT.format(value), stacklevel=2)
                hidden.append((place, region))
    if labelled:
        which = "" if len(labelled) == len(parts) else f"channel {', '.join(labelled)}: "
        warnings.warn(
            f"{which}{_LABELS}, and is left as it is; to smooth it, pass --sigma and no plan", stacklevel=2
        )
    if hidden:
        valid = np.ones(frame.data.shape, bool) if frame.valid is None else frame.valid.copy()
        for place, region in hidden:
            channels(valid, frame.channel_axis)[place][region] = False
        frame = replace(frame, valid=valid)
    return frame, regions


def smoothed(frame: Frame, smooth: Callable[[Frame], Array], smoothing: Settings) -> Array:
    """A frame's result, in which channels of labels and large flat regions are as they were."""
    frame, regions = masked(frame, smoothing, labels=smoothing.finds_labels)
    result = smooth(frame)
    for place, region, value in regions:
        new = channels(result, frame.channel_axis)[place]
        if (np.abs(new[region] - value) > 0.5 * (frame.data.dtype.kind != "f")).any():
            warnings.warn(_FLAT.format(value), stacklevel=2)
        new[region] = value
    return result


def crop(picture: Picture, place: float = 0.5) -> Frame:
    """A part of a store's first time point, this share of the way from one corner to the other."""
    space = [i for i, axis in enumerate(picture.axes) if axis in SPACE]
    index = list(next(time_points(picture)))
    for i in space:
        side = _CROP_SIDE if i in space[-2:] else _CROP_DEPTH
        start = int(max(picture.data.shape[i] - side, 0) * place)
        index[i] = slice(start, start + side)
    data = np.asarray(picture.data[tuple(index)])
    if picture.nodata:
        data = np.where(np.isin(data, np.array(picture.nodata, data.dtype)), np.nan, data)
    return Frame(data, channel_axis(picture), picture.spacing)


def inspected(picture: Picture, smoothing: Settings) -> Picture:
    """A store's array, with what crops of its middle and two corners show: labels, flat regions and depth."""
    if picture.skip_reason:
        return picture
    frames = [crop(picture, place) for place in (0.5, 0, 1)]
    parts = [x for frame in frames for x in channels(frame.data, frame.channel_axis)]
    varied = [_content.Channel(x) for x in parts if np.fmin.reduce(x, None) < np.fmax.reduce(x, None)]
    labelled = [channel.holds_labels() for channel in varied if smoothing.finds_labels]
    if labelled and all(labelled):
        return replace(picture, skip_reason=f"{_LABELS}; see --sigma")
    if any(labelled) and "C" in picture.axes:
        warnings.warn("a channel seems to hold labels, yet a store's channels are all done", stacklevel=2)
    picture = with_true_depth(picture, lambda: frames[0], smoothing)
    fills = set() if isinstance(smoothing.nodata, str) else {smoothing.nodata}
    if smoothing.nodata == "auto":
        fills = {value for channel in varied for value in channel.flat_regions()}
        for value in sorted(fills):
            # Blocks mask values, not regions, and masking every zero among counts would raise their mean.
            if not all(_content.is_fill_value(x, value) for x in parts):
                fills.remove(value)
            warnings.warn((_FLAT if value in fills else _ALSO_MEASURED).format(value), stacklevel=2)
    return replace(picture, nodata=tuple(sorted({*picture.nodata, *filter(math.isfinite, fills)})))


def phases(frame: Frame, period: tuple[int, int] | None) -> Frame:
    """A colour-filter mosaic with a channel for each place in its pattern. Any other frame as it is."""
    if period is None:
        return frame

    def split(x: Array) -> Array:
        for axis, step in enumerate(period):  # a pattern that is cut off borrows from the one before
            n = x.shape[axis]
            x = x.take(np.r_[:n, n - step : n - step + -n % step], axis)
        rows, columns = x.shape[0] // period[0], x.shape[1] // period[1]
        return x.reshape(rows, period[0], columns, period[1]).swapaxes(1, 2).reshape(rows, columns, -1)

    if frame.data.ndim != 2:
        raise ValueError("a colour-filter mosaic must have two spatial axes and no channels; see --axes")
    return Frame(split(frame.data), 2, None, None if frame.valid is None else split(frame.valid))


def mosaic(result: Array, period: tuple[int, int] | None, like: Frame) -> Array:
    """The inverse of `phases`."""
    if period is None:
        return result
    rows, columns = result.shape[:2]
    joined = result.reshape(rows, columns, *period).swapaxes(1, 2).reshape(rows * period[0], -1)
    return joined[: like.data.shape[0], : like.data.shape[1]]
