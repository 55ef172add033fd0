"""Noise that is not white, and signal that looks like noise: small cases, with no option given.

Each case gives (what is measured, its value, the most that it may be). The tests run them on fewer seeds.
"""

import functools
import warnings

import numpy as np
import pywt
import skimage.data
from scipy import ndimage

import pocs_fast as pf
from bench import noises
from bench.data import folder
from bench.denoise_quality import tuned_tv
from bench.harness import heading, report


def rms(clean, x):
    return float(np.sqrt(np.mean((clean - x) ** 2)))


def lost_light(x, result):
    return "change of the total, %", 100 * abs(result.sum(dtype=float) / x.sum(dtype=float) - 1), 2


def behind_tuned(clean, x, most):
    return "dB behind tuned TV", pf.snr(clean, tuned_tv(clean, x)) - pf.snr(clean, pf.denoise(x)), most


def photograph():
    return skimage.data.astronaut()[:256, 100:356].mean(axis=-1)


def stars(rng, width):
    clean = noises.stars(rng, width)
    return [("RMS error", rms(clean, pf.denoise(rng.normal(clean, 1))), 0.6)]


def narrow_peaks(rng):
    clean = pywt.data.demo_signal("Bumps", 256)
    clean *= 7 / clean.std()
    results = [pf.snr(clean, pf.denoise(rng.normal(clean, 1))) for _ in range(16)]
    return [("20 dB less the mean SNR of 16 draws", 20 - np.mean(results), 0)]


def dim_photomultiplier(rng):
    photons = np.where(noises.cells(), 0.3, 0.01)
    result = pf.denoise(x := noises.photomultiplier(rng, photons))
    return [lost_light(x, result), ("RMS error", rms(200 * photons, result), 11)]


def mostly_zeros(rng):
    x = noises.photomultiplier(rng, 1.0 * noises.cells(), read_noise=0).round().astype(np.uint16)
    result, clean = pf.denoise(x), 200 * noises.cells()
    return [lost_light(x, result), ("RMS error over the input's", rms(clean, result) / rms(clean, x), 1)]


def sparse_counts(rng):
    x = rng.poisson(0.02 * noises.cells())
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it says that it keeps them
        return [lost_light(x, pf.denoise(x))]


def speckle(rng, looks, most):
    clean = noises.blocks(rng, 1, 100, log=True)
    result = pf.denoise(x := noises.speckle(rng, clean, looks))
    return [lost_light(x, result), ("RMS error", rms(clean, result), most)]


def speckled_photograph(rng, looks):
    return [behind_tuned(photograph(), noises.speckle(rng, photograph(), looks), 1)]


def dim_photograph(rng):
    return [behind_tuned(photograph(), noises.photomultiplier(rng, photograph() / 200), 1)]


def uneven_level(rng, centre, scene):
    clean = noises.blocks(rng, 0, 200) if scene == "blocks" else photograph()
    return [behind_tuned(clean, noises.uneven(rng, clean, 5, centre), 1)]


def low_passed_trace(rng, cutoff):
    return [behind_tuned(*noises.low_passed_trace(rng, cutoff), 1.5)]


def blurred_then_compressed(rng, width):
    return [behind_tuned(photograph(), noises.compressed(noises.blurred(rng, photograph(), 6, width), 90), 1)]


def crowded_stars(rng, count, width):
    points = np.zeros((noises.SIDE,) * 2)
    np.add.at(points, tuple(rng.integers(0, noises.SIDE, (2, count))), 100 * 200 ** rng.random(count))
    clean = 50 + ndimage.gaussian_filter(points, width / 2.355)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it may say that it is unsure
        result = pf.denoise(x := rng.poisson(clean))
    return [("dB lost", pf.snr(clean, x) - pf.snr(clean, result), 0.8)]


def tiny_frame(rng):
    clean = np.kron(rng.uniform(30, 220, (6, 5)), np.ones((8, 8)))
    x = rng.normal(clean, 15)
    return [
        ("dB behind a stated sigma", pf.snr(clean, pf.denoise(x, sigma=15)) - pf.snr(clean, pf.denoise(x)), 1)
    ]


def skewed_tails(rng):
    """The logarithm of one-look speckle, as optical coherence tomography shows it."""
    clean, e = noises.blocks(rng, 0, 100), np.log(rng.exponential(size=(noises.SIDE,) * 2))
    return [behind_tuned(clean, clean + 30 * (e - e.mean()), 1)]


def cases(function, **options):
    """{name: case} for each set of values of the options."""
    sets = [dict(zip(options, values, strict=True)) for values in zip(*options.values(), strict=True)] or [{}]
    names = [
        " ".join([function.__name__, *(f"{k}={v}" for k, v in one.items() if k != "most")]) for one in sets
    ]
    return {name: functools.partial(function, **one) for name, one in zip(names, sets, strict=True)}


CASES = (
    cases(stars, width=[1.5, 2])
    | cases(crowded_stars, count=[2400, 2400, 6000, 12000, 12000], width=[1.6, 3.2, 2.2, 1.6, 3.2])
    | cases(tiny_frame)
    | cases(skewed_tails)
    | cases(narrow_peaks)
    | cases(dim_photomultiplier)
    | cases(dim_photograph)
    | cases(mostly_zeros)
    | cases(sparse_counts)
    | cases(speckle, looks=[1, 4], most=[8, 4.3])
    | cases(speckled_photograph, looks=[1, 4])
    | cases(uneven_level, centre=[15, 30, 15, 30], scene=["blocks", "blocks", "photograph", "photograph"])
    | cases(low_passed_trace, cutoff=[0.2, 0.1])
    | cases(blurred_then_compressed, width=[0.8, 1.2])
)


def halved_stars():
    """The share of a real field's peaks, five deviations above the sky, that lose half their height."""
    from astropy.io import fits

    x = fits.getdata(folder("instruments") / "gc_2mass_k.fits").astype(np.float32)
    sky = ndimage.median_filter(x, 15)
    peaks = (x == ndimage.maximum_filter(x, 5)) & (x - sky > 5 * 1.4826 * np.median(np.abs(x - sky)))
    return float(np.mean((pf.denoise(x) - sky)[peaks] < (x - sky)[peaks] / 2))


if __name__ == "__main__":
    heading("cases with known answers: the worst of five seeds")
    for name, case in CASES.items():
        for rows in zip(*(case(np.random.default_rng(seed)) for seed in range(5)), strict=True):
            values = [value for _, value, _ in rows]
            report(f"{name}: {rows[0][0]}", max(values), most=rows[0][2], note=f"mean {np.mean(values):.2f}")
    report("2MASS: sources that lose half their peak", 100 * halved_stars(), "%", most=2)
