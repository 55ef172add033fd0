"""Threaded arithmetic on native arrays, real or complex.

These avoid BLAS, whose threads would spin against OpenMP's, and whose sums depend on their number.
"""

import math

import numpy as np

from .. import _kernels
from .._kernels.threads import effective_n_threads
from .arrays import as_real
from .types import Array

_ROUNDINGS = {code: float(np.finfo(code).eps) for code in np.typecodes["AllFloat"]}
# The median size of a Gaussian of deviation 1, if it is real and if it is complex.
_MEDIAN_SIZE = {"f": 0.6745, "c": math.sqrt(math.log(2))}


def inner(a: Array, b: Array, threads: int = 1) -> float:
    """The real part of ``vdot(a, b)``."""
    return _kernels.reductions.inner(as_real(a), as_real(b), effective_n_threads(threads, a.size))


def norm(a: Array, threads: int = 1) -> float:
    """The Euclidean norm, also where the squares leave the range of doubles."""
    size = math.sqrt(inner(a, a, threads))
    if 1e-150 < size < math.inf or not 1e-300 < (peak := float(np.abs(a).max())) < math.inf:
        return size
    return peak * math.sqrt(inner(a / peak, a / peak, threads)) if a.real.itemsize == 8 else size


def squared_distance(a: Array, b: Array, threads: int = 1) -> float:
    """``norm(a - b) ** 2``."""
    return _kernels.reductions.squared_distance(as_real(a), as_real(b), effective_n_threads(threads, a.size))


def combine(a: float, x: Array, b: float, y: Array, threads: int = 1, out: Array | None = None) -> Array:
    """``a * x + b * y``; `out` may be `x` or `y`."""
    out = np.empty_like(x) if out is None else out
    team = effective_n_threads(threads, x.size)
    _kernels.pointwise.combine(as_real(x), a, as_real(y), b, 0, -math.inf, math.inf, as_real(out), team)
    return out


def radial(rule: str, parameter: float, x: Array, out: Array | None, threads: int) -> float:
    """``f(abs(x)).sum()`` for one of the kernels' rules f; `out` gets ``sign(x) * f(abs(x))``."""
    target = None if out is None else as_real(out)
    parts = 2 if x.dtype.kind == "c" else 1
    return _kernels.pointwise.radial(
        rule, parameter, as_real(x), parts, target, effective_n_threads(threads, x.size)
    )


def rounding(x: Array) -> float:
    """The relative rounding error of `x`'s dtype."""
    return _ROUNDINGS[x.dtype.char]


def deviation(values: Array, axis: int | None = None) -> Array:
    """The deviation about zero, by the median size, which outliers do not move."""
    return np.asarray(np.median(np.abs(values), axis=axis) / _MEDIAN_SIZE[values.dtype.kind])
