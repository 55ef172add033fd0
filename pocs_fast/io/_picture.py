"""An image's samples, metadata and axes, and its division into frames to denoise."""

import enum
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .._core.arrays import storable, warn_of_overflow
from .._core.types import Array
from . import _gdal
from ._envelope import Coding, Envelope
from ._missing import has_colour, holds, move_off_nodata, valid_samples

#: The letters of spatial axes.
SPACE = "ZYX"
#: Those of channels, and of the samples in a pixel.
CHANNELS = "CS"

#: The units of length that a picture can have, as FITS spells them.
METRES = {"Angstrom": 1e-10, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "m": 1.0}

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
    #: False where the file marks a sample as missing.
    valid: Array | None = None
    #: For a signal from a table: the rising position of each sample.
    positions: Array | None = None

    @property
    def mask(self) -> Array | None:
        """True where a sample is finite and not marked as missing; None if all are."""
        return valid_samples(self.data, (), self.valid)


@dataclass(frozen=True)
class TiffStyle:
    """What only a TIFF file can keep of a TIFF file. `tags` are packed in `byteorder`."""

    compression: int = 8  # Deflate
    predictor: bool = False
    tile: tuple[int, int] | None = None
    byteorder: str = "<"
    kind: str = "plain"  # or "imagej" or "ome", whose description defines the axes
    description: str = ""
    #: The description as the file spells it, which need not be UTF-8.
    encoded_description: bytes = b""
    #: The user's entries in tifffile's own description; None if the file has no such description.
    shaped: Mapping[str, Any] | None = None
    tags: tuple[tuple[Any, ...], ...] = ()
    #: A table that only says how to display the intensities: rows of red, green and blue.
    colormap: Array | None = field(default=None, compare=False)
    #: Whether the picture's `valid` is written, as an internal mask.
    has_mask: bool = False


@dataclass(frozen=True, eq=False)
class Picture:
    """One image of a file or store, in its dtype and order, and what is needed to write it again."""

    #: For a store that has not been read, its own array type, which reads the parts that are indexed.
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
    #: That unit, as a key of `METRES`; None if it is not known, or is no length.
    unit: str | None = None
    #: The step along each spatial axis in order, from a store. It overrides `voxel`, and no file keeps it.
    steps: tuple[float, ...] | None = None
    #: Whether X is the first axis, so that formats which have it last need the transpose.
    x_first: bool = False
    #: Whether Z is only what the format's writers put for any stack of planes.
    guessed_depth: bool = False
    #: The rows and columns after which a colour filter's pattern repeats.
    mosaic: tuple[int, int] | None = None
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()
    tiff: TiffStyle = TiffStyle()
    #: The file's own letters, if `axes` overrides them. They are the ones written.
    stored_axes: str | None = None
    #: The dtype that results are stored in, if `retyped` has set one. Until then `data` keeps its own.
    stored_dtype: np.dtype[Any] | None = None
    #: The finite values that mark a missing sample.
    nodata: tuple[float, ...] = ()
    #: False where the file's own mask marks a sample as missing. It broadcasts against `data`.
    valid: Array | None = None
    #: The samples along S that together mark a pixel as missing. `valid` is False at those.
    missing_colour: tuple[float, ...] | None = None
    #: The rest of a NIfTI, FITS or MRC file.
    envelope: Envelope | None = None
    #: For the signals of a table: the rising position of each sample along X.
    positions: Array | None = None
    #: The name of each of those signals.
    columns: tuple[str, ...] = ()
    #: The rest of a table, as its codec keeps it.
    table: Any = None
    #: The name of the format that was read.
    source: str = ""
    #: In words, the metadata that gives the samples meaning and that no other format keeps.
    own: tuple[str, ...] = ()
    #: In words, the metadata that not even the file's own format is written with.
    lost: tuple[str, ...] = ()
    #: In words, the file's samples that are not in `data` and are copied as they are.
    unread: str = ""
    #: The further images of the file that were asked for.
    others: tuple["Picture", ...] = ()
    #: The array's path within its store, or the name or number of a FITS image.
    member: str = ""
    #: Whether it is a lower level of a store's pyramid.
    reduced: bool = False
    #: Why the command copies this array of a store unchanged. A script may still read it.
    skip_reason: str | None = None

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
        """This picture under its file's own axes, with its samples in the dtype that is written."""
        picture = (
            self
            if self.data.dtype == self.dtype
            else self._holding(self._stored(self.data, self.data, self.mask))
        )
        return replace(picture, axes=self.stored_axes, stored_axes=None) if self.stored_axes else picture

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of the samples that `map_frames` and `with_data` give."""
        return self.data.dtype if self.stored_dtype is None else self.stored_dtype

    def retyped(self, dtype: DTypeLike) -> "Picture":
        """A copy with the same values, whose results are rounded and clipped to `dtype` and written in it.

        Its frames still have the original samples, so nothing is rounded twice. The pictures in `others`
        are not changed. Raises ValueError if the picture would lose its meaning or its missing samples.
        """
        new, envelope = np.dtype(dtype).newbyteorder("="), self.envelope
        if new.name == self.dtype.name and self.bits is None and not (envelope and envelope.coding.scaled):
            return self
        if self.alpha or self.photometric == "ycbcr":
            what = "alpha" if self.alpha else "YCbCr colours"
            raise ValueError(f"it has {what}, whose values mean something else in {new.name}; omit --dtype")
        if not all(holds(new, value) for value in self.missing_colour or ()):
            raise ValueError(f"{new.name} cannot hold {self.missing_colour}, which marks its missing pixels")
        picture = self._marked_for(new)
        if envelope is not None:
            blank = (
                int(picture.nodata[0]) if envelope.has_blank and picture.nodata and new.kind != "f" else None
            )
            envelope = replace(envelope, coding=Coding(new, blank=blank))
        return replace(picture, stored_dtype=new, bits=None, envelope=envelope)

    def _marked_for(self, dtype: np.dtype[Any]) -> "Picture":
        """This picture with its missing samples marked in a way that its format has for `dtype`."""
        has_blank = self.envelope is not None and self.envelope.has_blank
        present = valid_samples(self.data, self.nodata, None)
        # FITS marks floats with NaN alone.
        kept = tuple(v for v in self.nodata if holds(dtype, v) and not (has_blank and dtype.kind == "f"))
        if present is not None and self.valid is not None and not (self.nodata or has_blank):
            present = None if (present | ~self.valid).all() else present
        if dtype.kind == "f" and not self.nodata:
            return self
        if present is None or (kept and kept == self.nodata):
            # The tag's text is written anew, as it may only round to the value in the old dtype.
            return replace(self, nodata=kept, tiff=_with_nodata(self.tiff, kept[0] if kept else None))
        if kept or dtype.kind == "f":
            mark = kept[0] if kept else math.nan
        elif (
            has_blank
            or self.columns  # a table's gaps keep their spelling, so the mark is never written there
            or any(tag[0] in (_gdal.NODATA, *_gdal.GEOREFERENCE) for tag in self.tiff.tags)
        ):
            mark = np.iinfo(dtype).min or np.iinfo(dtype).max
            kept = (mark,)
        else:
            raise ValueError(f"it has missing samples, which {dtype.name} cannot mark; pass --dtype float32")
        data = self.data.astype(np.result_type(self.data, dtype))
        move_off_nodata(data, self.data, kept)
        data[~present] = mark
        return replace(self, data=data, nodata=kept, tiff=_with_nodata(self.tiff, mark))

    @property
    def mask(self) -> Array | None:
        """True where a sample is not missing, however the file spells that; None if none is."""
        return valid_samples(self.data, self.nodata, self.valid)

    @property
    def spacing(self) -> tuple[float, ...] | None:
        """The step along each spatial axis, if all are known."""
        if self.steps:
            return self.steps
        space, voxel = [axis for axis in self.axes if axis in SPACE], self.voxel
        if not voxel and self.resolution and self.resolution[0] != self.resolution[1]:
            # A print resolution says nothing of the scene but the shape of a pixel.
            voxel = {"X": 1.0, "Y": self.resolution[0] / self.resolution[1]}
        return tuple(voxel[axis] for axis in space) if all(axis in voxel for axis in space) else None

    @property
    def alpha(self) -> list[int]:
        """The places along S that hold alpha. Every other sample of a pixel is a channel."""
        if "S" not in self.axes:
            return []
        first = self.data.shape[self.axes.index("S")] - len(self.extras)
        return [place for place, extra in enumerate(self.extras, first) if extra != Extra.UNSPECIFIED]

    def frames(self) -> Iterator[Frame]:
        """The units to denoise, in the file's order, as read-only arrays without alpha."""
        space, spacing = sum(axis in SPACE for axis in self.axes), self.spacing

        def unit(array: Array, index: tuple[int, ...]) -> Array:
            part: Array = self._by_frame(array)[index][self._channels()]
            part = part.reshape(*part.shape[:space], -1)
            part = part[..., 0] if part.shape[-1] == 1 else part
            part.flags.writeable = False
            return part

        for index in self._indices():
            data = unit(self.data, index)
            valid = None if self.valid is None else unit(np.broadcast_to(self.valid, self.data.shape), index)
            if self.nodata:
                valid = valid_samples(data, self.nodata, valid)
            yield Frame(data, space if data.ndim > space else None, spacing, valid, self.positions)

    def map_frames(self, function: Callable[[Frame], Array]) -> "Picture":
        """A copy with each frame replaced by `function(frame)`, stored as `with_data` stores it."""
        data = np.array(self.data) if self.alpha else np.empty_like(self.data, self.dtype)
        channels = self._channels()
        for frame, index in zip(self.frames(), self._indices(), strict=True):
            result = np.asarray(function(frame))
            if result.shape != frame.data.shape:
                raise ValueError(f"a frame of shape {frame.data.shape} came back with shape {result.shape}")
            target = self._by_frame(data)[index]
            stored = self._stored(result, frame.data, frame.mask, warn=True)
            target[channels] = stored.reshape(target[channels].shape)
        return self._holding(data)

    def with_data(self, values: Array) -> "Picture":
        """A copy with other samples, rounded and clipped. Missing ones stay, and no other joins them."""
        return self._holding(self._stored(values, self.data, self.mask, warn=True))

    def _holding(self, data: Array) -> "Picture":
        """A copy with new stored samples. A pixel that has taken the missing colour gets its old one."""
        if self.missing_colour is not None:
            axis = (self.stored_axes or self.axes).index("S")
            taken = has_colour(data, self.missing_colour, axis)
            pixels, old = np.moveaxis(data, axis, -1), np.moveaxis(self.data, axis, -1)[taken]
            new = storable(np.nan_to_num(old), data.dtype).astype(data.dtype)
            # Rounding to another dtype can give the missing colour again. One band then moves off it.
            again = has_colour(new, self.missing_colour, 1) & ~has_colour(old, self.missing_colour, 1)
            band = new[again, 0]
            move_off_nodata(band, old[again, 0], self.missing_colour[:1])
            new[again, 0] = band
            pixels[taken] = new
        return replace(self, data=data)

    def _stored(self, values: Array, old: Array, valid: Array | None, *, warn: bool = False) -> Array:
        """`values` rounded and clipped to the dtype, with the missing samples of `old` in their places."""
        dtype = self.dtype
        if valid is not None and dtype.kind != "f":  # a missing sample's result may be NaN
            values = np.where(valid, values, 0)
        if warn:
            warn_of_overflow(values, dtype, self.bits)
        new = storable(values, dtype, self.bits).astype(dtype, order="C")
        move_off_nodata(new, values, self.nodata, self.bits)
        if valid is not None:
            new[~valid] = self._stored_missing(old[~valid])
        return new

    def _stored_missing(self, missing: Array) -> Array:
        """Missing samples in the dtype. In integers, NaN and infinity become the value that marks them."""
        dtype = self.dtype
        if missing.dtype == dtype or dtype.kind == "f":
            return storable(missing, dtype)
        for value in self.nodata:
            if not holds(dtype, value) and (missing == value).any():
                raise ValueError(f"{dtype.name} cannot hold {value:g}, which marks its missing samples")
        mark = self.nodata[0] if self.nodata else 0
        return storable(np.where(np.isfinite(missing), missing, np.float64(mark)), dtype)

    def _by_frame(self, data: Array) -> Array:
        """A view with the axes that count frames first, then space, then C, then S."""
        ranks = [(axis in SPACE) + 2 * (axis == "C") + 3 * (axis == "S") for axis in self.axes]
        return data.transpose(sorted(range(data.ndim), key=ranks.__getitem__))

    def _indices(self) -> Iterator[tuple[int, ...]]:
        count = sum(axis not in SPACE + CHANNELS for axis in self.axes)
        return np.ndindex(self._by_frame(self.data).shape[:count])

    def _channels(self) -> tuple[Any, ...]:
        """The index that leaves alpha out of a frame."""
        if not (alpha := self.alpha):
            return (...,)
        places = range(self.data.shape[self.axes.index("S")])
        return ..., [place for place in places if place not in alpha]

    def own_metadata(self) -> list[str]:
        """In words, what gives the samples meaning and is lost in any format but the file's own."""
        lost = [*self.own, *(f"the mark that {value} means a missing sample" for value in self.nodata)]
        if self.tiff.has_mask or self.missing_colour:
            lost.append("the mask of missing samples")
        if self.mosaic:
            lost.append("the colour filter's pattern")
        return lost

    def voxel_in(self, unit: str) -> dict[str, float]:
        """The steps in one of `METRES`; as they are, with a warning, if their own unit is not known."""
        if self.unit is None and self.voxel:
            warnings.warn("the voxel size has no known unit of length, and is not converted", stacklevel=2)
        factor = METRES[self.unit or unit] / METRES[unit]
        return {axis: step * factor for axis, step in self.voxel.items()}

    def metadata(self) -> dict[str, Any]:
        """The entries that the file has, under the names that the manual gives."""
        # The bands before any alpha are plain channels.
        extras = itertools.dropwhile(Extra.UNSPECIFIED.__eq__, self.extras if "S" in self.axes else ())
        entries = {
            "photometric": self.photometric,
            "extras": tuple(extra.name.lower() for extra in extras),
            "bits": self.bits,
            "orientation": self.orientation,
            "resolution": self.resolution,
            "icc": self.icc,
            "exif": self.exif,
            "description": self.tiff.description,
            "png_chunks": self.png_chunks,
            "tiff_tags": self.tiff.tags,
        }
        present: dict[str, Any] = {name: value for name, value in entries.items() if value}
        if self.positions is not None:
            present |= {"positions": self.positions.copy(), "columns": self.columns}
        if self.nodata:
            present["nodata"] = self.nodata[0]
        if self.envelope is not None:
            present["header"] = self.envelope.header.copy()
        return present


def _with_nodata(style: TiffStyle, mark: float | None) -> TiffStyle:
    """The style with another value in GDAL's tag, or without that tag."""
    return replace(style, tags=_gdal.with_nodata(style.tags, mark))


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


def resolve_axes(picture: Picture, given: str | None, *, bare: bool) -> Picture:
    """`picture` with a meaning for every axis. A `bare` one is an array with no labels at all."""
    picture = replace(picture, data=samples(picture.data))
    if given is not None:
        return with_axes(picture, check_axes(given))
    if bare:
        return replace(Picture.of(picture.data), guessed_depth=True)
    # An unlabelled axis is depth, unless its length is 1: then it needs no meaning.
    axes = "".join(
        "Z" if a == "Q" and n > 1 else a for a, n in zip(picture.axes, picture.data.shape, strict=True)
    )
    if any(axes.count(axis) > 1 for axis in SPACE + CHANNELS) or not set(axes) & set(SPACE):
        raise ValueError(
            f"cannot tell space, time and channels apart in shape {picture.data.shape} "
            f"with axes {picture.axes}; pass --axes"
        )
    return replace(picture, axes=axes, guessed_depth=picture.guessed_depth or axes != picture.axes)


def check_axes(given: str) -> str:
    """A user's letters for the axes, in upper case."""
    axes = given.upper()
    if set(axes) - set("TZCYX") or len(set(axes)) < len(axes) or not set(axes) & set(SPACE):
        raise ValueError(
            f"axes must be different letters from TZCYX, with Z, Y or X among them, not {axes!r}"
        )
    return axes


def arranged(picture: Picture, order: str, name: str) -> Array:
    """A view of the samples with exactly the axes `order`; ValueError if the format `name` would lose one."""
    if picture.alpha:
        raise ValueError(f"{name} cannot hold alpha; use .tif")
    data = picture.data.squeeze()
    axes = "".join(axis for axis, side in zip(picture.axes, picture.data.shape, strict=True) if side > 1)
    axes = axes.replace("S", "C").replace("Q", "Z")
    if len(set(axes) & set(order)) < len(axes):
        raise ValueError(f"{name} cannot hold axes {picture.axes} of shape {picture.data.shape}; use .tif")
    absent = "".join(axis for axis in order if axis not in axes)
    return data[(..., *[None] * len(absent))].transpose([(axes + absent).index(axis) for axis in order])


def with_axes(picture: Picture, axes: str) -> Picture:
    """`picture` with other meanings for its axes. It is still written under its file's own."""
    if len(axes) != picture.data.ndim:
        raise ValueError(f"axes {axes} do not fit shape {picture.data.shape}; give one letter an axis")
    pairs = list(zip(picture.axes, axes, strict=True))
    # A step belongs to the axis it was measured along, whatever that is now called.
    voxel = {new: picture.voxel[old] for old, new in pairs if old in picture.voxel and new in SPACE}
    stored = "".join(new if old == "Q" else old for old, new in pairs)
    if len(set(stored)) < len(stored):
        stored = picture.axes
    # Interleaved alpha stays alpha. A fourth plane is called alpha by tifffile whatever it holds.
    if pairs[-1] == ("S", "C") and any(picture.extras):
        axes = axes.replace("C", "S")
    return replace(picture, axes=axes, voxel=voxel, stored_axes=stored, guessed_depth=False)
