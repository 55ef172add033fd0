"""Muon: momentum whose matrices are made orthogonal, which trains small networks sooner than Adam.

PyTorch's own works in bfloat16, which most processors only emulate.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM = 0.95
_DECAY = 0.05
# The quintic of the Newton–Schulz iteration, as in torch.optim.Muon, and how often it is applied.
_QUINTIC = 3.4445, -4.775, 2.0315
_ITERATIONS = 5
# An update's entries have this root mean square, as Adam's typically do.
_SIZE = 0.2


def _orthogonal(x: Tensor) -> Tensor:
    if len(x) > x.shape[1]:
        return _orthogonal(x.T).T
    x, (a, b, c) = x / (x.norm() + 1e-9), _QUINTIC
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon:
    """Muon for the matrices, and Adam for the biases."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        parameters = list(parameters)
        self._matrices = [(one, torch.zeros_like(one)) for one in parameters if one.ndim == 2]
        self._adam = torch.optim.Adam([one for one in parameters if one.ndim == 1], fused=True)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Follow the gradients at this learning rate."""
        self._adam.param_groups[0]["lr"] = rate
        self._adam.step()
        for matrix, momentum in self._matrices:
            assert matrix.grad is not None
            momentum.lerp_(matrix.grad, 1 - _MOMENTUM)
            update = _orthogonal(matrix.grad.lerp(momentum, _MOMENTUM))
            matrix.mul_(1 - rate * _DECAY).sub_(update, alpha=rate * _SIZE * max(matrix.shape) ** 0.5)
