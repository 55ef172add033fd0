"""Rotate related channels into components that are best denoised separately.

For a photograph these are luminance and two chrominances. Channels whose edges do not coincide,
as with different fluorescent labels, are never mixed.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core.arrays import native
from .._core.types import Array
from .._kernels.threads import effective_n_threads

# Channels are related if the gradients of their signals correlate this strongly.
_RELATED = 0.6
# The gradients are those of means over this many samples a side.
_SIDE = 4
# No fewer gradients than this will do.
_FEWEST = 32


def mixing(patches: Array, sigmas: Sequence[float], threads: int) -> Array | None:
    """A matrix that evens out the noise of the channels and decorrelates their signals; None if no use.

    A channel without noise, such as a blank one, stays apart.
    """
    noisy = [index for index, sigma in enumerate(sigmas) if sigma]
    if len(noisy) < 2:
        return None
    if len(noisy) < len(sigmas):
        if (among := mixing(patches[noisy], [sigmas[index] for index in noisy], threads)) is None:
            return None
        whole = np.eye(len(sigmas))
        whole[np.ix_(noisy, noisy)] = among
        return whole
    block = tuple(_SIDE if n >= 4 * _SIDE else 1 for n in patches.shape[2:])
    cells = [n // side for n, side in zip(patches.shape[2:], block, strict=True)]
    steps = patches.shape[1] * sum(math.prod(cells) // n * (n - 1) for n in cells)
    if steps < _FEWEST:
        return None
    products, team = (
        np.empty((patches.shape[1], len(patches), len(patches))),
        effective_n_threads(threads, patches.size),
    )
    _kernels.sampling.gradient_products(native(patches), block, np.array(sigmas, float), products, team)
    covariance = np.add.reduce(products) / steps
    if not (groups := _related(covariance.tolist(), 2 / math.prod(block))):
        return None
    rotation, mean = np.eye(len(sigmas)), sum(sigmas) / len(sigmas)
    for group in groups:
        within = np.ix_(group, group) if len(group) < len(sigmas) else ...
        axes = np.linalg.eigh(covariance[within])[1].T[::-1].tolist()
        # Each one's largest entry is positive, so luminance rises with light.
        rotation[within] = [axis if max(axis, key=abs) > 0 else [-entry for entry in axis] for axis in axes]
    matrix: Array = rotation * [mean / sigma for sigma in sigmas]
    return matrix


def _related(covariance: list[list[float]], of_noise: float) -> list[list[int]]:
    """The groups of two or more channels that are related, directly or through others."""
    # The noise's share is taken out, but not so far that what is left is mostly chance.
    sizes = [math.sqrt(max(row[i] - of_noise, row[i] / 4)) for i, row in enumerate(covariance)]
    groups: list[list[int]] = []
    for i, row in enumerate(covariance):
        linked = [one for one in groups if any(row[j] > _RELATED * sizes[i] * sizes[j] for j in one)]
        groups = [one for one in groups if one not in linked]
        groups.append([*sorted(itertools.chain(*linked)), i])
    return [group for group in groups if len(group) > 1]
