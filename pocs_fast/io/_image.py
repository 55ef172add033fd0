"""The public calls, and the image that they pass."""

import contextlib
import errno
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import Any

from numpy.typing import ArrayLike

from .._core import atomic, checks
from .._core.arrays import numeric
from .._core.info import deferring, warn
from .._core.types import Array
from . import _formats
from ._formats import StoreFormat
from ._guard import DEFAULT_LIMIT
from ._picture import Picture
from ._store import Store


class Image:
    """The samples of a file or store, with what is needed to write them again."""

    def __init__(self, picture: Picture, store: Store | None = None) -> None:
        self._picture, self._store = picture, store

    def __repr__(self) -> str:
        return f"<image of shape {self.data.shape}, axes {self.axes}, {self.data.dtype.name}>"

    @property
    def data(self) -> Array:
        """All samples, alpha too, in the file's dtype and order."""
        return self._picture.data

    @property
    def axes(self) -> str:
        """A letter for each axis: Z, Y and X are space and C is channels. T, or any other, counts frames.

        A pixel's colours are C, or S in a TIFF file that has channels as well.
        """
        axes = self._picture.axes
        return axes if "C" in axes else axes.replace("S", "C")

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The sample distance along each spatial axis, all in one unit; None if it is not known."""
        return self._picture.spacing

    @property
    def mask(self) -> Array | None:
        """True where a sample is valid, as `denoise` takes it; None if none is missing, NaN or infinite."""
        return self._picture.mask

    @property
    def metadata(self) -> Mapping[str, Any]:
        """What else the file says, to be read only. A key is absent if the file has no such entry."""
        if self._store is not None:
            return MappingProxyType({"attributes": self._store.contents.attributes})
        return MappingProxyType(self._picture.metadata())

    def with_data(self, data: ArrayLike) -> "Image":
        """A copy with other samples, and all else kept.

        Parameters
        ----------
        data : array_like
            Real samples of the same shape, in the file's units. They are rounded and clipped to its dtype
            and bit depth. Where `mask` is False, the file's own samples stay. Elsewhere none is stored as
            the file's missing value.

        Returns
        -------
        image
            Ready for `write`.
        """
        given, old = numeric("data", data), self.data
        if given.shape != old.shape:
            raise ValueError(f"data has shape {given.shape}; it must have the image's shape {old.shape}")
        with deferring() as raised:
            picture = self._picture.with_data(given)
        for message, category in raised:  # the cure that a warning names is the command's
            warn(message.partition("; to keep them")[0], category)
        return Image(picture, self._store)

    def _write(self, path: Path) -> None:
        picture, store, target = self._picture, self._store, _formats.output_store_format(path)
        if target:
            self._check_store_target(path, target)
        elif path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "it is a folder; name a file", str(path))
        elif _formats.by_suffix(path) is None:
            raise ValueError(
                f"the suffix must be one of {', '.join(_formats.suffixes())}, not {path.suffix!r}"
            )
        if not path.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, "its folder does not exist", str(path))
        source = store.format if store else None
        if self.spacing is not None and source != target and (either := source or target):
            warnings.warn(
                f"the spacing is not carried between a {either.name} store and a file", stacklevel=3
            )
        with atomic.replacing(Path(os.path.abspath(path))) as temporary:
            if target is None:
                _formats.write(temporary, picture, _formats.suffix_of(path))
            elif store and source == target:
                store.write_copy(temporary, picture)
            else:
                _formats.warn_of_losses(picture, f"a {target.name} store")
                target.load().create(temporary, picture)

    def _check_store_target(self, path: Path, target: StoreFormat) -> None:
        """Raise if a store at `path` would destroy something other than an older store."""
        if os.path.lexists(path) and not _formats.is_store(path):
            raise ValueError(f"it exists and is not a {target.name} store; remove it")
        if self._store is not None:
            old, new = self._store.root.resolve(), path.resolve()
            if old != new and (old.is_relative_to(new) or new.is_relative_to(old)):
                raise ValueError(f"it holds or lies within {self._store.root}, which the image was read from")


def read(
    path: str | os.PathLike[str],
    *,
    axes: str | None = None,
    max_size: int = DEFAULT_LIMIT,
    dataset: str | None = None,
) -> Image:
    """Read a PNG, JPEG, TIFF, .npy, NIfTI, FITS, MRC, HDF5 or CSV file, or a Zarr store, into memory.

    A file's first bytes decide its format. Of a pyramid, the full resolution is read. A file that cannot
    be used raises `ValueError` with its name and the cause.

    Parameters
    ----------
    path : str or path
        The file, or the store.
    axes : str, optional
        One of T, Z, C, Y and X for each axis, such as ``"TYX"``. It overrides what the file says.
    max_size : int
        Refuse, before taking the memory, samples of more bytes than this. The default is 4 GiB.
    dataset : str, optional
        The path of a dataset within an HDF5 file. By default its signal, or its only picture.

    Returns
    -------
    image
        With `data`, `axes`, `spacing`, `mask` and `metadata`, and the method `with_data`.

    Raises
    ------
    ValueError
        If the file is damaged, of an unknown format, or larger than is allowed.
    OSError
        If it cannot be opened.

    See Also
    --------
    write

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/a.npy", np.zeros((4, 6, 3), np.uint8))
    ...     pf.io.read(f"{folder}/a.npy")
    <image of shape (4, 6, 3), axes YXC, uint8>
    """
    source, limit = _as_path(path), checks.count("max_size", max_size)
    if not isinstance(axes, str | None):
        raise TypeError(f'axes must be a string with one letter an axis, such as "TYX", not {axes!r}')
    if not isinstance(dataset, str | None):
        raise TypeError(f"dataset must be a path within the file, not {dataset!r}")
    selection = None if dataset is None else {"dataset": [dataset]}
    with _naming(source):
        found = _formats.store_format(source)
        if dataset is not None and not (found and found.selector):
            warnings.warn("dataset is for HDF5 files, and this is none", stacklevel=2)
        if found:
            store = Store(source, limit, axes, selection)
            return Image(store.read(), store)
        if source.is_dir():
            raise IsADirectoryError(
                errno.EISDIR, f"it is a folder that is not a {_formats.folder_stores()} store", str(source)
            )
        return Image(_formats.read(source, limit, axes=axes, selection=selection))


def write(path: str | os.PathLike[str], image: Image) -> None:
    """Write an image, with as much of its metadata as the format holds.

    The output appears whole or not at all, and replaces one that exists. A format that would lose depth,
    alpha, channels or axes raises `ValueError`.

    Parameters
    ----------
    path : str or path
        Its suffix decides the format: .png, .jpg, .tif, .npy, .nii, .nii.gz, .fits, .mrc, .h5, .csv, .zarr,
        or another spelling of one of them.
    image
        From `read`, or from its `with_data`.

    Raises
    ------
    ValueError
        If the suffix is unknown, or its format cannot hold the image.
    OSError
        If the file cannot be written.

    See Also
    --------
    read

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/a.npy", np.uint8([1, 2, 3]))
    ...     image = pf.io.read(f"{folder}/a.npy")
    ...     pf.io.write(f"{folder}/b.npy", image.with_data([-4.0, 2.6, 300.0]))
    ...     np.load(f"{folder}/b.npy")
    array([  0,   3, 255], dtype=uint8)
    """
    target = _as_path(path)
    if not isinstance(image, Image):
        raise TypeError(
            f"image must come from pocs_fast.io.read, not be a {type(image).__name__}; "
            "give it new samples with image.with_data(array)"
        )
    with _naming(target):
        image._write(target)


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a path, not a {type(path).__name__}")
    return Path(path)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of a refusal, and name keywords where it names the command's flags."""
    try:
        yield
    except ValueError as error:
        cause = (
            str(error)
            .replace("--axes", "axes=")
            .replace("--max-size", "max_size=")
            .replace("--dataset ", "dataset=")
            .replace("--dataset", "dataset=")
        )
        raise ValueError(f"{path}: {cause}") from error
