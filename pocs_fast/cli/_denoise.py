"""The `denoise` command."""

import argparse
from pathlib import Path

from .. import _atomic, _extras
from ..denoising import denoise
from . import _formats, _limits


def add_commands(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `denoise`."""
    parser = subparsers.add_parser("denoise", help="denoise a picture")
    parser.add_argument("input", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    _limits.add_option(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    _extras.require("cli")
    with _formats.naming(args.input):
        picture = _formats.read(args.input, args.max_size)
    with _formats.naming(args.output):
        _formats.check_output(args.output, args.overwrite)
        _formats.check_writable(picture, args.output.suffix)
    with _formats.naming(args.input):
        picture = picture.map_frames(
            lambda f: denoise(f.data, channel_axis=f.channel_axis, spacing=f.spacing)
        )
    with _formats.naming(args.output), _atomic.replacing(args.output) as temporary:
        _formats.write(temporary, picture, args.output.suffix)
    return 0
