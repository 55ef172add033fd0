"""Choose the lengths of hyperplane steps, and stop at the least estimated risk."""

import math
from collections.abc import Generator
from itertools import chain, cycle, repeat
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.arrays import aligned, native
from .._core.tiling import whole
from .._core.types import Shape
from .._kernels.threads import share
from .._stages.filter_steps import FilterStepper
from .._stages.stepper import Stepper
from .._stages.tv_steps import TVStepper
from ._probes import Probed

# For each stepper: the share of the distance to the hyperplane that a step covers, and the most that it
# moves a sample on average, in sigmas. They are the longest that cost no quality on photographs.
_PACE = {TVStepper: (0.5, 0.14), FilterStepper: (0.1, 0.07)}
_OTHER_PACE = 0.25, 0.07
# Shorter TV steps leave flat regions flatter, which makes a better pilot for a refinement.
_PILOT_PACE = 0.5, 0.05

# Once an image's fine noise is gone, steps only spread what is left, and do that sooner with a stride. After
# so many plain steps, or so many of a pilot, the strides take turns. Each is this much longer for its stride.
_PLAIN, _PILOT_PLAIN, _STRIDES, _LONGER = 13, 18, (2, 3), 0.6
# Noise with more skewness keeps lone peaks for long, which only plain steps remove.
_LITTLE_SKEW = 0.25
# Each unit of skewness beyond that adds this many of them.
_PLAIN_PER_SKEW = 60

# A step that lowers the risk by less than this share of the noise variance is no progress. The bar
# rises by as much again every so many steps, or a frame of pure noise would be flattened for ever.
_PROGRESS, _RISE = 2e-5, 50
_PATIENCE, _MAX_STEPS = 2, 1000
# On a rough curve the search looks up to this many steps beyond the best.
_MOST_PATIENCE = 60


class Search(NamedTuple):
    """The strength of least risk, and curves over all that were tried, per sample in the data's units."""

    strength: tuple[float, ...]
    converged: bool
    history: dict[str, list[float]]
    strides: Shape = ()


class Measures(NamedTuple):
    """Sums after a step from v to w, in units of sigma."""

    distance: float  # |w - v|²
    response: float  # <probe, twin - w>
    cost: float  # cost(w)
    slope: float  # |subgradient|²


#: A trial yields the measures at the start, then takes each step it is sent: a length in sigmas
#: and a stride.
Trial: TypeAlias = Generator[Measures, tuple[float, int], None]


def search(stepper: Stepper, sample: Probed, pilot: bool, max_iter: int | None, threads: int) -> Search:
    """Step until Stein's unbiased risk estimate stops falling."""
    size, sigma = sample.data.size, sample.sigma
    relaxation, longest = _PACE.get(type(stepper), _OTHER_PACE)
    if isinstance(stepper, TVStepper):
        trial = tv_trial(stepper, sample, threads)
        relaxation, longest = _PILOT_PACE if pilot else (relaxation, longest)
    else:
        trial = _trial(stepper, sample, threads)
    if sample.noise_map is not None and stepper.halo(()) is not None:  # it multiplies each length
        relaxation /= float(sample.noise_map.mean()) or 1
    roughness = min(sample.skew, 1) ** 2  # rare jumps make a rough curve, so the search looks further
    seen, risks, best = [next(trial)], [1.0], 0
    lengths: list[float] = []
    strides: list[int] = []
    may_stride = isinstance(stepper, TVStepper) and len(stepper.scales) == 2
    plain = (_PILOT_PLAIN if pilot else _PLAIN) + int(_PLAIN_PER_SKEW * max(sample.skew - _LITTLE_SKEW, 0))
    schedule = chain(repeat(1, plain), cycle(_STRIDES if may_stride else [1]))
    while len(lengths) < min(
        best + _PATIENCE + min(int(best * roughness), _MOST_PATIENCE), max_iter or _MAX_STEPS
    ):
        cost, slope = abs(seen[-1].cost), seen[-1].slope
        strides.append(next(schedule))
        length = min(relaxation * cost / (slope + 1), longest * math.sqrt(size / (slope or 1)))
        lengths.append(length * max(_LONGER * strides[-1], 1))
        seen.append(trial.send((lengths[-1], strides[-1])))
        risks.append((seen[-1].distance + 2 * seen[-1].response / sample.nudge) / size - 1)
        if risks[-1] < risks[best] - _PROGRESS * (1 + len(lengths) / _RISE):
            best = len(lengths)
    history = {
        "risk": [risk * sigma * sigma for risk in risks],
        "distance": [math.sqrt(one.distance / size) * sigma for one in seen],
        "cost": [one.cost * sigma / size for one in seen],
    }
    strength = tuple(length * sigma for length in lengths[:best])
    return Search(
        strength, best < len(lengths), history, tuple(strides[:best]) if may_stride and best > plain else ()
    )


def _trial(stepper: Stepper, sample: Probed, threads: int) -> Trial:
    """Step the sample and a nudged twin side by side."""
    v, probe, sigma = sample.data, sample.probes[0], sample.sigma
    w, twin = v.copy(), vectors.combine(1, v, sample.nudge * sigma, probe)
    # A filter fits fewer ways near a patch's edge, which would favour too many steps.
    reaches = stepper.halo((1,)) or (0, 0, 0)
    margins = [2 * reach if n > 16 * reach else 0 for reach, n in zip(reaches, v.shape[1:], strict=True)]
    core = (slice(None), *(slice(m, n - m) for m, n in zip(margins, v.shape[1:], strict=True)))
    counted, scale = native(probe[core]), v.size / v[core].size
    while True:
        cost, slope = stepper.measure(w, threads)
        response = vectors.inner(counted, twin[core] - w[core], threads) / sigma
        distance = (vectors.norm(w[core] - v[core], threads) / sigma) ** 2
        length, _ = yield Measures(scale * distance, scale * response, cost / sigma, slope)
        for state, noise_map in ((w, sample.noise_map), (twin, sample.twin_map(0))):
            stepper.run(state, whole(v.shape[1:]), state, (length * sigma,), threads, noise_map)


def tv_trial(stepper: TVStepper, sample: Probed, threads: int) -> Trial:
    """The same for TV, in one kernel that takes the sums while a patch is in cache."""
    kernel, x, probe = _kernels.hyperplanes, native(sample.data), native(sample.probes[0])
    threads, uneven, sides = share(threads, x.size), sample.noise_map is not None, x.shape[1:]
    size = kernel.buffer_size(x.shape, sides, 0)
    state = aligned((len(x), 4 + 2 * uneven, size), x.dtype, zeroed=False)
    scratch, found = aligned((threads, 3 * size), x.dtype, zeroed=False), np.empty((len(x), 3))
    # The kernel adds two entries of a noise map.
    terms = np.array([stepper.weights, stepper.gains, stepper.bounds / (1 + uneven)])
    # The squared norm of a subgradient, averaged over the signs of the differences.
    slope = (
        2 * x.size * sum(w * w * (1 - 1 / n) for w, n in zip(stepper.weights.tolist(), sides, strict=True))
    )
    maps, step = (sample.noise_map, sample.twin_map(0)), (0.0, 1)
    kernel.trial_start(x, sample.sigma, probe, sample.nudge, *maps, state, threads)
    while True:
        step = yield Measures(*kernel.trial_step(state, sides, *step, terms, scratch, found), slope)
