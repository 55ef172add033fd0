"""An inverse problem, and its solution for a given radius or strength."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.control import Control
from .._core.types import Array
from .._measurements import Fidelity, Stacked
from . import gradient
from .contradiction import is_contradictory
from .polish import Polisher
from .prior import Prior, Proxes
from .risk import Gcv
from .rule import Rule, Strength
from .splitting import Splitting
from .stopping import Driver, MisfitWatch, Stopping

#: Small exact problems take the most cycles, and end well within this many.
MAX_ITER = 3000
# With a rule's own prox weight, the damping starts from at least this. A weaker one would at first amplify
# the wrong guess beyond the frame, and take long to mend that.
_FIRST_DAMPING = 0.02
# From that start the strength falls by this factor a cycle, until it reaches its own value.
_FALL = 0.8
# A provisional strength is reviewed after so many cycles at its own value. The last review fixes it.
_REVIEWS = 5, 10
# A relative change of so many roundings is none.
_ROUNDINGS = 10
# After so many cycles at the strength that a search chose, the iterate is better than the search's best.
_OVERTAKING = 4


class Solution(NamedTuple):
    """A result, with what is needed to refine it and to repeat it on perturbed measurements."""

    x: Array
    fidelity: Fidelity
    start: Array
    #: The bound on the whitened misfit; with a strength, the misfit that was reached.
    radius: float
    strength: Strength | None = None
    #: Whether it was proved that no signal near it meets the radius.
    contradicted: bool = False
    #: That of `x` within the bounds, if it is at hand.
    misfit: Array | None = None
    #: Without a strength: the one that has the same result as the radius, if that binds.
    implied: float | None = None


@dataclass
class Problem:
    """What to solve, and how to judge a solution."""

    fidelity: Fidelity
    prior: Prior
    #: Makes the risk estimate for a fidelity, with a probe of about this size.
    risk: Callable[[Fidelity, float], Gcv]
    #: Makes the first iterate for a fidelity.
    start: Callable[[Fidelity], Array]
    stopping: Stopping
    control: Control
    #: If the noise is known: the rule that gives the strength and the prox's weight.
    rule: Rule | None = None
    #: Turns an iterate into what a callback sees.
    show: Callable[[Array], Array] = np.asarray
    #: A strength that the caller has stated.
    stated: Strength | None = None

    @property
    def strength(self) -> Strength | None:
        """The strength, unless it is still to be chosen."""
        return self.rule or self.stated

    def __post_init__(self) -> None:
        self.driver = Driver(self.control, self.stopping, self.show)
        # OpenBLAS's and OpenMP's idle threads spin on each other's cores; a cycle is quicker with one team.
        self.team = 1 if self.fidelity.system.uses_blas else self.control.threads

    def silent(self) -> "Problem":
        """The same problem with cycles that are not reported, and so are not cut short by `max_iter`."""
        control = self.control
        return replace(self, control=Control(control.tol, max(control.max_iter, MAX_ITER), control.threads))

    def leeway(self) -> float:
        """How far a misfit may be beyond its radius, and still count as a fit."""
        return self.stopping.leeway(self.control.tol, self.fidelity.y)

    def misfit(self, fidelity: Fidelity, x: Array) -> Array:
        """That of `x` within the bounds."""
        return fidelity.misfit(self.prior.bounded(x).reshape(-1))

    def splitting(self, fidelity: Fidelity, start: Array, strength: Strength | None = None) -> Splitting:
        """A new iteration, whose proxes follow the factors of this strength."""
        fidelity = fidelity if strength is None else Stacked.of(fidelity, self.control.threads)
        strength = strength or Strength(1.0)
        if strength.provisional:
            strength.review(self.prior, start, self.team, of_scene=False)
        weight = None if self.strength is None else self.strength.prox_weight
        return Splitting(
            fidelity, Proxes(self.prior, start, self.team, strength.factors, weight), start, self.team
        )

    def run(
        self,
        splitting: Splitting,
        strength: Strength,
        enough: Callable[[int, bool], bool],
        perturbed: Splitting | None = None,
    ) -> bool:
        """Cycle until `enough`, given the cycles at this strength and whether the last was within tolerance.

        Returns False if the run was stopped first. A run beside a `perturbed` one is part of a search.
        """
        fresh = splitting.strength is None and not self.fidelity.system.starts_close
        first = _FIRST_DAMPING * self.rule.prox_weight if self.rule is not None and fresh else 0.0
        splitting.strength = current = max(strength.value, first)
        count = 0

        def finished(settled: bool) -> bool:
            nonlocal count, current
            count += current == strength.value
            splitting.strength = current = max(_FALL * current, strength.value)
            if strength.provisional and count in _REVIEWS:
                strength.review(self.prior, splitting.smooth, self.team)
                strength.provisional = count != _REVIEWS[-1]
                return False
            return count > 0 and not strength.provisional and enough(count, settled)

        return self.driver.run(splitting, finished, perturbed, final=perturbed is None)

    def with_strength(
        self, fidelity: Fidelity, start: Array, strength: Strength, splitting: Splitting | None = None
    ) -> Solution:
        """The signal of least ``norm(misfit)² / 2 + strength * cost``, going on with a splitting if given."""
        fewest = _REVIEWS[0] if self.rule is not None else 1
        splitting = splitting or self.splitting(fidelity, start, strength)
        steady = self.stopping.steadiness(splitting)

        def enough(count: int, settled: bool) -> bool:
            done = settled and count >= fewest and steady()
            if done or count >= _OVERTAKING:
                self.driver.incumbent = None
            return done

        self.run(splitting, strength, enough)
        x, splitting = self.driver.best(splitting.result), None  # which frees its memory
        misfit = self.misfit(fidelity, x)
        return Solution(x, fidelity, start, vectors.norm(fidelity.whitened(misfit)), strength, misfit=misfit)

    def within_radius(self, fidelity: Fidelity, start: Array, alpha: float = 1.0) -> Solution:
        """The signal of least cost within the fidelity's radius, or with `alpha` times that strength."""
        if gradient.suits(fidelity, self.prior, start):
            solution, done = self._by_gradient(fidelity, start, alpha == 1)
            if done and alpha != 1 and solution.implied and not self.driver.stopped:
                return self.with_strength(fidelity, solution.x, Strength(alpha * solution.implied))
            if done:
                self.control.converged |= not self.driver.stopped
                return solution
            start = solution.x
        splitting = self.splitting(fidelity, fidelity.step(start.reshape(-1)).reshape(start.shape))

        def prove(x: Array, steps: int) -> bool | None:
            fidelity.has_stalled()
            return is_contradictory(fidelity, self.prior, x, self.leeway(), steps)

        watch = MisfitWatch(
            self.driver,
            lambda x: fidelity.excess(self.misfit(fidelity, x), fidelity.radius),
            prove,
            self.leeway(),
        )
        polisher = Polisher(fidelity, self.prior.cost, self.prior.bounds)

        def finished(settled: bool) -> bool:
            count = self.control.iterations + 1
            if (exact := polisher.attempt(count, splitting.x)) is not None:
                splitting.x, settled = exact, True
            return watch.fits(splitting.x, count, settled) or watch.contradicted

        self.driver.run(splitting, finished, final=alpha == 1)
        if alpha != 1 and not watch.contradicted and not self.driver.stopped:
            if (strength := splitting.implied_strength()) is not None:
                return self.with_strength(fidelity, start, Strength(alpha * strength), splitting)
            self.control.converged = True
        self.control.converged &= not watch.contradicted
        implied = splitting.implied_strength() if fidelity.radius else 0.0
        return Solution(
            splitting.x, fidelity, start, fidelity.radius, None, watch.contradicted, None, implied
        )

    def _by_gradient(self, fidelity: Fidelity, start: Array, final: bool) -> tuple[Solution, bool]:
        """The last of some gradient steps, and False if the splitting is to go on from it."""
        control, radius, solution = (
            self.control,
            fidelity.radius,
            Solution(start, fidelity, start, fidelity.radius),
        )
        tol = max(
            control.tol,
            self.stopping.easing * gradient.default_tol(start.size),
            _ROUNDINGS * vectors.rounding(start),
        )
        for step in itertools.islice(
            gradient.steps(fidelity, self.prior, start, self.team), control.max_iter // 2
        ):
            binds = bool(step.x.any())
            solution = solution._replace(x=step.x, implied=step.strength if binds else None)
            done = (
                step.change <= tol
                and binds * radius * (1 - 2 * tol) <= step.residual <= radius + self.leeway()
            )
            if self.driver.record(step.x, done and final, step.change) or done:
                return solution, True
        return solution, False
