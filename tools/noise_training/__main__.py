"""Simulate the examples, train both networks with each seed, and write the weights that the package ships."""

import argparse
import multiprocessing
import os
import shutil
import time
from pathlib import Path

import jax
import numpy as np

from bench import seeds
from pocs_fast.noise._network import WEIGHTS

from . import photographs
from .chance import Array, Shape
from .examples import SHAPES, Example, batch
from .training import train

#: By the number of axes: the shots that are simulated, and the training steps.
SHOTS = {1: 50_000, 2: 75_000}
STEPS = {1: 13_000, 2: 13_000}
#: The networks are trained this many times, each from other first weights and on other batches.
RUNS = 3
# Shots are simulated in so many parts of each shape, each with a seed of its own.
_PARTS = 10
# A run reports this many times.
_REPORTS = 4
_CORES = sorted(os.sched_getaffinity(0))[: 2 * RUNS]
# Forked workers share the pictures and the examples.
_FORK = multiprocessing.get_context("fork")
_library: photographs.Library
_examples: dict[int, dict[Shape, Example]]


def _part(job: tuple[int, Shape, int]) -> Example:
    return batch(*job, _library)


def simulate(axes: int, shots: int, seed: int) -> dict[Shape, Example]:
    """The examples of each shape."""
    found = {}
    with _FORK.Pool(len(_CORES)) as pool:
        for shape, percent in SHAPES[axes].items():
            jobs = [
                (_PARTS * seed + part, shape, max(shots * percent // (100 * _PARTS), 2))
                for part in range(_PARTS)
            ]
            found[shape] = Example(*map(np.concatenate, zip(*pool.map(_part, jobs, 1), strict=True)))
    return found


def _take_a_core(free: "multiprocessing.SimpleQueue[int]") -> None:
    """JAX starts a thread for each core that it may use, and these arrays are too small for two."""
    os.sched_setaffinity(0, {free.get()})
    jax.config.update("jax_compilation_cache_dir", str(seeds.FOLDER / "compiled"))  # type: ignore[no-untyped-call]


def _trained(axes: int, steps: int, seed: int) -> dict[str, Array]:
    """One network's weights. The real pairs are scored along the way, and never change a weight."""
    for stage, (layers, loss) in enumerate(train(axes, _examples[axes], steps, seed, _REPORTS), 1):
        weights, figures = {f"{axes}d_{index:02}": layer for index, layer in enumerate(layers)}, ""
        if seeds.has_data():
            np.savez(file := seeds.FOLDER / f"{axes}d_{seed}.npz", allow_pickle=False, **weights)
            with seeds.using(file):
                figures = "".join(f"; {name} {figure:.2f}" for name, figure, _ in seeds.instruments({axes}))
        print(f"{axes}-D, seed {seed}, {stage}/{_REPORTS}: held-out loss {loss:.3f}{figures}", flush=True)
    return weights


parser = argparse.ArgumentParser(prog="python -m tools.noise_training", description=__doc__)
parser.add_argument("--seed", type=int, default=0, help="of the examples, and of the first run")
parser.add_argument(
    "--effort", type=float, default=1.0, help="a factor on the shots and the steps (default 1)"
)
parser.add_argument(
    "--pictures", type=Path, default=Path("build", "pictures"), help="where the pictures are kept"
)
parser.add_argument("--output", type=Path, default=WEIGHTS, help="default: the package's own weights")
args, start = parser.parse_args(), time.perf_counter()
for folder in (args.pictures, seeds.FOLDER):
    folder.mkdir(parents=True, exist_ok=True)
_library = photographs.load(args.pictures)
_examples = {axes: simulate(axes, round(args.effort * SHOTS[axes]), args.seed) for axes in (2, 1)}

files = {seed: seeds.FOLDER / f"seed_{seed}.npz" for seed in range(args.seed, args.seed + RUNS)}
jobs = {(axes, seed): (axes, round(args.effort * STEPS[axes]), seed) for axes in (2, 1) for seed in files}
cores = _FORK.SimpleQueue()
for core in _CORES:
    cores.put(core)
with _FORK.Pool(len(_CORES), _take_a_core, (cores,)) as workers:
    trained = dict(zip(jobs, workers.starmap(_trained, jobs.values(), 1), strict=True))
for seed, path in files.items():
    np.savez(path, allow_pickle=False, **trained[1, seed], **trained[2, seed])

chosen = args.seed + (int(np.argmin(seeds.table(list(files.values())))) if seeds.has_data() else 0)
shutil.copyfile(files[chosen], args.output)
print(f"wrote seed {chosen} to {args.output} after {(time.perf_counter() - start) / 60:.0f} minutes")
