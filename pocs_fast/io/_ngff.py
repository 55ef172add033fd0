"""The OME-Zarr (OME-NGFF) metadata of a group: its version, and the axes and scale of each level."""

import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import PurePosixPath
from typing import Any, NamedTuple

from ._store import AxisNames

VERSIONS = ("0.1", "0.2", "0.3", "0.4", "0.5", "0.6")
# The attribute that marks a store of bioformats2raw.
_LAYOUT_KEY = "bioformats2raw.layout"
# Its only layout that the specification describes.
_LAYOUT = 3
_BY_NAME = {"t": "T", "time": "T", "c": "C", "channel": "C", "z": "Z", "y": "Y", "x": "X"}
_BY_TYPE = {"time": "T", "channel": "C"}
_METRES = {
    "angstrom": 1e-10, "picometer": 1e-12, "nanometer": 1e-9, "micrometer": 1e-6,
    "millimeter": 1e-3, "centimeter": 1e-2, "meter": 1.0, "kilometer": 1e3,
}  # fmt: skip


class PyramidLevel(NamedTuple):
    """One array of an image's pyramid."""

    path: str
    axis_names: AxisNames
    #: The step along each axis, with distances in one unit.
    steps: list[float] | None
    reduced: bool


def metadata(attributes: Mapping[str, Any]) -> Mapping[str, Any]:
    """A group's OME entries, which have a key of their own from version 0.5. An unknown version raises."""
    ome: Mapping[str, Any] = attributes.get("ome", attributes)
    images = ome.get("multiscales", [])
    if not isinstance(images, list):
        raise ValueError("its multiscales metadata follows a convention other than OME-Zarr's")
    owners = [*images, ome.get("plate", {}), ome.get("well", {}), attributes.get("ome", {})]
    for version in (
        owner["version"] for owner in owners if isinstance(owner, Mapping) and "version" in owner
    ):
        if str(version) not in VERSIONS:
            raise ValueError(
                f"OME-Zarr version {version} is not known; versions {VERSIONS[0]} to {VERSIONS[-1]} are read"
            )
    if ome.get(_LAYOUT_KEY, _LAYOUT) != _LAYOUT:
        raise ValueError(f"bioformats2raw layout {ome[_LAYOUT_KEY]} is not known; layout {_LAYOUT} is read")
    return ome


def levels(ome: Mapping[str, Any]) -> Iterator[PyramidLevel]:
    """The arrays of a group's images, each image's full resolution first."""
    for image in ome["multiscales"]:
        if not image["datasets"]:
            raise ValueError("its multiscales metadata lists no dataset")
        for number, dataset in enumerate(image["datasets"]):
            path = PurePosixPath(dataset["path"])
            if path.is_absolute() or ".." in path.parts or not path.parts:
                raise ValueError(f"its dataset {dataset['path']!r} is not within the store")
            transforms = list(dataset.get("coordinateTransformations", []))
            if "coordinateSystems" in image:
                # The image's own transformations lead on to other systems, and do not change the grid.
                axes = _system(image, transforms)["axes"]
            else:
                # Before version 0.3, there were five fixed axes and they were not listed.
                axes = image.get("axes", "tczyx")
                transforms += image.get("coordinateTransformations", [])
            axes = [axis if isinstance(axis, Mapping) else {"name": axis} for axis in axes]
            yield PyramidLevel(
                str(path), [_axis_name(axis) for axis in axes], _steps(transforms, axes), number > 0
            )


def _system(image: Mapping[str, Any], transforms: list[Any]) -> Any:
    """The coordinate system that a dataset is mapped to."""
    output = transforms[-1]["output"]
    name = output["name"] if isinstance(output, Mapping) else output
    for system in image["coordinateSystems"]:
        if system["name"] == name:
            return system
    raise ValueError(f"its coordinate system {name!r} is not described")


def _axis_name(axis: Mapping[str, Any]) -> tuple[str, str | None]:
    name, kind = str(axis.get("name")), axis.get("type")
    letter = _BY_NAME.get(name.lower())
    if kind == "space":
        return name, letter if letter in ("Y", "X") else "Z"
    return name, letter if kind is None else _BY_TYPE.get(kind)


def _scales(transforms: list[Any]) -> Iterator[list[float]]:
    for transform in transforms:
        if transform["type"] == "sequence":
            yield from _scales(transform["transformations"])
        elif transform["type"] == "scale":
            yield transform["scale"]
        elif transform["type"] not in ("translation", "identity"):
            raise ValueError(f"a dataset's transformation of type {transform['type']!r} is not known")


def _steps(transforms: list[Any], axes: list[Mapping[str, Any]]) -> list[float] | None:
    if not (scales := list(_scales(transforms))):
        return None
    if any(len(scale) != len(axes) for scale in scales):
        raise ValueError(f"its scale does not have one number for each of {len(axes)} axes")
    steps = [abs(float(math.prod(factors))) for factors in zip(*scales, strict=True)]
    units = {i: axis.get("unit") for i, axis in enumerate(axes) if axis.get("type") == "space"}
    if len(set(units.values())) > 1:
        if not all(unit in _METRES for unit in units.values()):
            warnings.warn("the units of its axes cannot be compared, so its scale is not used", stacklevel=2)
            return None
        for i, unit in units.items():
            steps[i] *= _METRES[str(unit)] / _METRES["micrometer"]
    return steps
