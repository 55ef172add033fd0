"""The names that stand for default costs."""

from .._core.checks import choice
from ._base import Cost
from ._entropy import Entropy
from ._filtered import FilteredVariation
from ._l1 import L1
from ._l2 import L2
from ._tv import TV

NAMED: dict[str, type[Cost]] = {"tv": TV, "fv": FilteredVariation, "l1": L1, "l2": L2, "entropy": Entropy}


def as_cost(cost: Cost | str) -> Cost:
    """A cost, or the default cost of this name."""
    if isinstance(cost, Cost):
        return cost
    if isinstance(cost, str):
        return NAMED[choice("cost", cost, NAMED)]()
    raise TypeError(
        f"cost must be one of {', '.join(map(repr, NAMED))} or an instance of a pf.Cost subclass, "
        f"such as pf.TV(), not {cost!r}"
    )
