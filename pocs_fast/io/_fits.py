"""FITS files, with astropy for headers and tile compression. Science images are read; the rest is copied."""

import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from astropy.io import fits

from .._core.types import Array, Shape
from . import _envelope
from ._envelope import Coding, Envelope
from ._guard import Refusal, check_claim
from ._missing import valid_samples
from ._picture import METRES, Picture, arranged

# The bytes in a block. The sizes, types and keywords are those of the FITS Standard 4.0.
_BLOCK = 2880
# The bytes in a header card.
_CARD = 80
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_TIME = re.compile(r"(TIME|UTC|UT1|TAI|TT|TDT|ET|IAT|GPS|TCG|TCB|TDB|GMT|LOCAL|M?JD)\b")
_CELESTIAL = re.compile(r"RA--|DEC-|.L(ON|AT)|..L[NT]")
_SPECTRAL = re.compile(r"FREQ|ENER|WAVN|VRAD|WAVE|VOPT|ZOPT|AWAV|VELO|BETA|FELO")
# Words for errors, flags and weights that are also known when joined to another, as in ERRDATA or FLUXIVAR.
_STEMS = (
    r"DQ|QUAL(ITY)?|FLAGS?|[A-Z]*MASK|BPM|BADPIX(ELS?)?|ERR(ORS?|S)?|UNC(ERT(AINTY)?)?|SIGMA|STD(DEV|EV)?"
    r"|NOISE|RMS|(I|INV|CO)?VAR(IANCE)?|WHT|WGT|WEIGHTS?|CONF(IDENCE)?"
)
_JOINED = (
    r"SCI|DATA|FLUX|IMAGE|IMG|IMA?|SPEC(TRUM)?|PIX(EL)?|ARR(AY)?|CUBE|PLANE|FRAME|EXT|MAP|STAT|SYS|STD|SKY|OBJ"
    r"|READ|RAW|MODEL|BARS?|FLAGS?"
)
# Names of images that describe another: flags, errors, weights, distortion tables.
_ANCILLARY = re.compile(
    rf"(?<![A-Z])(({_JOINED})?({_STEMS})({_JOINED})?|SEG(MENTATION)?|SIG|STAT|COVERAGE|CTX|CON|SAMP|TIME"
    r"|EXP(MAP|OSURE)|AREA|PSF|WAVE(LENGTH)?|D2IMARR|WCSDVARR)(MAP)?(?![A-Z])"
)
# In ESO's convention, these cards of a science image name the extensions with its errors and flags.
_POINTERS = ("ERRDATA", "QUALDATA")
# Axis types that do not say what is measured. IRAF calls both a wavelength and a place on the slit LINEAR.
_VAGUE = ("LINEAR", "PIXEL", "MULTISPE")
# By the letters in BAYERPAT: the side of a Bayer or an X-Trans pattern.
_PERIODS = {4: (2, 2), 36: (6, 6)}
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


def read(file: BinaryIO, limit: int, hdus: Sequence[str] | None = None) -> Picture:
    """Read the images that `hdus` names; if it is empty, the science images; if None, the first of those."""
    units = list(_units(file, limit))
    images = {index: unit.header for index, unit in enumerate(units) if _shape(unit.header)}
    if not images:
        raise Refusal("the FITS file has no image, only tables or headers")
    if hdus is None:
        chosen = (_science(images) or list(images))[:1]
    elif not (chosen := _named(images, hdus) if hdus else _science(images)):
        raise Refusal(
            f"it holds flags, errors or weights, and no science image: {_listed(images)}; see --hdu"
        )
    pictures: list[Picture] = []
    for previous, index in itertools.pairwise([-1, *chosen]):
        after = units[index + 1 :] if index == chosen[-1] else []
        pictures.append(_picture(units[index], units[previous + 1 : index], after, units[0], limit))
        check_claim(sum(picture.data.nbytes for picture in pictures), limit)
    left = {index: header for index, header in images.items() if index not in chosen}
    unread = [f"the images in FITS extensions {_listed(left)}"] if left else []
    for place, index in enumerate(chosen):
        pictures[place] = replace(pictures[place], member=_member(images, index))
        if bands := ", ".join(f"{band + 1} ({name})" for band, name in _error_bands(images[index]).items()):
            unread.append(f"the samples in band {bands}")
    return replace(
        pictures[0],
        own=("the FITS header with its coordinates", *["the other FITS extensions"] * (len(units) > 1)),
        unread=" and ".join(dict.fromkeys(unread)),
        others=tuple(pictures[1:]),
    )


def _science(images: dict[int, Any]) -> list[int]:
    """The images that are pictures. In a file that calls some SCI, those with other names are not."""
    names = {index: _text(header, "EXTNAME") for index, header in images.items()}
    if "SCI" in names.values():
        names = {i: name for i, name in names.items() if name.startswith("SCI") or name in ("PRIMARY", "")}
    pointed_at = {_text(header, key) for header in images.values() for key in _POINTERS} - {""}

    def is_ancillary(name: str, header: Any) -> bool:
        kinds = f"{name} {_text(header, 'HDUCLAS2')} {_text(header, 'EXTTYPE')}"
        return name != "SCI" and (name in pointed_at or bool(_ANCILLARY.search(kinds)))

    return [index for index, name in names.items() if not is_ancillary(name, images[index])]


def _text(header: Any, key: str) -> str:
    """A card's value in upper case; empty if the card is absent, has no value or cannot be parsed."""
    try:
        value = header.get(key)
    except fits.VerifyError:
        return ""
    return "" if value is None else str(value).strip().upper()


def _member(images: dict[int, Any], index: int) -> str:
    """What --hdu takes for this image alone: its name, its name and version, or else its number."""
    others = {one for i, header in images.items() if i != index for one in _spellings(i, header)}
    names = _spellings(index, images[index]) if _text(images[index], "EXTNAME") else ()
    return next((name for name in names if name not in others), str(index))


def _has_bands(header: Any) -> bool:
    """Whether the slowest axis counts IRAF's bands, such as a spectrum, its background and its errors."""
    shape = _shape(header)
    if len(shape) != 2:
        return len(shape) == 3 and "BANDID1" in header
    # Rows are bands if each has a name. A band that was cut out of a file keeps all the cards.
    named = sum(1 for key in header if re.fullmatch(r"BANDID\d+", key))
    return named == shape[0] > 1 and "APNUM2" not in header


def _error_bands(header: Any) -> dict[int, str]:
    """The names of IRAF's bands of errors or flags, by their index."""
    count = _shape(header)[0] if _has_bands(header) else 0
    # A name is followed by how the band was made, as in "spectrum - background fit, weights variance".
    names = (re.split(r"[-:,(]", _text(header, f"BANDID{band + 1}"))[0].strip() for band in range(count))
    return {band: name.lower() for band, name in enumerate(names) if _ANCILLARY.search(name)}


def _spectra_axes(header: Any) -> str | None:
    """The axes of IRAF's extracted spectra, whose bands and apertures count frames; None for other images."""
    count, bands = header["NAXIS"], _has_bands(header)
    rows_are_spectra = (
        re.search(r"SYSTEM\s*=\s*(MULTI|EQUI)SPEC", _text(header, "WAT0_001"))
        or _text(header, "CTYPE1").startswith("MULTISPE")
        or (bands and (header.get("NAXIS2") == 1 or "APNUM1" in header))
    )
    if count == 2 and (bands or rows_are_spectra):
        return "TX"
    if count == 3 and (bands or rows_are_spectra):
        return "TAX" if rows_are_spectra else "TYX"
    return None


def _named(images: dict[int, Any], hdus: Sequence[str]) -> list[int]:
    """The images that these numbers, names, or names with a version as in "SCI,2" stand for."""
    chosen = set()
    for hdu in hdus:
        indices = {index for index, header in images.items() if hdu.upper() in _spellings(index, header)}
        if not indices:
            raise Refusal(f"--hdu {hdu} names no image; it has {_listed(images)}")
        chosen |= indices
    return sorted(chosen)


def _spellings(index: int, header: Any) -> tuple[str, ...]:
    name = str(header.get("EXTNAME", index or "PRIMARY")).upper()
    return name, f"{name},{header.get('EXTVER', 1)}", str(index)


def _listed(images: dict[int, Any]) -> str:
    return ", ".join(dict.fromkeys(str(header.get("EXTNAME", index)) for index, header in images.items()))


def _picture(unit: _Unit, before: list[_Unit], after: list[_Unit], primary: _Unit, limit: int) -> Picture:
    """A unit's image, with its scaling applied, and the units that are copied around it."""
    header, stored = _image(unit, limit)
    if _ILLEGAL.search(unit.text):
        warnings.warn("header characters that FITS does not allow become question marks", stacklevel=2)
    coding, spectra = _coding(header), _spectra_axes(header)
    axes = spectra or _axes(header)
    voxel, length = ({}, None) if spectra else _voxel(header, axes)
    pattern = _text(header, "BAYERPAT") or _text(primary.header, "BAYERPAT")
    # A picture that has been given its colours often keeps the camera's card.
    mosaic = None if "C" in axes or "Y" not in axes or pattern == "NONE" else _PERIODS.get(len(pattern))
    valid = None
    if errors := _error_bands(header):
        valid = np.ones((len(stored), *[1] * (stored.ndim - 1)), bool)
        valid[list(errors)] = False
    ahead, behind = (b"".join(map(_Unit.padded, part)) for part in (before, after))
    return Picture(
        coding.decode(_flip_sign(stored) if _shifted(header) else stored),
        axes,
        stored_axes="TYX"[-len(axes) :] if spectra else None,
        voxel=voxel,
        unit=length,
        mosaic=mosaic,
        nodata=() if coding.scaled or coding.blank is None else (coding.blank,),
        valid=valid,
        envelope=Envelope(header, coding, ahead, behind, has_blank=True),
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
    """Time is T. Polarisation is C, as are three planes of no type. The others are X, Y and then depth."""
    letters, space = "", iter("XY")
    for number in range(1, header["NAXIS"] + 1):
        kind = _text(header, f"CTYPE{number}")
        colours = not kind and number == header["NAXIS"] == 3 and header["NAXIS3"] == 3
        if _TIME.match(kind) and header["NAXIS"] > 1:
            letters += "T"
        elif colours or kind in ("STOKES", "RGB"):
            letters += "C"
        else:
            letters += next(
                space, "Z" if kind and "Z" not in letters and header[f"NAXIS{number}"] > 1 else "Q"
            )
    return letters[::-1]


def _voxel(header: Any, axes: str) -> tuple[dict[str, float], str | None]:
    """The steps of the axes that measure the same quantity as X, and their unit if it is a length."""
    steps, units = {}, {}
    numbers = range(1, len(axes) + 1)
    for number, letter in zip(numbers, axes[::-1], strict=True):
        if letter in "TC" or (letter == "Q" and header[f"NAXIS{number}"] == 1):
            continue
        try:
            column = [_number(header, f"CD{row}_{number}", 0) for row in numbers]
            if not any(column):
                turn = {row: _number(header, f"PC{row}_{number}", row == number) for row in numbers}
                column = [share * _number(header, f"CDELT{row}", 0) for row, share in turn.items() if share]
        except ValueError as error:
            warnings.warn(f"{error}, so the spacing is not known", stacklevel=2)
            return {}, None
        axis, kind = letter.replace("Q", "Z"), _text(header, f"CTYPE{number}")
        unit = header[f"CUNIT{number}"] if _text(header, f"CUNIT{number}") else ""
        unit = unit or ("deg" if _CELESTIAL.match(kind) else "")
        if not unit and (kind.startswith(_VAGUE) or (not kind and "DISPAXIS" in header)):
            continue
        # With no unit, only the type says that two axes are alike. X, Y and Z are.
        alike = unit or ("" if kind in ("X", "Y", "Z") else kind)
        steps[axis], units[axis] = math.hypot(*column), (alike, bool(_SPECTRAL.match(kind)))
    unit, spectral = units.get("X", ("", False))
    sizes = {a: step for a, step in steps.items() if units[a] == units.get("X") and 0 < step < math.inf}
    return sizes, unit if unit in METRES and not spectral else None


def _number(header: Any, key: str, default: float) -> float:
    """A card's real number; ValueError if it has anything else."""
    try:
        value = header.get(key, default)
    except fits.VerifyError:
        value = None
    if key in header and (isinstance(value, bool) or not isinstance(value, int | float)):
        raise ValueError(f"the header's {key} is not a number")
    return float(value)


def prepare(picture: Picture, suffix: str) -> Picture:
    """Raise unless FITS has a place for each axis and a code for the dtype."""
    if picture.envelope is None:
        arranged(picture, "TZYX", "FITS")
        if picture.data.dtype.kind == "f" and picture.data.itemsize not in (4, 8):
            raise ValueError(f"FITS cannot hold {picture.data.dtype.name}; use .npy")
    return picture


def write(file: BinaryIO, picture: Picture) -> None:
    """Write the images between the units that they came with, with their ranges and checksums up to date."""
    data, envelope = (picture.data, picture.envelope) if picture.envelope else _new(picture)
    header = envelope.header.copy()
    coding = replace(envelope.coding, dtype=envelope.coding.dtype.newbyteorder(">")).fitted(data)
    stored = coding.encode(data)
    # FITS has unsigned bytes and signed wider integers. The other kinds are stored shifted.
    shifted = coding.dtype.kind == ("i" if coding.dtype.itemsize == 1 else "u")
    if coding != envelope.coding or picture.stored_dtype is not None:
        _describe(header, coding, shifted)
    if "DATAMIN" in header or "DATAMAX" in header:
        values, valid = coding.decode(stored), valid_samples(data, picture.nodata, None)
        values = values if valid is None else values[valid]
        if values.size:
            header["DATAMIN"], header["DATAMAX"] = values.min().item(), values.max().item()
    if shifted:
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
    for other in picture.others:
        write(file, other.as_stored())


def _describe(header: Any, coding: Coding, shifted: bool) -> None:
    """Set the cards that say how the samples are stored."""
    bits = 8 * coding.dtype.itemsize
    shift = (-128 if bits == 8 else 2 ** (bits - 1)) if shifted else 0
    header["BITPIX"] = -bits if coding.dtype.kind == "f" else bits
    cards: dict[str, float] = {}
    if coding.scaled or shifted:
        cards = {"BSCALE": 1, "BZERO": shift} if shifted else {"BSCALE": coding.scale, "BZERO": coding.offset}
    if coding.blank is not None:
        cards["BLANK"] = coding.blank - shift
    for key in ("BSCALE", "BZERO", "BLANK"):
        if key in cards:
            header[key] = cards[key]
        else:
            header.remove(key, ignore_missing=True, remove_all=True)


def _new(picture: Picture) -> tuple[Array, Envelope]:
    data = arranged(picture, "TZYX", "FITS")
    is_series = len(data) > 1
    data = data.squeeze(tuple(axis for axis in (0, 1) if data.shape[axis] == 1))
    header = fits.PrimaryHDU(data).header
    if is_series:
        header[f"CTYPE{data.ndim}"] = "TIME"
    elif data.shape[:-2] == (3,):  # or they would be read as colours
        header["CTYPE3"] = "Z"
    for number, axis in enumerate("XYZ"[: data.ndim - is_series], 1):
        if axis in picture.voxel:
            header[f"CDELT{number}"] = picture.voxel[axis]
            if picture.unit:
                header[f"CUNIT{number}"] = picture.unit
    return data, Envelope(header, _coding(header), b"")
