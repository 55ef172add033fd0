"""Run a splitting until it has converged, diverged, or shown that the measurements cannot be met."""

import math
from collections.abc import Callable

from .._core import progress, vectors
from .._core.control import Control
from .._core.types import Array
from .rule import Rule
from .splitting import Splitting

# A progress bar expects at most this many more cycles, or as many as have run.
_USUAL_CYCLES = 60
# The misfit may exceed its bound by this share of norm(y), or by a given `tol` of it if that is less.
_FIT = 1e-4
# The default `tol` of a reconstruction is this times the number of samples, within the next two.
_TOL_A_SAMPLE = 2.7e-8
_TIGHTEST_TOL, _LOOSEST_TOL = 1e-7, 7e-3
# After this many cycles the default `tol` has doubled, and it goes on rising towards the loosest: small
# degenerate problems end in a long tail of negligible changes.
_EASING_CYCLES = 500
# The power of the cycle count in that easing. It is steep, so that it leaves alone a run that ends before.
_EASING_POWER = 5
# The cycles after which a deconvolution's `tol` has doubled.
_BLUR_EASING_CYCLES = 100
# The same from a coarse solution. What then still moves is what a wide PSF hardly passes, and is no nearer
# the truth for it.
_CLOSE_EASING_CYCLES = 6
# The roundings that are not counted in the residual.
_FIT_ROUNDINGS = 100
# The roundings that are not counted in a cycle's change.
_CHANGE_ROUNDINGS = 10
# Inexact steps change the signal too slowly to judge by. With a strength, they go on until a cycle changes
# the residual by less than this share.
_STEADY = 0.002
# A run has diverged if a cycle's change is this many times the least so far, and also passes `_BEYOND`.
_GROWTH = 100
# A diverging change is this many times both the start and the first change. A new weight stays well below.
_BEYOND = 10
# A larger deconvolution keeps no best iterate, to save memory. Only a cost that is not convex makes it
# diverge.
_LARGE = 1 << 21
# The residual costs a product with A, so before the signal settles it is computed only this often.
_RESIDUAL_INTERVAL = 20
# The misfit's excess makes progress if it falls to this share of its least.
_PROGRESS = 0.98
# It is stuck if there was no progress while the cycles grew by this factor and this number. Empirical.
_STUCK_FACTOR, _STUCK_CYCLES = 1.5, 30
# The pace at which the excess falls is judged after this many cycles.
_SETTLED_PACE = 80
# The excess has halted if doubling the cycles has not cut it to this share, and that pace would not end
# within `max_iter`.
_HALTING = 0.8
# A proof may take so many steps for each cycle that has run. The next attempt waits for twice the cycles.
_PROOF_STEPS = 4


def default_tol(samples: int) -> float:
    """The default `tol` for a signal of this size."""
    return min(max(_TOL_A_SAMPLE * samples, _TIGHTEST_TOL), _LOOSEST_TOL)


class Stopping:
    """Compares a cycle's change with the signal's spread about its mean. The default `tol` is `easing`."""

    def __init__(self, easing: bool = False, least_deviation: float = 0.0) -> None:
        self.easing, self._least_deviation = easing, least_deviation

    def tolerance(self, tol: float, count: int) -> float:
        """The change that ends the run at this cycle."""
        return (
            min(tol * (1 + (count / _EASING_CYCLES) ** _EASING_POWER), _LOOSEST_TOL) if self.easing else tol
        )

    def change(self, splitting: Splitting) -> float:
        """The last cycle's relative change."""
        x = splitting.x
        size = vectors.inner(x, x, splitting.threads)
        spread = math.sqrt(
            max(size - abs(complex(x.mean())) ** 2 * x.size, self._least_deviation**2 * x.size)
        )
        # With a strength, the answer may be zero, which no relative change would ever reach.
        scale = math.sqrt(size) if splitting.strength is None else max(math.sqrt(size), splitting.first_size)
        floor = _CHANGE_ROUNDINGS * vectors.rounding(x) * scale
        return max(splitting.change - floor, 0) / (spread or math.sqrt(size) or 1)

    def between(self, x: Array, before: Array) -> float:
        """The relative change between two iterates of a refinement."""
        return math.sqrt(vectors.squared_distance(x, before)) / (vectors.norm(x) or 1)

    def leeway(self, tol: float, y: Array) -> float:
        """How far a misfit may be beyond its radius, and still count as a fit."""
        fit = _FIT if self.easing else min(tol, _FIT)
        return max(fit, _FIT_ROUNDINGS * vectors.rounding(y)) * vectors.norm(y)

    def steadiness(self, splitting: Splitting) -> Callable[[], bool]:
        """A further test for a run with a strength: whether the residual has settled too."""
        fidelity, residual = splitting.fidelity, math.inf
        rounding = _CHANGE_ROUNDINGS * vectors.rounding(fidelity.y) * vectors.norm(fidelity.y)

        def is_steady() -> bool:
            nonlocal residual
            if fidelity.exact_steps:
                return True
            before, residual = residual, fidelity.residual(splitting.x.reshape(-1))
            return abs(before - residual) <= _STEADY * residual + rounding

        return is_steady


class GradientStopping(Stopping):
    """Compares a cycle's change with the mean gradient that a rule has measured."""

    def __init__(self, rule: Rule, starts_close: bool = False) -> None:
        super().__init__()
        self._rule, self._easing_cycles = rule, _CLOSE_EASING_CYCLES if starts_close else _BLUR_EASING_CYCLES

    def tolerance(self, tol: float, count: int) -> float:
        return tol * (1 + ((count - 1) / self._easing_cycles) ** 2)

    def change(self, splitting: Splitting) -> float:
        return splitting.change / math.sqrt(splitting.x.size) / self._rule.roughness

    def between(self, x: Array, before: Array) -> float:
        return math.sqrt(vectors.squared_distance(x, before) / x.size) / self._rule.roughness

    def steadiness(self, splitting: Splitting) -> Callable[[], bool]:
        return lambda: True


class Driver:
    """The cycles of one call, which may run several splittings in turn."""

    def __init__(self, control: Control, stopping: Stopping, show: Callable[[Array], Array]) -> None:
        self.control, self._stopping, self._show = control, stopping, show
        self.change, self.diverged, self._lacking = math.inf, False, 0
        #: The best result so far, while the cycles try strengths that may be worse.
        self.incumbent: Array | None = None

    def best(self, x: Array) -> Array:
        """The result if the run were to stop at this iterate."""
        return x if self.incumbent is None else self.incumbent

    @property
    def stopped(self) -> bool:
        """Whether no more cycles may run."""
        return self.control.cancelled or self.diverged or self.control.iterations >= self.control.max_iter

    def has_room(self, cycles: int) -> bool:
        """Whether a refinement of so many cycles may follow. Half of one would be worse than none."""
        control = self.control
        if control.cancelled or self.diverged:
            return False
        if control.iterations + cycles <= control.max_iter:
            return True
        self._lacking, control.converged = cycles, False
        return False

    def run(
        self,
        splitting: Splitting,
        finished: Callable[[bool], bool] = bool,
        perturbed: Splitting | None = None,
        final: bool = True,
    ) -> bool:
        """Cycle until `finished`, given whether the change is within tolerance; False if stopped first.

        If the run diverges, the splitting is left at its steadiest iterate. Only a `final` run can converge.
        """
        scale, least, size = 0.0, math.inf, vectors.norm(splitting.x)
        keeps = splitting.prior.is_tuned or splitting.x.size < _LARGE
        best = splitting.x if keeps else None
        while not self.stopped:
            splitting.step()
            if perturbed is not None:
                perturbed.step(splitting)
            scale = scale or max(size, splitting.change)
            if not splitting.change <= max(_GROWTH * least, _BEYOND * scale) or math.isinf(splitting.change):
                splitting.x = splitting.smooth = splitting.x if best is None else best
                self.diverged, self.control.converged = True, False
                return False
            if splitting.change < least:
                least, best = splitting.change, splitting.x if keeps else None
            self.change = self._stopping.change(splitting)
            done = finished(
                self.change <= self._stopping.tolerance(self.control.tol, self.control.iterations + 1)
            )
            self.record(splitting.result, done and final)
            if done:
                return True
        return False

    def record(self, x: Array, converged: bool, change: float | None = None) -> bool:
        """Note one more cycle, and say whether the callback has cancelled the call."""
        self.change = self.change if change is None else change
        progress.cycle(self._cycles_ahead)
        self.control.record(1, lambda: self._show(self.best(x)), converged, change=self.change)
        return self.control.cancelled

    def _cycles_ahead(self) -> int:
        """About how many cycles are left, as the change falls in inverse proportion to their number."""
        done, control = self.control.iterations + 1, self.control
        wanted = self._stopping.tolerance(control.tol, done)
        needed = done * (self.change / wanted - 1) if wanted else math.inf
        return round(min(max(needed, 0), max(_USUAL_CYCLES, done), control.max_iter - done))

    def shortfall(self) -> str:
        """Why the cycles did not converge, and the cure."""
        if self.diverged:
            return (
                "the cycles diverged, and the result is the steadiest of them. Check that the operator is "
                "linear, that rmatvec is the exact adjoint of matvec, and that the cost is convex"
            )
        if self._lacking:
            return f"the result is not refined, as that takes {self._lacking} more; raise max_iter"
        return (
            f"a cycle's relative change is {self.change:.3g}, above tol={self.control.tol:g}; raise max_iter"
        )


class MisfitWatch:
    """Watches how far the misfit is beyond its radius. If it stalls there, a contradiction is looked for.

    ``prove(x, steps)`` is True if there is one, False if there is none, and None if it cannot tell.
    """

    def __init__(
        self,
        driver: Driver,
        excess: Callable[[Array], float],
        prove: Callable[[Array, int], bool | None],
        leeway: float,
    ) -> None:
        self._driver, self._excess, self._prove, self._leeway = driver, excess, prove, leeway
        self._least, self._least_at, self._next_proof, self.contradicted = math.inf, 0, 0.0, False
        self._history: dict[int, float] = {}

    def fits(self, x: Array, count: int, settled: bool) -> bool:
        """Whether the signal of this cycle has settled within the radius."""
        driver, excess = self._driver, math.inf
        due = count % _RESIDUAL_INTERVAL == 0
        if settled or due:
            excess = self._excess(x)
            if excess < _PROGRESS * self._least:
                self._least, self._least_at = excess, count
        if due:
            self._history[count] = self._least
        if self._least > self._leeway and count >= self._next_proof:
            overdue = count > _STUCK_CYCLES + _STUCK_FACTOR * self._least_at
            if (overdue and driver.change <= max(driver.control.tol, _FIT)) or (due and self._halting(count)):
                proved = self._prove(x, _PROOF_STEPS * count)
                self.contradicted, self._next_proof = bool(proved), 2 * count if proved is None else math.inf
        return settled and excess <= self._leeway

    def _halting(self, count: int) -> bool:
        if count < _SETTLED_PACE or count // 2 not in self._history:
            return False
        pace = self._least / self._history[count // 2]
        doublings = math.log2(self._driver.control.max_iter / count)
        return pace > _HALTING and self._least * pace**doublings > self._leeway
