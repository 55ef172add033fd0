"""Fit one network to the examples for signals, or for images."""

import multiprocessing
import time
from multiprocessing.synchronize import Barrier

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from .chance import Array, Chance, Shape
from .examples import Example
from .loss import losses
from .network import Network
from .optimiser import Muon

#: Each worker takes the gradient of a batch of its own, and updates its share of the layers.
WORKERS = 2
_BATCH = 32
_RATE = 4e-3
_WARM_UP = 200
# This share of the examples is only watched.
_HELD_OUT = 0.01
_REPORTS = 10


def train(axes: int, examples: dict[Shape, Example], steps: int, seed: int) -> list[Array]:
    """The weights after so many steps."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    network = Network(axes, next(iter(examples.values())).statistics.shape[-1]).share_memory()
    gradients = torch.zeros(WORKERS, len(parameters_to_vector(network.parameters()))).share_memory_()
    context = multiprocessing.get_context("fork")  # the workers share the examples
    shared = network, gradients, context.Barrier(WORKERS, timeout=600), examples, steps, seed
    workers = [context.Process(target=_work, args=(rank, *shared)) for rank in range(WORKERS)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
        if worker.exitcode:
            raise RuntimeError(f"a training worker ended with code {worker.exitcode}")
    return network.arrays()


def _tensors(examples: Example, chosen: Array | slice) -> list[Tensor]:
    return [torch.from_numpy(part[chosen]).float() for part in examples]


def _work(
    rank: int,
    network: Network,
    gradients: Tensor,
    barrier: Barrier,
    examples: dict[Shape, Example],
    steps: int,
    seed: int,
) -> None:
    torch.set_flush_denormal(True)
    together, own, start = Chance(seed), Chance(seed, rank + 1), time.perf_counter()
    counts = {shape: len(some.places) for shape, some in examples.items()}
    held = {shape: int(np.ceil(_HELD_OUT * count)) for shape, count in counts.items()}
    parameters = list(network.parameters())
    optimiser = Muon(one for layer in network.layers[rank::WORKERS] for one in layer.parameters())
    for step in range(1, steps + 1):
        shape = together.pick(counts)
        terms = losses(
            network, shape, _tensors(examples[shape], own.integers(held[shape], counts[shape], _BATCH))
        )
        gradient = parameters_to_vector(torch.autograd.grad(sum(terms.values()).mean(), parameters))
        gradients[rank] = (gradient / gradient.norm().clamp(min=1)).nan_to_num(0, 0, 0)
        barrier.wait()
        for one, part in zip(
            parameters, gradients.mean(0).split([one.numel() for one in parameters]), strict=True
        ):
            one.grad = part.view_as(one)
        optimiser.step(_RATE * min(step / _WARM_UP, 1.01 - step / steps))
        barrier.wait()
        if not rank and step % max(steps // _REPORTS, 1) == 0:
            with torch.no_grad():
                seen = [losses(network, one, _tensors(examples[one], slice(n))) for one, n in held.items()]
            means = (f"{name} {torch.cat([one[name] for one in seen]).mean():.3f}" for name in terms)
            print(f"step {step}, {time.perf_counter() - start:.0f} s:", ", ".join(means), flush=True)
