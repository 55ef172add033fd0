"""What ``cost="auto"`` chooses among, and how."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._core.types import Array
from ._base import Cost
from ._tgv import TGV
from ._trend import TrendFilter
from ._tv import TV

# At this ratio TGV is mostly of second order, and still keeps the strongest edges.
_RATIO = 0.45
# Neighbouring steps that differ by less than this share are even, but for rounding or a slow drift.
_EVEN = 0.05
_NAMES = ("first", "second", "third", "fourth")


class Candidates(tuple[Cost, ...]):
    """Costs in rising order of smoothness, among which the estimated error chooses."""


def candidates(
    axes: int, spacing: Sequence[float] | None = None, positions: ArrayLike | None = None
) -> Candidates:
    """Those for data with so many spatial axes. None of them favours a direction."""
    if axes > 1:
        return Candidates([TV(isotropic=True, spacing=spacing), TGV(_RATIO, spacing=spacing)])
    return Candidates([TV(), *[TrendFilter(order, positions=positions) for order in (1, 2, 3)]])


def unless_even(positions: Array) -> Array | None:
    """The positions, or None if each step is so like the last that a cost need not know them."""
    steps = np.diff(positions)
    return positions if (np.abs(np.diff(steps)) > _EVEN * steps[1:]).any() else None


def least_error(errors: Sequence[float], margin: Callable[[int, int], float]) -> int:
    """Which candidate to take. ``margin(a, b)`` is how far b's error must be below that of an earlier a."""
    best = 0
    for index in range(1, len(errors)):
        best = index if errors[index] <= errors[best] - margin(best, index) else best
    return best


def note(cost: Cost) -> str:
    """What `info` says of the choice."""
    order = _NAMES[(cost._effective_traits().order or 2) - 1]
    return f"{order}-order smoothness was chosen: {cost!r}"
