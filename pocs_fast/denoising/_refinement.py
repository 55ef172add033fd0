"""Fit the stages that refine a smoothing: an empirical Wiener filter, and then groups of similar patches.

SURE weighs each. The rounds of groups follow from the noise model, and their numbers are empirical. Those for
white noise were chosen on crops of every other Set12 image, and those for coloured noise on parts of the
camera and microscopy sets and on blurred noise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.types import Array, Shape
from .._options import Options
from .._stages import Groups, Stage, Wiener, Work
from .._stages.groups import Round
from .._stages.patches import search_for
from ..noise import Noise, _power, _terms
from ._last_check import Checked
from ._probes import REFINING_EPSILON, PerturbedPair, Prober

# For `refine=True`, blocks lie every so many rows and columns. All of them would gain under 0.1 dB more.
_STRIDES = 2, 2
# With even white noise, this many samples settle how a refinement is blended in.
_FOR_BLEND = 1 << 15
# The usual weights of the fine and the coarse correction on photographs.
_USUAL_BLEND = (0.8, 1.0)
# The largest weights allowed.
_LARGEST_BLEND = (1.2, 2.0)
# A measured spectrum is that of the quiet blocks, and understates the fine noise elsewhere. The estimate
# would then ask for more of the fine correction than is good.
_LARGEST_COLOURED = (0.85, 2.0)
# The usual weights count as this many samples, which keeps the choice sound on a small array.
_PRIOR = 100


class _Row(NamedTuple):
    """A round, before its noise is known."""

    size: int  # which of the windows: 0 is the widest
    members: int
    deviation: float
    guide: float
    keep: float
    across_samples: bool = False


_WHITE = (
    _Row(0, 24, 0.9, 0.45, 0.73),
    _Row(0, 32, 0.77, 0.85, 0.72),
    _Row(1, 32, 0.67, 1.0, 0.68),
    _Row(1, 32, 0.54, 1.0, 0.62),
    _Row(2, 32, 0.42, 1.0, 0.5),
    _Row(2, 48, 0.25, 1.0, 0.0, across_samples=True),
)
# Members that overlap share coloured noise, and matching on it finds patches with the same noise. So these
# rounds combine samples, match nearer the pilot, and take most of a group's mean from it.
_COLOURED = (
    _Row(0, 48, 1.35, 0.5, 0.6, across_samples=True),
    _Row(1, 48, 1.05, 0.6, 0.55, across_samples=True),
    _Row(1, 48, 0.88, 0.7, 0.5, across_samples=True),
    _Row(1, 48, 0.55, 0.6, 0.0, across_samples=True),
)
_COLOURED_TRUST = 0.7
# A round in a volume reaches far for its size, and gains more; fewer are enough.
_VOLUME = (
    _Row(0, 48, 0.96, 0.6, 0.6),
    _Row(1, 48, 0.78, 1.0, 0.6),
    _Row(1, 48, 0.6, 1.0, 0.5),
    _Row(2, 48, 0.36, 1.0, 0.0),
)
# A noise map is only roughly right, which a little more smoothing allows for.
_UNEVEN_MARGIN = 1.15
# Its noise is often skewed, which some trust in the pilot allows for.
_UNEVEN_TRUST = 0.15
# With several components, matching fits less of each one's noise, and less is left for later rounds.
_JOINT_MARGIN = 0.92
# Unless the noise is even and white, the result is a blend with the pilot. Their errors differ, so it is
# better than either on average, and seldom worse than the pilot.
_CAUTIOUS = 0.6
# The blend is tried on about this many samples.
_TRIAL = 1 << 15
# That places its best weight within about this much.
_TRIAL_ERROR = 0.1
# With photons of more deviations than this, patches match by chance; and a probe has too few to show it.
_LARGE_PHOTON = 1.5
# Under skewed noise the darker patches match more often, which loses light. By the number of axes: it is
# given back within this radius.
_BALANCE = {1: 200, 2: 24, 3: 8}
# This much white noise is added to the correlation, so that a band with none leaves it invertible.
_FLOOR = 1e-3
# The offset is the median of about this many samples.
_GLIMPSE = 1024


def fit(prober: Prober, checked: Checked, even: bool, options: Options) -> list[Stage]:
    """The refining stages. Their strength follows the noise that they assume, so `alpha` scales that."""
    work, components = prober.work, prober.components
    probed = [
        prober.probed(group, 1, REFINING_EPSILON) for group in checked.smoothing.groups(len(components))
    ]
    every = max(work.noisy[0].size // _FOR_BLEND, 1) if even and all(map(_terms.is_plain, components)) else 1
    smoothed = PerturbedPair.of(work, probed, every).after(checked.smoothing, options.threads)
    quick = options.refine is True and work.layout.axes > 1
    kept = np.broadcast_to(checked.factors, len(components))
    wiener = _fit_wiener(smoothed, components, _STRIDES if quick else (1, 1), options.threads)
    wiener = replace(
        wiener, sigmas=kept * wiener.sigmas, blend_weights=(kept > 0)[:, None] * wiener.blend_weights
    )
    stages: list[Stage] = [replace(wiener, sigmas=options.alpha * wiener.sigmas)]
    if options.refine == "nonlocal":
        groups = _fit_groups(smoothed, wiener, prober, options.threads)
        stages.append(replace(groups, sigmas=options.alpha * groups.sigmas))
    return stages


def _fit_wiener(smoothed: PerturbedPair, components: Sequence[Noise], strides: Shape, threads: int) -> Wiener:
    """The refinement that follows a smoothing."""
    axes, powers = smoothed.work.layout.axes, [_terms.power(one) for one in components]
    blocks = [[_power.sliding_variances(power, axes) for power in powers]]
    if axes == 3:  # blocks that span planes are far better, unless the planes lie far apart
        blocks.insert(0, [_power.cube_variances(power) for power in powers])
    pair = smoothed.joined()
    return max(
        (_fit_blend(pair, components, one, strides, threads) for one in blocks), key=lambda pair: pair[0]
    )[1]


def _fit_blend(
    pair: PerturbedPair, components: Sequence[Noise], spectra: list[Array], strides: Shape, threads: int
) -> tuple[float, Wiener]:
    """By how much the risk falls with these blocks, and their stage."""
    weights, fall, size = np.zeros((len(components), 2)), 0.0, pair.draws[0].size
    sigmas = np.array([one.sigma for one in components])
    stage = Wiener(sigmas, np.array(spectra), weights, pair.work.layout.axes > 1)
    stage = stage if stage.cubes else replace(stage, strides=strides)

    for index, noise in enumerate(components):
        if not noise.sigma or not pair.draws[index].any() or size == 1:
            continue
        parts, others = (stage.corrections(work, index, 0, threads) for work in (pair.work, pair.perturbed))
        gram = np.array([[vectors.inner(a, b, threads) for a in parts] for b in parts])
        gains = np.array([pair.gain(index, *both, threads) for both in zip(parts, others, strict=True)])
        if gram.diagonal().all():
            largest = _LARGEST_BLEND if noise.spectrum is None else _LARGEST_COLOURED
            prior = np.diag(gram.diagonal()) * _PRIOR / size
            weights[index] = np.linalg.solve(gram + prior, gains + prior @ _USUAL_BLEND).clip(0, largest)
            fall += float(weights[index] @ (2 * gains - gram @ weights[index]))
    return fall, stage


def _fit_groups(smoothed: PerturbedPair, wiener: Wiener, prober: Prober, threads: int) -> Groups:
    """The refinement that follows `wiener`, with less weight than usual if the risk estimate says so."""
    components = prober.components
    usual = _usual_groups(smoothed.work, prober.channels, components, wiener.sigmas)
    if any(abs(one.gain) > _LARGE_PHOTON * one.sigma for one in components):
        return replace(usual, blend_weight=0.0)
    every = max(smoothed.draws[0].size // _TRIAL, 1)
    before = smoothed.joined(every).after(wiener, threads)
    after = before.after(replace(usual, blend_weight=1.0), threads)
    change, perturbed_change = (
        after.work.estimate - before.work.estimate,
        after.perturbed.estimate - before.perturbed.estimate,
    )
    size = vectors.inner(change, change, threads)
    if not 0 < size < math.inf:
        return usual
    best = before.gain(slice(None), change, perturbed_change, threads) / size
    return replace(usual, blend_weight=min(max(best + _TRIAL_ERROR, 0.0), usual.blend_weight))


def _usual_groups(
    work: Work, channels: Sequence[Noise], components: Sequence[Noise], sigmas: Array
) -> Groups:
    axes, powers = work.layout.axes, [_terms.power(one) for one in components]
    rows, margin, trust, blend_weight = _VOLUME if axes == 3 else _WHITE, 1.0, 0.0, 1.0
    if any(power.size > 1 for power in powers):
        rows, trust, blend_weight = _COLOURED, _COLOURED_TRUST, _CAUTIOUS
    elif work.noise_map is not None:
        margin, trust, blend_weight = _UNEVEN_MARGIN, _UNEVEN_TRUST, _CAUTIOUS
    elif len(components) > 1:
        margin = _JOINT_MARGIN
    rounds = tuple(
        Round(
            search_for(axes, row.size, row.members, number),
            row.across_samples,
            margin * row.deviation,
            row.guide,
            trust,
            row.keep,
        )
        for number, row in enumerate(rows)
    )
    correlations = np.array([_power.correlations(power, rounds[0].search.patch) for power in powers])
    correlations[:, 0, 0, 0] += _FLOOR
    flat = work.noisy.reshape(len(work.noisy), -1)
    offsets = np.median(flat[:, :: flat.shape[1] // _GLIMPSE + 1], axis=1).astype(np.float64)
    skewed = any(_terms.photon(one) or _terms.jump(one) for one in channels)
    return Groups(sigmas, offsets, correlations, rounds, blend_weight, skewed * _BALANCE[axes])
