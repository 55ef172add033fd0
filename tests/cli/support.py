"""Small inputs for the `denoise` command."""

import json
from pathlib import Path

import numpy as np
from PIL import Image


def noisy(shape=(32, 40), sigma=10, seed=0, dtype=np.float32):
    clean = 70 + 100 * (np.indices(shape).sum(0) > sum(shape) / 2)
    return np.random.default_rng(seed).normal(clean, sigma).clip(0, 255).astype(dtype)


def put(name, data=None):
    """Write a .npy file or a picture, and return its samples."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    data = noisy(dtype=np.uint8) if data is None else data
    if path.suffix == ".npy":
        np.save(path, data)
    else:
        Image.fromarray(data).save(path)
    return data


def tree(folder):
    """Every file and empty folder, hidden ones too."""
    paths = (path for path in Path(folder).rglob("*") if not (path.is_dir() and any(path.iterdir())))
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def report(name="r.jsonl"):
    return [json.loads(line) for line in Path(name).read_text().splitlines()]
