"""The fidelity of a stack of sinograms, whose slices take their steps apart."""

import itertools

import numpy as np

from .._core.parallel import for_each
from .._core.types import Array
from ._base import Fidelity
from ._matrix_free import MatrixFree
from ._weighted import Weighted

# A block has as many slices as hold this many samples, or one. Its arrays then stay in a core's cache.
_BLOCK = 1 << 16


def slices_of(whole: Fidelity, first: int, last: int) -> Fidelity:
    """The fidelity of some neighbouring slices, with no radius."""
    scan = whole.system.scan
    assert scan is not None
    assert isinstance(whole.system, MatrixFree)
    system, each = whole.system.with_slices(last - first), len(scan.angles) * scan.detectors
    rows = slice(first * each, last * each)
    if not isinstance(whole, Weighted):
        return system.fidelity(whole.y[rows], 0.0)
    stripes = whole.stripes and whole.stripes._replace(shape=(last - first, *whole.stripes.shape[1:]))
    return Weighted(
        system, whole.y[rows], 0.0, None if whole.weights is None else whole.weights[rows], stripes
    )


class Stacked(Fidelity):
    """Under a strength, the squared misfit is a sum over the slices. So each block has its own fidelity.

    The blocks run on threads, and none of their temporary arrays is as large as the stack.
    """

    exact_steps = False

    @classmethod
    def of(cls, whole: Fidelity, threads: int) -> Fidelity:
        """A fidelity for a splitting with a strength. It is `whole` if that is one block."""
        scan = whole.system.scan
        if scan is None or isinstance(whole, Stacked):
            return whole
        step = max(_BLOCK * scan.slices // whole.system.columns, 1)
        return (
            cls(whole, [*range(0, scan.slices, step), scan.slices], threads) if step < scan.slices else whole
        )

    def __init__(self, whole: Fidelity, ends: list[int], threads: int) -> None:
        super().__init__(whole.system, whole.y, whole.radius)
        self._whole, self.weights, self._threads = whole, whole.weights, threads
        self._blocks = [slices_of(whole, *pair) for pair in itertools.pairwise(ends)]
        self._starts = [end * whole.system.columns // ends[-1] for end in ends]

    def like(self, y: Array, radius: float = 0.0) -> Fidelity:
        return self._whole.like(y, radius)

    def prox(self, x: Array, damping: float) -> Array:
        return self._whole.prox(x, damping)

    def misfit(self, x: Array) -> Array:
        return self._whole.misfit(x)

    def excess(self, misfit: Array, radius: float) -> float:
        return self._whole.excess(misfit, radius)

    def rescale(self, factor: float) -> None:
        for block in self._blocks:
            block.rescale(factor)

    def follow(self, leader: "Stacked") -> None:
        for block, leading in zip(self._blocks, leader._blocks, strict=True):
            block.follow(leading)

    def advance(self, x: Array, damping: float | None) -> Array:
        result = np.empty_like(x)

        def step(number: int) -> None:
            part = slice(*self._starts[number : number + 2])
            result[part] = self._blocks[number].advance(x[part], damping)

        for_each(step, len(self._blocks), self._threads)
        return result
