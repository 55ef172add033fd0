"""Zarr stores, of formats 2 and 3: single arrays, OME-Zarr images, and xarray's datasets."""

import contextlib
import json
import math
import os
import re
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._core import extras
from . import _cf, _ngff
from ._guard import check_size, guarded
from ._picture import CHANNELS, SPACE, Picture
from ._store import EMPTY, AxisNames, Contents, axes_of, join

# Those of `zarr_conventions` that only say where an array lies, or who may use it.
_HARMLESS_CONVENTIONS = ("proj", "geo-proj", "spatial", "license")
# The files that make a folder an array or a group, in formats 3 and 2.
_NODE_FILES = ("zarr.json", ".zarray", ".zgroup")
_METADATA = (*_NODE_FILES, ".zattrs", ".zmetadata")
# Zarr writes a chunk under a name that ends so, and then renames it.
_UNFINISHED_CHUNK = "*.partial"
_LABELS = "it holds labels"


def survey(root: Path, limit: int, axes: str | None) -> Contents:
    """Find the arrays that can be denoised, and what their axes mean. No chunk is read."""
    try:
        return _Survey(root, axes, limit).run()
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"unusable Zarr metadata: {type(error).__name__}: {error}") from error


def members(root: Path, group: str) -> list[str]:
    """The folders within a group."""
    return [path.name for path in (root / group).iterdir() if path.is_dir()]


def copy_without_samples(
    root: Path, target: Path, members: Sequence[str], dtype: np.dtype[Any] | None = None
) -> None:
    """Copy a store, but of the arrays `members` only the metadata, so that codecs and attributes are kept."""
    arrays = {root / member for member in members}

    def copy(old: Path, new: Path) -> None:
        if not old.is_dir():
            shutil.copyfile(old, new)
            return
        new.mkdir()  # with the default mode: a read-only folder could be neither filled nor cleared away
        for name in sorted(os.listdir(old)):
            if old not in arrays or name in _METADATA:
                copy(old / name, new / name)

    copy(root, target)
    if dtype is None:
        return
    for member in members:
        _retype(target / member, dtype)
    for folder in sorted(
        {target / parent for member in members for parent in Path(member).parents}, reverse=True
    ):
        described = folder / "zarr.json"
        if (folder / ".zmetadata").exists() or (
            described.exists() and json.loads(described.read_bytes()).get("consolidated_metadata")
        ):
            with warnings.catch_warnings(action="ignore"):  # that format 3 does not specify it
                _library().consolidate_metadata(folder)


def _retype(folder: Path, dtype: np.dtype[Any]) -> None:
    """Make an array that has no chunks anew, with another dtype."""
    old = _open(folder)
    if old.dtype == dtype:
        return
    attributes, fill, is_new = old.attrs.asdict(), old.metadata.fill_value, old.metadata.zarr_format == 3
    if old.filters or (is_new and type(old.serializer).__name__ != "BytesCodec"):
        warnings.warn(f"the output does not keep the filters for {old.dtype}", stacklevel=2)
    if is_new and "_FillValue" in attributes:
        attributes["_FillValue"] = _cf.fill_attribute(attributes["_FillValue"], dtype)
    if fill is not None:
        fill = _cf.converted(fill, dtype, "its fill value")[()]
    layout = {"chunks": old.chunks, "shards": old.shards, "zarr_format": old.metadata.zarr_format}
    if is_new:
        layout |= {
            "dimension_names": old.metadata.dimension_names,
            "chunk_key_encoding": old.metadata.chunk_key_encoding,
        }
    else:
        layout |= {
            "order": old.order,
            "chunk_key_encoding": {"name": "v2", "separator": old.metadata.dimension_separator},
        }
    _library().create_array(
        folder,
        shape=old.shape,
        dtype=dtype,
        compressors=old.compressors or None,
        fill_value=fill,
        attributes=attributes,
        overwrite=True,
        **layout,
    )


@contextlib.contextmanager
def writing(root: Path, member: str) -> Iterator[Any]:
    """Open an array, after deleting the half-written chunks that a killed run left in it."""
    for chunk in list((root / member).rglob(_UNFINISHED_CHUNK)):
        chunk.unlink()
    yield _library().open_array(root / member, mode="r+")


def create(target: Path, picture: Picture) -> None:
    """Make one array, with dimension names from which `survey` gives each axis its meaning again."""
    zarr, data = _library(), picture.data
    if sum(axis in CHANNELS for axis in picture.axes) > 1:
        raise ValueError(f"a Zarr store holds one channel axis, not axes {picture.axes}; use .tif")
    if picture.orientation != 1:
        warnings.warn(f"Zarr cannot record orientation {picture.orientation}; it is lost", stacklevel=4)
    names = [axis.lower() if axis in SPACE else "c" if axis in CHANNELS else "t" for axis in picture.axes]
    with guarded("cannot write .zarr"):
        zarr.create_array(
            target, data=data.astype(data.dtype.newbyteorder("="), copy=False), dimension_names=names
        )


def _library() -> Any:
    try:
        import zarr
    except ImportError:
        extras.require("dask")
        raise
    return zarr


def _dimensions(array: Any) -> list[str]:
    """The names of an array's axes; empty if it has none."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or []
    return [str(name) for name in names] if any(names) else []


def _fill_values(array: Any) -> list[float]:
    """In format 2 xarray keeps _FillValue as the array's fill_value."""
    from_xarray = array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs
    fill = array.metadata.fill_value
    return [np.asarray(fill).item()] if from_xarray and fill is not None else []


def _is_node(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in _NODE_FILES)


def _open(path: Path) -> Any:
    # Consolidated metadata may be out of date, and the arrays' own is what is copied.
    node = _library().open(path, mode="r", **({"use_consolidated": False} if _is_group(path) else {}))
    for convention in node.attrs.get("zarr_conventions", []):
        name = str(convention.get("name") or convention)
        if name.removesuffix(":") not in _HARMLESS_CONVENTIONS:
            raise ValueError(f"the Zarr convention {name!r} is not known")
    return node


def _is_group(path: Path) -> bool:
    if not os.path.isfile(path / "zarr.json"):
        return os.path.isfile(path / ".zgroup")
    return bool(json.loads((path / "zarr.json").read_bytes()).get("node_type") == "group")


def _is_label_image(folder: Path) -> bool:
    """Whether this is a label image of OME-Zarr, or the group of such, or lies within one."""
    ome = _ngff.metadata(_open(folder).attrs.asdict()) if _is_group(folder) else {}
    if "image-label" in ome or ("labels" in ome and folder.name == "labels"):
        return True
    return folder != folder.parent and _is_group(folder.parent) and _is_label_image(folder.parent)


def _has_chunks(folder: Path, array: Any) -> bool:
    """Whether any chunk is stored. Chunks under names that Zarr would not look for are refused."""
    stray = None
    for parent, _, names in os.walk(folder, followlinks=True):
        for key in (Path(parent, name).relative_to(folder).as_posix() for name in names):
            if re.fullmatch(r"(c[./])?[\d./]*\d", key):
                place = tuple(map(int, re.findall(r"\d+", key)))
                if len(place) == array.ndim and array.metadata.encode_chunk_key(place) == key:
                    return True
                stray = key
    if stray:
        sought = array.metadata.encode_chunk_key((0,) * array.ndim)
        raise ValueError(
            f"its chunks have names such as {stray}, where its metadata says {sought}; "
            "set the array's dimension_separator or chunk_key_encoding to match"
        )
    return False


class _Survey:
    """One walk over a store's metadata, which fills `contents`."""

    def __init__(self, root: Path, axes: str | None, limit: int) -> None:
        self._root, self._axes, self._limit = root, axes, limit
        self._levels: set[str] = set()
        self.contents = Contents()

    def run(self) -> Contents:
        self.contents.attributes = _open(self._root).attrs.asdict()
        if _is_group(self._root):
            self._group("", {}, ())
        else:
            self._lone_array()
        return self.contents

    def _lone_array(self) -> None:
        """An array that is named by itself has the meaning that its group gives it."""
        array, folder = _open(self._root), self._root.parent
        names = _dimensions(array)
        ome = _ngff.metadata(_open(folder).attrs.asdict()) if _is_group(folder) else {}
        for level in _ngff.levels(ome) if "multiscales" in ome else ():
            if level.path == self._root.name:
                self._add("", array, level.axis_names, self._axes, level._replace(reduced=False))
                return
        beside = [name for name in names if _is_group(folder) and _is_node(folder / name)]
        described = {name: _open(folder / name).attrs for name in beside}
        self._add(
            "", array, [(name, _cf.letter(name, described.get(name, {}))) for name in names], self._axes
        )

    def _group(self, path: str, inherited: Mapping[str, Any], trail: tuple[Path, ...]) -> None:
        folder = self._root / path
        if folder.resolve() in trail:
            raise ValueError(f"{path} is a link to a group that holds it")
        attributes = _open(folder).attrs.asdict()
        ome = _ngff.metadata(attributes)
        if _is_label_image(folder):
            self.contents.skipped[path] = _LABELS
        elif "multiscales" in ome:
            for level in _ngff.levels(ome):
                self._level(join(path, level.path), level)
        else:  # a dataset, a plate, a well, or bioformats2raw's series
            members = [name for name in sorted(os.listdir(folder)) if _is_node(folder / name)]
            groups = [name for name in members if _is_group(folder / name)]
            arrays = {name: _open(folder / name) for name in members if name not in groups}
            described = {**inherited, **{name: array.attrs for name, array in arrays.items()}}
            self._dataset(path, attributes, arrays, described)
            for name in groups:
                self._group(join(path, name), described, (*trail, folder.resolve()))
            if not members:
                self.contents.descriptive.add(path)

    def _level(self, path: str, level: _ngff.PyramidLevel) -> None:
        if not _is_node(self._root / path) or _is_group(self._root / path):
            raise ValueError(f"its multiscales metadata lists {path}, which is not an array")
        if path not in self._levels:
            self._levels.add(path)
            self._add(path, _open(self._root / path), level.axis_names, self._axes, level)

    def _dataset(
        self,
        path: str,
        attributes: Mapping[str, Any],
        arrays: Mapping[str, Any],
        described: Mapping[str, Any],
    ) -> None:
        dimensions = [name for array in arrays.values() for name in _dimensions(array)]
        coordinates, ancillaries = _cf.coordinates(attributes, arrays, dimensions), _cf.ancillaries(arrays)
        variables = {}
        for name, array in arrays.items():
            if name in coordinates:
                self.contents.descriptive.add(join(path, name))
            elif why := "it describes another variable" if name in ancillaries else _cf.unfit(array):
                self.contents.skipped[join(path, name)] = why
            elif not _dimensions(array):
                self.contents.skipped[join(path, name)] = (
                    "its axes have no names; name it as an input by itself"
                )
            else:
                variables[join(path, name)] = array
        # The user's letters are for the variables with the most axes, and hold wherever those axes recur.
        most, told = max((array.ndim for array in variables.values()), default=0), dict[str, str]()
        for member, array in variables.items():
            if self._axes and array.ndim == most:
                if len(self._axes) != most:
                    raise ValueError(f"axes {self._axes} do not fit {member}, of shape {array.shape}")
                told = dict(zip(_dimensions(array), self._axes, strict=True)) | told
        for member, array in variables.items():
            axis_names = [(n, told.get(n) or _cf.letter(n, described.get(n, {}))) for n in _dimensions(array)]
            unknown = [name for name, letter in axis_names if letter is None]
            if unknown and array.ndim < most:
                self.contents.skipped[member] = f"the meaning of its axis {unknown[0]!r} is not known"
            elif not unknown and all(letter in ("T", "C") for _, letter in axis_names):
                self.contents.skipped[member] = "it has no spatial axis"
            else:
                self._add(member, array, axis_names, None)

    def _add(
        self,
        path: str,
        array: Any,
        axis_names: AxisNames,
        given: str | None,
        level: _ngff.PyramidLevel | None = None,
    ) -> None:
        prefix = f"{path}: " if path else ""
        try:
            if why := _cf.unfit(array):
                raise ValueError(why)
            check_size(
                "one chunk", math.prod(array.shards or array.chunks) * array.dtype.itemsize, self._limit
            )
            axes, fills = (
                axes_of(array.shape, axis_names, given),
                _cf.missing(array, [] if level else _fill_values(array)),
            )
            skip_reason = None if _has_chunks(self._root / path, array) else EMPTY
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from error
        if ranges := [key for key in _cf.RANGES if key in array.attrs]:
            warnings.warn(f"{prefix}samples beyond its {ranges[0]} count as data, as in xarray", stacklevel=2)
        # GDAL keeps its nodata there, but to Zarr it is only what unwritten chunks hold. Zero is the default.
        if not (level or fills) and (fill := array.metadata.fill_value) and math.isfinite(fill):
            cure = "if it marks missing samples, give the array a _FillValue attribute"
            warnings.warn(f"{prefix}its fill_value {fill} counts as data; {cure}", stacklevel=2)
        self.contents.pictures.append(
            Picture(
                array,
                axes,
                steps=_spacing(axes, level) if level else None,
                guessed_depth=not (axis_names or given),
                nodata=fills,
                own=tuple(f"the {key} {array.attrs[key]!r}" for key in _cf.MEANING if key in array.attrs),
                member=path,
                reduced=bool(level and level.reduced),
                skip_reason=_LABELS if not path and _is_label_image(self._root) else skip_reason,
            )
        )


def _spacing(axes: str, level: _ngff.PyramidLevel) -> tuple[float, ...] | None:
    space = [i for i, axis in enumerate(axes) if axis in SPACE]
    if level.steps is None or len(level.axis_names) != len(axes):
        return None
    # A step along what the store calls time or channels is not a distance.
    if any(level.axis_names[i][1] not in tuple(SPACE) for i in space):
        return None
    return tuple(level.steps[i] for i in space)
