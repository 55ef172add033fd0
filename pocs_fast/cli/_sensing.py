"""The `sense` and `reconstruct` commands."""

import argparse
import itertools
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from .. import sensing
from .._core import atomic, checks, extras
from .._core.arrays import floating
from .._core.types import Array
from ..costs._names import names
from ..io import _formats, _measurement_file
from ..io._picture import COLOURS, Frame, Picture
from . import _options, _pictorial
from ._paths import check_output, naming
from ._report import showing


def add_commands(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `sense` and `reconstruct`."""
    sense = subparsers.add_parser("sense", help="take compressive measurements of a picture")
    sense.add_argument("input", type=Path, metavar="IMAGE", help="a picture or volume file")
    sense.add_argument(
        "-o", "--output", type=Path, required=True, help="the measurement file (.npz) to write"
    )
    sense.add_argument("--rate", type=float, default=0.3, help="measurements a sample (default 0.3)")
    sense.add_argument("--block", type=int, default=32, help="a block's side (default 32)")
    sense.add_argument("--seed", type=int, default=0, help="picks the measurement matrix (default 0)")
    _options.add_axes(sense)
    sense.set_defaults(run=_sense)

    solve = subparsers.add_parser("reconstruct", help="recover a picture from its measurements")
    solve.add_argument("input", type=Path, metavar="MEASUREMENTS", help="a file written by sense")
    solve.add_argument("-o", "--output", type=Path, required=True, help="a picture or volume file")
    _options.add_refine(solve, False)
    solve.add_argument(
        "--cost",
        choices=[*names(), "auto"],
        default="tv",
        help="the cost that is lowered (default tv, total variation)",
    )
    solve.add_argument("--threads", type=int, metavar="N", help="threads for the kernels (default all cores)")
    solve.set_defaults(run=_reconstruct)

    for parser in (sense, solve):
        parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
        _options.add_max_size(parser)


def _sense(args: argparse.Namespace) -> int:
    extras.require("cli")
    with naming(args.output):
        check_output(args.output, args.overwrite)
        if isinstance(_formats.by_suffix(args.output), _formats.FileFormat):
            raise ValueError("measurements are not a picture; name the output .npz")
    if not 0 <= args.seed < 2**63:
        raise ValueError(f"--seed must be from 0 to 2**63 - 1, not {args.seed}")
    with naming(args.input):
        picture = _formats.read(args.input, args.max_size, axes=args.axes)
        frame = _only_frame(picture)
        channels = _pictorial.channels(frame.data, frame.channel_axis)
        if frame.mask is not None:
            raise ValueError("it has missing, NaN or infinite samples, which cannot be measured")
    _formats.warn_of_losses(picture, "a measurement file")
    operator = sensing.BlockSensing(channels[0].shape, args.block, args.rate, args.seed)
    _measurement_file.check_operator(operator, len(channels), args.max_size)
    y = np.stack([operator @ floating("the image", channel).ravel() for channel in channels])
    axes = "".join(axis for axis in picture.axes if axis in "ZYX")
    photometric = picture.photometric
    if len(y) > 1:
        is_colour = len(y) == COLOURS[photometric]
        axes += "S" if is_colour else "C"
        photometric = photometric if is_colour or photometric == "miniswhite" else "minisblack"
    image = replace(picture, data=frame.data, axes=axes, photometric=photometric, extras=(), stored_axes=None)
    with naming(args.output), atomic.replacing(args.output) as temporary:
        _measurement_file.save(temporary, _measurement_file.Measurements(operator, y, image))
    return 0


def _only_frame(picture: Picture) -> Frame:
    """The picture's one frame, if measuring that loses nothing."""
    frame, *others = itertools.islice(picture.frames(), 2)
    if others:
        raise ValueError(f"it has several time points (axes {picture.axes}); measure one at a time")
    if picture.alpha:
        data = picture.data
        alpha = data.take(picture.alpha, picture.axes.index("S"))
        opaque = (
            1 if data.dtype.kind == "f" else 2**picture.bits - 1 if picture.bits else np.iinfo(data.dtype).max
        )
        if (alpha != opaque).any():
            raise ValueError("it has transparency, and alpha is not measured; flatten it first")
        warnings.warn("the alpha channel is fully opaque and is left out", stacklevel=2)
    return frame


def _reconstruct(args: argparse.Namespace) -> int:
    extras.require("cli")
    if args.threads is not None:
        checks.count("--threads", args.threads)
    with naming(args.input):
        operator, y, blank = _measurement_file.load(args.input, args.max_size)
    with naming(args.output):
        check_output(args.output, args.overwrite)
        _formats.check_writable(blank, _formats.suffix_of(args.output))

    def solve(frame: Frame) -> Array:
        result = np.empty(frame.data.shape, y.dtype)
        for channel, row in zip(_pictorial.channels(result, frame.channel_axis), y, strict=True):
            channel[...] = sensing.reconstruct(
                operator, row, args.cost, refine=args.refine, threads=args.threads
            )
        return result

    with showing(args.input):
        picture = blank.map_frames(solve)
    with naming(args.output), atomic.replacing(args.output) as temporary:
        _formats.write(temporary, picture, _formats.suffix_of(args.output))
    return 0
