"""Read and write a Zarr store whole, and copy all of one but its samples."""

import math
import os
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from . import _cf
from ._guard import check_size, guarded
from ._picture import CHANNELS, SPACE, Picture, check_axes
from ._zarr_contents import EMPTY, METADATA, Contents, contents, library
from ._zarr_contents import is_store as is_store

SUFFIX = ".zarr"


@dataclass(frozen=True)
class Origin:
    """The store that a picture was read from, which holds the rest of its metadata."""

    root: Path
    #: Where the picture's array is within the store.
    path: str
    spacing: tuple[float, ...] | None
    attributes: Mapping[str, Any]
    #: The finite values that mark a missing sample.
    fills: tuple[float, ...]
    contents: Contents


def read(store: Path, limit: int, axes: str | None) -> tuple[Picture, Origin]:
    """A store's array at full resolution, unless it takes more than `limit` bytes."""
    zarr, root = library(), Path(os.path.abspath(store))
    listing = contents(root, None if axes is None else check_axes(axes), limit)
    volume, *others = [volume for volume in listing.volumes if not volume.reduced]
    if others:
        raise ValueError(
            f"it holds {len(others) + 1} images or variables; name one, such as {store / volume.path}"
        )
    check_size("the array", math.prod(volume.array.shape) * volume.array.dtype.itemsize, limit)
    if volume.unfit == EMPTY:
        warnings.warn(f"{EMPTY}, so all of it is the fill value", stacklevel=3)
    with guarded("unreadable Zarr store"):
        data, attributes = np.asarray(volume.array[...]), zarr.open(root, mode="r").attrs.asdict()
    own = [f"the {key} {volume.array.attrs[key]!r}" for key in _cf.MEANING if key in volume.array.attrs]
    picture = Picture(data, volume.axes, nodata=volume.fills, own=tuple(own))
    return picture, Origin(root, volume.path, volume.spacing, attributes, volume.fills, listing)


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
    zarr, data = library(), picture.data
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
    warn_of_copies(origin.root, [origin.path], origin.contents)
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


def copy_all_but_samples(source: Path, target: Path, paths: list[str]) -> None:
    """Copy a store, but of the arrays at `paths` only the metadata: so codecs and attributes are kept."""
    arrays = {source / path for path in paths}

    def copy(old: Path, new: Path) -> None:
        if not old.is_dir():
            shutil.copyfile(old, new)
            return
        new.mkdir()  # with the default mode: a read-only folder could be neither filled nor cleared away
        for name in sorted(os.listdir(old)):
            if old not in arrays or name in METADATA:
                copy(old / name, new / name)

    copy(source, target)


def warn_of_copies(source: Path, paths: list[str], listing: Contents) -> None:
    """Name each member of a store that has samples, and neither is nor holds an array at `paths`."""
    arrays = {Path(path) for path in paths}
    groups = {group for array in arrays for group in array.parents}
    for group in sorted(groups):
        for name in sorted(os.listdir(source / group)):
            member = group / name
            if member in arrays or member in groups or member.as_posix() in listing.descriptive:
                continue
            if (source / member).is_dir():
                why = listing.left.get(member.as_posix())
                warnings.warn(f"{member} is copied unchanged" + (f": {why}" if why else ""), stacklevel=2)
