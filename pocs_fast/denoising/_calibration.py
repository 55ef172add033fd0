"""Fit a plan's stages to a sample, one after another."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.info import ConvergenceWarning, warn
from .._core.types import Array
from .._stages import Confine, Mix, Prox, Run, Smoothing, Stage, Steps, Unmix, Work, apply_all
from ..costs import TV, FilteredVariation
from ..costs._interface import as_functional
from ..noise import Noise, _estimate, _power, _terms
from ..noise._sample import Sample
from . import _blend_search, _last_check, _nonlocal, _sample, _step_search, _weight_search
from ._options import Options
from ._probes import Probed, Prober
from ._recipe import Recipe
from ._step_search import Search
from ._twins import NUDGE, Twins

# A smoothing that is not local is calibrated on the whole array up to this size, or if the noise is white and
# even, up to the second.
_WHOLE, _WHOLE_IF_WHITE = 1 << 19, 1 << 17
# Noise with more outliers than this leaves a tail after their repair, which the refinement removes.
_HEAVY = 0.01
# So does noise with more excess kurtosis than this, after any smoothing.
_HEAVY_TAILS = 2.0
# Data stand on a floor if this share of the samples take their lowest value.
_ON_FLOOR = 0.01
# White noise straddles the truth within a few samples. Coloured noise and sparse photons need more room.
_NEAR, _FAR = 2, 8
# Half the sample is enough if a photon is under this many deviations, and the noise's correlation makes fewer
# than the second number of samples count as one.
_SMALL_EVENT, _REDUNDANT = 1.5, 4
# With even white noise, this many samples settle how a refinement is blended in.
_FOR_BLEND = 1 << 15


class Calibration(NamedTuple):
    """A recipe, and how its search went."""

    recipe: Recipe
    converged: bool
    history: Callable[[], dict[str, list[float]]]  # worked out only if it is wanted


def in_memory(
    count: int, frame: Callable[[int], tuple[Array, Array | None]], options: Options
) -> Calibration:
    """Calibrate on some of `count` frames. `frame` gives each as a planar array and its mask."""
    samples, smoothing = (
        _sample.of_series(count, lambda index: _sample.take(*frame(index), options.threads)),
        options.smoothing,
    )
    sample = _sample.joined(list(samples.values()), options.threads)
    noise = find_noise(sample, options)
    white = all(map(_is_even, (noise, *noise.channels, *noise.components)))
    small = math.prod(sample.extent) * len(samples) <= (_WHOLE_IF_WHITE if white else _WHOLE)
    if smoothing.reach(options.layout) is None and (
        small or not as_functional(smoothing.cost).fits_any_shape
    ):
        whole = _sample.joined([_sample.take_all(*frame(index)) for index in samples], options.threads)
        sample = whole._replace(orientation=sample.orientation)
    return run(sample, noise, options)


def find_noise(sample: Sample, options: Options) -> Noise:
    """The stated noise, or else that of the sample."""
    if isinstance(options.noise, Noise):
        return options.noise
    noise = _estimate.estimate(sample, options.noise, options.threads)
    if _estimate.GRAIN not in noise.kept:
        return noise
    # The note names the noise that would remove the grain, but only if that passes the last check.
    grain = _last_check.as_noise(sample.patches)
    if _fit(sample, grain, options._replace(refine=False))[1]:
        return noise
    advice = f" (noise=pf.Noise({grain.sigma:.3g}, correlation={grain.correlation}) removes it)"
    return replace(noise, kept=tuple(note + advice * (note == _estimate.GRAIN) for note in noise.kept))


def run(sample: Sample, noise: Noise, options: Options) -> Calibration:
    """Calibrate on a sample with this noise, and warn of whatever is amiss."""
    calibration, problems = _fit(sample, noise, options)
    for problem in problems:
        warn(str(problem), type(problem))
    return calibration


def _fit(sample: Sample, noise: Noise, options: Options) -> tuple[Calibration, list[Warning]]:
    layout, smoothing, threads = options.layout, options.smoothing, options.threads
    channels = _terms.each_channel(noise, len(sample.patches))
    _terms.check_parts(channels, sample.parts)
    stages = _terms.level_stages(channels, sample.extent) + _terms.repair_stages(channels)
    even = all(map(_is_even, channels))
    if not stages and all(map(_is_plentiful, (*channels, *noise.components))):
        sample = _sample.thinned(sample)
    work = apply_all(stages, Work.of(sample.patches, layout, sample.corners), Run(threads))

    mixing, components = None, channels
    if (
        isinstance(smoothing.cost, TV | FilteredVariation) and not smoothing.joint
    ):  # it means the same on a mixture
        mixing, components = _estimate.components(noise, sample._replace(patches=work.observed), threads)
    mapping = _terms.map_stages(channels, mixing) + ([] if mixing is None else [Mix(mixing)])
    work, valid = _for_smoothing(apply_all(mapping, work, Run(threads)), sample.valid, smoothing)

    heavy = layout.axes > 1 and any(map(_leaves_a_tail, channels, sample.patches))
    refine = bool(options.refine) or heavy
    prober = Prober(work, valid, channels, components, mixing, sample.orientation, threads)
    count = 1
    if isinstance(smoothing, Prox):
        count = _weight_search.probes_wanted(work.noisy[0].size, [_terms.power(one) for one in components])
    samples = [prober.probed(group, count) for group in smoothing.groups(len(channels))]
    found = [_search(one, refine, options) for one in samples]
    smoothing = replace(smoothing, strengths=tuple(one.strength for one in found))
    if isinstance(smoothing, Steps):
        smoothing = replace(smoothing, strides=tuple(one.strides for one in found))
    converged = all(one.converged for one in found)
    problems: list[Warning] = []
    if not converged:
        steps = max(map(len, smoothing.strengths))
        problems.append(
            ConvergenceWarning(
                f"the risk estimate was still falling after max_iter={steps} steps; raise max_iter"
            )
        )

    smoothing, factors, fault, idle = _last_check.check(smoothing, work, samples, threads)
    notes = [note for one in channels for note in one.kept]
    if fault:
        problems.append(UserWarning(fault))
    if converged and (idle or any(note.startswith(_estimate.GRAIN) for note in notes)):
        problems.append(
            UserWarning(
                f"noise is evident, but almost none is removed: {noise}. Try another cost, or state the noise"
            )
        )
    elif _estimate.UNSURE in notes:
        problems.append(
            UserWarning(f"{_estimate.UNSURE}. If the result looks noisy, raise alpha or state the noise")
        )

    stages += [*mapping, smoothing if options.alpha == 1 else smoothing.scaled([options.alpha] * len(found))]
    if refine:
        samples = [prober.probed(group, 1, NUDGE) for group in smoothing.groups(len(channels))]
        white = even and all(map(_is_even, components))
        smoothed = Twins.of(work, samples, max(work.noisy[0].size // _FOR_BLEND, 1) if white else 1)
        smoothed = smoothed.after(smoothing, threads)
        stages += _refinements(smoothed, components, np.broadcast_to(factors, len(channels)), options)
    if mixing is not None:
        stages.append(Unmix(np.linalg.inv(mixing)))
    if refine or mixing is not None or _overshoots(smoothing):
        stages.append(Confine(_NEAR if even else _FAR))
    if any(smoothing.strengths):
        stages += _terms.unbias_stages(channels)
    described = noise if noise.channels else Noise.per_channel(channels)
    calibration = Calibration(
        Recipe(layout, described, tuple(stages), options.frame_axes),
        converged,
        functools.partial(_history, found, sample.patches, noise.sigma),
    )
    return calibration, problems


def _is_even(noise: Noise) -> bool:
    """Whether noise is the same at every intensity, place and frequency."""
    return not (noise.gain or noise.curve or noise.kurtosis or noise.correlation or noise.profile is not None)


def _leaves_a_tail(noise: Noise, patches: Array) -> bool:
    """Whether lone samples of the noise outlast a smoothing."""
    if noise.outliers > _HEAVY and not noise.impulses:
        return True
    # On a floor of zeros a refinement rings below it, and confining that would add light.
    return noise.kurtosis > _HEAVY_TAILS and np.mean(patches == patches.min()) < _ON_FLOOR


def _is_plentiful(noise: Noise) -> bool:
    """Whether each sample says about as much of the risk as one with white Gaussian noise does."""
    event = max(abs(noise.gain), noise.sigma * math.sqrt(noise.kurtosis))
    small_events = not noise.curve and event <= _SMALL_EVENT * noise.sigma
    return small_events and _power.redundancy(_terms.power(noise)) < _REDUNDANT


def _refinements(smoothed: Twins, components: Sequence[Noise], kept: Array, options: Options) -> list[Stage]:
    """The refining stages. Their strength follows the noise that they assume, so `alpha` scales that."""
    wiener = _blend_search.search(smoothed, components, options.threads)
    wiener = replace(
        wiener, sigmas=kept * wiener.sigmas, blend_weights=(kept > 0)[:, None] * wiener.blend_weights
    )
    stages: list[Stage] = [replace(wiener, sigmas=options.alpha * wiener.sigmas)]
    if options.refine == "nonlocal":
        groups = _nonlocal.search(smoothed, wiener, components, options.threads)
        stages.append(replace(groups, sigmas=options.alpha * groups.sigmas))
    return stages


def _for_smoothing(work: Work, valid: Array | None, smoothing: Smoothing) -> tuple[Work, Array | None]:
    """The work and its mask with one patch, unless the smoothing is local."""
    if smoothing.reach(work.layout) is not None or len(work.corners) == 1:
        return work, valid

    def single(patches: Array) -> Array:
        joinable = as_functional(smoothing.cost).fits_any_shape
        return _sample.mosaic(patches, work.layout.axes) if joinable else patches[:, :1].copy()

    return work.map(single).replace(corners=work.corners[:1]), None if valid is None else single(valid)


def _search(sample: Probed, pilot: bool, options: Options) -> Search:
    smoothing = options.smoothing
    if not sample.sigma or sample.data[0].size == 1:
        return Search((), True, {"risk": [0.0], "distance": [0.0], "cost": [0.0]})
    if isinstance(smoothing, Steps):
        return _step_search.search(
            smoothing.stepper(options.layout), sample, pilot, options.max_iter, options.threads
        )
    assert isinstance(smoothing, Prox)
    return _weight_search.search(smoothing, smoothing.group_layout(options.layout), sample, options.threads)


def _overshoots(smoothing: Stage) -> bool:
    """Whether a smoothing can leave the range of its input, though its cost does not ask for that."""
    return isinstance(smoothing, Steps) and type(smoothing.cost) is FilteredVariation


def _history(found: Sequence[Search], patches: Array, sigma: float) -> dict[str, list[float]]:
    """The components' curves averaged, the shorter ones continued by their last value."""
    history, longest = dict(found[0].history), max(len(one.history["risk"]) for one in found)
    if len(found) > 1:
        history = {}
        for name in ("risk", "distance", "cost"):
            curves = [
                np.pad(one.history[name], (0, longest - len(one.history[name])), "edge") for one in found
            ]
            history[name] = np.mean(curves, axis=0).tolist()
    size = vectors.norm(patches) / math.sqrt(patches.size)
    signal = math.sqrt(max(size - sigma, 0)) * math.sqrt(size + sigma) or size or 1
    return history | {"nrmse": [math.sqrt(max(risk, 0)) / signal for risk in history["risk"]]}
