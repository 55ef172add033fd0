"""Stores of any format: containers of named arrays, which are read and written in parts.

An output is a copy of the whole container in which some arrays have new samples.
"""

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any, Protocol, cast

import numpy as np

from . import _formats
from ._formats import Selection, StoreFormat
from ._guard import check_size, guarded
from ._picture import SPACE, Picture, check_axes

#: Each axis's name, and its letter of TCZYX if its meaning is known.
AxisNames = list[tuple[str, str | None]]

#: The `Picture.skip_reason` of an array that was never written.
EMPTY = "none of its chunks is stored"
# How many of a store's members a refusal names.
_NAMED_MEMBERS = 5


@dataclass
class Contents:
    """What a store holds. A member's path is relative to the store, with slashes; the root's is empty."""

    #: The arrays that can be denoised. Each image's full resolution comes before its lower levels.
    pictures: list[Picture] = field(default_factory=list)
    #: The members whose samples cannot be denoised, and why.
    skipped: dict[str, str] = field(default_factory=dict)
    #: The members that only describe others, such as coordinates. They are copied without a warning.
    descriptive: set[str] = field(default_factory=set)
    #: The root's attributes.
    attributes: Mapping[str, Any] = field(default_factory=dict)


class Backend(Protocol):
    """What the module of a store format has.

    Its arrays have `shape`, `ndim`, `dtype` and `chunks`, and are indexed as NumPy's are, from several
    threads at once. If an array also has `shards`, those are the units in which it is written.
    """

    def survey(self, root: Path, limit: int, axes: str | None, *chosen: Any) -> Contents:
        """List a store, and read no samples. `axes` overrides it; no chunk may exceed `limit` bytes."""

    def members(self, root: Path, group: str) -> list[str]:
        """The names of the arrays and groups within a group."""

    def copy_without_samples(
        self, root: Path, target: Path, members: Sequence[str], dtype: np.dtype[Any] | None = None
    ) -> None:
        """Copy a store to the new path `target`. `members` get any `dtype`, and need no samples."""

    def writing(self, root: Path, member: str) -> AbstractContextManager[Any]:
        """Open an array for writing. When the block ends, all that was written is in the store."""

    def create(self, target: Path, picture: Picture) -> None:
        """Make a store that holds a picture of another format, or raise ValueError."""


class Store:
    """A store that has been surveyed. `axes` and `selection` are as for a file."""

    def __init__(self, path: Path, limit: int, axes: str | None, selection: Selection | None = None) -> None:
        if (found := _formats.store_format(path)) is None:
            raise ValueError(f"it is not a {_formats.names(StoreFormat)} store")
        self.format, self.root, self._path, self._limit = found, Path(os.path.abspath(path)), path, limit
        axes = None if axes is None else check_axes(axes)
        self.contents = self.backend.survey(self.root, limit, axes, *found.chosen(selection))
        self.require_pictures()

    @property
    def backend(self) -> Backend:
        """The format's module."""
        return cast(Backend, self.format.load())

    def require_pictures(self) -> None:
        """Raise if there is nothing to denoise."""
        if not self.contents.pictures:
            members = [f"{path or 'an image'} ({why})" for path, why in self.contents.skipped.items()]
            held = ", ".join(members[:_NAMED_MEMBERS]) or "no samples"
            raise ValueError(f"the store has no image or data variable to denoise; it holds {held}")

    def read(self) -> Picture:
        """Read the store's only image into memory, at full resolution."""
        picture, *others = [one for one in self.contents.pictures if not one.reduced]
        if others:
            example = f"--dataset {picture.member}" if self.format.selector else self._path / picture.member
            raise ValueError(f"it holds {len(others) + 1} images or variables; name one, such as {example}")
        return self.loaded(picture)

    def loaded(self, picture: Picture) -> Picture:
        """One of the store's pictures, with its samples in memory."""
        check_size("the array", math.prod(picture.data.shape) * picture.data.dtype.itemsize, self._limit)
        if picture.skip_reason == EMPTY:
            warnings.warn(f"{EMPTY}, so all of it is the fill value", stacklevel=4)
        with guarded(f"unreadable {self.format.name} store"):
            return replace(picture, data=np.asarray(picture.data[...]))

    def write_copy(self, target: Path, picture: Picture) -> None:
        """Make a copy of the store at `target`, with the samples of a picture that was read from it."""
        gone = ValueError(
            f"its metadata is copied from {self.root}, which is gone or has changed; read it again"
        )
        steps = _ancestry(picture.member)
        if not _formats.is_store(self.root) or any(name not in self._members(group) for group, name in steps):
            raise gone
        self.warn_of_copies([picture.member])
        self.backend.copy_without_samples(self.root, target, [picture.member])
        with self.backend.writing(target, picture.member) as array:
            if (array.shape, array.dtype.name) != (picture.data.shape, picture.data.dtype.name):
                raise gone
            with guarded(f"cannot write {self.format.suffixes[0]}"):
                array[...] = picture.data

    def warn_of_copies(self, done: Sequence[str]) -> None:
        """Name each member that has samples, and neither is nor holds one of the arrays that are `done`."""
        steps = {step for member in done for step in _ancestry(member)}
        for group in sorted({group for group, _ in steps}):
            for name in self._members(group):
                if (group, name) not in steps and (
                    path := join(group, name)
                ) not in self.contents.descriptive:
                    why = self.contents.skipped.get(path)
                    warnings.warn(f"{path} is copied unchanged" + (f": {why}" if why else ""), stacklevel=2)

    def _members(self, group: str) -> list[str]:
        return sorted(self.backend.members(self.root, group))


def _ancestry(member: str) -> list[tuple[str, str]]:
    """Each step from the root down to a member, as a group's path and a name within that group."""
    parts = PurePosixPath(member).parts
    return [("/".join(parts[:depth]), name) for depth, name in enumerate(parts)]


def join(group: str, name: str) -> str:
    """The path of a group's member."""
    return f"{group}/{name}" if group else name


def axes_of(shape: tuple[int, ...], names: AxisNames, given: str | None) -> str:
    """A letter of TCZYX for each axis of an array: as `given`, or by its `names`, or as for a bare array."""
    if given:
        axes = given
    elif names:
        if unknown := [name for name, letter in names if letter is None]:
            raise ValueError(
                f"cannot tell whether axis {unknown[0]!r} is space, time or channels; pass --axes"
            )
        axes = "".join(letter or "" for _, letter in names)
    else:
        axes = Picture.of(np.broadcast_to(np.uint8(0), shape)).axes
    if len(axes) != len(shape) or axes.count("C") > 1 or not 1 <= sum(a in SPACE for a in axes) <= len(SPACE):
        raise ValueError(f"axes {axes} do not fit shape {shape}; pass --axes with one letter an axis")
    return axes
