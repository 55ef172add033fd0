"""`cost="auto"` and TGV: signals beside tuned linear smoothers, and images beside the default."""

import functools
import warnings

import numpy as np
import pywt
from scipy.interpolate import make_smoothing_spline
from scipy.signal import savgol_filter
from skimage.restoration import denoise_tv_chambolle

import pocs_fast as pf
from bench.data import noisy, pictures
from bench.denoise_quality import microscopy
from bench.harness import heading, race, report, speedup
from bench.instrument_quality import Pair


def signals(n=1000):
    """Donoho and Johnstone's four, a sine and some peaks, each with a deviation of 1."""
    t = np.arange(n) / n
    found = {name: pywt.data.demo_signal(name, n) for name in ("Blocks", "Bumps", "HeaviSine", "Doppler")}
    found["a sine"] = np.sin(8 * np.pi * t)
    found["peaks"] = sum(
        h / (1 + ((t - at) / w) ** 2) for h, at, w in [(3, 0.2, 0.01), (1, 0.5, 0.03), (2, 0.8, 0.006)]
    )
    return {name: x / x.std() for name, x in found.items()}


def linear_gains(gain, x):
    """Of Savitzky–Golay with the window and order that are best on the truth, and of SciPy's GCV spline."""
    windows = np.unique(np.geomspace(5, min(len(x) - 2, 801), 24).astype(int) | 1)
    tuned = max(
        gain(savgol_filter(x, window, order)) for window in windows for order in (2, 4) if order < window
    )
    t = np.arange(len(x), dtype=float)
    return tuned, gain(make_smoothing_spline(t, x)(t))


def against_linear(name, cases):
    rows = []
    for label, x, gain in cases:
        rows.append([gain(pf.denoise(x, "auto")), gain(pf.denoise(x)), *linear_gains(gain, x.astype(float))])
        report(
            label,
            rows[-1][0],
            "dB",
            note="tv {:.2f}, Savitzky–Golay {:.2f}, spline {:.2f}".format(*rows[-1][1:]),
        )
    ours, _, *peers = np.mean(rows, axis=0)
    report(f"{name}: the mean, over that of the better peer", ours - max(peers), "dB", least=0)
    return rows


def on_signals():
    heading('dB gained by "auto" on signals')
    pairs = {name: Pair.load(name) for name in ("raman_1", "raman_2", "saxs_1", "saxs_2")}
    against_linear("Raman and SAXS", [(name, pair.noisy, pair.gain) for name, pair in pairs.items()])
    cases = []
    for seed, (name, clean) in enumerate(signals().items()):
        x = noisy(clean, 0.2, seed)
        cases.append((name, x, lambda w, clean=clean, x=x: pf.snr(clean, w) - pf.snr(clean, x)))
    against_linear("test signals", cases)
    steps = [np.random.default_rng(seed).normal(size=20).repeat(50) for seed in range(20)]
    scores = [
        [pf.snr(s, pf.denoise(noisy(s, 0.2, i), cost)) for cost in ("auto", "tv")]
        for i, s in enumerate(steps)
    ]
    report('twenty draws of steps, over "tv"', np.subtract(*np.mean(scores, axis=0)), "dB", least=-0.2)

    heading('the time of "auto" on a sine')
    t, x = np.arange(1000.0), noisy(signals()["a sine"], 0.2)
    times = race(lambda: pf.denoise(x, "auto"), lambda: make_smoothing_spline(t, x)(t), repeats=3)
    speedup("1,000 samples, against make_smoothing_spline", *times, least=30)
    long = [
        functools.partial(pf.denoise, noisy(np.sin(np.arange(n) / 40), 0.2), "auto") for n in (10**5, 10**6)
    ]
    short, million = race(*long, repeats=1)
    report("a million samples over 100,000", million / short, "x", most=12, note=f"{million:.2f} s")


def on_images():
    heading('"auto" over the default on images')
    sets = {
        "microscopy": [(raw, functools.partial(pf.snr, clean)) for _, clean, raw in microscopy()],
        "sCMOS": [(p.noisy, p.gain) for p in map(Pair.load, ("scmos_2", "scmos_3", "dim_3"))],
    }
    for sigma in (15, 25, 50):
        sets[f"Set12 at σ {sigma}"] = [
            (noisy(x, sigma), functools.partial(pf.snr, x)) for x in pictures("set12").values()
        ]
    for name, cases in sets.items():
        runs = [pf.denoise(x, "auto", full_output=True) for x, _ in cases]
        gains = [score(w) - score(pf.denoise(x)) for (x, score), (w, _) in zip(cases, runs, strict=True)]
        second = sum("second" in info.notes[0] for _, info in runs)
        note = f"least {min(gains):.2f}; second order for {second} of {len(runs)}"
        report(name, np.mean(gains), "dB", least=0 if "Set12" in name else 0.3, note=note)
    for name in ("microscopy", "Set12 at σ 25"):
        frames = [x for x, _ in sets[name] if x.shape == (512, 512)][::3]
        weights = [pf.estimate_noise(x).sigma for x in frames]
        pairs = list(zip(frames, weights, strict=True))
        times = race(
            lambda frames=frames: [pf.denoise(x, "auto") for x in frames],
            lambda pairs=pairs: [denoise_tv_chambolle(*pair) for pair in pairs],
            repeats=3,
        )
        speedup(f"{name}, against one denoise_tv_chambolle call", *np.divide(times, len(frames)), least=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    on_signals()
    on_images()
