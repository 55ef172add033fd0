"""The `pocs-fast` command."""

import argparse
import json
import os
import sys
from collections.abc import Sequence

import numpy as np

from .._build_info import build_info
from ..denoising import denoise


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    parser = argparse.ArgumentParser(prog="pocs-fast")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("info", help="describe the build")
    one = commands.add_parser("denoise", help="denoise an 8-bit grey or RGB picture")
    one.add_argument("input")
    one.add_argument("-o", "--output", required=True)
    args = parser.parse_args(argv)
    if args.command == "info":
        print(json.dumps(build_info()))
        return 0
    try:
        from PIL import Image

        if os.path.exists(args.output):
            raise ValueError(f"{args.output} exists")
        with Image.open(args.input) as image:
            if image.mode not in ("L", "RGB"):
                raise ValueError(f"{args.input} is neither 8-bit grey nor RGB")
            result = denoise(np.asarray(image), channel_axis=-1 if image.mode == "RGB" else None)
        Image.fromarray(result.round().astype(np.uint8)).save(args.output)
    except (ImportError, OSError, ValueError) as error:
        print(f"pocs-fast: {error}", file=sys.stderr)
        return 1
    return 0
