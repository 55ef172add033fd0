"""Calibrate: sample the data, find their noise, and fit a plan's stages one after another."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.info import ConvergenceWarning, warn
from .._core.layout import Layout
from .._core.types import Array
from .._frames import sampling
from .._frames.reading import Frames
from .._frames.sampling import Sample
from .._options import Options
from .._stages import (
    Confine,
    Fence,
    Iterations,
    Mix,
    Prox,
    Repair,
    Run,
    Smoothing,
    Steps,
    Unfence,
    Unmix,
    Work,
    apply_all,
)
from ..costs import Cost, _orders
from ..costs._solver import TOL
from ..noise import Noise, _colour, _estimate, _power, _terms
from ..noise._model import at_intensities
from . import _last_check, _refinement, _sure
from ._last_check import Checked
from ._levels import FrameGroups
from ._probes import Probed, Prober
from ._recipe import Level, Recipe
from ._sure import Optimum

# Of every 32 patches of a large frame, the search for a strength reads this many if the noise is even.
_SEARCHED_IF_EVEN = 6
# It reads this many of every 32 if the noise has a map.
_SEARCHED_IF_MAPPED = 8
# A sample of fewer patches is searched whole, as when most of the frame is blank.
_MIN_PATCHES_TO_THIN = 24
# A smoothing that is not local is calibrated on the whole array up to this size.
_WHOLE = 1 << 19
# With white and even noise, such a smoothing is calibrated on the whole array only up to this size.
_WHOLE_IF_WHITE = 1 << 17
# Noise with more outliers than this leaves a tail after their repair, which the refinement removes.
_HEAVY = 0.01
# Noise with more excess kurtosis than this leaves a tail after any smoothing, so it is refined too.
_HEAVY_TAILS = 2.0
# Data stand on a floor if this share of the samples take their lowest value.
_ON_FLOOR = 0.01
# The radius within which a result is confined to the range of the data, under white and even noise.
_NEAR = 2
# That radius under any other noise, which can stay on one side of the truth for longer.
_FAR = 8
# An event, such as a photon, is small if it is under this many deviations.
_SMALL_EVENT = 1.5
# Noise of up to this many steps of the data's grid is hardly more than their rounding.
_ROUNDING = 0.31
# One strength serves deviations that differ by up to this factor; beyond, it harms the quiet parts.
_WIDE_RANGE = 2.0
# The risks of two smoothings differ by chance by about the root of the error times the noise's variance.
_BEYOND_CHANCE = 0.5
# At this times √n deviations, TV leaves only a few steps in n samples of noise.
_FLATTENING = 0.45


class Calibration(NamedTuple):
    """A recipe, and how its search went."""

    recipe: Recipe
    converged: bool
    history: Callable[[], dict[str, list[float]]]  # worked out only if it is wanted
    problems: list[Warning]  # what the caller should hear of


class UnsureWarning(UserWarning):
    """The level of the noise is in doubt."""


def smoothing_for(options: Options, cost: Cost | None = None) -> Smoothing:
    """The stage that the options ask for, with this cost or their own, before its calibration."""
    cost, method, layout = cost or options.cost, options.method, options.layout
    tol, traits = TOL if options.tol is None else options.tol, cost._effective_traits()
    if method == "auto":
        own = (
            layout
            if traits.channel_axis is not None or layout.channel_axis is None
            else layout.without_channels()
        )
        # A signal's prox is quick where the cost has one, and better than steps.
        if (traits.reach is not None and layout.axes > 1) or cost._prefers_steps():
            method = "hyperplanes"
        elif layout.axes > 1 and (options.candidates or traits.order == 2) and cost._make_iterate(own):
            return Iterations(cost, ((),), True, tol, max_iter=options.max_iter)
    return (Steps if method == "hyperplanes" else Prox)(cost, ((),), True, tol, max_iter=options.max_iter)


def may_differ(options: Options) -> bool:
    """Whether there are frames whose noise may differ, as it is not stated."""
    return bool(options.frame_axes) and not isinstance(options.noise, Noise)


def calibrate(frames: Frames, groups: FrameGroups, options: Options) -> Calibration:
    """Calibrate each group of frames, and warn of whatever is amiss."""
    each = [_calibrate_group(frames, numbers, options) for numbers in groups.members]
    for kind, message in dict.fromkeys([(type(p), str(p)) for one in each for p in one.problems]):
        warn(message + " (in some frames)" * (len(each) > 1), kind)
    if not groups.gauges:
        return each[0]
    pairs = zip(groups.gauges, each, strict=True)
    levels = tuple(Level(gauge, one.recipe.noise, one.recipe.stages) for gauge, one in pairs)
    median = each[groups.median]
    return median._replace(
        recipe=median.recipe._replace(levels=levels), converged=all(one.converged for one in each)
    )


def _calibrate_group(frames: Frames, numbers: Sequence[int], options: Options) -> Calibration:
    # Take a sample of patches, from a few frames if there are many, and leave out any huge values.
    threads, smoothing = options.threads, smoothing_for(options)
    sample = sampling.mended(sampling.take(frames, numbers, threads), threads)
    sample, limits = sampling.without_huge(sample, frames.value_range)

    # Estimate the noise there, unless the caller has stated it.
    noise = (
        options.noise
        if isinstance(options.noise, Noise)
        else _estimate.estimate(sample, options.noise, threads)
    )
    if noise is not options.noise and _estimate.GRAIN in noise.kept:
        noise = _with_grain_advice(noise, sample, smoothing, options)

    # Fit the stages to the sample, each at the least SURE.
    if not _is_local(smoothing) and _needs_whole_frames(smoothing, noise, sample, options.candidates):
        whole = sampling.mended(sampling.whole_frames(frames, np.unique(sample.frames)), threads)
        sample = sampling.without_huge(whole._replace(orientation=sample.orientation), frames.value_range)[0]
    calibration = _fit(sample, noise, smoothing, options)
    return calibration if limits is None else _fenced(calibration, limits)


def _needs_whole_frames(smoothing: Smoothing, noise: Noise, sample: Sample, others: Sequence[Cost]) -> bool:
    """Whether a smoothing that is not local must be fitted to the sample's frames, not to its patches."""
    if (size := math.prod(sample.extent)) <= sampling.MAX_UNCUT:
        return False
    white = all(map(_terms.is_plain, (noise, *noise.channels, *noise.components)))
    small = size * len(np.unique(sample.frames)) <= (_WHOLE_IF_WHITE if white else _WHOLE)
    return small or not all(one._effective_traits().separable for one in (smoothing.cost, *others))


def _with_grain_advice(noise: Noise, sample: Sample, smoothing: Smoothing, options: Options) -> Noise:
    """Add to the note on grain the noise that would remove it, if that passes the last check."""
    grain = _last_check.as_noise(sample.patches)
    if _fit(sample, grain, smoothing, options._replace(refine=False)).problems:
        return noise
    advice = f" (noise=pf.Noise({grain.sigma:.3g}, correlation={grain.correlation}) removes it)"
    return replace(noise, kept=tuple(note + advice * (note == _estimate.GRAIN) for note in noise.kept))


def _fenced(calibration: Calibration, limits: Array) -> Calibration:
    """The calibration for an array that has huge samples beyond these limits."""
    recipe, fenced = calibration.recipe, limits[np.abs(limits).max(axis=1).argmin()]
    huge = UserWarning(
        f"some samples lie far outside {fenced[0]:.3g} to {fenced[1]:.3g}, and apart from all others. They "
        "are left out of the calibration and kept, unless they are repaired as outliers; mask fills them in"
    )
    stages = (Fence(limits), *recipe.stages, Unfence(limits))
    return calibration._replace(recipe=recipe._replace(stages=stages), problems=[huge, *calibration.problems])


def _thinned(sample: Sample, channels: Sequence[Noise]) -> Sample:
    """As many of a large frame's patches as the search for a strength needs. Any first few are spread."""
    count, size = len(sample.corners), math.prod(sample.extent)
    # On a still larger frame, the search takes little of the time.
    pays = 2 * sampling.MIN_SAMPLES <= size <= sampling.SAMPLING_RATIO * sampling.MIN_SAMPLES
    if (
        not pays
        or count < _MIN_PATCHES_TO_THIN
        or sample.valid is not None
        or not all(map(_is_plentiful, channels))
    ):
        return sample
    searched = _SEARCHED_IF_MAPPED if any(map(_terms.has_map, channels)) else _SEARCHED_IF_EVEN
    return sample.select(np.arange(count) % 32 < searched if count > 32 else slice(searched))


def _fit(sample: Sample, stated: Noise, smoothing: Smoothing, options: Options) -> Calibration:
    layout, threads = options.layout, options.threads
    noise = at_intensities(stated, sample.patches) if stated is options.noise else stated
    channels = _terms.each_channel(noise, len(sample.patches))
    _terms.check_parts(channels, sample.parts)
    sample = _thinned(sample, channels)

    # Repair the outliers.
    work = Work.of(sample.patches, layout, sample.corners)
    if stages := _terms.level_stages(channels, sample.extent) + _terms.repair_stages(channels):
        work = apply_all(stages, work, Run(threads))

    # Map the noise's variance, and mix related channels into components with independent noise.
    mixing, components, groups = None, channels, smoothing.groups(len(channels))
    if len(groups) > 1 and smoothing.cost._effective_traits().mixes_channels:
        mixing, components = _estimate.components(noise, sample._replace(patches=work.observed), threads)
    maps = _terms.map_stages(channels, mixing)
    stages += maps if mixing is None else [*maps, Mix(mixing)]

    # Smooth each group of components to the least SURE, but only as far as what goes passes for noise.
    work, valid = _for_smoothing(work, sample.valid, smoothing)
    steps = [one.step for one in channels]
    if stated is options.noise:  # a stated noise seldom names the data's grid
        steps = [
            step or _estimate.grid_step(values) for step, values in zip(steps, work.observed, strict=True)
        ]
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
    # Noise that has a map or a spectrum takes a pilot many steps. Under white noise, longer ones cost
    # quality.
    hurried = options.refine is True and (bool(maps) or any(any(one.correlation) for one in components))
    sigmas = [one.sigma for one in components]
    delegates = _colour.delegates(mixing, lambda: np.array(sigmas)) or list(range(len(groups)))
    candidates = [smoothing_for(options, cost) for cost in options.candidates] or [smoothing]
    if layout.axes == 1 and maps:
        is_stated = stated is options.noise and any(one.profile is not None for one in channels)
        candidates = [_weighing_data(one, layout, is_stated) for one in candidates]
    elif maps and all(one.profile is None for one in channels):
        # Where more light brings more noise, it brings more detail too.
        candidates = [
            replace(one, map_power=0.5) if isinstance(one, Iterations) else one for one in candidates
        ]
    searches = [
        {
            i: _search(prober, groups[i], one, refine, hurried, len(candidates) > 1, threads)
            for i in sorted(set(delegates))
        }
        for one in candidates
    ]
    best = _best_order(searches) if len(searches) > 1 else 0
    smoothing, searched = candidates[best], searches[best]
    probed, optima = zip(*searched.values(), strict=True)
    strengths, converged, _, residuals, strides, _ = zip(*optima, strict=True)
    checked = _last_check.check(
        smoothing.calibrated(strengths, strides),
        prober.work if len(searched) == len(groups) else prober.work.map(lambda x: x[list(searched)]),
        probed,
        residuals,
        threads,
        options.noise == "white",
    )
    if len(searched) < len(groups):
        places = [list(searched).index(delegate) for delegate in delegates]
        checked = checked.spread(places, [sigmas[i] / (sigmas[d] or 1) for i, d in enumerate(delegates)])
    smoothing = checked.smoothing
    if layout.axes == 1 and sample.patches.shape[-1] < sample.extent[-1]:
        smoothing = _within_a_patchs_reach(smoothing, layout, components, sample.patches.shape[-1])
    stages.append(smoothing if options.alpha == 1 else smoothing.scaled([options.alpha] * len(groups)))

    # Refine, return to the channels, and undo any overshoot and the bias of clipped or Rician noise.
    if (
        refine
        or mixing is not None
        or (isinstance(smoothing, Steps) and smoothing.stepper(layout).overshoots)
    ):
        even = all(map(_terms.is_plain, channels))
        stages += _refinement.fit(prober, checked, even, options) if refine else []
        stages += [] if mixing is None else [Unmix(_colour.inverse(mixing))]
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
        problems.append(UserWarning(f'{evenly}; "tv" and "auto" follow it'))
    return Calibration(recipe, all(converged), history, problems)


def _weighing_data(smoothing: Smoothing, layout: Layout, is_stated: bool) -> Smoothing:
    """The prox of a signal with its data term weighted by the noise map, where that is of use.

    A map that was estimated is smooth, and serves as well on the cost, if that takes one.
    """
    if not isinstance(smoothing, Prox) or smoothing.cost._make_line_solver(layout) is None:
        return smoothing
    if is_stated or not smoothing.cost._effective_traits().takes_noise_map:
        return replace(smoothing, data_term="variance" if is_stated else "deviation")
    return smoothing


def _within_a_patchs_reach(
    smoothing: Smoothing, layout: Layout, components: Sequence[Noise], length: int
) -> Smoothing:
    """TV with no larger weight than flattens the noise in a patch of a signal.

    Patches cannot judge a larger one. It would gain next to nothing, and erase brief events that they missed.
    """
    lines = smoothing.cost._make_line_solver(layout) if isinstance(smoothing, Prox) else None
    if lines is None or lines.weighted().order:
        return smoothing
    sizes = [one.sigma * _power.redundancy(_terms.power(one)) for one in components]
    limit = _FLATTENING * math.sqrt(length) / lines.scale
    pairs = zip(smoothing.strengths, sizes, strict=True)
    return smoothing.scaled(
        [min(limit * size / sum(weights), 1.0) if weights else 1.0 for weights, size in pairs]
    )


def _best_order(searches: Sequence[dict[int, tuple[Probed, Optimum]]]) -> int:
    """Which candidate leaves the least error. A higher order must win by more than chance."""
    errors = [sum(optimum.error for _, optimum in one.values()) for one in searches]
    variance = max(sample.sigma for sample, _ in searches[0].values()) ** 2
    return _orders.least_error(
        errors, lambda a, b: _BEYOND_CHANCE * b * math.sqrt(max(errors[a], 0) * variance)
    )


def _problems(
    noise: Noise,
    checked: Checked,
    converged: bool,
    steps: int,
    unchanged: str | None,
    options: Options,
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
        problems.append(UnsureWarning(f"{_estimate.UNSURE}. {advice}"))
    return problems


def _is_rounding(noise: Noise) -> bool:
    return noise.sigma <= _ROUNDING * noise.step and not (_terms.photon(noise) or noise.outliers)


def _unchanged(noise: Noise, options: Options) -> str | None:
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
    if isinstance(smoothing, Prox):
        return smoothing.data_term is not None or smoothing.cost._effective_traits().takes_noise_map
    return _is_local(smoothing)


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
        joinable = smoothing.cost._effective_traits().separable
        return sampling.mosaic(patches, work.layout.axes) if joinable else patches[:, :1].copy()

    return work.map(single).replace(corners=work.corners[:1]), None if valid is None else single(valid)


def _takes_patches(smoothing: Smoothing, layout: Layout) -> bool:
    if isinstance(smoothing, Prox):
        return smoothing.cost._make_line_solver(layout) is not None
    return _is_local(smoothing)


def _is_local(smoothing: Smoothing) -> bool:
    if isinstance(smoothing, Steps):
        return smoothing.cost._effective_traits().reach is not None
    return isinstance(smoothing, Iterations)


def _search(
    prober: Prober,
    group: slice,
    smoothing: Smoothing,
    pilot: bool,
    hurried: bool,
    compared: bool,
    threads: int,
) -> tuple[Probed, Optimum]:
    """A group of components with its probes, and its strength. `compared` ones share their probes."""
    layout, count, few = prober.work.layout, 1, False
    if isinstance(smoothing, Prox):
        count = _sure.probes_wanted(prober.work.noisy[0].size, prober.components)
        few = count > 1
        if (lines := smoothing.cost._make_line_solver(layout)) is not None:
            counts_runs = lines.weighted() is not lines and not compared and prober.is_plain(group.start)
            count = 0 if counts_runs else count
    sample = prober.untied(group, prober.probed(group, count))
    if not sample.sigma or sample.data[0].size == 1:
        return sample, Optimum((), True, lambda: {"risk": [0.0], "distance": [0.0], "cost": [0.0]})
    if isinstance(smoothing, Prox):
        return sample, _sure.search_weight(smoothing, layout, sample, few, threads)
    if isinstance(smoothing, Iterations):
        return sample, _sure.search_iterations(smoothing, layout, sample, prober.components[group], threads)
    assert isinstance(smoothing, Steps)
    return sample, _sure.search_steps(
        smoothing.stepper(layout), sample, pilot, hurried, smoothing.max_iter, threads
    )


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
