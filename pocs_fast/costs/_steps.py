"""Supporting-hyperplane steps of a cost: ``w -= length * subgradient(w)``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from .._core import vectors
from .._core.layout import Layout
from .._core.tiling import Box
from .._core.types import Array, Shape

Lengths: TypeAlias = tuple[float, ...]


class StepSize(NamedTuple):
    """How long the steps of a search may be."""

    relaxation: float  # the share of the distance to the hyperplane that a step covers
    longest: float  # the most that a step moves a sample on average, in noise deviations
    #: Both have doubled after so many steps. Only smooth scenes take many, and those lose nothing by it.
    doubling: float = math.inf


class Stepper(ABC):
    """Takes steps on (batch, planes, rows, columns) arrays. It may keep scratch, so it serves one call."""

    #: Whether a sample's influence has a bounded reach.
    local = True
    #: Whether a step can leave the range of its input, though the cost does not ask for that.
    overshoots = False
    #: Whether a step can shrink the differences between samples that are a stride apart.
    takes_strides = False
    #: The longest steps that cost no quality on photographs; and those for the pilot of a refinement.
    step_size = pilot_step_size = StepSize(relaxation=0.25, longest=0.07)
    #: If the whole search for the number of steps is compiled: the table of axis weights that it takes.
    terms: Array | None = None

    @abstractmethod
    def halo(self, lengths: Lengths, strides: Shape = ()) -> Shape | None:
        """How far a sample's influence spreads along each axis; None if without limit."""

    def measure(self, w: Array, threads: int) -> tuple[float, float]:
        """The cost of a batch, and the squared norm of its subgradient."""
        raise NotImplementedError

    @abstractmethod
    def run(
        self,
        source: Array,
        inner: Box,
        target: Array,
        lengths: Lengths,
        threads: int,
        noise_map: Array | None = None,
        strides: Shape = (),
    ) -> None:
        """Step a (batch, planes, rows, columns) array, and store its box `inner` in `target`.

        Rows are contiguous. With a halo, the batch holds separate arrays, and `noise_map` multiplies the
        lengths from place to place. Without, it holds the channels of one array.
        """


class SubgradientStepper(Stepper):
    """Plain steps of any cost. They are local if the cost declares its `reach`."""

    def __init__(
        self,
        shaped: Callable[[Array], Array],
        value: Callable[[Array, int], float],
        subgradient: Callable[[Array, int], Array],
        layout: Layout,
        reach: int | None,
    ) -> None:
        """`shaped` turns a planar array into the argument of the other two functions."""
        self._shaped, self._value, self._subgradient = shaped, value, subgradient
        self._layout, self._reach, self.local = layout, reach, reach is not None

    def halo(self, lengths: Lengths, strides: Shape = ()) -> Shape | None:
        axes = self._layout.axes
        return None if self._reach is None else (0,) * (3 - axes) + (self._reach * len(lengths),) * axes

    def measure(self, w: Array, threads: int) -> tuple[float, float]:
        arrays = [self._shaped(w[item]) for item in self._items(w)]
        slopes = [self._subgradient(x, threads) for x in arrays]
        return sum(self._value(x, threads) for x in arrays), sum(vectors.inner(s, s, threads) for s in slopes)

    def run(
        self,
        source: Array,
        inner: Box,
        target: Array,
        lengths: Lengths,
        threads: int,
        noise_map: Array | None = None,
        strides: Shape = (),
    ) -> None:
        for item in self._items(source):
            w = self._shaped(source[item])
            for length in lengths:
                slope = self._subgradient(w, threads)
                if noise_map is not None and self.local:
                    slope *= self._layout.unplanar(noise_map[item])
                w = vectors.combine(1, w, -length, slope, threads)
            target[item] = self._layout.planar(w)[:, *inner]

    def _items(self, batch: Array) -> list[slice]:
        return [slice(i, i + 1) for i in range(len(batch))] if self.local else [slice(None)]
