"""When a term of the model is kept."""

import math
from statistics import NormalDist

import numpy as np

from .._core.types import Array

#: The chance that a test finds a term in noise that has none.
FALSE_ALARM = 1e-4
#: The same as a number of standard errors.
SIGNIFICANT = NormalDist().inv_cdf(1 - FALSE_ALARM)
#: A term must also change the variance by this factor. Texture that passes for noise changes it by less,
#: and a quarter either way costs under 0.05 dB, as the risk is flat near its minimum.
LEAST_EFFECT = 1.5

# A block this far from a fit, in log variance, is signal; how much further does not matter.
_FARTHEST = 3.0


def loss(errors: Array) -> float:
    """The summed size of errors in log variance."""
    return float(np.minimum(np.abs(errors), _FARTHEST).sum())


def explains_better(richer: Array, simpler: Array, independent: float) -> bool:
    """Whether a richer model's errors on held-out blocks are significantly smaller than a simpler one's.

    The errors are taken as Laplacian. A likelihood ratio on held-out data exceeds 1 / α with a chance
    of at most α (Wasserman, Ramdas and Balakrishnan, "Universal inference", 2020).
    """
    return independent * len(richer) * (loss(simpler) - loss(richer)) > -math.log(FALSE_ALARM) * loss(richer)


def medians(groups: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The median of the values in each of `count` groups, and how many there are; empty groups hold junk."""
    sizes = np.bincount(groups, minlength=count)
    low, span = values.min(), np.ptp(values) + 1
    ordered = np.sort(groups * span + (values - low))
    starts = np.cumsum(sizes) - sizes
    middle = ordered.take(starts + (sizes - 1) // 2, mode="clip") + ordered.take(
        starts + sizes // 2, mode="clip"
    )
    return middle / 2 - np.arange(count) * span + low, sizes


def median(values: Array) -> float:
    """A median, without `np.median`'s overhead."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
