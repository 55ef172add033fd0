"""What every prox solver offers, and the loop that runs one to a certified gap."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from .._core import vectors
from .._core.control import Control
from .._core.info import Info
from .._core.types import Array

#: The default relative gap. The distance to the exact prox is then at most 1% of sqrt(2 * objective).
TOL = 1e-4
#: The default limit, which only ends a run that has gone wrong.
MAX_ITER = 100_000
#: The rounding errors allowed for in a result of a few arithmetic operations.
ROUNDINGS = 4

# The most iterations spent following a moving x; the caller's next cycle goes on from there.
_TRACKING_ITERATIONS = 30

# A burst is at most this many of the solver's shortest.
_MOST_BURSTS = 256
# It is at most this many sample updates: about a tenth of a second of compiled work, so that Ctrl-C is heard.
_BURST_SAMPLES = 1 << 27
#: Empirically, the gap falls with the 2.5th power of the iteration count.
INVERSE_RATE = 0.4
# A burst aims a little past the predicted end, to save a further certificate.
_OVERSHOOT = 1.02
# Near the end it may be a quarter of the solver's shortest.
_LAST_BURST_DIVISOR = 4
# A run has stalled if its gap has long not fallen to this share of its best.
_PROGRESS = 0.9
# Long means that the iterations grew by this factor. At the rate above, the gap would have fallen over a
# hundredfold.
_STALL_FACTOR = 8
# They must also have grown by this many bursts.
_STALL_BURSTS = 200


class Estimate(NamedTuple):
    """A candidate w for the prox of x, and a certificate."""

    point: Array
    value: float  # cost(w)
    distance: float  # |w - x|² / 2
    lower: float  # no w has a smaller prox objective

    def objective(self, weight: float) -> float:
        """The prox objective at the candidate."""
        return self.distance + weight * self.value


class Solver(ABC):
    """Computes proxes for arrays of one shape and dtype, each warm-started from the last.

    `start` poses a problem, `advance` works on it, and the other methods read the current state.
    An array that they return may be overwritten by the next call.
    """

    #: Whether one `advance` gives the answer.
    exact = False
    #: The fewest iterations worth running between two certificates.
    burst = 1
    #: Whether `track` takes a fixed few steps, whatever error it is asked for.
    tracks_blindly = False
    #: Whether the exact value of the cost takes an iteration of its own.
    iterates_for_values = False
    #: About the relative gap that will be asked for, which `start` may prepare for.
    accuracy = TOL

    x: Array
    weight: float

    @property
    def growth(self) -> float:
        """The most that a burst adds, over the iterations so far, as the prediction of the end is rough."""
        return 2.0

    @property
    def exhausted(self) -> bool:
        """Whether the candidate is the answer but for its rounding, whatever gap that leaves."""
        return False

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def start(self, x: Array, weight: float) -> None:
        """Pose the prox of a native array at a positive weight."""
        self.x, self.weight = x, weight

    def restart(self, x: Array, weight: float) -> None:
        """`start` for a problem that is probably near the last one."""
        self.start(x, weight)

    def value_near(self, w: Array) -> float | None:
        """An upper bound on the cost of a point near the candidate, if the exact value takes long."""
        return None

    @abstractmethod
    def advance(self, iterations: int) -> None:
        """Run some iterations."""

    def track(self, error: float) -> Array:
        """Follow a slowly moving x: advance until the candidate is within about `error` of the prox."""
        if self.exact:
            self.advance(1)
            return self.point()
        return refine(self, lambda _: error * error / 2, _TRACKING_ITERATIONS).point

    def unmoved(self, current: Estimate) -> Estimate:
        """x itself as a candidate, with the same lower bound; `current` if its cost is not at hand."""
        return current

    @abstractmethod
    def point(self) -> Array:
        """The current candidate."""

    @abstractmethod
    def estimate(self) -> Estimate:
        """The current candidate with its certificate."""

    @abstractmethod
    def slope(self) -> Array:
        """The gradient of the hyperplane under ``weight * cost`` that gives the lower bound."""


class DirectSolver(Solver):
    """Wraps an exact prox ``prox(x, weight)`` and the cost's ``value(w)``."""

    exact = True

    def __init__(
        self, prox: Callable[[Array, float], Array], value: Callable[[Array], float], threads: int
    ) -> None:
        super().__init__(threads)
        self._prox, self._value = prox, value

    def advance(self, iterations: int) -> None:
        self._point = self._prox(self.x, self.weight)

    def point(self) -> Array:
        return self._point

    def estimate(self) -> Estimate:
        w, eps = self._point, vectors.rounding(self.x)
        value, distance = self._value(w), vectors.squared_distance(w, self.x, self.threads) / 2
        # The candidate is the answer but for rounding, by about eps * |w|, at a slope of |x - w|.
        blur = ROUNDINGS * eps * vectors.norm(w, self.threads)
        uncertainty = blur * (blur + math.sqrt(2 * distance))
        return Estimate(w, value, distance, distance + self.weight * value - uncertainty)

    def slope(self) -> Array:
        return vectors.combine(1, self.x, -1, self._point, self.threads)


class Batch(NamedTuple):
    """How many small arrays one solver takes side by side, and what makes it for a stack of them."""

    items: int
    make: Callable[[Array], Any]


#: ``iterate(x, weight, count, noise_map, threads)`` runs so many iterations towards the prox of each of real
#: (arrays, channels, planes, rows, columns). An iteration carries a sample's influence one sample further.
Iterate: TypeAlias = Callable[[Array, float, int, Array | None, int], Array]


def require_in_range(square: float) -> None:
    """Raise if a sum of squares of the data overflowed."""
    if not math.isfinite(square):
        raise ValueError("x is so large that its squares overflow; scale it to below about 1e150")


def certified_gap(objective: float, lower: float, like: Array) -> float:
    """``objective - lower``, with room for the rounding in both."""
    require_in_range(objective)
    return max(objective - lower, 0.0) + ROUNDINGS * vectors.rounding(like) * abs(objective)


class Pace:
    """Chooses the iterations between certificates, and notices when they stop helping."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._least = self.burst = solver.burst
        self._most = max(min(_MOST_BURSTS * solver.burst, _BURST_SAMPLES // solver.x.size), 1)
        self.burst = min(self.burst, self._most)
        self._done, self._best, self._best_at = 0, math.inf, 0

    def update(self, iterations: int, gap: float, wanted: float) -> None:
        """Plan the next burst, to end just where the gap should reach `wanted`."""
        self._done += iterations
        if gap < _PROGRESS * self._best:
            self._best, self._best_at = gap, self._done
        needed = (max(gap, 0) / wanted) ** INVERSE_RATE - 1 if wanted > 0 else math.inf
        burst = math.ceil(_OVERSHOOT * min(needed, self._solver.growth) * self._done)
        self.burst = min(max(burst, self._least // _LAST_BURST_DIVISOR, 1), self._most)

    @property
    def stalled(self) -> bool:
        """Whether rounding, not the iteration count, now limits the gap."""
        return self._solver.exhausted or self._done > max(
            _STALL_FACTOR * self._best_at, self._best_at + _STALL_BURSTS * self._least
        )


def solve(
    solver: Solver,
    x: Array,
    weight: float,
    control: Control,
    passable: float = 0,
    of_distance: float = 0,
    warm: bool = False,
) -> tuple[Array, Info]:
    """Run a prox until its gap is within the tolerance, or the share `of_distance` of ``|w - x|² / 2``.

    A relative gap up to `passable` is no failure. A `warm` solver has solved a problem near this one.
    """
    solver.accuracy = max(control.tol, of_distance)
    (solver.restart if warm else solver.start)(x, weight)
    pace = Pace(solver)
    while True:
        iterations = control.allow(pace.burst)
        solver.advance(iterations)
        current = solver.estimate()
        objective = current.objective(weight)
        gap = certified_gap(objective, current.lower, x)
        wanted = max(control.tol * abs(objective), of_distance * current.distance)
        pace.update(iterations, gap, wanted)
        # At a vanishing weight, the whole objective is the rounding of x.
        negligible = 2 * gap > objective and math.sqrt(gap) <= vectors.rounding(x) * vectors.norm(x)
        if negligible:
            current = min(solver.unmoved(current), current, key=lambda one: one.objective(weight))
            objective = current.objective(weight)
            gap = certified_gap(objective, current.lower, x)
        done = solver.exact or solver.exhausted or gap <= wanted or negligible
        if control.record(iterations, current.point.view, done, objective=objective, gap=gap) or pace.stalled:
            control.converged |= gap <= passable * abs(objective)
            return current.point, report(control, gap, objective)


def refine(solver: Solver, wanted: Callable[[Estimate], float], most: int) -> Estimate:
    """Advance a started solver until its gap is at most `wanted`, or for `most` iterations."""
    pace = Pace(solver)
    while True:
        iterations = min(pace.burst, most)
        solver.advance(iterations)
        most -= iterations
        current = solver.estimate()
        gap = current.objective(solver.weight) - current.lower
        pace.update(iterations, gap, wanted(current))
        if solver.exact or gap <= wanted(current) or most <= 0 or pace.stalled:
            return current


def report(control: Control, gap: float, objective: float) -> Info:
    """Finish a run that stops on a duality gap."""

    def shortfall() -> str:
        cure = (
            "raise max_iter" if control.iterations >= control.max_iter else "rounding limits it; use float64"
        )
        relative = gap / abs(objective) if objective else math.inf
        return (
            f"the duality gap is {gap:.3g}, or {relative:.3g} of the objective, "
            f"above tol={control.tol:g}; {cure} or raise tol"
        )

    return control.finish(shortfall, gap=gap)
