"""What NIfTI, FITS and MRC share: one block of samples between bytes that are kept as they are."""

import math
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from .._core.arrays import storable
from .._core.types import Array, Shape
from ._guard import Refusal, check_claim
from ._missing import move_off_nodata

# Bytes are read this many at a time, so that a false header takes no more memory than the file fills.
_PIECE = 1 << 24
# Single precision tells apart 16-bit steps that lie within this many steps of zero, with bits to spare.
_STEPS_IN_SINGLE = 1 << 20


@dataclass(frozen=True)
class Coding:
    """How values are stored: each is `scale` times a number of `dtype`, plus `offset`."""

    dtype: np.dtype[Any]
    scale: float = 1.0
    offset: float = 0.0
    #: The stored integer that marks a missing sample.
    blank: int | None = None

    def __post_init__(self) -> None:
        if self.dtype.kind not in "uif":
            raise Refusal(f"the samples must be real numbers, not {self.dtype}")
        if not (self.scale and math.isfinite(self.scale) and math.isfinite(self.offset)):
            raise Refusal(f"the header is damaged: it has scale {self.scale} and offset {self.offset}")

    @property
    def scaled(self) -> bool:
        """Whether the values differ from the stored numbers."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def value_dtype(self) -> np.dtype[Any]:
        """A native dtype from which every stored number can be had again."""
        if not self.scaled:
            return self.dtype.newbyteorder("=")
        small = self.dtype.itemsize <= 2 and abs(self.offset / self.scale) < _STEPS_IN_SINGLE
        return np.dtype(np.float32 if small else np.float64)

    def size(self, shape: Shape, limit: int) -> int:
        """The stored bytes of a shape that a header claims, if its values fit in `limit` bytes."""
        if not shape or min(shape) < 1:
            raise Refusal(f"the header describes no samples: its shape is {shape}")
        check_claim(math.prod(shape) * self.value_dtype.itemsize, limit)
        return math.prod(shape) * self.dtype.itemsize

    def decode(self, stored: Array) -> Array:
        """The values of stored numbers. If they are scaled, a blank becomes NaN."""
        if not self.scaled:
            return stored.astype(self.value_dtype, copy=False)
        values = stored.astype(self.value_dtype)
        values *= self.scale
        values += self.offset
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values

    def encode(self, values: Array) -> Array:
        """The inverse of `decode`, rounded and clipped, in C order."""
        if not self.scaled:
            return np.ascontiguousarray(values, self.dtype)
        wanted = (values.astype(np.float64) - self.offset) / self.scale
        if self.blank is None:
            return np.ascontiguousarray(storable(wanted, self.dtype), self.dtype)
        missing = np.isnan(wanted)
        stored = np.ascontiguousarray(storable(np.where(missing, 0, wanted), self.dtype), self.dtype)
        move_off_nodata(stored, wanted, [self.blank])
        stored[missing] = self.blank
        return stored


@dataclass(frozen=True, eq=False)
class Envelope:
    """All of a file but its samples."""

    #: As the format's library represents it.
    header: Any
    coding: Coding
    before: bytes
    after: bytes = b""


def take(file: BinaryIO, size: int) -> bytearray:
    """Read exactly `size` bytes."""
    chunk = at_most(file, size)
    if len(chunk) < size:
        raise Refusal(f"the file is truncated: {size - len(chunk):,} bytes or more are missing")
    return chunk


def rest(file: BinaryIO, limit: int) -> bytes:
    """Read to the end, which is also where a compressed file's checksum is verified."""
    content = at_most(file, limit + 1)
    check_claim(len(content), limit)
    return bytes(content)


def at_most(file: BinaryIO, size: int) -> bytearray:
    """Read `size` bytes, or as many as there are."""
    content = bytearray()
    try:
        while len(content) < size and (piece := file.read(min(size - len(content), _PIECE))):
            content += piece
    except EOFError:
        raise Refusal("the file is truncated: its compressed stream ends early") from None
    return content


def samples(file: BinaryIO, coding: Coding, shape: Shape, limit: int) -> Array:
    """Read the values of a C-ordered block, once its size has passed."""
    return coding.decode(np.frombuffer(take(file, coding.size(shape, limit)), coding.dtype).reshape(shape))


def put(file: BinaryIO, stored: Array) -> None:
    """Write a C-ordered block through Python, which reports a full disk."""
    file.write(stored.reshape(-1).view(np.uint8).data)
