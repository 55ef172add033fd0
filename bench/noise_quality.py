"""The estimate of sigma, real cameras, other kinds of noise, and harm. Only the channel axis is given."""

import warnings

import numpy as np

import pocs_fast as pf
from bench import noises
from bench.data import camera_pairs, noisy, pictures
from bench.denoise_quality import psnr, tuned_tv
from bench.harness import heading, report
from tools.noise_training.chance import Chance
from tools.noise_training.photographs import Library
from tools.noise_training.simulator import simulate

KINDS = {
    **{f"speckle, {n} looks": lambda rng, x, n=n: noises.speckle(rng, x, n) for n in (1, 2, 4, 8)},
    **{f"level from 5 to {n}": lambda rng, x, n=n: noises.uneven(rng, x, 5, n) for n in (15, 30)},
    "streaks of 2 along rows": lambda rng, x: noises.blurred(rng, x, 15, (0, 2)),
    "streaks of 4 along columns": lambda rng, x: noises.blurred(rng, x, 15, (4, 0)),
    **{
        f"photomultiplier, {n} photons at white": lambda rng, x, n=n: (
            noises.photomultiplier(rng, n * x / 255) * 255 / (200 * n)
        )
        for n in (0.5, 3)
    },
    "blurred by 0.8, then JPEG": lambda rng, x: noises.compressed(noises.blurred(rng, x, 6, 0.8), 90),
}
#: By sigma: the percentage of textured tiles that may be harmed.
MOST_HARMED = {3: 9, 10: 2}


def camera_scores(name, tuned=True):
    """(name, PSNR of the input, the default, the refined result and tuned TV) for each photograph."""
    for label, clean, x in camera_pairs(name):
        results = [x, pf.denoise(x, channel_axis=-1), pf.denoise(x, channel_axis=-1, refine=True)]
        yield label, *(psnr(clean, one) for one in results + [tuned_tv(clean, x, -1) for _ in range(tuned)])


def cameras():
    for name, least in (("cc", 36.16), ("polyu", 37.32)):
        heading(f"{name}: PSNR of the input, the default, refine=True and tuned TV")
        rows = list(camera_scores(name))
        for label, *scores in rows:
            print(f"{label:<44}", *(f"{score:7.2f}" for score in scores), flush=True)
        given, default, refined, tuned = np.transpose([scores for _, *scores in rows])
        report("input", given.mean(), "dB")
        report("tuned TV", tuned.mean(), "dB")
        report("default", default.mean(), "dB", least=least)
        report("refine=True", refined.mean(), "dB", least=round(tuned.mean(), 2))
        report("the least gain of either", (np.minimum(default, refined) - given).min(), "dB", least=-0.3)


def kinds():
    heading("Set12: mean PSNR less that of tuned TV")
    for name, kind in KINDS.items():
        gains, changes = [], []
        for seed, clean in enumerate(pictures("set12").values()):
            result = pf.denoise(x := kind(np.random.default_rng(seed), clean).astype(np.float32))
            gains.append(psnr(clean, result) - psnr(clean, tuned_tv(clean, x)))
            changes.append(100 * abs(result.sum(dtype=float) / x.sum(dtype=float) - 1))
        note = f"worst {min(gains):.2f}; total off by {max(changes):.2f}%"
        report(name, np.mean(gains), "dB", least=-1, note=note)


def sigma_errors(shape, count, library, seed=1000):
    """Our sigma over the truth, for simulated noise of a tenth of the scene's deviation or more."""
    rng, ratios = Chance(seed, *shape), []
    while len(ratios) < count:
        shot = simulate(rng, shape, library)
        live = np.ones(shot.clean.shape, bool) if shot.live is None else shot.live
        if (
            live.mean() > 0.05
            and (sigma := np.sqrt(np.mean(shot.noise[live] ** 2))) > 0.1 * shot.clean.std() > 0
        ):
            ratios.append(pf.estimate_noise(shot.noisy, channel_axis=0, mask=shot.valid).sigma / sigma)
    return np.array(ratios)


def sigmas():
    heading("simulated shots of all kinds, with Kodak for photographs: the share whose sigma is within 10%")
    photographs = [x.astype(np.uint8) for x in pictures("kodak", "RGB").values()]
    for shape, least in {
        (512, 512): 90,
        (256, 256): 90,
        (128, 128): 90,
        (40, 48): None,
        (1, 8192): 90,
        (1, 1000): None,
    }.items():
        ratios = sigma_errors(shape, 300, Library(photographs, photographs))
        note = f"median {np.median(ratios):.3f}; too high {100 * np.mean(ratios > 1.1):.0f}%"
        report(
            "×".join(map(str, shape)), 100 * np.mean(np.abs(ratios - 1) <= 0.1), "%", least=least, note=note
        )


def stacks():
    heading("dB that channel_axis gains over axes")
    rng, photograph = np.random.default_rng(0), pictures("kodak", "RGB").popitem()[1][:256, :256]
    bands = np.exp(-(((np.arange(32) - np.array([[6], [16], [26]])) / 7) ** 2))
    stills = {
        "a still time-lapse of 8 frames": photograph[..., [1] * 8],
        "a cube of 32 bands": photograph @ bands,
    }
    for name, clean in stills.items():
        x = rng.normal(clean, 25)
        apart, together = (
            psnr(clean, pf.denoise(x, **how)) for how in ({"axes": (0, 1)}, {"channel_axis": 2})
        )
        report(name, together - apart, "dB", least=0)


def harmed_tiles(sigma):
    """For each 128² tile of Kodak and Set12: whether its RMS error ends over 10% above its input's."""
    images = [*pictures("kodak").values(), *pictures("set12").values()]
    tiles = [
        x[i : i + 128, j : j + 128]
        for x in images
        for i in range(0, len(x), 128)
        for j in range(0, x.shape[1], 128)
    ]
    pairs = ((tile, noisy(tile, sigma, seed)) for seed, tile in enumerate(tiles))
    return np.array([np.std(pf.denoise(x) - tile) > 1.1 * np.std(x - tile) for tile, x in pairs])


def clean_scores():
    """The PSNR at which each photograph comes back if no noise is added."""
    sets = ("set12", "L", None), ("kodak", "L", None), ("kodak", "RGB", -1)
    found = ((x, axis) for name, mode, axis in sets for x in pictures(name, mode).values())
    return np.array([psnr(x, pf.denoise(x, channel_axis=axis)) for x, axis in found])


def harm():
    heading("no harm")
    scores = clean_scores()
    note = f"of {len(scores)}; the worst has {scores.min():.1f} dB"
    report("noise-free photographs under 38 dB", 100 * np.mean(scores < 38), "%", most=100 / 30, note=note)
    for sigma, most in MOST_HARMED.items():
        report(
            f"128² tiles at σ {sigma} that end over 10% worse",
            100 * harmed_tiles(sigma).mean(),
            "%",
            most=most,
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "noise is")  # some of the two thousand tiles are all texture
    sigmas()
    cameras()
    kinds()
    stacks()
    harm()
