"""The table of file formats, and reading and writing a `Picture` through it."""

import contextlib
import gzip
import importlib
import struct
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol, cast

from .._core import extras
from . import _gdal, _microscopy
from ._guard import guarded
from ._picture import Picture, resolve_axes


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
# Particles and tilt series, whatever space group the header has.
_MRC_STACKS = (".mrcs", ".st", ".ali")
# MRC files from before 2000 have no signature, but number their axes at this offset.
_MRC_AXES_OFFSET = 64
# Nearly all number them 1, 2, 3.
_MRC_AXES = (struct.pack("<3i", 1, 2, 3), struct.pack(">3i", 1, 2, 3))
_FORMATS = (
    _Format("png", (".png",), ((0, b"\x89PNG"),)),
    _Format("jpeg", (".jpg", ".jpeg"), ((0, b"\xff\xd8\xff"),)),
    _Format("tiff", (".tif", ".tiff", ".ome.tif", ".ome.tiff"), tuple((0, start) for start in _TIFF_STARTS)),
    _Format("npy", (".npy",), ((0, b"\x93NUMPY"),)),
    _Format("nifti", (".nii", ".nii.gz"), ((344, b"n+1\0"), (4, b"n+2\0")), "nifti"),
    _Format("fits", (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"), ((0, b"SIMPLE  ="),), "fits"),
    _Format("mrc", (".mrc", ".map", ".rec", ".mrc.gz", ".map.gz", *_MRC_STACKS), ((208, b"MAP"),), "mrc"),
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
# The start of a deflated gzip file, from RFC 1952.
_GZIP = b"\x1f\x8b\x08"
_GZIP_SUFFIX = ".gz"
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


def read(path: Path, limit: int, *, axes: str | None = None, hdus: Sequence[str] | None = None) -> Picture:
    """Read a file, in the format its first bytes name, unless its samples take more than `limit` bytes.

    `axes` has one of the letters T, Z, C, Y and X for each axis, and overrides what the file says.
    `hdus` names images of a FITS file. If it is empty, all science images are read; if None, the first.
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
        handler = _by_signature(start)
        if zipped and not any(suffix.endswith(_GZIP_SUFFIX) for suffix in handler.suffixes):
            raise ValueError(f"a gzipped {handler.name.upper()} file is not supported; unpack it")
        codec: Any = _codec(handler)
        with guarded(f"unreadable {handler.name.upper()} file"):
            picture = codec.read(file, limit, hdus) if handler.name == "fits" else codec.read(file, limit)
    if hdus and handler.name != "fits":
        warnings.warn("--hdu is for FITS files, and this is none", stacklevel=2)
    if handler.name in _MAPS:
        _gdal.check_sidecars(Path(path), picture.nodata)
    if handler.name == "mrc" and picture.axes == "ZYX" and known_suffix(Path(path)) in _MRC_STACKS:
        picture = replace(picture, axes="TYX")
    first, *others = (
        resolve_axes(replace(one, source=handler.name), axes, bare=handler.name == "npy")
        for one in (picture, *picture.others)
    )
    return replace(first, others=tuple(others))


def is_own_format(picture: Picture, suffix: str) -> bool:
    """Whether `suffix` is of the format that the picture was read from."""
    return picture.source == _by_suffix(suffix).name


def check_writable(picture: Picture, suffix: str) -> None:
    """Raise ValueError if the format of `suffix` would lose depth, alpha, channels or axes."""
    _codec(_by_suffix(suffix)).check(_for_format(picture, suffix))


def write(path: Path, picture: Picture, suffix: str) -> None:
    """Write to exactly `path`, in the format of `suffix`."""
    check_writable(picture, suffix)
    ready = _for_format(picture, suffix)
    if not is_own_format(picture, suffix):
        warn_of_losses(picture, suffix)
    elif ready.tiff.lost:
        warnings.warn(f"the output does not keep {'; '.join(ready.tiff.lost)}", stacklevel=2)
    with open(path, "wb") as file, guarded(f"cannot write {suffix}"), contextlib.ExitStack() as stack:
        stream: BinaryIO = file
        if suffix.lower().endswith(_GZIP_SUFFIX):
            # With no name or time, so that a rerun gives the same bytes.
            stream = cast(BinaryIO, stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)))
        _codec(_by_suffix(suffix)).write(stream, ready)


def warn_of_losses(picture: Picture, target: str) -> None:
    """Name the metadata that gives the samples meaning, and that `target`, another format, does not keep."""
    if lost := [*picture.own_metadata(), *picture.tiff.lost]:
        warnings.warn(f"{target} does not keep {'; '.join(lost)}", stacklevel=3)


def _for_format(picture: Picture, suffix: str) -> Picture:
    """The picture as a codec takes it: under its stored axes, and with no other format's envelope."""
    picture = picture.as_stored()
    if not is_own_format(picture, suffix):
        if picture.source == "nifti" and suffix.lower() != ".npy":  # the others have X last
            picture = replace(picture, data=picture.data.T, axes=picture.axes[::-1])
        picture = replace(picture, envelope=None, others=())
    return _microscopy.as_ome(picture) if suffix.lower().startswith(".ome.") else picture


def _by_signature(start: bytes) -> _Format:
    for (offset, mark), cause in _OTHERS.items():
        if start.startswith(mark, offset):
            raise ValueError(cause)
    matches = [
        (len(mark), one) for one in _FORMATS for at, mark in one.signatures if start.startswith(mark, at)
    ]
    if not matches and start.startswith(_MRC_AXES, _MRC_AXES_OFFSET):
        return _by_suffix(".mrc")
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
