"""How well the warnings pick out poor results, and what the option that they name then gains."""

import warnings

import numpy as np

import pocs_fast as pf
from bench.data import pictures
from bench.denoise_quality import tuned_tv
from bench.harness import heading, report
from bench.seeds import pairs
from tools.noise_training.chance import Chance
from tools.noise_training.photographs import Library
from tools.noise_training.simulator import simulate

# A result is poor if it is this many dB under tuned TV.
POOR = 1.5


def warned(call, *args):
    """A call's result, and whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as heard:
        return call(*args), bool(heard)


def simulated(count):
    """For grey shots with noise: whether there is a warning, and dB over tuned TV by default and as white."""
    photographs = [x.astype(np.uint8) for x in pictures("kodak", "RGB").values()]
    rng, rows = Chance(2000), []
    while len(rows) < count:
        shot = simulate(rng, (128, 128), Library(photographs, photographs))
        if len(shot.clean) == 1 and shot.valid is None and shot.noise.std() > 0.05 * shot.clean.std() > 0:
            clean, x = (one[0] * np.float32(30 / shot.noisy.std()) for one in (shot.clean, shot.noisy))
            (result, said), tuned = warned(pf.denoise, x), pf.snr(clean, tuned_tv(clean, x))
            white, _ = warned(lambda x: pf.denoise(x, noise="white"), x)
            rows.append((said, pf.snr(clean, result) - tuned, pf.snr(clean, white) - tuned))
    return np.transpose(rows)


if __name__ == "__main__":
    heading(f"500 simulated shots of 128²; a poor result is {POOR} dB under tuned TV")
    said, ours, white = simulated(500)
    poor = ours < -POOR
    report("poor results", 100 * poor.mean(), "%")
    report("poor results with a warning", 100 * said[poor].mean(), "%")
    report("other results with a warning", 100 * said[~poor].mean(), "%")
    both = poor & (said > 0)
    note = f"by default {np.median(ours[both]):.2f}"
    report('poor with a warning: the median with noise="white"', np.median(white[both]), "dB", note=note)
    heading("real files with a warning: dB over tuned TV by default, and as white")
    for name, (pair, tuned) in pairs().items():
        result, said = warned(pair.denoised)
        if said:
            white, _ = warned(lambda one: one.denoised(noise="white"), pair)
            print(f"{name:<12} {pair.gain(result) - tuned:7.2f} {pair.gain(white) - tuned:7.2f}")
