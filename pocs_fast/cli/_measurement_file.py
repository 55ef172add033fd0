"""Measurement files: a NumPy .npz archive of block measurements and what rebuilds their operator."""

import math
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import _checks
from .._arrays import floating
from .._types import Array
from ..sensing import BlockSensing
from ._limits import check_size

FORMAT = 1
_FIELDS = ("format", "shape", "block", "rate", "seed", "dtype", "y")

# About what a reconstruction needs for each pixel, and making a block's matrix for each entry.
_BYTES_A_PIXEL, _BYTES_AN_ENTRY = 64, 48


class Measurements(NamedTuple):
    """One row of `y` for each channel, and the dtype of the image that was measured."""

    operator: BlockSensing
    y: Array
    dtype: np.dtype[np.generic]


def save(path: Path, measured: Measurements) -> None:
    """Write a measurement file under exactly this name."""
    a = measured.operator
    with open(path, "wb") as file:
        np.savez(
            file, format=FORMAT, shape=a.dims, block=a.block, rate=a.rate, seed=a.seed,
            dtype=measured.dtype.name, y=measured.y,
        )  # fmt: skip


def load(path: Path, limit: int) -> Measurements:
    """Read a measurement file. Nothing in it is run, and sizes are checked before memory is taken."""
    try:
        with zipfile.ZipFile(path) as archive:
            version = _field(archive, "format", 64)[()]
            if _checks.integer("its format", version) != FORMAT:
                raise ValueError(
                    f"it has format {version} and this release reads format {FORMAT}; upgrade pocs-fast"
                )
            fields = {name: _field(archive, name, limit if name == "y" else 256) for name in _FIELDS}
        operator = BlockSensing(
            fields["shape"].tolist(), *(fields[name][()] for name in ("block", "rate", "seed"))
        )
        y, dtype = floating("y", fields["y"]), np.dtype(str(fields["dtype"]))
    except FileNotFoundError:
        raise
    except Exception as error:  # damaged archives fail in many ways
        raise ValueError(f"not a usable measurement file: {error}") from None
    if y.ndim != 2 or y.shape[1] != operator.shape[0] or dtype.kind not in "buif":
        raise ValueError(
            f"not a usable measurement file: y of shape {y.shape} and {dtype} do not suit {operator}"
        )
    check_operator(operator, len(y), limit)
    return Measurements(operator, y, dtype)


def check_operator(operator: BlockSensing, channels: int, limit: int) -> None:
    """Refuse an operator whose use would take more than `limit` bytes."""
    samples = math.prod(min(operator.block, n) for n in operator.dims)
    matrix = _BYTES_AN_ENTRY * operator.rate * samples**2
    check_size(
        f"working with {operator}", int(matrix) + (_BYTES_A_PIXEL + 4 * channels) * operator.shape[1], limit
    )


def _field(archive: zipfile.ZipFile, name: str, limit: int) -> Array:
    with archive.open(f"{name}.npy") as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )(member)
        if dtype.hasobject:
            raise ValueError(f"{name} is pickled, and pickles can run code")
        check_size(name, math.prod(shape) * max(dtype.itemsize, 1), limit)
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
