"""The linear transforms whose coefficients `L1` adds up."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._core import extras, vectors
from .._core.arrays import floating, native
from .._core.operator import Operator
from .._core.types import Array, Shape

# How far a transform may be from tight. It allows for one that works in single precision.
_TIGHT = 1e-4


class Transform(ABC):
    """A tight frame T: ``T.H @ T`` is `bound` times the identity."""

    bound = 1.0
    #: Whether it has no more coefficients than samples, so that the prox thresholds them once.
    square = True
    is_complex = False
    #: The number of samples, if it takes only one.
    columns: int | None = None

    @abstractmethod
    def forward(self, x: Array, axes: Shape, threads: int) -> Array:
        """The native coefficients. A built-in transform runs along these axes, and keeps the shape."""

    @abstractmethod
    def adjoint(self, coefficients: Array, shape: Shape, axes: Shape, threads: int) -> Array:
        """``T.H @ coefficients``, in the data's shape."""


def transform_for(given: Any) -> Transform:
    """The transform that `L1`'s argument stands for."""
    if given is None:
        return _Identity()
    if isinstance(given, str):
        return _Cosines() if given == "dct" else _Wavelet(given)
    return _Frame(given)


class _Identity(Transform):
    def forward(self, x: Array, axes: Shape, threads: int) -> Array:
        return x

    def adjoint(self, coefficients: Array, shape: Shape, axes: Shape, threads: int) -> Array:
        return coefficients


class _Cosines(Transform):
    def forward(self, x: Array, axes: Shape, threads: int) -> Array:
        from scipy import fft

        return native(fft.dctn(x, axes=axes, norm="ortho", workers=threads), x.dtype)

    def adjoint(self, coefficients: Array, shape: Shape, axes: Shape, threads: int) -> Array:
        from scipy import fft

        return native(fft.idctn(coefficients, axes=axes, norm="ortho", workers=threads), coefficients.dtype)


class _Wavelet(Transform):
    """The periodic wavelet transform, laid out as by ``pywt.coeffs_to_array``.

    Where a length is odd, its last sample joins the approximation as it is, which keeps the transform
    orthonormal at any size.
    """

    def __init__(self, name: str) -> None:
        extras.require("wavelets")
        import pywt

        if name not in pywt.wavelist(kind="discrete"):
            raise ValueError(
                f'transform must be "dct" or a wavelet of PyWavelets, such as "db4", not {name!r}'
            )
        taps = np.array(pywt.Wavelet(name).dec_lo)
        overlaps = np.correlate(taps, taps, "full")[len(taps) - 1 :: 2]
        if not pywt.Wavelet(name).orthogonal or np.abs(overlaps - np.eye(1, len(overlaps))).max() > 1e-9:
            raise ValueError(f'transform {name!r} is not orthogonal; take "haar", or a "db", "sym" or "coif"')
        self._name, self._length = name, len(taps)

    def _steps(self, shape: Shape, axes: Shape) -> list[tuple[tuple[slice, ...], int]]:
        """For each level and each axis in turn: the box that is split, and that axis."""
        import pywt

        sides, axes, steps = list(shape), tuple(axis for axis in axes if shape[axis] > 1), []
        levels = min((pywt.dwt_max_level(shape[axis], self._length) for axis in axes), default=0)
        for _ in range(max(levels, 1)):
            steps += [(tuple(map(slice, sides)), axis) for axis in axes]
            sides = [-(-n // 2) if axis in axes else n for axis, n in enumerate(sides)]
        return steps

    def forward(self, x: Array, axes: Shape, threads: int) -> Array:
        import pywt

        coefficients = x.copy()
        for box, axis in self._steps(x.shape, axes):
            part = np.moveaxis(coefficients[box], axis, -1)
            even = part.shape[-1] // 2 * 2
            low, high = pywt.dwt(part[..., :even], self._name, "periodization")
            part[...] = np.concatenate([low, part[..., even:], high], axis=-1)
        return coefficients

    def adjoint(self, coefficients: Array, shape: Shape, axes: Shape, threads: int) -> Array:
        import pywt

        x = coefficients.copy()
        for box, axis in reversed(self._steps(shape, axes)):
            part = np.moveaxis(x[box], axis, -1)
            half = part.shape[-1] // 2
            joined = pywt.idwt(part[..., :half], part[..., -half:], self._name, "periodization")
            part[...] = np.concatenate([joined, part[..., half:-half]], axis=-1)
        return x


class _Frame(Transform):
    """A user's operator or matrix, on the flattened data."""

    def __init__(self, given: Any) -> None:
        if isinstance(given, np.ndarray) or hasattr(given, "tocsr"):
            from scipy.sparse.linalg import aslinearoperator

            given = aslinearoperator(
                floating("transform", given, allow_complex=True) if isinstance(given, np.ndarray) else given
            )
        self._operator = operator = Operator("transform", given)
        self.columns, self.square = operator.columns, operator.rows == operator.columns
        self._shape = tuple(getattr(given, "dimsd", ()))
        x = operator.probe(operator.columns, np.float64, 0)
        image, size = operator.forward(x), vectors.norm(x)
        bound = (vectors.norm(image) / size) ** 2
        error = float(np.linalg.norm(operator.adjoint(image) / (bound or 1) - x)) / size
        if error > _TIGHT:
            raise ValueError(
                "transform must be orthonormal or a tight frame: rmatvec must undo matvec up to a factor, "
                f"but it is off by {error:.2g}"
            )
        self.bound, self.is_complex = 1.0 if abs(bound - 1) < _TIGHT else bound, image.dtype.kind == "c"

    def forward(self, x: Array, axes: Shape, threads: int) -> Array:
        flat = native(self._operator.apply(x, split=not self.is_complex), x.dtype)
        if self.square:
            return flat.reshape(x.shape)
        return flat.reshape(self._shape) if math.prod(self._shape) == flat.size else flat

    def adjoint(self, coefficients: Array, shape: Shape, axes: Shape, threads: int) -> Array:
        flat = self._operator.apply(coefficients, split=not self.is_complex, adjoint=True)
        return native(flat.reshape(shape), coefficients.dtype)
