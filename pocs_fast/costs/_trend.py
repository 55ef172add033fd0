"""Trend filtering: the cost whose prox is a spline that chooses its own knots."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import floating, native
from .._core.checks import integer
from .._core.layout import Layout
from .._core.types import Array
from ._analysis import AnalysisSolver
from ._base import Cost
from ._lines import LineSolver, TrendLines, TrendSolver
from ._projection import Level
from ._solver import Solver
from ._traits import Traits

#: The highest order that the kernel has.
HIGHEST = 3


class TrendFilter(Cost, name="trend"):
    """The summed sizes of a signal's differences of order ``order + 1``.

    Its prox is a spline of degree `order`, with knots only where the data ask for them. Complex data take a
    path that is many times slower.

    Parameters
    ----------
    order : {0, 1, 2, 3}
        0 gives steps, and is TV. 1 gives straight pieces, with the cost ``sum(abs(diff(diff(x) /
        diff(t))))``. 2 and 3 give parabolas and cubics.
    positions : array_like, optional
        The rising position t of each sample; by default 0, 1, 2 and so on.

    See Also
    --------
    TV, TGV
    denoise : With ``cost="auto"``, it chooses the order and the weight.

    Notes
    -----
    Each difference but the last is divided by the mean spacing of the samples that it spans, as in [1]_.

    References
    ----------
    .. [1] Tibshirani, "Adaptive piecewise polynomial estimation via trend filtering", Annals of Statistics
       42(1), 2014.

    Examples
    --------
    >>> pf.TrendFilter()([0, 1, 2, 3, 2])
    2.0
    >>> pf.TrendFilter(1, positions=[0, 1, 3])([5, 6, 8])
    0.0
    """

    def __init__(self, order: int = 1, *, positions: ArrayLike | None = None) -> None:
        self.order = integer("order", order)
        if not 0 <= self.order <= HIGHEST:
            raise ValueError(f"order must be from 0 to {HIGHEST}, not {order}")
        self.positions = None if positions is None else _check_positions(positions)

    def __repr__(self) -> str:
        return f"TrendFilter({self.order}{'' if self.positions is None else ', positions=...'})"

    @property
    def traits(self) -> Traits:
        """What the cost can do."""
        even = self.positions is None
        return Traits(
            non_negative=True,
            shift_invariant=True,
            mixes_channels=True,
            separable=even,
            fixed_shape=not even,
            order=self.order + 1,
        )

    def _as_native(self, name: str, x: ArrayLike, threads: int) -> Array:
        data = super()._as_native(name, x, threads)
        if data.size != max(data.shape, default=1):
            raise ValueError(
                f"TrendFilter is for signals, but {name} has shape {data.shape}; for a table of signals pass "
                "axes, and for images use TGV"
            )
        if self.positions is not None and data.size != len(self.positions):
            raise ValueError(f"{name} has {data.size} samples but there are {len(self.positions)} positions")
        return data

    def _lines(self) -> TrendLines:
        return TrendLines(self.order, self.positions)

    def _compute_value(self, x: Array, threads: int) -> float:
        return float(np.abs(self._lines().differences(x)).sum())

    def _compute_subgradient(self, x: Array, threads: int) -> Array:
        lines = self._lines()
        steps = lines.differences(x)
        return native(lines.adjoint(steps / np.where(steps, np.abs(steps), 1), x.shape), x.dtype)

    def _make_solver(self, like: Array, threads: int) -> Solver:
        lines = self._lines()
        if like.dtype.kind == "f":
            return TrendSolver(lines, lambda w: self._compute_value(w, threads), threads)

        def excess(coefficients: Array, threshold: float) -> Any:
            return coefficients * (1 - threshold / np.maximum(np.abs(coefficients), threshold))

        return AnalysisSolver(
            lines.differences,
            lambda dual: lines.adjoint(dual, like.shape),
            lines.squared_norm(),
            excess,
            lambda w: self._compute_value(w, threads),
            threads,
        )

    def _make_line_solver(self, layout: Layout) -> LineSolver | None:
        return self._lines() if layout.axes == 1 else None

    def _known_minimiser(self, x: Array) -> Array:
        t = np.arange(x.size) if self.positions is None else self.positions
        basis = np.polynomial.legendre.legvander(np.interp(t, t[[0, -1]], [-1, 1]), self.order)
        return native((basis @ np.linalg.lstsq(basis, x.ravel(), rcond=None)[0]).reshape(x.shape), x.dtype)

    def _attainable_level(self, x: Array, level: Level, threads: int) -> Level:
        # Rounding keeps a polynomial's differences from being exactly zero.
        rounding = float(np.finfo(x.dtype).eps * np.abs(x).sum()) * self._lines().squared_norm() ** 0.5
        return level if level.slope or not self.order else Level(max(level.base, rounding), 0.0)


def _check_positions(positions: ArrayLike) -> Array:
    t = floating("positions", positions).astype(np.float64)
    if t.ndim != 1:
        raise ValueError(f"positions must have one axis, not shape {t.shape}")
    if len(stuck := np.flatnonzero(np.diff(t) <= 0)):
        at = int(stuck[0])
        raise ValueError(f"positions must rise, but entry {at + 1} is {t[at + 1]:g} after {t[at]:g}")
    return t
