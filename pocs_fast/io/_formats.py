"""The table of formats, and reading and writing a file through it. Stores go on in `_store`.

A row says how a format is recognised and what it can do. The module that it names does the rest.
"""

import contextlib
import gzip
import importlib
import os
import struct
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol, cast

from .._core import extras
from . import _gdal
from ._guard import guarded
from ._picture import Picture, resolve_axes

#: Pairs of an offset and the bytes that stand there.
Signatures = tuple[tuple[int, bytes], ...]
#: The values that the command was given, by the name of a `Selector`'s flag.
Selection = Mapping[str, Sequence[str]]


class Selector(NamedTuple):
    """A flag of the command that chooses parts of an input, such as the images of a FITS file."""

    #: One word, without the dashes. The flag may be repeated.
    flag: str
    help: str
    #: Whether inputs of this format that are found in a folder are ignored unless the flag is given.
    required_in_folders: bool = False


@dataclass(frozen=True)
class Format:
    """What files and stores both declare."""

    #: As messages spell it.
    name: str
    #: Its module, which is imported when it is first used.
    module: str
    #: In lower case. They decide an output's format.
    suffixes: tuple[str, ...]
    #: The longest match decides an input's format. A file format without any is known by its suffix.
    signatures: Signatures = ()
    _: KW_ONLY
    #: The extra that installs the module's libraries, if it needs any.
    extra: str | None = "cli"
    selector: Selector | None = None

    def load(self) -> Any:
        """Import the format's module, or raise ImportError with the extra to install."""
        if self.extra is not None:  # an old library would blame the file
            extras.check_versions(self.extra)
        try:
            return importlib.import_module(self.module, __package__)
        except ImportError:
            extras.require(self.extra or "cli")
            raise

    def chosen(self, selection: Selection | None) -> list[Sequence[str] | None]:
        """The further arguments of the module's reader: its selector's values, if it has a selector.

        They are empty if the command was not given the flag, and None if a script reads one image.
        """
        for other in FORMATS:
            # A mixed folder needs some flags for some of its files. The command speaks of those once.
            if (theirs := other.selector) is None or theirs == self.selector or theirs.required_in_folders:
                continue
            if (selection or {}).get(theirs.flag):
                warnings.warn(f"--{theirs.flag} is for {other.name} files, and this is none", stacklevel=2)
        if self.selector is None:
            return []
        return [None if selection is None else selection.get(self.selector.flag, ())]


@dataclass(frozen=True, kw_only=True)
class FileFormat(Format):
    """A format that is read into memory. Its module is a `Codec`."""

    #: Signatures that count only if no format's `signatures` match.
    weak_signatures: Signatures = ()
    #: The suffixes that make the planes of a volume separate frames, whatever the header says.
    stack_suffixes: tuple[str, ...] = ()
    #: Whether GDAL may keep a file's nodata value or georeferencing in files beside it.
    sidecars: bool = False
    #: Whether it holds only an array: axes are guessed from the shape, and written in any order.
    bare_array: bool = False


@dataclass(frozen=True, kw_only=True)
class StoreFormat(Format):
    """A format whose arrays the command does block by block. Its module is a `_store.Backend`."""

    #: A folder that holds a file of one of these names is a store. A single file has `signatures` instead.
    markers: tuple[str, ...] = ()
    #: Whether chunks are written independently, so that a killed run can resume and a cluster can write.
    independent_chunks: bool = False


class Codec(Protocol):
    """What the module of a file format has."""

    def read(self, file: BinaryIO, limit: int, *chosen: Any) -> Picture:
        """Read at most `limit` bytes of samples. Label an axis Q if the file does not say what it is."""

    def prepare(self, picture: Picture, suffix: str) -> Picture:
        """Return the picture as `write` takes it, or raise ValueError if the format cannot hold it."""

    def write(self, file: BinaryIO, picture: Picture) -> None:
        """Write a prepared picture."""


_TIFF_STARTS = tuple((0, start) for start in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"II", b"MM"))
# Particles and tilt series.
_MRC_STACKS = (".mrcs", ".st", ".ali")
# MRC files from before 2000 have no signature, but nearly all number their axes 1, 2, 3 at this offset.
_MRC_AXES = tuple((64, struct.pack(f"{order}3i", 1, 2, 3)) for order in "<>")
_HDU = Selector(
    "hdu", "do this FITS image, such as 1, SCI or SCI,2; may be repeated (default every science image)"
)
_COLUMNS = Selector(
    "columns",
    "do this column of a table, by its name or its number from 1; may be repeated (default every column of "
    "numbers); tables in folders are done only with it",
    required_in_folders=True,
)
_DATASET = Selector(
    "dataset",
    "do this dataset of an HDF5 file, such as exchange/data; may be repeated (default the file's signal, or "
    "its only picture); HDF5 files in folders are done only with it",
    required_in_folders=True,
)
# A block of the user's own may come first, as in MATLAB's files.
_HDF5_STARTS = tuple((offset, b"\x89HDF\r\n\x1a\n") for offset in (0, *(512 << n for n in range(6))))

FORMATS: tuple[Format, ...] = (
    FileFormat("PNG", "._png", (".png",), ((0, b"\x89PNG"),), sidecars=True),
    FileFormat("JPEG", "._jpeg", (".jpg", ".jpeg"), ((0, b"\xff\xd8\xff"),), sidecars=True),
    FileFormat("TIFF", "._tiff", (".tif", ".tiff", ".ome.tif", ".ome.tiff"), _TIFF_STARTS, sidecars=True),
    FileFormat(".npy", "._npy", (".npy",), ((0, b"\x93NUMPY"),), extra=None, bare_array=True),
    FileFormat("NIfTI", "._nifti", (".nii", ".nii.gz"), ((344, b"n+1\0"), (4, b"n+2\0")), extra="nifti"),
    FileFormat(
        "FITS", "._fits", (".fits", ".fit", ".fts", ".fits.gz", ".fits.fz"), ((0, b"SIMPLE  ="),),
        extra="fits", selector=_HDU,
    ),
    FileFormat(
        "MRC", "._mrc", (".mrc", ".map", ".rec", ".mrc.gz", ".map.gz", *_MRC_STACKS), ((208, b"MAP"),),
        extra="mrc", weak_signatures=_MRC_AXES, stack_suffixes=_MRC_STACKS,
    ),
    FileFormat("CSV", "._table", (".csv", ".tsv"), extra=None, selector=_COLUMNS),
    StoreFormat(
        "HDF5", "._hdf5", (".h5", ".hdf5", ".he5", ".hdf", ".nxs", ".nx", ".nc", ".nc4", ".cxi"),
        _HDF5_STARTS, extra="hdf5", selector=_DATASET,
    ),
    StoreFormat(
        "Zarr", "._zarr", (".zarr",),
        extra="dask", markers=("zarr.json", ".zarray", ".zgroup"), independent_chunks=True,
    ),
)  # fmt: skip

# Formats that are known and not read. They are tried first, since DICOM's preamble is often a TIFF header.
_UNSUPPORTED = {
    (128, b"DICM"): "it is a DICOM file, which is not supported; convert it to NIfTI, as with dcm2niix",
    (0, b"CDF"): "it is a classic netCDF file, which is not supported; convert it, as with nccopy -k nc4",
    (0, b"\x0e\x03\x13\x01"): "it is an HDF4 file, which is not supported; convert it, as with h4toh5",
    (344, b"ni1\0"): "it is the header of a NIfTI pair; save the pair as one .nii file, as with nibabel",
}
#: Files that are named so get a hint when a folder's walk passes over them.
DICOM_SUFFIXES = ".dcm", ".dicom", ".ima"
# Every signature must lie within this many bytes of a file's start.
_SIGNATURE_BYTES = (1 << 14) + 8
# The start of a deflated gzip file, from RFC 1952.
_GZIP = b"\x1f\x8b\x08"
_GZIP_SUFFIX = ".gz"
# nibabel's choice: higher levels take several times as long, and gain a few percent on measured data.
_GZIP_LEVEL = 1


def suffixes(kind: type[Format] = Format) -> list[str]:
    """The suffixes of all formats of a kind."""
    return [suffix for one in FORMATS if isinstance(one, kind) for suffix in one.suffixes]


def names(kind: type[Format]) -> str:
    """The names of all formats of a kind, as in "PNG, JPEG or TIFF"."""
    *others, last = (one.name for one in FORMATS if isinstance(one, kind))
    return f"{', '.join(others)} or {last}" if others else last


def folder_stores() -> str:
    """The names of the formats whose stores are folders."""
    return " or ".join(one.name for one in FORMATS if isinstance(one, StoreFormat) and one.markers)


def selectors() -> list[Selector]:
    """The flags that the formats add to the command."""
    return list(dict.fromkeys(one.selector for one in FORMATS if one.selector))


def suffix_of(path: Path) -> str:
    """The longest known suffix that ends a name, in lower case; or else its last suffix, for a refusal."""
    name = path.name.lower()
    return max(
        (one for one in suffixes() if name.endswith(one) and name != one), key=len, default=path.suffix
    )


def by_suffix(path: Path) -> Format | None:
    """The format that a name suggests."""
    suffix = suffix_of(path)
    return next((one for one in FORMATS if suffix in one.suffixes), None)


def store_format(path: Path) -> StoreFormat | None:
    """The format of the store at `path`; None if there is no store."""
    for one in FORMATS:
        if not isinstance(one, StoreFormat):
            continue
        if any(os.path.isfile(path / name) for name in one.markers):
            return one
        if one.signatures and os.path.isfile(path):
            with contextlib.suppress(OSError), open(path, "rb") as file:  # reading it as a file reports that
                if _match(one.signatures, file.read(_SIGNATURE_BYTES)):
                    return one
    return None


def is_store(path: Path) -> bool:
    """Whether there is a store at `path`."""
    return store_format(path) is not None


def output_store_format(path: Path) -> StoreFormat | None:
    """The format of the store that an output is, or is named as; None if the output is a plain file."""
    return named if isinstance(named := by_suffix(path), StoreFormat) else store_format(path)


def read(path: Path, limit: int, *, axes: str | None = None, selection: Selection | None = None) -> Picture:
    """Read a file, in the format its first bytes name, unless its samples take more than `limit` bytes.

    `axes` has one of the letters T, Z, C, Y and X for each axis, and overrides what the file says.
    Without a `selection`, only the first image of a file that has several is read.
    A file that cannot be used raises ValueError with a one-line cause, and without the file's name.
    """
    path = Path(path)
    with contextlib.ExitStack() as stack:
        file: BinaryIO = stack.enter_context(open(path, "rb"))
        start = file.read(_SIGNATURE_BYTES)
        file.seek(0)
        if zipped := start.startswith(_GZIP):
            file = cast(BinaryIO, stack.enter_context(gzip.GzipFile(fileobj=file)))
            with guarded("the gzip file is damaged or truncated"):
                start = file.read(_SIGNATURE_BYTES)
            file.seek(0)
        found = _input_format(path, start)
        if zipped and not any(suffix.endswith(_GZIP_SUFFIX) for suffix in found.suffixes):
            raise ValueError(f"a gzipped {found.name} file is not supported; unpack it")
        codec, chosen = _codec(found), found.chosen(selection)
        with guarded(f"unreadable {found.name} file"):
            picture = codec.read(file, limit, *chosen)
    if picture.columns and axes is not None and axes.upper() != picture.axes:
        raise ValueError("each column of a table is a signal, so --axes does not apply to it")
    if found.sidecars:
        _gdal.check_sidecars(path, picture.nodata)
    if picture.axes == "ZYX" and suffix_of(path) in found.stack_suffixes:
        picture = replace(picture, axes="TYX")
    first, *others = (
        replace(resolve_axes(one, axes, bare=found.bare_array), source=found.name)
        for one in (picture, *picture.others)
    )
    return replace(first, others=tuple(others))


def is_bare(name: str) -> bool:
    """Whether the format of this name holds only an array, and says nothing of its axes."""
    return any(isinstance(one, FileFormat) and one.name == name and one.bare_array for one in FORMATS)


def is_own_format(picture: Picture, suffix: str) -> bool:
    """Whether `suffix` is of the format that the picture was read from."""
    return picture.source == _output_format(suffix).name


def check_writable(picture: Picture, suffix: str) -> Picture:
    """Return the picture as the codec of `suffix` takes it; ValueError if it would lose samples or axes."""
    target, picture = _output_format(suffix), picture.as_stored()
    if picture.source != target.name:
        if picture.x_first and not target.bare_array:
            picture = replace(picture, data=picture.data.T, axes=picture.axes[::-1])
        picture = replace(picture, envelope=None, table=None, others=())
    return _codec(target).prepare(picture, suffix.lower())


def write(path: Path, picture: Picture, suffix: str) -> None:
    """Write to exactly `path`, in the format of `suffix`."""
    ready = check_writable(picture, suffix)
    if not is_own_format(picture, suffix):
        warn_of_losses(picture, suffix)
    elif ready.lost:
        warnings.warn(f"the output does not keep {'; '.join(ready.lost)}", stacklevel=2)
    with open(path, "wb") as file, guarded(f"cannot write {suffix}"), contextlib.ExitStack() as stack:
        stream: BinaryIO = file
        if suffix.lower().endswith(_GZIP_SUFFIX):
            # With no name or time, so that a rerun gives the same bytes.
            stream = cast(BinaryIO, stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)))
        _codec(_output_format(suffix)).write(stream, ready)


def warn_of_losses(picture: Picture, target: str) -> None:
    """Name the metadata that gives the samples meaning, and that `target`, another format, does not keep."""
    if lost := [*picture.own_metadata(), *picture.lost]:
        warnings.warn(f"{target} does not keep {'; '.join(lost)}", stacklevel=3)


def _codec(one: FileFormat) -> Codec:
    return cast(Codec, one.load())


def _match(signatures: Iterable[tuple[int, bytes]], start: bytes) -> int:
    """The length of the longest signature that a file's first bytes have; zero if they have none."""
    return max((len(mark) for offset, mark in signatures if start.startswith(mark, offset)), default=0)


def _input_format(path: Path, start: bytes) -> FileFormat:
    if not start:
        raise ValueError("the file is empty")
    if isinstance(named := by_suffix(path), FileFormat) and not named.signatures:
        return named
    for signature, cause in _UNSUPPORTED.items():
        if _match([signature], start):
            raise ValueError(cause)
    if isinstance(named, StoreFormat) and named.signatures:
        raise ValueError(f"not an {named.name} file, or one truncated within its header")
    files = (one for one in FORMATS if isinstance(one, FileFormat))
    matches = {one: (_match(one.signatures, start), _match(one.weak_signatures, start)) for one in files}
    if not any(matches[best := max(matches, key=matches.__getitem__)]):
        raise ValueError(f"not a {names(FileFormat)} file, or one truncated within its header")
    return best


def _output_format(suffix: str) -> FileFormat:
    for one in FORMATS:
        if isinstance(one, FileFormat) and suffix.lower() in one.suffixes:
            return one
    raise ValueError(f"the suffix must be one of {', '.join(suffixes(FileFormat))}, not {suffix!r}")
