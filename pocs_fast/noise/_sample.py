"""The part of an array on which noise is measured."""

from typing import NamedTuple

from .._core.types import Array, Shape


class Sample(NamedTuple):
    """Patches of an array, and where they lie in it."""

    patches: Array  # (channels, patches, planes, rows, columns), real, with missing samples filled in
    valid: Array | None  # of the same shape
    corners: Array  # (patches, 3)
    extent: Shape  # the whole array's planes, rows and columns
    parts: int = 1  # 2 if the patches are the real and imaginary parts of complex ones
    places: Array | None = None  # (3, samples): where each lies, if valid samples are strung into one row

    def channel(self, index: int) -> "Sample":
        """One channel, still with its axis."""
        cut = slice(index, index + 1)
        return self._replace(patches=self.patches[cut], valid=None if self.valid is None else self.valid[cut])
