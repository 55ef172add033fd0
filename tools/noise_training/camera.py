"""A colour camera: photons on a mosaic, demosaicing, colour, gamma, its own denoising, and JPEG."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

from .chance import Array, Chance, blurred, filtered
from .shot import Shot

_GAMMA = 2.2


def jpeg(x: Array, quality: int, subsampling: int = 0) -> Array:
    """One channel or three, from 0 to 1, after compression."""
    levels, file = np.moveaxis((255 * x + 0.5).clip(0, 255).astype(np.uint8), 0, 2), io.BytesIO()
    picture = Image.fromarray(levels if len(x) == 3 else levels[..., 0])
    picture.save(file, "JPEG", quality=quality, subsampling=subsampling)
    return np.moveaxis(np.asarray(Image.open(file), "f").reshape(levels.shape), 2, 0) / 255


def _beside(x: Array, apart: int, axis: int) -> Array:
    found: Array = (np.roll(x, apart, axis) + np.roll(x, -apart, axis)) / 2
    return found


def _demosaiced(raw: Array, sites: Array, curvature: float, differences: float, directed: bool) -> Array:
    """Green from its neighbours and so much of the site's own curvature, if `directed` along the calmer axis.

    Red and blue are interpolated as their differences from so much of green.
    """
    down, along = (_beside(raw, 1, axis) + curvature * (raw - _beside(raw, 2, axis)) for axis in (0, 1))
    green = (down + along) / 2
    if directed:
        changes = [np.abs(raw - x - np.roll(raw - x, 2, axis)) for axis, x in enumerate((down, along))]
        green = np.where(ndimage.uniform_filter(changes[0] - changes[1], 3) < 0, down, along)
    green = np.where(sites[1], raw, green)
    others = sites[::2] * (raw - differences * green)
    for axis in (1, 2):
        others = others + _beside(others, 1, axis)
    return np.stack([others[0] + differences * green, green, others[1] + differences * green])


def _toned(linear: Array, toe: float) -> Array:
    found: Array = np.exp(np.log(linear.clip(0, 1) + toe) / _GAMMA) - toe ** (1 / _GAMMA)
    return found


def camera(rng: Chance, x: Array) -> Shot:
    """A raw picture that is only developed, or one that the camera has also smoothed and compressed."""
    contrast = rng.pick({1: 1, rng.between(0.03, 1): 1})
    tint = (1 - contrast) * rng.uniform(0, 0.6) * np.exp(rng.normal(0, 0.3, (3, 1, 1)))
    x = contrast * blurred(x, rng.between(0.4, 2.5)) + tint
    x += rng.uniform(0, 1) * rng.integers(2) * (x - x.mean(axis=0))  # vivid colours leave a channel black
    if rng.happens(0.25):  # blown highlights hold no noise
        x /= np.quantile(x[:, ::2, ::2], rng.uniform(0.5, 1)) + 0.02
    linear = x.astype("f").clip(1e-4, 2) ** _GAMMA
    gains = np.array([rng.between(1.2, 2.8), 1, rng.between(1.2, 2.8)], "f")[:, None, None]
    crosstalk = rng.uniform(0, 0.8) * rng.uniform(0.4, 1, (3, 3)) * [[0, 1, 0.2], [0.4, 0, 0.6], [0.1, 1, 0]]
    colours = (np.diag(1 + crosstalk.sum(axis=1)) - crosstalk).astype("f")
    sites = np.zeros(x.shape, bool)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = True
    photon, toe = rng.between(1e-4, 2.5e-2), rng.between(5e-4, 0.01)
    variances = (sites * photon * gains * (linear + gains * photon * rng.between(0.3, 20))).sum(axis=0)
    black = -(sites * linear).sum(axis=0) if rng.happens(0.5) else -np.inf
    method = rng.pick({0.5: 2, rng.uniform(0, 0.5): 1}), rng.pick({1: 4, rng.random(): 1}), rng.happens(0.6)

    def developed() -> Array:
        raw = np.maximum(np.sqrt(variances) * rng.white(x.shape[1:]), black)
        return _toned(linear + np.tensordot(colours, _demosaiced(raw, sites, *method), 1), toe)

    clean, first = _toned(linear, toe), developed()
    noise = (first - developed()) / 2**0.5  # what is the same in every shot is no noise
    if rng.happens(0.65):
        vividness, black = rng.uniform(0, 1) * rng.integers(2), rng.uniform(0, 0.08) * rng.integers(2)
        both = clean, clean + _reduced(rng, clean, noise)
        clean, first = ((one + vividness * (one - one.mean(axis=0)) - black).clip(0, 1) for one in both)
        first = jpeg(first, int(rng.integers(80, 100)), int(rng.integers(3))) if rng.happens(0.85) else first
        noise = first - clean
    return Shot(
        clean, noise, np.round(255 * first) / 255, coloured=True, follows_intensity=True, additive=False
    )


def _reduced(rng: Chance, clean: Array, e: Array) -> Array:
    """What a camera's own denoising leaves: little fine grain, blotches of colour, and more at edges."""
    luminance, scene = e.mean(axis=0), clean.mean(axis=0)
    detail = blurred(np.abs(scene - blurred(scene, 1.5)), 1.5)
    busy, left = rng.random() * detail / (detail + rng.between(0.003, 0.05)), rng.between(0.01, 0.7)
    left += (1 - left) * busy
    chroma = blurred(e - luminance, rng.between(0.7, 4)) * rng.between(0.5, 2)
    chroma += rng.between(0.003, 0.3) * (1 + 3 * busy) * (e - luminance)
    fine = 1 / np.sqrt(1 + (rng.radii(e.shape) / rng.uniform(0.12, 0.45)) ** rng.between(3, 10))
    luminance = left * luminance + (1 - left) * filtered(luminance, fine)
    luminance += rng.between(0.01, 1) * blurred(
        e.mean(axis=0), rng.between(1.5, 4)
    )  # blotches are out of its reach
    luminance += rng.uniform(0, 1.5) * rng.integers(2) * (luminance - blurred(luminance, rng.between(0.8, 2)))
    found: Array = luminance + chroma
    return found
