"""HDF5 files, and so NeXus, Data Exchange and netCDF-4, through h5py.

An output starts as a copy of the input's bytes, so all that is not written anew is kept, whatever it means.
"""

import contextlib
import importlib
import math
import os
import posixpath
import re
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._core.types import Array, Shape
from . import _cf
from ._guard import Refusal, check_size, guarded
from ._picture import CHANNELS, SPACE, Picture
from ._store import EMPTY, AxisNames, Contents, axes_of, join

with contextlib.suppress(ImportError):
    importlib.import_module("hdf5plugin")  # which registers Blosc, LZ4, Bitshuffle and others

# A dataset without chunks is read in parts of about this many samples.
_PART = 1 << 20
# A picture has two axes that are at least this long. Shorter ones are matrices, bounds or tables.
_SHORTEST = 8
# The most datasets that a refusal names.
_MOST_NAMED = 20
# Where Data Exchange keeps its measurements.
_EXCHANGE = "exchange/data"
# The axes of its projections, flats and darks, unless they state others.
_EXCHANGE_AXES = "theta:y:x"
# Names of a leading axis that counts the exposures of a scan.
_SCANNED = re.compile(r"theta|angle|rotation|omega|frame|scan|time", re.IGNORECASE)
# The names that libraries make up for axes that have none.
_MADE_UP = re.compile(r"\.?|(phony_)?dim_?\d+")
# By NeXus's attribute `interpretation`: the last axes. Those before them count frames.
_INTERPRETATIONS = {"spectrum": "X", "image": "YX", "rgb-image": "YXC"}
# By these attributes HDF5 ties a dataset to its dimension scales.
_SCALES = ("DIMENSION_LIST", "REFERENCE_LIST")
# CF wants these attributes in their variable's own type.
_TYPED = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")


class _Dataset:
    """A dataset in native byte order. Its file is open only during a read, so no lock outlasts one."""

    def __init__(self, root: Path, member: str, dataset: Any) -> None:
        self._root, self._member, self.attrs = root, member, _attributes(dataset)
        self.shape: Shape = dataset.shape or ()
        self.dtype, self.ndim = dataset.dtype.newbyteorder("="), len(self.shape)
        self.chunks = _chunks(dataset)

    def __getitem__(self, index: Any) -> Array:
        with guarded(f"{self._member} is unreadable"), h5py.File(self._root, "r") as file:
            return np.asarray(file[self._member][index], self.dtype)


class _Target:
    """An open dataset, with the parts in which it is best written."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.shape, self.chunks = dataset, dataset.shape, _chunks(dataset)
        self.dtype, self.ndim = dataset.dtype.newbyteorder("="), dataset.ndim

    def __setitem__(self, index: Any, values: Array) -> None:
        self._dataset[index] = values


def _chunks(dataset: Any) -> Shape:
    shape = dataset.shape or ()
    if dataset.chunks:
        return tuple(min(side, max(n, 1)) for side, n in zip(dataset.chunks, shape, strict=True))
    return tuple(
        max(min(_PART // max(math.prod(shape[axis + 1 :]), 1), n), 1) for axis, n in enumerate(shape)
    )


def _attributes(node: Any) -> dict[str, Any]:
    """Those that are text or numbers, as Python's own. An array of one entry is that entry."""
    found = {}
    for key in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # h5py cannot read its type
            values = np.ravel(node.attrs[key]).tolist()
            values = [one.decode(errors="replace") if isinstance(one, bytes) else one for one in values]
            if values and all(isinstance(one, str | int | float) for one in values):
                found[key] = values[0] if len(values) == 1 else values
    return found


def _walk(group: Any, path: str = "", trail: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Each link's path and what it leads to, or None if it is broken. No soft link to a group is entered."""
    for name in _names(group):
        yield (member := join(path, name)), (node := _get(group, name))
        is_hard = isinstance(group.get(name, getlink=True), h5py.HardLink)
        if is_hard and isinstance(node, h5py.Group) and node.id not in (*trail, group.id):
            yield from _walk(node, member, (*trail, group.id))


def _names(group: Any) -> list[str]:
    """A group's links. h5py gives bytes for a name that is not UTF-8, and such a link is only copied."""
    return [name for name in group if isinstance(name, str)]


def _get(group: Any, path: str) -> Any:
    try:
        return group[path or "/"]
    except (KeyError, OSError, RuntimeError):
        return None


def survey(root: Path, limit: int, axes: str | None, datasets: Sequence[str] | None) -> Contents:
    """Find the datasets that are named, or marked as the signal, or else the only picture."""
    with guarded("unreadable HDF5 file"), h5py.File(root, "r") as file:
        nodes, contents = dict(_walk(file)), Contents(attributes=_attributes(file))
        pictures = _pictures(root, file, nodes)
        chosen = [posixpath.normpath(f"/{name}").lstrip("/") for name in datasets or ()] or _signals(
            file, nodes
        )
        if not chosen and len(pictures) != 1:
            raise Refusal(
                f"it marks no signal, and has {_listed(nodes, pictures)}; name a dataset with --dataset"
            )
        done: dict[Any, str] = {}
        for member in chosen or pictures:
            if not isinstance(dataset := _get(file, member), h5py.Dataset):
                what = "a link that leads nowhere" if nodes.get(member, file) is None else "no dataset"
                raise Refusal(f"{member} is {what}; the file has {_listed(nodes, pictures)}")
            if done.setdefault(dataset.id, member) == member:
                try:
                    contents.pictures.append(_picture(root, file, member, limit, axes))
                except ValueError as error:
                    raise Refusal(f"{member}: {error}") from error
        others = [member for member in pictures if nodes[member].id not in done]
        for member in nodes:
            if not any(f"{other}/".startswith(f"{member}/") for other in others):
                contents.descriptive.add(member)
        _warn_of_other_files(file, nodes, done.values())
    return contents


def _listed(nodes: dict[str, Any], pictures: list[str]) -> str:
    arrays = pictures or [m for m, node in nodes.items() if isinstance(node, h5py.Dataset) and node.shape]
    named = ", ".join(f"{member} {nodes[member].shape}" for member in arrays[:_MOST_NAMED])
    named += f" and {len(arrays) - _MOST_NAMED} more" * (len(arrays) > _MOST_NAMED)
    return f"the pictures {named}" if pictures else "no picture" + f", only {named}" * bool(named)


def _pictures(root: Path, file: Any, nodes: dict[str, Any]) -> list[str]:
    """The datasets of numbers with two long axes that describe no other, each under one of its paths."""
    found: dict[Any, str] = {}
    groups: dict[str, dict[str, _Dataset]] = {}
    for member, node in nodes.items():
        if isinstance(node, h5py.Dataset):
            folder, name = posixpath.split(member)
            groups.setdefault(folder, {})[name] = _Dataset(root, member, node)
    for folder, arrays in groups.items():
        describing = _cf.coordinates(_attributes(file[folder or "/"]), arrays, ()) | _cf.ancillaries(arrays)
        for name, array in arrays.items():
            node = nodes[member := join(folder, name)]
            is_picture = sum(n >= _SHORTEST for n in array.shape) > 1 and not _unfit(node, array)
            if is_picture and name not in describing and not re.search(r"(^|_)(errors|mask)$", name):
                found.setdefault(node.id, member)
    return list(found.values())


def _signals(file: Any, nodes: dict[str, Any]) -> list[str]:
    """NeXus's default signal; or else all its signals; or else Data Exchange's measurements."""
    path = ""
    for _ in nodes:
        if not isinstance(group := _get(file, path), h5py.Group):
            break
        if isinstance(signal := (attributes := _attributes(group)).get("signal"), str):
            return [join(path, signal)]
        if not isinstance(default := attributes.get("default"), str):
            break
        path = join(path, default)
    marked = []
    for member, node in nodes.items():
        signal = _attributes(node).get("signal") if isinstance(node, h5py.Group | h5py.Dataset) else None
        if isinstance(node, h5py.Group) and isinstance(signal, str):
            marked.append(join(member, signal))
        elif isinstance(node, h5py.Dataset) and signal in (1, "1"):  # as NeXus marked it before 2014
            marked.append(member)
    return marked or [_EXCHANGE] * (_EXCHANGE in nodes)


def _unfit(dataset: Any, array: _Dataset) -> str | None:
    if h5py.check_enum_dtype(dataset.dtype) or array.attrs.get("IMAGE_SUBCLASS") == "IMAGE_INDEXED":
        return "it holds labels"
    return _cf.unfit(array)


def _picture(root: Path, file: Any, member: str, limit: int, given: str | None) -> Picture:
    dataset, parent = file[member], file[posixpath.dirname(member) or "/"]
    array = _Dataset(root, member, dataset)
    if parent.id.fileno != file.id.fileno:
        raise ValueError(f"its group lies in {parent.file.filename}; name that file instead")
    if why := _unfit(dataset, array):
        raise ValueError(why)
    _check_readable(dataset)
    check_size("one chunk", math.prod(dataset.chunks or (1,)) * array.dtype.itemsize, limit)
    group = _attributes(parent)
    if member.startswith(_EXCHANGE) and "theta" in parent:
        group.setdefault("axes", _EXCHANGE_AXES)
    names, guessed = ([], False) if given else _axis_names(dataset, array, group)
    if ranges := [key for key in _cf.RANGES if key in array.attrs]:
        warnings.warn(f"{member}: samples beyond its {ranges[0]} count as data, as in xarray", stacklevel=2)
    samples: Any = array
    return Picture(
        samples,
        axes_of(array.shape, names, given),
        guessed_depth=guessed,
        nodata=_cf.missing(array, _fill_values(dataset)),
        own=tuple(f"the {key} {array.attrs[key]!r}" for key in _cf.MEANING if key in array.attrs),
        member=member,
        skip_reason=None if dataset.id.get_storage_size() or dataset.is_virtual else EMPTY,
    )


def _check_readable(dataset: Any) -> None:
    """Refuse a dataset whose filter is missing, or that would silently read as its fill value."""
    properties = dataset.id.get_create_plist()
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise ValueError(
                f"its filter {code} ({name.decode(errors='replace')}) is missing; install hdf5plugin"
            )
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        beside = Path(dataset.file.filename).parent / source.file_name
        if (
            source.file_name != "."
            and "%" not in source.file_name
            and not (beside.exists() or Path(source.file_name).exists())
        ):
            raise ValueError(f"it is a virtual dataset, and its source {source.file_name} is missing")


def _is_netcdf(node: Any) -> bool:
    return "_NCProperties" in node.file.attrs


def _fill_values(dataset: Any) -> list[float]:
    """HDF5's own fill value, unless it is zero. netCDF also sets one for bytes, where it means nothing."""
    fill = np.asarray(dataset.fillvalue).item()
    return [] if not fill or (_is_netcdf(dataset) and dataset.dtype.itemsize == 1) else [fill]


def _axis_names(dataset: Any, array: _Dataset, group: dict[str, Any]) -> tuple[AxisNames, bool]:
    """What the file says of each axis, and whether a depth among them is only a guess."""
    ndim, attrs = array.ndim, array.attrs
    last = _INTERPRETATIONS.get(str(attrs.get("interpretation")))
    if attrs.get("IMAGE_SUBCLASS") == "IMAGE_TRUECOLOR":
        last = "CYX" if attrs.get("INTERLACE_MODE") == "INTERLACE_PLANE" else "YXC"
    if last and len(last) <= ndim:
        return [(letter, letter) for letter in last.rjust(ndim, "T")], False

    listed = attrs.get("axes", group.get("axes", []))
    listed = re.split("[:,]", listed) if isinstance(listed, str) else listed
    is_listed = isinstance(listed, list) and len(listed) == ndim
    names: AxisNames = []
    for axis, dimension in enumerate(dataset.dims):
        scale = dimension[0] if len(dimension) else None
        name = (
            str(listed[axis])
            if is_listed
            else dimension.label or posixpath.basename(scale.name if scale else "")
        )
        letter = _cf.letter(name, _attributes(scale) if scale else {})
        names.append((name, letter or ("T" if axis < ndim - 2 and _SCANNED.search(name) else None)))
    if ndim == 1:
        return [(names[0][0], "X")], False
    unknown = [name for name, letter in names if letter is None]
    if not unknown or not (is_listed or all(map(_MADE_UP.fullmatch, unknown))):
        return names, False
    if len(unknown) == ndim:
        return [], True
    # NeXus names an axis after whatever was measured along it. The last such axes are the detector's.
    free = [letter for letter in SPACE if letter not in dict(names).values()]
    filled = [(name, letter or (free.pop() if free else None)) for name, letter in reversed(names)]
    return filled[::-1], "Z" not in dict(names).values()


def _warn_of_other_files(file: Any, nodes: dict[str, Any], done: Any) -> None:
    outside = [
        member
        for member, node in nodes.items()
        if member not in done
        and (isinstance(file.get(member, getlink=True), h5py.ExternalLink) or _lies_elsewhere(node, file))
    ]
    if outside:
        named = ", ".join(outside[:_MOST_NAMED])
        warnings.warn(
            f"the output still refers to other files, which are not copied, in {named}", stacklevel=2
        )


def _lies_elsewhere(node: Any, file: Any) -> bool:
    """Whether writing to a dataset would change another file, or another dataset."""
    return isinstance(node, h5py.Dataset) and bool(
        node.id.fileno != file.id.fileno or node.is_virtual or node.external
    )


def members(root: Path, group: str) -> list[str]:
    """The links within a group."""
    with h5py.File(root, "r") as file:
        return [] if (found := _get(file, group)) is None else _names(found)


def copy_without_samples(
    root: Path, target: Path, members: Sequence[str], dtype: np.dtype[Any] | None = None
) -> None:
    """Copy the file. Those `members` that lie in other files, or are to have another dtype, are made anew."""
    shutil.copyfile(root, target)
    with (
        guarded("cannot write the HDF5 file"),
        h5py.File(root, "r") as source,
        h5py.File(target, "r+") as file,
    ):
        for member in members:
            old = source[member]
            if elsewhere := _lies_elsewhere(old, source):
                warnings.warn(
                    f"{member} lies in other files; the output holds its samples itself", stacklevel=2
                )
            if elsewhere or (dtype is not None and dtype != old.dtype.newbyteorder("=")):
                _replace(
                    file,
                    member,
                    old,
                    old.dtype if dtype is None else dtype,
                    old.id.fileno == source.id.fileno,
                )


def _replace(file: Any, member: str, old: Any, dtype: np.dtype[Any], is_own: bool) -> None:
    """Put an empty dataset like `old` in the place of a member, under all its paths and with its scales."""
    paths, scales = [member], []
    if is_own:
        copy = file[member]
        links = (
            (path, node)
            for path, node in _walk(file)
            if isinstance(file.get(path, getlink=True), h5py.HardLink)
        )
        paths = [path for path, node in links if node is not None and node.id == copy.id]
        scales = [(axis, scale) for axis, dimension in enumerate(copy.dims) for scale in dimension.values()]
        for axis, scale in scales:
            copy.dims[axis].detach_scale(scale)
        copy.id.close()  # so that the new dataset can take its room
    for path in paths:
        del file[path]
    properties, space = old.id.get_create_plist(), old.id.get_space()
    if old.is_virtual or old.external:
        properties, space = h5py.h5p.create(h5py.h5p.DATASET_CREATE), h5py.h5s.create_simple(old.shape)
    if dtype != old.dtype and old.chunks:
        properties.set_chunk(old.chunks)  # the layout holds the size of a sample
        for code in (h5py.h5z.FILTER_SCALEOFFSET, h5py.h5z.FILTER_NBIT):  # they would round again
            if properties.get_filter_by_id(code):
                properties.remove_filter(code)
    if old.fillvalue:
        properties.set_fill_value(_cf.converted(old.fillvalue, dtype, f"the fill value of {member}"))
    new = h5py.Dataset(h5py.h5d.create(file.id, None, h5py.h5t.py_create(dtype), space, properties))
    for path in paths:
        file[path] = new
    for key in (key for key in old.attrs if key not in _SCALES):
        own = old.attrs.get_id(key).dtype
        if key in _TYPED and own.kind in "uif":
            new.attrs.create(key, _cf.converted(old.attrs[key], dtype, f"the {key} of {member}"))
        else:
            new.attrs.create(key, old.attrs[key], dtype=own)
    # Without the attribute, netCDF's readers would look for the default fill value of the new type.
    if dtype != old.dtype and _is_netcdf(old) and _fill_values(old) and "_FillValue" not in new.attrs:
        new.attrs["_FillValue"] = np.array([new.fillvalue], dtype)
    for axis, scale in scales:
        new.dims[axis].attach_scale(scale)


@contextlib.contextmanager
def writing(root: Path, member: str) -> Iterator[_Target]:
    """Open a dataset of a copy."""
    with h5py.File(root, "r+") as file:
        if _lies_elsewhere(file[member], file):
            raise ValueError(f"{member} lies in another file, which must not be changed")
        yield _Target(file[member])


def create(target: Path, picture: Picture) -> None:
    """Make a NeXus file whose signal has labels from which `survey` gives each axis its meaning again."""
    if sum(axis in CHANNELS for axis in picture.axes) > 1:
        raise ValueError(f"HDF5 is written with one channel axis, not axes {picture.axes}; use .tif")
    if picture.orientation != 1:
        warnings.warn(f"HDF5 cannot record orientation {picture.orientation}; it is lost", stacklevel=4)
    with guarded("cannot write the HDF5 file"), h5py.File(os.fspath(target), "w") as file:
        dataset = file.create_dataset("entry/data/data", data=picture.data)
        file.attrs["default"] = "entry"
        file["entry"].attrs.update(NX_class="NXentry", default="data")
        file["entry/data"].attrs.update(NX_class="NXdata", signal="data")
        for dimension, axis in zip(dataset.dims, picture.axes, strict=True):
            dimension.label = axis.lower() if axis in SPACE else "c" if axis in CHANNELS else "t"
