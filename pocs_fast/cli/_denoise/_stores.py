"""What a Zarr store holds: its arrays, and what their axes mean."""

import math
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._formats import Picture
from .._limits import check_size

Index = tuple[int | slice, ...]

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_BY_NAME = {"t": "T", "time": "T", "c": "C", "channel": "C", "z": "Z", "y": "Y", "x": "X"}
_BY_TYPE = {"time": "T", "channel": "C"}
_METRES = {
    "angstrom": 1e-10, "picometer": 1e-12, "nanometer": 1e-9, "micrometer": 1e-6,
    "millimeter": 1e-3, "centimeter": 1e-2, "meter": 1.0, "kilometer": 1e3,
}  # fmt: skip


@dataclass(frozen=True)
class Volume:
    """One array to denoise, at `path` within its store, with a letter of TCZYX for each axis."""

    path: str
    array: Any
    axes: str
    spacing: tuple[float, ...] | None
    #: Whether it is a lower level of a pyramid.
    reduced: bool = False

    @property
    def channel_axis(self) -> int | None:
        """The channel axis of one time point."""
        return self.axes.replace("T", "").index("C") if "C" in self.axes else None

    def indices(self) -> Iterator[Index]:
        """What picks each time point."""
        counts = [n if axis == "T" else 1 for axis, n in zip(self.axes, self.array.shape, strict=True)]
        for index in np.ndindex(*counts):
            yield tuple(i if axis == "T" else slice(None) for axis, i in zip(self.axes, index, strict=True))


def volumes(store: Path, axes: str | None, limit: int) -> list[Volume]:
    """The arrays of a store, with full resolution first. No chunk is read."""
    import zarr

    root = Path(os.path.abspath(store))
    try:
        node: Any = zarr.open(root, mode="r")
        if isinstance(node, zarr.Array):
            names = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
            return [_volume("", node, _labels(names), None, axes, limit)]
        attributes = node.attrs.asdict()
        images = attributes.get("ome", attributes).get("multiscales")
        if not images:
            members = ", ".join(sorted(node.keys())[:5]) or "nothing"
            raise ValueError(
                f"a Zarr group without multiscales metadata, such as a plate, is not supported; "
                f"it holds {members}: name its arrays or images as inputs"
            )
        found: dict[str, Volume] = {}
        for image in images:
            for level, dataset in enumerate(image["datasets"]):
                path = Path(dataset["path"])
                if path.is_absolute() or ".." in path.parts or not path.parts:
                    raise ValueError(f"its dataset {dataset['path']!r} is not within the store")
                array = zarr.open_array(root / path, mode="r")
                # Before version 0.3, OME-Zarr had five fixed axes and did not list them.
                described = image.get("axes", list("tczyx") if array.ndim == 5 else None)
                steps = _steps(image, dataset, array.ndim)
                found[str(path)] = _volume(
                    str(path), array, _labels(described), steps, axes, limit, level > 0
                )
        if not found:
            raise ValueError("its multiscales metadata lists no dataset")
        return list(found.values())
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"unusable Zarr metadata: {type(error).__name__}: {error}") from error


def copy_all_but_samples(source: Path, target: Path, found: list[Volume]) -> None:
    """Copy a store, but of the arrays in `found` only the metadata: so codecs and attributes are kept."""
    arrays = {source / volume.path for volume in found}

    def copy(old: Path, new: Path) -> None:
        if not old.is_dir():
            shutil.copyfile(old, new)
            return
        new.mkdir()
        if old in arrays:
            names = [name for name in _METADATA if (old / name).is_file()]
        else:
            names = sorted(os.listdir(old))
        for name in names:
            if (old / name).is_dir() and not any(array.is_relative_to(old / name) for array in arrays):
                shutil.copytree(old / name, new / name, copy_function=shutil.copyfile)
                warnings.warn(f"{(old / name).relative_to(source)} is copied unchanged", stacklevel=2)
            else:
                copy(old / name, new / name)

    copy(source, target)


def _volume(
    path: str,
    array: Any,
    labels: list[tuple[str, str | None]] | None,
    steps: list[float] | None,
    given: str | None,
    limit: int,
    reduced: bool = False,
) -> Volume:
    shape, dtype = array.shape, np.dtype(array.dtype)
    if dtype.kind not in "uif":
        raise ValueError(f"the samples must be integers or floats, not {dtype}")
    if not shape or 0 in shape:
        raise ValueError(f"an array of shape {shape} is not a signal or a picture")
    check_size("one chunk", math.prod(array.shards or array.chunks) * dtype.itemsize, limit)
    if given:
        axes = given
    elif labels:
        if unknown := [name for name, letter in labels if letter is None]:
            raise ValueError(
                f"cannot tell whether axis {unknown[0]!r} is space, time or channels; pass --axes"
            )
        axes = "".join(letter or "" for _, letter in labels)
    else:
        axes = Picture.of(np.broadcast_to(np.uint8(0), shape)).axes
    space = [i for i, axis in enumerate(axes) if axis in "ZYX"]
    if len(axes) != len(shape) or axes.count("C") > 1 or not 1 <= len(space) <= 3:
        raise ValueError(f"axes {axes} do not fit shape {shape}; pass --axes with one letter an axis")
    # A step along what the store calls time or channels is not a distance.
    known = (
        steps and labels and len(labels) == len(axes) and all(labels[i][1] in ("Z", "Y", "X") for i in space)
    )
    return Volume(path, array, axes, tuple(steps[i] for i in space) if steps and known else None, reduced)


def _labels(described: Any) -> list[tuple[str, str | None]] | None:
    """Each axis's name and letter, from a list of names or of OME's axis objects."""
    if not described or not any(described):
        return None
    labels = []
    for axis in described:
        name, kind = (axis.get("name"), axis.get("type")) if isinstance(axis, Mapping) else (axis, None)
        letter = _BY_NAME.get(str(name).lower())
        if kind == "space" and letter not in ("Y", "X"):
            letter = "Z"
        labels.append((str(name), _BY_TYPE.get(kind or "", letter)))
    return labels


def _steps(image: Mapping[str, Any], dataset: Mapping[str, Any], ndim: int) -> list[float] | None:
    """The step along each axis, with distances in one unit."""
    transforms = [t for owner in (dataset, image) for t in owner.get("coordinateTransformations", [])]
    scales = [t["scale"] for t in transforms if t["type"] == "scale"]
    if not scales:
        return None
    if any(len(scale) != ndim for scale in scales):
        raise ValueError(f"its scale does not have one number for each of {ndim} axes")
    steps = [abs(float(math.prod(factors))) for factors in zip(*scales, strict=True)]
    axes = [axis for axis in image.get("axes", []) if isinstance(axis, Mapping)]
    units = {i: axis.get("unit") for i, axis in enumerate(axes) if axis.get("type") == "space"}
    if len(set(units.values())) > 1:
        if not all(unit in _METRES for unit in units.values()):
            warnings.warn("the units of its axes cannot be compared, so its scale is not used", stacklevel=2)
            return None
        for i, unit in units.items():
            steps[i] *= _METRES[str(unit)] / _METRES["micrometer"]
    return steps
