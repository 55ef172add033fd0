"""What every kind of measurement system offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import vectors
from .._core.arrays import floating, native
from .._core.operator import Scan
from .._core.types import Array, Shape

#: Douglas and Rachford's method converges for any relaxation between 0 and 2. It is usually quickest above 1.
RELAXATION = 1.5
# Newton's method for a damping ends at this relative error in the residual.
_SOLVED = 1e-5
# The most steps of Newton's method. It needs under ten.
_NEWTON_STEPS = 50


class System(ABC):
    """A matrix A with whatever was worked out about it, shared by all measurement vectors."""

    rows: int
    columns: int
    is_complex: bool
    #: The typical norm of a row, by which A is divided where its scale must not matter.
    gain: float
    #: Whether the rows are orthogonal and of equal length.
    tight = False
    #: The shape of the signal, if A knows it.
    signal_shape: Shape | None = None
    #: A quick smooth estimate of the signal from real measurements, if A offers one.
    guess: Callable[[Array], Array] | None = None
    #: The geometry, if the measurements are a sinogram.
    scan: Scan | None = None
    #: Whether a splitting's first iterate already explains the measurements, also beyond a frame.
    starts_close = False
    #: For k-space, as in `Structure`.
    mirror: Callable[[], Array] | None = None
    #: Whether projections run on BLAS's threads.
    uses_blas = True

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """``A @ x`` for a flat native x."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """``A.H @ y``."""

    @abstractmethod
    def fidelity(self, y: Array, radius: float) -> "Fidelity":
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


class Fidelity(ABC):
    """What ties a flat signal to one measurement vector.

    As a set it holds the signals that fit within `radius`, or that fit best if none does. As a penalty it is
    the squared norm of the misfit.
    """

    #: Whether `step` is the projection itself.
    exact_steps = True
    #: One over each measurement's relative variance, and zero where it is missing. None is all ones.
    weights: Array | None = None

    def __init__(self, system: System, y: Array, radius: float) -> None:
        self.system, self.y, self.radius = system, y, radius

    @property
    def count(self) -> int:
        """The number of measurements that are not missing."""
        return self.y.size if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def state(self) -> list[Array]:
        """The splitting's own variables that are kept here, which acceleration may overwrite."""
        return []

    def like(self, y: Array, radius: float = 0.0) -> "Fidelity":
        """A new fidelity of this kind, for other measurements."""
        return self.system.fidelity(y, radius)

    def project(self, x: Array) -> Array:
        """The projection of x, as a new array."""
        raise NotImplementedError

    def step(self, x: Array) -> Array:
        """A cheaper stand-in for `project`, which becomes exact over a converging sequence of x."""
        return self.project(x)

    @abstractmethod
    def prox(self, x: Array, damping: float) -> Array:
        """The z of least ``norm(A @ z - y)² + damping * norm(z - x)²``, as roughly as `step` projects."""

    def advance(self, x: Array, damping: float | None) -> Array:
        """This half of a cycle of the splitting: `prox`, or `step` without a damping."""
        return self.step(x) if damping is None else self.prox(x, damping)

    def approach(self, x: Array) -> Array:
        """A step towards the set that is to be repeated on its own result."""
        return self.step(x)

    def aim(self, y: Array) -> None:
        """Go on with other measurements."""
        self.y = y

    def fitted(self, x: Array, damping: float) -> Array:
        """``A @ x``, as the `prox` that has just returned x took it to be."""
        return native(self.system.forward(x), self.y.dtype)

    def rescale(self, factor: float) -> None:  # noqa: B027
        """Expect the next step to be this many times as long as the last."""

    def has_stalled(self) -> None:  # noqa: B027
        """The misfit has stopped falling. Take surer steps, if there are any."""

    def follow(self, leader: Any) -> None:  # noqa: B027
        """Take the step sizes that another fidelity of this kind has just taken."""

    def misfit(self, x: Array) -> Array:
        """``A @ x - y``, and zero where a measurement is missing."""
        return native(self.system.forward(x) - self.y, self.y.dtype)

    def residual(self, x: Array) -> float:
        """The norm of the misfit."""
        return vectors.norm(self.misfit(x))

    def whitened(self, misfit: Array) -> Array:
        """A misfit in which every measurement has the same noise. It is what the radius bounds."""
        return misfit if self.weights is None else misfit * np.sqrt(self.weights)

    def excess(self, misfit: Array, radius: float) -> float:
        """The distance from a misfit to the nearest that is within a radius."""
        return max(vectors.norm(misfit) - radius, 0.0)


def multiplier(squares: Array, values: Array, error: float, most_steps: int) -> float:
    """The least t >= 0 at which ``(squares / (1 + t * values) ** 2).sum()`` is at most 1, within `error`."""
    t = 0.0
    for _ in range(most_steps):  # Newton's method on one over the root, which is nearly linear and concave
        shares = 1 / (1 + t * values)
        left = squares * shares * shares
        if (total := float(left.sum())) <= 1 + error:
            break
        t += total * (math.sqrt(total) - 1) / float((left * values * shares).sum())
    return t


def damping_for(squares: Array, values: Array, radius: float) -> float:
    """The s at which ``(squares * (s / (values + s)) ** 2).sum()`` is radius²; infinite if it never is."""
    if not radius:
        return 0.0
    t = multiplier(squares / radius / radius, values, _SOLVED, _NEWTON_STEPS)
    return 1 / t if t else math.inf
