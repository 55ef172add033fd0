"""Choose how closely to fit measurements whose noise is unknown."""

import math
from collections.abc import Callable

import numpy as np

from .._core import validation, vectors
from .._measurements import Constraint
from ._cycle import Cycle

# The first strength is this multiple of the cycle's weight, times the squared norm of a column of A. The path
# goes on by this factor, or by its square while the error falls to less than the share after it.
_FIRST, _FACTOR, _STEEP = 3.0, 3.0, 0.65
# It goes upwards first if the strength is below this share of what plain denoising of that noise would take.
_OF_DENOISING = 0.25
# It ends once the error falls by less than this share, once so little is left unfitted, or at this length.
_PROGRESS, _INTERPOLATED, _LONGEST = 0.01, 0.1, 16
# Each strength gets between so many cycles. The first one gets the third number more.
_FEWEST, _MOST, _WARM_UP = 2, 8, 3
# The choice is scaled by these, if the path ended downwards or upwards: noise that was fitted lingers.
_LAGS = 1.0, 0.75
# Few measurements make the error rough, and fitting them too closely is the worse mistake. So each factor of
# e below the first strength costs this share of the error, over the root of their number.
_CAUTION = 0.7


def search(
    cycle: Cycle, twin: Cycle, data: Constraint, nudged: Constraint, settled: Callable[[], bool | None]
) -> float:
    """The strength with the least cross-validation error, along a path that the cycle is left near.

    `settled` is asked after each cycle, and returns None to abandon the search.
    """
    system, nudge = data.system, nudged.y - data.y
    column = system.gain * math.sqrt(system.rows / system.columns)
    first, tilt = math.log(_FIRST * cycle.weight * column**2), _CAUTION / math.sqrt(system.rows)
    errors: dict[float, float] = {}  # by the logarithm of the strength

    def attempt(at: float) -> float | None:
        """Note the error at a strength, and return the share that is left unfitted."""
        cycle.strength = twin.strength = math.exp(at)
        for count in range(1 - (0 if errors else _WARM_UP), _MOST + 1):
            cycle.step()
            twin.step(cycle)
            if (done := settled()) is None:
                return None
            if done and count >= _FEWEST:
                break
        misfit = data.misfit(cycle.x.reshape(-1))
        share = validation.unfitted_share(misfit, nudged.misfit(twin.x.reshape(-1)), nudge)
        errors[at] = (
            vectors.norm(misfit) / math.sqrt(system.rows) / share * math.exp(tilt * max(first - at, 0))
        )
        return share

    best = first
    if attempt(best) is None or not errors[best]:
        return math.exp(best)
    step = math.log(_FACTOR) * (1 if math.exp(best) < _OF_DENOISING * errors[best] * column else -1)
    stride = 1
    while len(errors) < _LONGEST:
        at = best + stride * step
        if (share := attempt(at)) is None:
            break
        if errors[at] < errors[best]:
            ratio, best = errors[at] / errors[best], at
            if ratio > 1 - _PROGRESS or (share < _INTERPOLATED and step < 0):
                break
            stride = 2 if ratio < _STEEP else 1
        elif len(errors) == 2:
            step = -step
        else:
            break
    return _LAGS[step > 0] * math.exp(_vertex(errors, best))


def _vertex(errors: dict[float, float], best: float) -> float:
    """Where the parabola through the three points around the best is least, within those."""
    places = sorted(errors)
    first = min(max(places.index(best) - 1, 0), len(places) - 3)
    if first < 0 or not all(0 < errors[at] < math.inf for at in places):
        return best
    near = np.array(places[first : first + 3])
    bend, slope, _ = np.polyfit(near - best, np.log([errors[at] for at in near]), 2)
    return float(np.clip(best - slope / (2 * bend), near[0], near[-1])) if bend > 0 else best
