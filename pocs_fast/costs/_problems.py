"""Proxes in batches, with weights on the data, with bounds, and from a warm start."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, vectors
from .._core.arrays import check_out, check_weights, deliver, floating, native, numeric
from .._core.bounds import Bounds
from .._core.control import Control
from .._core.info import Info, deferring, warn
from .._core.layout import Layout, check_channel_axis
from .._core.parallel import ordered_map, resolve
from .._core.types import Array, Axes, Callback, Limits, Shape
from ._constrained import Constrained
from ._solver import Batch, Solver, solve

# These take any `Cost`, which is defined above them.

# In a strip, no item's range may be more than this many times its weight: its squares must not overflow.
_WIDEST = 1e9
# The number of samples on which an input is compared with the last.
_COMPARED = 4096


class Caller:
    """Checks each call's arguments, and may keep the problems from one call to the next."""

    def __init__(
        self,
        cost: Any,
        axes: Axes,
        sample_weight: ArrayLike | None,
        bounds: Limits | None,
        tol: float,
        max_iter: int,
        threads: int | None,
        callback: Callback | None,
    ) -> None:
        Control(tol, max_iter, threads, callback)
        if axes is not None and callback is not None:
            raise ValueError("callback cannot follow a batch; leave out axes")
        self._cost, self._axes = cost, axes
        self._run = tol, max_iter, threads, callback
        self._sample_weight = (
            None if sample_weight is None else check_weights("sample_weight", sample_weight, "data")
        )
        self._bounds = None if bounds is None else Bounds.of_pair(bounds, None)
        self._problems: Problems | None = None

    def solve(self, x: ArrayLike, weight: ArrayLike, out: Array | None, full_output: bool, keep: bool) -> Any:
        """The prox of x, as `Cost.prox` returns it."""
        data, known = numeric("x", x, allow_complex=True), self._sample_weight
        if known is not None and not known.all():  # a missing sample may hold anything
            data = np.where(_spread("sample_weight", known, data.shape), data, data.dtype.type(0))
        tol, max_iter, threads, callback = self._run
        team = resolve(threads)
        data = floating("x", data, allow_complex=True, threads=team)
        problems = self._problems or Problems(self._cost, data, self._axes, known, self._bounds, team, keep)
        if (data.shape, data.dtype) != problems.given:
            raise ValueError(
                f"x has shape {data.shape} and dtype {data.dtype}, but this Prox was first called with shape "
                f"{problems.given[0]} and {problems.given[1]}; make another, or call reset"
            )
        check_out(out, data.shape, problems.dtype)
        self._problems = None  # a run that is interrupted leaves no state to go on from
        result, info = problems.solve(
            native(data, problems.dtype), weight, Control(tol, max_iter, team, callback)
        )
        self._problems = problems if keep else None
        return (deliver(result, out), info) if full_output else deliver(result, out)


def _spread(name: str, given: Array, shape: Shape) -> Array:
    try:
        return np.broadcast_to(given, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {given.shape}, which does not broadcast to {shape}") from None


class Problems:
    """The separate problems in arrays of one shape, with the solvers that have met them."""

    def __init__(
        self,
        cost: Any,
        like: Array,
        axes: Axes,
        sample_weight: Array | None,
        bounds: Bounds | None,
        threads: int,
        keep: bool,
    ) -> None:
        self.given, self._keep = (like.shape, like.dtype), keep
        self._cost, self._outer = _for_one_item(cost, axes, like.ndim)
        self._counts = tuple(like.shape[axis] for axis in self._outer)
        first = self._cost._as_native("x", self._items(like)[0], threads)
        self.dtype, self._solvers = first.dtype, dict[Any, Any]()
        self._last = dict[int, Array]()
        self._sample_weight = self._low = self._high = None
        if sample_weight is not None:
            self._sample_weight = self._items(_spread("sample_weight", sample_weight, like.shape))
            if len(
                empty := np.flatnonzero(~self._sample_weight.reshape(math.prod(self._counts), -1).any(axis=1))
            ):
                raise ValueError(
                    f"sample_weight is zero everywhere in item {empty[0]}, which leaves it no data"
                )
        if bounds is not None:
            bounds.check_data(like.shape, self.dtype)
            self._low, self._high = (self._items(np.broadcast_to(end, like.shape)) for end in bounds)

    def _items(self, x: Array) -> Array:
        moved = np.moveaxis(x, self._outer, range(len(self._outer)))
        return moved.reshape(-1, *moved.shape[len(self._outer) :])

    def _weights(self, weight: ArrayLike) -> Array:
        """One for each item. An array may have the other axes too, with length 1."""
        if not self._outer or np.ndim(weight) == 0:
            return np.full(math.prod(self._counts), checks.non_negative("weight", weight))
        each = floating("weight", weight).astype(np.float64)
        if each.min() < 0:
            raise ValueError(f"weight holds a negative number, {each.min():g}; each must be zero or more")
        inner = tuple(axis for axis in range(len(self.given[0])) if axis not in self._outer)
        if each.ndim == len(self.given[0]) and all(each.shape[axis] == 1 for axis in inner):
            each = each.squeeze(inner)
        return _spread("weight", each, self._counts).reshape(-1)

    def solve(self, x: Array, weight: ArrayLike, control: Control) -> tuple[Array, Info]:
        """The result as a new array. The report has the most iterations and the sum of the gaps."""
        items, weights = native(self._items(x)), self._weights(weight)
        results, gaps, iterations = np.empty_like(items), np.full(len(items), np.nan), 0
        if control.callback is None:
            iterations = self._solve_together(items, weights, control, results, gaps)
        left = np.flatnonzero(np.isnan(gaps)).tolist()
        jobs = min(control.threads, len(left)) if self._cost._runs_in_parallel() else 1

        def one(index: int) -> tuple[Info, list[Any]]:
            own = (
                control
                if len(items) == 1
                else Control(control.tol, control.max_iter, control.threads // jobs)
            )
            with deferring() as warnings:
                results[index], info = self._solve_one(index, items[index], float(weights[index]), own)
            return info, warnings

        reports = list(ordered_map(one, left, max(jobs, 1)))
        if short := [warnings for _, warnings in reports if warnings]:
            among = f" (in {len(short)} of {len(items)} items)" * (len(items) > 1)
            warn(short[0][0][0] + among, short[0][0][1])
        joined = results.reshape(*self._counts, *items.shape[1:])
        result = np.asarray(np.moveaxis(joined, range(len(self._outer)), self._outer), order="C")
        if len(items) == len(reports) == 1:
            return result, reports[0][0]
        infos = [info for info, _ in reports]
        gap = float(np.nansum(gaps)) + sum(info.gap or 0.0 for info in infos)
        iterations = max([iterations, *[info.iterations for info in infos]])
        return result, Info(iterations, all(info.converged for info in infos), gap=gap)

    def _solver(self, key: Any, make: Callable[[], Any]) -> tuple[Any, bool]:
        """A solver, and whether it has solved before."""
        if key in self._solvers:
            return self._solvers[key], True
        solver = make()
        if self._keep:
            self._solvers[key] = solver
        return solver, False

    def _solve_one(self, index: int, x: Array, weight: float, control: Control) -> tuple[Array, Info]:
        x, cost, threads = np.asarray(x), self._cost, control.threads
        known = None if self._sample_weight is None else self._sample_weight[index]
        bounds = (
            None if self._low is None or self._high is None else Bounds(self._low[index], self._high[index])
        )
        if not weight:
            if known is not None and not known.all():
                raise ValueError(
                    "weight is zero, so nothing fills in the samples whose sample_weight is zero"
                )
            return x if bounds is None else bounds.clip(x), Info(0, True, gap=0.0)

        def make() -> Solver:
            plain: Solver = cost._solver_for(x, threads)
            if known is None and bounds is None:
                return plain
            return Constrained(plain, known, bounds, lambda w: cost._value_at(w, threads))

        if self._keep and not self._is_near_the_last(index, x):
            self._solvers.pop(index, None)
        solver, warm = self._solver(index, make)
        return solve(solver, x, weight, control, warm=warm)

    def _is_near_the_last(self, index: int, x: Array) -> bool:
        """Whether an item's last input is nearer to x than a constant is. If not, it is no guide."""
        some = x.reshape(-1)[:: x.size // _COMPARED | 1].copy()
        last, self._last[index] = self._last.get(index, some), some
        return vectors.norm(some - last) <= vectors.norm(some - some.mean())

    def _solve_together(
        self, items: Array, weights: Array, control: Control, results: Array, gaps: Array
    ) -> int:
        """Solve those items for which one kernel takes many, and give them a gap. Returns the iterations."""
        cost, factor, long = self._cost, 1.0, sum(n > 1 for n in items.shape[1:])
        if len(parts := cost._summands()) == 1:
            factor, cost = parts[0]
        plain = (
            self._low is None and items.dtype.kind == "f" and cost._effective_traits().channel_axis is None
        )
        if not plain or not 0 < long <= 3 or (len(items) == 1 and self._sample_weight is None):
            return 0
        layout, weights = Layout.of(items.shape[1:], None), factor * weights
        if (lines := cost._make_line_solver(layout)) is not None and weights.all():
            table, known = items.reshape(len(items), -1), self._sample_weight
            if known is None and lines.weighted() is not lines:
                solved, gaps[:] = lines.prox(table, weights, None, control.threads), 0
            else:
                known = None if known is None else known.reshape(table.shape)
                solved, reports = lines.weighted().solve(table, weights, known, control.threads)
                gaps[:] = reports[:, 1]
            results[...] = solved.reshape(items.shape)
            return 1
        if (
            long < 2
            or self._sample_weight is not None
            or (batch := cost._make_batch(layout, items[0].size)) is None
        ):
            return 0
        return max(self._solve_strips(batch, layout, items, weights, control, results, gaps), default=0)

    def _solve_strips(
        self,
        batch: Batch,
        layout: Layout,
        items: Array,
        weights: Array,
        control: Control,
        results: Array,
        gaps: Array,
    ) -> Iterator[int]:
        planar, count = items.reshape(len(items), *layout.sides(items.shape[1:])), batch.items

        def strip(first: int) -> int:
            part, own = planar[first : first + count], weights[first : first + count]
            sizes = np.abs(part).max(axis=(1, 2, 3))
            suits = (sizes < _WIDEST * own) & (own < _WIDEST * sizes) & (own > np.finfo(part.dtype).tiny)
            solver = self._solver(("strip", first), lambda: batch.make(part))[0]
            if not suits.all():
                part, own = part * suits.reshape(-1, 1, 1, 1), np.where(suits, own, 1.0)
            solved, found, iterations = solver.solve(part, own, control.tol, control.max_iter)
            results[first : first + count] = solved.reshape(-1, *items.shape[1:])
            gaps[first : first + count] = np.where(suits, found, np.nan)
            return int(iterations)

        firsts = range(0, len(items), count)
        return ordered_map(strip, firsts, min(control.threads, len(firsts)))


def _for_one_item(cost: Any, axes: Any, ndim: int) -> tuple[Any, Shape]:
    """The cost as one problem sees it, and the axes that index problems. The cost's own axis is not one."""
    if axes is None:
        return cost, ()
    given = [checks.integer("axes", axis) for axis in (axes if np.ndim(axes) else [axes])]
    if not all(-ndim <= axis < ndim for axis in given) or not 0 < len({a % ndim for a in given}) == len(
        given
    ):
        raise ValueError(f"axes must name one or more different axes of x, which has {ndim}, not {axes!r}")
    own = check_channel_axis(cost._effective_traits().channel_axis, ndim)
    outer = tuple(axis for axis in range(ndim) if axis != own and axis not in {a % ndim for a in given})
    if own is not None:
        cost = cost._with_channel_axis(own - sum(axis < own for axis in outer))
    return cost, outer
