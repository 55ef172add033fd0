"""Run the cycles of a reconstruction, and decide when they are done."""

import math
from collections.abc import Callable

import numpy as np

from .._core import validation, vectors
from .._core.arrays import native
from .._core.control import Control
from .._core.layout import Layout
from .._core.types import Array, Refinement
from .._measurements import Bounds, Constraint
from .._measurements._dense import Dense
from ..costs import L1, Cost
from ..costs._interface import terms
from . import _polish, _refine, _strength
from ._cycle import Cycle

# The residual may exceed its bound by this share of norm(y), or by a given `tol` of it if that is less.
_FIT = 1e-4
# The loosest default `tol`. A tighter default eases towards it after a few hundred cycles, because
# small degenerate problems end in a long tail of negligible changes.
_LOOSEST, _PATIENCE = 7e-3, 500
# The easing is steep, so that it leaves alone a run that ends before `_PATIENCE`.
_EASING_POWER = 5
# The default `tol` is in proportion to the size, and reaches `_LOOSEST` at 512². It is never below about
# one single-precision rounding.
_TOL_A_SAMPLE, _TIGHTEST = 2.7e-8, 1e-7
# The roundings that are not counted in the residual, and in a cycle's change.
_FIT_ROUNDINGS, _CHANGE_ROUNDINGS = 100, 10
# The cycle of the first attempt at an exact sparse solution, and the least wait for the next. The wait
# grows by half the count, so that failures cost little.
_FIRST_POLISH, _POLISH_INTERVAL = 6, 4
# The residual costs a product with A, so before the signal settles it is computed only this often.
_RESIDUAL_INTERVAL = 20
# The measurements contradict each other if the residual's excess has not fallen to this share of its least
# while the cycles grew by this factor and this number. Empirical.
_PROGRESS, _STUCK_FACTOR, _STUCK_CYCLES = 0.98, 1.5, 30
# They also do if, after so many cycles, doubling their number has not cut the excess to this share, and that
# pace would not end within `max_iter`. Going on would only tear the signal up to fit noise.
_SETTLED_PACE, _HALTING = 80, 0.8
# The most alternations between the bounds and the measurements after refining; it ends once both hold.
_SETTLING_CYCLES = 300
# If less than this share of a nudge is left unfitted, the measurements are as good as exact. What is left of
# them cannot judge a refinement.
_NEARLY_EXACT = 0.2
# With steps that only approach exact measurements, a refinement fits their weakest directions less well than
# the cycle did. Its errors are different ones, and this share of it is used.
_INEXACT_SHARE = 0.4
# Such steps also change the signal too slowly to judge by. With a strength, they go on until a cycle changes
# the residual by less than this share.
_STEADY = 0.002
# In the search for a strength, where twins step together, they are nudged by this share of the start's
# misfit. When they are solved apart, it is this share of the noise. It is never below so many roundings.
_SMALL_NUDGE, _NUDGE, _NUDGE_ROUNDINGS = 1e-3, 0.3, 100
# The start of that search is pulled towards the measurements with this slack, in squared norms of a column.
_FIRST_SLACK = 0.1


def default_tol(samples: int) -> float:
    """The default `tol` for a signal of this size."""
    return min(max(_TOL_A_SAMPLE * samples, _TIGHTEST), _LOOSEST)


class Run:
    """One reconstruction."""

    def __init__(
        self, constraint: Constraint, cost: Cost, box: Bounds | None, control: Control, easing: bool
    ) -> None:
        self._constraint, self._cost, self._box, self._control = constraint, cost, box, control
        self._easing, self._eps, self._change = easing, vectors.rounding(constraint.y), math.inf
        # OpenBLAS's and OpenMP's idle threads spin on each other's cores; the cycle is quicker with one team.
        self._team = 1 if constraint.system.uses_blas else control.threads
        fit = max(_FIT if easing else min(control.tol, _FIT), _FIT_ROUNDINGS * self._eps)
        self._leeway = fit * vectors.norm(constraint.y)
        #: The bound on the residual, and whether the run gave up on it.
        self.radius, self.contradicted = constraint.radius, False
        self._strength: float | None = None  # if that was chosen in place of a radius
        self._start, self._first_size = np.empty(0), 0.0

    @property
    def allowed(self) -> float:
        """The largest residual that counts as a fit."""
        return self.radius + self._leeway

    def bounded(self, x: Array) -> Array:
        """`x` within the bounds."""
        return x if self._box is None else self._box.clip(x.real)

    def misfit(self, x: Array) -> Array:
        """``A @ x - y``."""
        return self._constraint.misfit(native(x, self._constraint.y.dtype).reshape(-1))

    def residual(self, x: Array) -> float:
        """``norm(A @ x - y)``."""
        return vectors.norm(self.misfit(x))

    def shortfall(self, residual: float) -> str:
        """Why a run that ended with this residual did not converge, and the cure."""
        if residual <= self.allowed:
            tol = self._control.tol
            return f"a cycle's relative change is {self._change:.3g}, above tol={tol:g}; raise max_iter"
        return (
            f"the residual {residual:.3g} is above its bound {self.radius:.3g}, so the measurements "
            f"seem to contradict each other{'' if self._box is None else ' or the bounds'}. "
            'If they are noisy, pass sigma="auto", or their deviation as sigma, '
            f"at least {residual / math.sqrt(self._constraint.system.rows):.3g}"
            + ("" if self.contradicted else "; if not, raise max_iter")
        )

    def _settled(self, cycle: Cycle) -> bool:
        """Measure the last cycle's change, and say whether it is small enough."""
        x, tol = cycle.x, self._control.tol
        size = vectors.inner(x, x, self._team)
        spread = math.sqrt(max(size - abs(complex(x.mean())) ** 2 * x.size, 0))
        # With a strength, the answer may be zero, which no relative change would ever reach.
        scale = math.sqrt(size) if cycle.strength is None else max(math.sqrt(size), self._first_size)
        floor = _CHANGE_ROUNDINGS * self._eps * scale
        self._change = max(cycle.change - floor, 0) / (spread or math.sqrt(size) or 1)
        if self._easing:
            tol = min(tol * (1 + ((self._control.iterations + 1) / _PATIENCE) ** _EASING_POWER), _LOOSEST)
        return self._change <= tol

    def _record(self, x: Array, done: bool) -> bool:
        return self._control.record(1, lambda: self.bounded(x), done, change=self._change)

    def solve(self, start: Array) -> Array:
        """The signal of least cost within the radius."""
        control, constraint, self._start = self._control, self._constraint, start
        start = constraint.step(start.reshape(-1)).reshape(start.shape)
        cycle, least, least_at = Cycle(constraint, self._cost, self._box, start, self._team), math.inf, 0
        attempt = _FIRST_POLISH if self._can_polish() else math.inf
        excesses: dict[int, float] = {}  # of the residual over the radius, by the count
        while True:
            cycle.step()
            x, count = cycle.x, control.iterations + 1
            settled, residual = self._settled(cycle), math.inf
            if count >= attempt:
                attempt = count + _POLISH_INTERVAL + count // 2
                assert isinstance(constraint.system, Dense)
                exact = _polish.sparse_solution(constraint.system, constraint.y, x.reshape(-1))
                if exact is not None:
                    x, settled = exact.reshape(x.shape), True
            if settled or count % _RESIDUAL_INTERVAL == 0:
                residual = self.residual(self.bounded(x))
                if residual - self.radius < _PROGRESS * (least - self.radius):
                    least, least_at = residual, count
            overdue = count > _STUCK_CYCLES + _STUCK_FACTOR * least_at
            self.contradicted = least > self.allowed and self._change <= max(control.tol, _FIT) and overdue
            if count % _RESIDUAL_INTERVAL == 0 and least > self.allowed:
                excesses[count] = least - self.radius
                self.contradicted |= self._halting(excesses, count)
            if self._record(x, settled and residual <= self.allowed) or self.contradicted:
                return x

    def _halting(self, excesses: dict[int, float], count: int) -> bool:
        if count < _SETTLED_PACE or count // 2 not in excesses:
            return False
        pace, doublings = excesses[count] / excesses[count // 2], math.log2(self._control.max_iter / count)
        return pace > _HALTING and excesses[count] * pace**doublings > self._leeway

    def _can_polish(self) -> bool:
        system, parts = self._constraint.system, [term for _, term in terms(self._cost)]
        plain = len(parts) == 1 and type(parts[0]) is L1 and parts[0].transform is None
        exact = self._box is None and self.radius == 0 and bool(self._constraint.y.any())
        return (
            plain
            and exact
            and isinstance(system, Dense)
            and _polish.ROWS_A_SPIKE <= system.rows < system.columns
        )

    def solve_automatically(self, start: Array) -> Array:
        """The signal whose strength cross-validates best. The radius becomes its residual."""
        data, system = self._constraint, self._constraint.system
        size = vectors.norm(data.y)
        if not size:
            return self.solve(start)
        size = max(_SMALL_NUDGE * self.residual(start), _NUDGE_ROUNDINGS * self._eps * size)
        nudge = validation.nudge(data.y.shape, data.y.dtype, size / math.sqrt(system.rows))
        nudged = system.constraint(data.y + nudge, 0)
        slack = _FIRST_SLACK * system.gain**2 * system.rows / system.columns
        start = system.constraint(data.y, 0).pull(start.reshape(-1), slack).reshape(start.shape)
        self._first_size = vectors.norm(start)
        cycle, twin = (Cycle(one, self._cost, self._box, start, self._team) for one in (data, nudged))

        def settled() -> bool | None:
            done = self._settled(cycle)
            return None if self._record(cycle.x, False) else done

        self._strength, self._start = _strength.search(cycle, twin, data, nudged, settled), start
        del twin, nudged
        stopped = self._control.cancelled or self._control.iterations >= self._control.max_iter
        x = cycle.x if stopped else self._converge(cycle)
        self.radius = self.residual(self.bounded(x))
        return x

    def _converge(self, cycle: Cycle) -> Array:
        cycle.strength, residual, size = self._strength, math.inf, vectors.norm(self._constraint.y)
        while True:
            cycle.step()
            done = self._settled(cycle)
            if done and not self._constraint.exact_steps:
                before, residual = residual, self.residual(cycle.x)
                done = abs(before - residual) <= _STEADY * residual + _CHANGE_ROUNDINGS * self._eps * size
            if self._record(cycle.x, done):
                return cycle.x

    def refine(self, x: Array, layout: Layout, kind: Refinement) -> Array:
        """The refined signal, within the bounds and as near the measurements as the radius or `x`."""
        control, converged, system = self._control, self._control.converged, self._constraint.system
        flat = _refine.is_flat(x, layout, system.rows)
        if not self.radius and (flat or (system.rows >= system.columns and not self._constraint.exact_steps)):
            return x

        def watch(found: Array, change: float) -> bool:
            self._change = change
            self._record(found, converged)
            return control.cancelled

        fits = self.refinements(x, layout, kind, watch)
        if control.cancelled:
            control.converged = False
            return fits[-1]
        refined = self._blended(fits, layout, kind, flat) if self.radius else fits[-1]
        if not self.radius and not self._constraint.exact_steps:
            refined = vectors.combine(1 - _INEXACT_SHARE, x, _INEXACT_SHARE, refined)
        if self._strength is not None:  # the radius was never the user's, so it follows the result
            self.radius = max(self.radius, self.residual(self.bounded(refined)))
        allowed = max(self.allowed, self.residual(self.bounded(x)))
        for _ in range(_SETTLING_CYCLES):  # settle into both the bounds and the measurements
            if self.residual(inside := self.bounded(refined)) <= allowed:
                break
            refined = self._constraint.approach(native(inside, x.dtype).reshape(-1)).reshape(x.shape)
        return refined

    def refinements(
        self, x: Array, layout: Layout, kind: Refinement, watch: Callable[[Array, float], bool] | None = None
    ) -> list[Array]:
        """`x`, and what each kind of refinement makes of the last. `watch` sees each cycle, and may stop."""
        noise, fits = self.radius / math.sqrt(self._constraint.system.rows), [x]
        data = self._constraint.system.constraint(self._constraint.y, 0) if noise else self._constraint
        cycles = _refine.cycles(data, noise, self._box, x, layout, kind, self._control.threads)
        for count, found in enumerate(cycles):
            change = math.sqrt(vectors.squared_distance(found, x, self._team)) / (vectors.norm(found) or 1)
            fits[1 + (count >= _refine.CYCLES) :] = [x := found]
            if watch is not None and watch(x, change):
                break
        return fits

    def _blended(self, fits: list[Array], layout: Layout, kind: Refinement, flat: bool) -> Array:
        """The blend that cross-validates best. All the work is repeated on nudged measurements."""
        system, y, control = self._constraint.system, self._constraint.y, self._control
        size = max(_NUDGE * self.radius, _NUDGE_ROUNDINGS * self._eps * vectors.norm(y))
        nudge = validation.nudge(y.shape, y.dtype, size / math.sqrt(system.rows))
        radius = self.radius * math.hypot(1, _NUDGE) if self._strength is None else 0
        quiet = Control(control.tol, control.max_iter, control.threads)
        twin = Run(system.constraint(y + nudge, radius), self._cost, self._box, quiet, self._easing)
        unrefined = twin.repeat(self._start, self._strength)
        twin.radius = self.radius
        misfits = [self.misfit(one) for one in fits]
        if validation.unfitted_share(misfits[0], twin.misfit(unrefined), nudge) < _NEARLY_EXACT:
            return fits[0 if flat else -1]
        twins = [twin.misfit(one) for one in twin.refinements(unrefined, layout, kind)]
        return validation.best_blend(fits, misfits, twins, nudge)

    def repeat(self, start: Array, strength: float | None) -> Array:
        """Solve as another run did, with its strength if it chose one."""
        if strength is None:
            return self.solve(start)
        self._strength = strength
        return self._converge(Cycle(self._constraint, self._cost, self._box, start, self._team))
