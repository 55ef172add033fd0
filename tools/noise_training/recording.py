"""What happens to a measurement on its way to the user. Each function changes a shot."""

import numpy as np

from pocs_fast._frames.holes import interpolate

from .camera import jpeg
from .chance import Chance
from .shot import Shot


def clip(rng: Chance, shot: Shot) -> None:
    """Cut off at black, at white or at both. Counts keep their mean, so their lost noise is just lost."""
    x, contrast = shot.noisy, float(np.ptp(shot.clean))
    low = np.quantile(shot.clean[:, ::2, ::2], rng.between(1e-3, 0.3)) - contrast * rng.uniform(
        0, 0.1
    ) * rng.integers(2)
    high = np.quantile(shot.clean[:, ::2, ::2], 1 - rng.between(1e-3, 0.5)) + contrast * rng.uniform(
        0, 0.2
    ) * rng.integers(2)
    low, high = rng.pick({(low, high): 3, (low, np.inf): 1, (-np.inf, high): 1})
    if not shot.additive:
        low, high = 0 if rng.happens(0.6) else -np.inf, max(high, float(np.quantile(x, 0.9)), 1e-6)
    if high <= low:
        return
    shot.recorded = x.clip(np.float32(low), np.float32(high))
    if shot.additive:
        shot.clipped = bool(np.mean(x < low) > 1e-3), bool(np.mean(x > high) > 1e-3)
        margin = float(shot.noise.std())
        shot.live = (shot.clean > low - margin) & (shot.clean < high + margin)
    shot.clean = shot.clean.clip(np.float32(low), np.float32(high))
    if not shot.additive:
        shot.noise, shot.follows_intensity = shot.recorded - shot.clean, True


def quantise(rng: Chance, shot: Shot) -> None:
    """To 8 bits, or to steps of up to four deviations. Rounding adds to noise that dithers it."""
    x, sigma = shot.noisy, float(shot.noise.std())
    step = float(np.ptp(x)) / rng.between(60, 255) if rng.happens(0.55) else sigma * rng.between(0.2, 4)
    if step:
        shot.recorded = (np.round(x / step) * step).astype("f")
        if sigma > 0.2 * step:
            shot.noise = shot.noise + (shot.recorded - x)
        else:
            shot.noise = shot.noise * (sigma > 0.1 * step)
            shot.clean = shot.recorded - shot.noise


def compress(rng: Chance, shot: Shot) -> None:
    """To JPEG. Its noise is what differs from a second shot, for which the noise is mirrored."""
    quality, low, span = (
        int(rng.integers(70, 99)),
        shot.noisy.min(),
        np.ptp(shot.noisy) * rng.between(1, 2) + 1e-9,
    )
    first, second = (
        jpeg((shot.clean + e - low) / span, quality) for e in (shot.noise, shot.noise[:, ::-1, ::-1])
    )
    shot.clean, shot.noise, shot.recorded = (shot.clean - low) / span, (first - second) / 2**0.5, first
    shot.coloured = True


def _strew(rng: Chance, shot: Shot, share: float, heights: np.ndarray) -> None:
    chosen = rng.random(shot.clean.shape, "f") < max(share, 4 / shot.clean[0].size)
    shot.recorded = (shot.noisy + chosen * heights).astype("f")
    shot.lone = float(chosen.mean()), float(np.sqrt(np.mean(heights**2)))


def contaminate(rng: Chance, shot: Shot) -> None:
    """Outliers of both signs: far larger errors, random values, or salt and pepper."""
    x, sigma = shot.noisy, max(float(shot.noise.std()), 0.02 * float(shot.clean.std()))
    draw, low, span = rng.random(x.shape, "f"), float(shot.clean.min()), float(np.ptp(shot.clean))
    share, heights = rng.between(0.002, 0.2), sigma * rng.between(2.6, 30) * rng.white(x.shape)
    if sigma < span / 10 and rng.happens(0.45):
        share, heights = rng.between(0.002, 0.35), low + span * (draw > 0.5 if rng.happens(0.8) else draw) - x
    _strew(rng, shot, share, heights)
    shot.outliers = True


def spike(rng: Chance, shot: Shot) -> None:
    """Lone spikes of one sign. Hot pixels and cosmic rays look like stars, so they count as signal."""
    size = max(float(shot.noise.std()) * rng.between(8, 200), float(shot.clean.std()) * rng.between(0.5, 20))
    before, heights = shot.noisy, size * rng.uniform(rng.uniform(0.3, 1), 1.3, shot.clean.shape)
    _strew(rng, shot, rng.between(1e-4, 0.02), heights * rng.pick({1: 6, -1: 1}))
    shot.clean, shot.spikes = shot.clean + (shot.noisy - before), True


def _region(rng: Chance, shot: Shot) -> np.ndarray:
    shape = shot.clean.shape[1:]
    if rng.happens(0.5):
        return rng.field(shape, max(shape) / rng.between(1, 10)) > rng.uniform(-1.5, 0.3)
    rows, columns = np.ix_(*(np.abs(np.linspace(-1, 1, n) + rng.normal(0, 0.2)) * (n > 1) for n in shape))
    found: np.ndarray = (np.hypot if rng.happens(0.5) else np.maximum)(rows, columns) < rng.uniform(0.5, 1.1)
    return found


def pad(rng: Chance, shot: Shot) -> None:
    """One value outside the field of view, which says nothing of the noise inside."""
    inside, x = _region(rng, shot), shot.noisy
    low, span = float(x.min()), float(np.ptp(x))
    value = np.float32(rng.pick({0.0: 3, low: 1, low + span * rng.uniform(-1, 1): 1}))
    shot.clean, shot.recorded = np.where(inside, shot.clean, value), np.where(inside, x, value)
    shot.live = np.broadcast_to(inside, x.shape) if shot.live is None else shot.live & inside


def lose(rng: Chance, shot: Shot) -> None:
    """Missing samples, strewn or in holes, and filled in as calibration fills them."""
    shape = shot.clean.shape
    valid = rng.random(shape[1:]) > rng.between(0.01, 0.8) * rng.happens(0.7)
    if rng.happens(0.5):
        valid &= rng.field(shape, rng.between(2, 14)) < rng.uniform(0.3, 2)
    if valid.any():
        shot.valid = np.broadcast_to(valid, shape).copy()
        batch = np.where(valid, shot.noisy, shot.noisy.mean()).astype("f")[:, None, None]
        shot.recorded = interpolate(batch, shot.valid[:, None, None], 1)[:, 0, 0]
