"""Whole calls on small inputs and on every core, beside their plans and the build in POCS_FAST_EARLIER."""

import contextlib
import functools
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from PIL import Image

import pocs_fast as pf
from bench.data import camera_pairs, cusp, noisy, pictures
from bench.denoise_quality import microscopy
from bench.harness import heading, race, report, speedup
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
    "sampling": "gradient_products",
    "step_search": "run_tv",
}
SPEEDUPS = {"white 512²": 1.8, "signals of 200": 20, "signals of 1000": 20, "signals of 10000": 5}


def tiles(frames, side):
    return [
        x[i : i + side, j : j + side].copy()
        for x in frames
        for i in (0, 128, 256, 384)
        for j in range(0, 512, 128)
    ]


def inputs():
    white = [noisy(x, 25) for x in pictures("set12").values() if x.shape == (512, 512)]
    frames = [raw for *_, raw in microscopy()]
    sets = {"white 512²": white, "microscopy 512²": frames}
    sets["camera colour 512²"] = [raw for *_, raw in camera_pairs("cc")][::2]
    for side in (64, 128):
        sets[f"white {side}²"], sets[f"microscopy {side}²"] = (
            tiles(white, side)[::7],
            tiles(frames, side)[::7],
        )
    for n in (200, 1000, 10000):
        steps = np.random.default_rng(0).normal(size=20).repeat(n // 20)
        sets[f"signals of {n}"] = [noisy(x, 0.1) for x in (cusp(n), steps, np.sin(np.linspace(0, 20, n)))]
    return sets


@contextlib.contextmanager
def timer(build):
    """A function that has `bench/timed.py` time a job in this build."""
    command = [sys.executable, "-P", Path(__file__).with_name("timed.py")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(build)}, **pipes) as process:

        def seconds(job, path, *arguments):
            time.sleep(0.01)  # let the other build's threads stop spinning
            print(json.dumps([job, str(path), *arguments]), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def in_turns(jobs, paths, *arguments, repeats=5):
    """For each (timer, job), the mean over the inputs of its median. The jobs take turns on each input."""
    times = [[[ask(job, path, *arguments) for ask, job in jobs] for path in paths] for _ in range(repeats)]
    return np.median(times, axis=0).mean(axis=0)


def calls(sets, folder, now, then):
    paths = {name: [folder / f"{name} {n}.npy" for n in range(len(arrays))] for name, arrays in sets.items()}
    for name, arrays in sets.items():
        for path, x in zip(paths[name], arrays, strict=True):
            np.save(path, x)
    heading("denoise over plan.apply, and plans against the earlier build")
    jobs = [(ask, job) for job in ("call", "own_plan", "stored_plan") for ask in (then, now)]
    for name, threads in itertools.product((name for name in sets if name.endswith("512²")), (1, 2)):
        old_call, call, old_plan, plan, old_stored, stored = in_turns(jobs, paths[name], threads, repeats=3)
        note = f"{call * 1e3:.3g} ms; earlier {old_call / old_plan:.1f}"
        report(f"{name}, threads={threads}", call / plan, "x", most=2, note=note)
        speedup("  each build's own plan", plan, old_plan, least=1)
        speedup("  the earlier build's plan in both", stored, old_stored)
    heading("against the earlier build; two cores")
    for name in sets:
        least = SPEEDUPS.get(name) or (None if name.endswith("512²") else 4)
        speedup(name, *in_turns([(now, "call"), (then, "call")], paths[name], 2), least=least)


def files(frames, folder, now, then):
    for kind in ("png", "tif"):
        (folder / kind).mkdir()
    for number, x in enumerate(frames):
        Image.fromarray(x.astype(np.uint8)).save(folder / "png" / f"{number}.png")
        tifffile.imwrite(folder / "tif" / f"{number}.tif", x.astype(np.uint16))
    for kind in ("png", "tif"):
        times = in_turns([(now, "command"), (then, "command")], [folder / kind], repeats=3)
        speedup(f"the command on {len(frames)} {kind} files of 128²", *times, least=3)


def against_earlier(sets, earlier):
    ours = Path(pf.__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder, timer(ours) as now, timer(earlier) as then:
        calls(sets, Path(folder), now, then)
        files((2 * tiles(sets["microscopy 512²"], 128))[:200], Path(folder), now, then)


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
    for name in (name for name in sets if name.endswith(("512²", "128²"))):
        report(name, 100 * held_share(sets[name]), "%", most=5 if name.endswith("512²") else None)
    heading("denoise_batch of microscopy frames, two cores against one")
    with ProcessPoolExecutor(2) as pool:
        for side in (128, 512):
            one, two, fed, apart = race(
                lambda side=side: batch(side, jobs=1),
                lambda side=side: batch(side, jobs=2),
                lambda side=side: batch(side, executor=pool),
                lambda side=side: list(pool.map(functools.partial(batch, share=2, jobs=1), [side] * 2)),
                repeats=15,
            )
            speedup(f"{side}², threads", two, one, least=1.7, note=f"{batch(side) / one:.0f} a second on one")
            speedup(f"{side}², a process pool", fed, one)
            speedup(f"{side}², two processes that hold their own frames", apart, one)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    found = inputs()
    if "POCS_FAST_EARLIER" in os.environ:
        against_earlier(found, os.environ["POCS_FAST_EARLIER"])
    on_every_core(found)
