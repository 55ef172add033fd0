"""The option that says what a file's axes mean."""

import argparse


def add_option(parser: argparse.ArgumentParser) -> None:
    """Add --axes."""
    parser.add_argument(
        "--axes",
        type=_parse,
        metavar="LETTERS",
        help="one of T, Z, C, Y and X for each axis, such as TYX; overrides what the file says",
    )


def _parse(text: str) -> str:
    axes = text.upper()
    if set(axes) - set("TZCYX") or len(set(axes)) < len(axes) or not set(axes) & set("ZYX"):
        raise argparse.ArgumentTypeError(
            f"must be different letters from TZCYX, with Z, Y or X among them, not {text!r}"
        )
    return axes
