"""Costs by name: as the option `cost` gives them, and as plain data in plan files."""

import functools
import inspect
from typing import Any

import numpy as np

from .._core.checks import choice, non_negative
from ._base import NAMED, Cost, Sum


def names() -> list[str]:
    """The names that the option `cost` takes: those of the costs that need no argument."""
    return [
        name
        for name, kind in NAMED.items()
        if all(one.default is not one.empty for one in _arguments(kind).values())
    ]


def as_cost(cost: Cost | str) -> Cost:
    """A cost, or the default cost of this name."""
    if isinstance(cost, Cost):
        return cost
    if isinstance(cost, str) and cost == "auto":
        raise ValueError(
            'cost="auto" needs data to choose by, so only denoise, deconvolve and reconstruct take it'
        )
    if isinstance(cost, str):
        return NAMED[_checked_name(cost, id(NAMED.get(cost)))]()
    raise TypeError(
        f"cost must be one of {', '.join(map(repr, names()))} or an instance of a pf.Cost subclass, "
        f"such as pf.TV(), not {cost!r}"
    )


@functools.cache
def _checked_name(name: str, identity: int) -> str:
    """`name` if the option takes it. Its class's identity is part of the cache's key, as names are reused."""
    return choice("cost", name, [*names(), "auto"])


def describe(cost: Cost) -> dict[str, Any]:
    """The cost's name, and those of its constructor's arguments that are not None."""
    if isinstance(cost, Sum):
        return {"name": "sum", "terms": [[factor, describe(term)] for factor, term in cost.parts]}
    by_class = {kind: name for name, kind in NAMED.items()}
    named = next((kind for kind in type(cost).__mro__ if kind in by_class), None)
    methods = "__call__", "subgradient", "prox"
    if named is None or any(getattr(type(cost), m) is not getattr(named, m) for m in methods):
        raise _unsavable(cost)
    arguments = {key: getattr(cost, key) for key in _arguments(named)}
    return {"name": by_class[named]} | {k: _plain(v, cost) for k, v in arguments.items() if v is not None}


def build(spec: dict[str, Any] | Cost) -> Cost:
    """The inverse of `describe`. A cost is returned as it is."""
    if isinstance(spec, Cost):
        return spec
    name = choice("the cost's name", spec["name"], [*NAMED, "sum"])
    if name == "sum":
        return Sum([(non_negative("a factor", factor), build(term)) for factor, term in spec["terms"]])
    return NAMED[name](**{key: value for key, value in spec.items() if key != "name"})


def _arguments(kind: type[Cost]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(kind.__init__).parameters
    return {
        k: p for k, p in parameters.items() if k != "self" and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    }


def _plain(value: Any, cost: Cost) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(part, cost) for part in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if not isinstance(value, str | int | float | None):
        raise _unsavable(cost)
    return value


def _unsavable(cost: Cost) -> TypeError:
    return TypeError(
        f"a plan with your own operator or unnamed cost ({cost!r}) cannot be saved as JSON; pickle it instead"
    )
