"""The options that the commands share, and the checks of them that need no file."""

import argparse
import math
import re
from collections.abc import Iterable
from pathlib import Path

from .._core import extras
from ..io import _formats
from ..io._guard import DEFAULT_LIMIT
from ..io._picture import check_axes

#: The flags that say what kind of noise there is, and what `denoise` calls each.
NOISE_FLAGS = {
    "keep_outliers": "no-outliers",
    "remove_outliers": "outliers",
    "rician": "rician",
    "white": "white",
}
_FIXED_BY_A_PLAN = ("alpha", "sigma", "refine", "cost", *NOISE_FLAGS, "save_plan")

_DTYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")
_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}
_DEFAULT_SIZE = f"{DEFAULT_LIMIT // _UNITS['G']}G"


def add_paths(parser: argparse.ArgumentParser) -> None:
    """Add the inputs, the output, and how they are read and written."""
    add = parser.add_argument
    stores = _formats.names(_formats.StoreFormat)
    add(
        "inputs",
        type=Path,
        nargs="+",
        metavar="INPUT",
        help=f"a picture, a table, a store ({stores}) or a folder of them",
    )
    add("-o", "--output", type=Path, required=True, help="a folder, or for one input a file or store")
    add("--overwrite", action="store_true", help="replace outputs that exist, instead of skipping them")
    add("--dtype", choices=_DTYPES, help="write samples of this type, such as float32 (default the input's)")
    add_axes(parser)
    for selector in _formats.selectors():
        add(f"--{selector.flag}", action="append", help=selector.help)
    add(
        "--nodata",
        type=_nodata,
        default="auto",
        metavar="VALUE",
        help="leave samples of this value as they are, or none (default large regions of one value)",
    )
    add_max_size(parser)


def add_strength(group: "argparse._ArgumentGroup") -> None:
    """Add `--alpha` and `--sigma`."""
    add = group.add_argument
    add("--alpha", type=_positive, help="above 1 smooths more than the estimated best, below 1 less")
    add("--sigma", type=_non_negative, help="the deviation of white Gaussian noise, in the file's units")


def add_outliers(group: "argparse._ArgumentGroup") -> None:
    """Add the flags that say what lone samples are."""
    add = group.add_argument
    add("--keep-outliers", action="store_true", default=None, help="keep lone samples of both signs too")
    add(
        "--remove-outliers", action="store_true", default=None, help="also remove hot pixels, and sharp stars"
    )


def add_running(group: "argparse._ArgumentGroup") -> None:
    """Add the options for cores and reports."""
    add = group.add_argument
    add("--jobs", type=_count, metavar="N", help="files or blocks of a store at a time (default one a core)")
    add("--threads", type=_count, metavar="N", help="threads for each job (default the cores left over)")
    add("--report", type=Path, metavar="FILE", help="append a line of JSON for each file")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the first frame before and after, and what was removed",
    )


def add_axes(parser: argparse.ArgumentParser) -> None:
    """Add --axes."""
    parser.add_argument(
        "--axes",
        type=_axes,
        metavar="LETTERS",
        help="one of T, Z, C, Y and X for each axis, such as TYX; overrides what the file says",
    )


def _axes(text: str) -> str:
    try:
        return check_axes(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("axes ")) from None


def add_max_size(parser: argparse.ArgumentParser) -> None:
    """Add --max-size."""
    parser.add_argument(
        "--max-size",
        type=_size,
        default=_DEFAULT_SIZE,
        metavar="BYTES",
        help=f"refuse a file whose unpacked samples are larger, such as 500M (default {_DEFAULT_SIZE}); "
        "the work takes several times that in memory",
    )


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d*)?) ?([KMGT]?)(?:I?B)?", text.upper())
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 8G")
    return int(float(match[1]) * _UNITS[match[2]])


def add_refine(parser: "argparse._ActionsContainer", default: bool | None) -> None:
    """Add --refine and --nonlocal. The second includes the first, so it wins if both are given."""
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


def check(args: argparse.Namespace) -> None:
    """Refuse options that contradict each other, or whose extra is missing."""
    fixed, kinds = _given(args, _FIXED_BY_A_PLAN), _given(args, NOISE_FLAGS)
    if args.plan and fixed:
        raise ValueError(f"--plan fixes the smoothing, so it cannot go with {', '.join(fixed)}")
    if args.sigma is not None and kinds:
        raise ValueError(f"--sigma states that the noise is white and Gaussian; leave out {kinds[0]}")
    if len(kinds) > 1:
        raise ValueError(f"{' and '.join(kinds)} each state a kind of noise; give one")
    extras.require("cli")
    if args.plot:
        extras.require("plot")
    if args.scheduler:
        extras.require("cluster")


def in_flags(note: str) -> str:
    """A note on the noise, naming the flags instead of the library's options."""
    for name, kind in NOISE_FLAGS.items():
        note = note.replace(f'noise="{kind}"', "--" + name.replace("_", "-"))
    note = re.sub(r"\b(or|raise) (sigma|alpha)\b", r"\1 --\2", note)
    note = note.replace("mask fills them in", "--nodata marks a value as missing")
    return note.replace("(noise=pf.Noise(", "(in Python, noise=pf.Noise(")


def _given(args: argparse.Namespace, names: Iterable[str]) -> list[str]:
    given = [name for name in names if getattr(args, name) is not None]
    return ["--nonlocal" if getattr(args, n) == "nonlocal" else "--" + n.replace("_", "-") for n in given]


def _nodata(text: str) -> float | str:
    try:
        return text if text in ("auto", "none") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a number, none or auto, not {text!r}") from None


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, not {text!r}")
    return int(text)


def _non_negative(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a finite number that is not negative, not {text!r}")
    return value


def _positive(text: str) -> float:
    if not (value := _non_negative(text)):
        raise argparse.ArgumentTypeError("must be above 0")
    return value
