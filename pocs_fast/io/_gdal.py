"""GDAL's metadata: nodata, masks and band descriptions in GeoTIFF tags, and in sidecar files."""

import math
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.types import Array
from ._guard import Refusal

if TYPE_CHECKING:
    from tifffile import TiffPage, TiffPageSeries

#: The TIFF tag GDAL_METADATA.
METADATA = 42112
#: The TIFF tag GDAL_NODATA.
NODATA = 42113
#: The TIFF tag of rational polynomial coefficients.
RPC = 50844
GEOREFERENCE = (33550, 33922, 34264, 34735, 34736, 34737, RPC)
TAGS = (*GEOREFERENCE, METADATA, NODATA)

# GDAL's cache of each band's range and mean, which new samples make false.
_STATISTICS = re.compile(rb'[ \t]*<Item name="STATISTICS_[^>]*>[^<]*</Item>\n?')
_MISSING_COLOUR = re.compile(r'<Item name="NODATA_VALUES">([^<]*)</Item>')
# Programs print the extremes of float32 with as few as six digits.
_PRINTED_PRECISION = 1e-5

# Of GDAL's auxiliary XML, the elements that give samples a place or a meaning. The rest is statistics.
_MEANING = re.compile(rb"<(SRS|GeoTransform|GCPList|Scale|Offset|UnitType|Description|CategoryNames)\b")
_NODATA = re.compile(rb"<NoDataValue[^>]*>\s*([-+.\dEe]+)\s*<")
_LONGEST_XML = 1 << 24
# The XML prints 15 digits, and may spell in double precision what the samples have in single.
_SAME_VALUE = 1e-6


def nodata(page: "TiffPage", dtype: np.dtype[np.generic]) -> float | None:
    """The missing value, if it is a finite one that a sample of `dtype` can have."""
    if (text := page.tags.valueof(NODATA)) is None:
        return None
    try:
        value = float(str(text).replace(",", "."))
    except ValueError:
        raise Refusal(f"its nodata value {text!r} is not a number") from None
    if not math.isfinite(value):
        return None
    if dtype.kind == "f":
        largest = float(np.finfo(dtype.name).max)
        if dtype.itemsize == 4 and math.isclose(abs(value), largest, rel_tol=_PRINTED_PRECISION):
            return math.copysign(largest, value)
        return float(np.array(value, dtype)) if abs(value) <= largest else None
    if dtype.kind == "b" or not value.is_integer():
        return None
    whole = int(text) if re.fullmatch(r"\s*[-+]?\d+\s*", str(text)) else int(value)  # exact beyond 2**53
    return whole if np.iinfo(dtype.name).min <= whole <= np.iinfo(dtype.name).max else None


def with_nodata(tags: tuple[tuple[Any, ...], ...], value: float | None) -> tuple[tuple[Any, ...], ...]:
    """TIFF tags, as tifffile writes them, with another missing value or with none."""
    others = tuple(tag for tag in tags if tag[0] != NODATA)
    if value is None or not any(tag[0] in TAGS for tag in tags):
        return others
    return (*others, (NODATA, "s", 0, str(value).encode(), True))


def missing_colour(page: "TiffPage") -> tuple[float, ...] | None:
    """The values, one a band, that mark a pixel as missing when it has them all."""
    if not (match := _MISSING_COLOUR.search(str(page.tags.valueof(METADATA, "")))):
        return None
    try:
        values = tuple(map(float, match[1].split()))
    except ValueError:
        values = ()
    if len(values) != page.samplesperpixel:
        raise Refusal(f"its NODATA_VALUES {match[1]!r} are not one number for each band")
    return values


def internal_mask(masks: list["TiffPageSeries"], series: "TiffPageSeries") -> Array | None:
    """The full-size mask, True where a pixel is valid, with an axis for each of the image's."""
    if not masks:
        return None
    plane = series.keyframe.imagelength, series.keyframe.imagewidth
    if len(masks) > 1 or masks[0].shape != plane or series.axes.replace("S", "") != "YX":
        raise Refusal("its transparency masks are not one mask for one image")
    valid = masks[0].asarray(maxworkers=1) != 0
    return np.expand_dims(valid, series.axes.index("S")) if "S" in series.axes else valid


def meaning(page: "TiffPage") -> tuple[str, ...]:
    """In words, what the page has that only a TIFF file can keep."""
    tags = {
        "the georeferencing": any(code in page.tags for code in GEOREFERENCE),
        "the bands' scale, offset, units and names": METADATA in page.tags,
    }
    return tuple(name for name, present in tags.items() if present)


def without_statistics(metadata: bytes) -> bytes:
    """GDAL's XML with all else kept."""
    return _STATISTICS.sub(b"", metadata)


def check_sidecars(path: Path, nodata: tuple[float, ...]) -> None:
    """Refuse a picture whose missing samples are marked in another file, and warn of other metadata there."""
    mask, auxiliary = (path.with_name(path.name + suffix) for suffix in (".msk", ".aux.xml"))
    xml = b""
    if os.path.isfile(auxiliary):
        with open(auxiliary, "rb") as file:
            xml = file.read(_LONGEST_XML)
    if os.path.isfile(mask):
        raise _elsewhere(mask)
    for text in _NODATA.findall(xml):
        if not any(math.isclose(float(text), value, rel_tol=_SAME_VALUE) for value in nodata):
            raise _elsewhere(auxiliary)
    # A world file's suffix is the picture's with a w added, in full or in three letters.
    suffix = path.suffix.lower()
    suffixes = (f"{suffix[:2]}{suffix[-1]}w", f"{suffix}w", ".wld", ".RPB") if suffix else ()
    sidecars = [auxiliary] if _MEANING.search(xml) else []
    sidecars += filter(os.path.isfile, map(path.with_suffix, dict.fromkeys(suffixes)))
    if sidecars:
        names = " and ".join(one.name for one in sidecars)
        warnings.warn(f"the metadata in {names} is not carried over; copy it beside the output", stacklevel=2)


def _elsewhere(sidecar: Path) -> ValueError:
    return ValueError(
        f"its missing samples are marked in {sidecar.name}, which is not read; "
        "make one GeoTIFF of the two, as with gdal_translate"
    )
