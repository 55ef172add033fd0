"""Fit a plan's stages to a sample, one after another."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.info import ConvergenceWarning
from .._core.layout import Layout
from .._core.types import Array, Shape
from .._stages import (
    Confine,
    Fence,
    Mix,
    Prox,
    Repair,
    Run,
    Smoothing,
    Stage,
    Steps,
    Unfence,
    Unmix,
    Work,
    apply_all,
)
from .._stages.steps import has_compiled_steps
from ..costs import FilteredVariation
from ..costs._interface import as_functional, is_variation
from ..noise import Noise, _estimate, _facts, _terms
from ..noise._model import at_intensities
from ..noise._sample import Sample
from . import _last_check, _refinement, _sample, _sure
from ._last_check import Checked
from ._options import DenoiseOptions
from ._probes import Probed, Prober
from ._recipe import Recipe
from ._sure import Optimum

# A smoothing that is not local is calibrated on the whole array up to this size.
_WHOLE = 1 << 19
# With white and even noise, patches do as well from this size on.
_WHOLE_IF_WHITE = 1 << 17
# Noise with more outliers than this leaves a tail after their repair, which the refinement removes.
_HEAVY = 0.01
# So does noise with more excess kurtosis than this, after any smoothing.
_HEAVY_TAILS = 2.0
# Data stand on a floor if this share of the samples take their lowest value.
_ON_FLOOR = 0.01
# White noise straddles the truth within a few samples.
_NEAR = 2
# Coloured noise and sparse photons need more room.
_FAR = 8
# An event, such as a photon, is small if it is under this many deviations.
_SMALL_EVENT = 1.5
# Noise of up to this many steps of the data's grid is hardly more than their rounding.
_ROUNDING = 0.31
# One strength serves deviations that differ by up to this factor; beyond, it harms the quiet parts.
_WIDE_RANGE = 2.0


class Calibration(NamedTuple):
    """A recipe, and how its search went."""

    recipe: Recipe
    converged: bool
    history: Callable[[], dict[str, list[float]]]  # worked out only if it is wanted
    problems: list[Warning]  # what the caller should hear of


def needs_whole_frames(smoothing: Smoothing, noise: Noise, extent: Shape, frames: int) -> bool:
    """Whether a smoothing must be fitted to these frames themselves, rather than to patches of them."""
    if _is_local(smoothing) or _sample.is_whole(extent):
        return False
    white = all(map(_terms.is_plain, (noise, *noise.channels, *noise.components)))
    small = math.prod(extent) * frames <= (_WHOLE_IF_WHITE if white else _WHOLE)
    return small or not as_functional(smoothing.cost).fits_any_shape


def find_noise(sample: Sample, options: DenoiseOptions) -> Noise:
    """The stated noise, or else that of the sample."""
    if isinstance(options.noise, Noise):
        return options.noise
    noise = _estimate.estimate(sample, options.noise, options.threads)
    if _estimate.GRAIN not in noise.kept:
        return noise
    # The note names the noise that would remove the grain, but only if that passes the last check.
    grain = _last_check.as_noise(sample.patches)
    if _fit(sample, grain, options._replace(refine=False)).problems:
        return noise
    advice = f" (noise=pf.Noise({grain.sigma:.3g}, correlation={grain.correlation}) removes it)"
    return replace(noise, kept=tuple(note + advice * (note == _estimate.GRAIN) for note in noise.kept))


def fit(sample: Sample, noise: Noise, options: DenoiseOptions, limits: Array | None) -> Calibration:
    """Calibrate on a sample with this noise. The array has huge samples beyond `limits`, if there are any."""
    calibration = _fit(sample, noise, options)
    if limits is None:
        return calibration
    recipe, fenced = calibration.recipe, limits[np.abs(limits).max(axis=1).argmin()]
    huge = UserWarning(
        f"some samples lie far outside {fenced[0]:.3g} to {fenced[1]:.3g}, and apart from all others. They "
        "are left out of the calibration and kept, unless they are repaired as outliers; mask fills them in"
    )
    stages = (Fence(limits), *recipe.stages, Unfence(limits))
    return calibration._replace(recipe=recipe._replace(stages=stages), problems=[huge, *calibration.problems])


def _fit(sample: Sample, stated: Noise, options: DenoiseOptions) -> Calibration:
    layout, smoothing, threads = options.layout, options.smoothing, options.threads
    noise = at_intensities(stated, sample.patches) if stated is options.noise else stated
    channels = _terms.each_channel(noise, len(sample.patches))
    _terms.check_parts(channels, sample.parts)
    if len(sample.corners) > 1 and all(map(_is_plentiful, channels)):
        sample = _sample.thinned(sample, not any(map(_terms.has_map, channels)), threads)

    # Repair the outliers.
    work = Work.of(sample.patches, layout, sample.corners)
    if stages := _terms.level_stages(channels, sample.extent) + _terms.repair_stages(channels):
        work = apply_all(stages, work, Run(threads))

    # Map the noise's variance, and mix related channels into components with independent noise.
    mixing, components, groups = None, channels, smoothing.groups(len(channels))
    if len(groups) > 1 and is_variation(smoothing.cost):
        mixing, components = _estimate.components(noise, sample._replace(patches=work.observed), threads)
    maps = _terms.map_stages(channels, mixing)
    stages += maps if mixing is None else [*maps, Mix(mixing)]

    # Smooth each group of components to the least SURE, but only as far as what goes passes for noise.
    work, valid = _for_smoothing(work, sample.valid, smoothing)
    steps = [one.step for one in channels]
    if stated is options.noise:  # a stated noise seldom names the data's grid
        steps = [step or _facts.step(values) for step, values in zip(steps, work.observed, strict=True)]
    prober = Prober(
        work,
        valid,
        channels,
        components,
        steps=steps,
        maps=maps,
        mixing=mixing,
        orientation=sample.orientation,
        threads=threads,
    )
    refine = bool(options.refine) or (layout.axes > 1 and _leaves_a_tail(channels, sample.patches))
    probed, optima = zip(*[_search(prober, group, refine, options) for group in groups], strict=True)
    strengths, converged, _, residuals, strides = zip(*optima, strict=True)
    checked = _last_check.check(
        smoothing.calibrated(strengths, strides),
        prober.work,
        probed,
        residuals,
        threads,
        options.noise == "white",
    )
    smoothing = checked.smoothing
    stages.append(smoothing if options.alpha == 1 else smoothing.scaled([options.alpha] * len(optima)))

    # Refine, return to the channels, and undo any overshoot and the bias of clipped or Rician noise.
    if refine or mixing is not None or _overshoots(smoothing):
        even = all(map(_terms.is_plain, channels))
        stages += _refinement.fit(prober, checked, even, options) if refine else []
        stages += [] if mixing is None else [Unmix(np.linalg.inv(mixing))]
        stages.append(Confine(_NEAR if even else _FAR))
    if any(smoothing.strengths):
        stages += _terms.unbias_stages(channels)

    described = (
        stated if stated.channels or len(channels) == 1 else Noise.per_channel([stated] * len(channels))
    )
    recipe = Recipe(layout, described, tuple(stages), options.frame_axes, bounds=options.bounds)
    history = functools.partial(_history, optima, sample.patches, noise.sigma)
    unchanged = None
    if not (any(smoothing.strengths) or refine or Repair in map(type, stages)):
        unchanged = _unchanged(stated, options)
    elif stated is not options.noise and all(map(_is_rounding, channels)):
        unchanged = "nearly unchanged: no noise was found but their rounding"
    problems = _problems(stated, checked, all(converged), max(map(len, strengths)), unchanged, options)
    if stated is options.noise and not _follows_a_map(smoothing) and any(map(_varies_widely, channels)):
        evenly = "the stated noise varies with position, but this cost and method smooth evenly"
        problems.append(UserWarning(f'{evenly}; "tv" follows it, and so do the steps of "fv"'))
    return Calibration(recipe, all(converged), history, problems)


def _problems(
    noise: Noise,
    checked: Checked,
    converged: bool,
    steps: int,
    unchanged: str | None,
    options: DenoiseOptions,
) -> list[Warning]:
    """What the caller should hear of."""
    problems: list[Warning] = []
    notes = [note for one in noise.channels for note in one.kept] if noise.channels else noise.kept
    if not converged:
        limit = checked.smoothing.max_iter or steps
        short = (
            f"the weight was chosen from proxes that stopped after max_iter={limit} iterations"
            if isinstance(checked.smoothing, Prox)
            else f"the risk estimate was still falling after max_iter={limit} steps"
        )
        problems.append(ConvergenceWarning(f"{short}; raise max_iter"))
    if checked.fault:
        problems.append(UserWarning(checked.fault))
    grain = notes and any(note.startswith(_estimate.GRAIN) for note in notes)
    if (checked.idle or grain) and converged:
        advice = "Try another cost, or state the noise"
        problems.append(UserWarning(f"noise is evident, but almost none is removed: {noise}. {advice}"))
    elif unchanged and not checked.fault:
        advice = 'pass noise="white" or sigma' if options.noise is None else "state a larger sigma"
        problems.append(UserWarning(f"the data are returned {unchanged}. If they are noisy, {advice}"))
    elif _estimate.UNSURE in notes:
        advice = (
            'If the result still looks noisy, pass noise="white", which takes more of the grain for noise'
        )
        problems.append(UserWarning(f"{_estimate.UNSURE}. {advice}"))
    return problems


def _is_rounding(noise: Noise) -> bool:
    return noise.sigma <= _ROUNDING * noise.step and not (_terms.photon(noise) or noise.outliers)


def _unchanged(noise: Noise, options: DenoiseOptions) -> str | None:
    """Why nothing is done, unless the caller has stated that there is no noise."""
    if noise.sigma or noise.gain:
        return f"unchanged: no smoothing lowers the estimated error ({noise})"
    return None if noise is options.noise else "unchanged: no noise was found"


def _leaves_a_tail(channels: Sequence[Noise], patches: Array) -> bool:
    """Whether lone samples of some channel's noise outlast a smoothing."""
    for index, noise in enumerate(channels):
        if noise.outliers > _HEAVY and not noise.impulses:
            return True
        # On a floor of zeros a refinement rings below it, and confining that would add light.
        if noise.kurtosis > _HEAVY_TAILS and np.mean(patches[index] == patches[index].min()) < _ON_FLOOR:
            return True
    return False


def _follows_a_map(smoothing: Smoothing) -> bool:
    return smoothing.takes_weights if isinstance(smoothing, Prox) else _is_local(smoothing)


def _varies_widely(noise: Noise) -> bool:
    return noise.profile is not None and bool(noise.profile.max() > _WIDE_RANGE * noise.profile.min())


def _is_plentiful(noise: Noise) -> bool:
    """Whether the noise's events are so small and many that part of a sample will do for a search."""
    event = max(_terms.photon(noise), noise.sigma * math.sqrt(noise.kurtosis))
    return event <= _SMALL_EVENT * noise.sigma and not noise.outliers


def _for_smoothing(work: Work, valid: Array | None, smoothing: Smoothing) -> tuple[Work, Array | None]:
    """The work and its mask with one patch, unless the smoothing is local."""
    if len(work.corners) == 1 or _takes_patches(smoothing, work.layout):
        return work, valid

    def single(patches: Array) -> Array:
        joinable = as_functional(smoothing.cost).fits_any_shape
        return _sample.mosaic(patches, work.layout.axes) if joinable else patches[:, :1].copy()

    return work.map(single).replace(corners=work.corners[:1]), None if valid is None else single(valid)


def _takes_patches(smoothing: Smoothing, layout: Layout) -> bool:
    if isinstance(smoothing, Prox):
        return smoothing.line_scale(layout) is not None
    return _is_local(smoothing)


def _is_local(smoothing: Smoothing) -> bool:
    return isinstance(smoothing, Steps) and has_compiled_steps(smoothing.cost)


def _search(prober: Prober, group: slice, pilot: bool, options: DenoiseOptions) -> tuple[Probed, Optimum]:
    """A group of components with its probes, and its strength."""
    smoothing, layout, count, few = options.smoothing, options.layout, 1, False
    if isinstance(smoothing, Prox):
        count = _sure.probes_wanted(prober.work.noisy[0].size, prober.components)
        few = count > 1
        if smoothing.line_scale(layout) is not None and prober.is_plain(group.start):
            count = 0
    sample = prober.untied(group, prober.probed(group, count))
    if not sample.sigma or sample.data[0].size == 1:
        return sample, Optimum((), True, lambda: {"risk": [0.0], "distance": [0.0], "cost": [0.0]})
    if isinstance(smoothing, Prox):
        return sample, _sure.search_weight(smoothing, layout, sample, few, options.threads)
    assert isinstance(smoothing, Steps)
    return sample, _sure.search_steps(
        smoothing.stepper(layout), sample, pilot, smoothing.max_iter, options.threads
    )


def _overshoots(smoothing: Stage) -> bool:
    """Whether a smoothing can leave the range of its input, though its cost does not ask for that."""
    return isinstance(smoothing, Steps) and type(smoothing.cost) is FilteredVariation


def _history(optima: Sequence[Optimum], patches: Array, sigma: float) -> dict[str, list[float]]:
    """The components' curves averaged, the shorter ones continued by their last value."""
    each = [one.history() for one in optima]
    history, longest = each[0], max(len(one["risk"]) for one in each)
    if len(optima) > 1:
        history = {}
        for name in ("risk", "distance", "cost"):
            curves = [np.pad(one[name], (0, longest - len(one[name])), "edge") for one in each]
            history[name] = np.mean(curves, axis=0).tolist()
    size = vectors.norm(patches) / math.sqrt(patches.size)
    signal = math.sqrt(max(size - sigma, 0)) * math.sqrt(size + sigma) or size or 1
    return history | {"nrmse": [math.sqrt(max(risk, 0)) / signal for risk in history["risk"]]}
