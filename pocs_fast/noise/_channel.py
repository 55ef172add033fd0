"""Turn the network's readings of one channel into the fields of a `Noise`."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.types import Array, Shape
from .._frames.sampling import Sample
from .._stages.unbias import magnitude
from . import _blocks, _network
from ._blocks import EDGES, KNOTS, Blocks
from ._network import ONSETS, Fitted, Judged, NetworkOutput, Predictions, penalty, presence

# Data count as free of noise only at these log odds: a little smoothing of clean data costs next to nothing.
_SURELY_CLEAN = -2.0
# A term that moves the variance by less than this, as a root mean square share, is left out.
_NEGLIGIBLE = 0.04
# A spectrum matters less if the noise is faint, and may then move it by this much more.
_FAINT_COLOUR = 0.16
# Noise counts as strong there if fine detail is this share of the data's variance.
_STRONG = 0.4
# Up to this share, a curve matters less than heavy tails do.
_SLIGHT = 0.3
# Training does not tell apart variances below this share of the blocks' fine detail; they are no noise.
_NOTHING = 3e-4
# Noise is no larger than the data's spread. But clipping at its mean leaves only this share of its variance.
_LEFT_BY_CLIPPING = 0.34
# The network is sure of its log variance if it expects an error below this.
_SURE = 0.15
# Beyond that, the log variance is raised by this many times the error, but by no more than the second number.
_BENEFIT, _MOST_BENEFIT = 3.0, 1.0
# It is raised less if the noise is under this share of the data's variance,
_LARGE_PART = 0.15
# and by the noise's relative power at the highest frequencies, to this exponent;
_WHITER = 3
# and not at all with these log odds of a curve, as no texture passes for such noise.
_SURE_CURVE = 4.0
# A false level smooths a whole region's texture, so in use it needs this much more in log odds.
_WARY = 1.3
# A curve is shot noise's line if it is this near to one, as a root mean square share.
_STRAIGHT = 0.15
# It is speckle's parabola if that misses by less than this share of what the line does.
_CLEARLY = 0.6
# Where a parabola is tabled, as shares of the range.
_PARABOLA_KNOTS = [(knot / 15) ** 2 for knot in range(16)]
# A smaller excess kurtosis is within the network's error, and changes the stop by under 0.05 dB.
_LEAST_KURTOSIS = 0.4
# Rounds of unfolding magnitudes; more would only drift.
_RICIAN_ROUNDS = 2
# The gaussian variances are already smooth, so their level is fitted with this low prediction on its penalty;
_SUPPLE = -4.0
# and is kept if its logarithm has this deviation.
_LEAST_LEVEL = 0.15


class Channel(NamedTuple):
    """A channel's range, and its blocks in each view; it has none if it is constant."""

    patches: Array
    valid: Array | None
    views: list[Blocks]
    extent: Shape
    #: Whether its lines are so short that they were strung into one, which hides any spectrum or level.
    strung: bool
    low: float = 0.0
    high: float = 0.0

    @classmethod
    def of(cls, patches: Array, valid: Array | None, sample: Sample, threads: int) -> "Channel":
        """Measure patches that lie where the sample's do."""
        values, known, layout, strung = patches, valid, sample, _blocks.too_short(patches.shape)
        if strung:
            values = sample.orientation.posed(patches).ravel()
            known = None if valid is None else sample.orientation.posed(valid).ravel()
            layout = Sample(values[(None,) * 4], None, np.zeros((1, 3), int), (1, 1, values.size))
        views = [
            one for view in _blocks.views(layout, known) if (one := _blocks.measure(values, view, threads))
        ]
        ends = (views[0].low, views[0].high) if views else ()
        return cls(patches, valid, views, sample.extent, strung, *ends)

    @property
    def span(self) -> float:
        """The unit of the blocks' intensities."""
        return self.high - self.low

    @property
    def axes(self) -> int:
        """How many spatial axes the data have."""
        return 3 if self.extent[0] > 1 else 2 if self.extent[1] > 1 else 1


class ChannelEstimate(NamedTuple):
    """What the network makes of a channel. A volume's views count by how sure it is of each."""

    channel: Channel
    readings: list[NetworkOutput]
    trust: list[float]
    predictions: Predictions
    #: How far the noise's spectrum has faded in.
    colour: float

    @classmethod
    def at(
        cls, channel: Channel, readings: list[NetworkOutput], trust: list[float], predictions: Predictions
    ) -> "ChannelEstimate":
        """With these predictions. A spectrum too faint to matter is left out, as white noise is quicker."""
        share = 0.0 if channel.strung else presence(predictions.coloured, "coloured")
        if 0 < share < 1:
            strong = min(math.exp(channel.views[0].unit) / channel.views[0].spread / _STRONG, 1.0)
            least = _NEGLIGIBLE + (1 - strong) * _FAINT_COLOUR
            deviations = [_kernels.sampling.deviation(one.spectrum[None, None, None, 1:]) for one in readings]
            share *= share * max(deviations) >= least
        return cls(channel, readings, trust, predictions, share)

    @classmethod
    def of(cls, channel: Channel, threads: int) -> "ChannelEstimate":
        """Run the network on each view."""
        readings = [_network.read(blocks, threads) for blocks in channel.views]
        if len(readings) < 2:
            return cls.at(channel, readings, [1.0], readings[0].predictions if readings else _network.NOTHING)
        precisions = np.exp([-2 * one.predictions.error for one in readings])
        table = [one.predictions for one in readings]
        mean = Predictions(*np.average(table, 0, precisions).tolist())
        # A correlation or a level along one axis, or layers of different brightness, can hide from a view.
        # So for these terms the views' evidence adds up, and none speaks against.
        evidence = {
            term: ONSETS[term] + sum(max(getattr(one, term) - ONSETS[term], 0) for one in table)
            for term in ONSETS
        }
        predictions = mean._replace(**evidence)
        return cls.at(channel, readings, (precisions / precisions.sum()).tolist(), predictions)

    def terms(
        self,
        *,
        white: bool = False,
        even: bool = False,
        curved: bool = True,
        rician: bool = False,
        shaped: bool = True,
    ) -> dict[str, Any]:
        """The fields of the noise's variance, but for its spectrum; only sigma unless `shaped`.

        It is fitted as if it had no spectrum if `white`, and neither curve nor level if `even`.
        """
        channel, predictions = self.channel, self.predictions
        terms: dict[str, Any] = {"sigma": 0.0, "rician": rician}
        if predictions.noisy < _SURELY_CLEAN:
            return terms
        blocks = self._blocks(0.0 if white else self.colour)
        has_curve, placed = presence(predictions.curve, "curve"), not (even or channel.strung)
        curve = penalty(predictions.curve_penalty, has_curve * (curved and not even))
        level = penalty(predictions.level_penalty, presence(predictions.level - _WARY, "level") * placed)
        fitted = _network.fit(blocks, curve, level)
        has_level = level < math.inf and fitted.level_effect > _NEGLIGIBLE
        if rician:
            fitted, curve = _unfolded(channel, blocks, fitted), math.inf
            has_level = bool(np.log(fitted.factors[1]).std() > _LEAST_LEVEL) and not channel.strung
        least = max(vectors.rounding(channel.patches) ** 2, _NOTHING * math.exp(channel.views[0].unit))
        if fitted.variance < least:
            return terms

        hidden = max(predictions.clipped_below, predictions.clipped_above) > 0 or rician
        most = channel.views[0].spread / (_LEFT_BY_CLIPPING if hidden else 1)
        benefit = 1.0 if white else self._benefit(fitted.variance)
        terms["sigma"] = sigma = channel.span * math.sqrt(min(benefit * fitted.variance, most))
        if not shaped:
            return terms
        if has_level and len(fitted.terms) > KNOTS + 1:
            shift = blocks.unit + math.log(fitted.typical / fitted.variance)
            terms["profile"] = _profile(fitted.terms[KNOTS:].reshape(blocks.nodes[-channel.axes :]) + shift)
            terms["extent"] = channel.extent[-channel.axes :]
        kurtosis = 0.0 if even or rician else math.expm1(predictions.tails)
        curve_terms = {}
        if curve < math.inf and fitted.curve_effect > _NEGLIGIBLE:
            curve_terms = _curve(channel, sigma, blocks.facts, fitted)
            # A curve implies tails of its own. A doubtful or a slight one must not displace heavier ones.
            implied = 2 * (curve_terms.get("gain", 0.0) / sigma) ** 2
            if has_curve == 1 and (fitted.curve_effect > _SLIGHT or kurtosis < implied + _LEAST_KURTOSIS):
                return terms | curve_terms
        return terms | ({"kurtosis": kurtosis} if kurtosis > _LEAST_KURTOSIS else curve_terms)

    @property
    def doubt(self) -> float:
        """By how much the error that the network expects in its log variance is larger than usual."""
        return max(math.exp(min(self.predictions.error, 3.0)) - _SURE, 0.0)

    def _benefit(self, variance: float) -> float:
        """The factor on a doubtful variance.

        Too little costs much if the noise is a large part of the data. Too much costs little if the noise is
        white, as only the finest detail is then taken for it.
        """
        if not (doubt := self.doubt):
            return 1.0
        large = min(variance / self.channel.views[0].spread / _LARGE_PART, 1.0)
        white = (
            math.exp(_WHITER * min(0.0, *(one.faded(self.colour).spectrum[-1] for one in self.readings)))
            if self.colour
            else 1.0
        )
        even = 1 - min(max(self.predictions.curve / _SURE_CURVE, 0.0), 1.0)
        return math.exp(even * min(_BENEFIT * doubt * large * white, _MOST_BENEFIT))

    def spectrum(self) -> Array | None:
        """The power in equal bins along each spatial axis; None if it is white."""
        if not (share := self.colour):
            return None
        power = _spectrum([one.faded(share) for one in self.readings])
        return power.reshape(power.shape[-self.channel.axes :])

    def _blocks(self, colour: float) -> Judged:
        first = self.readings[0]
        units = [one.blocks.unit - (one.faded(colour).raised if colour else 0.0) for one in self.readings]
        view, unit = first.blocks.view, units[0]
        if len(self.readings) == 1:
            return Judged(first.blocks.facts, first.judged, view.hats, view.nodes, unit)
        judged = [
            (one.judged[0] + (own - unit), trust * one.judged[1])
            for one, own, trust in zip(self.readings, units, self.trust, strict=True)
        ]
        facts, hats = zip(*((one.blocks.facts, one.blocks.view.hats) for one in self.readings), strict=True)
        return Judged(np.hstack(facts), np.concatenate(judged, axis=1), np.vstack(hats), view.nodes, unit)


def _unfolded(channel: Channel, blocks: Judged, fitted: Fitted) -> Fitted:
    """The variance of the complex noise, which has no curve, from that of its magnitudes."""
    (means, _, varying), moments = blocks.facts, magnitude()
    variances = fitted.typical * fitted.factors.prod(axis=0)
    weights = blocks.judged[1] + 0.1 * varying / len(means)
    # A faint signal under weak noise looks like none under stronger, so start from an empty background.
    gaussian = variances / moments.variance[0]
    for _ in range(_RICIAN_ROUNDS):
        distances = np.abs(means + channel.low / channel.span) / np.sqrt(gaussian * math.exp(blocks.unit))
        logs = np.log(variances / np.interp(distances, moments.mean, moments.variance, None, 1))
        fitted = _network.fit(
            blocks._replace(judged=np.array([logs, weights], "f")), math.inf, penalty(_SUPPLE)
        )
        gaussian = fitted.typical * fitted.factors.prod(axis=0, dtype=float)
    return fitted


def _curve(channel: Channel, sigma: float, facts: Array, fitted: Fitted) -> dict[str, Any]:
    """Speckle's parabola or shot noise's line if it fits the variances; or else a table."""
    if (shapes := _kernels.variance_fit.shapes(facts, fitted.factors[0])) is None:
        return {}
    (slope, intercept, line), (rise, start, parabola), spread = shapes
    if rise > 0 and parabola < min(_CLEARLY * line, _STRAIGHT):  # speckle's holds beyond the blocks' means
        least = float(fitted.factors[0][facts[2] > 0].min()) / 4
        table = [(at, max(max(start + rise * at, 0) ** 2, least)) for at in _PARABOLA_KNOTS]
    elif slope > 0 and line < _STRAIGHT:
        if slope * spread < _NEGLIGIBLE:
            return {}
        level = channel.low + channel.span * (1 - intercept) / slope
        return {"gain": sigma * (sigma / channel.span) * slope, "level": level}
    else:
        logs = _kernels.variance_fit.table(facts, fitted.terms)
        table = [(at, math.exp(log) / fitted.typical) for at, log in logs]
        table.append((1.0, table[-1][1]))  # no law says that it goes on rising
    low, span = channel.low, channel.span
    knots = {low + span * at: variance for at, variance in reversed(table)}  # the first of equal ones stays
    return {"curve": tuple(sorted(knots.items())), "level": min(knots)}


def _profile(grid: Array) -> Array:
    """The deviations for a grid of log variances, on one twice as fine, as they are interpolated linearly."""
    for axis, nodes in enumerate(grid.shape):
        halves = np.arange(2 * nodes - 1)
        grid = (grid.take(halves // 2, axis) + grid.take((halves + 1) // 2, axis)) / 2
    return np.exp(grid / 2)


def _spectrum(readings: list[NetworkOutput]) -> Array:
    """The power in equal bins. Each axis of a volume lies in two views, so it takes the root of each."""
    logs: Any = 0.0
    for reading in readings:
        axes = reading.blocks.view.axes
        smooth, mean, spread = _band_maps(len(axes))
        power = smooth.dot(reading.spectrum)
        power += (reading.spectrum - np.log(mean.dot(np.exp(power))))[spread]
        side = EDGES[len(axes)][-1]
        ordered = power.reshape((side,) * len(axes))
        ordered = ordered.T if axes[0] > axes[-1] else ordered
        logs = logs + ordered.reshape([side if axis in axes else 1 for axis in range(3)])
    spectrum: Array = np.exp(logs / min(len(readings), 2))
    normal: Array = spectrum * (spectrum.size / spectrum.sum())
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
