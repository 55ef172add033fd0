"""PNG files. imagecodecs handles the pixels, as Pillow has no 16-bit colour; Pillow handles the chunks."""

import io
import struct
import zlib
from typing import BinaryIO

import imagecodecs
from PIL import PngImagePlugin

from . import _flat
from ._guard import Refusal, check_claim
from ._picture import Extra, Picture, resolution

# Where the signature ends.
_SIGNATURE = 8
# Where the IHDR chunk ends.
_HEADER = 33
_EMPTY_CHUNK = 12  # a length, a type and a checksum, of four bytes each
_LARGEST_NUMBER = 2**31 - 1  # that the specification allows in four bytes
_UNITS_A_METRE = {2: 1 / 0.0254, 3: 100}  # by TIFF's codes for the inch and the centimetre

# Chunks that stay true when the pixels change and a palette is expanded.
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_COPIED = (b"gAMA", b"cHRM", b"sRGB", b"cICP", *_TEXT)


def read(file: BinaryIO, limit: int) -> Picture:
    """Read a still image, with low depths and palettes expanded and tRNS as alpha."""
    chunks, textless = _chunks(file)
    header = PngImagePlugin.PngImageFile(textless)  # not Image.open, which has a size limit of its own
    if header.n_frames > 1:
        raise Refusal(
            f"an animated PNG (APNG) of {header.n_frames} frames is not supported; use a TIFF stack"
        )
    rawmode, info = str(header.tile[0][3]), header.info
    count = 3 if header.mode == "P" else 2 if rawmode.startswith("LA") else len(header.getbands())
    depth = 2 if ";16" in rawmode else 1
    check_claim(header.width * header.height * (count + ("transparency" in info)) * depth, limit)
    data = imagecodecs.png_decode(textless.getvalue())
    count = data.shape[2] if data.ndim == 3 else 1
    exif = dict(chunks).get(b"eXIf")
    x, y = info.get("dpi") or info.get("aspect") or (0, 0)
    # Without a palette, tRNS names one value that stands for no sample. It is GDAL's nodata.
    keyed = "transparency" in info and header.mode != "P" and count in (2, 4)
    return Picture(
        data,
        "YXS"[: data.ndim],
        photometric="rgb" if count > 2 else "minisblack",
        extras=(Extra.ALPHA,) if count in (2, 4) else (),
        orientation=_flat.orientation(exif),
        icc=info.get("icc_profile"),
        exif=exif,
        resolution=resolution(x, y, 2 if "dpi" in info else 1) or _flat.exif_resolution(exif),
        png_chunks=tuple(chunk for chunk in chunks if chunk[0] in _COPIED),
        valid=data[..., -1:] != 0 if keyed else None,
    )


def _chunks(file: BinaryIO) -> tuple[list[tuple[bytes, bytes]], io.BytesIO]:
    """The metadata chunks, from either side of the pixels, and the file without its text.

    Text is copied and never unpacked, so the decoders' limits on it do not apply. Every checksum is verified.
    """
    end = file.seek(0, io.SEEK_END)
    file.seek(0)
    textless = io.BytesIO()
    textless.write(file.read(_SIGNATURE))
    stream, chunks, kind = PngImagePlugin.ChunkStream(file), [], b""
    while kind != b"IEND":
        if end - file.tell() < _EMPTY_CHUNK:
            raise Refusal("the file is truncated")
        kind, start, length = stream.read()
        if start + length + 4 > end:
            raise Refusal("the file is truncated")
        body = file.read(length)
        stream.crc(kind, body)
        if kind in (*_COPIED, b"eXIf"):
            chunks.append((kind, body))
        if kind not in _TEXT:
            PngImagePlugin.putchunk(textless, kind, body)
    textless.seek(0)
    return chunks, textless


def prepare(picture: Picture, suffix: str) -> Picture:
    """Raise unless the picture is one grey or RGB image of 8 or 16 bits, with plain alpha at most."""
    dtype = picture.data.dtype
    if dtype.kind != "u" or dtype.itemsize > 2:
        raise ValueError(f"PNG holds uint8 or uint16, not {dtype.name}; use .tif or .npy")
    _flat.plane(picture, "PNG")
    if picture.photometric in ("cmyk", "ycbcr"):
        raise ValueError(f"PNG cannot hold {picture.photometric.upper()} samples; use .tif")
    if picture.extras not in ((), (Extra.ALPHA,)):
        raise ValueError("PNG cannot hold associated alpha or extra samples; use .tif")
    return picture


def write(file: BinaryIO, picture: Picture) -> None:
    """Write the encoder's output, with the metadata chunks put in after its header."""
    # On measured data, runs of Paeth's residuals pack as tightly as libpng's default, eight times as fast.
    encoded = imagecodecs.png_encode(
        _flat.pixels(picture, "PNG"), strategy=zlib.Z_RLE, filter=imagecodecs.PNG.FILTER.PAETH
    )
    chunks = list(picture.png_chunks)
    if picture.icc:
        chunks.insert(0, (b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc)))
    if exif := _flat.exif(picture, _LARGEST_NUMBER):
        chunks.append((b"eXIf", exif.removeprefix(_flat.EXIF_PREFIX)))
    if picture.resolution:
        *counts, unit = picture.resolution
        x, y = (round(count * _UNITS_A_METRE.get(unit, 1)) for count in counts)
        if min(x, y) > 0 and max(x, y) <= _LARGEST_NUMBER:
            chunks.append((b"pHYs", struct.pack(">IIB", x, y, unit != 1)))
    file.write(encoded[:_HEADER])
    for kind, body in chunks:
        PngImagePlugin.putchunk(file, kind, body)
    file.write(encoded[_HEADER:])
