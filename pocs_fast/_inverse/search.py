"""Search for the strength, and among priors, by the least estimated error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.types import Array
from .._measurements import Convolved, Fidelity
from ..costs._orders import least_error
from .problem import Problem
from .risk import Gcv, Sure
from .rule import Strength, rule_for
from .splitting import Splitting

# The logarithm of the factor between successive strengths.
_STEP = math.log(3.0)
# The step is doubled while the logarithm of the error falls by more than this.
_STEEP = 0.43
# The search ends once the logarithm of the error falls by less than this.
_PROGRESS = 0.01
# The most strengths that are tried.
_MOST_TRIALS = 16
# Without a rule, the first strength is this times the prox's weight, times the squared norm of a column of A.
_FIRST_STRENGTH = 3.0
# The search goes upwards first if the first strength is below this share of what plain denoising would take.
_OF_DENOISING = 0.25
# The search goes no further down once less than this share of the probe is left unfitted.
_INTERPOLATED = 0.1
# A fit that leaves more than this share of a probe may be flat. Lower strengths are then tried, up to so
# many, until one leaves less than `_FITS_LITTLE`.
_FITS_NOTHING, _PLATEAU_TRIALS, _FITS_LITTLE = 0.99, 5, 0.9
# The extra cycles that the first strength gets.
_WARM_UP = 3
# The perturbed run steps with the fit, so its probe can be as small as this share of the start's misfit.
_PROBE = 1e-3
# The least size of the probe, in roundings of the measurements.
_PROBE_ROUNDINGS = 100
# The start is moved towards the measurements with this damping, in squared norms of a column.
_FIRST_DAMPING = 0.1
# A blur of fewer measurements is searched about as quickly as its rule is found.
_FEWEST_FOR_RULE = 1 << 15
# The rule suits photographs. Flat graphics take more, and show it by a log error that is lower by this much.
_BEATS_RULE = 0.003
# What a prior makes up where a blur passes nothing cannot be judged, and TV makes up steps. So it must win
# by this share of the energy that it adds there. This and the next two were set on 40 simulated blurs of
# cells, micrographs, photographs and graphics.
_UNSEEN = 0.08
# It has also won if its error is lower by this share of the other's, and by `_DECISIVE`.
_CLEARLY = 0.27
# A difference in the error beyond what a wrong sigma gives.
_DECISIVE = 0.105


class Fit(NamedTuple):
    """How the best attempt of a search fitted, and the strength that the search chose."""

    strength: Strength
    splitting: Splitting | None
    start: Array
    judge: Gcv
    x: Array
    misfit: Array
    unfitted: Array
    error: float
    #: The weight of a prox, as the splitting had tuned it by the end.
    prox_weight: float = 0.0


def search(problem: Problem, fidelity: Fidelity, is_futile: Callable[[Fit], bool] | None = None) -> Fit:
    """Find the strength with the least error, along a path that the splitting is left near.

    It ends at once if the fit at the first strength shows that going on `is_futile`.
    """
    start, system, y = problem.start(fidelity), fidelity.system, fidelity.y
    root, is_first = math.sqrt(fidelity.count), problem.driver.incumbent is None
    size = max(
        _PROBE * fidelity.residual(start.ravel()), _PROBE_ROUNDINGS * vectors.rounding(y) * vectors.norm(y)
    )
    judge, column = problem.risk(fidelity, size / root), system.gain * root / math.sqrt(system.columns)
    if problem.rule is None:
        start = fidelity.like(y).prox(start.reshape(-1), _FIRST_DAMPING * column**2).reshape(start.shape)
    rule = problem.rule or first_rule(fidelity, problem)
    strength = rule or Strength(0.0)
    splitting, perturbed = (problem.splitting(one, start, strength) for one in (fidelity, judge.perturbed()))
    first = strength.value or _FIRST_STRENGTH * splitting.prior.weight * column**2
    # A rule stands unless a higher strength beats it, if the risk estimate is known to favour low ones.
    rule_is_floor = rule is not None and judge.undersmooths
    best, last, interpolated = Fit(strength, splitting, start, judge, start, y, y, math.inf), math.inf, False
    share = 1.0  # of the probe, that the last fit left

    def error_at(at: float) -> float | None:
        """The error at the first strength times ``exp(at)``; None to end the search."""
        nonlocal best, last, interpolated, share
        if (interpolated or rule_is_floor) and at < last < math.inf:
            return None
        extra, (fewest, most) = _WARM_UP * (rule is None and math.isinf(last)), judge.cycles
        most = fewest if rule_is_floor and not last else most  # it only asks whether the rule is far too weak
        strength.value = first * math.exp(at)
        if not problem.run(
            splitting, strength, lambda n, settled: n - extra >= (fewest if settled else most), perturbed
        ):
            return None
        misfit, unfitted = judge.misfits(splitting.result, perturbed.result)
        share = judge.share(unfitted)
        error, last = judge.error(misfit, unfitted, -at), at
        if error < best.error:
            x = splitting.result if splitting.prior.is_tuned else splitting.result.copy()
            best = best._replace(x=x, misfit=misfit, unfitted=unfitted, error=error)
            problem.driver.incumbent = x if is_first else problem.driver.incumbent
            interpolated = judge.undersmooths and at < 0 and judge.share(unfitted) < _INTERPOLATED
        return error if math.isfinite(error) else None

    chosen = 0.0
    if (error := error_at(0.0)) is not None and not (is_futile and is_futile(best)):
        too_weak = rule is not None or math.log(first / (_OF_DENOISING * column)) < error
        errors = {0.0: error}
        chosen = _descend(error_at, errors, _STEP if too_weak else -_STEP)
        if rule is None and judge.undersmooths and judge.share(best.unfitted) > _FITS_NOTHING:
            chosen = _below_a_plateau(error_at, errors, lambda: share > _FITS_LITTLE, chosen)
        chosen += math.log(judge.lag) * (min(errors, key=errors.__getitem__) > 0 or last > 0)
        if rule_is_floor:
            chosen = max(chosen, 0.0) if best.error < error - _BEATS_RULE else 0.0
    strength.value = first * math.exp(chosen)
    return best._replace(prox_weight=splitting.prior.weight / splitting.prior.copies)


def best_of(fits: Sequence[Fit]) -> int:
    """The index of the fit to prefer, among those of priors in rising order of smoothness."""
    unseen = [fit.judge.unseen(fit.x) if isinstance(fit.judge, Sure) else 0.0 for fit in fits]

    def margin(earlier: int, later: int) -> float:
        clearly = max(_CLEARLY * fits[later].error, _DECISIVE)
        return -min(_UNSEEN * (unseen[earlier] - unseen[later]), clearly)

    return least_error([fit.error for fit in fits], margin)


def first_rule(fidelity: Fidelity, problem: Problem) -> Strength | None:
    """The rule for a first-order cost, if the measurements are a large blur whose noise shows."""
    plain = fidelity.weights is None and fidelity.count >= _FEWEST_FOR_RULE
    if isinstance(fidelity, Convolved) and plain and problem.prior.cost._effective_traits().order == 1:
        return rule_for(fidelity.y, fidelity.grid)
    return None


def _descend(error_at: Callable[[float], float | None], errors: dict[float, float], step: float) -> float:
    """Walk downhill from the best logarithm of a strength in `errors`, adding to them, and return the best.

    Errors are logarithms too. `error_at` returns None to end the walk. The first step is `step`,
    and is turned round if it goes uphill.
    """
    best, stride = min(errors, key=errors.__getitem__), 1
    while len(errors) < _MOST_TRIALS and (error := error_at(at := best + stride * step)) is not None:
        errors[at] = error
        if error < errors[best]:
            fall, best = errors[best] - error, at
            if fall < _PROGRESS:
                break
            stride = 2 if fall > _STEEP else 1
        elif len(errors) == 2:
            step = -step
        else:
            break
    return _vertex(errors, best)


def _below_a_plateau(
    error_at: Callable[[float], float | None],
    errors: dict[float, float],
    fits_little: Callable[[], bool],
    chosen: float,
) -> float:
    """Go on downwards while the last fit follows hardly any of the measurements, and return the best.

    Every strength that flattens the signal has the same error, which says nothing of the lower ones.
    """
    least = min(errors.values())
    for _ in range(_PLATEAU_TRIALS):
        lowest = min(errors)
        if not fits_little() or (error := error_at(at := lowest - _STEP)) is None:
            break
        errors[at] = error
        if error < least - _PROGRESS:
            return _descend(error_at, {lowest: errors[lowest], at: error}, -_STEP)
    return chosen


def _vertex(errors: dict[float, float], best: float) -> float:
    """Where the parabola through the three points around the best is least, within those."""
    places = sorted(errors)
    first = min(max(places.index(best) - 1, 0), len(places) - 3)
    if first < 0 or not all(map(math.isfinite, errors.values())):
        return best
    near = np.array(places[first : first + 3])
    bend, slope, _ = np.polyfit(near - best, [errors[at] for at in near], 2)
    return float(np.clip(best - slope / (2 * bend), near[0], near[-1])) if bend > 0 else best
