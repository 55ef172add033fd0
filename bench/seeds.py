"""The figures that depend on the noise network, for the weights of each seed that `make weights` trained."""

import contextlib
import functools
import os
import sys
import warnings
from pathlib import Path

import numpy as np

import pocs_fast as pf
from bench import denoise_quality, noise_quality
from bench.data import camera_pairs, noisy, pictures
from bench.denoise_quality import psnr
from bench.harness import heading
from bench.instrument_quality import INSTRUMENTS, Pair
from pocs_fast.noise import _network

FOLDER = Path("build", "weights")


def has_data():
    return "POCS_FAST_DATA" in os.environ


@contextlib.contextmanager
def using(weights):
    """Let the library run on the weights in this file."""
    shipped, _network.WEIGHTS = _network.WEIGHTS, weights
    _network.parameters.cache_clear()
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    finally:
        _network.WEIGHTS = shipped
        _network.parameters.cache_clear()


@functools.cache
def pairs():
    """{name: (pair, the gain of tuned TV)}"""
    loaded = {name: Pair.load(name) for names, _ in INSTRUMENTS.values() for name in names}
    return {name: (pair, pair.gain(pair.tuned())) for name, pair in loaded.items()}


def instruments(axes=(1, 2)):
    """(name, figure, the least that it may be) for the files that these networks read."""
    gains = {name: p.gain(p.denoised()) for name, (p, _) in pairs().items() if min(p.noisy.ndim, 2) in axes}
    margins = {name: gain - pairs()[name][1] for name, gain in gains.items()}
    for instrument, (names, least) in INSTRUMENTS.items():
        if names[0] in gains:
            yield instrument, np.mean([margins[name] for name in names]), least
    yield "the worst file", min(margins.values()), -3
    yield "the least gain", min(gains.values()), 0


def photographs():
    """The same for the sets of pictures. Each may be 0.1 dB under the last release."""
    for name, least in (("cc", 36.16), ("polyu", 37.32)):
        scores = [psnr(clean, pf.denoise(x, channel_axis=-1)) for _, clean, x in camera_pairs(name)]
        yield f"{name}, PSNR", np.mean(scores), least
    scores = [psnr(truth, pf.denoise(x)) for _, truth, x in denoise_quality.microscopy()]
    yield "microscopy, PSNR", np.mean(scores), 34.15
    images = pictures("set12").values()
    for sigma, least in ((5, 31.2), (15, 25.06), (25, 22.52), (50, 19.52)):
        yield (
            f"Set12 at σ {sigma}, SNR",
            np.mean([pf.snr(x, pf.denoise(noisy(x, sigma))) for x in images]),
            least,
        )
    yield (
        "Table 2, least margin",
        min(snr - float(row["pocs"]) for row, snr in denoise_quality.table_2()),
        1.96,
    )
    for sigma, least in ((30, 23.16), (50, 21.01)):
        yield f"Table 3 at σ {sigma}, SNR", np.mean([snr for _, snr in denoise_quality.table_3(sigma)]), least
    for sigma, most in noise_quality.MOST_HARMED.items():
        yield (
            f"tiles unharmed at σ {sigma}, %",
            100 - 100 * noise_quality.harmed_tiles(sigma).mean(),
            100 - most,
        )
    yield "clean pictures over 38 dB, %", 100 * np.mean(noise_quality.clean_scores() >= 38), 100 * 29 / 30


def table(files):
    """Print each file's figures, and return by how much they miss their targets in all."""
    columns = []
    for file in files:
        with using(file):
            columns.append([*instruments(), *photographs()])
    heading("instruments in dB over tuned TV, and sets of pictures; * marks a miss")
    print(f"{'':<32}{'least':>8}", *(f"{file.stem:>9}" for file in files))
    for row in zip(*columns, strict=True):
        name, _, least = row[0]
        figures = (
            f"{figure:8.2f}{'*' if least is not None and figure < least else ' '}" for _, figure, _ in row
        )
        print(f"{name:<32}{'' if least is None else f'{least:.2f}':>8}", *figures)
    return [sum(max(least - figure, 0) for _, figure, least in one if least is not None) for one in columns]


if __name__ == "__main__":
    table(list(map(Path, sys.argv[1:])) or sorted(FOLDER.glob("seed_*.npz")) or [_network.WEIGHTS])
