"""Muon: momentum whose matrices are made orthogonal, which trains small networks sooner than Adam."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array as Tensor

from .network import Layers

_MOMENTUM = 0.95
_DECAY = 0.05
# The quintic of the Newton–Schulz iteration, from Keller Jordan's Muon, and how often it is applied.
_QUINTIC = 3.4445, -4.775, 2.0315
_ITERATIONS = 5
# An update's entries have this root mean square, as Adam's typically do.
_SIZE = 0.2


class State(NamedTuple):
    """The layers, and the running mean of their gradients."""

    layers: Layers
    momenta: Layers

    @classmethod
    def of(cls, layers: Layers) -> "State":
        return cls(layers, jax.tree.map(jnp.zeros_like, layers))


def _orthogonal(x: Tensor) -> Tensor:
    if len(x) > x.shape[1]:
        return _orthogonal(x.T).T
    x, (a, b, c) = x / (jnp.linalg.norm(x) + 1e-9), _QUINTIC
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = a * x + (b * gram + c * gram @ gram) @ x
    return x


@jax.jit
def step(state: State, gradients: Layers, rate: float) -> State:
    """Follow the gradients at this learning rate. A bias is updated as one more row of its matrix."""
    size = jnp.sqrt(sum(jnp.vdot(one, one) for one in jax.tree.leaves(gradients)))
    gradients = jax.tree.map(lambda one: jnp.nan_to_num(one / jnp.maximum(size, 1), nan=0.0), gradients)

    def blended(momenta: Layers) -> Layers:
        return jax.tree.map(lambda old, new: _MOMENTUM * old + (1 - _MOMENTUM) * new, momenta, gradients)

    momenta, layers = blended(state.momenta), []
    for (matrix, bias), ahead in zip(state.layers, blended(momenta), strict=True):
        update = rate * _SIZE * max(matrix.shape) ** 0.5 * _orthogonal(jnp.vstack(ahead))
        layers.append((matrix * (1 - rate * _DECAY) - update[:-1], bias - update[-1]))
    return State(layers, momenta)
