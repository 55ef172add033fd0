"""Speed on real frames, as a drop-in, at large weights and on a busy machine. 512² and two cores."""

import contextlib
import functools
import itertools
import multiprocessing
import os
import subprocess
import sys
import time

import numpy as np
import skimage.data
from skimage.color import rgb2gray
from skimage.restoration import denoise_tv_chambolle

import pocs_fast as pf
from bench.data import camera_pairs, noisy, photograph
from bench.denoise_quality import microscopy, psnr
from bench.harness import heading, optional, race, report, speedup
from bench.prox_speed import objective


def against_chambolle(name, pairs, least=None, **options):
    """The peer is handed the best of six weights for each frame."""
    rows = []
    for clean, x in pairs:
        weights = float(np.std(x - clean)) * np.array([0.4, 0.6, 0.9, 1.4, 2.2, 3.5])
        peers = [functools.partial(denoise_tv_chambolle, x, weight, **options) for weight in weights.tolist()]
        score, peer = max(((psnr(clean, peer()), peer) for peer in peers), key=lambda pair: pair[0])
        ours = functools.partial(pf.denoise, x, threads=2, **options)
        rows.append([*race(ours, peer, repeats=3 if len(pairs) > 1 else 7), psnr(clean, ours()), score])
    ours, peer, *scores = np.mean(rows, axis=0)
    speedup(name, ours, peer, least=least, note="PSNR {:.2f} against {:.2f} dB".format(*scores))


def real_frames():
    heading("denoise against one default denoise_tv_chambolle call at its best weight; float32")
    colour, frames = skimage.data.astronaut().astype(np.float32), [pair for _, *pair in microscopy()]
    against_chambolle("microscopy, twelve frames", frames, 8)
    against_chambolle("a colour photograph, σ 25", [(colour, noisy(colour, 25))], 15, channel_axis=-1)
    against_chambolle(
        "a camera's own noise, three of CC", [p for _, *p in camera_pairs("cc")][::4], channel_axis=-1
    )


def drop_in():
    heading("the drop-in against scikit-image's own; float64")
    grey = [getattr(skimage.data, name)() for name in ("camera", "astronaut", "coins", "moon", "brick")]
    grey = [rgb2gray(x) if x.ndim == 3 else x / 255 for x in grey]
    for sigma, weight in itertools.product((0.1, 0), (0.03, 0.1, 0.2, 0.5)):
        ratios, excess = [], []
        for x in (noisy(clean, sigma) for clean in grey):
            calls = [
                functools.partial(f, x, weight)
                for f in (pf.compat.denoise_tv_chambolle, denoise_tv_chambolle)
            ]
            (ours, peer), (low, high) = (
                race(*calls, repeats=1),
                (objective(c(), x, True, weight) for c in calls),
            )
            ratios.append(peer / ours)
            excess.append(high / low - 1)
        note = f"{min(ratios):.1f} to {max(ratios):.1f}; their objective is at least {min(excess):.1%} higher"
        least = 14 if (sigma, weight) == (0.1, 0.5) else None
        report(
            f"noise {sigma}, weight {weight}: the median of five pictures",
            np.median(ratios),
            "x",
            least=least,
            note=note,
        )


def large_weights():
    heading("the anisotropic prox at large weights; float32")
    x, weights = noisy(photograph(512), 30), (24, 200, 1000)
    ours = [functools.partial(pf.TV().prox, x, weight, threads=2) for weight in weights]
    times = race(*ours)
    report("weight 1000 over weight 24", times[2] / times[0], "x", most=6, note=f"{times[2] * 1e3:.0f} ms")
    if fastprox := optional("fastprox"):
        for weight, call in zip(weights, ours, strict=True):
            least = objective(pf.TV().prox(x.astype(float), weight, tol=2e-6), x, False, weight)
            peers = (
                functools.partial(fastprox.tv_aniso, x, weight, tol=t, threads=2)
                for t in np.geomspace(4e-5, 1e-6, 9)
            )
            peer = next(p for p in peers if objective(p()[0], x, False, weight) <= least * (1 + 1e-4))
            note = f"its tol is {peer.keywords['tol']:.0e}"
            speedup(
                f"against fastprox, within 1e-4, weight {weight}",
                *race(call, peer, repeats=3),
                least=1,
                note=note,
            )


def mean_time(threads):
    """Of `denoise`, over three seconds."""
    x = noisy(photograph(512), 30)
    pf.denoise(x, threads=1)
    count, start = 0, time.perf_counter()
    while (seconds := time.perf_counter() - start) < 3:
        pf.denoise(x, threads=threads)
        count += 1
    return seconds / count


@contextlib.contextmanager
def busy(count):
    spinners = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def shared_machine():
    heading("denoise with default threads, over threads=1; fresh processes")
    cores = pf.build_info()["threads"]
    for name, workers, others in (
        ("beside busy processes on all cores but one", 1, cores - 1),
        ("in a pool with a process a core", cores, 0),
    ):
        rows = []
        for threads in (None, 1) * 3:
            with busy(others), multiprocessing.get_context("spawn").Pool(workers) as pool:
                rows.append(np.mean(pool.map(mean_time, [threads] * workers, 1)))
        report(name, np.median(rows[::2]) / np.median(rows[1::2]), "x", most=1.25)
    for setting in ({"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "cores"}):
        command = [sys.executable, "-c", "import pocs_fast as pf; print(pf.build_info()['threads'])"]
        report(
            f"threads under {setting}",
            int(subprocess.check_output(command, env=os.environ | setting)),
            least=cores,
        )


if __name__ == "__main__":
    drop_in()
    large_weights()
    shared_machine()
    real_frames()
