"""Choose the step lengths, and stop at the minimum of Stein's unbiased risk estimate."""

import functools
import math
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._types import Array

# A step covers this share of the distance to the supporting hyperplane...
_RELAXATION = 0.5
# ...and at most this many noise deviations, or low noise would be overshot in one step.
_LONGEST = 0.07
# The twin run starts this many probes away.
_NUDGE = 0.1
# A step that lowers the risk by less than this share of the noise variance is no progress.
_PROGRESS = 2e-5
_PATIENCE = 2


class Measures(NamedTuple):
    """Sums over the patches after a step, with w the iterate and v the start."""

    distance: float  # |w - v|²
    response: float  # <probe, twin - w>
    cost: float  # cost(w)
    slope: float  # |subgradient|²


# A trial yields the measures at the start, then takes a step of each length that it is sent.
Trial: TypeAlias = Generator[Measures, float, None]


class Search(NamedTuple):
    """The steps up to the least risk, and the curves of all steps tried, in the data's units."""

    steps: tuple[float, ...]
    converged: bool
    history: dict[str, list[float]]


@functools.lru_cache(maxsize=4)
def _signs(size: int) -> Array:
    """Fixed random signs: of all white probes, they give the steadiest estimate."""
    bits = np.random.PCG64(0x5EED0FC5).random_raw(-(-size // 64)).astype("<u8")
    signs: Array = np.unpackbits(bits.view(np.uint8), count=size).view(np.int8) * np.int8(2) - np.int8(1)
    return signs


def search(patches: Array, sigma: float, trial: Callable[..., Trial], max_iter: int, threads: int) -> Search:
    """Step on one channel's patches, and on a perturbed twin, until the estimated error rises."""
    if sigma == 0 or patches[0].size == 1:
        return Search((), True, {"risk": [0.0], "distance": [0.0], "cost": [0.0]})
    size = patches.size
    start = patches - patches.flat[0]
    start /= sigma
    probe = _signs(size).astype(start.dtype).reshape(start.shape)
    run = trial(start, probe, start + _NUDGE * probe, threads)

    now = next(run)
    lengths: list[float] = []
    risks, distances, costs = [1.0], [0.0], [now.cost]
    best = 0
    while len(lengths) < min(best + _PATIENCE, max_iter):
        lengths.append(min(_RELAXATION * now.cost / (now.slope + 1), _LONGEST))
        now = run.send(lengths[-1])
        risks.append((now.distance + 2 * now.response / _NUDGE) / size - 1)
        distances.append(math.sqrt(now.distance / size))
        costs.append(now.cost)
        if risks[-1] < risks[best] - _PROGRESS:
            best = len(lengths)
    history = {
        "risk": [risk * sigma * sigma for risk in risks],
        "distance": [distance * sigma for distance in distances],
        "cost": [cost * sigma / size for cost in costs],
    }
    return Search(tuple(length * sigma for length in lengths[:best]), best < len(lengths), history)


def stretch(steps: tuple[float, ...], alpha: float) -> tuple[float, ...]:
    """Steps whose total length is `alpha` times as great, and whose own lengths change little."""
    if alpha == 1 or not steps:
        return steps
    count = math.ceil(min(alpha, 64) * len(steps))
    ends = np.interp(np.linspace(0, len(steps), count + 1), np.arange(len(steps) + 1), np.cumsum((0, *steps)))
    return tuple((alpha * np.diff(ends)).tolist())
