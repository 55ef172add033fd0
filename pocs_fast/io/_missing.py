"""Missing samples: find them, and keep valid results off the value that marks them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.types import Array

# GDAL takes a float within four single-precision epsilons of nodata for missing. This is twice that.
_FLOAT_MARGIN = 8 * float(np.finfo(np.float32).eps)


def valid_samples(data: Array, nodata: Sequence[float], valid: Array | None) -> Array | None:
    """True where a sample is finite, is none of `nodata` and is `valid`; None if that is everywhere."""
    if data.dtype.kind != "f" and not nodata and valid is None:
        return None
    finite: Array = np.isfinite(data)
    for value in nodata:
        finite &= data != value
    if valid is not None:
        finite &= valid
    return None if finite.all() else finite


def holds(dtype: np.dtype[Any], value: float) -> bool:
    """Whether a sample of `dtype` can have exactly this finite value."""
    if dtype.kind == "f":
        return abs(value) <= float(np.finfo(dtype).max) and float(dtype.type(value)) == value
    return bool(np.iinfo(dtype).min <= value <= np.iinfo(dtype).max and value == int(value))


def has_colour(data: Array, colour: tuple[float, ...], axis: int) -> Array:
    """True where the samples along `axis` are all those of `colour`. That axis is left out."""
    matches: Array = np.all(
        [band == value for band, value in zip(np.moveaxis(data, axis, 0), colour, strict=True)], 0
    )
    return matches


def move_off_nodata(stored: Array, exact: Array, nodata: Sequence[Any], bits: int | None = None) -> None:
    """Move each sample of `stored` that would be read as one of `nodata` to the nearest value that is not.

    Nearest is measured from `exact`, the samples before rounding; a tie goes up. The new value fits the
    dtype and `bits`. A float keeps a margin, since GDAL compares floats with a tolerance.
    """
    if not nodata:
        return
    if stored.dtype.kind == "c":  # only the real part moves
        for imaginary in {value.imag for value in nodata}:
            real = stored.real[where := stored.imag == imaginary]
            move_off_nodata(real, exact.real[where], [v.real for v in nodata if v.imag == imaginary])
            stored.real[where] = real
        return
    if stored.dtype.kind == "f":
        limits = np.finfo(stored.dtype)
        low, high, margin = float(limits.min), float(limits.max), max(_FLOAT_MARGIN, float(limits.eps))
        values = sorted(value for value in map(float, nodata) if low <= value <= high)
        steps = [max(abs(value) * margin, float(limits.tiny)) for value in values]
    else:
        low, high = np.iinfo(stored.dtype).min, (1 << bits) - 1 if bits else np.iinfo(stored.dtype).max
        values = sorted(int(value) for value in nodata if low <= value <= high and value == int(value))
        steps = [1] * len(values)
    # For each run of adjacent nodata values: its ends, and the free values below and above it.
    runs: list[tuple[float, float, float, float]] = []
    for value, step in zip(values, steps, strict=True):
        first, _, below, _ = (
            runs.pop() if runs and value - step < runs[-1][3] else (value, 0, value - step, 0)
        )
        runs.append((first, value, below, value + step))
    for first, last, below, above in runs:
        hit = (stored > below if below >= low else stored >= low) & (
            stored < above if above <= high else stored <= high
        )
        if not hit.any():
            continue
        if not (free := [stored.dtype.type(value) for value in (below, above) if low <= value <= high]):
            raise ValueError(f"missing leaves no value of {stored.dtype.name} for valid samples")
        stored[hit] = np.where(exact[hit].astype(np.float64) < first / 2 + last / 2, free[0], free[-1])
