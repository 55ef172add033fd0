"""The table of file formats, and reading and writing a `Picture` through it."""

import importlib
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol, cast

from .._core import extras
from ._axes import decide
from ._guard import guarded
from ._picture import Picture


class _Format(NamedTuple):
    """A format, whose codec is the module of this package named "_" and `name`."""

    name: str
    #: In lower case. They decide an output's format.
    suffixes: tuple[str, ...]
    #: What a file may start with, by the format's specification. They decide an input's format.
    signatures: tuple[bytes, ...]
    #: The extra that installs the codec's libraries.
    extra: str = "cli"


_FORMATS = (
    _Format("png", (".png",), (b"\x89PNG",)),
    _Format("jpeg", (".jpg", ".jpeg"), (b"\xff\xd8\xff",)),
    _Format("tiff", (".tif", ".tiff"), (b"II", b"MM")),
    _Format("npy", (".npy",), (b"\x93NUMPY",)),
)
_SIGNATURE_BYTES = max(len(signature) for one in _FORMATS for signature in one.signatures)

#: The suffixes handled, in lower case.
SUFFIXES = tuple(suffix for one in _FORMATS for suffix in one.suffixes)


class _Codec(Protocol):
    """What each format's module has. `read` labels an axis Q if the file does not say what it is."""

    def read(self, file: BinaryIO, limit: int) -> Picture: ...
    def check(self, picture: Picture) -> None: ...
    def write(self, file: BinaryIO, picture: Picture) -> None: ...


def known_suffix(path: Path) -> str | None:
    """Return the longest of `SUFFIXES` that ends a file's name, in lower case, or None."""
    name = path.name.lower()
    return max((one for one in SUFFIXES if name.endswith(one) and name != one), key=len, default=None)


def read(path: Path, limit: int, *, axes: str | None = None) -> Picture:
    """Read a file, in the format its first bytes name, unless its samples take more than `limit` bytes.

    `axes` has one of the letters T, Z, C, Y and X for each axis, and overrides what the file says.
    A file that cannot be used raises ValueError with a one-line cause, and without the file's name.
    """
    with open(path, "rb") as file:
        start = file.read(_SIGNATURE_BYTES)
        found = next((one for one in _FORMATS if start.startswith(one.signatures)), None)
        if found is None:
            raise ValueError("not a PNG, JPEG, TIFF or .npy file" if start else "the file is empty")
        file.seek(0)
        codec = _codec(found)
        with guarded(f"unreadable {found.name.upper()} file"):
            picture = codec.read(file, limit)
    return decide(picture, axes, bare=found.name == "npy")


def check_writable(picture: Picture, suffix: str) -> None:
    """Raise ValueError if the format of `suffix` would lose depth, alpha, channels or axes."""
    _codec(_by_suffix(suffix)).check(picture.as_stored())


def write(path: Path, picture: Picture, suffix: str) -> None:
    """Write to exactly `path`, in the format of `suffix`."""
    check_writable(picture, suffix)
    codec = _codec(_by_suffix(suffix))
    with open(path, "wb") as file, guarded(f"cannot write {suffix}"):
        codec.write(file, picture.as_stored())


def _by_suffix(suffix: str) -> _Format:
    for one in _FORMATS:
        if suffix.lower() in one.suffixes:
            return one
    raise ValueError(f"the suffix must be one of {', '.join(SUFFIXES)}, not {suffix!r}")


def _codec(one: _Format) -> _Codec:
    try:
        return cast(_Codec, importlib.import_module(f"._{one.name}", __package__))
    except ImportError:
        extras.require(one.extra)
        raise
