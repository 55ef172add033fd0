"""What limits do to noise: quantisation, clipping, and the fold of a magnitude at zero."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _kernels
from .._core.types import Array
from .._stages.unbias import clipping, magnitude
from . import _curve
from ._evidence import explains_better, median

Limits = tuple[float | None, float | None]

# How many values are looked at for a grid, and for a pile at each end.
_FOR_STEP, _FOR_PILES = 2048, 16384
# Values lie on a grid if their gaps are within this share of whole steps, and far above rounding.
_OFF_GRID, _ROUNDINGS = 0.05, 64
# A pile is this share of the samples, and at least this many. Less would bias nothing.
_PILE, _FEWEST = 1e-3, 6
# The variance that is left at a limit is taken as at least this share: the table ends there.
_LEAST_SHARE = 0.05
# The Rayleigh end of the fold is flat, so each round closes only about a third of the distance.
_RICIAN_ROUNDS = 8


def step(values: Array) -> float:
    """The spacing of the values if they lie on a grid, else zero."""
    levels = np.sort(values.reshape(-1)[:: max(values.size // _FOR_STEP, 1) | 1])
    gaps = np.subtract(levels[1:], levels[:-1], dtype=np.float64)
    gaps = gaps[gaps > 0]
    if len(gaps) < 2 or (least := gaps.min()) < _ROUNDINGS * np.spacing(max(-levels[0], levels[-1])):
        return 0.0
    multiples = gaps / least
    on_grid = np.abs(multiples - multiples.round()).max() < _OFF_GRID
    return float(gaps.sum() / multiples.round().sum()) if on_grid else 0.0


def piles(patches: Array, low: float, high: float) -> Limits:
    """The lowest and the highest value, each if samples pile up there."""
    values = patches.reshape(-1)[:: patches.size // _FOR_PILES | 1].copy()
    enough = max(_PILE * values.size, _FEWEST)
    bottom, top = (end if np.count_nonzero(values == end) >= enough else None for end in (low, high))
    return bottom, top


def variance_share(mean: Array, limits: Sequence[tuple[float, Array | float]], rician: bool) -> Array | float:
    """The share of the variance that is left where data have this mean, for each (limit, deviation there)."""
    fold = magnitude() if rician else clipping()
    share: Array | float = 1.0
    for limit, deviation in limits:
        distance = np.abs((mean - limit) / deviation)
        share = share * np.interp(distance, fold.mean, fold.variance, None if rician else _LEAST_SHARE, 1)
    return share


def unfolded(mean: Array, variance: Array, limits: Sequence[float], rician: bool) -> Array:
    """Each block's variance before the fold, from its own mean and variance alone."""
    fold, found = magnitude() if rician else clipping(), variance
    for limit in limits:
        ratio = np.abs(mean - limit) / np.sqrt(variance)
        found = found / np.interp(ratio, fold.mean / np.sqrt(fold.variance), fold.variance, right=1)
    return found


def rician_factor(mean: Array, variance: Array, expected: Array) -> float:
    """What the expected variances must be multiplied by, to give the blocks' own once they are folded."""
    factor = 1.0
    for _ in range(_RICIAN_ROUNDS):
        share = variance_share(mean, [(0.0, np.sqrt(factor * expected))], True)
        factor = median(variance / (share * expected))
    return factor


def is_clipped(limits: Sequence[float], mean: Array, logs: Array, folds: Array, independent: float) -> bool:
    """Whether the log variances of blocks with rising means fall towards the limits as clipping makes them.

    The zeros of a photon count pile up too, but there the variance falls along a line. Removing a bias
    from them would lose light, so clipping must beat the line, and speckle's parabola too.
    If both ends are piled, a tie will do.
    """
    variances, count, flat_loss = np.exp(logs), independent * len(logs), _kernels.curves.flat_loss
    before = np.log(unfolded(mean, variances, limits, False))
    line, _ = _curve.Fit(mean, before, folds, independent).best(_curve.LINE)
    deviations = [(limit, math.sqrt(line.at(limit))) for limit in limits]
    clipped = flat_loss(logs - np.log(line(mean) * variance_share(mean, deviations, False)))
    richest = _curve.LINE if max(limits) > mean[-1] else _curve.PARABOLA
    plain = _curve.Fit(mean, logs, folds, independent).best(richest)[1]
    if max(limits) < mean[-1]:
        counted = logs - np.log(_curve.proportional(mean, variances)(mean))
        speckled = 2 * counted - logs  # over the square of that line
        plain = min(plain, flat_loss(counted), flat_loss(speckled))
    tie = len(limits) == 2 and line.flat and not explains_better(plain, clipped, count)
    return tie or explains_better(clipped, plain, count)
