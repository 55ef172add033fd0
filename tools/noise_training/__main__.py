"""Simulate the examples, train both networks, and write the weights that the package ships."""

import argparse
import multiprocessing
import time
from pathlib import Path

import numpy as np

from pocs_fast.noise._network import WEIGHTS

from . import photographs
from .chance import Shape
from .examples import SHAPES, Example, batch
from .training import WORKERS, train

#: By the number of axes: the shots that are simulated, and the training steps.
SHOTS = {1: 100_000, 2: 120_000}
STEPS = {1: 16_000, 2: 32_000}
# Shots are simulated in so many parts of each shape, each with a seed of its own.
_PARTS = 10
_library: photographs.Library


def _part(job: tuple[int, Shape, int]) -> Example:
    return batch(*job, _library)


def simulate(axes: int, shots: int, seed: int) -> dict[Shape, Example]:
    """The examples of each shape."""
    found = {}
    with multiprocessing.get_context("fork").Pool(WORKERS) as pool:  # the workers share the pictures
        for shape, percent in SHAPES[axes].items():
            jobs = [
                (_PARTS * seed + part, shape, max(shots * percent // (100 * _PARTS), 2))
                for part in range(_PARTS)
            ]
            found[shape] = Example(*map(np.concatenate, zip(*pool.map(_part, jobs, 1), strict=True)))
    return found


parser = argparse.ArgumentParser(prog="python -m tools.noise_training", description=__doc__)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument(
    "--effort", type=float, default=1.0, help="a factor on the shots and the steps (default 1)"
)
parser.add_argument(
    "--pictures", type=Path, default=Path("build", "pictures"), help="where the pictures are kept"
)
parser.add_argument("--output", type=Path, default=WEIGHTS, help="default: the package's own weights")
args, start = parser.parse_args(), time.perf_counter()
args.pictures.mkdir(parents=True, exist_ok=True)
_library = photographs.load(args.pictures)
examples = {axes: simulate(axes, round(args.effort * SHOTS[axes]), args.seed) for axes in (2, 1)}
with np.load(WEIGHTS) as shipped:  # each network is written when it is done, and the file is always whole
    weights = dict(shipped)
for axes, some in examples.items():
    print(f"{axes}-D: {sum(len(one.places) for one in some.values())} examples", flush=True)
    layers = train(axes, some, round(args.effort * STEPS[axes]), args.seed)
    weights = {name: layer for name, layer in weights.items() if not name.startswith(f"{axes}d")}
    weights |= {f"{axes}d_{index:02}": layer for index, layer in enumerate(layers)}
    np.savez(args.output, **weights)
    print(f"wrote {args.output} after {(time.perf_counter() - start) / 60:.0f} minutes", flush=True)
