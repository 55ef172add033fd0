"""The flags `--refine` and `--nonlocal`, which both set `refine`."""

import argparse


def add_options(parser: "argparse._ActionsContainer", default: bool | None) -> None:
    """Add both flags. The second includes the first, so it wins if both are given."""
    parser.add_argument(
        "--refine", action=_Refine, nargs=0, default=default, help="restore more texture, more slowly"
    )
    parser.add_argument(
        "--nonlocal",
        dest="refine",
        action="store_const",
        const="nonlocal",
        help="refine with groups of similar patches too: the best quality, and the slowest",
    )


class _Refine(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, args: argparse.Namespace, *_: object) -> None:
        args.refine = args.refine or True
