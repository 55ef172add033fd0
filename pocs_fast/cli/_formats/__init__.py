"""Read and write pictures with their depth, axes and metadata: PNG, JPEG, TIFF and .npy.

Importing this package needs only NumPy. A format's libraries are imported when it is first used.
"""

import importlib
from pathlib import Path
from typing import BinaryIO, Protocol, cast

from ._axes import decide
from ._guard import guarded
from ._paths import check_output, naming
from ._picture import COLOURS, Extra, Frame, Picture, TiffStyle

__all__ = [
    "COLOURS",
    "SUFFIXES",
    "Extra",
    "Frame",
    "Picture",
    "TiffStyle",
    "check_output",
    "check_writable",
    "naming",
    "read",
    "write",
]

_BY_SUFFIX = {".png": "png", ".jpg": "jpeg", ".jpeg": "jpeg", ".tif": "tiff", ".tiff": "tiff", ".npy": "npy"}
_BY_SIGNATURE = {
    b"\x89PNG": "png",
    b"\xff\xd8\xff": "jpeg",
    b"II": "tiff",
    b"MM": "tiff",
    b"\x93NUMPY": "npy",
}

#: The suffixes handled, in lower case.
SUFFIXES = tuple(_BY_SUFFIX)


class _Format(Protocol):
    """What each format's module has. `read` labels an axis Q if the file does not say what it is."""

    def read(self, file: BinaryIO, limit: int) -> Picture: ...
    def check(self, picture: Picture) -> None: ...
    def write(self, file: BinaryIO, picture: Picture) -> None: ...


def read(path: Path, limit: int, *, axes: str | None = None) -> Picture:
    """Read a file, in the format its first bytes name, unless its samples take more than `limit` bytes.

    `axes` has one of the letters T, Z, C, Y and X for each axis, and overrides what the file says.
    A file that cannot be used raises ValueError with a one-line cause, and without the file's name.
    """
    with open(path, "rb") as file:
        start = file.read(8)
        name = next((name for signature, name in _BY_SIGNATURE.items() if start.startswith(signature)), None)
        if name is None:
            raise ValueError("not a PNG, JPEG, TIFF or .npy file" if start else "the file is empty")
        file.seek(0)
        module = _module(name)
        with guarded(f"unreadable {name.upper()} file"):
            picture = module.read(file, limit)
    return decide(picture, axes, bare=name == "npy")


def check_writable(picture: Picture, suffix: str) -> None:
    """Raise ValueError if the format of `suffix` would lose depth, alpha, channels or axes."""
    _format(suffix).check(picture.as_stored())


def write(path: Path, picture: Picture, suffix: str) -> None:
    """Write to exactly `path`, in the format of `suffix`."""
    check_writable(picture, suffix)
    module = _format(suffix)
    with open(path, "wb") as file, guarded(f"cannot write {suffix}"):
        module.write(file, picture.as_stored())


def _format(suffix: str) -> _Format:
    if suffix.lower() not in _BY_SUFFIX:
        raise ValueError(f"the suffix must be one of {', '.join(SUFFIXES)}, not {suffix!r}")
    return _module(_BY_SUFFIX[suffix.lower()])


def _module(name: str) -> _Format:
    return cast(_Format, importlib.import_module(f"._{name}", __name__))
