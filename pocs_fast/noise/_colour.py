"""Rotate related channels into components that are best denoised separately.

For a photograph these are luminance and two chrominances. Channels whose edges do not coincide,
as with different fluorescent labels, are never mixed.
"""

import math
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core.arrays import native
from .._core.types import Array, Shape
from .._kernels.threads import share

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
        axes = np.linalg.eigh(covariance[np.ix_(group, group)])[1].T[::-1]
        largest = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
        rotation[np.ix_(group, group)] = axes * np.sign(largest)[:, None]  # so luminance rises with light
    found: Array = rotation * (np.mean(sigmas) / np.array(sigmas))
    return found


def block_means(x: Array, block: Shape, threads: int) -> Array:
    """The mean of each whole block of a batch, less the first sample."""
    sums = np.zeros((len(x), *(n // side for n, side in zip(x.shape[1:], block, strict=True))))
    _kernels.channels.add_blocks(native(x), block, float(x.flat[0]), sums, share(threads, x.size))
    return sums / math.prod(block)
