"""The options of `denoise`, and the checks that need no file."""

import argparse
import math
from collections.abc import Iterable
from pathlib import Path

from ..._core import extras
from .. import _axes_option, _limits, _refine_option

#: The flags that say what kind of noise there is, and what `denoise` calls each.
NOISE_FLAGS = {
    "keep_outliers": "no-outliers",
    "remove_outliers": "outliers",
    "rician": "rician",
    "white": "white",
}
_FIXED_BY_A_PLAN = ("alpha", "sigma", "refine", "cost", *NOISE_FLAGS, "save_plan")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add every argument of `denoise`."""
    add_paths(parser)
    group = parser.add_argument_group("smoothing")
    add = group.add_argument
    add_strength(group)
    _refine_option.add_options(group, None)
    add("--cost", choices=("tv", "fv"), help="total or filtered variation (default tv)")
    add_outliers(group)
    add(
        "--rician", action="store_true", default=None, help="magnitude MRI: also remove the background's bias"
    )
    add(
        "--white", action="store_true", default=None, help="take the noise for white, and in doubt for strong"
    )
    add("--plan", type=Path, metavar="FILE", help="smooth everything as this saved plan says")
    add(
        "--save-plan", type=Path, metavar="FILE", help="calibrate once, on the first input, and save the plan"
    )
    add_running(group := parser.add_argument_group("running"))
    group.add_argument("--scheduler", metavar="ADDRESS", help="denoise Zarr stores on this Dask cluster")


def add_paths(parser: argparse.ArgumentParser) -> None:
    """Add the inputs, the output, and how they are read and written."""
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="INPUT", help="a picture, a Zarr store or a folder of them")
    add("-o", "--output", type=Path, required=True, help="a folder, or for one input a file or .zarr store")
    add("--overwrite", action="store_true", help="replace outputs that exist, instead of skipping them")
    _axes_option.add_option(parser)
    add(
        "--hdu",
        action="append",
        metavar="HDU",
        help="do this FITS image, such as 1, SCI or SCI,2; may be repeated (default every science image)",
    )
    add(
        "--nodata",
        type=_nodata,
        default="auto",
        metavar="VALUE",
        help="leave samples of this value as they are, or none (default large regions of one value)",
    )
    _limits.add_option(parser)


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
    add("--jobs", type=_count, metavar="N", help="files or Zarr blocks at a time (default one a core)")
    add("--threads", type=_count, metavar="N", help="threads for each job (default the cores left over)")
    add("--report", type=Path, metavar="FILE", help="append a line of JSON for each file")
    add("--plot", type=Path, metavar="FILE", help="draw the first frame before and after")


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
    return note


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
