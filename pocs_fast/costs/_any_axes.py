"""The isotropic TV prox in NumPy, for real arrays with more axes than the kernels take."""

import numpy as np

from .._core.types import Array
from ._primal_dual import PrimalDual


class AnyAxesSolver(PrimalDual):
    """The kernels' iteration, written out."""

    bounded = True

    def __init__(self, like: Array) -> None:
        super().__init__(like, 1)
        # A forward difference has a squared norm below 4.
        self.squared_norm = 4 * sum(n > 1 for n in like.shape)
        self.least_step = 1 / max(like.shape)
        self._dual = np.zeros((like.ndim, *like.shape), like.dtype)

    def pack(self, x: Array) -> Array:
        return x

    unpack = pack  # type: ignore[assignment]

    def iterate(self, table: Array) -> None:
        w = self._w[:-1].reshape(self._data.shape)
        for step, rate, weight, offset in table.tolist():
            self._dual += step * _gradient(w)
            self._dual /= np.maximum(np.linalg.norm(self._dual, axis=0), 1)
            w += rate * (self._data - offset - w - weight * _transposed(self._dual))

    def value(self, packed: Array) -> float:
        return float(np.linalg.norm(_gradient(packed.astype(np.float64)), axis=0).sum())

    def dual(self, out: Array | None) -> float:
        slope = self.weight * _transposed(self._dual.astype(np.float64))
        if out is not None:
            out[...] = slope
        return float((slope * (self._data - slope / 2 - self._offset)).sum())


def _gradient(w: Array) -> Array:
    return np.array([np.diff(w, axis=axis, append=w.take([-1], axis)) for axis in range(w.ndim)])


def _transposed(field: Array) -> Array:
    found: Array = -sum(
        np.diff(part, axis=axis, prepend=field.dtype.type(0)) for axis, part in enumerate(field)
    )  # type: ignore[assignment]
    return found
