"""Map a user's axes, and the axes of a mask, onto the kernels' (channels, planes, rows, columns)."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .arrays import as_flags
from .checks import integer, positive
from .types import Array, Shape

#: The spatial axes that the kernels take.
MOST_AXES = 3


class Layout(NamedTuple):
    """Which axes of an array are what.

    `space` lists all axes but the channel axis; `active` lists the one to three of them that
    the kernels see. The others have length 1.
    """

    ndim: int
    channel_axis: int | None
    space: Shape
    active: Shape

    @classmethod
    def of(cls, shape: Shape, channel_axis: int | None) -> "Layout":
        """The layout of an array, whose axes of length 1 are left out."""
        channel_axis = check_channel_axis(channel_axis, len(shape))
        space = spatial_axes(len(shape), channel_axis)
        active = tuple(axis for axis in space if shape[axis] > 1)
        if len(active) > MOST_AXES:
            raise ValueError(
                f"x has {len(active)} spatial axes (shape {shape}) and at most 3 are supported; "
                "name one as channel_axis, or name the spatial ones with denoise's axes"
            )
        return cls(len(shape), channel_axis, space, active or space[-1:])

    @property
    def axes(self) -> int:
        """The number of axes that the kernels see."""
        return len(self.active) or 1

    def sides(self, shape: Shape) -> Shape:
        """The planes, rows and columns of an array of this shape."""
        return (1, 1, 1, *(shape[axis] for axis in self.active))[-3:]

    def planar(self, x: Array) -> Array:
        """A view of `x` as (channels, planes, rows, columns)."""
        return self.stacked(x, ())

    def stacked(self, x: Array, frame_axes: Shape) -> Array:
        """A view of a series of such arrays as (channels, *frames, planes, rows, columns)."""
        order, index = _stacking(self, frame_axes)
        view: Array = x.transpose(order)[index]
        return view

    def restore(self, planar: Array, shape: Shape) -> Array:
        """The inverse of `planar`: a C-ordered array of the user's shape."""
        if self.channel_axis is None:
            return planar.reshape(shape)
        stacked = planar.reshape(shape[self.channel_axis], *(shape[axis] for axis in self.space))
        return np.ascontiguousarray(np.moveaxis(stacked, 0, self.channel_axis))

    def unplanar(self, planar: Array) -> Array:
        """`restore` for a planar array of any extent."""
        sides = dict(zip(self.active[::-1], planar.shape[::-1], strict=False))
        shape = [
            len(planar) if axis == self.channel_axis else sides.get(axis, 1) for axis in range(self.ndim)
        ]
        return self.restore(planar, tuple(shape))

    def locate(self, box: tuple[slice, ...]) -> tuple[slice, ...]:
        """The index of a user's array that picks a (planes, rows, columns) box."""
        sides = dict(zip(self.active[::-1], box[::-1], strict=False))
        return tuple(sides.get(axis, slice(None)) for axis in range(self.ndim))

    def without_channels(self) -> "Layout":
        """The layout of one channel."""
        active = tuple(self.space.index(axis) for axis in self.active)
        return Layout(len(self.space), None, tuple(range(len(self.space))), active)

    def scales(self, spacing: tuple[float, ...] | None) -> tuple[float, ...]:
        """One over the spacing, for each active axis."""
        if spacing is None:
            return (1.0,) * self.axes
        if len(spacing) != len(self.space):
            raise ValueError(
                f"spacing has {len(spacing)} entries but x has {len(self.space)} spatial axes; "
                "give one for each axis but channel_axis"
            )
        return tuple(1 / spacing[self.space.index(axis)] for axis in self.active) or (1.0,)


@functools.lru_cache(maxsize=64)
def _stacking(layout: Layout, frame_axes: Shape) -> tuple[Shape, tuple[Any, ...]]:
    """The order of axes and the index that make `Layout.stacked`."""
    own = frame_of(tuple(range(layout.ndim + len(frame_axes))), frame_axes)
    channel = () if layout.channel_axis is None else (own[layout.channel_axis],)
    leading = (slice(None) if channel else None, *[slice(None)] * len(frame_axes))
    padding = (None,) * (3 - len(layout.active))
    kept = (slice(None) if axis in layout.active else 0 for axis in layout.space)
    return (*channel, *frame_axes, *(own[axis] for axis in layout.space)), (*leading, *padding, *kept)


def check_channel_axis(channel_axis: int | None, ndim: int) -> int | None:
    """`channel_axis` counted from zero."""
    if channel_axis is None:
        return None
    axis = integer("channel_axis", channel_axis)
    if not -ndim <= axis < ndim:
        raise ValueError(f"channel_axis={axis} is not an axis of x, which has {ndim}")
    return axis % ndim


def spatial_axes(ndim: int, channel_axis: int | None) -> Shape:
    """All axes but the channel axis."""
    channel_axis = check_channel_axis(channel_axis, ndim)
    return tuple(axis for axis in range(ndim) if axis != channel_axis)


def frame_of(values: Shape, frame_axes: Shape) -> Shape:
    """Of one value for each axis of a series, such as its shape, those for the axes of a frame."""
    if not frame_axes:
        return values
    return tuple(value for axis, value in enumerate(values) if axis not in frame_axes)


def check_axes(axes: Any, ndim: int) -> Shape:
    """The spatial axes counted from zero, in the order given."""
    given = [integer("axes", axis) for axis in (axes if np.ndim(axes) else [axes])]
    for axis in given:
        if not -ndim <= axis < ndim:
            raise ValueError(f"axes names {axis}, which is not an axis of x, which has {ndim}")
    normalised = tuple(axis % ndim for axis in given)
    if not 1 <= len(normalised) <= 3 or len(set(normalised)) < len(normalised):
        raise ValueError(f"axes must name one to three different spatial axes, not {axes!r}")
    return normalised


def find_frame_axes(axes: Any, channel_axis: int | None, ndim: int) -> Shape:
    """The axes that are neither spatial nor channels. Without `axes` there are none."""
    if axes is None:
        return ()
    space, channel_axis = check_axes(axes, ndim), check_channel_axis(channel_axis, ndim)
    if channel_axis in space:
        raise ValueError(f"axis {channel_axis} is both in axes and the channel_axis; leave it out of axes")
    return tuple(axis for axis in range(ndim) if axis not in space and axis != channel_axis)


def axis_in_frame(axis: int | None, frame_axes: Shape, ndim: int) -> int | None:
    """Which axis of a frame the channel axis of a series is."""
    axis = check_channel_axis(axis, ndim)
    return None if axis is None else axis - sum(other < axis for other in frame_axes)


def check_spacing(spacing: Any) -> tuple[float, ...] | None:
    """`spacing` as a tuple of positive numbers."""
    if spacing is None:
        return None
    if np.ndim(spacing) != 1:
        raise TypeError(f"spacing must be a sequence with one number for each spatial axis, not {spacing!r}")
    return tuple(positive("spacing", step) for step in spacing)


def spread_mask(
    mask: Any, unmasked: Array | None, shape: Shape, layout: Layout, frame_axes: Shape
) -> Array | None:
    """Which samples are valid both by `mask` and by a masked array's own, in the array's shape."""
    if mask is None:
        return unmasked
    given = as_flags(mask)
    spread = np.broadcast_to(given.reshape(mask_shape(given.shape, shape, layout, frame_axes)), shape)
    return spread if unmasked is None else spread & unmasked


def mask_shape(given: Shape, shape: Shape, layout: Layout, frame_axes: Shape) -> Shape:
    """A mask's shape, with length 1 along the channels and frames that share it."""
    own = frame_of(tuple(range(len(shape))), frame_axes)
    channel = () if layout.channel_axis is None else (own[layout.channel_axis],)
    fits = [
        shared
        for shared in ((), channel, (*channel, *frame_axes), frame_axes)
        if given == frame_of(shape, shared)
    ]
    shapes = {tuple(1 if axis in shared else n for axis, n in enumerate(shape)) for shared in fits}
    if not shapes:
        less = "the channels, the frames or both" if frame_axes else "the channels"
        raise ValueError(f"mask has shape {given}; it must be {shape}, or that less {less}")
    if len(shapes) > 1:
        raise ValueError(
            f"mask of shape {given} could be for each frame or each channel; give it shape {shape}"
        )
    return shapes.pop()
