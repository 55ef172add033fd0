"""The work on one input that is held in memory."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core import atomic, progress
from .._core.info import deferring, warn
from .._core.tally import Tally
from .._core.types import Array
from ..io import _formats
from ..io._envelope import Coding
from ..io._picture import Frame, Picture
from ..noise._terms import mean_variance
from . import _pictorial
from ._paths import Job, check_output, naming
from ._smoothing import Done, FrameReport, Settings, Summary


def frames(job: Job, smoothing: Settings) -> tuple[Picture, list[Frame]]:
    """The input's first image, and its time points as they are smoothed."""
    picture = _with_true_depth(_read(job, smoothing), smoothing)
    split = (_pictorial.phases(frame, picture.mosaic) for frame in _marked(picture, smoothing).frames())
    return picture, [_pictorial.masked(frame, smoothing, labels=False)[0] for frame in split]


def process(job: Job, smoothing: Settings) -> Done:
    """Do a file."""
    picture, suffix = _read(job, smoothing), _formats.suffix_of(job.output)
    images = [picture, *picture.others] if _formats.is_own_format(picture, suffix) else [picture]
    images = [_with_true_depth(image, smoothing) for image in images]
    with naming(job.output):
        images = images if smoothing.dtype is None else [image.retyped(smoothing.dtype) for image in images]
        _formats.check_writable(images[0], suffix)
        job.output.parent.mkdir(parents=True, exist_ok=True)
        check_output(job.output, smoothing.overwrite)
    _warn_of_untouched(picture)
    (first, *others), done = in_memory(images, smoothing, _formats.is_own_format(picture, suffix))
    smoothing.checkpoint()
    with naming(job.output), atomic.replacing_file(job.output) as temporary:
        _formats.write(temporary, replace(first, others=tuple(others)), suffix)
    return done


def in_memory(images: list[Picture], smoothing: Settings, keeps_format: bool) -> tuple[list[Picture], Done]:
    """The results for the images of one input, and what the report says of them."""
    picture, summaries, tallies = images[0], list[Summary](), list[Tally]()
    total = sum(1 for image in images for _ in image.frames())

    def smooth(own: Settings, frame: Frame) -> Array:
        if total > 1:
            progress.report("frame", len(summaries) + 1, total)
        with deferring() as raised:
            result, summary = own.apply(frame)
        # A frame with no valid sample passes as zeros, and what is said of those would mislead.
        for message, category in raised if frame.mask is None or frame.mask.any() else ():
            warn(
                f"column {picture.columns[len(summaries)]}: {message}" if picture.columns else message,
                category,
            )
        summaries.append(FrameReport(summary.noise, summary.steps))
        return result

    def each(image: Picture, frame: Frame) -> Array:
        split, own = _pictorial.phases(frame, image.mosaic), smoothing.for_picture(image)
        result = _pictorial.mosaic(
            _pictorial.smoothed(split, functools.partial(smooth, own), smoothing), image.mosaic, frame
        )
        held = result if smoothing.makes_plans and smoothing.dtype is None else _held(result, image)
        step = _step(image, keeps_format)
        tallies.append(Tally.of(frame.data, held, frame.mask, mean_variance(summaries[-1].noise), step))
        return result

    results = []
    for image in images:
        start = len(summaries)
        results.append(result := _smoothed(image, smoothing, functools.partial(each, image)))
        if keeps_format and (old := image.envelope) and (new := old.coding.fitted(result.data)) != old.coding:
            tallies[start:] = _rescaled(_marked(image, smoothing), result, new, summaries[start:])
    first = next((one for one in summaries if one.noise.sigma), summaries[-1])
    return results, Done(first, images, functools.reduce(Tally.plus, tallies))


def _rescaled(image: Picture, result: Picture, coding: Coding, summaries: list[Summary]) -> list[Tally]:
    """The tallies of a result that is written with a new scale. Warn if its steps are too coarse."""
    variances = [mean_variance(one.noise) for one in summaries]
    if (step := abs(coding.scale)) ** 2 > max(variances):
        warn(
            f"to hold the results, the output's step grows to {step:.3g}, which is more than the noise; "
            "to keep faint signal, pass --dtype float32",
            UserWarning,
        )
    return [
        Tally.of(old.data, coding.decode(coding.encode(new.data)), old.mask, variance)
        for old, new, variance in zip(image.frames(), result.frames(), variances, strict=True)
    ]


def _step(picture: Picture, keeps_format: bool) -> float:
    """The step between the values of a picture as it is written; 0 if they are floating-point numbers."""
    coding = picture.envelope.coding if picture.envelope and keeps_format else Coding(picture.dtype)
    return 0.0 if coding.dtype.kind == "f" else abs(coding.scale)


def _held(result: Array, picture: Picture) -> Array:
    """A result within the range that the picture holds."""
    if (dtype := picture.dtype).kind == "f":
        return result
    return result.clip(
        np.iinfo(dtype).min, np.iinfo(dtype).max if picture.bits is None else 2**picture.bits - 1
    )


def _read(job: Job, smoothing: Settings) -> Picture:
    return _formats.read(job.input, smoothing.max_size, axes=smoothing.axes, selection=smoothing.selection)


def _with_true_depth(picture: Picture, smoothing: Settings) -> Picture:
    return _pictorial.with_true_depth(picture, lambda: next(picture.frames()), smoothing)


def _marked(picture: Picture, smoothing: Settings) -> Picture:
    """The picture with the user's value for missing samples, if any sample has that."""
    if isinstance(smoothing.nodata, str) or not (picture.data == smoothing.nodata).any():
        return picture
    return replace(picture, nodata=(*picture.nodata, smoothing.nodata))


def _smoothed(picture: Picture, smoothing: Settings, each: Callable[[Frame], Array]) -> Picture:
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
