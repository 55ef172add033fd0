"""Rotate related channels into components that are best denoised separately.

For a photograph these are luminance and two chrominances. Channels whose edges do not coincide,
as with different fluorescent labels, are never mixed.
"""

import numpy as np

from .._core.types import Array
from ._estimation._blocks import block_means

# Channels are related if the gradients of their signals correlate this strongly.
_RELATED = 0.6


def mixing(sample: Array, sigmas: list[float]) -> tuple[Array, Array] | None:
    """A matrix that evens out the noise and decorrelates the signal, and its inverse; None if no use."""
    if len(sample) < 2 or min(sigmas) == 0:
        return None
    scales = np.array(sigmas) / np.mean(sigmas)
    block = tuple(4 if n >= 16 else 1 for n in sample.shape[2:])
    coarse = (*sample.shape[1:2], *(n // side for n, side in zip(sample.shape[2:], block, strict=True)))
    means = np.array(
        [block_means((c - c.flat[0]) / s, block).reshape(coarse) for c, s in zip(sample, sigmas, strict=True)]
    )
    steps = np.concatenate(
        [np.diff(means, axis=a).reshape(len(means), -1) for a in (2, 3, 4)], axis=1, dtype=float
    )
    if steps.shape[1] < 32:
        return None
    covariance = np.einsum("ik,jk->ij", steps, steps) / steps.shape[1]
    # The noise's share is taken out, but not so far that what is left is mostly chance.
    power = np.maximum(covariance.diagonal() - 2 / np.prod(block), covariance.diagonal() / 4)
    linked = covariance > _RELATED * np.sqrt(np.outer(power, power)) + 1e-300
    linked |= np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        linked = linked @ linked
    if linked.sum() == len(linked):
        return None
    rotation = np.zeros_like(covariance)
    for group in {tuple(np.flatnonzero(row)) for row in linked}:
        rotation[np.ix_(group, group)] = np.linalg.eigh(covariance[np.ix_(group, group)])[1].T[::-1]
    return rotation / scales, rotation.T * scales[:, None]


def apply(matrix: Array, channels: Array) -> Array:
    """``matrix @ channels`` along the first axis, rounded the same way for every sample."""
    found = np.zeros_like(channels)
    for (i, j), entry in np.ndenumerate(matrix):
        if entry:
            found[i] += float(entry) * channels[j]
    return found
