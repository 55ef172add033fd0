"""Run the trained network on a view's blocks, and fit a curve and a level to what it says of each."""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.types import Array, Shape
from ._blocks import KNOTS, Blocks, band_shares

WEIGHTS = Path(__file__).with_name("weights.npz")
#: The penalty that leaves a term flat.
RIGID = 1e5
#: Any other penalty's logarithm is its verdict less this,
USUAL_PENALTY = 3.0
#: and is cut off at plus or minus this.
PENALTY_RANGE = 9.0
# Sloping costs this much beside bending, and only keeps a term flat where no block says otherwise.
_SLOPING = 0.1
# This much holds the level's mean at zero, which leaves the overall variance to the curve.
_RIDGE = 0.01


class Verdicts(NamedTuple):
    """What the network says of a whole frame. The first nine are log odds."""

    noisy: float
    coloured: float
    curve: float
    level: float
    clipped_below: float
    clipped_above: float
    outliers: float  # of both signs
    spikes: float  # of one sign
    grain: float  # the scene is a smooth Gaussian field
    log_share: float  # of the outliers or spikes
    log_size: float  # likewise, as a share of the data's range
    tails: float  # log(1 + the excess kurtosis)
    error: float  # the log of the error that it expects in its log variance
    shortfall: float  # the dB that it expects to lose by taking noise for signal
    curve_penalty: float  # the logs of the penalties in the fit
    level_penalty: float


#: The verdicts on a constant.
NOTHING = Verdicts(*[-math.inf] * len(Verdicts._fields))


class Reading(NamedTuple):
    """The network's outputs for one view. Variances are relative to the unit of its statistics."""

    blocks: Blocks
    verdicts: Verdicts
    spectrum: Array  # the log of each band's variance, where their mean is 1
    emphasis: Array  # each band's weight in a block's level
    levels: Array  # each block's log variance, if the spectrum is white
    weights: Array  # each block's, in the fit


@functools.cache
def parameters(axes: int) -> Array:
    """The weights for blocks with this many axes, in the order in which the kernel reads them."""
    with np.load(WEIGHTS, allow_pickle=False) as file:
        names = sorted(name for name in file if name.startswith(f"{axes}d"))
        return np.concatenate([file[name].ravel() for name in names], dtype=np.float32)


def read(blocks: Blocks) -> Reading:
    """Run the network."""
    kernel, axes, (count, hats) = _kernels.network, len(blocks.view.axes), blocks.hats.shape
    shares, scratch = band_shares(axes), np.empty(kernel.SCRATCH * (count + hats), "f")
    outputs = np.empty((2, len(shares)), "f"), np.empty((2, count), "f"), np.empty(kernel.VERDICTS, "f")
    kernel.forward(parameters(axes), blocks.statistics, blocks.hats, KNOTS, shares, scratch, *outputs)
    verdicts = Verdicts(*outputs[2].tolist())
    return Reading(
        blocks, verdicts._replace(log_size=verdicts.log_size + blocks.unit / 2), *outputs[0], *outputs[1]
    )


@functools.lru_cache(maxsize=32)
def penalties(nodes: Shape) -> tuple[Array, Array]:
    """The roughness of the curve and of a level with these nodes, as quadratic forms over all of both."""
    count = math.prod(nodes)
    curve, level = np.zeros((2, KNOTS + count, KNOTS + count))
    curve[:KNOTS, :KNOTS] = _roughness((KNOTS,))
    level[KNOTS:, KNOTS:] = _roughness(nodes) + _RIDGE * np.eye(count) / count
    return curve, level


def _roughness(shape: Shape) -> Array:
    basis = np.eye(math.prod(shape)).reshape(-1, *shape)
    found = np.zeros((len(basis),) * 2)
    for axis in range(1, basis.ndim):
        for order, weight in ((1, _SLOPING), (2, 1.0)):
            differences = np.diff(basis, order, axis).reshape(len(basis), -1)
            found += weight * np.einsum("ik,jk->ij", differences, differences)
    return found / len(basis)


class Fitted(NamedTuple):
    """The log variance at each knot and at each node, and the factor that each term gives each block."""

    curve: Array
    level: Array
    by_intensity: Array
    by_position: Array

    def towards(self, other: "Fitted", share: float) -> "Fitted":
        """This share of the way to another fit, in logarithms."""
        logs = (a + share * (b - a) for a, b in zip(self[:2], other[:2], strict=True))
        return Fitted(*logs, *(a * (b / a) ** share for a, b in zip(self[2:], other[2:], strict=True)))


def fit(
    hats: Array, weights: Array, nodes: Shape, verdicts: Verdicts, curve: bool, level: bool, logs: Array
) -> Fitted:
    """Fit the blocks' log variances by penalised least squares. A term that is not wanted is flat."""
    found = np.zeros(hats.shape[1])
    if not (curve or level):
        found[:KNOTS] = np.sum(weights * logs) / weights.sum()
        return Fitted(
            found[:KNOTS], found[KNOTS:], np.full(len(logs), math.exp(found[0])), np.ones(len(logs))
        )
    strengths = (
        math.exp(min(max(verdict - USUAL_PENALTY, -PENALTY_RANGE), PENALTY_RANGE)) if wanted else RIGID
        for verdict, wanted in ((verdicts.curve_penalty, curve), (verdicts.level_penalty, level))
    )
    system = np.add(*(a * b for a, b in zip(strengths, penalties(nodes), strict=True)))
    _kernels.network.fit(hats, logs, weights, system, found)
    terms = slice(KNOTS), slice(KNOTS, None)
    factors = (np.exp(np.einsum("bk,k->b", hats[:, term], found[term])) for term in terms)
    return Fitted(found[:KNOTS], found[KNOTS:], *factors)
