"""The work on one picture file."""

import warnings

from ..._core import atomic
from ..._core.types import Array
from ...denoising import Plan
from ...io import _formats
from ...io._picture import Frame, Picture
from .._paths import check_output, naming
from ._jobs import Job
from ._smoothing import Smoothing


def frames(job: Job, smoothing: Smoothing) -> list[Frame]:
    """The input's time points."""
    return list(_formats.read(job.input, smoothing.max_size, axes=smoothing.axes).frames())


def process(job: Job, smoothing: Smoothing) -> Plan:
    """Denoise a file, and return the plan of its first frame that has noise."""
    first: list[Plan] = []

    def smooth(frame: Frame) -> Array:
        result, plan = smoothing.apply(frame)
        if not first or not first[0].noise.sigma:
            first[:] = [plan]
        return result

    picture = _formats.read(job.input, smoothing.max_size, axes=smoothing.axes)
    with naming(job.output):
        _formats.check_writable(picture, _formats.suffix_of(job.output))
        job.output.parent.mkdir(parents=True, exist_ok=True)
        check_output(job.output, smoothing.overwrite)
    _warn_of_untouched(picture)
    picture = picture.map_frames(smooth)
    smoothing.checkpoint()
    with naming(job.output), atomic.replacing(job.output, atomic.tag_of(job.output)) as temporary:
        _formats.write(temporary, picture, _formats.suffix_of(job.output))
    return first[0]


def _warn_of_untouched(picture: Picture) -> None:
    if picture.alpha:
        planes = picture.axes.replace("S", "C")
        hint = "" if picture.axes.endswith("S") else f"; if it is a channel, pass --axes {planes}"
        places = " and ".join(str(place + 1) for place in picture.alpha)
        warnings.warn(f"channel {places} is marked as alpha, and is not denoised{hint}", stacklevel=2)
    if picture.unread:
        warnings.warn(f"{picture.unread} are not denoised", stacklevel=2)
