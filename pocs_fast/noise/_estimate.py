"""Estimate the noise in a sample: each channel, without its outliers, and then their components."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.types import Array
from .._stages.mix import mixed
from . import _blocks, _colour, _facts, _power, _terms
from ._channel import Channel, Judgement
from ._model import Noise
from ._sample import Sample

#: What `noise=` may name.
KINDS = ("white", "no-outliers", "outliers", "rician")
#: The notes on what is kept, though it may be noise.
SPIKES = 'lone spikes are kept as signal (noise="outliers" removes them)'
GRAIN = "an even grain, which may well be noise, is kept as texture"
UNSURE = "noise is hard to tell from signal here, so some of it may be kept"
HIDDEN = "any noise is hidden by the detail, and is kept"

# The network says that it is unsure if it expects to lose this many dB by keeping noise.
_NOTABLE_SHORTFALL = 2.0
# Hot pixels that the sample missed are taken to be this frequent.
_UNSEEN = 1e-5
# For the estimate only outliers this many deviations out are repaired; the doubtful ones would shrink it.
_CLEAR = 2.0
# A component with less than this share of another's range is only rounding, as in grey stored as colour.
_ROUNDING = 1e-4
# The mixing evens out the channels' noise. If the components then correct one channel's sigma by this factor
# more than another's, it is found again,
_UNEVEN = 1.2
# up to this many times in all.
_MIXINGS = 2
# A stated noise is shifted between components if one has less than this share of its expected variance.
_SHIFTED = 2 / 3


def estimate(sample: Sample, kind: str | None, threads: int) -> Noise:
    """The noise in a sample, given what the caller says of its kind."""
    if kind == "white":
        return Noise.per_channel(map(Noise, _white_sigmas(sample, threads)))
    if kind == "rician" and sample.parts == 1 and (lowest := sample.patches.min()) < 0:
        raise ValueError(f'noise="rician" is for magnitudes, but x has values down to {lowest:g}')
    noises, repaired = zip(
        *(_of_channel(one, sample, kind, False, threads) for one in _channels(sample, threads)), strict=True
    )
    patches = np.stack(repaired) if any(one.outliers for one in noises) else sample.patches
    noise = Noise.per_channel(noises)
    for _ in range(_MIXINGS):
        sigmas = np.array([one.sigma for one in noise.channels])
        if (mixing := _colour.mixing(patches, sigmas.tolist(), threads)) is None:
            break
        valid = None if sample.valid is None else np.broadcast_to(sample.valid.all(axis=0), patches.shape)
        rotated = sample._replace(patches=mixed(mixing, patches, threads), valid=valid)
        noise = _with_components(noise.channels, mixing, rotated, threads)
        changes = np.array([one.sigma for one in noise.channels]) / sigmas
        if changes.max() <= _UNEVEN * changes.min():
            break
    return noise


def uncoloured(sample: Sample, kind: str | None, threads: int) -> Noise:
    """`estimate` without a spectrum or components, for blurred data, whose own spectrum tells more."""
    if kind == "rician":
        raise ValueError('noise="rician" is for denoising; the blur of a magnitude is not Rician')
    if kind == "white":
        return estimate(sample, kind, threads)
    return Noise.per_channel(
        _of_channel(one, sample, kind, True, threads)[0] for one in _channels(sample, threads)
    )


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
    masks = [None] * len(sample.patches) if sample.valid is None else sample.valid
    return [Channel.of(*pair, sample, threads) for pair in zip(sample.patches, masks, strict=True)]


def _white_sigmas(sample: Sample, threads: int) -> list[float]:
    return [Judgement.of(one).noise(white=True, even=True).sigma for one in _channels(sample, threads)]


def _of_channel(
    channel: Channel, sample: Sample, kind: str | None, white: bool, threads: int
) -> tuple[Noise, Array]:
    """A channel's noise, and its patches without the outliers that this names."""
    judgement, real = Judgement.of(channel), sample.parts == 1
    verdicts, patches = judgement.verdicts, channel.patches
    noise = judgement.noise(white=white, curved=real, rician=kind == "rician")
    found: dict[str, Any] = {
        "step": _facts.step(patches if channel.valid is None else patches[channel.valid])
    }
    if channel.views and (kind == "outliers" or (verdicts.outliers > 0 and kind != "no-outliers")):
        impulses, share = _facts.impulses(patches, channel.axes, channel.span, threads)
        seen = max(verdicts.outliers, verdicts.spikes) > 0
        found["outliers"] = min(share or (math.exp(verdicts.log_share) if seen else _UNSEEN), 0.5)
        found["outlier_size"] = seen * channel.span * math.exp(verdicts.log_size)
        found["impulses"] = impulses
        repair = _terms.outliers(replace(noise, **found), _CLEAR)
        patches = repair.repair(patches, None, channel.axes, threads)
        judgement = Judgement.of(channel := Channel.of(patches, channel.valid, sample, threads))
        noise = judgement.noise(white=white, curved=real, rician=kind == "rician")
    elif verdicts.spikes > 0 and kind != "no-outliers":
        found["kept"] = (SPIKES,)
    if noise.sigma and real and kind != "rician":
        ends = zip((channel.low, channel.high), judgement.verdicts[4:6], strict=True)
        found["clipped"] = tuple(end if odds > 0 else None for end, odds in ends)
    if not white:
        found["kept"] = (*found.get("kept", ()), *_doubts(judgement, noise))
    return replace(noise, **found), patches


def _doubts(judgement: Judgement, noise: Noise) -> tuple[str, ...]:
    if judgement.verdicts.grain > 0:
        return (GRAIN,)
    if not noise.sigma and judgement.verdicts.noisy > 0:
        return (HIDDEN,)
    return (UNSURE,) if judgement.verdicts.shortfall > _NOTABLE_SHORTFALL else ()


def _with_components(noises: Sequence[Noise], mixing: Array, rotated: Sample, threads: int) -> Noise:
    """Sigma and spectrum come from the components, as a camera's differ between luminance and chrominance."""
    measured, notes = _channels(rotated, threads), [one.kept for one in noises]
    parts = [Noise(abs(mixing[i, i]) * one.sigma, spectrum=one.spectrum) for i, one in enumerate(noises)]
    for first, *others in {
        tuple(np.flatnonzero(row).tolist()) for row in mixing if np.count_nonzero(row) > 1
    }:
        leading = Judgement.of(_accompanied(measured[first], measured[others[-1]], True))
        for i in (first, *others):
            part = leading if i == first else Judgement.of(_accompanied(measured[i], measured[first], False))
            found = part.noise()
            parts[i] = Noise(found.sigma, spectrum=found.spectrum)
            notes[i] = (SPIKES,) * (SPIKES in notes[i]) + _doubts(leading, parts[first])
    ratios = np.divide.outer([one.sigma for one in parts], [one.sigma for one in noises]).T
    shares = np.square(np.linalg.inv(mixing) * ratios)  # of each channel's variance, as first estimated
    powers = _power.blend([_terms.power(one) for one in parts], shares)
    channels = [
        replace(
            noise,
            sigma=noise.sigma * math.sqrt(factor),
            gain=noise.gain * factor,
            correlation=(),
            spectrum=power[(0,) * (3 - measured[0].axes)] / power.mean()
            if np.ptp(power) > 1e-9 * factor
            else None,
            kept=kept,
        )
        for noise, factor, power, kept in zip(noises, shares.sum(axis=1).tolist(), powers, notes, strict=True)
    ]
    return replace(Noise.per_channel(channels), mixing=mixing, components=tuple(parts))


def _accompanied(channel: Channel, companion: Channel, leads: bool) -> Channel:
    ratio = companion.span / (channel.span or 1)
    if len(channel.views) != len(companion.views) or not _ROUNDING < ratio < 1 / _ROUNDING:
        return channel
    pairs = zip(channel.views, companion.views, strict=True)
    return channel._replace(views=[_blocks.accompanied(*pair, math.log(ratio), leads) for pair in pairs])
