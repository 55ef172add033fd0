"""The `pocs-fast` command.

Each module in `_COMMANDS` has `add_commands(subparsers)`, and gives each of its parsers a default `run`:
a function of the parsed arguments that returns an exit code. Importing one loads neither SciPy nor an extra.
"""

import argparse
import re
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .._build_info import build_info
from .._version import __version__
from . import _deconvolve, _denoise, _sensing
from ._paths import expanded
from ._report import cause, escaped, say

_COMMANDS = (_denoise, _deconvolve, _sensing)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:  # argparse has printed the help, the version or the usage
        return int(stop.code or 0)
    args.owns_process = argv is None
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if "inputs" in args:
                args.inputs = expanded(args.inputs)
            return int(args.run(args))
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        say(cause(error))
        return 1
    except KeyboardInterrupt:
        say("interrupted")
        return 130


class _Parser(argparse.ArgumentParser):
    """Takes -3.4e38 for a number, where Python's own would see an option."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")

    def error(self, message: str) -> NoReturn:
        super().error(escaped(message))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pocs-fast",
        description="Denoising with no parameter to tune, deconvolution and compressive sensing.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for module in _COMMANDS:
        module.add_commands(subparsers)
    subparsers.add_parser("info", help="describe the build").set_defaults(run=_info)
    return parser


def _info(args: argparse.Namespace) -> int:
    for key, value in build_info().items():
        print(f"{key}: {value}")
    return 0


def _show_warning(message: Warning | str, *args: object, **kwargs: object) -> None:
    say(f"warning: {message}")
