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
#: A penalty's logarithm is its prediction less this.
USUAL_PENALTY = 3.0
#: That logarithm is cut off at plus or minus this.
PENALTY_RANGE = 9.0
#: A spectrum, a curve and a level each fade in over this much of the log odds that they are there.
FADE = 2.0
#: The log odds at which each starts to fade in.
ONSETS = {"coloured": -1.5, "curve": -1.5, "level": -0.5}
#: Half way there, a curve or a level has this much more penalty, which about halves its slope.
FADING_PENALTY = 40.0
# The weight of the first-difference penalty, relative to the second. It keeps a term flat where no block is.
_SLOPING = 0.1
# This much holds the level's mean at zero, which leaves the overall variance to the curve.
_RIDGE = 0.01


class Predictions(NamedTuple):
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


_LOG_SIZE = Predictions._fields.index("log_size")
#: The predictions on a constant.
NOTHING = Predictions(*[-math.inf] * len(Predictions._fields))


class NetworkOutput(NamedTuple):
    """The network's outputs for one view. Variances are relative to the unit of its statistics."""

    blocks: Blocks
    predictions: Predictions
    spectrum: Array  # the log of each band's variance, where their mean is 1
    judged: Array  # each block's log variance, if the spectrum is white; and its weight in the fit
    raised: float  # by how much the spectrum raises those log variances

    def faded(self, share: float) -> "NetworkOutput":
        """With this share of its log spectrum, which is above zero."""
        if share == 1:
            return self
        spectrum = share * self.spectrum
        norm = math.log(np.exp(spectrum).dot(band_shares(len(self.blocks.view.axes))))
        return self._replace(spectrum=spectrum - norm, raised=share * self.raised - norm)


def presence(log_odds: float, term: str) -> float:
    """How far a term with these log odds has faded in, from 0 to 1."""
    return min(max((log_odds - ONSETS[term]) / FADE, 0.0), 1.0)


def penalty(prediction: float, share: float = 1.0) -> float:
    """The weight of a term's roughness in the fit. It grows without limit as the term fades out."""
    usual = math.exp(min(max(prediction - USUAL_PENALTY, -PENALTY_RANGE), PENALTY_RANGE))
    return usual + FADING_PENALTY * (1 / share - 1) ** 2 if share else math.inf


@functools.cache
def parameters(axes: int) -> Array:
    """The weights for blocks with this many axes, in the order in which the kernel reads them."""
    with np.load(WEIGHTS, allow_pickle=False) as file:
        names = sorted(name for name in file if name.startswith(f"{axes}d"))
        return np.concatenate([file[name].ravel() for name in names], dtype=np.float32)


def read(blocks: Blocks, threads: int = 1) -> NetworkOutput:
    """Run the network."""
    view = blocks.view
    weights, shares = parameters(len(view.axes)), band_shares(len(view.axes))
    spectrum, judged = np.empty_like(shares), np.empty((2, len(view.starts)), np.float32)
    predictions, raised = _kernels.network.forward(
        weights, blocks.table, view.hats, shares, spectrum, judged, view.team(threads)
    )
    predictions[_LOG_SIZE] += blocks.unit / 2
    return NetworkOutput(blocks, Predictions._make(predictions), spectrum, judged, raised)


@functools.lru_cache(maxsize=32)
def roughness(nodes: Shape) -> Array:
    """That of the curve and then of a level with these nodes, as one quadratic form."""
    count = math.prod(nodes)
    penalty = np.zeros((KNOTS + count, KNOTS + count))
    penalty[:KNOTS, :KNOTS] = _roughness((KNOTS,))
    penalty[KNOTS:, KNOTS:] = _roughness(nodes) + _RIDGE * np.eye(count) / count
    return penalty


def _roughness(shape: Shape) -> Array:
    basis = np.eye(math.prod(shape)).reshape(-1, *shape)
    penalty = np.zeros((len(basis),) * 2)
    for axis in range(1, basis.ndim):
        for order, weight in ((1, _SLOPING), (2, 1.0)):
            differences = np.diff(basis, order, axis).reshape(len(basis), -1)
            penalty += weight * np.einsum("ik,jk->ij", differences, differences)
    return penalty / len(basis)


class Judged(NamedTuple):
    """The blocks of all views, each with its noise's log variance and its weight in the fit."""

    facts: Array
    judged: Array
    hats: Array
    nodes: Shape
    unit: float  # what the log variances are relative to


class Fitted(NamedTuple):
    """A curve and a level. Variances are shares of the range's square."""

    variance: float  # the mean over the blocks
    typical: float  # the curve's mean, relative to the unit
    terms: Array  # the log variance at each knot, relative to the unit, and then at each node
    factors: Array  # what the curve gives each block over its mean, and what the level does
    curve_effect: float  # the deviation of the first of those
    level_effect: float  # that of the second, over their mean


def fit(blocks: Judged, curve: float, level: float) -> Fitted:
    """Fit the log variances with these penalties; infinity leaves a term flat."""
    form = roughness(blocks.nodes)
    terms, factors = np.empty(len(form)), np.empty_like(blocks.judged)
    variance, typical, *effects = _kernels.variance_fit.fit(*blocks[:3], form, curve, level, terms, factors)
    return Fitted(variance * math.exp(blocks.unit), typical, terms, factors, *effects)
