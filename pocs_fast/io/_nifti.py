"""Single-file NIfTI-1 and NIfTI-2, with nibabel for the header. The axes are in nibabel's order, X first."""

import math
from dataclasses import replace
from typing import Any, BinaryIO

import nibabel

from . import _envelope
from ._envelope import Coding, Envelope
from ._guard import Refusal, check_claim
from ._picture import Picture, arranged

# By nifti1.h, three axes of space come first, then time, then a voxel's components, then two with no rule.
_AXES = "XYZTCQQ"
# The bytes of a NIfTI-1 header.
_FIRST_HEADER = 348
# The bytes after any header that say whether extensions follow.
_EXTENDER = 4
# Where NIfTI-2 has its magic string.
_SECOND_MAGIC = slice(4, 7)
_LONGEST_FIRST_SIDE = 2**15 - 1
# NIFTI_INTENT_LABEL and NIFTI_INTENT_NEURONAME.
_LABEL_INTENTS = (1002, 1003)
# Points, triangles, node indices and CIFTI's matrices: neighbours in the array are not neighbours in space.
_LIST_INTENTS = (1008, 1009, 2002, *range(3000, 3100))

# The lowest three bits of xyzt_units.
_UNITS = {1: "m", 2: "mm", 3: "um"}

_HEADERS: dict[int, Any] = {1: nibabel.nifti1.Nifti1Header, 2: nibabel.nifti2.Nifti2Header}


def read(file: BinaryIO, limit: int) -> Picture:
    """Read a volume or a series, with its scaling applied."""
    before = _envelope.take(file, _FIRST_HEADER)
    kind = _HEADERS[2 if before[_SECOND_MAGIC] == b"n+2" else 1]
    before += _envelope.take(file, kind.sizeof_hdr - len(before))
    header = kind(bytes(before), check=False)
    if not 1 <= header["dim"][0] <= len(_AXES):
        raise Refusal(f"the header is damaged: it has {header['dim'][0]} axes")
    if header["intent_code"] in _LABEL_INTENTS:
        raise Refusal("its header says that the samples are labels, not intensities")
    if header["intent_code"] in _LIST_INTENTS:
        raise Refusal("its header says that it is a mesh or a CIFTI matrix, not an image")
    shape = tuple(int(side) for side in header.get_data_shape())
    coding = _coding(header)
    coding.size(shape, limit)
    start = max(int(header.get_data_offset()), len(before) + _EXTENDER)
    if start > len(before) + _EXTENDER:
        check_claim(start, limit)
    before += _envelope.take(file, start - len(before))
    data = _envelope.samples(file, coding, shape[::-1], limit).T
    axes = _AXES[: len(shape)]
    steps = {axis: abs(float(step)) for axis, step in zip(axes[:3], header["pixdim"][1:], strict=False)}
    return Picture(
        data,
        axes,
        x_first=True,
        voxel={axis: step for axis, step in steps.items() if 0 < step < math.inf},
        unit=_UNITS.get(int(header["xyzt_units"]) & 7),
        envelope=Envelope(header, coding, bytes(before), _envelope.rest(file, limit)),
        own=("the NIfTI header with its affine",),
    )


def _coding(header: Any) -> Coding:
    slope, intercept = header.get_slope_inter()
    return Coding(header.get_data_dtype(), slope or 1.0, intercept or 0.0)


def prepare(picture: Picture, suffix: str) -> Picture:
    """Raise unless NIfTI has a place for each axis and a code for the dtype."""
    if picture.envelope is None:
        arranged(picture, "XYZTC", "NIfTI")
        if picture.data.dtype.kind == "f" and picture.data.itemsize not in (4, 8):
            raise ValueError(f"NIfTI cannot hold {picture.data.dtype.name}; use .npy")
    return picture


def write(file: BinaryIO, picture: Picture) -> None:
    """Write the samples after the header and extensions that they came with, or after a new header."""
    data, envelope = picture.data, picture.envelope
    if envelope is None:
        data = arranged(picture, "XYZTC", "NIfTI")
        while data.ndim > 2 and data.shape[-1] == 1:
            data = data[..., 0]
        header = _HEADERS[2 if max(data.shape) > _LONGEST_FIRST_SIDE else 1]()
        header.set_data_shape(data.shape)
        header.set_data_dtype(data.dtype.newbyteorder("="))
        header.set_data_offset(header.sizeof_hdr + _EXTENDER)
        code = next((code for code, unit in _UNITS.items() if unit == picture.unit), 3)
        voxel = picture.voxel_in(_UNITS[code])
        header["pixdim"][1:4] = [voxel.get(axis, 1.0) for axis in "XYZ"]
        header["xyzt_units"] = code if voxel and picture.unit else 0
        envelope = Envelope(header, Coding(header.get_data_dtype()), header.binaryblock + bytes(_EXTENDER))
    header, before = envelope.header, envelope.before
    coding = replace(envelope.coding, dtype=envelope.coding.dtype.newbyteorder(header.endianness)).fitted(
        data
    )
    if coding != _coding(header):
        header = type(header)(header.binaryblock, header.endianness, check=False)
        header.set_data_dtype(coding.dtype)
        header["scl_slope"], header["scl_inter"] = coding.scale, coding.offset
        before = header.binaryblock + before[len(header.binaryblock) :]
    file.write(before)
    _envelope.put(file, coding.encode(data.T))
    file.write(envelope.after)
