"""Ball and epigraph projections, by a warm-started root search on the prox's weight.

Both projections are the prox at the weight where ``cost(prox) = base + slope * weight``. For a ball,
base is the radius and slope is 0. For an epigraph, base is ``height / alpha`` and slope is
``1 / alpha**2``. The prox's lower bound, less ``base * weight + slope * weight**2 / 2``, bounds the
projection's objective at any weight, so the search stops on a duality gap too.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .._core import vectors
from .._core.control import Control
from .._core.info import Info
from .._core.types import Array
from ._solver import ROUNDINGS, Estimate, Pace, Solver, certified_gap, report, require_in_range

# The most weights tried: about three times what bisection needs to exhaust a double.
_MOST_WEIGHTS = 200
# One weight gets at most this multiple of the iterations so far. Empirical.
_PATIENCE_FACTOR = 3
# It may also take this many bursts. Empirical.
_PATIENCE_BURSTS = 100
# The prox's error may be this share of the miss.
_MISS_SHARE = 0.1
# Or it may be this share of the gap wanted; the rest of that is left for the error in the weight.
_GAP_SHARE = 0.3
# A step makes progress if it does as well as bisection.
_PROGRESS = 0.5
# After this many steps without, the proxes are solved more finely. Empirical.
_IDLE_WEIGHTS = 3
# They are tightened by this factor. Empirical.
_TIGHTENING = 30
# The largest factor between successive weights, with an exact prox.
_EXACT_REACH = 1e3
# The same with an iterative prox, which loses its warm start over a long jump.
_WARM_REACH = 8
# A point inside the ball slides outwards by at most this factor, as the cost is only locally linear.
_LONGEST_SLIDE = 1.05
# A slide that rounding leaves outside is tried again with this much more margin, so that few tries do.
_MARGIN_GROWTH = 4
# A bracket this narrow, relatively, is some fifty roundings of a double.
_COLLAPSED = 1e-14
# Past this multiple of the least weight tried, a double holds nothing more of x for the prox to remove.
_HOPELESS = 1e18
# math.exp overflows above 709.
_LARGEST_EXPONENT = 600
# Enough to narrow a bracket to the 53 bits of a double.
_BISECTIONS = 60


class Level(NamedTuple):
    """The cost that a projection's prox must reach, as a function of its weight."""

    base: float
    slope: float

    def at(self, weight: float) -> float:
        return self.base + self.slope * weight


class Projection(NamedTuple):
    """A candidate, with an infinite gap if it is outside the ball."""

    point: Array
    value: float
    objective: float
    gap: float


def search(
    x: Array,
    value: float,
    level: Level,
    control: Control,
    *,
    solver: Solver,
    cost: Callable[[Array], float],
    subgradient: Callable[[], Array],
    exact_weight: float | None,
    minimiser: Array | None,
) -> tuple[Array, float, Info]:
    """Project `x`, whose cost `value` is above the level's base. Returns the point, its cost and a report."""
    weight = exact_weight or _hyperplane_weight(subgradient(), value, level, control.threads)
    judge = _Judge(cost, solver, minimiser, x, level, control.threads)
    best = _try_weights(solver, judge, x, value, level, weight, exact_weight is not None, control)
    return best.point, best.value, report(control, best.gap, best.objective)


def _try_weights(
    solver: Solver,
    judge: "_Judge",
    x: Array,
    value: float,
    level: Level,
    weight: float,
    weight_is_exact: bool,
    control: Control,
) -> Projection:
    threads, eps, search = control.threads, vectors.rounding(x), _RootSearch(value)
    blur = eps * vectors.norm(x, threads)  # no array of this precision is nearer to the answer
    leniency, idle, record = 1.0, 0, math.inf
    require_in_range(blur * blur / eps**2)
    for _ in range(_MOST_WEIGHTS):
        solver.start(x, weight)
        pace, patience = Pace(solver), _PATIENCE_FACTOR * control.iterations + _PATIENCE_BURSTS * solver.burst
        while True:
            iterations = control.allow(pace.burst)
            solver.advance(iterations)
            current = solver.estimate()
            best, miss = judge(current, weight), abs(current.value - level.at(weight))
            wanted = control.tol * best.objective + blur * (blur + math.sqrt(2 * best.objective))
            if solver.exact:  # cheap steps: go on until only rounding is left
                exhausted = (
                    miss <= ROUNDINGS * eps * max(abs(current.value), abs(level.base)) or search.collapsed
                )
                exhausted |= best.gap <= 2 * ROUNDINGS * eps * best.objective and not level.at(weight)
                done = best.gap < math.inf and (exhausted or weight_is_exact)
            else:
                done = best.gap <= wanted
            if control.record(iterations, best.point.view, done, objective=best.objective, gap=best.gap):
                return best
            # The prox's gap over its weight is about the error in the cost. Solve only until that
            # error is small beside the miss, which the next weight must correct anyway.
            gap = current.objective(weight) - current.lower
            enough = leniency * max(_MISS_SHARE * weight * miss, _GAP_SHARE * wanted)
            pace.update(iterations, gap, enough)
            if solver.exact or gap <= enough or pace.stalled or control.iterations > patience:
                break
        idle, record = (0, miss) if miss < _PROGRESS * record else (idle + 1, record)
        if idle == _IDLE_WEIGHTS and not solver.exact:  # rough values have misled the search
            leniency, idle, record = leniency / _TIGHTENING, 0, miss
            search.reopen()
        aim = level
        if not level.slope and not judge.can_mend:  # then only a weight past the root will do
            margin = 2 * eps * abs(level.base) if solver.exact else _GAP_SHARE * wanted / weight
            aim = Level(level.base - margin, 0)
        weight = search.next(weight, current.value, aim, reach=_EXACT_REACH if solver.exact else _WARM_REACH)
        if search.hopeless and best.gap == math.inf:
            raise ValueError(
                f"radius={level.base:g} is below the least cost, about {current.value:g}; raise it"
            )
    return best


def _hyperplane_weight(slope: Array, value: float, level: Level, threads: int) -> float:
    """The weight that projects onto the supporting hyperplane with this slope: a little short of the root."""
    steepness = vectors.inner(slope, slope, threads) + level.slope
    if steepness == 0:
        raise ValueError(f"radius={level.base:g} is below the least cost, {value:g}; raise it")
    return (value - level.base) / steepness


class _Judge:
    """Turns an estimate of the prox into a feasible candidate for the projection, with its gap."""

    def __init__(
        self,
        cost: Callable[[Array], float],
        solver: Solver,
        minimiser: Array | None,
        x: Array,
        level: Level,
        threads: int,
    ) -> None:
        self._cost, self._x, self._level, self._threads = cost, x, level, threads
        self._centre, self._solver = minimiser, solver
        self._floor = math.inf if self._centre is None else cost(self._centre)
        self.can_mend = self._floor <= level.base
        self._lower = 0.0

    def __call__(self, current: Estimate, weight: float) -> Projection:
        base, slope = self._level
        self._lower = max(self._lower, current.lower - weight * (base + slope * weight / 2))
        point, value, objective = current.point, current.value, current.distance
        if slope:
            objective += max(value - base, 0) ** 2 / (2 * slope)
        elif self._centre is not None and self.can_mend:
            point, value, objective = self._mend(current, self._centre)
        feasible = slope or value <= base
        return Projection(
            point, value, objective, certified_gap(objective, self._lower, point) if feasible else math.inf
        )

    def _mend(self, current: Estimate, centre: Array) -> tuple[Array, float, float]:
        """Slide along the line through the minimiser onto the ball's surface."""
        radius, kept = self._level.base, (current.point, current.value, current.distance)
        if current.value <= self._floor or current.value == radius:
            return kept
        share, margin = (radius - self._floor) / (current.value - self._floor), vectors.rounding(centre)
        slow = self._solver.iterates_for_values
        if share > (1 if slow else _LONGEST_SLIDE):
            return kept
        while True:
            # Formed about the centre, so that rounding does not roughen a nearly flat point.
            point = vectors.combine(share, current.point, -share, centre, self._threads)
            point = vectors.combine(1, point, 1, centre, self._threads, out=point)
            # The cost is convex, so a slide inwards lowers it at least in proportion.
            value = self._floor + share * (current.value - self._floor) if slow else self._cost(point)
            if value <= radius or share == 0:
                break
            if current.value <= radius:
                return kept
            margin = max(_MARGIN_GROWTH * margin, 2 * (value - radius) / (value - self._floor))
            share *= max(1 - margin, 0)
        distance = vectors.squared_distance(point, self._x, self._threads) / 2
        return kept if current.value <= radius and current.distance <= distance else (point, value, distance)


class _RootSearch:
    """A bracketed secant search, on a power-law model of the cost against the weight."""

    def __init__(self, value: float) -> None:
        self._last = 0.0, value
        self._low, self._high = 0.0, math.inf
        self._first = math.inf
        self._misses = [math.inf, math.inf]

    def reopen(self) -> None:
        """Forget the bracket."""
        self._low, self._high = 0.0, math.inf

    @property
    def collapsed(self) -> bool:
        """Whether the bracket has shrunk to rounding."""
        return self._low >= self._high * (1 - _COLLAPSED)

    @property
    def hopeless(self) -> bool:
        """Whether no weight, however large, brings the cost down to the level."""
        return self._high == math.inf and self._low > _HOPELESS * self._first

    def next(self, weight: float, value: float, level: Level, reach: float) -> float:
        """The next weight to try. It is within a factor `reach` of this one."""
        self._first = min(self._first, weight)
        miss = value - level.at(weight)
        stuck = abs(miss) > _PROGRESS * self._misses[-2]
        self._misses.append(abs(miss))
        if miss > 0:
            self._low = weight
        else:
            self._high = weight
        low, high = max(self._low, weight / reach), min(self._high, weight * reach)
        guess = self._solve_model(weight, value, level, low, high)
        self._last = weight, value
        if self._low > 0 and self._high < math.inf and (stuck or not low < guess < high):
            return math.sqrt(self._low) * math.sqrt(self._high)
        return guess

    def _solve_model(self, weight: float, value: float, level: Level, low: float, high: float) -> float:
        before, earlier = self._last
        if before == weight or (value - earlier) * (weight - before) >= 0:
            return high if value > level.at(weight) else low

        def model(at: float) -> float:
            if min(value, earlier, level.at(weight)) <= 0:
                return value + (at - weight) * (value - earlier) / (weight - before)
            along = math.log(at / weight) / math.log(before / weight) if before else 1 - at / weight
            return value * math.exp(min(along * math.log(earlier / value), _LARGEST_EXPONENT))

        if model(high) >= level.at(high):
            return high
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if model(middle) > level.at(middle) else (low, middle)
        return high
