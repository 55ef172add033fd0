"""Turn the network's readings of one channel into a `Noise`."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.types import Array, Shape
from .._kernels.threads import share
from .._stages.unbias import magnitude, variance_share
from . import _blocks, _network
from ._blocks import EDGES, KNOTS, Blocks
from ._model import Noise
from ._network import Reading, Verdicts
from ._sample import Sample

# Data count as free of noise only at these log odds: a little smoothing of clean data costs next to nothing.
_SURELY_CLEAN = -2.0
# A term needs these log odds: where one is wrongly found, it is the scene's.
_LIKELY = 0.5
# A curve counts in full only from these, and below them in part.
_SURE = 2.0
# Training does not tell apart variances below this share of the blocks' fine detail; they are no noise.
_NOTHING = 3e-4
# A curve is shot noise's line if it is this near to one, as a root mean square share.
_STRAIGHT = 0.15
# It is speckle's parabola if that misses by less than this share of what the line does.
_CLEARLY = 0.6
_PARABOLA_KNOTS = 16
# A smaller excess kurtosis is within the network's error, and changes the stop by under 0.05 dB.
_LEAST_KURTOSIS = 0.4
# Rounds of unfolding magnitudes; more would only drift.
_RICIAN_ROUNDS = 2
# The unfolded variances are already smooth, so their level is fitted with this low verdict on its penalty;
_SUPPLE = -4.0
# and is kept if its logarithm has this deviation.
_LEAST_LEVEL = 0.15


class Channel(NamedTuple):
    """A channel's range, and its blocks in each view; it has none if it is constant."""

    patches: Array
    valid: Array | None
    low: float
    high: float
    views: list[Blocks]
    extent: Shape
    #: Whether its lines are so short that they were strung into one, which hides any spectrum or level.
    strung: bool = False

    @classmethod
    def of(cls, patches: Array, valid: Array | None, sample: Sample, threads: int) -> "Channel":
        """Measure patches that lie where the sample's do."""
        low, high = _kernels.reductions.value_range(patches.reshape(-1), share(threads, patches.size))
        if high / 2 - low / 2 < np.finfo(patches.dtype).tiny:
            return cls(patches, valid, low, high, [], sample.extent)
        values, known, strung = patches, valid, _blocks.too_short(patches.shape)
        if strung:
            values = sample.orientation.posed(patches).ravel()
            known = None if valid is None else sample.orientation.posed(valid).ravel()
        layout = (
            Sample(values[(None,) * 4], None, np.zeros((1, 3), int), (1, 1, values.size))
            if strung
            else sample
        )
        measured = (_blocks.measure(values, view, low, high) for view in _blocks.views(layout, known))
        return cls(
            patches, valid, low, high, [one for one in measured if one.varying.any()], sample.extent, strung
        )

    @property
    def span(self) -> float:
        """The unit of the blocks' intensities."""
        return self.high - self.low

    @property
    def axes(self) -> int:
        """How many spatial axes the data have."""
        return 3 - next((axis for axis, n in enumerate(self.extent) if n > 1), 2)


class Judgement(NamedTuple):
    """What the network makes of a channel. A volume's views count by how sure it is of each."""

    channel: Channel
    readings: list[Reading]
    trust: list[float]
    verdicts: Verdicts

    @classmethod
    def of(cls, channel: Channel) -> "Judgement":
        """Run the network on each view."""
        readings = [_network.read(blocks) for blocks in channel.views]
        if len(readings) < 2:
            return cls(channel, readings, [1.0], readings[0].verdicts if readings else _network.NOTHING)
        precisions = np.exp([-2 * one.verdicts.error for one in readings])
        table = [one.verdicts for one in readings]
        mean = Verdicts(*np.average(table, 0, precisions).tolist())
        # A correlation along one axis, or layers of different brightness, can hide from a view. So for these
        # terms the views' evidence adds up, and none speaks against.
        evidence = Verdicts(*np.maximum(table, 0).sum(axis=0).tolist())
        verdicts = mean._replace(coloured=evidence.coloured, curve=evidence.curve)
        return cls(channel, readings, (precisions / precisions.sum()).tolist(), verdicts)

    def noise(
        self, *, white: bool = False, even: bool = False, curved: bool = True, rician: bool = False
    ) -> Noise:
        """The variance's terms; with no spectrum if `white`, and neither curve nor level if `even`."""
        channel, verdicts, idle = self.channel, self.verdicts, 3 - self.channel.axes
        if verdicts.noisy < _SURELY_CLEAN:
            return Noise(0.0, rician=rician)
        coloured = verdicts.coloured > _LIKELY and not (white or channel.strung)
        has_curve = verdicts.curve > _LIKELY and curved and not even
        has_level = verdicts.level > _LIKELY and not (even or channel.strung)
        blocks = self._blocks(coloured)
        nodes = channel.views[0].view.nodes
        fitted = _network.fit(blocks.hats, blocks.weights, nodes, verdicts, has_curve, has_level, blocks.logs)
        if has_curve and verdicts.curve < _SURE:
            plain = _network.fit(blocks.hats, blocks.weights, nodes, verdicts, False, has_level, blocks.logs)
            fitted = plain.towards(fitted, (verdicts.curve - _LIKELY) / (_SURE - _LIKELY))
        if rician:
            fitted, has_curve = _unfolded(channel, blocks, fitted, verdicts), False
            has_level = bool(np.log(fitted.by_position).std() > _LEAST_LEVEL) and not channel.strung
        variance = float(np.mean((fitted.by_intensity * fitted.by_position)[blocks.varying]))
        if variance < max(vectors.rounding(channel.patches) ** 2, _NOTHING * math.exp(channel.views[0].unit)):
            return Noise(0.0, rician=rician)

        sigma, typical = channel.span * math.sqrt(variance), float(fitted.by_intensity[blocks.varying].mean())
        terms: dict[str, Any] = {}
        if coloured:
            terms["spectrum"] = _spectrum(self.readings)[(0,) * idle]
        if has_level and len(fitted.level) > 1:
            terms["profile"] = _profile(fitted.level.reshape(nodes[idle:]) + math.log(typical / variance))
            terms["extent"] = channel.extent[idle:]
        if has_curve:
            terms |= _curve(
                channel, sigma, blocks, fitted.by_intensity / typical, fitted.curve - math.log(typical)
            )
        elif not (even or rician) and math.expm1(verdicts.tails) > _LEAST_KURTOSIS:
            terms["kurtosis"] = math.expm1(verdicts.tails)
        return Noise(sigma, rician=rician, **terms)

    def _blocks(self, coloured: bool) -> "_Judged":
        views = []
        for reading, trust in zip(self.readings, self.trust, strict=True):
            blocks, shown = reading.blocks, coloured * float(np.sum(reading.emphasis * reading.spectrum))
            logs = reading.levels.astype(float) + (blocks.unit - shown)
            weights = trust * reading.weights.astype(float)
            views.append(_Judged(blocks.hats, blocks.means, blocks.places, blocks.varying, logs, weights))
        return views[0] if len(views) == 1 else _Judged(*map(np.concatenate, zip(*views, strict=True)))


class _Judged(NamedTuple):
    """The blocks of all views, each with its noise's log variance and its weight in the fit."""

    hats: Array
    means: Array
    places: Array
    varying: Array
    logs: Array
    weights: Array


def _unfolded(
    channel: Channel, blocks: _Judged, fitted: _network.Fitted, verdicts: Verdicts
) -> _network.Fitted:
    """The variance of the complex noise, which has no curve, from that of its magnitudes."""
    logs, supple = np.log(fitted.by_intensity * fitted.by_position), verdicts._replace(level_penalty=_SUPPLE)
    weights = blocks.weights + 0.1 * blocks.varying / len(logs)
    # A faint signal under weak noise looks like none under stronger, so start from an empty background.
    deviations = np.exp(logs / 2) / math.sqrt(magnitude().variance[0])
    for _ in range(_RICIAN_ROUNDS):
        left = variance_share(blocks.means + channel.low / channel.span, [(0.0, deviations)], True)
        fitted = _network.fit(
            blocks.hats, weights, channel.views[0].view.nodes, supple, False, True, logs - np.log(left)
        )
        deviations = np.sqrt(fitted.by_intensity * fitted.by_position)
    return fitted


def _curve(channel: Channel, sigma: float, blocks: _Judged, variances: Array, knots: Array) -> dict[str, Any]:
    """Speckle's parabola or shot noise's line if it fits the variances, whose mean is 1; or else a table."""
    means, places, variances = (
        x[blocks.varying].astype(float) for x in (blocks.means, blocks.places, variances)
    )
    if not np.ptp(means):
        return {}
    weights = 1 / np.square(variances + 0.2)  # relative errors, but for the least variances
    slope, intercept = _line(means, variances, weights)
    rise, start = _line(means, np.sqrt(variances), weights * variances)
    line, parabola = (
        math.sqrt(np.mean(weights * (fit - variances) ** 2))
        for fit in (intercept + slope * means, np.square(start + rise * means))
    )
    if rise > 0 and parabola < min(_CLEARLY * line, _STRAIGHT):  # speckle's holds beyond the blocks' means
        at = np.linspace(0, 1, _PARABOLA_KNOTS) ** 2
        table = np.square(np.maximum(start + rise * at, 0)).clip(variances.min() / 4)
    elif slope > 0 and line < _STRAIGHT:
        level = channel.low + channel.span * (1 - intercept) / slope
        return {"gain": sigma * (sigma / channel.span) * slope, "level": level}
    else:
        along = np.linspace(places.min(), places.max(), 2 * KNOTS - 1)
        at = np.interp(along, np.sort(places), np.sort(means))
        table = np.exp(np.interp(along, np.linspace(0, 1, KNOTS), knots))
    intensities, first = np.unique(channel.low + channel.span * at, return_index=True)
    return {"curve": tuple(zip(intensities, table[first], strict=True)), "level": float(intensities[0])}


def _line(x: Array, y: Array, weights: Array) -> tuple[float, float]:
    """The slope and the intercept, by weighted least squares."""
    centre, typical = (float(np.sum(weights * one) / weights.sum()) for one in (x, y))
    slope = float(np.sum(weights * (x - centre) * y) / np.sum(weights * (x - centre) ** 2))
    return slope, typical - slope * centre


def _profile(grid: Array) -> Array:
    """The deviations for a grid of log variances, on one twice as fine, as they are interpolated linearly."""
    for axis, nodes in enumerate(grid.shape):
        halves = np.arange(2 * nodes - 1)
        grid = (grid.take(halves // 2, axis) + grid.take((halves + 1) // 2, axis)) / 2
    return np.exp(grid / 2)


def _spectrum(readings: list[Reading]) -> Array:
    """The power in equal bins. Each axis of a volume lies in two views, so it takes the root of each."""
    logs: Any = 0.0
    for reading in readings:
        axes = reading.blocks.view.axes
        smooth, mean, spread = _band_maps(len(axes))
        power = np.einsum("kb,b->k", smooth, reading.spectrum)
        power += (reading.spectrum - np.log(np.einsum("bk,k->b", mean, np.exp(power))))[spread]
        side = EDGES[len(axes)][-1]
        ordered = power.reshape((side,) * len(axes)).transpose(np.argsort(axes))
        logs = logs + ordered.reshape([side if axis in axes else 1 for axis in range(3)])
    found: Array = np.exp(logs / min(len(readings), 2))
    normal: Array = found / found.mean()
    return normal


@functools.cache
def _band_maps(axes: int) -> tuple[Array, Array, Array]:
    """From the bands to a block's coefficients by interpolation; back by the mean; and each one's band."""
    edges = np.array(EDGES[axes])
    bins, bands = np.arange(edges[-1]), np.eye(len(edges) - 1)
    smooth = np.array([np.interp(bins, (edges[:-1] + edges[1:] - 1) / 2, band) for band in bands]).T
    mean = bands[:, np.digitize(bins, edges[1:])] / np.diff(edges)[:, None]
    smooth, mean = (one if axes == 1 else np.kron(one, one) for one in (smooth, mean))
    return smooth, mean, mean.argmax(axis=0)
