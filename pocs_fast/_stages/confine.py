"""Stages that clip: a result to the range of the data around it, and huge samples until the end."""

from dataclasses import dataclass

import numpy as np

from .. import _kernels
from .._core import checks, fields
from .._core.fields import Check
from .._core.layout import Layout
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from .base import Run, Stage, Work

# How many planes the kernel looks either side.
_DEPTH = 2
# The most rows and columns that the kernel can look.
_FARTHEST = 16


@dataclass(frozen=True, eq=False)
class Confine(Stage):
    """Clip each sample to the range of the observed ones within `radius` rows and columns of it."""

    kind = "confine"
    radius: int

    def apply(self, work: Work, run: Run) -> Work:
        confined = np.empty_like(work.estimate)
        for index in np.ndindex(confined.shape[:2]):
            team = effective_n_threads(run.threads, confined[index].size)
            _kernels.local.confine(
                work.observed[index], work.estimate[index], self.radius, confined[index], team
            )
        return work.replace(estimate=confined)

    def reach(self, layout: Layout) -> Shape:
        return (_DEPTH, self.radius, self.radius)

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {"radius": fields.at_most(_FARTHEST, checks.count)}


@dataclass(frozen=True, eq=False)
class _Fenced(Stage):
    limits: Array  # (channels, 2): the lowest and the highest ordinary value

    def since_format(self) -> int:
        return 3

    def _ends(self, x: Array) -> Array:
        """The two limits in the dtype of `x`, shaped to broadcast against it."""
        largest = float(np.finfo(x.dtype).max)
        ends: Array = self.limits.clip(-largest, largest).astype(x.dtype).T.reshape(2, -1, 1, 1, 1, 1)
        return ends

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {"limits": fields.array((channels, 2))}

    def check_fields(self, channels: int) -> None:
        if (self.limits[:, 0] > self.limits[:, 1]).any():
            raise ValueError("limits must be pairs of a low and a high value")


@dataclass(frozen=True, eq=False)
class Fence(_Fenced):
    """Clips each channel to its limits, so that huge samples do not swamp the sums of later stages."""

    kind = "fence"

    def apply(self, work: Work, run: Run) -> Work:
        clipped = work.estimate.clip(*self._ends(work.estimate))
        return work.replace(estimate=clipped, observed=clipped, noisy=clipped, given=work.estimate)


@dataclass(frozen=True, eq=False)
class Unfence(_Fenced):
    """Puts back the samples that were clipped, unless they have been repaired as outliers since."""

    kind = "unfence"

    def apply(self, work: Work, run: Run) -> Work:
        if work.given is None:
            return work
        low, high = self._ends(work.given)
        clipped = (work.observed <= low) | (work.observed >= high)
        return work.replace(estimate=np.where(clipped, work.given, work.estimate))
