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


def explains_better(richer: float, simpler: float, count: float) -> bool:
    """Whether a richer model's loss on `count` independent held-out blocks is significantly the smaller.

    A loss is the summed size of errors in log variance, which are taken as Laplacian. A likelihood ratio on
    held-out data exceeds 1 / α with a chance of at most α (Wasserman, Ramdas and Balakrishnan, "Universal
    inference", 2020).
    """
    return count * (simpler - richer) > -math.log(FALSE_ALARM) * richer


def ranked(values: Array, rank: int) -> float:
    """``np.sort(values, axis=None)[rank]``."""
    found = values.flatten()
    found.partition(rank)
    return float(found[rank])


def median(values: Array) -> float:
    """A median, without `np.median`'s overhead."""
    return ranked(values, values.size // 2)


def quantiles(values: Array, *shares: float) -> list[float]:
    """`np.quantile`, likewise."""
    ordered, found = np.sort(values), []
    for share in shares:
        place = share * (len(ordered) - 1)
        low, high = float(ordered[math.floor(place)]), float(ordered[math.ceil(place)])
        found.append(low if low == high else low + (high - low) * (place % 1))
    return found
