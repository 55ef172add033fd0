"""What a detector adds to a scene. Each function takes (channels, rows, columns) values from 0 to 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import ndimage

from .chance import Array, Chance, Shape, blurred, filtered, frequencies, standard


@dataclass
class Shot:
    """A simulated measurement, and the truth about it."""

    clean: Array
    #: The noise that a `Noise` should describe: without outliers, and before any clipping that it names.
    noise: Array
    #: What was recorded, if that is not their sum.
    recorded: Array | None = None
    #: Where there is noise at all, and where samples are not missing.
    live: Array | None = None
    valid: Array | None = None
    coloured: bool = False
    follows_intensity: bool = False
    follows_position: bool = False
    clipped: tuple[bool, bool] = (False, False)
    #: Whether the noise is added to a value that has a meaning beyond any limit, so that clipping biases it.
    additive: bool = True
    #: Whether the variance grows as the square of the intensity, and so is more in an uneven block.
    quadratic: bool = False
    outliers: bool = False
    spikes: bool = False
    #: The share and the size of the outliers or spikes.
    lone: tuple[float, float] = (0.0, 0.0)
    grain: bool = False

    @property
    def noisy(self) -> Array:
        return self.clean + self.noise if self.recorded is None else self.recorded


Noise: TypeAlias = Callable[[Chance, Array], Shot]


def deviation(rng: Chance, x: Array) -> float:
    """From 60 dB below the scene's contrast to 15 dB above it, and at times more, as in a dark frame."""
    low, high = rng.pick({(0.001, 0.02): 14, (0.02, 1.5): 68, (1.5, 5.6): 14, (5.6, 40): 4})
    return rng.between(low, high) * (float(x.std(axis=(1, 2)).mean()) + 1e-4)


def none(rng: Chance, x: Array) -> Shot:
    return Shot(x, np.zeros_like(x))


def white(rng: Chance, x: Array) -> Shot:
    return Shot(x, deviation(rng, x) * rng.white(x.shape))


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
    rate = rng.between(fewest, fewest * rng.pick({100: 1, 1e4: 1, 3e6: 1})) / float(x.mean())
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


def magnitude(rng: Chance, x: Array) -> Shot:
    """Of complex noise in one coil or several, as in magnetic resonance; at times with a smaller k-space."""
    parts, sigma = (
        rng.white((2 * rng.pick({1: 4, 2: 1, 4: 1}), *x.shape)),
        rng.between(0.02, 1) * float(x.std() + 1e-4),
    )
    if coloured := rng.happens(0.5):
        parts = standard(filtered(parts, aperture(rng, x.shape)))
    parts *= sigma
    parts[0] += x
    mean = np.sqrt(x * x + sigma**2 * (len(parts) - 1 + 0.57 / (1 + (x / sigma) ** 2)))
    e = np.linalg.norm(parts, axis=0) - mean
    return Shot(mean, e, coloured=coloured, follows_intensity=True, additive=False)


def toned(rng: Chance, x: Array) -> Shot:
    """Noise that has passed a tone curve or a logarithm, and so follows the intensity in any way."""
    logs = np.cumsum(rng.normal(rng.uniform(-0.3, 0.3), rng.uniform(0, 0.2), 6))
    relative = np.interp(x, np.linspace(0, 1, 6), np.exp(logs)).astype("f")
    return Shot(x, deviation(rng, x) * standard(relative) * rng.white(x.shape), follows_intensity=True)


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
    sigma = rng.between(0.015, 1) * float(x.std())
    return Shot(x, sigma * standard(e), coloured=True, follows_intensity=True, follows_position=True)


def triangulated(rng: Chance, x: Array) -> Shot:
    """Of a depth camera: blotchy errors in a disparity that is rounded, and so growing with the distance."""
    depth, levels = x + np.float32(rng.between(0.2, 2)), rng.between(40, 400)
    errors = rng.between(0.3, 1.2) * standard(blurred(rng.white(x.shape), rng.between(0.7, 2.5)))
    measured = levels / np.maximum(np.round(levels / depth + errors), 1)
    return Shot(depth, measured - depth, measured, coloured=True, follows_intensity=True, additive=False)


def aperture(rng: Chance, shape: Shape) -> Array:
    """The transfer function of something that passes a band of frequencies, sharply or not."""
    order = rng.between(2, 30)
    if rng.happens(0.4):
        return 1 / np.sqrt(
            1 + np.minimum(rng.radii(shape, rng.between(1, 1.5)) / rng.uniform(0.15, 0.55), 4) ** order
        )
    cutoffs = rng.uniform(0.2, 0.7, 2) if shape[-2] > 1 else [1, rng.between(0.05, 0.5)]
    down, along = (
        np.minimum(np.abs(f) / float(cutoff), 4)
        for f, cutoff in zip(frequencies(shape), cutoffs, strict=True)
    )
    return 1 / np.sqrt((1 + down**order) * (1 + along**order))


def response(rng: Chance, shape: Shape) -> Array:
    """The transfer function of what noise may pass on its way: optics, an amplifier, a filter."""
    down, along = frequencies(shape)
    line = along + 0 * down if shape[-2] == 1 or rng.happens(0.6) else down + 0 * along
    radii, width = rng.radii(shape, rng.between(1, 3) ** rng.happens(0.3)), rng.between(0.2, 1.5)
    blur = np.exp(-2 * (np.pi * width * radii) ** 2)
    delay, spill = np.exp(-2j * np.pi * line), rng.between(0.05, 1)
    return rng.pick(
        {
            lambda: blur: 5,
            lambda: (1 + spill * np.cos(2 * np.pi * down)) * (1 + spill * np.cos(2 * np.pi * along)): 3,
            lambda: np.hypot(blur, rng.between(0.05, 0.4)): 1.5,
            lambda: blur * (1 - rng.uniform(0.3, 0.9) * blur ** rng.between(2, 10)): 1.5,  # sharpened
            lambda: np.exp(-2 * (np.pi * rng.between(0.4, 4.5) * line) ** 2): 2,  # streaks
            lambda: np.abs(1 + rng.uniform(-0.3, 1) * delay): 2,  # crosstalk
            lambda: 1 / np.abs(1 - rng.uniform(0.1, 0.85) * delay): 2,  # an amplifier's lag
            lambda: np.abs(sum(delay**k for k in range(rng.integers(2, 7)))): 1,  # a moving average
            lambda: aperture(rng, shape): 3 if shape[-2] > 1 else 8,
        }
    )().astype("f")


def through_filter(rng: Chance, shot: Shot) -> None:
    """The noise, as strong as before, and at times the scene with it."""
    transfer = response(rng, shot.noise.shape)
    noise = filtered(shot.noise, transfer / transfer.max())
    if transfer[0, 0] == transfer.max() and rng.happens(0.4):
        shot.clean = filtered(shot.clean, transfer / transfer.max())
    shot.noise = standard(noise) * float(shot.noise.std()) if shot.additive else noise
    if shot.noise.shape[1] > 1 and np.mean(np.square(transfer / transfer.max())) < 0.07:
        # Smooth noise that hides its scene could not be told from a scene.
        shot.noise *= min(2 * float(shot.clean.std() / (shot.noise.std() + 1e-20)), 1)
    shot.recorded, shot.coloured = None, True


def resampled(rng: Chance, shot: Shot) -> None:
    """Enlarged, turned or shifted by a fraction of a sample, as registration and viewers do."""
    zooms = (
        rng.between(1, 2.8) ** rng.integers(2)
        * rng.uniform(1, 1.05, 2)
        * [rng.between(1, 2) ** rng.happens(0.3), 1]
    )
    turn = rng.normal(0, 0.05) * rng.integers(2) * (shot.clean.shape[1] > 1)
    matrix, order = np.array([[1, turn], [-turn, 1]]) / zooms, rng.pick({0: 0.4, 1: 3, 3: 1.5})
    shot.clean, shot.noise = (
        np.stack([ndimage.affine_transform(plane, matrix, order=order, mode="reflect") for plane in x])
        for x in (shot.clean, shot.noise)
    )
    shot.recorded, shot.coloured = None, True


def uneven(rng: Chance, shot: Shot) -> None:
    """A level that varies with position: vignetting, a coil's sensitivity, a flat field."""
    shape = shot.noise.shape[1:]
    rows, columns = np.ix_(*(np.linspace(-1, 1, n) * (n > 1) + rng.normal(0, 0.25) * (n > 1) for n in shape))
    if rng.happens(0.4):
        level = (
            1 + rng.between(0.7, 6) * np.exp(-(rows**2 + columns**2) / rng.between(0.2, 1))
        ) ** rng.choice([1, 1, -0.5])
    elif rng.happens(0.3):
        level = 1 + rng.between(0.5, 5) * np.linspace(0, 1, shape[1])[:: rng.choice([1, -1])] + 0 * rows
    else:
        level = np.exp(rng.uniform(0.2, 0.5) * rng.field(shape, max(shape) / rng.uniform(1, 3)))
    if (planes := len(shot.noise)) > 3:  # in a volume it changes from plane to plane too
        depth = np.linspace(-1, 1, planes)[:, None, None] + rng.normal(0, 0.25)
        level = (level / level.min()) ** np.exp(-(depth**2) / rng.between(0.3, 5)) * np.exp(
            rng.normal(0, 0.25) * depth
        )
    shot.noise = shot.noise * standard(level).astype("f")
    shot.recorded, shot.follows_position = None, True


def shared(rng: Chance, shot: Shot) -> None:
    """Noise that the channels have in common: a grey picture that was tinted, or a source that flickers."""
    own = rng.between(0.003, 0.7)
    shot.noise = own * shot.noise + (1 - own**2) ** 0.5 * shot.noise[:1]


#: How often each kind is drawn.
IMAGES: dict[Noise, float] = {
    none: 6,
    white: 32,
    weak_white: 14,
    tailed: 8,
    photons: 24,
    speckle: 8,
    log_speckle: 3,
    magnitude: 4,
    toned: 5,
    back_projected: 4,
    triangulated: 1,
}
SIGNALS: dict[Noise, float] = {none: 6, white: 55, tailed: 7, photons: 24, speckle: 3, magnitude: 1, toned: 5}
