"""`refine="nonlocal"` beside `refine=True` and BM3D. Ours is told no noise level; the peers are.

The schedules were chosen on parts of these sets: see `pocs_fast/denoising/_nonlocal.py`.
"""

import numpy as np

import pocs_fast as pf
from bench import denoise_quality
from bench.data import brain_crops, camera_pairs, noisy, pictures
from bench.harness import heading, optional, report
from bench.noise_quality import KINDS

# The mean PSNR that `refine=True` gives the crops of the brain with blocks that lie within slices.
BRAIN_IN_SLICES = 33.86


def psnr(clean, x):
    return denoise_quality.psnr(clean, x.clip(0, 255))


def halves(values):
    return f"tuning half {np.mean(values[::2]):.2f}, other {np.mean(values[1::2]):.2f}"


def compare(name, pairs, least=None, note="", **options):
    """Report the mean PSNR and the least gain, and return the mean of `refine=True`."""
    refined, ours = np.transpose(
        [[psnr(clean, pf.denoise(x, refine=r, **options)) for r in (True, "nonlocal")] for clean, x in pairs]
    )
    report(
        name, ours.mean(), "dB", least=least, note=f"refine=True {refined.mean():.2f}; {halves(ours)}{note}"
    )
    report("  the least gain on refine=True", (ours - refined).min(), "dB", least=-0.1)
    return refined.mean()


def with_noise(images, sigma):
    return [(clean, noisy(clean, sigma, seed)) for seed, clean in enumerate(images)]


def grey():
    heading("Set12: PSNR of the clipped result")
    for sigma, least, bm3d, wnnm in (
        (15, 32.5, 32.37, 32.7),
        (25, 30.05, 29.97, 30.26),
        (50, 26.9, 26.72, 27.05),
    ):
        pairs = with_noise(pictures("set12").values(), sigma)
        compare(f"σ {sigma}", pairs, least, f"; published: BM3D {bm3d}, WNNM {wnnm}")


def colour():
    heading("Kodak in colour, σ 25")
    pairs, peer = with_noise(pictures("kodak", "RGB").values(), 25), None
    if bm3d := optional("bm3d"):
        peer = round(np.mean([psnr(clean, bm3d.bm3d_rgb(x, 25)) for clean, x in pairs]), 2)
    compare("against bm3d_rgb", pairs, peer, channel_axis=-1)


def volumes():
    heading("64³ crops of a brain, σ 15")
    pairs, least, note = [(clean, noisy(clean, 15)) for clean in brain_crops()], None, ""
    if bm4d := optional("bm4d"):
        peer = np.mean([psnr(clean, bm4d.bm4d(x, 15)) for clean, x in pairs])
        least, note = round(peer - 0.3, 2), f"; bm4d {peer:.2f}"
    refined = compare("non-local", pairs, least, note)
    report("refine=True, over the same slice by slice", refined - BRAIN_IN_SLICES, "dB", least=1)


def instruments():
    heading("real instruments")
    compare("microscopy", [pair for _, *pair in denoise_quality.microscopy()], 34.8)
    for name, least in (("cc", 37.0), ("polyu", None)):
        compare(name, [pair for _, *pair in camera_pairs(name)], least, channel_axis=-1)
    heading("Set12 with other noise")
    images = list(pictures("set12").values())
    compare("σ 3", with_noise(images, 3))
    for name, kind in KINDS.items():
        draws = (kind(np.random.default_rng(seed), x).astype(np.float32) for seed, x in enumerate(images))
        compare(name, zip(images, draws, strict=True))


if __name__ == "__main__":
    grey()
    colour()
    volumes()
    instruments()
