"""Tell the floor of noise that all blocks stand on from the texture that some add.

Two facts about Gaussian noise do the work. A block's total energy is independent of how it is shared
among the coefficients, so blocks can be picked for their shape and measured by their total. And any two
sets of coefficients are independent, so blocks can be ranked by one set and measured in the other.
Neither choice biases the result.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.types import Array, Shape
from ._blocks import Blocks, frequencies
from ._evidence import median, quantiles, ranked

# Of the blocks that hold nothing but noise, these shares are dropped as too red and as too lopsided.
# The first is high because texture is nearly always red, and blocks are many.
_TOO_RED, _TOO_LOPSIDED = 0.2, 0.05
_RED_DEVIATIONS = NormalDist().inv_cdf(1 - _TOO_RED)
# A coefficient with less than this share of the mean variance may hold only rounding, and is not read.
_FAINT = 0.1

# The share of blocks, quietest first, that an estimate of white noise always uses, and their least number.
_QUIET_SHARE, _QUIET_BLOCKS = 0.05, 8
# The share if their scales were fitted: the very quietest are then those whose variance was overrated.
_FITTED_SHARE = 0.25
# Below this many coefficients, the estimate's scatter matters more than a little texture.
_SCARCE = 2000
# Fine stripes leave the low band quiet. A high band this many deviations above the usual has them.
_STRIPED = 5
# Texture that is left in the low band is in the high band too: the estimate falls by this power of
# their ratio. Like the shares below, it was chosen on the tuning half of the benchmark's images.
_DISCOUNT = 0.8

#: A floor that rises by less than this, in logs, has next to no scene in it.
EVEN = 0.15
# One that rises by this much clearly has; and an even one is the mean of this share of the blocks.
_UNEVEN, _CLEAR_SHARE = 0.35, 0.4
# Larger blocks are few, so their rise is allowed this much more over the root of their number.
_COARSE_ERROR = 1.5
# An edge can lie in one half of a block's coefficients alone, so a half counts for at most this many medians.
_CAP = 3
# The median of a squared unit Gaussian.
_MEDIAN_ENERGY = NormalDist().inv_cdf(0.75) ** 2
# A coloured floor is the mean of this share of the blocks. Where another component says which half
# are quiet, only the few with an edge of their own are left out of those.
_FLOOR_SHARE, _GUIDE_SHARE, _GUIDED_SHARE = 0.2, 0.5, 0.9
# The floor's spectrum and the blocks on it are found from each other, this many times.
_ROUNDS = 3
# Texture shows most at low frequencies, so a rank weighs each by one over its frequency plus this.
_EMPHASIS = 0.15
# No coefficient is whitened as if it had less than this share of the mean variance.
_LEAST_WHITENED = 0.02
# Energies are held in single precision.
_EPS, _TINY = float(np.finfo(np.float32).eps), float(np.finfo(np.float32).tiny)


def _middle(values: Array) -> float:
    """The lower median, above which lie the same values as above `np.median`."""
    return ranked(values, (len(values) - 1) // 2)


def _split(shape: Shape, carriers: Array) -> Array:
    """(6, coefficients): the carriers' low and high half, and four sets that differ in direction too."""
    along = frequencies(shape)
    radial, slant = along.sum(axis=0), along[2] - along[:2].max(axis=0)
    high = carriers & (radial > _middle(radial[carriers]))
    sets = [carriers & ~high, high]
    for half in sets[:2]:
        first = slant > _middle(slant[half]) if half.any() else half
        sets += [half & first, half & ~first]
    return np.array(sets)


@functools.lru_cache(maxsize=64)
def _white_sets(shape: Shape) -> Array:
    return _split(shape, np.ones(math.prod(shape) - 1, bool))


def noise_like(blocks: Blocks, spectrum: Array | None) -> tuple[Array, Array]:
    """Which blocks have the shape of this spectrum, or of white noise; and each one's variance."""
    if spectrum is None:
        weights = sets = _white_sets(blocks.shape)[2:]
    else:
        mean = spectrum.sum() / len(spectrum)
        carriers = spectrum >= _FAINT * mean
        sets = (_white_sets(blocks.shape) if carriers.all() else _split(blocks.shape, carriers))[2:]
        weights = sets * (mean / np.maximum(spectrum, _FAINT * mean))
    counts, sums = sets.sum(axis=1), blocks.bands(weights)
    lows, highs = int(counts[0] + counts[1]), int(counts[2] + counts[3])
    low, high = sums[0] + sums[1], sums[2] + sums[3]
    variance = (low + high) / (lows + highs)
    if not counts.all():
        return variance > 0, variance
    # The log of a ratio of chi-squares is nearly normal, and Bartlett's statistic nearly chi-square.
    redness = math.exp(_RED_DEVIATIONS * math.sqrt(2 / lows + 2 / highs))
    ratios = sums.astype(np.float32) / (
        np.maximum(variance, _TINY).astype(np.float32) * counts[:, None].astype("f")
    )
    bartlett = -np.einsum("k,kb->b", counts.astype("f"), np.log(np.maximum(ratios, _TINY)))
    even = bartlett < chi_square_quantile(1 - _TOO_LOPSIDED, 3)
    return even & (low < redness * lows / highs * high), variance


def chi_square_quantile(share: float, freedom: float) -> float:
    """Wilson and Hilferty's approximation."""
    spread = 2 / (9 * freedom)
    return float(freedom * max(1 - spread + NormalDist().inv_cdf(share) * math.sqrt(spread), 0) ** 3)


def _quietest(scores: Array, share: float, independent: float) -> float:
    """The score that this share of the blocks stay within."""
    count = min(max(int(share * len(scores)), int(_QUIET_BLOCKS / independent)), (len(scores) + 1) // 2)
    return ranked(scores, count - 1)


@functools.lru_cache(maxsize=64)
def _white_bands(shape: Shape) -> Array:
    """(2, coefficients): weights that average the low band and the high band."""
    radial = frequencies(shape).sum(axis=0)
    high = radial > 0.5 * radial.max()
    found: Array = np.array([~high / max(np.count_nonzero(~high), 1), high / np.count_nonzero(high)])
    return found


class Colouring:
    """How far quiet blocks are from a spectrum, or from white.

    It is the log of the ratio of the highest to the lowest of four bands, read in one half of the
    coefficients among the blocks that are quiet in the other.
    """

    def __init__(self, blocks: Blocks, spectrum: Array | None) -> None:
        self._blocks, self._spectrum = blocks, spectrum

    @functools.cached_property
    def _bands(self) -> tuple[Array, Array, float]:
        """(halves, the score and the bands, blocks); what the spectrum gives each band; a band's size."""
        weights, size = _colouring_weights(self._blocks.shape)
        spectrum = self._spectrum
        if spectrum is not None:
            weights = weights * _whitening(spectrum)
        expected = (weights if spectrum is None else weights * spectrum)[:, 1:].sum(axis=(0, 2))
        return self._blocks.bands(weights).reshape(*weights.shape[:2], -1), expected, size

    def among(self, marked: Array, variances: Array) -> tuple[float, float]:
        """That of the quietest quarter of some blocks with these expected variances; and its error."""
        (bands, expected, size), independent = self._bands, self._blocks.independent
        sums, fewest, count = np.zeros(len(expected)), int(_QUIET_BLOCKS / independent), 0
        for half in bands:
            count = _kernels.floors.capped_means(half, marked, variances, _FITTED_SHARE, fewest, _CAP, sums)
        means = (sums / expected + _TINY**2).tolist()
        return math.log(max(means) / min(means)), math.sqrt(4 / size / (count * independent))


@functools.lru_cache(maxsize=64)
def _colouring_weights(shape: Shape) -> tuple[Array, float]:
    """(halves, the low band in it and then the bands in the other, coefficients); and a band's mean size."""
    halves, sets = _checkerboard(shape)[:, None], _white_sets(shape)[2:]
    sets = sets[sets.any(axis=1)]
    weights = np.concatenate([halves * _white_bands(shape)[0], halves[::-1] * sets], axis=1)
    return weights, float(sets.sum(axis=1).mean())


def redness(blocks: Blocks, among: Array) -> float:
    """The median ratio of the low band to the high band in some blocks."""
    low, high = blocks.bands(_white_bands(blocks.shape)).compress(among, axis=1)
    return median(low / np.maximum(high, _EPS * low + _TINY))


def white_variance(blocks: Blocks, scales: Array, fitted: bool = False) -> float:
    """The variance of white noise in the blocks, once multiplied by `scales`; zero leaves one out."""
    weights, used = _white_bands(blocks.shape), np.count_nonzero(scales)
    if not used:
        return 0.0
    highs = int(np.count_nonzero(weights[1]))
    lows = max(blocks.coefficients - highs, 1)
    # Any block whose low band is about as weak as noise alone is quiet too, and steadies the mean.
    # In a short signal only the blocks with a jump need to go.
    scarce = highs <= 8 and blocks.independent * used * highs < _SCARCE
    count, texture, variance = _kernels.floors.quiet_means(
        blocks.bands(weights),
        scales,
        _FITTED_SHARE if fitted else _QUIET_SHARE,
        int(_QUIET_BLOCKS / blocks.independent),
        2.5 if scarce else 0.85 if highs > 6 else 1.0,
        math.exp(_STRIPED * math.sqrt(2 / highs)),
    )
    chance = math.exp(math.sqrt((2 / lows + 2 / highs) / (blocks.independent * count)))
    return (
        variance
        if texture <= chance * variance
        else variance * math.pow(chance * variance / texture, _DISCOUNT)
    )


class Floor(NamedTuple):
    """The quietest blocks, whatever their spectrum."""

    spectrum: Array  # each coefficient's variance
    scores: Array  # every block's whitened energy over the floor's; infinite if it was not read
    independent: float  # how many independent blocks the spectrum averages
    #: In logs: how far the blocks around the 30% quantile lie above the quietest tenth, and those above
    #: the quietest fortieth. Both are zero for Gaussian noise alone, and the second if a tenth is quiet.
    rise: float
    slope: float
    kurtosis: Callable[[], float]  # of the whitened coefficients; 3 for Gaussian noise


@functools.lru_cache(maxsize=64)
def _checkerboard(shape: Shape) -> Array:
    """(2, coefficients). It is staggered, so that each half has some of every row, column and diagonal."""
    i, j, k = np.indices(shape).reshape(3, -1)[:, 1:]
    half = (i + j + k + j // 2) % 2 == 0
    return np.array([half, ~half])


def clearness(rise: float) -> float:
    """From 1 for a floor that is even to 0 for one that clearly has the scene in it."""
    return min(max((_UNEVEN - rise) / (_UNEVEN - EVEN), 0), 1)


def floor(blocks: Blocks, scales: Array, guide: Array | None = None) -> Floor | None:
    """The floor of the blocks whose `scales` are not zero, or of those that the scores `guide` call quiet."""
    used, share = scales > 0, _FLOOR_SHARE
    if guide is not None and used.any():
        used &= guide <= _quietest(guide[used], _GUIDE_SHARE, blocks.independent)
        share = _GUIDED_SHARE
    count = int(np.count_nonzero(used))
    if count * blocks.independent < 2 * _QUIET_BLOCKS or blocks.coefficients < 4:
        return None
    read, emphasis, scales = np.flatnonzero(used), _emphasis(blocks.shape), scales * used
    kept, weights = max(int(share * count), _QUIET_BLOCKS), emphasis

    def quiet_spectrum(weights: Array, count: int) -> tuple[Array, Array, Array]:
        """Each block's weighted energy, the scales of the `count` lowest, and their mean energies."""
        energies, factors = blocks.bands(weights), np.empty(len(scales))
        _kernels.floors.quiet_factors(energies, scales, count, factors)
        spectrum = blocks.spectrum(factors) / count
        return energies, factors, np.maximum(spectrum, _EPS * spectrum.sum() / len(spectrum))

    def cross_ranked(weights: Array, spectrum: Array) -> Array:
        """(2, blocks): each half's energy over the spectrum's, in the order that the other half gives."""
        halves = _checkerboard(blocks.shape) * weights
        mean = spectrum.sum() / len(spectrum)
        halves *= mean / (halves * spectrum).sum(axis=1, keepdims=True)
        first, second = (blocks.bands(halves) * (scales / mean)).take(read, 1)
        found: Array = np.maximum([second[first.argsort()], first[second.argsort()]], _EPS)
        return found

    for _ in range(_ROUNDS):
        energies, factors, spectrum = quiet_spectrum(weights, kept)
        if not spectrum.all():
            return None
        weights = emphasis * _whitening(spectrum)

    crossed = cross_ranked(weights, spectrum)
    spans = (0, count // 40), (0, count // 10), (count // 5, 2 * count // 5)
    lowest, low, middle = (median(crossed[:, start : max(stop, start + 2)]) for start, stop in spans)
    rise, independent = math.log(middle / low), blocks.independent * kept
    kurtosis = functools.partial(_kurtosis, blocks, factors, spectrum)
    relative, scores = np.full(len(used), np.inf), (energies * scales)[read]
    relative[read] = scores / (ranked(scores, kept // 2) or 1)
    if guide is None:
        # Where there is little texture to keep out, the emphasis only biases what it weighs most.
        if clear := clearness(rise - (_COARSE_ERROR / math.sqrt(independent) if blocks.scale else 0)):
            kept = max(int((share + clear * (_CLEAR_SHARE - share)) * count), kept)
            weights = emphasis ** (1 - clear) * _whitening(spectrum)
            spectrum = quiet_spectrum(weights, kept)[2]
            crossed = cross_ranked(weights, spectrum)
        # Picking blocks by their total leaves their shape unbiased, but not their size.
        held_out = crossed[:, :kept]
        spectrum = spectrum * (np.minimum(held_out, _CAP * median(held_out)).sum() / held_out.size)
    return Floor(spectrum, relative, independent, rise, math.log(low / lowest), kurtosis)


@functools.lru_cache(maxsize=64)
def _emphasis(shape: Shape) -> Array:
    found: Array = 1 / (frequencies(shape).sum(axis=0) + _EMPHASIS)
    return found


def _whitening(spectrum: Array) -> Array:
    found: Array = 1 / np.maximum(spectrum * (len(spectrum) / spectrum.sum()), _LEAST_WHITENED)
    return found


def is_steady(blocks: Blocks, scales: Array, floor: Floor) -> bool:
    """Whether the quiet blocks' energies vary far less than noise's would, as with tones and fringes."""
    totals = (blocks.bands(np.ones(blocks.coefficients)) * scales)[scales > 0]
    freedom = floor.spectrum.sum() ** 2 / np.square(floor.spectrum).sum()
    low, middle = quantiles(totals, 0.1, 0.5)
    return bool(middle**2 * chi_square_quantile(0.1, freedom) < low**2 * chi_square_quantile(0.5, freedom))


def between_tones(blocks: Blocks, usable: Array) -> float:
    """The variance of white noise under a few tones, from the coefficients that they leave alone."""
    return median(np.median(blocks.energies[:, usable], axis=0)) / _MEDIAN_ENERGY


def _kurtosis(blocks: Blocks, quiet: Array, spectrum: Array) -> float:
    """That of the coefficients which hold most of the variance, each quiet block scaled to its own size."""
    weights = np.minimum(spectrum, quantiles(spectrum, 0.9)[0])  # the strongest hold shading too
    second, fourth = (blocks.shares(quiet, spectrum.max() / spectrum) * weights).sum(axis=1).tolist()
    return float(fourth / second**2 * weights.sum() * np.count_nonzero(quiet))
