"""The whole `denoise` call beside scikit-image, which is handed its best weight."""

import numpy as np
from skimage.restoration import calibrate_denoiser, denoise_tv_chambolle

import pocs_fast as pf
from bench.data import noisy, photograph, volume
from bench.harness import heading, peak_growth, race, report, speedup

SIGMA = 30


def best_weight(clean):
    x = noisy(clean, SIGMA)
    return max(range(14, 42, 2), key=lambda weight: pf.snr(clean, denoise_tv_chambolle(x, weight=weight)))


def against_chambolle(name, clean, weight, dtype, least, repeats):
    x, results = noisy(clean, SIGMA).astype(dtype), {}
    times = race(
        lambda: results.update(ours=pf.denoise(x, threads=2)),
        lambda: results.update(peer=denoise_tv_chambolle(x, weight=weight)),
        repeats=repeats,
    )
    note = f"SNR {pf.snr(clean, results['ours']):.2f} against {pf.snr(clean, results['peer']):.2f} dB"
    speedup(f"{name} {np.dtype(dtype)}", *times, least=least if dtype is np.float32 else None, note=note)


def against_calibration(dtype):
    x = noisy(photograph(512), SIGMA).astype(dtype)

    def peer():
        weights = {"weight": np.linspace(8, 44, 10)}
        _, (tried, losses) = calibrate_denoiser(x, denoise_tv_chambolle, weights, extra_output=True)
        return denoise_tv_chambolle(x, **tried[np.argmin(losses)])

    times = race(lambda: pf.denoise(x, threads=2), peer, repeats=3)
    speedup(f"512² {np.dtype(dtype)}", *times, least=50 if dtype is np.float32 else None)


def large_call():
    x = noisy(photograph(4096), SIGMA)
    out = np.ones_like(x)
    pf.denoise(x[:64, :64])
    return lambda: pf.denoise(x, out=out, threads=2)


def main():
    heading("denoise against one default denoise_tv_chambolle call; two threads")
    flat, solid = best_weight(photograph(512)), best_weight(volume(96))
    for dtype in (np.float32, np.float64):
        repeats = 2 if dtype is np.float32 else 1  # the peer takes a minute a call
        against_chambolle("512²", photograph(512), flat, dtype, 30, 7)
        against_chambolle("4096²", photograph(4096), flat, dtype, 40, repeats)
        against_chambolle("256³", volume(256), solid, dtype, 20, repeats)

    heading("denoise against calibrate_denoiser over ten weights and the final solve")
    for dtype in (np.float32, np.float64):
        against_calibration(dtype)

    heading("denoise: scaling and memory; float32")
    small, large = noisy(photograph(1024), SIGMA), noisy(photograph(4096), SIGMA)
    one, two, little = race(
        lambda: pf.denoise(large, threads=1),
        lambda: pf.denoise(large, threads=2),
        lambda: pf.denoise(small, threads=2),
        repeats=15,
    )
    speedup("two threads against one, 4096²", two, one, least=1.6)
    report("time a pixel, 4096² over 1024²", two / 16 / little, "x", most=1.5)
    report("memory beyond input and output, 4096², in inputs", peak_growth(large_call) / large.nbytes, most=1)


if __name__ == "__main__":
    main()
