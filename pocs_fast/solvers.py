"""Projections onto convex sets, and minimisation by projections onto an epigraph."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeAlias, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from ._core import checks, vectors
from ._core.arrays import floating, native
from ._core.control import Control
from ._core.info import Info, warn
from ._core.types import Array, Callback, Running
from .costs import Cost
from .costs._names import as_cost
from .costs._solver import TOL, Estimate, refine
from .sets import _Set

__all__ = ["minimize", "pocs"]

# Takes a point and the accuracy wanted of an iterative projection.
_Projection: TypeAlias = Callable[[Array, float], Array]

# A cycle that ends this close to its start, relative to its longest step, is going round in circles.
_CIRCLING = 1e-6
# In Dykstra's algorithm errors add up, so an iterative projection is made this much finer than the steps.
_STEP_ACCURACY = 1e-2
# Nothing is asked to be finer than this many roundings.
_ROUNDINGS = 100

# If the weight grows by this factor and the cost still falls, it seems to have no lower bound.
_UNBOUNDED = 1e40
# Where the minimum is near zero, `tol` is relative to this share of the cost's fall instead.
_LEAST_SCALE = 1e-3
# A cycle's prox is solved to this share of the fall that it may bring, which keeps most of that fall.
_PROX_SHARE = 0.3
# The most iterations of one prox, if each is a dense solve or a sweep.
_COSTLY_ITERATIONS = 50
# The same, if each is a compiled step.
_CHEAP_ITERATIONS = 10_000
# The cycles without a fall after which rounding is taken to have stopped the run.
_IDLE_CYCLES = 20
# A larger weight needs fewer cycles but a harder prox. It leaps by this factor if the prox is free. These
# four are empirical.
_LEAP = 10
# It grows by this factor if the prox was easy.
_GROWTH = 3
# It retreats by this one otherwise.
_RETREAT = 0.7
# An easy prox takes at most this many rounds.
_EASY = 3


@overload
def pocs(
    sets: Iterable[Any],
    x0: ArrayLike,
    *,
    nearest: bool = ...,
    relaxation: float = ...,
    full_output: Literal[False] = ...,
    **run: Unpack[Running],
) -> Array: ...
@overload
def pocs(
    sets: Iterable[Any],
    x0: ArrayLike,
    *,
    nearest: bool = ...,
    relaxation: float = ...,
    full_output: Literal[True],
    **run: Unpack[Running],
) -> tuple[Array, Info]: ...
@overload
def pocs(
    sets: Iterable[Any],
    x0: ArrayLike,
    *,
    nearest: bool = ...,
    relaxation: float = ...,
    full_output: bool,
    **run: Unpack[Running],
) -> Array | tuple[Array, Info]: ...
def pocs(
    sets: Iterable[Any],
    x0: ArrayLike,
    *,
    nearest: bool = False,
    relaxation: float = 1.0,
    tol: float = 1e-8,
    max_iter: int = 10_000,
    threads: int | None = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Info]:
    """Find a point in the intersection of convex sets, by projecting onto each in turn.

    If the sets do not meet, a `ConvergenceWarning` says so and gives their distance.

    Parameters
    ----------
    sets : iterable
        Objects with a ``project(x)`` method, or functions that project.
    x0 : array_like
        The start.
    nearest : bool
        Find the point of the intersection nearest to `x0`, by Dykstra's algorithm.
    relaxation : float
        The share of each projection step to take, between 0 and 2. Above 1 is often faster for sets
        that meet at a shallow angle. It must be 1 with `nearest`.
    tol : float
        Stop when no projection moves the point by more than this share of its distance from `x0`.
    max_iter : int
        The most cycles through the sets.
    threads, callback, full_output
        As for `Cost.prox`. The history has ``"iteration"`` and ``"distance"``, a cycle's longest step.

    Returns
    -------
    x : ndarray
    info : Info
        Only with `full_output`.

    Raises
    ------
    ValueError
        If `sets` is empty, `relaxation` is out of range, or a projection changes the shape.

    See Also
    --------
    Affine, Ball, Box, Halfspace, Hyperplane
    minimize

    Examples
    --------
    >>> simplex = [pf.Box(0, None), pf.Hyperplane([1, 1, 1], 1)]
    >>> pf.pocs(simplex, [0.9, 0.5, -1.0], nearest=True).round(6) + 0
    array([0.7, 0.3, 0. ])
    """
    control = Control(tol, max_iter, threads, callback)
    if not 0 < checks.finite("relaxation", relaxation) < 2:
        raise ValueError(f"relaxation must lie strictly between 0 and 2, not {relaxation}")
    if checks.flag("nearest", nearest) and relaxation != 1:
        raise ValueError("relaxation must be 1 with nearest=True: relaxed steps miss the nearest point")
    projections = [_as_projection(one, control.threads) for one in sets] if isinstance(sets, Iterable) else []
    if not projections:
        raise ValueError("sets must be a list of one or more sets or projections")
    start = floating("x0", x0, allow_complex=True, threads=control.threads)
    x, distance, apart = _cycle(projections, start, nearest, float(relaxation), control)
    info = control.finish(
        lambda: (
            f"the sets do not meet; the point circles between them in steps of up to {distance:.3g}"
            if apart
            else f"a projection still moves the point by {distance:.3g}, above tol={tol:g} of its distance "
            "from x0; raise max_iter. The sets may only touch, or may not meet"
        )
    )
    return (x, info) if full_output else x


def _as_projection(item: Any, threads: int) -> _Projection:
    if isinstance(item, _Set):
        return lambda x, tol: item.project(x, tol=tol, threads=threads)
    function = getattr(item, "project", item)
    if not callable(function) or isinstance(item, Cost):
        raise TypeError(
            f"sets must hold sets or projections, not {item!r}; a cost's set is pf.Ball(cost, radius)"
        )

    def project(x: Array, tol: float) -> Array:
        projected = floating("a projection's result", function(x.copy()), allow_complex=True)
        if projected.shape != x.shape:
            raise ValueError(f"a projection returned shape {projected.shape} for a point of shape {x.shape}")
        return projected.astype(np.result_type(x, np.complex64) if projected.dtype.kind == "c" else x.dtype)

    return project


def _cycle(
    projections: list[_Projection], start: Array, nearest: bool, relaxation: float, control: Control
) -> tuple[Array, float, bool]:
    """The last point, its cycle's longest step, and whether the sets were found to be apart."""
    x, threads, accuracy, may_be_apart = start, control.threads, TOL, True
    corrections: list[Any] = [0] * len(projections)

    def distance(a: Array, b: Array) -> float:
        return math.sqrt(vectors.squared_distance(a, native(b, a.dtype), threads))

    while True:
        before, longest = x, 0.0
        for i, project in enumerate(projections):
            source = np.asarray(x + corrections[i]) if nearest else x
            target = project(source, accuracy)
            longest = max(longest, distance(target, x))
            if nearest:
                corrections[i] = source - target
            x = target if relaxation == 1 else np.asarray(x + relaxation * (target - x))
        eps, travelled = vectors.rounding(x), distance(x, start)
        blur = 2 * eps * (vectors.norm(x, threads) + travelled)
        if control.record(1, x.view, longest <= control.tol * travelled + blur, distance=longest):
            return x, longest, False
        if nearest:
            accuracy = min(
                max(_STEP_ACCURACY * longest / max(travelled, longest), _ROUNDINGS * eps), accuracy
            )
        if (
            may_be_apart
            and longest > _ROUNDINGS * blur
            and distance(x, before) <= _CIRCLING * longest + blur / 2
        ):
            # Dykstra's point can rest for many cycles even where the sets meet; a plain run decides.
            if (
                not nearest
                or _cycle(projections, x, False, 1, Control(_CIRCLING, control.max_iter, threads))[2]
            ):
                return x, longest, True
            may_be_apart = False


@overload
def minimize(
    cost: Cost | str,
    x0: ArrayLike,
    *,
    level: float = ...,
    full_output: Literal[False] = ...,
    **run: Unpack[Running],
) -> Array: ...
@overload
def minimize(
    cost: Cost | str, x0: ArrayLike, *, level: float = ..., full_output: Literal[True], **run: Unpack[Running]
) -> tuple[Array, Info]: ...
@overload
def minimize(
    cost: Cost | str, x0: ArrayLike, *, level: float = ..., full_output: bool, **run: Unpack[Running]
) -> Array | tuple[Array, Info]: ...
def minimize(
    cost: Cost | str,
    x0: ArrayLike,
    *,
    level: float = 0.0,
    tol: float = 1e-8,
    max_iter: int = 1000,
    threads: int | None = None,
    callback: Callback | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Info]:
    """Minimise a convex cost by alternating between its epigraph and a level below it.

    Each cycle drops the point to the level and projects it onto the epigraph of ``alpha * cost``,
    which is the cost's prox at some weight. Alpha is adjusted from cycle to cycle, so that the cycles
    lengthen as they near the minimum whatever the cost's scale.

    A cost with only a value and a subgradient works up to about a hundred dimensions.

    Parameters
    ----------
    cost : Cost or str
    x0 : array_like
        The start.
    level : float
        A number at or below the minimum. If the cost goes below it, a warning says so.
    tol : float
        Stop when no point within the distance travelled can be lower by more than this share of the cost.
    max_iter : int
        The most cycles.
    threads, callback, full_output
        As for `Cost.prox`. The history has ``"iteration"`` and ``"objective"``.

    Returns
    -------
    x : ndarray
    info : Info
        Only with `full_output`.

    Raises
    ------
    ValueError
        If `level` is above the cost of `x0`.

    See Also
    --------
    Cost.project_epigraph, pocs

    References
    ----------
    .. [1] Tofighi, Köse and Çetin, "Projection onto convex sets (POCS) based signal reconstruction framework
       with an associated cost function", arXiv 1402.2088, 2014.

    Examples
    --------
    >>> lasso = pf.SquaredError([3.0, 0.5, 1.5]) + pf.L1()
    >>> pf.minimize(lasso, np.zeros(3)).round(6)
    array([2. , 0. , 0.5])
    """
    control = Control(tol, max_iter, threads, callback)
    cost, level = as_cost(cost), checks.finite("level", level)
    x = start = cost._as_native("x0", x0, control.threads).copy()
    value = first = cost._value_at(x, control.threads)
    if value < level:
        raise ValueError(f"level={level:g} is above cost(x0)={value:g}; it must be at or below the minimum")
    slope = vectors.norm(cost._subgradient_at(x, control.threads), control.threads)
    # The first step reaches the level along the supporting hyperplane.
    weight = ((value - level) / slope or vectors.norm(x) or 1.0) / slope if slope else 1.0
    solver, limit, idle = cost._solver_for(x, control.threads), _UNBOUNDED * weight, 0
    accuracy = max(control.tol, _ROUNDINGS * vectors.rounding(x))
    while True:
        wanted = accuracy * max(abs(value), _LEAST_SCALE * (first - value))
        asked = 0

        def enough(
            current: Estimate, promise: float = weight * value, floor: float = weight * wanted
        ) -> float:
            nonlocal asked
            asked += 1
            return _PROX_SHARE * max(promise - current.lower, floor)

        solver.start(x, weight)
        current = refine(solver, enough, _COSTLY_ITERATIONS if solver.burst == 1 else _CHEAP_ITERATIONS)
        # No w has cost(w) + |w - x|² / (2 weight) lower than value - room.
        room = max(value - current.lower / weight, 0.0)
        reach = math.sqrt(vectors.squared_distance(x, start, control.threads)) or vectors.norm(x)
        excess = room + reach * math.sqrt(2 * room / weight) if slope else 0.0
        idle = 0 if current.value < value - wanted or solver.burst == 1 else idle + 1
        if current.value <= value:
            x, value = current.point.copy(), current.value
        if cost._effective_traits().non_negative and not solver.exact and value <= accuracy * first:
            excess = 0.0
        if (
            control.record(1, x.view, excess <= wanted, objective=value)
            or weight > limit
            or idle > _IDLE_CYCLES
        ):
            break
        if room <= wanted or solver.exact:
            weight *= _LEAP
        elif asked <= _EASY or solver.burst > 1:
            weight *= _GROWTH
        else:
            weight *= _RETREAT
    if value < level - wanted:
        warn(f"level={level:g} is above the minimum: the cost fell to {value:g}", UserWarning)
    info = control.finish(
        lambda: (
            f"the cost may be {excess:.3g} above its minimum, more than tol={tol:g} of it; "
            "raise max_iter, or check that the cost is convex and bounded below"
        )
    )
    return (x, info) if full_output else x
