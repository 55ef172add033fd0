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
    found = np.empty_like(channels)
    for row, out in zip(matrix.tolist(), found, strict=True):
        terms = [(entry, channel) for entry, channel in zip(row, channels, strict=True) if entry]
        terms += [(0.0, channels[0])] * (2 - len(terms))
        vectors.combine(*terms[0], *terms[1], threads, out=out)
        for term in terms[2:]:
            vectors.combine(1, out, *term, threads, out=out)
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
