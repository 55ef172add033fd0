"""Fit the variance as a function of the intensity: a line, a parabola or a table."""

import math
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.types import Array
from ._evidence import LEAST_EFFECT, explains_better, median

#: The kinds of curve, simplest first. The first two are degrees.
LINE, PARABOLA, TABLE = 1, 2, 3

# A curve must change the variance by this factor. Less can come from the scene's own grain, and gains little.
_LEAST_RANGE = 2
# A pure count's line starts at this share of the least intensity.
_LEAST = 0.05
# A parabola must differ from a simpler curve by this root mean square, in logs; a table, by twice the square.
_DIFFERENT = math.log(LEAST_EFFECT) / 4


class Table(NamedTuple):
    """Variances at rising intensities, joined by lines. The last goes on if it rises."""

    intensities: Array
    variances: Array
    straight: bool = False  # one rising line, as for shot noise, which goes on downwards too

    def __call__(self, x: Array) -> Array:
        return _kernels.curves.table_at(self.intensities, self.variances, x)

    def at(self, intensity: float) -> float:
        """The variance at one intensity."""
        return float(self(np.array([intensity]))[0])

    @property
    def slope(self) -> float:
        """That of the last line."""
        return float(
            (self.variances[-1] - self.variances[-2]) / (self.intensities[-1] - self.intensities[-2])
        )

    @property
    def steepness(self) -> float:
        """The range of the variances over that of the intensities."""
        variances: list[float] = self.variances.tolist()
        return (max(variances) - min(variances)) / (float(self.intensities[-1] - self.intensities[0]) or 1)

    @property
    def flat(self) -> bool:
        """Whether it is a constant."""
        return len(self.intensities) == 1

    @property
    def humped(self) -> bool:
        """Whether it is highest well away from both ends."""
        variances: list[float] = self.variances.tolist()
        return max(variances) > math.sqrt(LEAST_EFFECT) * max(variances[0], variances[-1])


#: A variance of 1 at every intensity.
UNIT = Table(np.zeros(1), np.ones(1))


def constant(logs: Array) -> Table:
    """The flat curve for these log variances."""
    return Table(np.zeros(1), np.exp([median(logs)]))


def proportional(x: Array, variances: Array) -> Table:
    """The line through the origin, as for a pure count."""
    intensities = np.array([_LEAST * x.min(), x.max()])
    return Table(intensities, intensities * variances.sum() / x.sum(), True)


class Fit:
    """Curves for blocks at rising intensities `x` with log variances `logs`; `folds` marks half of them."""

    def __init__(self, x: Array, logs: Array, folds: Array, independent: float) -> None:
        self._curves, self._count = _kernels.curves.Curves(x, logs, folds), independent * len(x)
        #: The loss of a constant.
        self.flat_loss = self._curves.flat_loss

    def _constant(self) -> Table:
        return Table(UNIT.intensities, np.array([math.exp(self._curves.median)]))

    def free(self) -> Table:
        """The table through every band of intensity, with no test; flat if there are too few."""
        return Table(*self._curves.fitted(TABLE)[0]) if self._curves.bands()[0] > 2 else self._constant()

    def best(self, richest: int) -> tuple[Table, float]:
        """The simplest curve that no richer one beats on held-out blocks, and its loss on them.

        No curve is richer than `richest`; zero allows only a constant.
        """
        curves, least = self._curves, math.log(_LEAST_RANGE)
        # A quick screen comes first. One band with most blocks, as in a dark micrograph, may hide a curve.
        if not richest or curves.spread() <= least / 2 or curves.bands()[1] < least:
            return self._constant(), self.flat_loss
        best, loss = 0, self.flat_loss
        for degree in range(1, min(richest + 1, curves.bands()[0])):
            if (found := curves.held_out(degree)) is None:
                break
            # The difference is weighted by the variance, as blocks with most noise matter most to the error.
            if explains_better(found, loss, self._count) and (
                not best or curves.difference(degree, best) > (degree - 1) * _DIFFERENT**2
            ):
                best, loss = degree, found
        if best and (fitted := curves.fitted(best))[1] >= least:
            return Table(*fitted[0]), loss
        return self._constant(), self.flat_loss
