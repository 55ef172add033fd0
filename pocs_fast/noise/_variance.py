"""Fit a channel's curve, level and clipping to the blocks that look like its noise."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.types import Array
from . import _curve, _floor, _level, _limits
from ._blocks import Blocks, block_means
from ._channel import Channel, spiky
from ._curve import LINE, TABLE, Table
from ._evenness import Evenness
from ._evidence import FALSE_ALARM, LEAST_EFFECT, median, quantiles
from ._level import Cells

# Blocks are widened if more than this share of those that vary hold spikes.
_SPARSE = 0.75
# Data are dots if this share of the blocks hold spikes. Their density is compared over so many blocks a side.
_DOTTED, _REGIONS = 0.25, (2, 4)
# A curve or a level is fitted to no fewer blocks than this, and a pure count to no smaller share of them.
_FEWEST, _COUNTED_SHARE = 16, 1 / 8
# The loudest blocks are those within this of the top, in log variance. They are dropped at most so often.
_LOUD, _REFITS = 1.0, 4
# A curve is no floor if more than this share of the blocks beyond its end lie far below it.
_BELOW = 0.25
# Blocks that scatter about a level by this many times what Gaussian noise gives them are not on it.
_RAGGED = 2.2
# Two lines have the same slope if the log of their ratio is within this.
_SAME_GAIN = 0.15
# A photon is small if it is under this share of the usual deviation: there are over ten in a sample.
_SMALL_EVENT = 0.3
# Blocks of Gaussian noise have a kurtosis near 3. Above this it has long tails; and a block with more
# than the second number times the expected variance is beyond even those.
_LONG_TAILED, _BEYOND_TAILS = 4, 6
# About the standard error of a floor's rise.
_RISE_ERROR = 0.03
# Magnitudes are fitted this many times, each time unfolded by the last fit.
_UNFOLDINGS = 4
# Two terms explain the same thing if each gains at least this share of what the other does, and one of them
# of what both do.
_ALIKE = 0.75
# The calm blocks excuse the loud ones for being this far from the spectrum at most, in logs.
_MOST_EXCUSED = 0.8
# If large photons follow the same law without the loudest blocks, those are excused this much more. The
# allowance for chance vanishes on a large frame, where a detector's slight blur would else pass for stars.
_SAME_LAW_EXCUSES = 0.2
# Texture that raises the variance by some factor colours it by at least this power of that factor.
_TEXTURE_COLOUR = 1 / 3


class White(NamedTuple):
    """A channel's noise if it is white."""

    evenness: Evenness
    variance: float  # the mean, in the blocks' units
    share: float  # of the blocks that look white


def white(channel: Channel) -> White:
    """Fit white noise."""
    blocks, usable = channel.fine()
    if _are_strewn_dots(channel):
        return White(
            Evenness(channel),
            _floor.white_variance(blocks, 1.0 * (usable & (blocks.kurtosis < _LONG_TAILED))),
            1.0,
        )
    sparse = np.count_nonzero(spiky(blocks)) > _SPARSE * np.count_nonzero(blocks.kurtosis)
    if sparse and (wider := channel.blocks(1, staggered=False)):  # these hold several photons
        blocks, usable = wider
    like, variances = _floor.noise_like(blocks, None)
    picked = like & usable
    evenness = _uncontradicted(channel, blocks, usable, picked, variances, None)
    enough = picked.sum() >= max(_FEWEST, _COUNTED_SHARE * np.count_nonzero(blocks.kurtosis))
    if channel.has_gaps and enough and not evenness.varies:
        # The empty blocks are measurements too: no photons, no variance.
        evenness = Evenness(
            channel, _curve.proportional(channel.in_units(blocks.mean[picked]), variances[picked])
        )

    variance = _floor.white_variance(blocks, evenness.scales(blocks, usable), evenness.varies)
    if not evenness.curve.flat and variance:
        scales = evenness.scales(blocks, like & (usable | spiky(blocks)))
        counted = (scales > 0) & (variances * scales < _BEYOND_TAILS * variance)
        weights = 1 / scales[counted]
        # A long tail lifts all of a block's coefficients at once, so the quiet blocks have too little.
        if (blocks.kurtosis[counted] * weights).sum() > _LONG_TAILED * weights.sum():
            variance = max(variance, float(variances[counted].sum() / weights.sum()))
    return White(evenness, variance, float(picked.sum() / max(usable.sum(), 1)))


def _are_strewn_dots(channel: Channel) -> bool:
    """Whether the data are dots, strewn evenly. As photons they would show nothing, so they are signal."""
    blocks, _ = channel.fine()
    if np.count_nonzero(spiky(blocks)) < _DOTTED * len(blocks.kurtosis):
        return False
    values = channel.in_units(channel.patches)
    for width in _REGIONS:
        region = tuple(min(width * side, n) for side, n in zip(blocks.shape, values.shape[1:], strict=True))
        means = block_means(values, region, channel.threads)
        most = _floor.chi_square_quantile(1 - FALSE_ALARM, means.size) / means.size
        if means.var() > most * values.var() / math.prod(region):
            return False
    return True


def coloured(channel: Channel) -> tuple[Evenness, _floor.Floor] | None:
    """The evenness if the noise has the floor's spectrum, and the floor of the finest blocks under it.

    Texture has much the spectrum of coloured noise, and a curve or a level would follow it. So they are
    kept only if they leave the quiet blocks as even as noise alone would; and anything but the line of
    shot noise, only if those were clearly less even without it.
    """
    found, evenness = channel.blocks(0, staggered=True), Evenness(channel)
    if found is None or (floor := _floor.floor(found[0], evenness.scales(*found))) is None:
        return None
    blocks, usable = found
    (uneven,) = quantiles(floor.scores[usable], 0.75)
    if uneven > LEAST_EFFECT:
        like, variances = _floor.noise_like(blocks, floor.spectrum)
        for richest in (TABLE, LINE):
            fitted = _uncontradicted(
                channel, blocks, usable, like & usable, variances, floor.spectrum, richest
            )
            evened = _floor.floor(blocks, fitted.scales(blocks, usable)) if fitted.varies else None
            if evened is None:
                break
            shot = fitted.curve.straight and fitted.level is None
            highest = (
                min(2 * _floor.EVEN, floor.rise + _RISE_ERROR)
                if shot
                else min(_floor.EVEN, floor.rise - 3 * _RISE_ERROR)
            )
            if evened.rise < highest and quantiles(evened.scores[usable], 0.75)[0] < uneven:
                evenness, floor = fitted, evened
                break
    return evenness, floor


def _uncontradicted(
    channel: Channel,
    blocks: Blocks,
    usable: Array,
    picked: Array,
    variances: Array,
    spectrum: Array | None,
    richest: int = TABLE,
) -> Evenness:
    """Fit the picked blocks, leaving out the loudest for as long as the others show them to be texture.

    Some of a fine texture passes for noise, and a curve or a level would follow it. But noise hides the
    scene best where there is most of it, and follows one law at every intensity.
    """
    trusted, before, colouring = usable, None, _floor.Colouring(blocks, spectrum)
    for _ in range(_REFITS):
        found = _fit(channel, blocks, picked & trusted, variances, richest)
        if not found.varies:
            return found
        expected = found.expected(blocks)[0]
        # Noise is a floor: where the curve goes on beyond what it was fitted to, few blocks lie below it.
        beyond = usable & (expected > LEAST_EFFECT * expected[picked & trusted].max())
        if np.count_nonzero(variances[beyond] < expected[beyond] / LEAST_EFFECT**2) > max(
            _BELOW * beyond.sum(), 1
        ):
            break
        # Crowded stars follow the law of large photons. But noise of those would hide any scene.
        large_events = found.curve.steepness > _SMALL_EVENT * math.sqrt(median(expected))
        loud, excess = _loudest(colouring, trusted, expected, strict=large_events)
        textured = excess > 0
        if found.level is not None and (loud & picked).any():  # stripes leave it ragged too
            scatter = np.log(variances[loud & picked] / expected[loud & picked]).std()
            textured |= (
                spectrum is None
                and scatter > _RAGGED * math.sqrt(2 / blocks.coefficients)
                and found.curve.flat
            )
        shot = found.curve.straight and found.level is None
        same_law = shot and before is not None and abs(math.log(found.curve.slope / before)) < _SAME_GAIN
        if not textured or (same_law and (not large_events or excess < _SAME_LAW_EXCUSES)):
            return found
        trusted, before = trusted & ~loud, found.curve.slope if shot else None
        richest = LINE if found.level is None else richest
        if not trusted.any():
            break
    return Evenness(channel)


def _loudest(colouring: _floor.Colouring, among: Array, expected: Array, strict: bool) -> tuple[Array, float]:
    """The blocks where most noise is expected, and how far off the spectrum they are beyond excuse."""
    logs = np.log(expected)
    low, high = quantiles(logs[among], 0.02, 0.98)
    edge = min((high - low) / 2, _LOUD)
    loud, calm = among & (logs >= high - edge), among & (logs <= low + edge)
    distance, error = colouring.among(loud, expected)
    excused = max(math.log(LEAST_EFFECT), 0 if strict else min(_TEXTURE_COLOUR * (high - low), _MOST_EXCUSED))
    if distance > excused + 2 * error and not strict:  # the scene may be textured all over
        excused = max(excused, min(colouring.among(calm, expected)[0], _MOST_EXCUSED))
    return loud, distance - excused - 2 * error


def _fit(channel: Channel, blocks: Blocks, picked: Array, variances: Array, richest: int) -> Evenness:
    """The curve, the level and the clipping that the picked blocks' variances show."""
    picked = np.flatnonzero(picked & (variances > 0))
    picked = picked[blocks.mean[picked].argsort()]
    x, variances = channel.in_units(blocks.mean[picked]), variances[picked]
    if len(x) * blocks.independent < _FEWEST:
        return Evenness(channel, _curve.constant(np.log(variances)) if len(x) else _curve.UNIT)
    cells = channel.cells(blocks).take(picked)
    found = Evenness(channel)
    ends = (
        (None, channel.piles[1]) if channel.has_gaps else channel.piles
    )  # clipped noise leaves no block empty
    if channel.is_complex or channel.rician:  # the parts of a complex value have no intensity
        richest = 0
    elif (piled := Evenness(channel, clipped=ends)).folds and _limits.is_clipped(
        piled.folds, x, np.log(variances), cells.folds, blocks.independent
    ):
        found = piled
    unfolded = _limits.unfolded(x, variances, found.folds, channel.rician)
    for _ in range(_UNFOLDINGS if channel.rician else 1):
        curve, level = _curve_and_level(x, np.log(unfolded), cells, blocks.independent, richest)
        found = replace(found, curve=curve, level=level)
        if channel.rician:  # one block says little of how it was folded, so the fit says it instead
            expected = found.expected(blocks)[0][picked]
            factor = _limits.rician_factor(x - found.folds[0], variances, expected)
            found = replace(found, curve=curve._replace(variances=factor * curve.variances))
            unfolded = variances / np.broadcast_to(found.expected(blocks)[1], blocks.mean.shape)[picked]
    return found


def _curve_and_level(
    x: Array, logs: Array, cells: Cells, independent: float, richest: int
) -> tuple[Table, Array | None]:
    """Fit the term that explains more, then each in turn to what the other leaves."""

    def fit_curve(level: Array | None) -> Table:
        if level is None:
            return alone
        return _curve.Fit(x, logs - cells.at(level), cells.folds, independent).best(richest)[0]

    curves = _curve.Fit(x, logs, cells.folds, independent)
    curve, curve_loss = curves.best(richest)
    alone = curve
    if not _level.varies(cells, logs):
        return curve, None
    # Noise rises or falls with the intensity. What has its own place and a middling brightness is an
    # object, such as a lawn; so position must say more than a free table over the intensity does.
    table = curves.free()
    left = logs - np.log(table(x))
    table_loss, plain = _kernels.curves.loss(left), curves.flat_loss
    level, level_loss = None, table_loss
    if not table.humped or _level.varies(cells, left):
        level, level_loss = _level.fit(cells, logs, independent)
    gains = plain - table_loss, plain - level_loss
    alike = min(gains) > _ALIKE * max(gains)
    if alike and max(gains) > _ALIKE * (plain - _level.fit(cells, left, independent)[1]):
        if table.humped:
            return curves.best(min(richest, LINE))[0], None
        if not curve.flat:
            level = None
    if curve.flat and level is None:
        return curve, None
    if level is not None and (curve.flat or level_loss < curve_loss):
        curve = fit_curve(level)
        if curve.flat:
            return curve, level
    for _ in range(2):
        level = _level.fit(cells, logs - np.log(curve(x)), independent)[0]
        curve = fit_curve(level)
        if level is None:
            break
    return curve, level
