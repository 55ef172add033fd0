"""Many right-hand sides for one operator."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._core import progress
from .._core.arrays import check_out, deliver, numeric, unwrap
from .._core.checks import integer
from .._core.info import Info, deferring, warn
from .._core.types import Array, Shape


def solve_each(
    solve: Callable[[Any, Mapping[str, Any]], tuple[Array, Info]],
    y: Any,
    shape: Shape,
    given: Mapping[str, Any],
) -> tuple[Array, Info]:
    """Solve for the measurements along ``given["axes"]``, at each index of the other axes of `y`."""
    (values, valid), axes = unwrap("y", y), given["axes"]
    if given["callback"] is not None:
        raise ValueError("callback cannot follow many problems; leave out axes")
    named = [integer("axes", axis) for axis in (axes if np.ndim(axes) else [axes])]
    inner = {axis % values.ndim for axis in named if -values.ndim <= axis < values.ndim}
    if not 0 < len(inner) == len(named):
        raise ValueError(
            f"axes must name one or more different axes of y, which has {values.ndim}, not {axes!r}"
        )
    outer = [axis for axis in range(values.ndim) if axis not in inner]
    counts, before = tuple(values.shape[axis] for axis in outer), min(inner)
    places = [n + len(shape) * (n >= before) for n in range(len(outer))]  # of those axes in the result
    whole = (*counts[:before], *shape, *counts[before:])

    def by_problem(name: str, like: Shape, moved: list[int]) -> Array | None:
        """An option that has the axes of all problems, with those first."""
        if np.ndim(given[name]) != len(like):
            return None
        return np.moveaxis(_spread(name, given[name], like), moved, range(len(moved)))

    each = {name: by_problem(name, values.shape, outer) for name in ("mask", "sigma")}
    each["x0"] = by_problem("x0", whole, places)
    each["weight"] = _spread("weight", given["weight"], counts) if np.ndim(given["weight"]) else None
    moved = np.moveaxis(
        values if valid is None else np.ma.array(values, mask=~valid), outer, range(len(outer))
    )
    results, infos, problems = list[Array](), list[Info](), dict[tuple[str, type[Warning]], list[Shape]]()
    for number, index in enumerate(np.ndindex(counts)):
        own = {name: option[index] for name, option in each.items() if option is not None}
        with deferring() as warnings, progress.part(number, math.prod(counts)):
            x, info = solve(moved[index], {**given, **own, "out": None, "shape": shape})
        if not results:
            check_out(given["out"], whole, x.dtype)
        results.append(x)
        infos.append(info)
        for warning in warnings:
            problems.setdefault(warning, []).append(index)
    for (message, category), indices in problems.items():
        warn(f"{message} (in problem {', '.join(map(_label, indices))})", category)
    result = np.moveaxis(np.reshape(results, counts + shape), range(len(counts)), places)
    return deliver(np.ascontiguousarray(result), given["out"]), _merged(infos, values.shape, outer)


def _spread(name: str, given: Any, shape: Shape) -> Array:
    try:
        return np.broadcast_to(numeric(name, given, allow_complex=True), shape)
    except ValueError:
        raise ValueError(f"{name} has shape {np.shape(given)}, which does not broadcast to {shape}") from None


def _label(index: Shape) -> str:
    return str(index[0] if len(index) == 1 else index)


def _merged(infos: list[Info], shape: Shape, outer: list[int]) -> Info:
    """The most cycles, the joint residual, and each problem's weight, notes and mask."""
    counts, mask = tuple(shape[axis] for axis in outer), None
    if any(info.mask is not None for info in infos):
        by_problem = np.moveaxis(mask := np.ones(shape, bool), outer, range(len(outer)))
        for index, info in zip(np.ndindex(counts), infos, strict=True):
            by_problem[index] = True if info.mask is None else info.mask
    labelled = zip(map(_label, np.ndindex(counts)), infos, strict=True)
    return Info(
        max(info.iterations for info in infos),
        all(info.converged for info in infos),
        residual=math.hypot(*[info.residual or 0.0 for info in infos]),
        notes=tuple(f"problem {label}: {note}" for label, info in labelled for note in info.notes),
        mask=mask,
        weight=np.array([np.nan if info.weight is None else info.weight for info in infos]).reshape(counts),
    )
