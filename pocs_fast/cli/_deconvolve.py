"""The `deconvolve` command. It runs its files as `denoise` does."""

import argparse
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.psf import check_psf, normalised
from .._core.types import Array
from .._measurements import Bounds
from ..io import _formats
from ..io._picture import Frame
from ..noise import Noise
from . import _denoise, _refine_option
from ._denoise import _options
from ._denoise._smoothing import Smoothing, Summary, usable
from ._paths import naming

# A PSF's sample distances may differ from the data's by this share.
_SPACING_ERROR = 0.02
# Results are said to be cut off if they pass the file's largest value by this factor. Edges overshoot by
# less.
_OVERFLOW = 1.25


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
    _refine_option.add_options(group, None)
    add("--cost", choices=("tv", "fv"), help="anisotropic total or filtered variation (default isotropic)")
    add(
        "--bounds",
        type=_bound,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the result's range; either may be none",
    )
    _options.add_outliers(group)
    _options.add_running(parser.add_argument_group("running"))
    parser.set_defaults(run=_run, rician=None, plan=None, save_plan=None, scheduler=None)


def _bound(text: str) -> float | None:
    try:
        return None if text == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number or none, not {text!r}") from None


class _Run(NamedTuple):
    """What the report says of a frame."""

    noise: Noise
    steps: int


@dataclass(frozen=True)
class _Sharpening(Smoothing):
    """Deconvolves each frame. Nothing can be done in blocks, so a store is read whole."""

    psf: Frame | None = None
    in_blocks = False

    def apply(self, frame: Frame) -> tuple[Array, Summary]:
        from ..deconvolution import deconvolve

        assert self.psf is not None
        self.checkpoint()
        data, mask = usable(frame)
        if (axes := data.ndim - (frame.channel_axis is not None)) != self.psf.data.ndim:
            raise ValueError(
                f"the PSF has {self.psf.data.ndim} axes but this has {axes} spatial ones; see --axes"
            )
        ours, theirs = frame.spacing, self.psf.spacing
        if ours and theirs and len(ours) == len(theirs) and not np.allclose(ours, theirs, _SPACING_ERROR):
            warnings.warn(
                f"its spacing is {ours} but the PSF's is {theirs}; the PSF is not resampled", stacklevel=2
            )
        result, info = deconvolve(data, self.psf.data, mask=mask, full_output=True, **self.keywords(frame))
        if frame.data.dtype.kind in "iu" and result.max() > _OVERFLOW * (
            top := np.iinfo(frame.data.dtype).max
        ):
            warnings.warn(
                f"results up to {result.max():.0f} are cut off at {top}; convert the input to floating point",
                stacklevel=2,
            )
        if mask is not None:
            np.copyto(result, frame.data, where=~np.asarray(frame.mask))
        return result, _Run(info.noise, info.iterations)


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
