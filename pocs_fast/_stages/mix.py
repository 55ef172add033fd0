"""Rotate channels into components, such as luminance and chrominance, and back."""

import functools
from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .._core import fields
from .._core.arrays import native, read_only
from .._core.fields import Check
from .._core.types import Array
from .._kernels.threads import effective_n_threads
from .base import Run, Stage, Work

# Ctrl-C waits for a call of the kernel, and this many products take about a tenth of a second.
_PRODUCTS_A_CALL = 1 << 30


@functools.lru_cache(maxsize=16)
def identity(channels: int) -> Array:
    """The matrix that leaves channels as they are."""
    return read_only(np.eye(channels))


def mixed(matrix: Array, channels: Array, threads: int) -> Array:
    """``matrix @ channels`` along the first axis, rounded the same way for every sample."""
    mixture = np.empty(channels.shape, channels.dtype)
    source, target = (x.reshape(len(x), -1) for x in (native(channels), mixture))
    matrix, team = np.ascontiguousarray(matrix, float), effective_n_threads(threads, mixture.size)
    for first in range(0, len(matrix), rows := max(_PRODUCTS_A_CALL // source.size, 3)):
        _kernels.channels.mix(matrix[first : first + rows], source, target[first : first + rows], team)
    return mixture


@dataclass(frozen=True, eq=False)
class Mix(Stage):
    """From channels to the components that are smoothed."""

    kind = "mix"
    matrix: Array

    def apply(self, work: Work, run: Run) -> Work:
        components = mixed(self.matrix, work.estimate, run.threads)
        return work.replace(estimate=components, noisy=components)

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {"matrix": fields.array((channels, channels))}


@dataclass(frozen=True, eq=False)
class Unmix(Mix):
    """From smoothed components back to channels."""

    kind = "unmix"

    def apply(self, work: Work, run: Run) -> Work:
        return work.replace(estimate=mixed(self.matrix, work.estimate, run.threads))
