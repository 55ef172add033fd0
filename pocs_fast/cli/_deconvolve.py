"""The `deconvolve` command. It runs its files as `denoise` does."""

import argparse
import hashlib
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import warn_of_overflow
from .._core.bounds import Bounds
from .._core.psf import check_psf, normalised
from .._core.types import Array
from ..costs._names import names
from ..io import _formats
from ..io._picture import Frame, Picture
from ..noise import Noise
from . import _denoise, _options
from ._paths import naming
from ._smoothing import Index, Settings, Summary, channel_axis, missing_values, usable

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
        required=True,
        metavar="FILE",
        help="the image of a point, centred on sample n // 2",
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


class _FrameReport(NamedTuple):
    """What the report says of a frame."""

    noise: Noise
    steps: int


@dataclass(frozen=True)
class _Sharpening(Settings):
    """Deconvolves each frame."""

    psf: Frame | None = None
    makes_plans = False

    def chosen(self, pictures: list[Picture]) -> list[Picture]:
        return [one for one in pictures if not one.reduced]  # the PSF does not fit the lower levels

    def apply(self, frame: Frame) -> tuple[Array, Summary]:
        from ..deconvolution import deconvolve

        assert self.psf is not None
        self.checkpoint()
        data, mask = usable(frame)
        self._check_psf(data.ndim - (frame.channel_axis is not None), frame.spacing)
        result, info = deconvolve(data, self.psf.data, mask=mask, full_output=True, **self.keywords(frame))
        warn_of_overflow(result, frame.data.dtype)
        if mask is not None:
            np.copyto(result, frame.data, where=~np.asarray(frame.mask))
        return result, _FrameReport(info.noise, info.iterations)

    def for_store(self, picture: Picture, index: Index, saved: Path) -> Any:
        from ..dask import _calibrate_blur

        assert self.psf is not None
        whole, options = self.opened(picture)
        array, cost = whole[index], options.pop("cost", None)
        self._check_psf(array.ndim - (channel_axis(picture) is not None), picture.spacing)
        return _calibrate_blur(
            array, self.psf.data, cost, None, missing_values(picture), self.threads or 1, options
        )

    def settings(self) -> list[Any]:
        assert self.psf is not None
        return [*super().settings(), self.psf.data.shape, hashlib.sha256(self.psf.data.tobytes()).hexdigest()]

    def _check_psf(self, axes: int, ours: tuple[float, ...] | None) -> None:
        assert self.psf is not None
        if axes != self.psf.data.ndim:
            raise ValueError(
                f"the PSF has {self.psf.data.ndim} axes but this has {axes} spatial ones; see --axes"
            )
        theirs = self.psf.spacing
        if ours and theirs and len(ours) == len(theirs) and not np.allclose(ours, theirs, _SPACING_ERROR):
            warnings.warn(
                f"its spacing is {ours} but the PSF's is {theirs}; the PSF is not resampled", stacklevel=2
            )


def _run(args: argparse.Namespace) -> int:
    _options.check(args)
    if args.bounds:
        Bounds.of(*args.bounds)
    with naming(args.psf):
        frame, *others = _formats.read(args.psf, args.max_size).frames()
        if others or frame.channel_axis is not None:
            raise ValueError("a PSF must have one time point and one channel")
        if frame.valid is not None and not frame.valid.all():
            raise ValueError("a PSF must have no missing samples")
        normalised(check_psf(frame.data, frame.data.ndim))
    sharpening = replace(_Sharpening.of(args), psf=frame)
    if args.bounds:
        sharpening.options["bounds"] = tuple(args.bounds)
    return _denoise.run_batch(args, sharpening, {"--psf": args.psf})
