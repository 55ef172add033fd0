"""The voxel sizes of ImageJ and OME files, and the OME description of a rewritten file."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ._guard import Refusal, check_claim
from ._picture import Picture

#: The steps along the axes, and their unit, as in a `Picture`.
Voxel = tuple[dict[str, float], str | None]
#: ImageJ's labels, ranges, look-up tables and overlays.
IMAGEJ_TAGS = (50838, 50839)

_MICROMETRES = {
    "pm": 1e-6, "å": 1e-4, "\\u00c5": 1e-4, "nm": 1e-3,
    "um": 1.0, "µm": 1.0, "μm": 1.0, "\\u00b5m": 1.0, "micron": 1.0, "microns": 1.0,
    "mm": 1e3, "cm": 1e4, "m": 1e6, "meter": 1e6, "in": 25400.0, "inch": 25400.0,
}  # fmt: skip

# The dtypes of ImageJ's grey images. Its colour images have 8 bits.
_IMAGEJ_DTYPES = ("uint8", "uint16", "int16", "float32")
# ImageJ holds int16 shifted to uint16, and says so in a calibration. Its display range is shifted too.
_IMAGEJ_SHIFT = re.compile(rb"^c0=-32768(\.0*)?$", re.MULTILINE)
_IMAGEJ_SHIFTED_ENTRIES = re.compile(rb"^(cf|c0|c1|vunit|min|max)=.*\n?", re.MULTILINE)
_OME_FLOATS = {"float32": "float", "float64": "double"}


def retyped_imagej(picture: Picture) -> Picture:
    """An ImageJ picture with a description that fits its new dtype; ValueError if ImageJ has no such type."""
    name, style = picture.dtype.name, picture.tiff
    if name not in (allowed := _IMAGEJ_DTYPES[:1] if picture.photometric == "rgb" else _IMAGEJ_DTYPES):
        kind = "colour ImageJ TIFF" if picture.photometric == "rgb" else "ImageJ TIFF"
        raise ValueError(f"{kind} holds {', '.join(allowed)}, not {name}; use .ome.tif")
    if not _IMAGEJ_SHIFT.search(style.encoded_description):
        return picture
    description = _IMAGEJ_SHIFTED_ENTRIES.sub(b"", style.encoded_description)
    return replace(picture, tiff=replace(style, encoded_description=description))


def imagej_voxel(metadata: Mapping[str, Any], resolution: tuple[float, float, int] | None) -> Voxel:
    """The steps of an ImageJ file, whose resolution counts pixels in the unit its description names."""
    if resolution is None or not {"unit", "spacing"} & set(metadata):
        return {}, None
    # ImageJ leaves out a Z step of 1.
    steps = {"X": 1 / resolution[0], "Y": 1 / resolution[1], "Z": metadata.get("spacing", 1)}
    unit = metadata.get("unit", "")
    return _in_one_unit({a: (step, metadata.get(f"{a.lower()}unit", unit)) for a, step in steps.items()})


def imagej_states_depth(metadata: Mapping[str, Any]) -> bool:
    """Whether the slices are known to be depth. ImageJ calls the planes of any plain stack slices."""
    return "spacing" in metadata or metadata.get("frames", 1) != 1


def ome_voxel(xml: str) -> Voxel:
    """The steps of an OME file's image."""
    sizes = _pixels(ElementTree.fromstring(xml)).attrib
    return _in_one_unit(
        {a: (sizes.get(f"PhysicalSize{a}"), sizes.get(f"PhysicalSize{a}Unit", "um")) for a in "XYZ"}
    )


def _in_one_unit(steps: Mapping[str, tuple[Any, Any]]) -> Voxel:
    """The usable steps: in micrometres, or as they are if they share a unit that is not known."""
    usable = {}
    for axis, (step, unit) in steps.items():
        try:
            size = abs(float(step))
        except (TypeError, ValueError):
            continue
        if 0 < size < math.inf:
            usable[axis] = size, str(unit).lower()
    units = {unit for _, unit in usable.values()}
    if len(units) == 1 and not units & _MICROMETRES.keys():
        return {axis: size for axis, (size, _) in usable.items()}, None
    return {a: size * _MICROMETRES[unit] for a, (size, unit) in usable.items() if unit in _MICROMETRES}, "um"


def as_ome(picture: Picture) -> Picture:
    """A picture that is written as an OME-TIFF, whatever it was."""
    style = picture.tiff
    if style.kind == "ome":
        return picture
    axes = picture.axes.replace("Q", "Z").replace("YXC", "YXS")
    if not axes.endswith(("YX", "YXS")) or not set(axes) <= set("TZCYXS") or len(set(axes)) < len(axes):
        raise ValueError(f"OME-TIFF cannot hold axes {picture.axes}; use .tif")
    tags = tuple(tag for tag in style.tags if tag[0] not in IMAGEJ_TAGS)
    lost = picture.lost + ("the description, but for its axes and voxel size",) * bool(style.description)
    style = replace(style, kind="ome", description="", encoded_description=b"", tags=tags)
    return replace(picture, axes=axes, tiff=style, lost=lost)


def new_ome(picture: Picture) -> dict[str, Any]:
    """What tifffile makes a new description from. Without a unit, OME would take steps as micrometres."""
    steps = {f"PhysicalSize{axis}": step for axis, step in picture.voxel_in("um").items()}
    units = {} if picture.unit else {f"{key}Unit": "reference frame" for key in steps}
    return {"axes": picture.axes, **steps, **units}


def check_ome(xml: str, limit: int) -> None:
    """Refuse a description of more than one file, or of too many planes for tifffile to start listing."""
    root = ElementTree.fromstring(xml)
    for pixels in root.iterfind("{*}Image/{*}Pixels"):
        check_claim(math.prod(int(pixels.attrib[f"Size{axis}"]) for axis in "XYZCT"), limit)
    files = {link.text or link.get("FileName") for link in root.iterfind(".//{*}TiffData/{*}UUID")}
    files |= {root.attrib["UUID"]} if "UUID" in root.attrib else set()
    if len(files) > 1 or root.find("{*}BinaryOnly") is not None:
        raise Refusal("an OME-TIFF spread over several files is not supported; export it as one file")


def ome_without_links(xml: str) -> str | None:
    """The description of one file without its links to itself, which renaming breaks; None if it has none."""
    root = ElementTree.fromstring(xml)
    links = [(data, link) for data in root.iterfind(".//{*}TiffData") for link in data.iterfind("{*}UUID")]
    for data, link in links:
        data.remove(link)
    return ElementTree.tostring(root, "unicode") if links else None


def rewritten_ome(xml: str, pages: int, byteorder: str, dtype: np.dtype[Any] | None) -> str:
    """The description for a new file that has the same planes, in order, on its first `pages` pages.

    `dtype` is the samples' new type, or None if they have kept theirs.
    """
    root = ElementTree.fromstring(xml)
    root.attrib.pop("UUID", None)
    pixels = _pixels(root)
    if dtype is not None:
        pixels.set(
            "PixelType" if "PixelType" in pixels.attrib else "Type", _OME_FLOATS.get(dtype.name, dtype.name)
        )
        if "SignificantBits" in pixels.attrib:
            pixels.set("SignificantBits", str(8 * dtype.itemsize))
    if "BigEndian" in pixels.attrib:
        pixels.set("BigEndian", "true" if byteorder == ">" else "false")
    for old in pixels.findall("{*}TiffData"):
        pixels.remove(old)
    new = ElementTree.Element(pixels.tag.removesuffix("Pixels") + "TiffData", IFD="0", PlaneCount=str(pages))
    pixels.insert(len(pixels.findall("{*}Channel")), new)
    # Readers expect OME's own elements to have no prefix.
    namespace = root.tag.removesuffix("OME")
    if namespace:
        for element in root.iter():
            element.tag = element.tag.removeprefix(namespace)
        root.set("xmlns", namespace.strip("{}"))
    body: bytes = ElementTree.tostring(root, "us-ascii")
    return '<?xml version="1.0" encoding="UTF-8"?>' + body.decode()


def _pixels(root: ElementTree.Element) -> ElementTree.Element:
    pixels = root.find("{*}Image/{*}Pixels")
    if pixels is None:
        raise Refusal("the OME description has no image")
    return pixels
