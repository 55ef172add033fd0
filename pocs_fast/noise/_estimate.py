"""Estimate the noise in a sample: each channel, without its outliers, and then their components."""

import functools
import math
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._core.types import Array
from .._frames.sampling import Sample
from .._stages.mix import mixed
from .._stages.neighbours import flat_ranks
from . import _blocks, _colour, _oversampled, _power, _terms
from ._channel import Channel, ChannelEstimate
from ._model import Noise, estimated

#: What `noise=` may name.
KINDS = ("white", "no-outliers", "outliers", "rician")
#: The notes on what is kept, though it may be noise.
SPIKES = 'lone spikes are kept as signal (noise="outliers" removes them)'
GRAIN = "an even grain, which may well be noise, is kept as texture"
UNSURE = "noise is hard to tell from signal here, so its level may be wrong"
HIDDEN = "any noise is hidden by the detail, and is kept"

# The estimate is called unsure if the network has this much doubt of the level.
_NOTABLE_DOUBT = 0.3
# It is also called unsure if the network expects to lose this many dB by keeping noise.
_NOTABLE_SHORTFALL = 2.0
# With noise="white", the log of sigma is raised by this many times the doubt.
_BOLDNESS = 1.5
# Events whose neighbouring samples have this correlation are peaks, and no photons.
_WIDE_PEAKS = 0.8
# Outliers are repaired from these log odds on. A false repair costs far more than a missed one.
_SURELY_OUTLIERS = 0.5
# Hot pixels that the sample missed are taken to be this frequent.
_UNSEEN = 1e-5
# For the estimate only outliers this many deviations out are repaired; nearer ones would shrink it.
_CLEAR = 2.0
# A component with less than this share of another's range is only rounding, as in grey stored as colour.
_ROUNDING = 1e-4
# The mixing evens out the channels' noise. If the components then correct one channel's sigma by this factor
# more than another's, the mixing is found again.
_UNEVEN = 1.2
# The most times that the mixing is found.
_MIXINGS = 2
# A component is nearly all noise if that is this share of its variance.
_ALL_NOISE = 0.8
# So many such components are evidence for the noise of the others.
_FEWEST_QUIET = 4
# The channels share no noise if those components have this share of a channel's sigma.
_UNSHARED = 0.8
# A reading is then put down to texture if it is this many times theirs.
_ABOVE = 1.25
# A stated noise is shifted between components if one has less than this share of its expected variance.
_SHIFTED = 2 / 3
# How many values are looked at for a grid.
_FOR_STEP = 2048
# Values on a grid count as rounded only if they span this many of its steps.
_GRADED = 32
# Rounded values also have this share of neighbours one step apart, which labels and flat graphics lack.
_SLOPING = 0.01
# An impulse is large if it lies this share of the data's range outside its neighbours.
_LARGE_IMPULSE = 0.15
# Impulses have fixed values if this share of the large ones agree.
_AGREEING = 0.8
_FEWEST_IMPULSES = 3
# An object in empty space fills some blocks, so that under this share of their neighbours are equal.
_FEW_EQUAL = 0.25
# Peaks fill at most this share of the blocks that they touch.
_MOST_FILLED = 0.1
# A block is grainy if less than this share of its neighbours are equal.
_MOST_EQUAL = 0.5


class _ChannelNoise(NamedTuple):
    """What was found in one channel."""

    fields: dict[str, Any]  # those of its `Noise`, but for the spectrum
    estimate: ChannelEstimate  # of the patches without the outliers that those name
    rounding: float = 0.0  # the least sigma, if that had to be applied
    slow: Array | None = None  # the spectrum, if it was read from fewer samples

    def spectrum(self) -> Array | None:
        if self.slow is not None:
            return self.slow
        return self.estimate.spectrum() if self.fields["sigma"] else None


def estimate(sample: Sample, kind: str | None, threads: int) -> Noise:
    """The noise in a sample, given what the caller says of its kind."""
    if kind == "white":
        return Noise.per_channel(Noise(_as_white(one, sample, threads)) for one in _channels(sample, threads))
    if kind == "rician" and sample.parts == 1 and (lowest := sample.patches.min()) < 0:
        raise ValueError(f'noise="rician" is for magnitudes, but x has values down to {lowest:g}')
    readings = [_of_channel(one, sample, kind, False, threads) for one in _channels(sample, threads)]
    if (
        len(readings) > 1
        and all(one.slow is None for one in readings)
        and (noise := _mixed(readings, sample, threads))
    ):
        return noise
    noises = [estimated(one.fields | {"spectrum": one.spectrum()}) for one in readings]
    return noises[0] if len(noises) == 1 else Noise.per_channel(noises)


def uncoloured(sample: Sample, kind: str | None, threads: int) -> Noise:
    """`estimate` without a spectrum or components, for blurred data, whose own spectrum tells more."""
    if kind == "rician":
        raise ValueError('noise="rician" is for denoising; the blur of a magnitude is not Rician')
    if kind == "white":
        return Noise.per_channel(map(Noise, _white_sigmas(sample, threads)))
    return Noise.per_channel(
        estimated(_of_channel(one, sample, kind, True, threads).fields) for one in _channels(sample, threads)
    )


def components(noise: Noise, sample: Sample, threads: int) -> tuple[Array | None, tuple[Noise, ...]]:
    """The matrix that mixes a sample's channels, if that is of use, and the noise of what it gives."""
    channels = _terms.each_channel(noise, len(sample.patches))
    sigmas = np.array([one.sigma for one in channels])
    if noise.mixing is not None and np.count_nonzero(noise.mixing[:, sigmas == 0]) == np.sum(sigmas == 0):
        return noise.mixing, noise.components
    mixing = _colour.mixing(sample.patches, sigmas.tolist(), threads)
    if mixing is None:
        return None, channels
    # Demosaicing and compression make the channels' noise alike, which shifts it between components.
    both = sample, sample._replace(patches=mixed(mixing, sample.patches, threads))
    before, after = (np.array(_white_sigmas(one, threads)) for one in both)
    expected = np.hypot.reduce(mixing * before, axis=1)
    ratios = np.divide(after, expected, out=np.ones_like(after), where=expected > 0)
    levels = np.hypot.reduce(mixing * sigmas, axis=1) * (ratios if ratios.min() ** 2 < _SHIFTED else 1)
    spectra = _power.blend([_terms.power(one) for one in channels], _terms.contributions(channels, mixing))
    return mixing, tuple(
        Noise(level, spectrum=one if one.size > 1 else None)
        for level, one in zip(levels, spectra, strict=True)
    )


def _channels(sample: Sample, threads: int) -> list[Channel]:
    patches, valid = sample.patches, sample.valid
    return [
        Channel.of(patches[index], None if valid is None else valid[index], sample, threads)
        for index in range(len(patches))
    ]


def _white_sigmas(sample: Sample, threads: int) -> list[float]:
    estimates = (ChannelEstimate.of(one, threads) for one in _channels(sample, threads))
    return [one.terms(white=True, even=True)["sigma"] for one in estimates]


def _as_white(channel: Channel, sample: Sample, threads: int) -> float:
    """A sigma for one who knows that there is noise. Doubt raises it, up to that of all fine grain."""
    estimate = ChannelEstimate.of(channel, threads)
    sigma: float = estimate.terms(shaped=False)["sigma"]
    if slow := _oversampled.read(estimate, sigma, sample, threads):
        return slow.sigma
    if sigma and not estimate.doubt:
        return sigma
    return max(sigma, min(_grain(channel), sigma * math.exp(_BOLDNESS * estimate.doubt) or math.inf))


def _of_channel(
    channel: Channel, sample: Sample, kind: str | None, white: bool, threads: int
) -> _ChannelNoise:
    estimate, real = ChannelEstimate.of(channel, threads), sample.parts == 1
    predictions, patches = estimate.predictions, channel.patches
    terms = estimate.terms(white=white, curved=real, rician=kind == "rician")
    step = grid_step(patches if channel.valid is None else patches[channel.valid])
    fields: dict[str, Any] = {"step": step, "kept": ()}
    if channel.views and (
        kind == "outliers" or (predictions.outliers > _SURELY_OUTLIERS and kind != "no-outliers")
    ):
        impulses, share = _impulses(patches, channel.axes, channel.span, threads)
        seen = max(predictions.outliers, predictions.spikes) > 0
        fields["outliers"] = min(share or (math.exp(predictions.log_share) if seen else _UNSEEN), 0.5)
        fields["outlier_size"] = seen * channel.span * math.exp(predictions.log_size)
        fields["impulses"] = impulses
        patches = _terms.outliers(estimated(terms | fields), _CLEAR).repair(
            patches, None, channel.axes, threads
        )
        estimate = ChannelEstimate.of(channel := Channel.of(patches, channel.valid, sample, threads), threads)
        terms, predictions = (
            estimate.terms(white=white, curved=real, rician=kind == "rician"),
            estimate.predictions,
        )
    elif predictions.spikes > 0 and kind != "no-outliers":
        fields["kept"] = (SPIKES,)
    if (
        not white
        and kind != "rician"
        and (slow := _oversampled.read(estimate, terms["sigma"], sample, threads))
    ):
        fields["kept"] += _caveats(slow.estimate, slow.sigma)
        return _ChannelNoise(fields | {"sigma": slow.sigma}, estimate, slow=slow.spectrum)
    if terms["sigma"] and _on_empty_baseline(channel) and not _spares_a_baseline(estimate, terms, step):
        terms = {"sigma": 0.0, "rician": terms["rician"]}
    # Counts are whole numbers by nature; their variance follows the intensity.
    finer = terms["sigma"] < step / 3 and not ("gain" in terms or "curve" in terms)
    rounding = _rounding(channel, step) if finer else 0.0
    terms["sigma"] = max(terms["sigma"], rounding)
    if terms["sigma"] and real and kind != "rician":
        below, above = predictions.clipped_below > 0, predictions.clipped_above > 0
        fields["clipped"] = (channel.low if below else None, channel.high if above else None)
    if not white:
        fields["kept"] += _caveats(estimate, terms["sigma"])
    return _ChannelNoise(terms | fields, estimate, rounding)


def _spares_a_baseline(estimate: ChannelEstimate, terms: dict[str, Any], step: float) -> bool:
    """Whether such noise could leave a baseline exactly flat: clipped, rounded away, or as narrow photons."""
    if (
        max(estimate.predictions.clipped_below, estimate.predictions.clipped_above) > 0
        or terms["sigma"] < step
    ):
        return True
    spectrum = estimate.spectrum()
    narrow = spectrum is None or max(_power.neighbour_correlation(_terms.padded(spectrum))) < _WIDE_PEAKS
    return narrow and any(name in terms for name in ("gain", "curve", "kurtosis"))


def _caveats(estimate: ChannelEstimate, sigma: float) -> tuple[str, ...]:
    if estimate.predictions.grain > 0:
        return (GRAIN,)
    if not sigma and estimate.predictions.noisy > 0:
        return (HIDDEN,)
    unsure = estimate.doubt > _NOTABLE_DOUBT or estimate.predictions.shortfall > _NOTABLE_SHORTFALL
    return (UNSURE,) if unsure and sigma else ()


def _mixed(readings: Sequence[_ChannelNoise], sample: Sample, threads: int) -> Noise | None:
    """The noise of channels that are related; None if none are."""
    patches, noise = sample.patches, None
    if any("outliers" in one.fields for one in readings):
        patches = np.stack([one.estimate.channel.patches for one in readings])
    valid = None if sample.valid is None else np.broadcast_to(sample.valid.all(axis=0), patches.shape)
    sigmas = [one.fields["sigma"] for one in readings]
    for _ in range(_MIXINGS):
        if (mixing := _colour.mixing(patches, sigmas, threads)) is None:
            break
        rotated = sample._replace(patches=mixed(mixing, patches, threads), valid=valid)
        noise = _with_components(readings, mixing, rotated, threads)
        before, sigmas = sigmas, [one.sigma for one in noise.channels]
        changes = [a / b for a, b in zip(sigmas, before, strict=True) if b]
        if max(changes) <= _UNEVEN * min(changes):
            break
    return noise


def _with_components(
    readings: Sequence[_ChannelNoise], mixing: Array, rotated: Sample, threads: int
) -> Noise:
    """Sigma and spectrum come from the components, as a camera's differ between luminance and chrominance."""
    notes, parts = [one.fields["kept"] for one in readings], dict[int, Noise]()
    floors = np.sqrt(np.square(mixing * [one.rounding for one in readings]).sum(axis=1)).tolist()
    sizes = functools.cache(lambda: _fine_detail(rotated.patches))
    delegates = _colour.delegates(mixing, sizes)

    @functools.cache
    def measured(index: int) -> Channel:
        valid = None if rotated.valid is None else rotated.valid[index]
        return Channel.of(rotated.patches[index], valid, rotated, threads)

    for first, *others in _colour.groups(mixing):
        if not others:
            sigma = abs(float(mixing[first, first])) * readings[first].fields["sigma"]
            parts[first] = estimated({"sigma": sigma, "spectrum": readings[first].spectrum()})
            continue
        leading = ChannelEstimate.of(_accompanied(measured(first), measured(others[-1]), True), threads)
        estimates = {first: leading} | {
            i: ChannelEstimate.of(_accompanied(measured(i), measured(first), False), threads)
            for i in others
            if delegates[i] == i
        }
        usual = math.hypot(*(mixing[first] * [one.fields["sigma"] for one in readings]).tolist())
        parts |= _component_noises(estimates, floors, usual)
        caveats = _caveats(leading, parts[first].sigma)
        for i in (first, *others):
            notes[i] = (SPIKES,) * (SPIKES in notes[i]) + caveats
    for i, delegate in enumerate(delegates):
        if delegate != i:  # it is nearly all noise, so its detail tells its level
            sigma = parts[delegate].sigma * float(sizes()[i] / (sizes()[delegate] or 1))
            parts[i] = estimated(vars(parts[delegate]) | {"sigma": max(sigma, floors[i])})
    components = tuple(parts[i] for i in range(len(readings)))
    ratios = np.divide.outer(
        [one.sigma for one in components], [one.fields["sigma"] or 1 for one in readings]
    ).T
    shares = np.square(_colour.inverse(mixing) * ratios)  # of each channel's variance, as first estimated
    factors, channels = np.add.reduce(shares, 1), []
    spectra = [_power.WHITE if one.spectrum is None else _terms.padded(one.spectrum) for one in components]
    powers = _power.blend(spectra, shares / np.maximum(factors, sys.float_info.min)[:, None])
    coloured = (shares.dot([one.size > 1 for one in spectra]) > 1e-9 * factors).tolist()
    for index, (one, factor, kept) in enumerate(zip(readings, factors.tolist(), notes, strict=True)):
        fields = one.fields | {"sigma": one.fields["sigma"] * math.sqrt(factor), "kept": kept}
        fields["gain"] = fields.get("gain", 0.0) * factor
        if coloured[index]:
            fields["spectrum"] = powers[(index, *[0] * (3 - readings[0].estimate.channel.axes))]
        channels.append(estimated(fields))
    overall = math.hypot(*(one.sigma for one in channels)) / math.sqrt(len(channels))
    return estimated(
        {"sigma": overall, "channels": tuple(channels), "mixing": mixing, "components": components}
    )


def _component_noises(
    estimates: dict[int, ChannelEstimate], floors: Sequence[float], usual: float
) -> dict[int, Noise]:
    """The noise of related components, which are in falling order of variance.

    If several are nearly all noise, and that is about the `usual` noise of a channel, the channels share
    none. A much higher reading of another component is then the scene's texture.
    """
    noises, quiet = {}, []
    for index, own in estimates.items():
        part = _ChannelNoise(own.terms(shaped=False), own)
        sigma = max(part.fields["sigma"], floors[index])
        noises[index] = estimated({"sigma": sigma, "spectrum": part.spectrum()})
        if own.channel.views and (sigma / own.channel.span) ** 2 > _ALL_NOISE * own.channel.views[0].spread:
            quiet.append(index)
    if len(quiet) < _FEWEST_QUIET:
        return noises
    floor = sorted([noises[index] for index in quiet], key=lambda one: one.sigma)[len(quiet) // 2]
    if floor.sigma > _UNSHARED * usual:
        noises.update({index: floor for index, one in noises.items() if one.sigma > _ABOVE * floor.sigma})
    return noises


def _fine_detail(patches: Array) -> Array:
    """Each channel's mean step between neighbours along the rows."""
    steps: Array = np.abs(np.diff(patches)).mean(axis=(1, 2, 3, 4), dtype=float)
    return steps


def _accompanied(channel: Channel, companion: Channel, leads: bool) -> Channel:
    ratio = companion.span / (channel.span or 1)
    if len(channel.views) != len(companion.views) or not _ROUNDING < ratio < 1 / _ROUNDING:
        return channel
    pairs = zip(channel.views, companion.views, strict=True)
    return channel._replace(views=[_blocks.accompanied(*pair, math.log(ratio), leads) for pair in pairs])


# What the data show of their noise without the network.


def _rounding(channel: Channel, step: float) -> float:
    """The deviation that rounding to this step has added; zero if the values may be exact."""
    if not step or channel.span < _GRADED * step:
        return 0.0
    differences = (np.abs(np.diff(channel.patches, axis=axis)) for axis in range(-channel.axes, 0))
    ones = sum(np.count_nonzero(np.abs(one - step) < step / 4) for one in differences)
    return step / math.sqrt(12) * bool(ones >= _SLOPING * channel.axes * channel.patches.size)


def _on_empty_baseline(channel: Channel) -> bool:
    """Whether most samples are exactly the lowest or the highest, even near those that are not."""
    blocks = channel.views[0]
    if blocks.share_with_few_equal(_FEW_EQUAL) > _MOST_FILLED:
        return False
    return any(
        2 * np.count_nonzero(channel.patches == end) > channel.patches.size
        for end in (channel.low, channel.high)
    )


def _grain(channel: Channel) -> float:
    """The deviation of white noise that would explain all fine detail in the channel's median block."""
    variances = []
    for blocks in channel.views:
        _, middle, high = blocks.broad_bands[:, blocks.equal_neighbours < _MOST_EQUAL]
        if len(middle):
            variances.append(min(math.exp(float(np.median(np.maximum(middle, high)))), blocks.spread))
    return channel.span * math.sqrt(max(variances, default=0.0))


def grid_step(values: Array) -> float:
    """The spacing of the values if they lie on a grid, else zero."""
    levels = values.reshape(-1)[:: values.size // _FOR_STEP | 1].copy()
    levels.sort()
    return _kernels.sampling.grid_step(levels)


def _impulses(patches: Array, axes: int, span: float, threads: int) -> tuple[tuple[float, ...], float]:
    """The low and the high value that nearly all large outliers take, if they do; and their share."""
    excess, spread = flat_ranks(patches, axes, threads)
    large, extremes = np.abs(excess) > _LARGE_IMPULSE * span, []
    for side in (excess < 0, excess > 0):
        among = (
            side & large if np.count_nonzero(side & large) >= _FEWEST_IMPULSES else side
        )  # pepper on black
        levels, counts = np.unique(patches[among], return_counts=True)
        if len(levels) and counts.max() >= max(_FEWEST_IMPULSES, counts.sum() / 2):
            extremes.append(float(levels[counts.argmax()]))
    fixed = np.isin(patches, extremes)
    if np.count_nonzero(fixed & large) < max(_AGREEING * np.count_nonzero(large), _FEWEST_IMPULSES):
        return (), 0.0
    return tuple(extremes), float(np.mean(fixed & (spread > 0) | large))
