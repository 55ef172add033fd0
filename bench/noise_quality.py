"""Real cameras, other kinds of noise on Set12, and harm. No option is given but the channel axis.

The estimator's constants were first chosen on every other image of each set: the tuning half. The other
half is reported beside it, but is no clean test, as faults that it showed were then mended.
"""

import warnings

import numpy as np

import pocs_fast as pf
from bench import noises
from bench.data import camera_pairs, noisy, pictures
from bench.denoise_quality import psnr, tuned_tv
from bench.harness import heading, report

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


def halves(values):
    return f"tuning half {np.mean(values[::2]):.2f}, other {np.mean(values[1::2]):.2f}"


def camera_scores(name, tuned=True):
    """(name, PSNR of the input, the default, the refined result and tuned TV) for each photograph."""
    for label, clean, x in camera_pairs(name):
        results = [x, pf.denoise(x, channel_axis=-1), pf.denoise(x, channel_axis=-1, refine=True)]
        yield label, *(psnr(clean, one) for one in results + [tuned_tv(clean, x, -1) for _ in range(tuned)])


def cameras():
    for name, least in (("cc", 35.7), ("polyu", 36.9)):
        heading(f"{name}: PSNR of the input, the default, refine=True and tuned TV")
        rows = list(camera_scores(name))
        for label, *scores in rows:
            print(f"{label:<44}", *(f"{score:7.2f}" for score in scores), flush=True)
        given, default, refined, tuned = np.transpose([scores for _, *scores in rows])
        report("input", given.mean(), "dB")
        report("tuned TV", tuned.mean(), "dB", note=halves(tuned))
        report("default", default.mean(), "dB", least=least, note=halves(default))
        report("refine=True", refined.mean(), "dB", least=round(tuned.mean(), 2), note=halves(refined))
        report("the least gain of either", (np.minimum(default, refined) - given).min(), "dB", least=-0.3)


def kinds():
    heading("Set12: mean PSNR less that of tuned TV")
    for name, kind in KINDS.items():
        gains, changes = [], []
        for seed, clean in enumerate(pictures("set12").values()):
            result = pf.denoise(x := kind(np.random.default_rng(seed), clean).astype(np.float32))
            gains.append(psnr(clean, result) - psnr(clean, tuned_tv(clean, x)))
            changes.append(100 * abs(result.sum(dtype=float) / x.sum(dtype=float) - 1))
        note = f"{halves(gains)}; worst {min(gains):.2f}; total off by {max(changes):.2f}%"
        report(name, np.mean(gains), "dB", least=-1, note=note)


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


def harm():
    heading("no harm")
    for name, mode, axis in (("set12", "L", None), ("kodak", "L", None), ("kodak", "RGB", -1)):
        scores = [psnr(x, pf.denoise(x, channel_axis=axis)) for x in pictures(name, mode).values()]
        note = f"tuning half {min(scores[::2]):.2f}, other {min(scores[1::2]):.2f}"
        report(f"noise-free {name}, {mode}: the worst PSNR", min(scores), "dB", least=36, note=note)
    harmed = {sigma: 100 * harmed_tiles(sigma).mean() for sigma in (3, 10)}
    note = ", ".join(f"{share:.1f}% at σ {sigma}" for sigma, share in harmed.items())
    report("128² tiles that end over 10% worse", np.mean(list(harmed.values())), "%", most=3, note=note)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "noise is evident")  # some of the two thousand tiles are all texture
    cameras()
    kinds()
    harm()
