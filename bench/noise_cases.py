"""Noise that is not white, and signal that looks like noise: small cases, with no option given.

Each case gives (what is measured, its value, the most that it may be). The tests run them on fewer seeds.
"""

import functools
import warnings

import numpy as np
import pywt
import skimage.data
from PIL import Image
from scipy import ndimage, signal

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


def field(rng, shape, width):
    """Blurred white noise with a deviation of 1."""
    x = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
    return x / x.std()


def gain(clean, x, **options):
    return pf.snr(clean, pf.denoise(x, **options)) - pf.snr(clean, x)


def enlarged_photons(rng):
    clean = 10 * np.exp(0.35 * field(rng, (128, 128), 4))
    both = (
        Image.fromarray(x.astype("f")).resize((256, 256), Image.BICUBIC) for x in (clean, rng.poisson(clean))
    )
    return [behind_tuned(*map(np.asarray, both), 0.2)]


def detail_everywhere(rng):
    clean = 1.2 * field(rng, (100, 100), 4) + field(rng, (100, 100), 0.8)
    return [behind_tuned(clean, clean + 1.4 * field(rng, (100, 100), 0.48), 1.5)]


def lingering_along_rows(rng):
    clean, tail = (
        0.4 * field(rng, (256, 256), 8),
        signal.lfilter([1], [1, -0.85], rng.normal(size=(256, 300))),
    )
    return [behind_tuned(clean, rng.normal(clean) + 0.55 * tail[:, -256:] / tail.std(), 0.5)]


def oversampled_trace(rng, cutoff):
    clean = np.repeat([0.0, 2, 6, 2, 0], 4000)
    e = signal.lfilter(*signal.bessel(4, 2 * cutoff), rng.normal(size=len(clean)))
    return [("10 dB less the gain", 10 - gain(clean, clean + e / e.std()), 0)]


def unequal_frames(rng, kind):
    clean = np.sin(np.arange(1000) / 40) if kind == "rows" else photograph() / 255
    frames = np.array([rng.normal(clean, sigma) for sigma in (0.05, 0.1, 0.2, 0.4)])
    together = pf.denoise(frames, axes=range(1, frames.ndim))
    losses = [
        pf.snr(clean, pf.denoise(x)) - pf.snr(clean, ours) for x, ours in zip(frames, together, strict=True)
    ]
    return [("the most dB behind a loop", max(losses), 0.1)]


def noise_under_one_level(rng):
    clean = 4 + 2 * np.sin(np.arange(256) / 12) * np.ones((256, 1))
    return [("RMS error", rms(clean, pf.denoise(rng.normal(clean, 0.4).round())), 0.12)]


def blank_band(rng, masked):
    clean = photograph()[::2, ::2] * np.linspace(0.5, 1, 30)[:, None, None]
    x, mask = rng.normal(clean, 25), np.ones(clean.shape, bool)
    others = pf.snr(clean[1:], pf.denoise(x[1:], channel_axis=0))
    x[0], mask[0] = np.nan if masked else 0, not masked
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it names the empty band
        result = pf.denoise(x, channel_axis=0, mask=mask)
    return [("dB that the other bands lose", others - pf.snr(clean[1:], result[1:]), 0.1)]


def huge_sample(rng, value):
    clean = photograph() / 255
    x = rng.normal(clean, 0.05).astype(np.float32)
    usual, rest = pf.denoise(x), np.ones(x.shape, bool)
    x[at := tuple(rng.integers(256, size=2))], rest[at] = value, False
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it says so
        result = pf.denoise(x)
    return [
        ("dB that the rest loses", pf.snr(clean[rest], usual[rest]) - pf.snr(clean[rest], result[rest]), 0.1)
    ]


def peaks_on_nothing(rng):
    kept = []
    for _ in range(10):
        places, heights = rng.integers(20, 4076, (16, 1)), 5000 * rng.random((16, 1))
        clean = np.sum(heights * np.exp(-(((np.arange(4096) - places) / 1.8) ** 2) / 2), axis=0)
        x, tall = rng.poisson(clean), places[heights > 200]
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # it may leave them as they are
            kept.append(np.min(pf.denoise(x)[tall] / x[tall]))
    return [("the most that a peak loses in 10 draws, %", 100 - 100 * min(kept), 15)]


def binary_pattern(rng):
    x = np.kron(255 * rng.integers(2, size=(85, 85)), np.ones((3, 3))).astype(np.uint8)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # it says that it changes nothing
        return [("the largest change", np.abs(pf.denoise(x) - x).max(), 0.49)]


def nonlocal_light(rng):
    x = rng.poisson(1 + 2 * np.tri(256))
    return [(*lost_light(x, pf.denoise(x, refine="nonlocal"))[:2], 0.1)]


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
    | cases(enlarged_photons)
    | cases(detail_everywhere)
    | cases(lingering_along_rows)
    | cases(oversampled_trace, cutoff=[0.02, 0.05])
    | cases(unequal_frames, kind=["rows", "pictures"])
    | cases(noise_under_one_level)
    | cases(blank_band, masked=[False, True])
    | cases(huge_sample, value=[300, 1e6, -3.4e38])
    | cases(peaks_on_nothing)
    | cases(binary_pattern)
    | cases(nonlocal_light)
)


def halved_stars():
    """The share of a real field's peaks, five deviations above the sky, that lose half their height."""
    from astropy.io import fits

    x = fits.getdata(folder("instruments") / "gc_2mass_k.fits").astype(np.float32)
    sky = ndimage.median_filter(x, 15)
    peaks = (x == ndimage.maximum_filter(x, 5)) & (x - sky > 5 * 1.4826 * np.median(np.abs(x - sky)))
    return float(np.mean((pf.denoise(x) - sky)[peaks] < (x - sky)[peaks] / 2))


def kept_flux(rng, **options):
    """The share of faint spots' flux that stays within three pixels of them."""
    points = np.zeros((256, 256))
    points[16::32, 16::32] = 1
    spots, near = ndimage.gaussian_filter(points, 1.3), ndimage.distance_transform_edt(points == 0) <= 3
    spots *= 5 / spots.max()
    result = pf.denoise(rng.poisson(5 + spots), **options)
    return float(np.sum(result[near] - np.median(result)) / spots[near].sum())


if __name__ == "__main__":
    heading("cases with known answers: the worst of five seeds")
    for name, case in CASES.items():
        for rows in zip(*(case(np.random.default_rng(seed)) for seed in range(5)), strict=True):
            values = [value for _, value, _ in rows]
            report(f"{name}: {rows[0][0]}", max(values), most=rows[0][2], note=f"mean {np.mean(values):.2f}")
    for refine in (False, "nonlocal"):
        kept = [100 * kept_flux(np.random.default_rng(seed), refine=refine) for seed in range(5)]
        report(
            f"faint spots' flux that is kept, refine={refine}", min(kept), "%", note=f"to {max(kept):.0f}%"
        )
    report("2MASS: sources that lose half their peak", 100 * halved_stars(), "%", most=2)
