"""Zarr stores: their arrays, what the axes mean, and reading and writing one whole."""

import math
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._core import extras
from ._axes import check_axes
from ._guard import check_size, guarded
from ._picture import CHANNELS, SPACE, Picture

Index = tuple[int | slice, ...]

SUFFIX = ".zarr"

# The files that describe an array or group, in formats 3 and 2.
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


@dataclass(frozen=True)
class Origin:
    """The store that a picture was read from, which holds the rest of its metadata."""

    root: Path
    #: Where the picture's array is within the store.
    path: str
    spacing: tuple[float, ...] | None
    attributes: Mapping[str, Any]


def is_store(path: Path) -> bool:
    """Whether this is a Zarr array or group."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))


def read(store: Path, limit: int, axes: str | None) -> tuple[Picture, Origin]:
    """A store's array at full resolution, unless it takes more than `limit` bytes."""
    zarr, root = _library(), Path(os.path.abspath(store))
    found = volumes(root, None if axes is None else check_axes(axes), limit)
    volume, *others = [volume for volume in found if not volume.reduced] or found[:1]
    if others:
        raise ValueError(
            f"it holds {len(others) + 1} images; name one of its arrays, such as {volume.path!r}"
        )
    check_size("the array", math.prod(volume.array.shape) * volume.array.dtype.itemsize, limit)
    with guarded("unreadable Zarr store"):
        data, attributes = np.asarray(volume.array[...]), zarr.open(root, mode="r").attrs.asdict()
    return Picture(data, volume.axes), Origin(root, volume.path, volume.spacing, attributes)


def check_target(target: Path, origin: Origin | None) -> None:
    """Raise if a store at `target` would destroy something other than an older store."""
    if os.path.lexists(target) and not is_store(target):
        raise ValueError("it exists and is not a Zarr store; remove it")
    if origin is not None:
        old, new = origin.root.resolve(), target.resolve()
        if old != new and (old.is_relative_to(new) or new.is_relative_to(old)):
            raise ValueError(f"it holds or lies within {origin.root}, which the image was read from")


def write(target: Path, picture: Picture, origin: Origin | None) -> None:
    """Make a store at `target`: a copy of its origin with the picture's samples, or else one new array."""
    zarr, data = _library(), picture.data
    if origin is None:
        names = _dimension_names(picture)
        if picture.orientation != 1:
            warnings.warn(f"Zarr cannot record orientation {picture.orientation}; it is lost", stacklevel=4)
        with guarded("cannot write .zarr"):
            native = data.astype(data.dtype.newbyteorder("="), copy=False)
            zarr.create_array(target, data=native, dimension_names=names)
        return
    gone = f"its metadata is copied from {origin.root}, which is gone or has changed; read it again"
    if not is_store(origin.root / origin.path):
        raise ValueError(gone)
    copy_all_but_samples(origin.root, target, [origin.path])
    array = zarr.open_array(target / origin.path, mode="r+")
    if (array.shape, array.dtype.name) != (data.shape, data.dtype.name):
        raise ValueError(gone)
    with guarded("cannot write .zarr"):
        array[...] = data


def _dimension_names(picture: Picture) -> list[str]:
    """The names by which `volumes` gives each axis the meaning that it has in the picture."""
    if sum(axis in CHANNELS for axis in picture.axes) > 1:
        raise ValueError(f"a Zarr store holds one channel axis, not axes {picture.axes}; use .tif")
    names = {axis: axis.lower() for axis in SPACE} | dict.fromkeys(CHANNELS, "c")
    return [names.get(axis, "t") for axis in picture.axes]


def _library() -> Any:
    try:
        import zarr
    except ImportError:
        extras.require("dask")
        raise
    return zarr


def volumes(store: Path, axes: str | None, limit: int) -> list[Volume]:
    """The arrays of a store, with full resolution first. No chunk is read."""
    zarr, root = _library(), Path(os.path.abspath(store))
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


def copy_all_but_samples(source: Path, target: Path, paths: list[str]) -> None:
    """Copy a store, but of the arrays at `paths` only the metadata: so codecs and attributes are kept."""
    arrays = {source / path for path in paths}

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
