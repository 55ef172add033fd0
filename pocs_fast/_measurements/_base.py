"""What every kind of measurement system offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import vectors
from .._core.arrays import floating, native
from .._core.types import Array, Shape


class System(ABC):
    """A matrix A with whatever was worked out about it, shared by all measurement vectors."""

    rows: int
    columns: int
    is_complex: bool
    #: The typical norm of a row, by which A is divided where its scale must not matter.
    gain: float
    #: The shape of the signal, if A knows it.
    signal_shape: Shape | None = None
    #: A quick smooth estimate of the signal from real measurements, if A offers one.
    guess: Callable[[Array], Array] | None = None
    #: Whether projections run on BLAS's threads.
    uses_blas = True

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """``A @ x`` for a flat native x."""

    @abstractmethod
    def constraint(self, y: Array, radius: float) -> "Constraint":
        """The signals, of y's dtype, within `radius` of these measurements."""

    def measurements(self, y: ArrayLike) -> Array:
        """`y` checked, flat, and complex if A is."""
        values = floating("y", y, allow_complex=True)
        if values.size != self.rows:
            raise ValueError(f"y has {values.size} measurements but A has {self.rows} rows; they must match")
        return native(values.reshape(-1), self.signal_dtype(values.dtype))

    def signal_dtype(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """`dtype`, made complex if A is."""
        return np.result_type(dtype, np.complex64) if self.is_complex else dtype


class Constraint(ABC):
    """The set of flat signals that fit one measurement vector, or fit it best if none does."""

    #: Whether `step` is the projection itself.
    exact_steps = True

    def __init__(self, system: System, y: Array, radius: float) -> None:
        self.system, self.y, self.radius = system, y, radius

    @abstractmethod
    def project(self, x: Array) -> Array:
        """The projection of x, as a new array."""

    def step(self, x: Array) -> Array:
        """A cheaper stand-in for `project`, which becomes exact over a converging sequence of x."""
        return self.project(x)

    @abstractmethod
    def pull(self, x: Array, slack: float) -> Array:
        """The z of least ``norm(A @ z - y)² + slack * norm(z - x)²``, as roughly as `step` projects."""

    def approach(self, x: Array) -> Array:
        """A step towards the set that is to be repeated on its own result."""
        return self.step(x)

    def rescale(self, factor: float) -> None:  # noqa: B027
        """Expect the next step to be this many times as long as the last."""

    def misfit(self, x: Array) -> Array:
        """``A @ x - y``."""
        return native(self.system.forward(x) - self.y, self.y.dtype)

    def residual(self, x: Array) -> float:
        """``norm(A @ x - y)``."""
        return vectors.norm(self.misfit(x))
