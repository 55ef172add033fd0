"""Rotate related channels into components that are best denoised separately.

For a photograph these are luminance and two chrominances. Channels whose edges do not coincide,
as with different fluorescent labels, are never mixed.

Of many related channels, such as the bands of a spectrum, a few leading components carry the scene. The
others are *minor*: nearly all noise. Any basis serves for those, so they get a sparse one, and a few of them
stand for the rest in calibration.
"""

import math
from collections.abc import Callable, Sequence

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
# A group of more channels than this may have minor components.
_MANY = 24
# A component is minor if its variance is below this many times the most that noise alone would give.
_MARGIN = 1.2
# So many components are never minor, beyond those that stand out.
_SPARE = 2
# So many minor components stand for all.
_DELEGATES = 6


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
    gradients = np.empty((len(patches), steps))
    team = effective_n_threads(threads, patches.size)
    _kernels.sampling.gradients(native(patches), block, np.array(sigmas, float), gradients, team)
    covariance, of_noise = _products(gradients) / steps, 2 / math.prod(block)
    if not (groups := _related(covariance, of_noise)):
        return None
    rotation, mean = np.eye(len(sigmas)), sum(sigmas) / len(sigmas)
    for group in groups:
        within = np.ix_(group, group) if len(group) < len(sigmas) else ...
        variances, axes = _principal_axes(
            covariance[within], gradients[group] if len(group) > steps else None
        )
        # Each one's largest entry is positive, so luminance rises with light.
        axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
        # The largest variance that noise gives is at the edge of Marchenko and Pastur's law. Neighbouring
        # gradients share a block, so they count for half.
        edge = _MARGIN * of_noise * (1 + math.sqrt(2 * len(group) / steps)) ** 2
        leading = int(np.count_nonzero(variances > edge)) + _SPARE
        sparse = len(group) > max(_MANY, 2 * leading) or len(axes) < len(group)
        rotation[within] = _completed(axes[:leading]) if sparse else axes
    matrix: Array = rotation * [mean / sigma for sigma in sigmas]
    return matrix


def inverse(matrix: Array) -> Array:
    """That of a mixing. If it is a large rotation of scaled channels, it is as sparse."""
    if len(matrix) > _MANY:
        squares = np.einsum("ij,ij->j", matrix, matrix)
        transposed, trial = np.ascontiguousarray((matrix / squares).T), np.cos(np.arange(len(matrix)))
        if np.allclose(matrix @ (transposed @ trial), trial, rtol=0, atol=1e-10):
            return transposed
    return np.linalg.inv(matrix)


def groups(matrix: Array) -> list[list[int]]:
    """The channels that are mixed with one another. Their components have the same numbers."""
    found, used = [], matrix != 0
    left = np.ones(len(matrix), bool)
    for index in range(len(matrix)):
        if left[index]:
            group = used[index] & left
            group[index] = True
            found.append(group.nonzero()[0].tolist())
            left &= ~group
    return found


def delegates(matrix: Array | None, sizes: Callable[[], Array]) -> list[int]:
    """For each component, the one that stands for it: itself, or a minor one that is near it in `sizes`."""
    own = list(range(0 if matrix is None else len(matrix)))
    if matrix is None or len(matrix) <= _MANY:
        return own
    used = matrix != 0
    counts = used.sum(axis=1)
    widest = (used * counts[:, None]).max(axis=0)  # the most channels that a component with each one has
    minor = np.flatnonzero(counts < widest[used.argmax(axis=1)])
    for alike in (
        np.array_split(minor[np.argsort(sizes()[minor])], min(_DELEGATES, len(minor))) if len(minor) else ()
    ):
        for index in alike.tolist():
            own[index] = int(alike[len(alike) // 2])
    return own


def _products(rows: Array) -> Array:
    """``rows @ rows.T``. For a few rows, waking BLAS's threads would cost more than it saves."""
    products: Array = rows @ rows.T if len(rows) > _MANY else np.einsum("ik,jk->ij", rows, rows)
    return products


def _principal_axes(covariance: Array, few: Array | None) -> tuple[Array, Array]:
    """The variances in falling order, and their axes as rows. With `few` gradients, there are fewer."""
    if few is not None and len(few) > _MANY:
        variances, axes = np.linalg.eigh(few.T @ few / few.shape[1])
        half = -(-len(variances) // 2)  # gradients around a square add up to zero, which leaves half as many
        return variances[::-1][:half], np.linalg.qr(few @ axes[:, ::-1][:, :half])[0].T
    variances, axes = np.linalg.eigh(covariance)
    return variances[::-1], axes.T[::-1].copy()


def _completed(leading: Array) -> Array:
    """A rotation that starts with these orthonormal rows, and whose other rows are sparse.

    Each short run of channels gives the directions in it that the leading rows have no part in. What is left
    of neighbouring runs is joined and treated likewise, as in Alpert's wavelets (1993).
    """
    count, size = leading.shape
    rotation, filled = np.zeros((size, size)), count
    runs = [(first, np.eye(min(count, size - first))) for first in range(0, size, count)]
    while len(runs) > 1:
        joined = []
        for (first, left), (_, right) in zip(runs[::2], runs[1::2], strict=False):
            both = np.zeros(np.add(left.shape, right.shape))
            both[: len(left), : left.shape[1]], both[len(left) :, left.shape[1] :] = left, right
            span = slice(first, first + len(both.T))
            turned = np.linalg.qr(both @ leading[:, span].T, "complete")[0].T @ both
            rotation[filled : filled + len(turned) - count, span] = turned[count:]
            filled += len(turned) - count
            joined.append((first, turned[:count]))
        runs = joined + runs[2 * len(joined) :]
    rotation[:count] = leading
    return rotation


def _related(covariance: Array, of_noise: float) -> list[list[int]]:
    """The groups of two or more channels that are related, directly or through others."""
    # The noise's share is taken out, but not so far that what is left is mostly chance.
    sizes = np.sqrt(np.maximum(covariance.diagonal() - of_noise, covariance.diagonal() / 4))
    linked, groups = covariance > _RELATED * sizes * sizes[:, None], []
    left = set(range(len(sizes)))
    while left:
        group = [left.pop()]
        for channel in group:  # it grows on the way
            found = left.intersection(linked[channel].nonzero()[0].tolist()) if left else ()
            group += found
            left.difference_update(found)
        groups.append(sorted(group))
    return [group for group in groups if len(group) > 1]
