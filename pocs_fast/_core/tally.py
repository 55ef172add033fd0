"""Sums over the valid samples of a result, by which its owner can check it."""

import math
from typing import Any, NamedTuple

import numpy as np

from .types import Array

# So many samples are summed at a time, so that no temporary array is large.
_PIECE = 1 << 16
# Rounding undoes most of the gain in decibels once its error has this share of the energy that was removed.
_UNDONE = 0.2
# Smoothing that moves the samples by less than this share of a step, in the mean square, gained nothing.
_NEGLIGIBLE = 0.01


class Tally(NamedTuple):
    """The sums. Those of parts add up to that of the whole."""

    #: The totals of the input and of the output.
    before: float = 0.0
    after: float = 0.0
    #: The sums of the squares of their difference, and of the noise.
    removed: float = 0.0
    noise: float = 0.0
    #: If the output is rounded: the samples, and in steps the squares of their change and of its rounding.
    rounded: int = 0
    change: float = 0.0
    rounding: float = 0.0

    @classmethod
    def of(
        cls, data: Array, result: Array, valid: Array | None, variance: float, step: float = 0.0
    ) -> "Tally":
        """For a result that is stored in steps of this size, or with 0, as it is."""
        total, arrays = cls(), (data, result, True if valid is None else valid)
        flags: list[Any] = ["external_loop", "buffered", "zerosize_ok"]
        for old, new, known in np.nditer(
            arrays, flags, op_dtypes=(float, float, bool), casting="unsafe", buffersize=_PIECE
        ):
            old, new = (old, new) if valid is None else (old[known], new[known])
            change, steps = new - old, (0, 0.0, 0.0)
            if step:
                origin = 0 if step == 1 else old / step  # scaled steps lie where the data do
                exact, change = change / step, np.rint(new / step - origin) + origin - old / step
                steps, change = (len(old), _square(exact), _square(exact - change)), change * step
            before = float(old.sum())
            total = total.plus(
                cls(before, before + float(change.sum()), _square(change), variance * len(old), *steps)
            )
        return total

    def plus(self, other: "Tally") -> "Tally":
        """The tally of both."""
        return Tally._make(a + b for a, b in zip(self, other, strict=True))

    @property
    def light(self) -> float | None:
        """The output's total over the input's."""
        return _ratio(self.after, self.before)

    @property
    def removed_over_noise(self) -> float | None:
        """The root mean square of what was removed, over the noise's."""
        return None if (ratio := _ratio(self.removed, self.noise)) is None else math.sqrt(ratio)

    @property
    def is_undone(self) -> bool:
        """Whether rounding undoes most of the smoothing."""
        return self.change > _NEGLIGIBLE * self.rounded and self.rounding > _UNDONE * self.change


def _square(x: Array) -> float:
    return float(np.einsum("i,i", x, x))


def _ratio(a: float, b: float) -> float | None:
    return a / b if b and math.isfinite(a / b) else None
