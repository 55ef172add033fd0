"""Use anything with `shape`, `matvec` and `rmatvec` as a linear operator, and check that it is one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from . import vectors
from .arrays import floating, native
from .convolution import Grid
from .info import warn
from .types import Array

# Keeps the probes apart from a matrix that a user drew with a small seed. It is 2³² over the golden ratio.
_PROBE_STREAM = 0x9E3779B9
# How far the two sides of the adjoint's identity may differ, relative to their size. It allows for an
# operator that works in single precision.
_ADJOINT_ERROR = 1e-3
# Up to this error an adjoint is accepted with a warning. A factor of 2 gives 0.33, and a missing conjugate or
# a wrong order about 0.7.
_GROSS_ERROR = 0.2
# That error is judged on so many pairs of random vectors.
_PAIRS = 16


class Gram(NamedTuple):
    """A model of ``A @ A.H``, for measurements in rows as long as `values`.

    It takes the unitary `transform` of each row, times the positive `values`, and then the `inverse`.
    """

    transform: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    values: Array
    #: Whether it is proven to be no less than ``A @ A.H``.
    is_bound: bool


class Scan(NamedTuple):
    """A parallel beam's views, its number of detectors, the one on which the axis falls, and its slices."""

    angles: Array
    detectors: int
    centre: float
    slices: int
    #: Makes the operator of so many slices.
    operator: Callable[[int], Any]


@dataclass(frozen=True)
class Structure:
    """What a built-in operator offers beyond `matvec` and `rmatvec`."""

    #: The two products of flat vectors. They leave their argument as it is, and their results go unchecked.
    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    #: Whether ``A @ A.H`` is the identity, so that a projection is two products.
    orthonormal_rows: bool = False
    #: Whether the products run on BLAS's threads, which would spin against the kernels' own.
    uses_blas: bool = True
    #: A quick smooth estimate of the flat signal from real measurements, to start from.
    guess: Callable[[Array], Array] | None = None
    #: For other rows: a model of ``A @ A.H``, with which a step towards the measurements is two products.
    gram: Gram | None = None
    #: Or, for data of a real dtype, the grid on which A is a convolution.
    grid: Callable[[np.dtype[Any]], Grid] | None = None
    #: The geometry, if the measurements are a sinogram.
    scan: Scan | None = None
    #: For k-space: gives the number of each measurement at the opposite frequency, or -1 if there is none.
    mirror: Callable[[], Array] | None = None


class Structured:
    """The mark of a built-in operator. Its one method is private, as users subclass the operators."""

    def _structure(self) -> Structure:
        raise NotImplementedError


def structure_of(operator: object) -> Structure | None:
    """The structure of a built-in operator; None for any other, and for a subclass with its own products."""
    if not isinstance(operator, Structured):
        return None
    built_in = next(kind for kind in type(operator).__mro__ if "_structure" in vars(kind))
    changed = (
        name in vars(operator) or getattr(type(operator), name) is not getattr(built_in, name)
        for name in ("matvec", "rmatvec", "_matvec", "_rmatvec")
    )
    return None if any(changed) else operator._structure()


class Operator:
    """An operator, applied to flat native arrays. Without a `structure`, its results are checked."""

    def __init__(self, name: str, operator: Any, structure: Structure | None = None) -> None:
        missing = [word for word in ("shape", "matvec", "rmatvec") if not hasattr(operator, word)]
        if missing:
            raise TypeError(
                f"{name} must be an operator with shape, matvec and rmatvec; "
                f"a {type(operator).__name__} has no {missing[0]}"
            )
        self.name, self.operator, self._structure = name, operator, structure
        self.rows, self.columns = map(int, operator.shape)
        if self.rows < 1 or self.columns < 1:
            raise ValueError(f"{name} is empty (shape {tuple(operator.shape)})")

    def forward(self, x: Array) -> Array:
        """``A @ x``."""
        if self._structure is not None:
            return native(self._structure.forward(x))
        return self._call("matvec", x, self.rows)

    def adjoint(self, y: Array) -> Array:
        """``A.H @ y``."""
        if self._structure is not None:
            return native(self._structure.adjoint(y))
        return self._call("rmatvec", y, self.columns)

    def apply(self, x: Array, *, split: bool, adjoint: bool = False) -> Array:
        """Either product. With `split`, for a real operator, a complex vector goes part by part."""
        product = self.adjoint if adjoint else self.forward
        return product(x.real) + 1j * product(x.imag) if split and x.dtype.kind == "c" else product(x)

    def _call(self, method: str, vector: Array, length: int) -> Array:
        try:
            product = getattr(self.operator, method)(vector.flatten())
        except NotImplementedError:
            raise TypeError(f"{self.name} does not define {method}, which is needed") from None
        result = floating(f"the result of {self.name}.{method}", product, allow_complex=True).reshape(-1)
        if result.size != length:
            raise ValueError(
                f"{self.name}.{method} returned {result.size} values where its shape says {length}"
            )
        return result

    def probe(self, length: int, dtype: Any, seed: int) -> Array:
        """A fixed random vector."""
        draws = np.random.default_rng([_PROBE_STREAM, seed]).standard_normal((2, length))
        return native(draws[0] + 1j * draws[1] if np.dtype(dtype).kind == "c" else draws[0], np.dtype(dtype))

    def check_adjoint(self, x_dtype: Any, y_dtype: Any) -> None:
        """Raise unless ``<A x, y> == <x, A.H y>`` for random vectors, or warn if it nearly holds."""
        errors = []
        for pair in range(_PAIRS):
            x, y = self.probe(self.columns, x_dtype, 2 * pair), self.probe(self.rows, y_dtype, 2 * pair + 1)
            ax, ay = self.forward(x), self.adjoint(y)
            left, right = np.sum(ax.conj() * y).real, np.sum(x.conj() * ay).real
            # Each side is typically as large as one of these norms.
            errors.append(abs(left - right) / (vectors.norm(ax) + vectors.norm(ay) or 1))
            if pair == 1 and max(errors) <= _ADJOINT_ERROR:
                return
        error, fault = math.hypot(*errors) / math.sqrt(_PAIRS), f"the adjoint of {self.name}.matvec"
        if error > _GROSS_ERROR:
            raise ValueError(
                f"{self.name}.rmatvec is not {fault}: <A x, y> = {left:.6g} but <x, A.H y> = {right:.6g}. "
                "It must apply the conjugate transpose, not the inverse, and have the same scale"
            )
        warn(
            f"{self.name}.rmatvec is only nearly {fault}: they differ by {error:.1%} on random vectors, "
            "so the result is not quite the one of least cost",
            UserWarning,
        )
