"""The table of file formats, and reading and writing a `Picture` through it."""

import contextlib
import gzip
import importlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple, Protocol, cast

from .._core import extras
from . import _sidecars
from ._axes import decide
from ._guard import guarded
from ._picture import Picture


class _Format(NamedTuple):
    """A format, whose codec is the module of this package named "_" and `name`."""

    name: str
    #: In lower case. They decide an output's format.
    suffixes: tuple[str, ...]
    #: Offsets and the bytes there, by the specification. The longest match decides an input's format.
    signatures: tuple[tuple[int, bytes], ...]
    #: The extra that installs the codec's libraries.
    extra: str = "cli"


_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"II", b"MM")
_FORMATS = (
    _Format("png", (".png",), ((0, b"\x89PNG"),)),
    _Format("jpeg", (".jpg", ".jpeg"), ((0, b"\xff\xd8\xff"),)),
    _Format("tiff", (".tif", ".tiff"), tuple((0, start) for start in _TIFF_STARTS)),
    _Format("npy", (".npy",), ((0, b"\x93NUMPY"),)),
    _Format("nifti", (".nii", ".nii.gz"), ((344, b"n+1\0"), (4, b"n+2\0")), "nifti"),
    _Format("fits", (".fits", ".fit", ".fts", ".fits.gz"), ((0, b"SIMPLE  ="),), "fits"),
    _Format("mrc", (".mrc", ".mrcs", ".map", ".mrc.gz", ".map.gz"), ((208, b"MAP"),), "mrc"),
)
# Formats that are known and not read. They come first, since DICOM's free preamble is often a TIFF header.
_OTHERS = {
    (128, b"DICM"): "it is a DICOM file, which is not supported; convert it to NIfTI, as with dcm2niix",
    (0, b"\x89HDF"): "it is an HDF5 file; read its dataset with h5py, and pass that to pocs_fast.denoise",
    (344, b"ni1\0"): "it is the header of a NIfTI pair; save the pair as one .nii file, as with nibabel",
}
# The formats that GDAL writes with files beside them.
_MAPS = ("png", "jpeg", "tiff")
_SIGNATURE_BYTES = max(offset + len(mark) for one in _FORMATS for offset, mark in one.signatures)
_GZIP, _GZIP_SUFFIX = b"\x1f\x8b\x08", ".gz"
# nibabel's choice: higher levels take several times as long, and gain a few percent on measured data.
_GZIP_LEVEL = 1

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


def suffix_of(path: Path) -> str:
    """Return the suffix that decides an output's format, or else the one to name in a refusal."""
    return known_suffix(path) or path.suffix


def read(path: Path, limit: int, *, axes: str | None = None) -> Picture:
    """Read a file, in the format its first bytes name, unless its samples take more than `limit` bytes.

    `axes` has one of the letters T, Z, C, Y and X for each axis, and overrides what the file says.
    A file that cannot be used raises ValueError with a one-line cause, and without the file's name.
    """
    with contextlib.ExitStack() as stack:
        file: BinaryIO = stack.enter_context(open(path, "rb"))
        start = file.read(_SIGNATURE_BYTES)
        file.seek(0)
        if zipped := start.startswith(_GZIP):
            file = cast(BinaryIO, stack.enter_context(gzip.GzipFile(fileobj=file)))
            with guarded("the gzip file is damaged or truncated"):
                start = file.read(_SIGNATURE_BYTES)
            file.seek(0)
        found = _by_signature(start)
        if zipped and not any(suffix.endswith(_GZIP_SUFFIX) for suffix in found.suffixes):
            raise ValueError(f"a gzipped {found.name.upper()} file is not supported; unpack it")
        codec = _codec(found)
        with guarded(f"unreadable {found.name.upper()} file"):
            picture = codec.read(file, limit)
    if found.name in _MAPS:
        _sidecars.check(Path(path), picture.nodata)
    return decide(replace(picture, source=found.name), axes, bare=found.name == "npy")


def check_writable(picture: Picture, suffix: str) -> None:
    """Raise ValueError if the format of `suffix` would lose depth, alpha, channels or axes."""
    target = _by_suffix(suffix)
    _codec(target).check(_for_format(picture, target))


def write(path: Path, picture: Picture, suffix: str) -> None:
    """Write to exactly `path`, in the format of `suffix`."""
    check_writable(picture, suffix)
    target = _by_suffix(suffix)
    if picture.source != target.name:
        warn_of_losses(picture, suffix)
    with open(path, "wb") as file, guarded(f"cannot write {suffix}"), contextlib.ExitStack() as stack:
        stream: BinaryIO = file
        if suffix.lower().endswith(_GZIP_SUFFIX):
            # With no name or time, so that a rerun gives the same bytes.
            stream = cast(BinaryIO, stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)))
        _codec(target).write(stream, _for_format(picture, target))


def warn_of_losses(picture: Picture, target: str) -> None:
    """Name the metadata that gives the samples meaning, and that `target`, another format, does not keep."""
    if lost := picture.own_metadata():
        warnings.warn(f"{target} does not keep {'; '.join(lost)}", stacklevel=3)


def _for_format(picture: Picture, target: _Format) -> Picture:
    """The picture as a codec takes it: under its stored axes, and with no other format's envelope."""
    picture = picture.as_stored()
    if picture.source == target.name:
        return picture
    if picture.source == "nifti" and target.name != "npy":  # the others have X last
        picture = replace(picture, data=picture.data.T, axes=picture.axes[::-1])
    return replace(picture, envelope=None)


def _by_signature(start: bytes) -> _Format:
    for (offset, mark), cause in _OTHERS.items():
        if start.startswith(mark, offset):
            raise ValueError(cause)
    matches = [
        (len(mark), one) for one in _FORMATS for at, mark in one.signatures if start.startswith(mark, at)
    ]
    if not matches:
        raise ValueError(
            "not a PNG, JPEG, TIFF, .npy, NIfTI, FITS or MRC file, or one truncated within its header"
            if start
            else "the file is empty"
        )
    return max(matches, key=lambda match: match[0])[1]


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
