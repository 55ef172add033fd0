"""Test data and small helpers."""

import importlib.util
import multiprocessing
import os
import subprocess
import sys
import textwrap
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from scipy.ndimage import gaussian_filter

import pocs_fast as pf
from bench import noises
from bench.data import noisy
from bench.denoise_quality import contaminated, salt_and_pepper


def camera(step=1):
    return skimage.data.camera()[::step, ::step].astype(np.float32)


def balls(n):
    """A volume of two overlapping balls."""
    z, y, x = np.ogrid[-1 : 1 : n * 1j, -1 : 1 : n * 1j, -1 : 1 : n * 1j]
    return (100.0 * (x**2 + y**2 + z**2 < 0.6) + 60.0 * ((x - 0.3) ** 2 + y**2 + z**2 < 0.15)).astype(
        np.float32
    )


def sweep():
    """Shapes that put every length from 1 to 40 on every axis of a signal, an image and a volume."""
    for n in range(1, 41):
        yield from [(n,), (3, n), (n, 5), (2, 3, n), (2, n, 3), (n, 2, 3)]


def close(found, expected, scale=1.0):
    """Assert equality up to the rounding of `found`'s dtype."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=200 * np.finfo(found.dtype).eps * scale)


needs_data = pytest.mark.skipif(
    "POCS_FAST_DATA" not in os.environ, reason="set POCS_FAST_DATA to the folder of reference data"
)


def run_python(code, timeout=120, **env):
    """Run code in a fresh interpreter that imports the same pocs_fast."""
    env = {**os.environ, "PYTHONPATH": str(Path(pf.__file__).parents[1]), **env}
    command = [sys.executable, "-P", "-c", textwrap.dedent(code)]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=timeout, check=False)


def with_jax(function, *args):
    """Call a function in a process of its own, as other tests fork, which JAX's threads do not survive."""
    if not importlib.util.find_spec("jax"):
        pytest.skip("JAX is needed only for training")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def correlated(shape, sigma, blur):
    draw = gaussian_filter(np.random.default_rng(0).standard_normal(shape), blur)
    return (draw * sigma / draw.std()).astype(np.float32)


def hard_cases():
    """Small inputs that between them use every stage of a plan: (array, options)."""
    rng, clean = np.random.default_rng(0), camera(3)[:150, :131]
    colour = skimage.data.astronaut()[::4, ::4].astype(np.float32)
    return {
        "white": (noisy(clean, 20), {}),
        "volume": (noisy(balls(36), 9), {"spacing": (2, 1, 1)}),
        "signal": (noisy(clean.ravel()[:3000], 9), {"method": "hyperplanes", "refine": True}),
        "filtered": (noisy(clean, 20), {"cost": "fv"}),
        "shot": (5 * rng.poisson(clean / 5).astype(np.uint16), {"refine": True}),
        "clipped": (noisy(clean, 40).clip(0, 255).astype(np.uint8), {}),
        "impulses": (salt_and_pepper(noisy(clean, 5), 0.05), {}),
        "tails": (contaminated(balls(36), 0.9, 5, 60), {}),
        "correlated": (clean + correlated(clean.shape, 20, 0.7), {"refine": True}),
        "uneven": (noises.uneven(rng, noises.blocks(rng, 0, 200)[:150, :131], 5, 30), {}),
        "speckle": (noises.speckle(rng, clean, 2), {}),
        "nonlocal": (noisy(np.tile(clean[:20], 6), 20), {"refine": "nonlocal"}),
        "cubes": (noisy(balls(36), 9), {"refine": True}),
        "colour": (3.0 * rng.poisson(colour / 3), {"channel_axis": -1, "refine": True}),
    }
