"""TIFF files, ImageJ's and OME's among them, through tifffile."""

import functools
import io
import logging
import math
import re
import warnings
from dataclasses import replace
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, DATATYPE, FILETYPE, PHOTOMETRIC, PREDICTOR

from .._core.types import Array
from . import _gdal, _microscopy
from ._guard import LONGEST_CAUSE, Refusal, check_claim, checked, logged
from ._missing import has_colour
from ._picture import COLOURS, Extra, Picture, TiffStyle, resolution

# Codes and tag numbers are those of the TIFF 6.0 specification, and of GeoTIFF and ImageJ where noted.
_PHOTOMETRICS = {0: "miniswhite", 1: "minisblack", 2: "rgb", 3: "rgb", 5: "cmyk", 6: "ycbcr"}
_CODES = {name: code for code, name in _PHOTOMETRICS.items() if code != PHOTOMETRIC.PALETTE}
_PHOTOMETRICS[PHOTOMETRIC.CFA] = "minisblack"
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)

# The lossless compressions that are kept. Any other becomes Deflate.
_TAKE_A_PREDICTOR = (
    COMPRESSION.LZW, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE, COMPRESSION.LZMA, COMPRESSION.ZSTD,
)  # fmt: skip
_LOSSLESS = (COMPRESSION.NONE, COMPRESSION.PACKBITS, *_TAKE_A_PREDICTOR)

# Tags of TIFF 6.0. This is ImageDescription.
_DESCRIPTION = 270
_ORIENTATION = 274
_RESOLUTION = (282, 283)
_COLORMAP = 320
_IMAGEJ_COLOURS = 256
_YCBCR_TAGS = (529, 532)
# CFARepeatPatternDim, of TIFF/EP.
_CFA_PERIOD = 33421
# CFAPattern, of TIFF/EP.
_CFA_PATTERN = 33422
_SOFTWARE = 305
# Page name, X and Y position, and date, which may differ from page to page.
_PAGE_TAGS = (285, 286, 287, 306)
# Grey response unit and curve, transfer function, dot range and transfer range. They fit one bit depth.
_DEPTH_TAGS = (290, 291, 301, 336, 342)
_COPIED_TAGS = (
    *(269, 271, 272, _SOFTWARE, 315, 316, 33432),  # document, make, model, artist, computer, copyright
    *_PAGE_TAGS,
    *(297, 700),  # page number, XMP
    *(318, 319, 332, 333, 334, 337),  # white point, primaries, ink set, names and count, target printer
    *_DEPTH_TAGS,
    *_gdal.TAGS,
    *_microscopy.IMAGEJ_TAGS,
    *(_CFA_PERIOD, _CFA_PATTERN),
)
# Numbers from here on are private. A vendor's text is copied; other values may point into the old file.
_PRIVATE = 32768
# The private tags that only lay out the samples, or are written anew: SGI's, the ICC profile and LERC's.
_REWRITTEN_TAGS = (32995, 32996, 32997, 32998, 34675, 50674)

# The kinds of series that tifffile knows by the Software tag, and whose layout a new file does not follow.
_KNOWN_BY_SOFTWARE = ("qpi", "bif", "philips", "indica")

# The entries of tifffile's own description that it writes anew.
_SHAPED_LAYOUT = ("shape", "axes", "truncated")

# Classic TIFF has 32-bit offsets. Beyond these bytes of samples BigTIFF is written, which leaves room for the
# tags.
_LARGEST_PLAIN = 2**32 - 2**26
# This also leaves room for a compression that makes noise longer.
_LARGEST_COMPRESSED = 2**31
_BIGTIFF_STARTS = (b"II+\0", b"MM\0+")
# Beyond this size, the links between the pages of ScanImage's classic TIFF files are wrong.
_LARGEST_OLD_SCANIMAGE = 2**31
# The specification wants a tile's sides to be multiples of this.
_TILE_STEP = 16

# tifffile logs these and carries on, with fewer pages or with zeros.
_DAMAGE = re.compile(r"missing|corrupt|failed to|invalid (page|offset)|expected \d+", re.IGNORECASE)


def read(file: BinaryIO, limit: int) -> Picture:
    """Read a file's one image or stack."""
    # Micro-Manager's own indexes lead to other files; its OME or ImageJ description serves instead.
    flags: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False}
    # In classic TIFF, tifffile takes ScanImage's pages to be evenly spaced, and can miss the last one.
    if file.read(4) not in _BIGTIFF_STARTS and file.seek(0, io.SEEK_END) < _LARGEST_OLD_SCANIMAGE:
        flags["is_scanimage"] = False
    file.seek(0)
    with tifffile.TiffFile(file, **flags) as tiff:
        if tiff.ome_metadata:
            _microscopy.check_ome(tiff.ome_metadata, limit)
        if tiff.ome_metadata and (unlinked := _microscopy.ome_without_links(tiff.ome_metadata)):
            flags["omexml"] = unlinked
        elif tiff.is_shaped and 1 < len(tiff.series) == len(tiff.pages):
            flags["is_shaped"] = False  # a stack written page by page, each with a description of its own
        else:
            return _read(tiff, limit)
    file.seek(0)
    with tifffile.TiffFile(file, **flags) as tiff:
        return _read(tiff, limit)


def _read(tiff: tifffile.TiffFile, limit: int) -> Picture:
    series, masks = _only_series(tiff)
    page = series.keyframe
    if page.photometric not in _PHOTOMETRICS:
        name = getattr(page.photometric, "name", page.photometric)
        raise Refusal(
            f"TIFF of photometric interpretation {name} is not supported; convert it to grey or RGB"
        )
    if page.dtype is None or page.dtype.kind not in "buif":
        raise Refusal(f"the samples must be real numbers, not {page.dtype or 'of an unknown format'}")
    # In microscopy, a colour table only says how to display intensities.
    display = page.photometric == PHOTOMETRIC.PALETTE and series.kind in ("imagej", "ome")
    palette = page.photometric == PHOTOMETRIC.PALETTE and not display
    table = _palette(page) if palette else None
    each = page.dtype.itemsize if table is None else table[0].nbytes
    check_claim(max(math.prod(series.shape), math.prod(page.chunks)) * each, limit)
    for part in (series, *masks):
        _check_intact(tiff, part)
    nodata, valid = _gdal.nodata(page, page.dtype), _gdal.internal_mask(masks, series)
    colour = _gdal.missing_colour(page)
    if colour and "S" not in series.axes:
        nodata, colour = colour[0], None
    if nodata is not None:  # what the tiles that a sparse file leaves out are filled with
        page.nodata = nodata
    data, axes = series.asarray(maxworkers=1), series.axes.replace("I", "Q")
    _check_log()
    if data.shape != series.shape:
        raise Refusal(f"the file is damaged: it describes shape {series.shape} and holds {data.shape}")
    if page.compression == COMPRESSION.LERC and data.dtype.kind == "f":
        _restore_lerc_nan(data, series)

    bits = page.bitspersample if data.dtype.kind == "u" and isinstance(page.bitspersample, int) else None
    recoded = palette or (bits is not None and bits < 8)
    if recoded and nodata is not None and axes == "YX":  # the value will be gone, so a mask takes over
        valid = data != nodata if valid is None else valid & (data != nodata)
    if recoded and _gdal.meaning(page):
        warnings.warn(f"the stored values become {'colours' if palette else '0 to 255'}", stacklevel=2)
    if table is not None:
        data, axes, bits = table.take(data, axis=0), axes + "S", None
        valid = None if valid is None else valid[..., None]
    elif bits is not None and bits < 8:
        data, bits = np.linspace(0, 255, 1 << bits).round().astype(np.uint8)[data], None
    photometric = "minisblack" if display else _PHOTOMETRICS[page.photometric]
    if photometric == "ycbcr" and page.compression in _JPEG and page.planarconfig == 1:
        photometric = "rgb"  # the decoder has converted it
    if page.samplesperpixel - len(page.extrasamples) < (1 if palette else COLOURS[photometric]):
        raise Refusal(f"the file is damaged: it has too few samples a pixel for {photometric}")
    extras = [Extra(code) if code in (1, 2) else Extra.UNSPECIFIED for code in page.extrasamples]
    if photometric not in ("minisblack", "miniswhite") and not palette:
        extras += [Extra.UNSPECIFIED] * (page.samplesperpixel - COLOURS[photometric] - len(extras))

    density, voxel, unit = _resolution(page), dict[str, float](), None
    if series.kind == "ome":
        voxel, unit = _microscopy.ome_voxel(page.description)
    elif series.kind == "imagej":
        voxel, unit = _microscopy.imagej_voxel(tiff.imagej_metadata or {}, density)
    orientation = page.tags.valueof(_ORIENTATION, 1)
    style = replace(_style(tiff, series, photometric, recoded), has_mask=valid is not None)
    kept = {tag[0] for tag in style.tags}
    lost = [f"TIFF tag {t.code} ({t.name})" for t in page.tags if _is_vendors(t.code) and t.code not in kept]
    if _describes_each_page(tiff, series):
        lost.append("the later pages' own descriptions and vendors' texts")
    if valid is not None or recoded:  # for GDAL, a mask overrides the colour
        colour = None
    elif colour:
        valid = np.expand_dims(~has_colour(data, colour, axes.index("S")), axes.index("S"))
    if Extra.ALPHA in extras and "S" in axes and any(code in page.tags for code in _gdal.GEOREFERENCE):
        # On a map, a transparent pixel is one that was not observed.
        seen = data.take([extras.index(Extra.ALPHA) - len(extras)], axes.index("S")) != 0
        valid = seen if valid is None else valid
    own = _gdal.meaning(page) + ("the microscope's metadata",) * bool(voxel)
    own += tuple(f"the vendor's TIFF tag {tag[0]}" for tag in style.tags if _is_vendors(tag[0]))
    return Picture(
        data,
        axes,
        photometric=photometric,
        extras=tuple(extras),
        bits=None if bits == 8 * data.itemsize else bits,
        orientation=int(orientation) if orientation in range(1, 9) else 1,
        icc=page.iccprofile,
        resolution=density,
        voxel=voxel,
        unit=unit,
        guessed_depth=series.kind == "imagej"
        and "Z" in axes
        and not _microscopy.imagej_states_depth(tiff.imagej_metadata or {}),
        mosaic=page.tags.valueof(_CFA_PERIOD, (2, 2)) if page.photometric == PHOTOMETRIC.CFA else None,
        tiff=style,
        nodata=() if recoded or nodata is None else (nodata,),
        valid=valid,
        missing_colour=colour,
        own=own,
        lost=tuple(lost),
    )


def _only_series(tiff: tifffile.TiffFile) -> tuple[tifffile.TiffPageSeries, list[tifffile.TiffPageSeries]]:
    """The one image or stack, and its masks. Only pages marked as reduced copies may be passed over."""
    images = [level for series in tiff.series for level in series.levels]
    _check_log()
    masks = [level for level in images if level.keyframe.is_mask and not level.keyframe.is_reduced]
    images = [level for level in images if not level.keyframe.is_mask]
    if not images:
        raise Refusal("the file has no image")
    full = [level for level in images if not (level.keyframe.is_reduced or level.keyframe.is_subifd)]
    full = full or images
    if len(full) > 1:
        shapes = ", ".join(str(level.shape) for level in full[:3]) + ", ..." * (len(full) > 3)
        raise Refusal(
            f"the file holds {len(full)} separate images or pages of differing size or type, "
            f"of shapes {shapes}; split it"
        )
    if len(images) > 1:
        warnings.warn("a TIFF file's thumbnails and pyramid levels are left out", stacklevel=2)
    elif full[0].kind in ("imagej", "ome", "shaped"):
        described = math.prod(full[0].shape) // max(full[0].keyframe.size, 1)
        if len(tiff.pages) > described + len(masks):
            raise Refusal(f"the file has {len(tiff.pages)} pages and describes only {described}; split it")
    return full[0], masks


def _check_intact(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> None:
    """Refuse a file that ends before its samples do, which some decoders would not notice."""
    if series.dataoffset is not None:
        ends = [series.dataoffset + series.nbytes]
    else:
        pages = [page for page in series if page is not None]
        if len(pages) < len(series):
            raise Refusal("the file is damaged: planes are missing")
        ends = [max(map(sum, zip(p.dataoffsets, p.databytecounts, strict=True))) for p in pages]
    if max(ends) > tiff.filehandle.size:
        raise Refusal("the file is truncated")


def _check_log() -> None:
    for record in logged():
        message = " ".join(re.sub(r"<[^<>]*>", "", record.getMessage()).split())
        if record.levelno >= logging.ERROR or _DAMAGE.search(message):
            raise Refusal(f"the file is damaged or truncated: {message[:LONGEST_CAUSE]}")


def _restore_lerc_nan(data: Array, series: tifffile.TiffPageSeries) -> None:
    """Put NaN into floating-point `data` where LERC's masks have no sample. tifffile ignores those masks."""
    key, file = series.keyframe, series.keyframe.parent.filehandle
    for planes, page in zip(data.reshape(-1, *key.shaped), series, strict=True):
        assert page is not None
        for index, (offset, count) in enumerate(zip(page.dataoffsets, page.databytecounts, strict=True)):
            file.seek(offset)
            if not count or (valid := imagecodecs.lerc_decode(file.read(count), masks=True)[1]) is None:
                continue
            _, (plane, depth, top, left, _), _ = key.decode(None, index)
            # There is one mask for all of a pixel's samples, or one for each.
            valid = np.moveaxis(valid.reshape(-1, *valid.shape[-2:]), 0, -1)
            part = planes[plane, depth, top : top + valid.shape[0], left : left + valid.shape[1]]
            np.copyto(part, np.nan, where=~valid[: part.shape[0], : part.shape[1]])


def _palette(page: tifffile.TiffPage) -> Array:
    """A row of RGB for each index, in 8 bits if that is all the colour map holds."""
    if page.colormap is None or page.samplesperpixel != 1:
        raise Refusal("a TIFF palette needs a colour map and one sample a pixel")
    table: Array = page.colormap.T
    if table.max() < 256:
        return table.astype(np.uint8)
    # Writers widen 8 bits to 16 by a shift or by repeating the byte.
    if not (table % 256).any() or not (table % 257).any():
        return (table >> 8).astype(np.uint8)
    return table


def _resolution(page: tifffile.TiffPage) -> tuple[float, float, int] | None:
    x, y = (page.tags.valueof(code, (0, 0)) for code in _RESOLUTION)
    if not all(isinstance(ratio, tuple) and len(ratio) == 2 and ratio[1] for ratio in (x, y)):
        return None
    # tifffile's units beyond the standard's are the millimetre and the micrometre.
    unit, factor = {4: (3, 10), 5: (3, 10_000)}.get(page.resolutionunit, (page.resolutionunit, 1))
    return resolution(factor * x[0] / x[1], factor * y[0] / y[1], unit)


def _style(
    tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries, photometric: str, recoded: bool
) -> TiffStyle:
    """How the file is stored. If it is `recoded`, the samples are no longer the stored numbers."""
    page = series.keyframe
    kind = series.kind if series.kind in ("imagej", "ome") else "plain"
    # A description is kept unless it lays out pages in a way that the new file will not follow.
    if kind == "ome":
        true = page.bitspersample != 1
    else:
        true = kind == "imagej" or (
            series.kind in ("generic", "uniform", "shaped", "scanimage")
            and not (page.is_ome or page.is_imagej or page.is_svs)
        )
    texts = [tag for tag in page.tags.getall(_DESCRIPTION) or () if tag.value != page.shaped_description]
    text = texts[0] if true and texts and isinstance(texts[0].value, str) else None
    shaped: dict[str, Any] | None = {} if series.kind in _KNOWN_BY_SOFTWARE else None
    if series.kind == "shaped" and tiff.shaped_metadata:
        shaped = {key: value for key, value in tiff.shaped_metadata[0].items() if key not in _SHAPED_LAYOUT}
    codes = _COPIED_TAGS + (_YCBCR_TAGS if photometric == "ycbcr" else ())
    if recoded:
        codes = tuple(code for code in codes if code not in (_gdal.NODATA, *_DEPTH_TAGS))
    colormap = None
    if not recoded and page.photometric == PHOTOMETRIC.PALETTE:
        colormap = page.colormap
    elif not recoded:  # ImageJ gives grey images of 16 and 32 bits a table too
        codes += (_COLORMAP,)
    vendors = [tag for tag in page.tags if _is_vendors(tag.code)]
    codes += tuple(dict.fromkeys(tag.code for tag in vendors if tag.dtype == DATATYPE.ASCII))
    tile = page.tilelength, page.tilewidth
    return TiffStyle(
        compression=page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE,
        predictor=page.predictor != 1 and page.compression in _TAKE_A_PREDICTOR,
        tile=tile if page.is_tiled and not any(side % _TILE_STEP for side in tile) else None,
        byteorder=tiff.byteorder,
        kind=kind,
        description=text.value if text else "",
        encoded_description=text.astuple()[3].rstrip(b"\0") if text else b"",
        shaped=shaped,
        colormap=colormap,
        tags=tuple(_copy(page.tags[code]) for code in codes if code in page.tags),
    )


def _is_vendors(code: int) -> bool:
    return code >= _PRIVATE and code not in _COPIED_TAGS + _REWRITTEN_TAGS


def _describes_each_page(tiff: tifffile.TiffFile, series: tifffile.TiffPageSeries) -> bool:
    """Whether the second, middle or last page says something that the first does not."""

    def texts(page: Any) -> set[Any]:
        vendors = (tag for tag in page.tags if _is_vendors(tag.code) and tag.dtype == DATATYPE.ASCII)
        own = ((code, repr(page.tags.valueof(code))) for code in _PAGE_TAGS if code in page.tags)
        return {"", page.description, page.description1, *own, *(tag.astuple()[3] for tag in vendors)}

    count = min(len(series), len(tiff.pages))
    pages = [tiff.pages.get(number) for number in {1, count // 2, count - 1} if count > 1]
    return any(texts(page) - texts(series.keyframe) for page in pages)


def _copy(tag: tifffile.TiffTag) -> tuple[Any, ...]:
    if tag.dtype in (DATATYPE.RATIONAL, DATATYPE.SRATIONAL):  # packed, tifffile would count them twice
        return tag.code, tag.dtype, tag.count, tag.value, True
    if tag.code == _COLORMAP:
        return tag.code, tag.dtype, tag.count, tuple(np.ravel(tag.value).tolist()), False
    if tag.dtype == DATATYPE.ASCII:  # tifffile ends the text itself, and libtiff complains of a second NUL
        text = tag.astuple()[3].rstrip(b"\0")
        return (
            tag.code,
            tag.dtype,
            0,
            _gdal.without_statistics(text) if tag.code == _gdal.METADATA else text,
            True,
        )
    return tag.astuple()


def prepare(picture: Picture, suffix: str) -> Picture:
    """Refuse extended-precision floats, and make an OME-TIFF of any picture if the suffix asks for one."""
    if picture.data.itemsize > 8:
        raise ValueError(f"TIFF cannot hold {picture.data.dtype.name}; use .npy")
    picture = _microscopy.as_ome(picture) if suffix.startswith(".ome.") else picture
    if picture.bits is not None and not _can_pack():
        lost = f"the packing in {picture.bits} bits, which needs tifffile and imagecodecs of 2026.3 or later"
        picture = replace(picture, bits=None, stored_dtype=picture.dtype, lost=(*picture.lost, lost))
    return picture if picture.stored_dtype is None else _retyped(picture)


@functools.cache
def _can_pack() -> bool:
    """Whether the installed libraries write packed bit depths. Older ones only read them."""
    try:
        tifffile.imwrite(io.BytesIO(), np.zeros((2, 2), np.uint16), bitspersample=12)
    except (NotImplementedError, TypeError):
        return False
    return True


def _retyped(picture: Picture) -> Picture:
    """The picture with metadata that fits its new dtype."""
    if picture.tiff.kind == "imagej":
        picture = _microscopy.retyped_imagej(picture)
    if any(tag[0] in _DEPTH_TAGS for tag in picture.tiff.tags):
        tags = tuple(tag for tag in picture.tiff.tags if tag[0] not in _DEPTH_TAGS)
        lost = (*picture.lost, "the response curves of the old bit depth")
        picture = replace(picture, tiff=replace(picture.tiff, tags=tags), lost=lost)
    style = picture.tiff
    if style.colormap is None:
        return picture
    # A palette has a colour for each stored value. ImageJ alone stretches 256 over the range of any type.
    if style.kind == "imagej" and style.colormap.shape[1] == _IMAGEJ_COLOURS:
        table = (
            _COLORMAP,
            DATATYPE.SHORT,
            style.colormap.size,
            tuple(style.colormap.ravel().tolist()),
            False,
        )
        return replace(picture, tiff=replace(style, colormap=None, tags=(*style.tags, table)))
    return replace(picture, tiff=replace(style, colormap=None), lost=(*picture.lost, "the colour table"))


def write(file: BinaryIO, picture: Picture) -> None:
    """Write one series, in the style of the file it came from."""
    data, style = picture.data, picture.tiff
    options = _samples(picture)
    if picture.bits is not None:  # tifffile packs or compresses, but not both
        options.update(bitspersample=picture.bits)
    else:
        predictor = PREDICTOR.FLOATINGPOINT if data.dtype.kind == "f" else PREDICTOR.HORIZONTAL
        options.update(
            compression=style.compression, predictor=predictor if style.predictor else None, tile=style.tile
        )
    if style.colormap is not None:
        options.update(photometric=PHOTOMETRIC.PALETTE, colormap=style.colormap)
    if picture.mosaic and picture.source == "TIFF":
        options.update(photometric=PHOTOMETRIC.CFA)
    if picture.resolution:
        options.update(resolution=picture.resolution[:2], resolutionunit=picture.resolution[2])
    tags = list(style.tags)
    if any(tag[0] == _SOFTWARE for tag in tags):
        options.update(software=False)
    if picture.orientation != 1:
        tags.append((_ORIENTATION, "H", 1, picture.orientation, False))

    description = style.encoded_description
    metadata: dict[str, Any] | None = None
    if style.kind == "plain":
        # A file with a description or tags of its own gets tifffile's only if the pages do not show the axes.
        evident = picture.axes.removeprefix("Z") in ("YX", "YXS", "SYX") and 1 not in data.shape
        foreign = style.shaped is None and (description or picture.own_metadata())
        if not (style.has_mask or (evident and foreign)):
            metadata = {**(style.shaped or {}), "axes": picture.axes}
    elif style.kind == "ome" and description:
        pages = math.prod(n for axis, n in zip(picture.axes, data.shape, strict=True) if axis not in "YXS")
        description = _microscopy.rewritten_ome(
            style.description, pages, style.byteorder, picture.stored_dtype
        ).encode()
    elif style.kind == "ome":
        metadata = _microscopy.new_ome(picture)
    with tifffile.TiffWriter(
        checked(file),
        bigtiff=data.nbytes
        > (_LARGEST_PLAIN if style.compression == COMPRESSION.NONE else _LARGEST_COMPRESSED),
        byteorder=">" if style.byteorder == ">" else "<",
        ome=style.kind == "ome" and not description,
    ) as writer:
        writer.write(
            data,
            description=description or None,
            metadata=metadata,
            iccprofile=picture.icc,
            extratags=tags,
            maxworkers=1,
            **options,
        )
        if style.has_mask and picture.valid is not None:
            plane = [side for axis, side in zip(picture.axes, data.shape, strict=True) if axis in "YX"]
            writer.write(
                picture.valid.reshape(plane),
                photometric=PHOTOMETRIC.MASK,
                subfiletype=FILETYPE.MASK,
                compression=COMPRESSION.ADOBE_DEFLATE,
                tile=style.tile,
                metadata=None,
            )


def _samples(picture: Picture) -> dict[str, Any]:
    """How a pixel's samples are laid out, spelled out so that tifffile guesses nothing from the shape."""
    axes, shape, photometric = picture.axes, picture.data.shape, picture.photometric
    if len(shape) == 1:  # tifffile takes a signal only with its defaults
        return {}
    if axes.endswith("YXC") and shape[-1] == 3 and photometric == "minisblack":
        photometric = "rgb"
    if "S" in axes:
        where = axes.index("S")
    elif axes.endswith("YXC") or (COLOURS[photometric] > 1 and "C" in axes):
        where = axes.index("C")
    else:
        return {"photometric": _CODES[photometric if COLOURS[photometric] == 1 else "minisblack"]}
    extras = [int(extra) for extra in picture.extras]
    unnamed = [0] * (shape[where] - COLOURS[photometric] - len(extras))
    return {
        "photometric": _CODES[photometric],
        "planarconfig": None if shape[where] == 1 else "contig" if where == len(axes) - 1 else "separate",
        "extrasamples": unnamed + extras or None,
    }
