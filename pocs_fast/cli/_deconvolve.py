"""The `deconvolve` command. It runs its files as `denoise` does."""

import argparse
import hashlib
import itertools
import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from .._core.bounds import Bounds
from .._core.psf import check_psf, normalised
from .._core.types import Array
from ..costs._names import names
from ..io import _formats
from ..io._picture import SPACE, Frame, Picture
from ..io._store import Store
from . import _denoise, _options
from ._paths import naming
from ._smoothing import FrameReport, Index, Settings, Summary, channel_axis, missing_values, usable

# A PSF's sample distances may differ from the data's by this share.
_SPACING_ERROR = 0.02


def add_commands(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `deconvolve`."""
    parser = subparsers.add_parser("deconvolve", help="undo a known blur in pictures, or folders of them")
    _options.add_paths(parser)
    group = parser.add_argument_group("sharpening")
    add = group.add_argument
    add(
        "--psf",
        type=Path,
        action="append",
        required=True,
        metavar="FILE",
        help="the image of a point, centred on sample n // 2; one for all channels, or one for each",
    )
    add(
        "--offset",
        type=float,
        metavar="LEVEL",
        help="what the camera reads in the dark; it stays in the result, which does not fall below it",
    )
    _options.add_strength(group)
    _options.add_refine(group, None)
    add(
        "--cost",
        choices=[*names(), "auto"],
        help="the cost that is lowered; tv is anisotropic (default isotropic TV)",
    )
    add(
        "--bounds",
        type=_bound,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the result's range; either may be none",
    )
    _options.add_outliers(group)
    _options.add_running(parser.add_argument_group("running"))
    parser.set_defaults(run=_run, rician=None, white=None, plan=None, save_plan=None, scheduler=None)


def _bound(text: str) -> float | None:
    try:
        return None if text == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or none, not {text!r}") from None


class _Psf(NamedTuple):
    """A PSF, with the letters of its axes and the format that it came in."""

    data: Array
    spacing: tuple[float, ...] | None
    axes: str
    source: str
    #: Whether its file does not name its axes.
    guessed: bool

    def for_picture(self, picture: Picture, labelled: bool) -> "_Psf":
        """With its axes in the picture's order. Within one format, only stated letters count."""
        axes = "".join(axis for axis in picture.axes if axis in SPACE)
        bare = _formats.is_bare(self.source) or (_formats.is_bare(picture.source) and not labelled)
        alike = self.source == picture.source and (labelled or self.guessed or picture.guessed_depth)
        if bare or alike or sorted(axes) != sorted(self.axes):
            return self
        order = [self.axes.index(axis) for axis in axes]
        spacing = self.spacing and tuple(self.spacing[at] for at in order)
        return self._replace(data=self.data.transpose(order), spacing=spacing, axes=axes)


@dataclass(frozen=True)
class _Sharpening(Settings):
    """Deconvolves each frame."""

    #: One for all channels, or one for each.
    psfs: tuple[_Psf, ...] = ()
    makes_plans = False

    def for_picture(self, picture: Picture) -> Self:
        return replace(self, psfs=tuple(psf.for_picture(picture, self.axes is not None) for psf in self.psfs))

    def chosen(self, pictures: list[Picture]) -> list[Picture]:
        return [one for one in pictures if not one.reduced]  # the PSF does not fit the lower levels

    def apply(self, frame: Frame) -> tuple[Array, Summary]:
        from ..deconvolution import deconvolve

        self.checkpoint()
        data, mask = usable(frame)
        psf = self._psf(data.ndim - (frame.channel_axis is not None), frame.spacing)
        result, info = deconvolve(data, psf, mask=mask, full_output=True, **self.keywords(frame))
        if mask is not None:
            np.copyto(result, frame.data, where=~np.asarray(frame.mask))
        return result, FrameReport(info.noise, info.iterations)

    def for_store(self, picture: Picture, index: Index, saved: Path) -> Any:
        from ..dask import _calibrate_blur

        whole, options = self.opened(picture)
        array, cost = whole[index], options.pop("cost", None)
        psf = self._psf(array.ndim - (channel_axis(picture) is not None), picture.spacing)
        return _calibrate_blur(array, psf, cost, None, missing_values(picture), self.threads or 1, options)

    def settings(self) -> list[Any]:
        each = [(one.data.shape, hashlib.sha256(one.data.tobytes()).hexdigest()) for one in self.psfs]
        return [*super().settings(), *itertools.chain(*each)]

    def _psf(self, axes: int, ours: tuple[float, ...] | None) -> Array | list[Array]:
        """The argument `psf` for data with so many spatial axes and this spacing."""
        for psf in self.psfs:
            if axes != psf.data.ndim:
                raise ValueError(
                    f"the PSF has {psf.data.ndim} axes but this has {axes} spatial ones; see --axes"
                )
            theirs = psf.spacing
            if ours and theirs and len(ours) == len(theirs) and not np.allclose(ours, theirs, _SPACING_ERROR):
                warnings.warn(
                    f"its spacing is {ours} but the PSF's is {theirs}; the PSF is not resampled", stacklevel=2
                )
        return self.psfs[0].data if len(self.psfs) == 1 else [psf.data for psf in self.psfs]


def _read_psfs(path: Path, limit: int) -> list[_Psf]:
    """A PSF for each channel of a file."""
    with naming(path):
        picture = Store(path, limit, None).read() if _formats.is_store(path) else _formats.read(path, limit)
        frame, *others = picture.frames()
        if others:
            raise ValueError("a PSF must have one time point")
        if frame.valid is not None and not frame.valid.all():
            raise ValueError("a PSF must have no missing samples")
        each = (
            [frame.data]
            if frame.channel_axis is None
            else list(np.moveaxis(frame.data, frame.channel_axis, 0))
        )
        for data in each:
            normalised(check_psf(data, data.ndim))
    axes = "".join(axis for axis in picture.axes if axis in SPACE)
    return [_Psf(data, frame.spacing, axes, picture.source, picture.guessed_depth) for data in each]


def _run(args: argparse.Namespace) -> int:
    _options.check(args)
    low, high = args.bounds or (None, None)
    if args.offset is not None:
        if not math.isfinite(args.offset) or low is not None:
            raise ValueError(
                "--offset must be a finite number, and takes the place of the low end of --bounds"
            )
        low = args.offset
    Bounds.of(low, high)
    psfs = tuple(frame for path in args.psf for frame in _read_psfs(path, args.max_size))
    sharpening = replace(_Sharpening.of(args), psfs=psfs)
    if args.bounds or args.offset is not None:
        sharpening.options["bounds"] = low, high
    return _denoise.run_batch(
        args, sharpening, {"--psf" + f" {n + 1}" * bool(n): path for n, path in enumerate(args.psf)}
    )
