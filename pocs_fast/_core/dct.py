"""The orthonormal DCT-II as a matrix."""

import functools
import math

import numpy as np

from .arrays import read_only
from .types import Array


@functools.cache
def dct_basis(n: int, dtype: type = np.float64) -> Array:
    """One frequency a row."""
    basis = np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5)) * math.sqrt(2 / n)
    basis[0] /= math.sqrt(2)
    return read_only(basis.astype(dtype))


def dct_variances(covariance: Array) -> Array:
    """The variance of each DCT coefficient of samples with this covariance."""
    basis = dct_basis(len(covariance))
    variances: Array = (basis @ covariance * basis).sum(axis=1)
    return variances
