"""Rotate related channels into components that are best denoised separately.

For a photograph these are luminance and two chrominances. Channels whose edges do not coincide,
as with different fluorescent labels, are never mixed.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._core.types import Array
from ._blocks import block_means

# Channels are related if the gradients of their signals correlate this strongly.
_RELATED = 0.6
# The gradients are those of means over this many samples a side; no fewer than the second number will do.
_SIDE, _FEWEST = 4, 32


def mixing(patches: Array, sigmas: Sequence[float], threads: int) -> Array | None:
    """A matrix that evens out the noise of the channels and decorrelates their signals; None if no use."""
    if len(patches) < 2 or min(sigmas) == 0:
        return None
    block = tuple(_SIDE if n >= 4 * _SIDE else 1 for n in patches.shape[2:])
    means = np.array(
        [block_means(x, block, threads) / sigma for x, sigma in zip(patches, sigmas, strict=True)]
    )
    differences = [np.diff(means, axis=axis).reshape(len(means), -1) for axis in (2, 3, 4)]
    steps = np.concatenate(differences, axis=1)
    if steps.shape[1] < _FEWEST:
        return None
    covariance = np.einsum("ik,jk->ij", steps, steps) / steps.shape[1]
    # The noise's share is taken out, but not so far that what is left is mostly chance.
    power = np.maximum(covariance.diagonal() - 2 / math.prod(block), covariance.diagonal() / 4)
    linked = covariance > _RELATED * np.sqrt(np.outer(power, power)) + np.finfo(float).tiny
    linked |= np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        linked = linked @ linked
    if linked.sum() == len(linked):
        return None
    rotation = np.zeros_like(covariance)
    for group in {tuple(np.flatnonzero(row)) for row in linked}:
        rotation[np.ix_(group, group)] = np.linalg.eigh(covariance[np.ix_(group, group)])[1].T[::-1]
    found: Array = rotation * (np.mean(sigmas) / np.array(sigmas))
    return found
