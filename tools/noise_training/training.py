"""Fit one network to the examples for signals, or for images."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

from pocs_fast._kernels import block_statistics
from pocs_fast.noise._blocks import EDGES

from . import network, optimiser
from .chance import Array, Chance, Shape
from .examples import Example
from .loss import losses

# A batch has about this many blocks, and between these numbers of frames.
_BLOCKS, _FRAMES = 3000, (20, 48)
_RATE = 5e-3
_WARM_UP = 200
# This share of the examples is only watched.
_HELD_OUT = 0.01
# The statistics of a block's shape are shifted, alike in all blocks of a frame, with up to this deviation.
# A real instrument's differ from the simulator's in many small ways, and none of those may decide.
_SHIFT = 0.12


@functools.partial(jax.jit, static_argnums=1)
def gradients(layers: network.Layers, shape: Shape, batch: Example) -> tuple[network.Layers, jax.Array]:
    """The gradient of a batch's mean loss, and that loss."""
    batch = Example(*(part.astype("f") for part in batch))
    loss, slopes = jax.value_and_grad(lambda at: sum(losses(at, shape, batch).values()).mean())(layers)
    return slopes, loss


def _augmented(rng: Chance, axes: int, shape: Shape, batch: Example) -> Example:
    """With shifted statistics, and half the time with rows and columns exchanged."""
    side = len(EDGES[axes]) - 1
    statistics, first = batch.statistics.astype("f"), side**axes + block_statistics.BROAD_ROWS
    sizes = _SHIFT * rng.random((len(statistics), 1, 1)) ** 2
    shifts = sizes * rng.white((len(statistics), 1, block_statistics.SHAPE_ROWS))
    statistics[..., first : first + block_statistics.SHAPE_ROWS] += shifts.astype("f")
    if shape[-1] != shape[-2] or rng.happens(0.5):
        return batch._replace(statistics=statistics)
    order = np.arange(side**2).reshape(side, side).T.ravel()
    statistics[..., : side**2] = statistics[..., order]
    return batch._replace(
        statistics=statistics, scene=batch.scene[..., order], spectrum=batch.spectrum[:, order]
    )


def train(
    axes: int, examples: dict[Shape, Example], steps: int, seed: int, reports: int
) -> Iterator[tuple[list[Array], float]]:
    """The weights and their loss on held-out examples, at so many even stages. The last is the result."""
    rng = Chance(seed)
    state = optimiser.State.of(network.initial(rng, axes, next(iter(examples.values())).statistics.shape[-1]))
    counts = {shape: len(some.places) for shape, some in examples.items()}
    sizes = {
        shape: int(np.clip(_BLOCKS // some.places.shape[1], *_FRAMES)) for shape, some in examples.items()
    }
    held = {shape: int(np.ceil(_HELD_OUT * counts[shape] / size)) * size for shape, size in sizes.items()}

    def frames(shape: Shape, chosen: Array) -> Example:
        return Example(*(part[chosen] for part in examples[shape]))

    def held_out_loss(shape: Shape) -> float:
        batches = (frames(shape, chosen) for chosen in np.arange(held[shape]).reshape(-1, sizes[shape]))
        cast = (batch._replace(statistics=batch.statistics.astype("f")) for batch in batches)
        return float(np.nanmean([gradients(state.layers, shape, batch)[1] for batch in cast]))

    for step in range(1, steps + 1):
        shape = rng.pick(counts)
        batch = _augmented(
            rng, axes, shape, frames(shape, rng.integers(held[shape], counts[shape], sizes[shape]))
        )
        rate = _RATE * min(step / _WARM_UP, 1.01 - step / steps)
        state = optimiser.step(state, gradients(state.layers, shape, batch)[0], rate)
        if step * reports % steps < reports:
            loss = np.average([held_out_loss(one) for one in counts], weights=list(counts.values()))
            yield network.arrays(state.layers), float(loss)
