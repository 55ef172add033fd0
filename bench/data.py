"""Inputs for the benchmarks."""

import csv
import os
import sys
from pathlib import Path

import numpy as np
import skimage.data
from PIL import Image
from scipy.ndimage import gaussian_filter1d


def photograph(side):
    """scikit-image's camera, mirrored outwards to the given side."""
    return np.pad(skimage.data.camera().astype(np.float32), (0, max(side - 512, 0)), "symmetric")[
        :side, :side
    ]


def volume(side):
    """Overlapping balls of random size and brightness."""
    rng, grid = np.random.default_rng(1), np.ogrid[(slice(0, 1, side * 1j),) * 3]
    found = np.zeros((side,) * 3, np.float32)
    for _ in range(40):
        inside = (
            sum((g - c) ** 2 for g, c in zip(grid, rng.random(3), strict=True)) < rng.uniform(0.05, 0.25) ** 2
        )
        found[inside] = rng.uniform(0, 255)
    return found


def bands(side, count):
    """Six photographs as the abundances of six smooth spectra; the bands are the last axis."""
    names, step = ("camera", "moon", "brick", "grass", "gravel", "astronaut"), 512 // side
    maps = [np.atleast_3d(getattr(skimage.data, name)())[::step, ::step, 0][:side, :side] for name in names]
    spectra = np.abs(gaussian_filter1d(np.random.default_rng(1).standard_normal((6, count)), count / 12))
    shares = np.array([[1], [0.6], [0.4], [0.3], [0.2], [0.5]])
    return (np.dstack(maps) @ (shares * spectra / spectra.mean() / 5)).astype(np.float32)


def noisy(x, sigma, seed=0):
    return (x + sigma * np.random.default_rng(seed).standard_normal(x.shape)).astype(x.dtype)


def folder(name):
    """A folder of the reference data; without them the benchmark ends here."""
    if "POCS_FAST_DATA" not in os.environ:
        print("(set POCS_FAST_DATA to the folder of reference data to run this part)")
        sys.exit()
    return Path(os.environ["POCS_FAST_DATA"], name)


def picture(path, mode="L"):
    with Image.open(path) as image:
        return np.asarray(image.convert(mode), np.float32)


def pictures(name, mode="L"):
    return {path.stem: picture(path, mode) for path in sorted(folder(name).glob("*.png"))}


def camera_pairs(name):
    """(name, the mean of many shots, one shot) for a folder of real photographs."""
    for path in sorted(folder("camera").glob(f"{name}/*_real.*")):
        mean = path.with_name(path.name.replace("_real", "_mean"))
        yield path.stem.removesuffix("_real"), picture(mean, "RGB"), picture(path, "RGB")


def brain_crops():
    """Two 64³ crops of a brain volume: its middle, and a corner with much background."""
    import nibabel

    whole = np.asarray(nibabel.load(folder("instruments") / "mni_t1.nii.gz").dataobj, np.float32)
    return [whole[66:130, 84:148, 62:126].copy(), whole[30:94, 40:104, 50:114].copy()]


def table(name):
    with open(folder("tables") / name) as file:
        return [row for row in csv.DictReader(file) if row.get("image") != "average"]


def cusp(n):
    return np.sqrt(np.abs(np.arange(1, n + 1) / n - 0.37))


def spikes(n, count, seed):
    rng, x = np.random.default_rng(seed), np.zeros(n)
    x[rng.choice(n, count, replace=False)] = rng.standard_normal(count)
    return x
