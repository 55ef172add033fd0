"""The work on one input that is held in memory."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace

from .._core import atomic, progress
from .._core.types import Array
from ..io import _formats
from ..io._picture import Frame, Picture
from . import _pictorial
from ._paths import Job, check_output, naming
from ._smoothing import Settings, Summary


def frames(job: Job, smoothing: Settings) -> list[Frame]:
    """The time points of the input's first image, as they are smoothed."""
    picture = _with_true_depth(_read(job, smoothing), smoothing)
    split = (_pictorial.phases(frame, picture.mosaic) for frame in _marked(picture, smoothing).frames())
    return [_pictorial.masked(frame, smoothing, labels=False)[0] for frame in split]


def process(job: Job, smoothing: Settings) -> Summary:
    """Do a file, and return the summary of its first frame that has noise."""
    picture, suffix = _read(job, smoothing), _formats.suffix_of(job.output)
    images = [picture, *picture.others] if _formats.is_own_format(picture, suffix) else [picture]
    images = [_with_true_depth(image, smoothing) for image in images]
    with naming(job.output):
        _formats.check_writable(images[0], suffix)
        job.output.parent.mkdir(parents=True, exist_ok=True)
        check_output(job.output, smoothing.overwrite)
    _warn_of_untouched(picture)
    first: list[Summary] = []
    numbers, total = itertools.count(1), sum(1 for image in images for _ in image.frames())

    def smooth(frame: Frame) -> Array:
        if total > 1:
            progress.report("frame", next(numbers), total)
        result, summary = smoothing.apply(frame)
        if not first or not first[0].noise.sigma:
            first[:] = [summary]
        return result

    done, *others = (_smoothed(image, smoothing, smooth) for image in images)
    smoothing.checkpoint()
    with naming(job.output), atomic.replacing_file(job.output) as temporary:
        _formats.write(temporary, replace(done, others=tuple(others)), suffix)
    return first[0]


def _read(job: Job, smoothing: Settings) -> Picture:
    return _formats.read(job.input, smoothing.max_size, axes=smoothing.axes, selection=smoothing.selection)


def _with_true_depth(picture: Picture, smoothing: Settings) -> Picture:
    return _pictorial.with_true_depth(picture, lambda: next(picture.frames()), smoothing)


def _marked(picture: Picture, smoothing: Settings) -> Picture:
    """The picture with the user's value for missing samples, if any sample has that."""
    if isinstance(smoothing.nodata, str) or not (picture.data == smoothing.nodata).any():
        return picture
    return replace(picture, nodata=(*picture.nodata, smoothing.nodata))


def _smoothed(picture: Picture, smoothing: Settings, smooth: Callable[[Frame], Array]) -> Picture:
    def each(frame: Frame) -> Array:
        result = _pictorial.smoothed(_pictorial.phases(frame, picture.mosaic), smooth, smoothing)
        return _pictorial.mosaic(result, picture.mosaic, frame)

    if picture.mosaic and not smoothing.makes_plans:
        raise ValueError(
            "it is a colour-filter mosaic, whose samples the PSF does not fit; demosaic it first"
        )
    marked = _marked(picture, smoothing)
    if (valid := marked.mask) is not None and not valid.any():
        warnings.warn("every sample of an image is missing, so nothing of it is smoothed", stacklevel=2)
    return replace(marked.map_frames(each), nodata=picture.nodata)


def _warn_of_untouched(picture: Picture) -> None:
    if picture.alpha:
        planes = picture.axes.replace("S", "C")
        hint = "" if picture.axes.endswith("S") else f"; if it is a channel, pass --axes {planes}"
        places = " and ".join(str(place + 1) for place in picture.alpha)
        warnings.warn(f"channel {places} is marked as alpha, and is not denoised{hint}", stacklevel=2)
    if picture.unread:
        warnings.warn(f"{picture.unread} are not denoised", stacklevel=2)
