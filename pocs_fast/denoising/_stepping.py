"""The hyperplane method: choose the step lengths, and stop at the least estimated risk."""

import math
from collections.abc import Generator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.tiling import whole
from .._core.types import Array
from ._smoother import Amount, Probed, Search, Smoother

#: The twin run starts this many probes away.
NUDGE = 0.1

# A step that lowers the risk by less than this share of the noise variance is no progress. The
# bar rises with the count, or a frame of pure noise would be flattened for ever.
_PROGRESS = 2e-5
_PATIENCE = 2
_MAX_STEPS = 1000


class Measures(NamedTuple):
    """Sums after a step from v to w, in units of sigma."""

    distance: float  # |w - v|²
    response: float  # <probe, twin - w>
    cost: float  # cost(w)
    slope: float  # |subgradient|²


#: A trial yields the measures at the start, then takes a step of each length (in sigmas) it is sent.
Trial: TypeAlias = Generator[Measures, float, None]


class Stepper(Smoother):
    """Repeats ``w -= length * subgradient``, a relaxed projection onto a supporting hyperplane."""

    #: A step covers this share of the distance to the hyperplane...
    relaxation = 0.25
    #: ...and moves a sample by at most this many sigmas on average, or low noise would be overshot.
    longest = 0.07

    def measure(self, w: Array, threads: int) -> tuple[float, float]:
        """The cost of a batch, and the squared norm of its subgradient; needed by the default `trial`."""
        raise NotImplementedError

    def trial(self, sample: Probed, threads: int) -> Trial:
        """Step the sample and a perturbed twin side by side."""
        v, probe, sigma = sample.data, sample.probes[0], sample.sigma
        w, twin = v.copy(), vectors.combine(1, v, NUDGE * sigma, probe)
        # A filter fits fewer ways near a patch's edge, which would favour too many steps.
        margins = [
            2 * reach if n > 16 * reach else 0 for reach, n in zip(self.halo((1,)), v.shape[1:], strict=True)
        ]
        core = (slice(None), *(slice(m, n - m) for m, n in zip(margins, v.shape[1:], strict=True)))
        counted, scale = native(probe[core]), v.size / v[core].size
        while True:
            cost, slope = self.measure(w, threads)
            response = vectors.inner(counted, twin[core] - w[core], threads) / sigma
            distance = (vectors.norm(w[core] - v[core], threads) / sigma) ** 2
            length = yield Measures(scale * distance, scale * response, cost / sigma, slope)
            for state in (w, twin):
                self.run(state, whole(v.shape[1:]), state, (length * sigma,), threads)

    def search(self, sample: Probed, max_iter: int | None, threads: int) -> Search:
        size, sigma, trial = sample.data.size, sample.sigma, self.trial(sample, threads)
        seen, risks, best = [next(trial)], [1.0], 0
        lengths: list[float] = []
        # The estimate means nothing until lone photons have been worn down, so go at least that far.
        forced = sample.photon / 3 if sample.photon > 1 else 0.0
        while len(lengths) < min(best + _PATIENCE, max_iter or _MAX_STEPS):
            cost, slope = abs(seen[-1].cost), seen[-1].slope
            lengths.append(
                min(self.relaxation * cost / (slope + 1), self.longest * math.sqrt(size / (slope or 1)))
            )
            seen.append(trial.send(lengths[-1]))
            risks.append((seen[-1].distance + 2 * seen[-1].response / NUDGE) / size - 1)
            progress = risks[-1] < risks[best] - _PROGRESS * (1 + len(lengths) / 50)
            if progress or 0 < sum(lengths) < forced:
                best = len(lengths)
        history = {
            "risk": [risk * sigma * sigma for risk in risks],
            "distance": [math.sqrt(one.distance / size) * sigma for one in seen],
            "cost": [one.cost * sigma / size for one in seen],
        }
        return Search(tuple(length * sigma for length in lengths[:best]), best < len(lengths), history)

    def stretch(self, amount: Amount, alpha: float) -> Amount:
        # Mostly by taking more or fewer steps, as a step's length also sets what it treats as flat.
        if alpha == 1 or not amount:
            return amount
        count = math.ceil(min(alpha, 64) * len(amount))
        ends = np.interp(
            np.linspace(0, len(amount), count + 1), np.arange(len(amount) + 1), np.cumsum((0, *amount))
        )
        return tuple((alpha * np.diff(ends)).tolist())
