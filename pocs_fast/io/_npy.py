"""NumPy's .npy files."""

import math
import os
import warnings
from typing import BinaryIO

from numpy.lib import format as npy

from ._guard import Refusal, check_claim, checked
from ._picture import Picture


def read(file: BinaryIO, limit: int) -> Picture:
    """Read an array, once its header has passed."""
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise Refusal("the array is pickled, and pickles can run code")
    if dtype.kind not in "buif":
        raise Refusal(f"the samples must be real numbers, not {dtype}")
    size = math.prod(shape) * dtype.itemsize
    check_claim(size, limit)
    if size > os.fstat(file.fileno()).st_size - file.tell():
        raise Refusal(f"the file is truncated: it is too short for shape {shape}")
    file.seek(0)
    return Picture(npy.read_array(file, allow_pickle=False), "Q" * len(shape))


def prepare(picture: Picture, suffix: str) -> Picture:
    """Accept any picture: an array holds every sample, in its shape and dtype."""
    return picture


def write(file: BinaryIO, picture: Picture) -> None:
    """Write the samples alone."""
    if picture.orientation != 1:
        warnings.warn(
            f".npy cannot record orientation {picture.orientation}; the array is as stored, not as displayed",
            stacklevel=2,
        )
    npy.write_array(checked(file), picture.data, allow_pickle=False)
