"""What a detector adds to a scene. Each function takes (channels, rows, columns) values from 0 to 1."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .chance import Array, Chance, Shape, blurred, filtered, frequencies, standard
from .levels import through_tone
from .shot import Shot
from .spectra import aperture

Noise: TypeAlias = Callable[[Chance, Array], Shot]


def deviation(rng: Chance, x: Array) -> float:
    """From 60 dB below the scene's contrast to 32 dB above it. Strong noise is the most frequent."""
    low, high = rng.pick({(0.001, 0.02): 10, (0.02, 0.3): 37, (0.3, 1.5): 31, (1.5, 5.6): 17, (5.6, 40): 5})
    return rng.between(low, high) * (float(x.std(axis=(1, 2)).mean()) + 1e-4)


def none(rng: Chance, x: Array) -> Shot:
    return Shot(x, np.zeros_like(x))


def white(rng: Chance, x: Array) -> Shot:
    return Shot(x, deviation(rng, x) * rng.white(x.shape))


def strong_white(rng: Chance, x: Array) -> Shot:
    """About as strong as the scene, which is when people most need it removed."""
    return Shot(x, rng.between(0.4, 2.5) * float(x.std()) * rng.white(x.shape))


def weak_white(rng: Chance, x: Array) -> Shot:
    """A few grey levels of an 8-bit picture, where texture is most easily taken for noise."""
    return Shot(x, rng.between(0.03, 0.4) * float(x.std()) * rng.white(x.shape))


def faint_white(rng: Chance, x: Array) -> Shot:
    """The read noise under a bright scene."""
    return Shot(x, rng.between(0.002, 0.2) * float(x.std()) * rng.white(x.shape))


def tailed(rng: Chance, x: Array) -> Shot:
    """Skewed or heavy tails: noisier pixels, jumps, and Johnson's, Student's and Laplace's laws."""
    e, some = rng.white(x.shape), rng.random(x.shape, "f") < rng.between(0.03, 0.4)
    e = rng.pick(
        {
            lambda: e * np.where(some, rng.uniform(1.4, 2.2), 1): 1,
            lambda: e + some * rng.uniform(-3, 3) * (1 + 0.7 * rng.white(x.shape)): 3,
            lambda: np.sinh(rng.uniform(0.2, 0.65) * e + rng.normal(0, 0.5)): 3,
            lambda: rng.standard_t(rng.uniform(5, 12), x.shape): 1,
            lambda: rng.laplace(size=x.shape): 1,
            lambda: rng.random(x.shape): 0.3,
        }
    )()
    return Shot(x, deviation(rng, x) * standard(e - e.mean()).astype("f"))


def photons(rng: Chance, x: Array) -> Shot:
    """Counts over a background, each with a gain of its own in a multiplier, and read noise."""
    x = x + np.float32(rng.between(1e-3, 3) * x.mean() * rng.happens(0.75) + 1e-6)
    fewest = max(0.03 * float(x.mean() / (x.std() + 1e-3)) ** 2, 0.015)  # at -15 dB
    rate = rng.between(fewest, fewest * rng.pick({100: 1.5, 1e4: 1, 3e6: 1})) / float(x.mean())
    counts = rng.poisson(x * rate).astype("f")
    if rng.happens(0.4):
        spread = rng.between(1, 10)
        counts = (rng.standard_gamma(spread * counts) / spread).astype("f")
    e = counts / rate - x
    if rng.happens(0.45):
        e += rng.between(0.03, 1.5) * float(e.std()) * rng.white(x.shape)
        return Shot(x, e, follows_intensity=True, additive=False)
    return Shot(x, e, counts / rate, follows_intensity=True, additive=False)


def _looks(rng: Chance, shape: Shape) -> tuple[Array, bool]:
    """Speckle with a mean of 1: waves that interfere, at times oversampled, or an average of such looks."""
    if rng.happens(0.5):
        looks = rng.pick({1.0: 1, rng.between(1, 60): 4})
        return rng.standard_gamma(looks, shape, "f") / looks, False
    waves = standard(filtered(rng.white((2 * rng.count(0.7, 3), *shape)), aperture(rng, shape)))
    return np.mean(waves * waves, axis=0), True


def speckle(rng: Chance, x: Array) -> Shot:
    """Of radar, ultrasound and coherent light, as intensity or as amplitude."""
    x, (looks, coloured) = x + np.float32(rng.between(0.003, 0.3)), _looks(rng, x.shape)
    looks = np.sqrt(looks) if rng.happens(0.3) else looks
    return Shot(
        x,
        x * (looks / looks.mean() - 1),
        coloured=coloured,
        follows_intensity=True,
        additive=False,
        quadratic=True,
    )


def log_speckle(rng: Chance, x: Array) -> Shot:
    """Speckle in decibels, or under a weaker compression."""
    looks, coloured = _looks(rng, x.shape)
    e = np.log(looks + rng.between(1e-4, 0.2))
    return Shot(
        x, rng.between(0.15, 3) * float(x.std()) * standard(e - e.mean()), coloured=coloured, additive=False
    )


def _of_waves(rng: Chance, x: Array, sigma: float) -> Shot:
    """The magnitude of a wave with complex noise, in one receiver or several, at times band-limited."""
    parts = rng.white((2 * rng.pick({1: 4, 2: 1, 4: 1}), *x.shape))
    if coloured := rng.happens(0.5):
        parts = standard(filtered(parts, aperture(rng, x.shape)))
    parts *= sigma
    parts[0] += x
    mean = np.sqrt(x * x + sigma**2 * (len(parts) - 1 + 0.57 / (1 + (x / sigma) ** 2)))
    e = np.linalg.norm(parts, axis=0) - mean
    return Shot(mean, e, coloured=coloured, follows_intensity=True, additive=False)


def magnitude(rng: Chance, x: Array) -> Shot:
    """As in magnetic resonance."""
    return _of_waves(rng, x, rng.between(0.03, 2) * float(x.std() + 1e-4))


def log_magnitude(rng: Chance, x: Array) -> Shot:
    """Echoes or a spectrogram in decibels, where noise fills the dark parts and spares the bright ones."""
    x = np.float32(rng.between(10, 1000)) ** x
    shot = _of_waves(
        rng, x, float(np.quantile(x[:, ::2, ::2], rng.uniform(0.1, 0.8))) * rng.between(0.2, 1.5)
    )
    toe = rng.between(0.01, 1) * np.median(shot.clean[:, ::2, ::2])
    through_tone(shot, lambda values: np.log(values + toe))
    return shot


def back_projected(rng: Chance, x: Array) -> Shot:
    """Of tomography: ramp-filtered streaks along the rays that were darkest, and less noise in air."""
    (down, along), radii = frequencies(x.shape), rng.radii(x.shape)
    ramp = np.sqrt(radii + 0.003) * np.exp(-((radii / rng.uniform(0.2, 0.5)) ** rng.uniform(2, 5)))
    e, angles, first = np.zeros_like(x), np.arctan2(down, along), rng.uniform(0, np.pi) * rng.integers(2)
    for turn in first + np.arange(4) * np.pi / 4:
        streaks = filtered(rng.white(x.shape), ramp * np.cos(angles - turn) ** 6)
        e += streaks * np.exp(0.3 * rng.field(x.shape, max(x.shape) / 2) + rng.normal(0, 0.35))
    e *= (
        blurred(x[:, ::4, ::4], 4).repeat(4, 1).repeat(4, 2)[:, : x.shape[1], : x.shape[2]] + 0.05
    ) ** rng.uniform(0, 0.6)
    sigma = rng.between(0.015, 2) * float(x.std())
    return Shot(x, sigma * standard(e), coloured=True, follows_intensity=True, follows_position=True)


def triangulated(rng: Chance, x: Array) -> Shot:
    """Of a depth camera: blotchy errors in a disparity that is rounded, and so growing with the distance."""
    depth, levels = x + np.float32(rng.between(0.2, 2)), rng.between(40, 400)
    errors = rng.between(0.3, 1.2) * standard(blurred(rng.white(x.shape), rng.between(0.7, 2.5)))
    measured = levels / np.maximum(np.round(levels / depth + errors), 1)
    return Shot(depth, measured - depth, measured, coloured=True, follows_intensity=True, additive=False)


#: How often each kind is drawn.
IMAGES: dict[Noise, float] = {
    none: 6,
    white: 36,
    weak_white: 12,
    tailed: 8,
    photons: 24,
    speckle: 8,
    log_speckle: 2,
    magnitude: 7,
    log_magnitude: 5,
    back_projected: 4,
    triangulated: 1.5,
}
SIGNALS: dict[Noise, float] = {none: 6, white: 60, tailed: 7, photons: 24, speckle: 3, magnitude: 1}
