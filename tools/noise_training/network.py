"""The network, for training. src/network.pyx runs the same one, and a test holds them together.

Each block's statistics become a state. Twice, attention pools the states over all blocks, over those of
like intensity and over those nearby, and each block revises its state by what was pooled. From a last
pooling come the spectrum and the predictions, and from each state the block's own variance and its weight.
Nothing depends on the order or the number of the blocks.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array as Tensor
from jax.nn import logsumexp, relu, sigmoid

from pocs_fast.noise._blocks import KNOTS, band_shares

from .chance import Array, Chance

WIDTH, HEADS, LANES, CONTEXT, SUMMARY, LAST, ROUNDS = 48, 4, 16, 64, 96, 32, 2
_KEENEST = 8

#: Each layer's matrix and bias.
Layers: TypeAlias = list[tuple[Tensor, Tensor]]


def initial(rng: Chance, axes: int, inputs: int) -> Layers:
    """Random layers for blocks of this many axes, with this many statistics each."""
    attention = WIDTH, HEADS + 2
    sizes = [(inputs, WIDTH), (WIDTH, WIDTH)]
    sizes += ROUNDS * [
        attention,
        (HEADS * WIDTH, CONTEXT),
        (CONTEXT, WIDTH),
        (WIDTH + 2 * LANES, WIDTH),
        (WIDTH, WIDTH),
    ]
    sizes += [attention, (HEADS * WIDTH + len(band_shares(axes)), SUMMARY), (SUMMARY, SUMMARY)]
    sizes += [(SUMMARY, 3 * WIDTH + LAST + LANES), (WIDTH, LAST), (LAST, 2)]
    gains = [1.0] * (len(sizes) - 3) + [0.1, 1.0, 0.1]  # the two output layers start near zero
    return [
        (jnp.asarray(gain * rng.uniform(-1, 1, size) / size[0] ** 0.5, "f"), jnp.zeros(size[1], "f"))
        for size, gain in zip(sizes, gains, strict=True)
    ]


def arrays(layers: Layers) -> list[Array]:
    """Each layer's matrix over its bias, with as many columns as the kernel's vectors need."""
    stacked = (np.vstack(layer) for layer in layers)
    return [np.pad(one, [(0, 0), (0, -one.shape[1] % LANES)]).astype(np.float16) for one in stacked]


def _keen(logits: Tensor) -> Tensor:
    return jnp.exp(_KEENEST * logits / (_KEENEST + jnp.abs(logits)))


def _softmax(logits: Tensor) -> Tensor:
    weights = _keen(logits)
    return weights / weights.sum(1, keepdims=True)


def _nearby(hats: Tensor, attention: Tensor, values: Tensor) -> Tensor:
    """The weighted mean of the values under the same hats as each block. The last value is 1."""
    pooled = hats @ (hats.mT @ (attention * values))
    return pooled / pooled[..., -1:]


def forward(layers: Layers, axes: int, statistics: Tensor, hats: Tensor) -> tuple[Tensor, ...]:
    """The predictions, spectrum, emphasis, levels and weights of a `NetworkOutput`, for a batch of frames."""
    remaining, shares, frames = iter(layers), band_shares(axes), len(statistics)
    bands = len(shares)

    def layer(x: Tensor) -> Tensor:
        matrix, bias = next(remaining)
        return (x.reshape(-1, len(matrix)) @ matrix + bias).reshape(*x.shape[:-1], -1)

    state = relu(layer(statistics))
    state = state + relu(layer(state))
    for _ in range(ROUNDS):
        attention = _softmax(layer(state))
        context = layer(relu(layer((attention[..., :HEADS].mT @ state).reshape(frames, -1))))
        values = jnp.pad(state[..., : LANES - 1], [(0, 0), (0, 0), (0, 1)], constant_values=1.0)
        alike = _nearby(hats[..., :KNOTS], attention[..., HEADS : HEADS + 1], values)
        near = _nearby(hats[..., KNOTS:], attention[..., HEADS + 1 : HEADS + 2], values)
        state = state + layer(relu(layer(jnp.concatenate([state, alike, near], -1)) + context[:, None]))

    attention, table = _softmax(layer(state))[..., :HEADS].mT, statistics[..., :bands]
    floor = (attention[:, :1] @ table)[:, 0]
    floor = floor - (floor @ shares)[:, None]
    pooled = jnp.concatenate([(attention @ state).reshape(frames, -1), floor], -1)
    outputs = layer(relu(layer(relu(layer(pooled)))))
    shift, trust, emphasis, context, predictions = jnp.split(outputs, np.cumsum([WIDTH] * 3 + [LAST]), -1)
    spectrum = 2 * floor * sigmoid(trust[:, :bands]) + shift[:, :bands]
    spectrum = jnp.concatenate([spectrum[:, :1] + spectrum[:, 1:2], spectrum[:, 1:]], -1)
    spectrum = spectrum - logsumexp(spectrum + np.log(shares), -1, keepdims=True)
    emphasis = jnp.pad(shares[1:] * _keen(emphasis[:, 1:bands]), [(0, 0), (1, 0)])
    emphasis = emphasis / emphasis.sum(-1, keepdims=True)
    readout = layer(relu(layer(state) + context[:, None]))
    levels = readout[..., 0] + 2 * (table @ emphasis[..., None])[..., 0]
    return predictions, spectrum, emphasis, levels, _softmax(readout[..., 1])
