"""Estimate the noise in a sample: spikes, then curve and level, then the spectrum."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._stages.mix import mixed
from . import _colour, _floor, _limits, _power, _spectrum, _spikes, _terms, _variance
from ._blocks import Blocks
from ._channel import Channel
from ._evenness import Evenness
from ._evidence import LEAST_EFFECT
from ._model import Noise
from ._sample import Sample

#: What `noise=` may name.
KINDS = ("white", "no-outliers", "outliers", "rician")
#: How the note on a floor that is kept starts, if it is as even as noise, and if it is not.
EVEN_GRAIN, _GRAIN = "an even grain, which may well be noise,", "a correlated grain"

# White noise needs no other explanation if this share of the blocks look like it.
_WHITE_SHARE = 0.25
# Hot pixels that the sample missed are taken to be this frequent.
_UNSEEN = 1e-5
# A spike is more than the noise explains if it lies this many times further beyond its neighbours than a
# deviation and so many events.
_BEYOND_NOISE, _EVENTS = 4, 1.5
# For the estimate only outliers this many deviations out are repaired; the doubtful ones would shrink it.
_CLEAR = 2.0
_SPIKES = 'lone spikes are kept as signal (noise="outliers" removes them)'
_NONE = Noise(0)


class _Fit(NamedTuple):
    """One channel before its spectrum is decided."""

    white: Noise  # the estimate if the noise is white
    evenness: Evenness  # if it has the floor's spectrum
    floor: float  # the floor's deviation, whatever it is
    #: The finest blocks' floor under that evenness; None if the noise looks white.
    finest: _floor.Floor | None = None

    @property
    def channel(self) -> Channel:
        """What was fitted, with its outliers repaired."""
        return self.evenness.channel


def estimate(sample: Sample, kind: str | None, threads: int) -> Noise:
    """The noise in a sample, given what the caller says of its kind."""
    channels = [Channel.of(sample.channel(i), threads, kind == "rician") for i in range(len(sample.patches))]
    if kind == "rician" and sample.parts == 1 and (lowest := min(one.low for one in channels)) < 0:
        raise ValueError(f'noise="rician" is for magnitudes, but x has values down to {lowest:g}')
    if kind == "white":
        return Noise.per_channel(Noise(white_sigma(channel)) for channel in channels)
    fits = [_fit_without_outliers(channel, kind) for channel in channels]
    mixing, patches = None, sample.patches
    if len(fits) > 1 and all(fit.channel.patches.shape == patches.shape[1:] for fit in fits):
        if any(fit.white.outliers for fit in fits):
            patches = np.stack([fit.channel.patches for fit in fits])
        mixing = _colour.mixing(patches, [fit.floor for fit in fits], threads)
    if mixing is None:
        return Noise.per_channel(map(_with_spectrum, fits))
    valid = None if sample.valid is None else np.broadcast_to(sample.valid.all(axis=0), patches.shape)
    return _with_components(
        fits, mixing, sample._replace(patches=mixed(mixing, patches, threads), valid=valid)
    )


def uncoloured(sample: Sample, kind: str | None, threads: int) -> Noise:
    """`estimate` without a spectrum, for blurred data, in which a fine texture looks like coloured noise."""
    if kind == "rician":
        raise ValueError('noise="rician" is for denoising; the blur of a magnitude is not Rician')
    if kind == "white":
        return estimate(sample, kind, threads)
    channels = (Channel.of(sample.channel(i), threads) for i in range(len(sample.patches)))
    return Noise.per_channel(_fit_without_outliers(channel, kind).white for channel in channels)


def components(noise: Noise, sample: Sample, threads: int) -> tuple[Array | None, tuple[Noise, ...]]:
    """The matrix that mixes a sample's channels, if that is of use, and the noise of what it gives."""
    channels = _terms.each_channel(noise, len(sample.patches))
    sigmas = np.array([one.sigma for one in channels])
    if noise.mixing is not None and sigmas.all():
        return noise.mixing, noise.components
    mixing = _colour.mixing(sample.patches, sigmas.tolist(), threads)
    if mixing is None:
        return None, channels
    # Demosaicing and compression make the channels' noise alike, which shifts it between components.
    both = sample, sample._replace(patches=mixed(mixing, sample.patches, threads))
    before, after = (
        np.array([white_sigma(Channel.of(x.channel(i), threads)) for i in range(len(sigmas))]) for x in both
    )
    ratios = after / np.maximum(np.hypot.reduce(mixing * before, axis=1), np.finfo(float).tiny)
    levels = np.hypot.reduce(mixing * sigmas, axis=1) * (
        ratios if ratios.min() ** 2 < 1 / LEAST_EFFECT else 1
    )
    powers = [_terms.power(one) for one in channels]
    spectra = [_power.blend(powers, row) for row in _terms.contributions(channels, mixing)]
    return mixing, tuple(
        Noise(level, spectrum=one if one.size > 1 else None)
        for level, one in zip(levels, spectra, strict=True)
    )


def white_sigma(channel: Channel) -> float:
    """The level of the noise if it is white and even."""
    if channel.empty:
        return 0.0
    blocks, usable = channel.fine()
    return channel.sigma(_floor.white_variance(blocks, usable.astype(float)))


def _fit_without_outliers(channel: Channel, kind: str | None) -> _Fit:
    """Spikes that are outliers are repaired first. Others are signal, and get a note."""
    if channel.empty:
        return _fit(channel, Noise(0))
    step = _limits.step(channel.patches if channel.valid is None else channel.patches[channel.valid])
    rest = Noise(0.0, step=step, rician=channel.rician)
    if kind == "outliers":
        rest = replace(rest, outliers=_UNSEEN)
    if kind == "no-outliers":
        return _fit(channel, rest)
    spikes = _spikes.find(channel, step)
    verdict, explained = _spikes.judge(channel, spikes, step), rest
    if verdict is None or not verdict.two_sided:
        fit = _fit(channel, rest)
        if verdict is None or not (
            verdict := _spikes.judge(channel, _beyond(spikes, channel, fit.white), step)
        ):
            return fit
        if kind != "outliers":
            return fit._replace(white=replace(fit.white, kept=(_SPIKES,)))
        explained = fit.white
    rest = replace(
        rest, outliers=max(verdict.share, rest.outliers), outlier_size=verdict.size, impulses=verdict.impulses
    )
    rough = replace(
        rest,
        sigma=explained.sigma or verdict.sigma,
        gain=explained.gain,
        level=explained.level,
        curve=explained.curve,
    )
    repaired = _terms.outliers(rough, _CLEAR).repair(channel.patches, None, channel.axes, channel.threads)
    return _fit(
        Channel(channel.sample._replace(patches=repaired[None]), channel.threads, channel.rician), rest
    )


def _beyond(spikes: _spikes.Spikes, channel: Channel, noise: Noise) -> _spikes.Spikes:
    """The spikes that the long tails of photons or speckle do not explain."""
    curve, around = _terms.curve(noise), channel.patches.reshape(-1)[spikes.at] - spikes.heights
    deviation = noise.sigma * curve(around, root=True) + _EVENTS * curve.event(around)
    return spikes.pick(np.abs(spikes.heights) > _BEYOND_NOISE * deviation)


def _fit(channel: Channel, rest: Noise) -> _Fit:
    if channel.empty:
        return _Fit(rest, Evenness(channel), 0.0)
    fitted = _variance.white(channel)
    white = fitted.evenness.describe(fitted.variance, rest)
    if fitted.share < _WHITE_SHARE and (coloured := _variance.coloured(channel)):
        evenness, floor = coloured
        return _Fit(white, evenness, channel.unit * math.sqrt(floor.spectrum.mean()), floor)
    return _Fit(white, fitted.evenness, white.sigma)


def _coloured(fit: _Fit, power: Array) -> Noise:
    """A channel's noise with this power, in its blocks' units."""
    noise = fit.evenness.describe(float(power.mean()), fit.white)
    return replace(noise, spectrum=_spectrum_of(power, fit.channel.axes))


def _spectrum_of(power: Array, axes: int) -> Array:
    found: Array = (power / power.mean()).reshape(power.shape[-axes:])
    return found


def _white_under(colour: _spectrum.Colour | None, channel: Channel, sigma: float, curved: bool) -> float:
    """A white deviation, less what the tones or the peaks of a floor add to it."""
    if colour is not None and colour.tonal:
        return min(sigma, channel.unit * math.sqrt(_floor.between_tones(*channel.fine())))
    if colour is not None and colour.one_sided and not curved:
        return min(sigma, channel.one_sided_sigma())
    return sigma


def _kept_as_texture(fit: _Fit, colour: _spectrum.Colour | None, floor: float | None = None) -> Noise:
    """The white noise under a floor that is kept, with a note if that might be noise too."""
    channel, white = fit.channel, fit.white
    if (sigma := _white_under(colour, channel, white.sigma, bool(white.gain or white.curve))) < white.sigma:
        return Evenness(channel).describe((sigma / channel.unit) ** 2, white)
    if colour is None or not colour.is_doubtful:
        return white
    seen = _described(channel, colour)
    if (size := floor or seen.sigma) < math.sqrt(LEAST_EFFECT) * white.sigma:
        return white
    stated = f"pf.Noise({size:.3g}, correlation={tuple(round(r, 2) for r in seen.correlation)})"
    note = f"{EVEN_GRAIN if colour.even else _GRAIN} is kept as texture (noise={stated} removes it)"
    return replace(white, kept=(*white.kept, note))


def _described(channel: Channel, colour: _spectrum.Colour) -> Noise:
    """A floor as even noise."""
    return Noise(
        channel.unit * math.sqrt(colour.power.mean()), spectrum=_spectrum_of(colour.power, channel.axes)
    )


def _with_spectrum(fit: _Fit) -> Noise:
    if fit.finest is None:
        return fit.white
    colour = _spectrum.measure(
        fit.channel, fit.evenness.scales, not fit.evenness.curve.flat, finest=fit.finest
    )
    return _coloured(fit, colour.power) if colour and colour.is_noise else _kept_as_texture(fit, colour)


def _with_components(fits: Sequence[_Fit], mixing: Array, sample: Sample) -> Noise:
    """The spectrum is measured on components, as a camera's differs between luminance and chrominance."""
    channels, parts = [fit.white for fit in fits], [_NONE] * len(fits)
    contributions = _terms.contributions([Noise(fit.floor) for fit in fits], mixing)
    for group in {tuple(np.flatnonzero(row).tolist()) for row in mixing}:
        first = group[0]
        if len(group) == 1:
            channels[first] = noise = _with_spectrum(fits[first])
            parts[first] = Noise(abs(mixing[first, first]) * noise.sigma, spectrum=noise.spectrum)
            continue
        rotated = {i: Channel(sample.channel(i), fits[i].channel.threads) for i in group}
        scales = {i: functools.partial(_mixed_scales, fits, contributions[i]) for i in group}
        curved = not all(fits[i].evenness.curve.flat for i in group)
        luminance = None
        if any(fits[i].finest for i in group):
            luminance = _spectrum.measure(rotated[first], scales[first], curved)
        for i in group:
            parts[i] = _component(rotated[i], scales[i], curved, luminance, i == first)
        for i, row in zip(group, np.linalg.inv(mixing)[list(group)], strict=True):
            if luminance and luminance.is_noise:
                weights = [(row[k] * parts[k].sigma / fits[i].channel.unit) ** 2 for k in group]
                channels[i] = _coloured(
                    fits[i], _power.blend([_terms.power(parts[k]) for k in group], weights)
                )
            else:
                channels[i] = _kept_as_texture(fits[i], luminance, fits[i].floor)
    return replace(Noise.per_channel(channels), mixing=mixing, components=tuple(parts))


def _component(
    channel: Channel,
    scales: _spectrum.Scales,
    curved: bool,
    luminance: _spectrum.Colour | None,
    is_luminance: bool,
) -> Noise:
    """A component's noise. It is coloured only if the luminance's is."""
    if channel.empty:
        return Noise(0)
    if luminance and luminance.is_noise:
        colour = luminance if is_luminance else _spectrum.measure(channel, scales, curved, luminance)
        if colour is not None:
            return _described(channel, colour)
    blocks, usable = channel.fine()
    sigma = channel.sigma(_floor.white_variance(blocks, scales(blocks, usable)))
    return Noise(_white_under(luminance, channel, sigma, curved) if sigma else 0)


def _mixed_scales(fits: Sequence[_Fit], contributions: Array, blocks: Blocks, usable: Array) -> Array:
    """What evens out a component's blocks, from the channels that it mixes."""
    relative = np.zeros(len(usable))
    for fit, weight in zip(fits, contributions, strict=True):
        plain = not weight or not (fit.evenness.varies or fit.evenness.folds)
        relative += weight * (1 if plain else fit.evenness.relative(fit.channel.like(blocks)))
    if blocks.staggered:  # black and white areas are clipped in every channel
        usable = usable & np.any([fit.channel.unclipped(fit.channel.like(blocks)) for fit in fits], axis=0)
    found: Array = usable / relative
    return found
