"""What NIfTI, FITS and MRC share: one block of samples between bytes that are kept as they are."""

import math
from dataclasses import dataclass, replace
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
# A new scale has this many significant bits, so that its product with a 16-bit number is exact in float32.
_SCALE_BITS = 8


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

    def fitted(self, values: Array) -> "Coding":
        """This coding, or one with another scale and offset if its scaled integers cannot hold `values`."""
        if not self.scaled or self.dtype.kind == "f" or not (finite := np.isfinite(values)).any():
            return self
        least = float(values.min(where=finite, initial=np.inf))
        most = float(values.max(where=finite, initial=-np.inf))
        low, high = np.iinfo(self.dtype).min, np.iinfo(self.dtype).max

        def fits(scale: float, offset: float) -> bool:
            return all(low - 0.5 <= (end - offset) / scale <= high + 0.5 for end in (least, most))

        if fits(self.scale, self.offset):
            return self
        if max(-least, most) > float(np.finfo(np.float32).max) / 4:
            raise Refusal("the results are too large for scaled integers; pass --dtype float64")
        low, high = low + (self.blank == low), high - (self.blank == high)
        keeps_origin = not self.offset and (low < 0 or least >= 0 == low)
        needed = max(most / high, least / (low or 1)) if keeps_origin else (most - least) / (high - low - 1)
        scale = max(needed, abs(self.scale), float(np.finfo(np.float32).tiny))
        while True:
            fraction, exponent = math.frexp(scale)
            scale = math.ldexp(math.ceil(fraction * 2**_SCALE_BITS), exponent - _SCALE_BITS)
            # An offset of whole steps keeps a background of zero exact. NIfTI-1 stores it as float32.
            offset = 0.0 if keeps_origin else float(np.float32((math.floor(least / scale) - low) * scale))
            if fits(scale, offset):
                return replace(self, scale=scale, offset=offset)
            scale *= 1 + 2**-_SCALE_BITS

    def encode(self, values: Array) -> Array:
        """The inverse of `decode`, rounded and clipped, in C order."""
        if not self.scaled and values.dtype.kind == self.dtype.kind:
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

    #: As the format's library represents it. Where `coding` differs from it, the writer brings it up to date.
    header: Any
    coding: Coding
    before: bytes
    after: bytes = b""
    #: Whether the format can mark one stored integer as missing.
    has_blank: bool = False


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
