"""Find the noise of blurred data, and put them in its units."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.convolution import Grid
from .._core.info import warn
from .._core.layout import Layout
from .._core.types import Array
from .._frames import sampling
from .._frames.reading import ArrayFrames
from .._frames.sampling import Sample
from .._inverse import dead_regions
from .._inverse.faults import fill_note, fill_values
from .._inverse.hot_pixels import HotPixels
from .._inverse.rule import Periodogram, Scene, faded_mean
from .._options import Options
from .._stages import Run, Stage, Work, apply_all
from ..noise import Noise, _colour, _estimate, _terms
from ..noise._model import at_intensities

# Noise is taken to be at least this share of the data's largest excursion: no PSF is known better, and
# single precision could not invert it.
_LEAST_NOISE = 1e-4
# A sample's variance is taken to be at least this share of the typical one, or it would be fitted exactly.
_LEAST_VARIANCE = 0.02
# Noise measured in blocks agrees with the spectrum's within a tenth or so. Below this share, it does not.
_TEXTURED = 0.8
# Stated noise below this share of the spectrum's misleads SURE, which would sharpen the rest without end.
_UNDERSTATED = 0.9
# Below this share even the rule's strength loses several dB.
_FAR_UNDERSTATED = 0.6
# A floor below this share of the largest excursion may be the fit's own error: exact data show up to 0.003.
_EVIDENT = 0.005


class Measured(NamedTuple):
    """Windows in units of their noise, as (channels, windows, planes, rows, columns)."""

    y: Array
    weights: Array | None


class Screened(NamedTuple):
    """Windows in which samples that cannot be data are missing, and a note on each kind."""

    windows: Sample
    notes: tuple[str, ...]

    def without(self, marked: Array) -> Sample:
        """The windows with these samples missing too."""
        patches, valid = self.windows.patches, self.windows.valid
        return self.windows._replace(
            patches=np.where(marked, 0, patches), valid=~marked if valid is None else valid & ~marked
        )


def without_fills(windows: Sample) -> Screened:
    """Windows without their fill values."""
    if (fills := fill_values(windows.patches)) is None:
        return Screened(windows, ())
    return Screened(Screened(windows, ()).without(fills), (fill_note(windows.patches[fills]),))


def screened(windows: Sample, psf: Array, options: Options) -> Screened:
    """Windows without their fill values and dead regions. The notes are for the first window."""
    found = without_fills(windows)
    if options.noise == "no-outliers":
        return found
    patches, valid = found.windows.patches, found.windows.valid
    dead = np.zeros(patches.shape, bool)
    for at in np.ndindex(patches.shape[:2]):
        if (marked := dead_regions.find(patches[at], None if valid is None else valid[at], psf)) is not None:
            dead[at] = marked
    if not dead.any():
        return found
    return Screened(
        found.without(dead), (*found.notes, dead_regions.note(dead[:, 0], windows.corners[0].tolist()))
    )


def cure(note: str) -> str:
    """What a warning adds to a note on samples that were left out."""
    return (
        ". Use mask to mark them as missing"
        if note.startswith("fill")
        else '. To keep them, pass noise="no-outliers"'
    )


class Units(NamedTuple):
    """What turns windows into measurements with noise of deviation 1. Its arrays have one entry a channel."""

    layout: Layout
    stages: list[Stage]
    hot: HotPixels | None
    offsets: Array
    sigmas: Array
    #: The relative variance that the spectrum shows, which gets a weight of 1.
    typical: Array
    #: From the channels to the components that are smoothed.
    rotation: Array | None = None

    def measured(self, windows: Sample, threads: int) -> Measured:
        """The measurements of some windows."""
        windows = _without_hot(self.hot, sampling.filled(windows, threads), threads)
        return self.scaled(*_observed(windows, self.stages, self.layout, threads), windows.valid)

    def scaled(self, frames: Array, variances: Array | None, valid: Array | None) -> Measured:
        """The same from the repaired windows and their relative variances."""
        offsets, sigmas, typical = (
            one.reshape(-1, 1, 1, 1, 1) for one in (self.offsets, self.sigmas, self.typical)
        )
        weights = None if variances is None else 1 / np.maximum(variances / typical, _LEAST_VARIANCE)
        if valid is not None:
            weights = valid * (1 if weights is None else weights)
        y = frames - offsets.astype(frames.dtype)
        y /= sigmas.astype(frames.dtype)
        return Measured(y, None if weights is None else np.ascontiguousarray(weights, y.dtype))


class Findings(NamedTuple):
    """What some windows show."""

    units: Units
    noise: Noise
    #: One for each component.
    scenes: list[Scene]
    measured: Measured
    hot_pixels: int
    #: Whether the spectrum shows more noise than was stated.
    understated: bool


def find(given: Sample, psf: Array, options: Options) -> Findings:
    """The noise and the scene in some windows."""
    stated, layout, threads, extent = options.noise, options.layout, options.threads, given.extent
    grid, windows = (
        Grid(given.patches.shape[2:], psf, given.patches.dtype, threads),
        sampling.filled(given, threads),
    )
    hot = None
    if stated is None:
        hot = HotPixels.of(
            windows.patches.reshape(len(windows.patches), -1, *grid.sides[1:]), psf, layout.axes, threads
        )
        windows = _without_hot(hot, windows, threads)
    hot_pixels, sample = _count(given) - _count(windows), windows
    if len(windows.corners) == 1 and grid.sides == extent:  # the network reads patches
        frames = ArrayFrames(windows.patches[:, 0], None if windows.valid is None else windows.valid[:, 0])
        sample = sampling.filled(sampling.take(frames, [0], threads), threads)
    if isinstance(stated, Noise):
        noise = at_intensities(stated, sample.patches)
    else:
        noise = _estimate.uncoloured(sample, stated, threads)
    noises = list(_terms.each_channel(noise, len(sample.patches)))
    if any(one.rician for one in noises):
        warn("deconvolve takes Rician noise for Gaussian, and leaves its bias in the result", UserWarning)

    def stages_for(each: list[Noise]) -> list[Stage]:
        return [
            *_terms.level_stages(each, extent),
            *_terms.repair_stages(each),
            *_terms.map_stages(each, None),
        ]

    stages = stages_for(noises)
    observed, variances = _observed(windows, stages, layout, threads)
    typical = np.ones(len(noises)) if variances is None else np.array(list(map(faded_mean, variances)))
    typical[typical == 0] = 1
    periodograms = [Periodogram(channel, grid) for channel in observed]
    sigmas = [one.sigma * math.sqrt(t) * _colour_factor(one) for one, t in zip(noises, typical, strict=True)]
    if not isinstance(stated, Noise):
        for index, periodogram in enumerate(periodograms):
            if floor := periodogram.noise:
                # Holes were filled without noise.
                floor /= math.sqrt(1 if windows.valid is None else windows.valid[index].mean() or 1)
                if floor < _TEXTURED * sigmas[index]:  # the blocks saw texture, so their curve is the scene's
                    noises[index], typical[index] = replace(noises[index], gain=0, curve=(), profile=None), 1
                    if variances is not None:
                        variances[index] = 1
                sigmas[index], noises[index] = (
                    floor,
                    _rescaled(noises[index], floor / math.sqrt(typical[index])),
                )
            one = noises[index]
            if not (one.gain or one.curve) and sigmas[index] < (rounding := one.step / math.sqrt(12)):
                sigmas[index], noises[index] = rounding, replace(one, sigma=rounding)
        if variances is not None and (variances == 1).all():
            variances = None
        stages = stages_for(noises)
    sigmas = [max(s, _LEAST_NOISE * one.unit) or 1.0 for s, one in zip(sigmas, periodograms, strict=True)]
    filled = windows.valid is not None
    understated = isinstance(stated, Noise) and _is_understated(sigmas, periodograms, filled)

    traits = options.cost._effective_traits()
    offsets = observed.mean(axis=(1, 2, 3, 4), dtype=float) * traits.shift_invariant
    mixes = traits.mixes_channels and traits.channel_axis is None
    mixing = _colour.mixing(sample.patches, sigmas, threads) if mixes else None
    rotation = None if mixing is None else mixing * (np.array(sigmas) / np.mean(sigmas))
    units = Units(layout, stages, hot, offsets, np.array(sigmas), typical, rotation)
    measured = units.scaled(observed, variances, windows.valid)
    if rotation is None:
        scenes = [one.scene(sigma, filled) for one, sigma in zip(periodograms, sigmas, strict=True)]
    else:
        components = np.tensordot(rotation.astype(observed.dtype), measured.y, 1)
        scenes = [Periodogram(one, grid).scene(1.0, filled) for one in components]
    if share := hot_pixels / observed.size:
        noises = [replace(one, outliers=max(one.outliers, share)) for one in noises]
    return Findings(
        units,
        stated if isinstance(stated, Noise) else Noise.per_channel(noises),
        scenes,
        measured,
        hot_pixels,
        understated,
    )


def _is_understated(sigmas: Sequence[float], periodograms: Sequence[Periodogram], filled: bool) -> bool:
    """Whether any channel has more noise than this, with a warning if it has far more."""
    floors = [one.noise or 0 for one in periodograms]
    excess, floor, unit = max(
        (floor / sigma, floor, one.unit)
        for floor, sigma, one in zip(floors, sigmas, periodograms, strict=True)
    )
    if not filled and excess * _FAR_UNDERSTATED > 1 and floor > _EVIDENT * unit:
        warn(
            f"the spectrum shows noise of deviation {floor:.3g}, far above what was stated, and the rest is "
            "amplified. Leave out sigma and noise to have it estimated",
            UserWarning,
        )
    return excess * _UNDERSTATED > 1


def _count(windows: Sample) -> int:
    return windows.patches.size if windows.valid is None else int(np.count_nonzero(windows.valid))


def _without_hot(hot: HotPixels | None, windows: Sample, threads: int) -> Sample:
    """Filled windows, with their hot pixels missing and filled in too."""
    if hot is None or not (marked := hot.find(windows.patches, threads)).any():
        return windows
    return sampling.filled(
        windows._replace(valid=~marked if windows.valid is None else windows.valid & ~marked), threads
    )


def _observed(
    windows: Sample, stages: list[Stage], layout: Layout, threads: int
) -> tuple[Array, Array | None]:
    """Filled windows with their outliers repaired, and their relative variances."""
    work = apply_all(stages, Work.of(windows.patches, layout, windows.corners), Run(threads))
    return work.observed, None if work.noise_map is None else np.square(work.noise_map)


def _colour_factor(noise: Noise) -> float:
    """How much stronger coloured noise is where most of its power lies, which is where the scene is too."""
    power = _terms.power(noise)
    return math.sqrt(np.mean(power * power)) if power.size > 1 else 1.0


def _rescaled(noise: Noise, sigma: float) -> Noise:
    """The same kind of noise at another level."""
    factor = sigma / noise.sigma if noise.sigma else 0.0
    return replace(noise, sigma=sigma, gain=noise.gain * factor**2)
