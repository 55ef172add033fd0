"""Bounds on each sample: the mathematics of `Box`, and of the option `bounds`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .arrays import numeric
from .tiling import Box
from .types import Array, Shape


class Bounds(NamedTuple):
    """The real signals with ``low <= x <= high``."""

    low: Array
    high: Array

    @classmethod
    def of(cls, low: ArrayLike | None, high: ArrayLike | None) -> "Bounds":
        """A user's bounds, checked and copied. None is no bound."""
        low = numeric("low", -math.inf if low is None else low).astype(np.float64)
        high = numeric("high", math.inf if high is None else high).astype(np.float64)
        try:
            ordered = (low <= high) & (low < math.inf) & (high > -math.inf)
        except ValueError:
            raise ValueError(
                f"low has shape {low.shape} and high {high.shape}; they must broadcast"
            ) from None
        if not ordered.all():
            raise ValueError("the bounds are empty or NaN: low must be at most high everywhere")
        return cls(low, high)

    @classmethod
    def of_pair(cls, bounds: Any, shape: Shape | None) -> "Bounds":
        """The option `bounds`, for a signal of this shape if that is known."""
        if not hasattr(bounds, "__len__") or len(bounds) != 2:
            raise ValueError("bounds must be a pair (low, high), with None for no bound")
        box = cls.of(*bounds)
        if shape is not None:
            box.check_shape(shape)
        return box

    def check_shape(self, shape: Shape) -> None:
        """Raise unless the bounds broadcast to this shape."""
        own = np.broadcast(self.low, self.high).shape
        sides = zip(own[::-1], shape[::-1], strict=False)
        if len(own) > len(shape) or any(side not in (1, n) for side, n in sides):
            raise ValueError(f"bounds of shape {own} do not broadcast to the data's shape {shape}")

    def check_data(self, shape: Shape, dtype: np.dtype[Any]) -> None:
        """Raise unless the bounds can hold a result like these data."""
        if dtype.kind == "c":
            raise TypeError("bounds need real data, but x is complex; pass its parts or its magnitude")
        self.check_shape(shape)

    def within(self, box: Box) -> "Bounds":
        """Those of a part of the signal."""

        def cut(end: Array) -> Array:
            spans = zip(box[len(box) - end.ndim :], end.shape, strict=True)
            return np.asarray(end[tuple(span if n > 1 else slice(None) for span, n in spans)])

        return Bounds(cut(self.low), cut(self.high))

    def clip(self, x: Array, out: Array | None = None) -> Array:
        """The projection of a real `x`, in its dtype."""
        with np.errstate(over="ignore"):
            return np.asarray(np.clip(x, self.low.astype(x.dtype), self.high.astype(x.dtype), out=out))
