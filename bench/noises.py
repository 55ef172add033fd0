"""Scenes, and the kinds of noise that instruments add to them. Each takes a generator and gives floats."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage, signal

SIDE = 256


def blocks(rng, low, high, log=False):
    """8×8 flat fields of random brightness, spread evenly or evenly in its logarithm."""
    draw = rng.random((8, 8))
    return np.kron(
        low * (high / low) ** draw if log else low + (high - low) * draw, np.ones((SIDE // 8,) * 2)
    )


def cells():
    """True in discs of radius 9 on a 64-pixel grid."""
    return np.hypot(*(np.indices((SIDE, SIDE)) % 64 - 32)) <= 9


def stars(rng, width):
    """300 points of flux 100 to 10,000, blurred to this full width at half maximum."""
    points = np.zeros((SIDE, SIDE))
    np.add.at(points, tuple(rng.integers(0, SIDE, (2, 300))), 10 ** rng.uniform(2, 4, 300))
    return ndimage.gaussian_filter(points, width / 2.355)


def photomultiplier(rng, photons, read_noise=8):
    """Each photon gives gamma(4, 50) counts, so the mean is 200 a photon."""
    return rng.gamma(4 * rng.poisson(photons), 50) + rng.normal(0, read_noise, photons.shape)


def speckle(rng, clean, looks):
    return clean * rng.gamma(looks, 1 / looks, clean.shape)


def bump(shape, edge, centre):
    """A deviation that rises smoothly towards the middle."""
    squared = sum(axis**2 for axis in np.ix_(*(np.linspace(-1, 1, n) for n in shape)))
    return edge + (centre - edge) * np.exp(-squared / 0.3)


def uneven(rng, clean, edge, centre):
    return rng.normal(clean, bump(clean.shape, edge, centre))


def blurred(rng, clean, sigma, widths):
    """Adds noise that was blurred by a Gaussian of these widths, and then scaled to `sigma`."""
    draw = ndimage.gaussian_filter(rng.standard_normal(clean.shape), widths, mode="wrap")
    return clean + sigma * draw / draw.std()


def compressed(x, quality):

    file = io.BytesIO()
    Image.fromarray(x.round().clip(0, 255).astype(np.uint8)).save(file, "JPEG", quality=quality)
    return np.asarray(Image.open(file), float)


def low_passed_trace(rng, cutoff=0.2):
    """(clean, noisy): 40 levels of 500 samples, and noise cut off at this share of the sample rate."""
    clean = np.repeat(rng.uniform(0, 1, 40), 500)
    draw = signal.sosfilt(signal.butter(4, cutoff, fs=1, output="sos"), rng.standard_normal(len(clean)))
    return clean, clean + 0.3 * draw / draw.std()


def rician(rng, clean, sigma):
    return np.hypot(rng.normal(clean, sigma), rng.normal(0, sigma, clean.shape))
