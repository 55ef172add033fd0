"""A file's samples and metadata, and their division into units to denoise."""

import enum
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import storable
from .._core.types import Array

SPACE, CHANNELS = "ZYX", "CS"

#: The photometric meanings, and how many samples of a pixel each takes.
COLOURS = {"minisblack": 1, "miniswhite": 1, "rgb": 3, "ycbcr": 3, "cmyk": 4}


class Extra(enum.IntEnum):
    """What a sample beyond the colours holds, numbered as in TIFF."""

    UNSPECIFIED = 0
    ASSOCIATED_ALPHA = 1
    ALPHA = 2


@dataclass(frozen=True, eq=False)
class Frame:
    """One time point: one to three spatial axes, then a channel axis if there are several channels."""

    data: Array
    channel_axis: int | None
    spacing: tuple[float, ...] | None


@dataclass(frozen=True)
class TiffStyle:
    """What only a TIFF file can keep of a TIFF file. `tags` are packed in `byteorder`."""

    compression: int = 8  # Deflate
    predictor: bool = False
    tile: tuple[int, int] | None = None
    byteorder: str = "<"
    kind: str = "plain"  # or "imagej" or "ome", whose description defines the axes
    description: str = ""
    tags: tuple[tuple[Any, ...], ...] = ()


@dataclass(frozen=True, eq=False)
class Picture:
    """The samples of a file, in its dtype and order, and what is needed to write them again."""

    data: Array
    #: A letter an axis. Z, Y and X are space, C channels and S a pixel's samples; others count frames.
    axes: str
    photometric: str = "minisblack"
    #: The meaning of the last samples along S.
    extras: tuple[Extra, ...] = ()
    #: The bit depth, if it is less than the dtype's.
    bits: int | None = None
    #: The EXIF and TIFF code. The samples are never turned.
    orientation: int = 1
    icc: bytes | None = None
    exif: bytes | None = None
    #: Pixels a unit along X and Y, and the unit's TIFF code: 1 for none, 2 for inch, 3 for centimetre.
    resolution: tuple[float, float, int] | None = None
    #: The step along each spatial axis for which it is known, all in one unit.
    voxel: Mapping[str, float] = field(default_factory=dict)
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    tiff: TiffStyle = TiffStyle()
    #: The file's own letters, if `axes` overrides them. They are the ones written.
    stored_axes: str | None = None

    @classmethod
    def of(cls, array: ArrayLike) -> "Picture":
        """A plain array. Its axes are space, but for a last one of length 3 or 4 after two or three."""
        data = samples(np.asarray(array))
        if data.ndim in (3, 4) and data.shape[-1] in (3, 4):
            return cls(data, SPACE[1 - data.ndim :] + "C")
        if data.ndim > 3:
            raise ValueError(f"cannot tell space, time and channels apart in shape {data.shape}; pass --axes")
        return cls(data, SPACE[-data.ndim :])

    def as_stored(self) -> "Picture":
        """This picture under its file's own axes."""
        return replace(self, axes=self.stored_axes, stored_axes=None) if self.stored_axes else self

    def frames(self) -> Iterator[Frame]:
        """The units to denoise, in the file's order, as read-only arrays without alpha or extra samples."""
        space, spacing = [axis for axis in self.axes if axis in SPACE], self.spacing
        for view in self._views(self.data):
            data = view.reshape(*view.shape[: len(space)], -1)
            data = data[..., 0] if data.shape[-1] == 1 else data
            data.flags.writeable = False
            yield Frame(data, len(space) if data.ndim > len(space) else None, spacing)

    def map_frames(self, function: Callable[[Frame], Array]) -> "Picture":
        """A copy with each frame replaced by `function(frame)`, rounded and clipped to the bit depth."""
        data = np.array(self.data)
        for frame, target in zip(self.frames(), self._views(data), strict=True):
            result = np.asarray(function(frame))
            if result.shape != frame.data.shape:
                raise ValueError(f"a frame of shape {frame.data.shape} came back with shape {result.shape}")
            target[...] = storable(result, data.dtype, self.bits).reshape(target.shape)
        return replace(self, data=data)

    def _views(self, data: Array) -> Iterator[Array]:
        """Each frame's part of `data`, with its spatial axes first."""
        if self.extras and "S" in self.axes:
            data = data[(slice(None),) * self.axes.index("S") + (slice(-len(self.extras)),)]
        ranks = [(axis in SPACE) + 2 * (axis in CHANNELS) for axis in self.axes]
        data = data.transpose(sorted(range(data.ndim), key=ranks.__getitem__))
        for index in np.ndindex(data.shape[: ranks.count(0)]):
            yield data[index]

    def metadata(self) -> dict[str, Any]:
        """The entries that the file has, under the names that the manual gives."""
        entries = {
            "photometric": self.photometric,
            "extras": tuple(extra.name.lower() for extra in self.extras),
            "bits": self.bits,
            "orientation": self.orientation,
            "resolution": self.resolution,
            "icc": self.icc,
            "exif": self.exif,
            "description": self.tiff.description,
            "png_chunks": self.png_chunks,
            "tiff_tags": self.tiff.tags,
        }
        return {name: value for name, value in entries.items() if value}

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The step along each spatial axis, if all are known."""
        space, voxel = [axis for axis in self.axes if axis in SPACE], self.voxel
        if not voxel and self.resolution and self.resolution[0] != self.resolution[1]:
            # A print resolution says nothing of the scene but the shape of a pixel.
            voxel = {"X": 1.0, "Y": self.resolution[0] / self.resolution[1]}
        return tuple(voxel[axis] for axis in space) if all(axis in voxel for axis in space) else None


def samples(data: Array) -> Array:
    """`data` if it can be a picture's, with booleans widened to 0 and 255."""
    if data.dtype.kind not in "buif":
        raise ValueError(f"the samples must be real numbers, not {data.dtype}")
    if data.ndim == 0 or data.size == 0:
        raise ValueError(f"an array of shape {data.shape} is not a signal or a picture")
    return data * np.uint8(255) if data.dtype.kind == "b" else data


def resolution(x: float, y: float, unit: int) -> tuple[float, float, int] | None:
    """A `Picture.resolution`, or None for values that mean nothing."""
    return (float(x), float(y), int(unit)) if 0 < x < 2**32 and 0 < y < 2**32 and unit in (1, 2, 3) else None
