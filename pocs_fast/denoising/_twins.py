"""A sample and a nudged twin, from which Stein's estimate tells what a correction is worth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.types import Array
from .._stages import Run, Stage, Work
from ._probes import Probed

#: The twin starts this many probes away; thresholds need a longer nudge than smooth maps.
NUDGE = 0.2


class Twins(NamedTuple):
    """The same work on the data, and on the data plus `NUDGE` draws of their noise."""

    work: Work
    twin: Work
    draws: Array

    @classmethod
    def of(cls, work: Work, samples: Sequence[Probed], every: int = 1) -> "Twins":
        """The twins of every so many patches of a work whose groups of components were probed."""
        shape, cut = work.noisy.shape, slice(None, None, every)
        draws = np.concatenate([one.sigma * one.probes[0] for one in samples]).reshape(shape)[:, cut]
        work, draws = work.patches(cut), np.ascontiguousarray(draws)
        nudged, noise_map = vectors.combine(1, work.noisy, NUDGE, draws), work.noise_map
        if noise_map is not None:
            noise_map = np.array([one.twin_map(0) for one in samples]).reshape(shape)[:, cut].copy()
        return cls(work, work.replace(estimate=nudged, noisy=nudged, noise_map=noise_map), draws)

    def after(self, stage: Stage, threads: int) -> "Twins":
        """Both, one stage on."""
        return Twins(stage.apply(self.work, Run(threads)), stage.apply(self.twin, Run(threads)), self.draws)

    def joined(self, every: int = 1) -> "Twins":
        """Every so many patches side by side as one, which is quicker than many small ones."""

        def join(patches: Array) -> Array:
            return np.concatenate(list(patches.swapaxes(0, 1)[::every]), axis=-1)[:, None]

        work, twin = (one.map(join).replace(corners=one.corners[:1]) for one in (self.work, self.twin))
        return Twins(work, twin, join(self.draws))

    def gain(self, index: int | slice, correction: Array, twins: Array, threads: int) -> float:
        """Estimate the inner product of a correction to some components with what they lack of the truth."""
        residual = self.work.noisy[index] - self.work.estimate[index]
        response = vectors.inner(self.draws[index], twins - correction, threads) / NUDGE
        return vectors.inner(correction, residual, threads) - response
