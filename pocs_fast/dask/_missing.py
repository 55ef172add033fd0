"""Values that mark missing samples."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from .._core.arrays import storable
from .._core.types import Array
from ..io._missing import move_off_nodata


def markers(missing: Any, dtype: np.dtype[Any]) -> list[Any]:
    """Those of a number or a sequence of numbers that `dtype` can hold, in that dtype."""
    if missing is None:
        return []
    marks = []
    for given in missing if np.ndim(missing) else [missing]:
        value: Any = given.item() if isinstance(given, np.generic | np.ndarray) and given.size == 1 else given
        if isinstance(value, complex) and not value.imag:
            value = value.real
        if not isinstance(value, Real | complex):
            raise TypeError(f"missing must be a number or a sequence of numbers, not {missing!r}")
        if _holds(dtype, value):
            marks.append(dtype.type(value))
    return marks


def _holds(dtype: np.dtype[Any], value: Any) -> bool:
    if isinstance(value, complex):
        return dtype.kind == "c"
    if dtype.kind in "fc":
        with np.errstate(over="ignore"):
            return not math.isfinite(value) or bool(np.isfinite(dtype.type(value)))
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return bool(low <= value <= high and value == int(value))


def valid(data: Array, marks: Sequence[Any]) -> Array:
    """Which samples equal no marker."""
    unmarked = np.ones(data.shape, bool)
    for marker in marks:
        unmarked &= ~np.isnan(data) if np.isnan(marker) else data != marker
    return unmarked


def stored(
    result: Array, data: Array, known: Array | None, dtype: np.dtype[Any], marks: Sequence[Any]
) -> Array:
    """A result in `dtype`, with the missing samples of `data`, and no other sample equal to a marker.

    It may overwrite `result`.
    """
    values = storable(result if known is None else np.where(known, result, 0), dtype).astype(
        dtype, copy=False
    )
    move_off_nodata(values, result, marks)
    if known is not None:
        values[~known] = data[~known]
    return values
