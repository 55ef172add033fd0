"""The paths beside the default call, and many cores. Some rows need an earlier build in POCS_FAST_EARLIER."""

import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

import pocs_fast as pf
from bench.data import bands, camera_pairs, noisy, photograph, pictures, volume
from bench.denoise_quality import microscopy
from bench.harness import heading, optional, peak_growth, race, report, speedup
from pocs_fast import _kernels

# The kernels that `denoise` runs without the GIL. All else counts as holding it.
RELEASING = {
    "block_statistics": "measure",
    "channels": "copy_boxes mix",
    "hyperplanes": "advance",
    "local": "confine",
    "network": "forward",
    "noise_maps": "deviations interpolate near_limits",
    "pointwise": "unbias",
    "probes": "draw",
    "reductions": "describe value_range",
    "sampling": "deviation gradients",
    "step_search": "run_tv",
}


def tiles(frames, side):
    return [
        x[i : i + side, j : j + side].copy()
        for x in frames
        for i in (0, 128, 256, 384)
        for j in range(0, 512, 128)
    ]


def inputs():
    """(clean, noisy) pairs of 512²."""
    return {
        "white noise": [(x, noisy(x, 25)) for x in pictures("set12").values() if x.shape == (512, 512)],
        "microscopy": [pair for _, *pair in microscopy()][::2],
        "camera colour": [pair for _, *pair in camera_pairs("cc")][::4],
    }


@contextlib.contextmanager
def timer(build):
    """A function that has `bench/timed.py` denoise a file in this build, and gives its SNR and seconds."""
    command = [sys.executable, "-P", Path(__file__).with_name("timed.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(build)}, **pipes) as process:

        def run(path, options):
            time.sleep(0.01)  # let the other build's threads stop spinning
            print(json.dumps([str(path), options]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield run


def against_earlier(sets, earlier):
    ours = Path(pf.__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder, timer(ours) as now, timer(earlier) as then:

        def row(name, pairs, least, **options):
            paths = [Path(folder, f"{number}.npz") for number in range(len(pairs))]
            for path, (clean, x) in zip(paths, pairs, strict=True):
                np.savez(path, clean=clean, x=x)
            runs = [[[run(path, options) for run in (now, then)] for path in paths] for _ in range(3)]
            (score, seconds), (old_score, old_seconds) = np.median(runs, axis=0).mean(axis=0)
            speedup(name, seconds, old_seconds, least=least, note=f"{score - old_score:+.2f} dB")

        for options, least in (({}, None), ({"refine": True}, 2.5), ({"cost": "fv"}, 2)):
            heading(f"denoise with {options or 'no option'} at 512², against the earlier build; two threads")
            for name, pairs in sets.items():
                row(name, pairs, least, threads=2, **options)
        row("600 bands of 48², with no option", [(bands(48, 600), noisy(bands(48, 600), 15))], 4, threads=2)


def many_bands():
    heading("hundreds of channels")
    cubes = [noisy(bands(48, count), 15) for count in (60, 600)]
    few, many = race(*[functools.partial(pf.denoise, x, channel_axis=-1) for x in cubes], repeats=3)
    report("600 bands of 48² over 60", many / few, "x", most=12, note=f"{many * 1e3:.0f} ms")


def with_holes(kind, holes):
    x = {
        "white noise, 1536²": lambda: noisy(photograph(1536), 25),
        "microscopy, 1536²": lambda: np.tile([raw for *_, raw in microscopy()][3], (3, 3)),
        "a volume, 128³": lambda: noisy(volume(128), 25),
    }[kind]()
    for corner in np.random.default_rng(0).integers(0, len(x) - 8, (holes, x.ndim)):
        x[tuple(slice(at, at + 8) for at in corner)] = np.nan
    mask = np.isfinite(x) if holes else None
    pf.denoise(np.nan_to_num(x[:64, :64]))
    return functools.partial(pf.denoise, x, mask=mask, threads=2)


def masks():
    heading("a mask with ten holes of 8 samples a side, over no mask")
    for kind in ("white noise, 1536²", "microscopy, 1536²", "a volume, 128³"):
        masked, plain = race(with_holes(kind, 10), with_holes(kind, 0), repeats=5)
        report(f"{kind}: time", masked / plain, "x", most=1.5, note=f"{masked * 1e3:.3g} ms")
        report(
            "  memory", peak_growth(with_holes, kind, 10) / peak_growth(with_holes, kind, 0), "x", most=1.5
        )


def small_proxes():
    heading("proxes of lines; float64")
    x, out, tv = np.random.default_rng(0).random(64), np.empty(64), pf.TV()
    calls = [functools.partial(tv.prox, x, 0.1, **one) for one in ({}, {"threads": 1}, {"out": out})]
    bare, *others = np.median(
        [[timeit.timeit(call, number=2000) for call in calls] for _ in range(9)], axis=0
    )
    for name, seconds in zip(("threads=", "out="), others, strict=True):
        report(
            f"64 samples with {name}, over none", seconds / bare, "x", most=2, note=f"{500 * seconds:.1f} µs"
        )
    if prox_tv := optional("prox_tv"):
        y = noisy(np.random.default_rng(0).normal(0, 9, (10, 20, 20)).repeat(50, axis=0), 2)
        ours, *theirs = race(
            lambda: pf.TV(weights=[1, 0, 0]).prox(y, 5, threads=2),
            *[functools.partial(prox_tv.tvgen, y, [5], [1], [1], n_threads=n) for n in (1, 2)],
        )
        speedup("along the first axis of 500×20×20, against prox-tv", ours, min(theirs), least=3)


def held_share(arrays):
    """The share of a one-thread call that is spent outside the kernels that release the GIL."""
    free = 0.0

    def timing(kernel):
        def call(*args, **options):
            nonlocal free
            start = time.perf_counter()
            result = kernel(*args, **options)
            free += time.perf_counter() - start
            return result

        return call

    with contextlib.ExitStack() as stack:
        for family, names in RELEASING.items():
            for name in names.split():
                module = getattr(_kernels, family)
                stack.enter_context(mock.patch.object(module, name, timing(getattr(module, name))))
        shares = []
        for _ in range(9):
            free, start = 0.0, time.perf_counter()
            for x in arrays * 3:
                pf.denoise(x, threads=1, channel_axis=-1 if x.ndim == 3 else None)
            shares.append(1 - free / (time.perf_counter() - start))
    return np.median(shares)


@functools.cache
def series(side):
    frames = [raw for *_, raw in microscopy()]
    return frames * 8 if side == 512 else tiles(frames, side) * 2


def batch(side, share=1, **options):
    """Denoise that share of a series, and count its frames."""
    arrays = series(side)[: len(series(side)) // share]
    return sum(1 for _ in pf.denoise_batch(arrays, threads=1, **options))


def on_every_core(sets):
    heading("the share of a one-thread call with the GIL held")
    for name, pairs in sets.items():
        report(f"{name}, 512²", 100 * held_share([x for _, x in pairs]), "%", most=10)
    report("microscopy, 128²", 100 * held_share(series(128)[::8]), "%")
    heading("denoise_batch of microscopy frames, two cores against one")
    with ProcessPoolExecutor(2) as pool:
        for side in (128, 512):
            one, two, fed, apart = race(
                lambda side=side: batch(side, jobs=1),
                lambda side=side: batch(side, jobs=2),
                lambda side=side: batch(side, executor=pool),
                lambda side=side: list(pool.map(functools.partial(batch, share=2, jobs=1), [side] * 2)),
                repeats=7,
            )
            speedup(f"{side}², threads", two, one, least=1.8, note=f"{batch(side) / one:.0f} a second on one")
            speedup(f"{side}², a process pool", fed, one)
            speedup(f"{side}², two processes that hold their own frames", apart, one)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = inputs()
    if "POCS_FAST_EARLIER" in os.environ:
        against_earlier(found, os.environ["POCS_FAST_EARLIER"])
    many_bands()
    masks()
    small_proxes()
    on_every_core(found)
