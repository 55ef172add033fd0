"""Solve an inverse problem: choose the strength, leave out bad measurements, and refine."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from .._core import progress, vectors
from .._core.bounds import Bounds
from .._core.control import Control
from .._core.types import Refinement
from .._frames import holes
from .._measurements import Convolved, Fidelity
from . import refinement
from .explained import FAR
from .faults import Faults, Residual
from .prior import Prior
from .problem import MAX_ITER, Problem, Solution
from .rule import ISOTROPIC_TV, rule_for
from .search import Fit, best_of, first_rule, search
from .stopping import GradientStopping

# The most times that the measurements are reweighted. Gross outliers hide lesser ones, but not for long.
_MOST_REWEIGHTINGS = 5
# A misfit is noise, and not what the cost has smoothed away, if its neighbours are correlated less than this.
_WHITE = 0.1
# A fit that only looks for outliers stops where `deconvolve` does by default.
_SCREENING_TOL = 0.01


class Outcome(NamedTuple):
    """A solution, and what was decided on the way."""

    solution: Solution
    faults: Faults | None
    #: The share of each pass of the refinement in the solution.
    shares: Sequence[float] | None
    #: What was skipped, and why.
    notes: tuple[str, ...]


def best_prior(
    problem: Problem, priors: Sequence[Prior], faults: Faults | None
) -> tuple[Problem, Fit, Faults | None]:
    """The problem with the prior of least estimated error, the search's fit, and the faults that it found.

    The priors rise in their order of smoothness. The first of them finds the faults.
    """
    first, *others = (replace(problem.silent(), prior=prior) for prior in priors)
    first.fidelity = plain = problem.fidelity.like(problem.fidelity.y)
    fit, faults = _fit_sound_measurements(first, faults)
    assert isinstance(fit, Fit)
    fits = [fit := fit._replace(splitting=None)]  # a splitting holds many copies of the signal
    for trial in others:
        fits.append(
            search(trial, plain.like(plain.y) if faults is None else faults.fidelity())._replace(
                splitting=None
            )
        )
    order = best_of(fits)
    return replace(problem, prior=priors[order]), fits[order], faults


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
    with progress.followed_by(refinement.cycles_for(problem, refine)):
        solution, faults = _unrefined(problem, faults, alpha)
    if not refine or problem.control.cancelled:
        return Outcome(solution, faults, shares, ())
    if solution.contradicted:
        return Outcome(solution, faults, shares, ("the refinement was skipped, as no signal fits",))
    solution, shares, notes = refinement.refined(problem, solution, refine, alpha, shares)
    return Outcome(solution, faults, shares, notes)


def _unrefined(problem: Problem, faults: Faults | None, alpha: float) -> tuple[Solution, Faults | None]:
    fidelity = problem.fidelity
    if problem.strength is None and (faults is None or not fidelity.y.any()):
        return problem.within_radius(fidelity, problem.start(fidelity), alpha), faults
    fit, faults = _fit_sound_measurements(problem, faults)
    if isinstance(fit, Fit):
        fit.strength.value *= alpha
        fit = problem.with_strength(fit.judge.fidelity, fit.start, fit.strength, fit.splitting)
    return fit, faults


def _fit_sound_measurements(problem: Problem, faults: Faults | None) -> tuple[Fit | Solution, Faults | None]:
    """Fit, and fit again for as long as the residual shows faults whose removal helps."""
    faults = faults and _found_at_the_rule(problem, faults)
    first, futile = problem.fidelity if faults is None else faults.fidelity(), list[Faults]()

    def noise_grows(fit: Fit) -> bool:
        """Whether a stack needs weights. Any misfit that is noise shows it. The search then starts anew."""
        white = abs(vectors.inner(fit.misfit[1:], fit.misfit[:-1])) < _WHITE * vectors.inner(
            fit.misfit, fit.misfit
        )
        scan = first.system.scan
        if faults is not None and faults.curve is None and scan is not None and scan.slices > 1 and white:
            found = faults.diagnosed(_residual(first, fit))
            futile.extend(
                [faults._replace(curve=found.curve, levels=found.levels)] if found and found.curve else []
            )
        return bool(futile)

    best, residual = _fit(problem, first, noise_grows)
    if futile:
        problem.driver.incumbent = None
        best, residual = _fit(problem, (faults := futile[0]).fidelity())
    noise = None if problem.rule is None or faults is None else faults.noise_by(problem.rule)
    for _ in range(_MOST_REWEIGHTINGS):
        if faults is None or problem.driver.stopped or not (suspected := faults.diagnosed(residual, noise)):
            break
        problem.driver.incumbent = best.x
        suspected = _found_at_the_rule(problem, suspected)
        other, other_residual = _fit(problem, suspected.fidelity())
        if problem.driver.stopped and problem.driver.incumbent is not None:
            break
        if not faults.is_improved_by(suspected, residual, other_residual):
            break
        best, residual, faults = other, other_residual, suspected
        problem.driver.incumbent = best.x if isinstance(best, Fit) else None
    return best, faults


def _found_at_the_rule(problem: Problem, faults: Faults) -> Faults:
    """A blur's faults, with the outliers that a fit at the rule's strength shows.

    Cross-validation would fit a cluster, as its samples predict each other. At the border any strength
    would, by means of negative light beyond the frame. So that is ruled out if the data show none.
    """
    given = faults.given
    if problem.strength or not isinstance(given, Convolved) or first_rule(faults.fidelity(), problem):
        return faults
    grid = given.grid
    y, used = (one.reshape(1, 1, *grid.sides) for one in (given.y, faults.weights > 0))
    y = holes.interpolated(y, used, grid.threads)
    roughness = float(faults.roughness()[0])
    if not (rule := rule_for(y, grid) or rule_for(y, grid, roughness)):
        return faults
    is_light = grid.psf.min() >= 0 and y.min() > -FAR * roughness
    trial = replace(
        problem,
        prior=Prior(ISOTROPIC_TV, problem.prior.bounds or (Bounds.of(0, None) if is_light else None)),
        stopping=GradientStopping(rule),
        control=Control(_SCREENING_TOL * rule.deviation, MAX_ITER, grid.threads),
        rule=rule,
    )
    return _fit_sound_measurements(trial, faults)[1] or faults


def _residual(fidelity: Fidelity, fit: Fit) -> Residual:
    return Residual(fidelity, fit.x, fit.misfit, fit.judge, fit.unfitted)


def _fit(
    problem: Problem, fidelity: Fidelity, is_futile: Callable[[Fit], bool] | None = None
) -> tuple[Fit | Solution, Residual]:
    if problem.strength is None:
        fit = search(problem, fidelity, is_futile)
        return fit, _residual(fidelity, fit)
    solution = problem.with_strength(fidelity, problem.start(fidelity), problem.strength)
    assert solution.misfit is not None
    return solution, Residual(fidelity, solution.x, solution.misfit)
