"""Convex costs. Each has a value, a subgradient, a prox, and ball and epigraph projections."""

from ._base import Cost
from ._entropy import Entropy
from ._filtered import FilteredVariation
from ._l1 import L1
from ._l2 import L2
from ._prox import Prox
from ._squared_error import SquaredError
from ._tgv import TGV
from ._traits import Traits
from ._trend import TrendFilter
from ._tv import TV

__all__ = [
    "L1",
    "L2",
    "TGV",
    "TV",
    "Cost",
    "Entropy",
    "FilteredVariation",
    "Prox",
    "SquaredError",
    "Traits",
    "TrendFilter",
]
