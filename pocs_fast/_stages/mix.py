"""Rotate channels into components, such as luminance and chrominance, and back."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._core import vectors
from .._core.plain import numbers
from .._core.types import Array
from .base import Run, Stage, Work


def mixed(matrix: Array, channels: Array, threads: int) -> Array:
    """``matrix @ channels`` along the first axis, rounded the same way for every sample."""
    found = np.zeros_like(channels)
    for (i, j), entry in np.ndenumerate(matrix):
        if entry:
            vectors.combine(1, found[i], float(entry), channels[j], threads, out=found[i])
    return found


@dataclass(frozen=True, eq=False)
class Mix(Stage):
    """From channels to the components that are smoothed."""

    kind = "mix"
    matrix: Array

    def apply(self, work: Work, run: Run) -> Work:
        components = mixed(self.matrix, work.estimate, run.threads)
        return work.replace(estimate=components, noisy=components)

    @classmethod
    def from_json(cls, fields: dict[str, Any], channels: int) -> Self:
        return cls(numbers("matrix", fields["matrix"], (channels, channels)))


@dataclass(frozen=True, eq=False)
class Unmix(Mix):
    """From smoothed components back to channels."""

    kind = "unmix"

    def apply(self, work: Work, run: Run) -> Work:
        return work.replace(estimate=mixed(self.matrix, work.estimate, run.threads))
