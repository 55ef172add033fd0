"""JPEG files, through Pillow."""

import io
import math
import re
import struct
import warnings
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, JpegImagePlugin

from . import _flat
from ._guard import Refusal, check_claim
from ._picture import Picture, resolution

# The highest quality that Pillow recommends, so that encoding again adds little noise.
_QUALITY = 95
# The longest side that libjpeg takes.
_LONGEST_SIDE = 65500
# What a 64 KiB segment holds after its length and prefix.
_LONGEST_EXIF = 65527
_CENTIMETRES_AN_INCH = 2.54

# The markers are those of ITU-T T.81, table B.1. This is SOS.
_SCAN = 0xDA
# EOI.
_END = 0xD9
# DRI.
_INTERVAL = 0xDD
# SOF2.
_PROGRESSIVE = 0xC2
# SOF0 to SOF2.
_HUFFMAN_FRAMES = (0xC0, 0xC1, _PROGRESSIVE)
# RST0 to RST7.
_RESTARTS = range(0xD0, 0xD8)
_BLOCK = 8
_MARKER = re.compile(rb"\xff([^\x00\xff])")
# Any bytes with no marker among them. There are enough to change a block that reads them.
_FILLER = bytes(range(37, 255, 7))

_DAMAGED = "the file is damaged: a part of its compressed data is missing"


def read(file: BinaryIO, limit: int) -> Picture:
    """Read a grey, RGB or CMYK image."""
    image = JpegImagePlugin.JpegImageFile(file)  # not Image.open, which has a size limit of its own
    check_claim(image.width * image.height * len(image.getbands()), limit)
    data, info = np.asarray(image), image.info
    file.seek(0)
    filled = JpegImagePlugin.JpegImageFile(io.BytesIO(_with_filler(file.read())))
    if not np.array_equal(data, np.asarray(filled)):
        raise Refusal(_DAMAGED)
    if "mp" in info:
        warnings.warn("only the main image of a multi-picture JPEG is read", stacklevel=2)
    if info.get("jfif_density", (1, 1)) != (1, 1):
        x, y = info["jfif_density"]
        density = resolution(x, y, info["jfif_unit"] + 1)
    else:
        density = _flat.exif_resolution(info.get("exif"))
    return Picture(
        data,
        "YXS"[: data.ndim],
        photometric={"L": "minisblack", "RGB": "rgb", "CMYK": "cmyk"}[image.mode],
        orientation=_flat.orientation(info.get("exif")),
        icc=info.get("icc_profile"),
        exif=info.get("exif"),
        resolution=density,
    )


def prepare(picture: Picture, suffix: str) -> Picture:
    """Raise unless the picture is one 8-bit grey, RGB or CMYK image."""
    if picture.data.dtype != np.uint8:
        raise ValueError(f"JPEG holds uint8, not {picture.data.dtype.name}; use .tif")
    *sides, count = _flat.plane(picture, "JPEG").shape
    if picture.extras or (count == 4 and picture.photometric != "cmyk"):
        raise ValueError("JPEG cannot hold alpha or extra samples; use .png or .tif")
    if max(sides) > _LONGEST_SIDE:
        raise ValueError(f"JPEG holds at most {_LONGEST_SIDE} pixels a side; use .png or .tif")
    return picture


def write(file: BinaryIO, picture: Picture) -> None:
    """Write at high quality, without chroma subsampling."""
    data = _flat.pixels(picture, "JPEG")
    mode = "L" if data.ndim == 2 else {"cmyk": "CMYK", "ycbcr": "YCbCr"}.get(picture.photometric, "RGB")
    options: dict[str, Any] = {"exif": _flat.exif(picture, _LONGEST_EXIF), "icc_profile": picture.icc}
    if picture.resolution and picture.resolution[2] != 1:
        *counts, unit = picture.resolution
        dpi = tuple(round(count * (_CENTIMETRES_AN_INCH if unit == 3 else 1)) for count in counts)
        if max(dpi) < 2**16:  # JFIF holds a density in 16 bits
            options["dpi"] = dpi
    encoded = io.BytesIO()  # Pillow writes straight to a descriptor, and can miss a short write
    image = Image.frombytes(mode, (data.shape[1], data.shape[0]), data.tobytes())
    image.save(encoded, "JPEG", quality=_QUALITY, subsampling=0, **options)
    file.write(encoded.getbuffer())


def _with_filler(encoded: bytes) -> bytes:
    """The file with filler after each run of coded data, which a decoder reads only if that run is short.

    libjpeg fills a truncated scan with grey and only warns; decoding with and without filler reveals it.
    Missing restart intervals and missing progressive scans show in the markers, and are refused here.
    """
    pieces, copied, at = [], 0, 2
    frame, progressive, interval = b"", False, 0
    restarts: int | None = None  # how many the current scan has yet to show; None outside a scan
    precision: dict[tuple[int, int], int] = {}
    while match := _MARKER.search(encoded, at):
        marker, at = match[1][0], match.end()
        if restarts is not None:
            run = encoded[copied : match.start()].rstrip(b"\xff")
            pieces += [run, _FILLER]
            copied = match.start()
            if marker not in _RESTARTS and restarts > 0:
                raise Refusal(_DAMAGED)
            restarts = restarts - 1 if marker in _RESTARTS else None
        if marker == _END:
            break
        if marker in _RESTARTS:
            continue
        length = int.from_bytes(encoded[at : at + 2])
        segment, at = encoded[at + 2 : at + length], at + length
        if marker in _HUFFMAN_FRAMES:
            frame, progressive = segment, marker == _PROGRESSIVE
        elif marker == _INTERVAL:
            interval = int.from_bytes(segment)
        elif marker == _SCAN and frame:  # an arithmetic coder may leave out its last bytes
            components = segment[1:-3:2]
            restarts = math.ceil(_units(frame, components) / interval) - 1 if interval else 0
            if progressive:
                _follow(precision, components, *segment[-3:])
    # The format lets a progression stop early, but encoders finish it: the later scans were cut out.
    if progressive and sum(bit == 0 for bit in precision.values()) < len(frame[6::3]) * _BLOCK**2:
        raise Refusal(_DAMAGED)
    return b"".join([*pieces, encoded[copied:]])


def _units(frame: bytes, components: bytes) -> int:
    """How many minimum coded units a scan of these components has."""
    height, width = struct.unpack_from(">HH", frame, 1)
    sampling = {name: divmod(factors, 16) for name, factors in zip(frame[6::3], frame[7::3], strict=True)}
    widest, tallest = (max(factors) for factors in zip(*sampling.values(), strict=True))
    across, down = sampling[components[0]] if len(components) == 1 else (1, 1)
    count: int = math.ceil(width * across / (widest * _BLOCK)) * math.ceil(height * down / (tallest * _BLOCK))
    return count


def _follow(
    precision: dict[tuple[int, int], int], components: bytes, first: int, last: int, bits: int
) -> None:
    """Record the bit that a progressive scan brings its coefficients to. It must start where they are."""
    start, end = divmod(bits, 16)
    for component in components:
        for coefficient in range(first, last + 1):
            if precision.get((component, coefficient), 0) != start:
                raise Refusal(_DAMAGED)
            precision[component, coefficient] = end
