"""MRC2014 maps, tomograms and image stacks, with mrcfile for the header."""

import math
import warnings
from typing import Any, BinaryIO

import numpy as np
from mrcfile import utils
from mrcfile.constants import MAP_ID
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.mrcobject import MrcObject

from .._core.types import Array
from . import _envelope
from ._envelope import Coding, Envelope
from ._guard import Refusal, check_claim
from ._picture import Picture, arranged

# Old IMOD files have unsigned bytes. They carry this stamp, without the lowest bit in the flags after it.
# Other programs' unsigned bytes show only in a range that signed ones cannot have.
_IMOD_STAMP = 1146047817
# Where the stamp lies in the header.
_IMOD_STAMP_OFFSET = 152
# A version is ten times its year plus a revision. Files from before 2014 have zero or anything in its place.
_LATER_VERSIONS = range(20142, 21000)
# mrcfile widens uint8 to uint16, since MRC's bytes are signed.
_DTYPES = ("int8", "uint8", "int16", "uint16", "float16", "float32")


def read(file: BinaryIO, limit: int) -> Picture:
    """Read an image, a volume, or a stack of either."""
    block = _envelope.take(file, HEADER_DTYPE.itemsize)
    order = _byte_order(block)
    header: Any = np.frombuffer(block, HEADER_DTYPE.newbyteorder(order)).reshape(()).view(np.recarray)
    if (
        not any(header.machst[:2]) or header.map.item()[:3] != b"MAP"
    ):  # so that other programs open the output
        header.map, header.machst = MAP_ID, utils.machine_stamp_from_byte_order(order)
    if int(header.nversion) in _LATER_VERSIONS:
        raise Refusal(f"MRC version {header.nversion} is not known; the latest that is read is 20141")
    dtype = utils.data_dtype_from_header(header)
    stamp, flags = np.frombuffer(block, f"{order}i4", 2, _IMOD_STAMP_OFFSET)
    if dtype == np.int8 and (
        not flags & 1 if stamp == _IMOD_STAMP else header.dmin >= 0 and header.dmax > 127
    ):
        dtype = np.dtype(np.uint8)
    if utils.spacegroup_is_volume_stack(header.ispg) and (header.mz < 1 or header.nz % header.mz):
        raise Refusal(f"the header is damaged: {header.nz} sections are not volumes of {header.mz}")
    if header.nsymbt < 0:
        raise Refusal(f"the header is damaged: its extension has {header.nsymbt} bytes")
    coding, shape = Coding(dtype), tuple(int(side) for side in utils.data_shape_from_header(header))
    coding.size(shape, limit)
    check_claim(int(header.nsymbt), limit)
    extension = bytes(_envelope.take(file, int(header.nsymbt)))
    data = _envelope.samples(file, coding, shape, limit)
    # Space group 0 marks a stack of separate images, such as a movie or a tilt series.
    axes = ("TYX" if header.ispg == 0 else "TZYX")[-data.ndim :]
    return Picture(
        data,
        axes,
        voxel=_voxel(header),
        unit="Angstrom",
        guessed_depth=axes == "ZYX",
        envelope=Envelope(header, coding, extension, _envelope.rest(file, limit)),
        own=("the MRC header with its origin",),
    )


def _byte_order(block: bytearray) -> str:
    """The order that the machine stamp names; without one, that in which the sides are short."""
    try:
        return str(utils.byte_order_from_machine_stamp(np.frombuffer(block, HEADER_DTYPE)["machst"][0]))
    except ValueError:
        order = min("<>", key=lambda order: int(np.frombuffer(block, f"{order}u4", 4).max()))
    name = "little" if order == "<" else "big"
    warnings.warn(f"the MRC header has no machine stamp; it is read as {name}-endian", stacklevel=2)
    return order


def _voxel(header: Any) -> dict[str, float]:
    """The steps along columns, rows and sections, each of which may lie along any side of the cell."""
    sides = [int(header.mapc), int(header.mapr), int(header.maps)]
    if sorted(sides) != [1, 2, 3]:
        return {}
    lengths, counts = header.cella.item(), [int(header.mx), int(header.my), int(header.mz)]
    return {
        axis: lengths[side - 1] / counts[side - 1]
        for axis, side in zip("XYZ", sides, strict=True)
        if counts[side - 1] > 0 and 0 < lengths[side - 1] < math.inf
    }


def prepare(picture: Picture, suffix: str) -> Picture:
    """Raise unless MRC has a place for each axis and a mode for the dtype."""
    if picture.envelope is None:
        arranged(picture, "TZYX", "MRC")
    if picture.data.dtype.name not in _DTYPES:
        raise ValueError(f"MRC cannot hold {picture.data.dtype.name}; use .tif or .npy")
    if picture.stored_dtype is not None and picture.stored_dtype == np.uint8:
        raise ValueError("MRC cannot hold uint8, as its bytes are signed; pass --dtype int8 or uint16")
    return picture


def write(file: BinaryIO, picture: Picture) -> None:
    """Write the samples after their header, whose statistics are brought up to date."""
    if picture.envelope is None:
        data, envelope = _new(picture)
    else:
        data, envelope = picture.data, picture.envelope
    header = envelope.header.copy()
    coding = Coding(envelope.coding.dtype.newbyteorder(header.mode.dtype.byteorder))
    if picture.stored_dtype is not None:
        header = _with_mode(header, coding.dtype)
    if np.isfinite(data).all():
        header.dmin, header.dmax = data.min(), data.max()
        header.dmean, header.rms = data.mean(dtype=np.float64), data.std(dtype=np.float64)
    else:  # MRC2014's way to say that they are not known
        header.dmin, header.dmax, header.dmean, header.rms = 0, -1, -2, -1
    file.write(header.tobytes() + envelope.before)
    _envelope.put(file, coding.encode(data))
    file.write(envelope.after)


def _with_mode(header: Any, dtype: np.dtype[Any]) -> Any:
    """A header for samples of another dtype. In one of IMOD's, bytes are marked as signed."""
    block = bytearray(header.tobytes())
    imod = np.frombuffer(block, header.mode.dtype, 2, _IMOD_STAMP_OFFSET)
    if dtype == np.int8 and imod[0] == _IMOD_STAMP:
        imod[1] |= 1
    new: Any = np.frombuffer(block, header.dtype).reshape(()).view(np.recarray)
    new.mode = utils.mode_from_dtype(dtype)
    return new


def _new(picture: Picture) -> tuple[Array, Envelope]:
    data = arranged(picture, "TZYX", "MRC")
    times, sections = data.shape[:2]
    data = data[:, 0] if sections == 1 else data
    data = data[0] if times == 1 else data
    made = MrcObject()
    made._create_default_attributes()  # as mrcfile documents for an object with no stream
    made.set_data(np.zeros((1,) * data.ndim, data.dtype.newbyteorder("=")))
    header = made.header
    header.nx, header.ny, header.nz = data.shape[-1], data.shape[-2], times * sections
    header.mx, header.my, header.mz = data.shape[-1], data.shape[-2], sections
    if sections == 1:
        header.ispg = 0
    voxel = picture.voxel_in("Angstrom")
    made.voxel_size = tuple(voxel.get(axis, 0.0) for axis in "XYZ")
    return data, Envelope(header, Coding(made.data.dtype), b"")
