"""The network, for training. src/network.pyx runs the same one, and a test holds them together.

Each block's statistics become a state. Twice, attention pools the states over all blocks, over those of
like intensity and over those nearby, and each block revises its state by what was pooled. From a last
pooling come the spectrum and the verdicts, and from each state the block's own variance and its weight.
Nothing depends on the order or the number of the blocks.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import relu

from pocs_fast.noise._blocks import KNOTS, band_shares

from .chance import Array

WIDTH, HEADS, LANES, CONTEXT, SUMMARY, LAST, ROUNDS = 48, 4, 16, 64, 96, 32, 2
_KEENEST = 8


def _keen(logits: Tensor) -> Tensor:
    return torch.exp(_KEENEST * logits / (_KEENEST + logits.abs()))


def _softmax(logits: Tensor) -> Tensor:
    weights = _keen(logits)
    return weights / weights.sum(1, keepdim=True)


def _nearby(hats: Tensor, attention: Tensor, values: Tensor) -> Tensor:
    """The weighted mean of the values under the same hats as each block. The last value is 1."""
    pooled = hats @ (hats.mT @ (attention * values))
    return pooled / pooled[..., -1:]


class Network(nn.Module):
    """For blocks of this many axes, with this many statistics each."""

    def __init__(self, axes: int, inputs: int) -> None:
        super().__init__()
        self.shares = torch.from_numpy(band_shares(axes))
        attention = WIDTH, HEADS + 2
        sizes = [(inputs, WIDTH), (WIDTH, WIDTH)]
        sizes += ROUNDS * [
            attention,
            (HEADS * WIDTH, CONTEXT),
            (CONTEXT, WIDTH),
            (WIDTH + 2 * LANES, WIDTH),
            (WIDTH, WIDTH),
        ]
        sizes += [attention, (HEADS * WIDTH + len(self.shares), SUMMARY), (SUMMARY, SUMMARY)]
        sizes += [(SUMMARY, 3 * WIDTH + LAST + LANES), (WIDTH, LAST), (LAST, 2)]
        self.layers = nn.ModuleList(nn.Linear(*size) for size in sizes)
        with torch.no_grad():
            for last in (-1, -3):
                self.get_parameter(f"layers.{len(sizes) + last}.weight").mul_(0.1)

    def forward(self, statistics: Tensor, hats: Tensor) -> tuple[Tensor, ...]:
        """The verdicts, spectrum, emphasis, levels and weights of a `Reading`, for a batch of frames."""
        layers, bands = iter(self.layers), len(self.shares)

        def layer(x: Tensor) -> Tensor:
            found: Tensor = next(layers)(x)
            return found

        state = relu(layer(statistics))
        state = state + relu(layer(state))
        for _ in range(ROUNDS):
            attention = _softmax(layer(state))
            context = layer(relu(layer((attention[..., :HEADS].mT @ state).flatten(1))))
            values = nn.functional.pad(state[..., : LANES - 1], (0, 1), value=1.0)
            alike = _nearby(hats[..., :KNOTS], attention[..., HEADS : HEADS + 1], values)
            near = _nearby(hats[..., KNOTS:], attention[..., HEADS + 1 :], values)
            state = state + layer(relu(layer(torch.cat([state, alike, near], -1)) + context[:, None]))

        attention, table = _softmax(layer(state))[..., :HEADS].mT, statistics[..., :bands]
        floor = (attention[:, :1] @ table)[:, 0]
        floor = floor - (floor @ self.shares)[:, None]
        outputs = layer(relu(layer(relu(layer(torch.cat([(attention @ state).flatten(1), floor], -1))))))
        shift, trust, emphasis, context, verdicts = outputs.split([WIDTH, WIDTH, WIDTH, LAST, LANES], -1)
        spectrum = 2 * floor * trust[:, :bands].sigmoid() + shift[:, :bands]
        spectrum = torch.cat([spectrum[:, :1] + spectrum[:, 1:2], spectrum[:, 1:]], -1)
        spectrum = spectrum - torch.logsumexp(spectrum + self.shares.log(), -1, keepdim=True)
        emphasis = nn.functional.pad(self.shares[1:] * _keen(emphasis[:, 1:bands]), (1, 0))
        emphasis = emphasis / emphasis.sum(-1, keepdim=True)
        shifts, logits = layer(relu(layer(state) + context[:, None])).unbind(-1)
        levels = shifts + 2 * (table @ emphasis[..., None])[..., 0]
        return verdicts, spectrum, emphasis, levels, _softmax(logits)

    def arrays(self) -> list[Array]:
        """Each layer's matrix over its bias, with as many columns as the kernel's vectors need."""
        layers = (layer for layer in self.layers if isinstance(layer, nn.Linear))
        stacked = [torch.cat([layer.weight.T, layer.bias[None]]).detach().numpy() for layer in layers]
        return [np.pad(one, [(0, 0), (0, -one.shape[1] % LANES)]).astype(np.float16) for one in stacked]
