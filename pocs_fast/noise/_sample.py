"""The part of an array on which noise is measured."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array, Shape


class Orientation(NamedTuple):
    """How to turn and flip an array's planes, rows and columns into a standard pose.

    The data decide the pose. Whatever is read or drawn in it therefore turns with them.
    """

    order: Shape = (0, 1, 2)
    flipped: Shape = ()  # the array's own axes that are reversed

    def posed(self, x: Array) -> Array:
        """A view of the last three axes in the standard pose."""
        lead = x.ndim - 3
        flipped: Array = np.flip(x, tuple(lead + axis for axis in self.flipped))
        return flipped.transpose(*range(lead), *(lead + axis for axis in self.order))


class Sample(NamedTuple):
    """Patches of an array, and where they lie in it."""

    patches: Array  # (channels, patches, planes, rows, columns), real, with missing samples filled in
    valid: Array | None  # of the same shape
    corners: Array  # (patches, 3)
    extent: Shape  # the whole array's planes, rows and columns
    parts: int = 1  # 2 if the patches are the real and imaginary parts of complex ones
    orientation: Orientation = Orientation()
