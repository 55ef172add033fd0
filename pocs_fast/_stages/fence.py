"""Keep huge samples away from the other stages, whose sums they would swamp."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._core.plain import numbers
from .._core.types import Array
from .base import Run, Stage, Work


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
    def from_json(cls, fields: dict[str, Any], channels: int) -> Self:
        limits = numbers("limits", fields["limits"], (channels, 2))
        if (limits[:, 0] > limits[:, 1]).any():
            raise ValueError("limits must be pairs of a low and a high value")
        return cls(limits)


@dataclass(frozen=True, eq=False)
class Fence(_Fenced):
    """Clips each channel to its limits, and keeps what was given."""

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
