"""A deconvolution in units of the noise, on (channels, planes, rows, columns) arrays that cover the grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.arrays import as_real
from .._core.types import Array
from .._kernels.threads import share
from .._stages.mix import mixed
from ._grid import Grid


class Channel(NamedTuple):
    """One channel's frame, and how it is scaled."""

    frame: Array  # in the user's units, with its holes filled in
    weights: Array | None  # one over the relative variance; zero where a sample is missing
    offset: float
    sigma: float

    def scaled(self) -> Array:
        """The frame in units of the noise."""
        return (self.frame - self.offset) / self.sigma


class Problem(NamedTuple):
    """The data, and the bounds."""

    grid: Grid
    channels: list[Channel]
    rotation: Array | None  # from the channels to the components that are smoothed
    low: Array | None = None
    high: Array | None = None

    def start(self) -> Array:
        """The frames, continued over the grid."""
        return np.stack([self.grid.extended(channel.scaled()) for channel in self.channels])

    def components(self, x: Array) -> Array:
        """The components of some channels."""
        return x if self.rotation is None else mixed(self.rotation, x, self.grid.threads)

    def smoothed(self, x: Array, smooth: Callable[[Array], Array]) -> Array:
        """A smoothing of the components of `x`, within the bounds."""
        found = smooth(self.components(x))
        if self.rotation is not None:
            found = mixed(self.rotation.T, found, self.grid.threads)
        if self.low is not None:
            np.maximum(found, self.low, out=found)
        if self.high is not None:
            np.minimum(found, self.high, out=found)
        return found

    def pull(self, index: int, blurred: Array, penalty: float) -> None:
        """Move a channel's blurred scene to the least of its squared misfit plus `penalty` squared moves."""
        frame, weights, offset, sigma = self.channels[index]
        team = share(self.grid.threads, frame.size)
        _kernels.deblur.pull(frame, weights, offset, 1 / sigma, penalty, blurred[self.grid.frame], team)

    def solve(self, blurred: Array, sharp: Array, ratio: float) -> None:
        """Set two spectra to blur(x) and x, of least ``|blur(x) - blurred|² + ratio |x - sharp|²``."""
        team = share(self.grid.threads, 4 * sharp.size)
        _kernels.deblur.solve(as_real(self.grid.transfer), ratio, as_real(blurred), as_real(sharp), team)

    def misfit(self, x: Array) -> Array:
        """How far the blur of `x` is from each frame, in deviations of each sample."""
        found = []
        for channel, one in zip(self.channels, x, strict=True):
            misfit = self.grid.blur(one)[self.grid.frame] - channel.scaled()
            found.append(misfit if channel.weights is None else misfit * np.sqrt(channel.weights))
        return np.stack(found)

    def nudged(self, nudge: Array) -> "Problem":
        """The same problem with so many deviations added to each sample that is not missing."""
        channels = []
        for channel, one in zip(self.channels, nudge, strict=True):
            if channel.weights is not None:
                one = one / np.sqrt(np.where(channel.weights > 0, channel.weights, 1))
            channels.append(channel._replace(frame=channel.frame + channel.sigma * one))
        return self._replace(channels=channels)

    def restored(self, x: Array) -> Array:
        """The frames of `x` in the user's units."""
        found = x[:, *self.grid.frame].copy()
        for channel, one in zip(self.channels, found, strict=True):
            one *= channel.sigma
            one += channel.offset
        return found
