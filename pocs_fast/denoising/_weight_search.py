"""Choose the weight of a prox at the least estimated risk."""

import math
from collections.abc import Sequence

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.layout import Layout
from .._core.types import Array
from .._stages import Prox
from .._stages.smoothing import for_cost
from ..costs._interface import refine
from ..noise import _power
from ._probes import Probed
from ._step_search import Search

# The weights tried differ by this factor; the search turns back after one without gain, or this many on few
# data.
_RATIO, _PATIENCE, _MOST_WEIGHTS = math.sqrt(2), 2, 60
# A gain is at least this share of the noise variance.
_PROGRESS = 1e-5
# The estimate's own error grows as the root of the degrees of freedom, and on a short signal would
# often favour far too small a weight. This many roots are added; on an image they do not matter.
_CAUTION = 4
# Each prox is solved to this relative gap, well within what a nudge changes, or for this many iterations.
_TOL, _MAX_ITER = 2e-3, 2000
# Probes are added until they hold this many samples between them, up to the second number.
_STEADY, _MOST_PROBES = 1 << 15, 8


def probes_wanted(size: int, powers: Sequence[Array]) -> int:
    """How many probes steady the risk estimate on this many samples. Correlated ones count for less."""
    redundancy = max(map(_power.redundancy, powers))
    return min(max(int(_STEADY * redundancy / size), 1), _MOST_PROBES)


def search(stage: Prox, layout: Layout, sample: Probed, threads: int) -> Search:
    """Try weights either side of a first guess, each solve starting from the last."""
    cost, sigma, size = stage.weighted(layout, sample.noise_map), sample.sigma, sample.data.size
    v, nudge = for_cost(cost, layout, sample.data), sample.nudge * sigma
    probes = [native(layout.unplanar(probe)) for probe in sample.probes]
    starts = [v, *(vectors.combine(1, v, nudge, probe) for probe in probes)]
    costs = [cost, *(stage.weighted(layout, sample.twin_map(index)) for index in range(len(probes)))]
    solvers = [one.solver(v, threads) for one in costs]
    slope = vectors.norm(cost.subgradient(v, threads), threads)
    if slope == 0:
        return Search((), True, {"risk": [sigma**2], "distance": [0.0], "cost": [0.0]})

    def measure(weight: float) -> tuple[float, float, float]:
        found = []
        for solver, start in zip(solvers, starts, strict=True):
            solver.start(start, weight)
            found.append(refine(solver, lambda one: _TOL * abs(one.objective(weight)), _MAX_ITER))
        w, *twins = found
        responses = [vectors.inner(z, twin.point - w.point) for z, twin in zip(probes, twins, strict=True)]
        freedom = max(float(np.mean(responses)) / nudge, 0.0)
        penalty = (2 * freedom + _CAUTION * math.sqrt(freedom)) / size
        return (
            2 * w.distance / size + sigma**2 * (penalty - 1),
            math.sqrt(2 * w.distance / size),
            w.value / size,
        )

    # At this weight one subgradient step would move each sample by about sigma.
    first = sigma * math.sqrt(size) / slope
    seen, best = {0: measure(first)}, 0
    # With several probes the data are few and the curve is rough: look further, and smooth it.
    rough = len(probes) > 1
    patience = (2 * _PATIENCE if solvers[0].exact else _PATIENCE) if rough else 1
    for direction in (1, -1):
        index = 0
        while (index - best) * direction < patience and len(seen) < _MOST_WEIGHTS:
            index += direction
            seen[index] = measure(first * _RATIO**index)
            if seen[index][0] < seen[best][0] - _PROGRESS * sigma**2:
                best = index
    indices = sorted(seen)
    curves = np.array([(sigma**2, 0, cost.value(v, threads) / size), *(seen[i] for i in indices)])
    history = dict(zip(("risk", "distance", "cost"), curves.T.tolist(), strict=True))
    history["weight"] = [0.0, *(first * _RATIO**i for i in indices)]
    if seen[best][0] >= sigma**2:
        return Search((), True, history)
    risks = np.array(history["risk"][1:])
    if rough:
        risks = np.convolve(np.pad(risks, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    return Search((first * _RATIO ** (indices[0] + _vertex(risks)),), True, history)


def _vertex(risks: Array) -> float:
    """Where the parabola through the least risk and its two neighbours has its minimum."""
    best = int(risks.argmin())
    before, here, after = np.pad(risks, 1, "edge")[best : best + 3].tolist()
    bend = before - 2 * here + after
    return best + (float((before - after) / (2 * bend)) if bend > 0 else 0.0)
