"""How noise comes to be correlated: random spectra, and resampling with random kernels."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .chance import Array, Chance, Shape, filtered, frequencies, standard
from .shot import Shot

# Noise whose root mean square frequency is lower, in cycles a sample, looks like a scene in a picture.
_SMOOTH = 0.13


def _along_an_axis(rng: Chance, shape: Shape) -> Array:
    """The frequencies of `filtered` along the rows, or along the columns."""
    down, along = frequencies(shape)
    return along + 0 * down if shape[-2] == 1 or rng.happens(0.5) else down + 0 * along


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


def _device(rng: Chance, shape: Shape) -> Array:
    """The transfer function of what noise may pass on its way: optics, an amplifier, a filter."""
    down, along = frequencies(shape)
    line = _along_an_axis(rng, shape)
    radii = rng.radii(shape, rng.between(1, 3) ** rng.happens(0.3))
    width = rng.between(0.3, 0.6) if rng.happens(0.5) else rng.between(0.2, 1.6)
    blur = np.exp(-2 * (np.pi * width * radii) ** 2)
    delay, spill = np.exp(-2j * np.pi * line), rng.between(0.05, 1)
    return rng.pick(
        {
            lambda: blur: 7,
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


def _ripple(rng: Chance, shape: Shape) -> Array:
    """Any smooth power spectrum: its logarithm is a short cosine series."""
    lags = np.arange(5, dtype="f")
    down, along = (np.cos(2 * np.pi * np.outer(f, lags)) for f in frequencies(shape))
    sizes = rng.between(0.1, 0.8) * np.maximum(np.hypot(lags[:, None], lags), 1) ** -rng.uniform(1, 3)
    found: Array = np.exp(down @ (sizes * (rng.white(sizes.shape) + 0.5)).astype("f") @ along.T)
    return found


def _tail(rng: Chance, shape: Shape) -> Array:
    """The power of a correlation that dies out slowly, as a rule along one axis. Its mean is 1."""
    f, rho = (
        _along_an_axis(rng, shape) if rng.happens(0.85) else rng.radii(shape),
        1 - rng.between(0.015, 0.4),
    )
    power = 1 / (1 + rho**2 - 2 * rho * np.cos(2 * np.pi * f))
    found: Array = power / power.mean()
    return found


def _dip(rng: Chance, shape: Shape) -> Array:
    """What a notch, a high-pass or the levelling of lines leaves of the power."""
    f = np.abs(_along_an_axis(rng, shape)) if rng.happens(0.7) else rng.radii(shape)
    distances = (f - rng.uniform(0, 0.5) * rng.integers(2)) / rng.between(0.015, 0.12)
    found: Array = 1 - rng.uniform(0.4, 0.98) * np.exp(-np.minimum(distances**2, 30))
    return found


def through_filter(rng: Chance, shot: Shot) -> None:
    """Give the noise a random spectrum. The scene passes the same device at times."""
    shape = shot.noise.shape
    tail, device = rng.happens(0.25), np.ones_like(_along_an_axis(rng, shape))
    if plain := rng.happens(0.5 if tail else 0.85):
        device = _device(rng, shape)
        device /= device.max()
    power = device**2
    if not (plain or tail) or rng.happens(0.25):
        power = power * _ripple(rng, shape)
    if tail:
        lingering = _tail(rng, shape) * (power if rng.happens(0.5) else power.mean())
        power = power + rng.between(0.05, 3) * lingering * (power.mean() / lingering.mean())
    if rng.happens(0.1):
        power = power * _dip(rng, shape)
    noise, deviation = filtered(shot.noise, np.sqrt(power)), float(shot.noise.std())
    if device[0, 0] == 1 and rng.happens(0.4):
        shot.clean = filtered(shot.clean, device)
    # Counts are averaged, and other noise stays as strong as it was.
    shot.noise = standard(noise) * deviation * (1 if shot.additive else float(np.mean(device**2)) ** 0.5)
    if shape[1] > 1 and np.average(np.hypot(*frequencies(shape)) ** 2, weights=power) < _SMOOTH**2:
        shot.noise *= min(2 * float(shot.clean.std() / (shot.noise.std() + 1e-20)), 1)
    shot.recorded, shot.coloured = None, True


def _kernel(rng: Chance) -> Callable[[Array], Array]:
    """An interpolation's weight at each distance: nearest, linear, cubic, Lanczos's or Gaussian."""
    a, lobes, width = rng.uniform(-1, 0), rng.integers(2, 5), rng.uniform(0.35, 0.7)

    def cubic(d: Array) -> Array:
        return np.where(d < 1, ((a + 2) * d - a - 3) * d * d + 1, a * (d - 1) * (d - 2) ** 2 * (d < 2))

    return rng.pick(
        {
            lambda d: 1.0 * (d <= 0.5): 0.5,
            lambda d: np.maximum(1 - d, 0): 3,
            cubic: 3,
            lambda d: np.sinc(d) * np.sinc(d / lobes) * (d < lobes): 1.5,
            lambda d: np.exp(-((d / width) ** 2) / 2): 1,
        }
    )


def _enlarged(x: Array, axis: int, places: Array, kernel: Callable[[Array], Array]) -> Array:
    """The values at these places along an axis, which is continued by its mirror image."""
    n, taps = x.shape[axis], np.floor(places).astype(int) + np.arange(-3, 5)[:, None]
    weights = kernel(np.abs(taps - places))
    weights, taps = (weights / weights.sum(axis=0)).astype("f"), taps % (2 * n)
    lines, taps = np.moveaxis(x, axis, -1), np.minimum(taps, 2 * n - 1 - taps)
    total = sum(lines[..., at] * weight for at, weight in zip(taps, weights, strict=True) if weight.any())
    return np.moveaxis(np.asarray(total), -1, axis)


def _warp(rng: Chance, shape: Shape) -> Array:
    """Where each sample of a picture comes from if it is turned, or spread into a fan."""
    rows, columns = np.indices(shape, "f")
    if rng.happens(0.3):
        turn = rng.normal(0, rng.pick({0.05: 2, 0.5: 1}))
        return np.stack([rows + turn * columns, columns - turn * rows]) / np.hypot(1, turn)
    rows, columns = rows + rng.between(0.05, 1) * shape[0], columns - rng.uniform(0.3, 0.7) * shape[1]
    along, across = rng.between(0.6, 1.5), rng.between(0.15, 1.2) * rows.mean()
    return np.stack([along * np.hypot(rows, columns), across * (np.arctan2(columns, rows) + 2)])


def resampled(rng: Chance, shot: Shot) -> None:
    """Enlarged, shifted by a fraction of a sample or warped, as registration, scanners and viewers do."""
    both, shape = np.stack([shot.clean, shot.noise]), shot.clean.shape[1:]
    if shape[0] > 1 and len(shot.clean) == 1 and rng.happens(0.45):
        places = _warp(rng, shape)
        both = np.stack([[ndimage.map_coordinates(x[0], places, order=1, mode="mirror")] for x in both])
    else:
        zoom, kernel = rng.pick({1.0: 1, 2.0: 1, rng.between(0.8, 3.3): 3}), _kernel(rng)
        for axis in (2, 3)[shape[0] == 1 :]:
            own = zoom if rng.happens(0.8) else rng.between(0.8, 3.3)
            both = _enlarged(both, axis, np.arange(both.shape[axis]) / own + rng.random(), kernel)
    shot.clean, shot.noise = both
    shot.recorded, shot.coloured = None, True
