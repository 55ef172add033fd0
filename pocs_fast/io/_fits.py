"""FITS files, with astropy for headers and tile compression. The first image is read; the rest is copied."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from .._core.types import Array, Shape
from . import _envelope
from ._axes import arranged
from ._envelope import Coding, Envelope
from ._guard import Refusal, check_claim
from ._picture import Picture

# The sizes, types and keywords are those of the FITS Standard 4.0.
_BLOCK, _CARD = 2880, 80
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_TIME = re.compile(r"(TIME|UTC|UT1|TAI|TT|TDT|ET|IAT|GPS|TCG|TCB|TDB|GMT|LOCAL|M?JD)\b")
_CELESTIAL = re.compile(r"RA--|DEC-|.L(ON|AT)|..L[NT]")
_SPECTRAL = re.compile(r"FREQ|ENER|WAVN|VRAD|WAVE|VOPT|ZOPT|AWAV|VELO|BETA|FELO")
_ILLEGAL = re.compile(rb"[^ -~]")
# 72,000 cards: far beyond any real header, and still quick to reach in one that has no end.
_LONGEST_HEADER = 2000 * _BLOCK


class _Unit(NamedTuple):
    """A header and its data."""

    header: Any
    text: bytes
    body: bytearray

    def padded(self) -> bytes:
        fill = b" " if self.header.get("XTENSION") == "TABLE" else b"\0"
        return self.text + self.body + fill * (-len(self.body) % _BLOCK)


def read(file: BinaryIO, limit: int) -> Picture:
    """Read the first image, with its scaling applied."""
    units = list(_units(file, limit))
    images = [index for index, unit in enumerate(units) if _shape(unit.header)]
    if not images:
        raise Refusal("the FITS file has no image, only tables or headers")
    first, *others = images
    header, stored = _image(units[first], limit)
    if _ILLEGAL.search(units[first].text):
        warnings.warn("header characters that FITS does not allow become question marks", stacklevel=2)
    coding = _coding(header)
    if _shifted(header):
        stored = _flip_sign(stored)
    axes, left = _axes(header), ", ".join(str(units[i].header.get("EXTNAME", i)) for i in others)
    before, after = (b"".join(unit.padded() for unit in part) for part in (units[:first], units[first + 1 :]))
    return Picture(
        coding.decode(stored),
        axes,
        voxel=_voxel(header, axes),
        nodata=None if coding.scaled else coding.blank,
        envelope=Envelope(header, coding, before, after),
        own=("the FITS header with its coordinates", *["the other FITS extensions"] * (len(units) > 1)),
        unread=f"the images in FITS extensions {left}" if others else "",
    )


def _units(file: BinaryIO, limit: int) -> Iterator[_Unit]:
    """Each unit of the file, read only once its size has passed."""
    total = 0
    # Some writers pad the file's end with zeros or blanks.
    while (text := _envelope.at_most(file, _BLOCK)).strip(b"\0 \n"):
        text += _envelope.take(file, _BLOCK - len(text))
        if not text.startswith((b"SIMPLE  =", b"XTENSION=")):
            raise Refusal("the file is damaged: what follows its data is not a FITS extension")
        while not any(text.startswith(b"END     ", at) for at in range(len(text) - _BLOCK, len(text), _CARD)):
            if len(text) >= _LONGEST_HEADER:
                raise Refusal(f"the header has no end within {_LONGEST_HEADER:,} bytes")
            text += _envelope.take(file, _BLOCK)
        header = fits.Header.fromstring(_ILLEGAL.sub(b"?", text))
        if header.get("GROUPS"):
            raise Refusal("FITS random groups hold visibilities, not an image")
        if (size := header.data_size) < 0:
            raise Refusal("the header is damaged: it has a negative size")
        total += size + (len(text) if total or text.startswith(b"X") else 0)
        check_claim(total, limit)
        yield _Unit(header, bytes(text), _envelope.take(file, size))
        _envelope.at_most(file, -size % _BLOCK)
    if _envelope.rest(file, limit).strip(b"\0 \n"):
        raise Refusal("the file is damaged: it has an empty block where a header belongs")


def _shape(header: Any) -> Shape:
    """The shape of a unit's image; empty if it has none."""
    if header.get("XTENSION", "IMAGE") != "IMAGE" and not header.get("ZIMAGE"):
        return ()
    key = "ZNAXIS" if header.get("ZIMAGE") else "NAXIS"
    shape = tuple(int(header[f"{key}{number}"]) for number in range(header[key], 0, -1))
    return shape if all(shape) else ()


def _image(unit: _Unit, limit: int) -> tuple[Any, Array]:
    """A unit's header and stored numbers. A tile-compressed image becomes a plain extension."""
    shape = _shape(unit.header)
    if not unit.header.get("ZIMAGE"):
        _coding(unit.header).size(shape, limit)
        return unit.header, np.frombuffer(unit.body, _DTYPES[unit.header["BITPIX"]]).reshape(shape)
    check_claim(math.prod(shape) * abs(unit.header["ZBITPIX"]) // 8, limit)
    alone = io.BytesIO(fits.PrimaryHDU().header.tostring().encode() + unit.padded())
    with fits.open(alone, do_not_scale_image_data=True) as opened:
        header = opened[1].header.copy()
        _coding(header).size(shape, limit)
        stored = np.asarray(opened[1].data, _DTYPES[header["BITPIX"]])
    for key in ("SIMPLE", "EXTEND"):
        header.remove(key, ignore_missing=True)
    header.set("XTENSION", "IMAGE", before=0)
    header.set("PCOUNT", 0, after=f"NAXIS{len(shape)}")
    header.set("GCOUNT", 1, after="PCOUNT")
    return header, stored


def _shifted(header: Any) -> bool:
    """Whether BZERO only spells integers of the other signedness, which FITS has no type for."""
    bits = header["BITPIX"]
    shift = -128 if bits == 8 else 2 ** (bits - 1)
    return bool(bits > 0 and header.get("BSCALE", 1) == 1 and header.get("BZERO", 0) == shift)


def _other_signedness(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(f">{'u' if dtype.kind == 'i' else 'i'}{dtype.itemsize}")


def _flip_sign(stored: Array) -> Array:
    """Big-endian integers shifted by half their range, into the other signedness."""
    flipped = stored.copy()
    flipped.reshape(-1).view(np.uint8)[:: stored.itemsize] ^= 0x80
    return flipped.view(_other_signedness(stored.dtype))


def _coding(header: Any) -> Coding:
    if header["BITPIX"] not in _DTYPES:
        raise Refusal(f"the header is damaged: BITPIX is {header['BITPIX']}")
    dtype, blank = np.dtype(_DTYPES[header["BITPIX"]]), header.get("BLANK")
    if dtype.kind == "f" or not isinstance(blank, int):
        blank = None
    elif not np.iinfo(dtype).min <= blank <= np.iinfo(dtype).max:
        warnings.warn(f"BLANK = {blank} is not a value of {dtype.name}, and marks nothing", stacklevel=2)
        blank = None
    if _shifted(header):
        return Coding(_other_signedness(dtype), blank=None if blank is None else blank + int(header["BZERO"]))
    return Coding(dtype, float(header.get("BSCALE", 1)), float(header.get("BZERO", 0)), blank)


def _axes(header: Any) -> str:
    """Time is T and polarisation is C. The others, a spectrum too, are X, Y and then depth."""
    letters, space = "", iter("XY")
    for number in range(1, header["NAXIS"] + 1):
        kind = str(header.get(f"CTYPE{number}", "")).upper()
        if _TIME.match(kind) and header["NAXIS"] > 1:
            letters += "T"
        else:
            letters += "C" if kind == "STOKES" else next(space, "Q")
    return letters[::-1]


def _voxel(header: Any, axes: str) -> dict[str, float]:
    """The steps of the axes that measure the same quantity as X, in the same unit."""
    steps, units = {}, {}
    numbers = range(1, len(axes) + 1)
    for number, letter in zip(numbers, axes[::-1], strict=True):
        if letter in "TC" or (letter == "Q" and header[f"NAXIS{number}"] == 1):
            continue
        column = [header.get(f"CD{row}_{number}", 0) for row in numbers]
        if not any(column):
            column = [
                header.get(f"CDELT{row}", 0) * header.get(f"PC{row}_{number}", row == number)
                for row in numbers
            ]
        axis, kind = letter.replace("Q", "Z"), str(header.get(f"CTYPE{number}", "")).upper()
        unit = header.get(f"CUNIT{number}") or ("deg" if _CELESTIAL.match(kind) else "")
        steps[axis], units[axis] = math.hypot(*column), (unit, bool(_SPECTRAL.match(kind)))
    return {
        axis: step for axis, step in steps.items() if units[axis] == units.get("X") and 0 < step < math.inf
    }


def check(picture: Picture) -> None:
    """Raise unless FITS has a place for each axis and a code for the dtype."""
    if picture.envelope is None:
        arranged(picture, "TZYX", "FITS")
        if picture.data.dtype.kind == "f" and picture.data.itemsize not in (4, 8):
            raise ValueError(f"FITS cannot hold {picture.data.dtype.name}; use .npy")


def write(file: BinaryIO, picture: Picture) -> None:
    """Write the image between the units that it came with, with its range and checksums up to date."""
    data, envelope = (picture.data, picture.envelope) if picture.envelope else _new(picture)
    header, stored = envelope.header.copy(), envelope.coding.encode(data)
    if "DATAMIN" in header or "DATAMAX" in header:
        values, valid = envelope.coding.decode(stored), picture.mask
        values = values if valid is None else values[valid]
        if values.size:
            header["DATAMIN"], header["DATAMAX"] = values.min().item(), values.max().item()
    if _shifted(header):
        stored = _flip_sign(stored)
    padding = bytes(-stored.nbytes % _BLOCK)
    if "CHECKSUM" in header or "DATASUM" in header:
        kind = fits.ImageHDU if "XTENSION" in header else fits.PrimaryHDU
        whole = header.tostring().encode() + stored.tobytes() + padding
        unit = kind.fromstring(whole, do_not_scale_image_data=True)
        unit.add_checksum(when="of the rewritten image")  # not the time, so that a rerun gives the same bytes
        header = unit.header
    file.write(envelope.before + header.tostring().encode())
    _envelope.put(file, stored)
    file.write(padding + envelope.after)


def _new(picture: Picture) -> tuple[Array, Envelope]:
    data = arranged(picture, "TZYX", "FITS")
    is_series = len(data) > 1
    data = data.squeeze(tuple(axis for axis in (0, 1) if data.shape[axis] == 1))
    header = fits.PrimaryHDU(data).header
    if is_series:
        header[f"CTYPE{data.ndim}"] = "TIME"
    for number, axis in enumerate("XYZ"[: data.ndim - is_series], 1):
        if axis in picture.voxel:
            header[f"CDELT{number}"] = picture.voxel[axis]
    return data, Envelope(header, _coding(header), b"")
