"""Deconvolve channels that have a PSF each, one by one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _options
from .._core import psf as psfs
from .._core.bounds import Bounds
from .._core.control import Control
from .._core.info import deferring, warn
from .._core.types import Array, Shape
from .._frames.reading import Frames, Masked
from .._frames.sampling import Sample
from .._inverse.rule import ISOTROPIC_TV
from .._options import Options
from ..noise import Noise, _terms
from . import _calibration
from ._calibration import Deconvolution
from ._deblurring import Deblurring, Solved


def check_options(
    shape: Shape, psf: Any, given: Mapping[str, Any], masks: _options.Masks | None = None
) -> tuple[Options, list[Array]]:
    """The options for an array of this shape, and one PSF or one a channel, as (planes, rows, columns)."""
    options = _options.check_for_frames(shape, given, ISOTROPIC_TV, masks)
    layout, traits = options.layout, options.cost._effective_traits()
    if traits.fixed_shape:
        raise ValueError("cost is tied to one shape, but deconvolution also estimates what lies beyond x")
    if options.frame_axes and given.get("callback") is not None:
        raise ValueError("callback cannot follow a series; pass one frame")
    if not (isinstance(psf, list | tuple) and any(np.ndim(one) == len(layout.space) for one in psf)):
        return options, [_kernel(psf, options)]
    if layout.channel_axis is None:
        raise ValueError("psf is a list of PSFs, one for each channel; pass channel_axis too")
    if len(psf) != (channels := shape[_channel_axis(options, len(shape))]):
        raise ValueError(f"psf is a list of {len(psf)} PSFs, but x has {channels} channels")
    if channels > 1 and (traits.channel_axis is not None or given.get("callback") is not None):
        raise ValueError(
            "channels with a PSF each are solved apart, so no callback or cost can take them all"
        )
    return options, [_kernel(one, options) for one in psf]


def _channel_axis(options: Options, ndim: int) -> int:
    assert options.layout.channel_axis is not None
    return [axis for axis in range(ndim) if axis not in options.frame_axes][options.layout.channel_axis]


def _kernel(psf: Any, options: Options) -> Array:
    layout = options.layout
    if np.ndim(psf) != len(layout.space):
        fewer = np.ndim(psf) < len(layout.space)
        hint = "; for colour pass channel_axis, and for a series axes" if fewer else ""
        hint = hint or "; for a PSF for each channel, pass a list" * (layout.channel_axis is not None)
        raise ValueError(f"psf has {np.ndim(psf)} axes but x has {len(layout.space)} spatial ones{hint}")
    kernel = psfs.check_psf(psf, len(layout.space))
    psfs.warn_of_faults(kernel)
    # Along an axis of length 1, the scene is taken not to change.
    idle = tuple(number for number, axis in enumerate(layout.space) if axis not in layout.active)
    return psfs.normalised(layout.without_channels().planar(kernel.sum(axis=idle, keepdims=True))[0])


def calibrate(
    frames: Frames, kernels: Sequence[Array], options: Options, shape: Shape, settle: bool
) -> Deblurring:
    """Calibrate with one PSF for all channels, or with one for each."""
    if len(kernels) == 1:
        return _calibration.calibrate(frames, kernels[0], options, shape, settle)
    axis, parts = _channel_axis(options, len(shape)), []
    stated = _terms.each_channel(options.noise, len(kernels)) if isinstance(options.noise, Noise) else None
    for channel, kernel in enumerate(kernels):
        box = tuple(slice(channel, channel + 1) if a == axis else slice(None) for a in range(len(shape)))
        bounds = options.bounds and Bounds.within(options.bounds, box)
        own = options._replace(bounds=bounds, noise=options.noise if stated is None else stated[channel])
        with deferring() as warnings:
            thin = (*shape[:axis], 1, *shape[axis + 1 :])
            parts.append(_calibration.calibrate(_Channel(frames, channel), kernel, own, thin, settle))
        _pass_on(warnings, channel)
    return _ByChannel(options, parts)


def _pass_on(warnings: list[tuple[str, type[Warning]]], channel: int) -> None:
    for message, category in warnings:
        warn(f"in channel {channel}, {message}", category)


class _Channel(Frames):
    """One channel of some frames."""

    def __init__(self, frames: Frames, channel: int) -> None:
        self._frames, self._kept = frames, slice(channel, channel + 1)
        self.counts, self.extent = frames.counts, frames.extent

    def read(self, numbers: Sequence[int] | Array, corners: Array, sides: Shape, threads: int = 1) -> Masked:
        data, valid = self._frames.read(numbers, corners, sides, threads)
        return data[self._kept], None if valid is None else valid[self._kept]

    def least(self) -> float:
        return self._frames.least()


class _ByChannel(Deblurring):
    """A calibration for each channel."""

    def __init__(self, options: Options, parts: list[Deconvolution]) -> None:
        self.options, self._parts = options, parts
        self._gather()

    def _gather(self) -> None:
        self.noise = Noise.per_channel(part.noise for part in self._parts)
        self.notes = tuple(
            f"channel {at}: {note}" for at, part in enumerate(self._parts) for note in part.notes
        )
        self.steps = max(part.steps for part in self._parts)

    def halo(self) -> Shape:
        return tuple(np.max([part.halo() for part in self._parts], axis=0).tolist())

    def solve(
        self,
        window: Sample,
        position: Sequence[int],
        control: Control,
        show: Callable[[Array], Array] = np.asarray,
    ) -> Solved:
        solved = []
        for channel, part in enumerate(self._parts):
            kept = slice(channel, channel + 1)
            own = window._replace(
                patches=window.patches[kept], valid=None if window.valid is None else window.valid[kept]
            )
            with deferring() as warnings:
                solved.append(part.solve(own, position, self.control(control.threads)))
            _pass_on(warnings, channel)
        self._gather()
        used = [np.ones(one.frame.shape, bool) if one.used is None else one.used for one in solved]
        return replace(
            max(solved, key=Solved.effort),
            frame=show(np.concatenate([one.frame for one in solved])),
            notes=tuple(f"channel {at}: {note}" for at, one in enumerate(solved) for note in one.notes),
            used=None if all(one.used is None for one in solved) else np.concatenate(used),
        )
