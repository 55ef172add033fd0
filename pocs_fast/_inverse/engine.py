"""Solve an inverse problem: choose the strength, leave out bad measurements, and refine."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from .._core.types import Refinement
from .._measurements import Fidelity
from .faults import Faults, Residual
from .prior import Prior
from .problem import Problem, Solution
from .refinement import refined
from .search import Fit, best_of, search

# The most times that the measurements are reweighted. Gross outliers hide lesser ones, but not for long.
_MOST_REWEIGHTINGS = 4


class Outcome(NamedTuple):
    """A solution, and what was decided on the way."""

    solution: Solution
    faults: Faults | None
    #: The share of each pass of the refinement in the solution.
    shares: Sequence[float] | None


def with_best_prior(problem: Problem, priors: Sequence[Prior], faults: Faults | None) -> Problem:
    """The problem with the prior of least estimated error. The priors rise in their order of smoothness."""
    trials = [replace(problem.silent(), prior=prior) for prior in priors]
    fits = [
        search(trial, problem.fidelity.like(problem.fidelity.y) if faults is None else faults.fidelity())
        for trial in trials
    ]
    return replace(problem, prior=priors[best_of(fits)])


def solve(
    problem: Problem,
    faults: Faults | None,
    alpha: float = 1.0,
    refine: Refinement = False,
    shares: Sequence[float] | None = None,
) -> Outcome:
    """Solve a problem, starting from the `faults` that are known. With None, every measurement is trusted.

    The strength is the problem's own, if it has one. Otherwise the risk estimate chooses it; or with trusted
    measurements, the fidelity's radius does. `alpha` multiplies a strength that is chosen here.
    """
    fidelity = problem.fidelity
    if problem.strength is None and (faults is None or not fidelity.y.any()):
        solution = problem.within_radius(fidelity, problem.start(fidelity), alpha)
    else:
        fit, faults = _fit_sound_measurements(problem, faults)
        if isinstance(fit, Fit):
            fit.strength.value *= alpha
            fit = problem.with_strength(fit.splitting.fidelity, fit.start, fit.strength, fit.splitting)
        solution = fit
    if refine and not (problem.control.cancelled or solution.contradicted):
        solution, shares = refined(problem, solution, refine, alpha, shares)
    return Outcome(solution, faults, shares)


def _fit_sound_measurements(problem: Problem, faults: Faults | None) -> tuple[Fit | Solution, Faults | None]:
    """Fit, and fit again for as long as the residual shows faults whose removal helps."""
    best, residual = _fit(problem, problem.fidelity if faults is None else faults.fidelity())
    # With a rule, the measurements are in units of their noise, which no outlier can be within.
    least_deviation = float(problem.rule is not None)
    for _ in range(_MOST_REWEIGHTINGS):
        if (
            faults is None
            or problem.driver.stopped
            or not (suspected := faults.diagnosed(residual, least_deviation))
        ):
            break
        other, other_residual = _fit(problem, suspected.fidelity())
        if not faults.is_improved_by(suspected, residual, other_residual):
            break
        best, residual, faults = other, other_residual, suspected
    return best, faults


def _fit(problem: Problem, fidelity: Fidelity) -> tuple[Fit | Solution, Residual]:
    if problem.strength is None:
        fit = search(problem, fidelity)
        return fit, Residual(fidelity, fit.x, fit.misfit, fit.judge, fit.unfitted)
    solution = problem.with_strength(fidelity, problem.start(fidelity), problem.strength)
    assert solution.misfit is not None
    return solution, Residual(fidelity, solution.x, solution.misfit)
