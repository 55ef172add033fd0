"""Work out the noise's deviation at each sample, from its position and its intensity."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .. import _kernels
from .._core import checks
from .._core.arrays import native
from .._core.layout import Layout
from .._core.plain import numbers
from .._core.types import Array, Shape
from .._kernels.threads import share
from .base import Run, Stage, Work
from .mix import mixed
from .neighbours import MEAN_REACH, local_mean

# A slope is taken over this many sigmas: far above rounding, and short of the next bend.
_STEP = 0.1


class Curve(NamedTuple):
    """The variance over sigma² as a broken line in ``u = (intensity - anchor) / sigma``."""

    anchor: float
    sigma: float
    base: float  # the value at u = 0, before any bend
    slope: float
    bends: Array  # rows of (u, change of slope there)
    floor: float

    @property
    def flat(self) -> bool:
        """Whether it is 1 everywhere."""
        return self.base == 1 and not self.slope and not len(self.bends)

    def __call__(self, intensity: Array, threads: int = 1, *, root: bool = False) -> Array:
        x = native(intensity)
        found = np.empty_like(x)
        _kernels.noise_maps.broken_line(*self._on(x), root, found.reshape(-1), share(threads, x.size))
        return found

    def event(self, intensity: Array, threads: int = 1) -> Array:
        """The size of one photon, or its like: the variance's slope where it rises.

        In a natural exponential family, such as Poisson's or the gamma, the third cumulant is the variance
        times its slope. Jumps of that size have the same skewness.
        """
        x = native(intensity)
        found, team = np.empty_like(x), share(threads, x.size)
        _kernels.noise_maps.rise(*self._on(x), _STEP, self.sigma / _STEP, found.reshape(-1), team)
        return found

    def _on(self, x: Array) -> tuple[Array, dict[str, float], Array]:
        """Intensities and the curve, as the kernels take them."""
        line = {"anchor": self.anchor, "unit": self.sigma or 1, "base": self.base, "slope": self.slope}
        return x.reshape(-1), line | {"floor": self.floor}, self.bends.astype(x.dtype)

    @classmethod
    def from_json(cls, fields: list[Any]) -> Self:
        """A curve from its fields in order, checked."""
        anchor, sigma, base, slope, bends, floor = fields
        return cls(
            checks.finite("anchor", anchor),
            checks.non_negative("sigma", sigma),
            checks.finite("base", base),
            checks.finite("slope", slope),
            numbers("bends", bends, (None, 2)),
            checks.non_negative("floor", floor),
        )


def interpolate(grid: Array, extent: Shape, corner: Shape, sides: Shape) -> Array:
    """A box of the array of shape `extent` that interpolates a grid whose nodes span it evenly."""
    for axis, (nodes, n, start, side) in enumerate(zip(grid.shape, extent, corner, sides, strict=True)):
        index = np.arange(start, start + side)
        if nodes == n:
            grid = grid.take(index, axis)
        elif nodes > 1:
            position = index * ((nodes - 1) / max(n - 1, 1))
            before = np.minimum(position.astype(np.intp), nodes - 2)
            fraction = (position - before).astype(grid.dtype).reshape(-1, *[1] * (2 - axis))
            grid = (1 - fraction) * grid.take(before, axis) + fraction * grid.take(before + 1, axis)
    return np.broadcast_to(grid, sides)


@dataclass(frozen=True, eq=False)
class MapLevel(Stage):
    """The part of the deviation that depends on position: a grid for each channel, or one for all."""

    kind = "level"
    grids: tuple[Array, ...]
    #: The planes, rows and columns of the array that the grids span.
    extent: Shape

    def apply(self, work: Work, run: Run) -> Work:
        level = np.empty_like(work.observed)
        for grid, channel in zip(self.grids, level, strict=False):
            for corner, item in zip(work.corners.tolist(), channel, strict=True):
                item[...] = interpolate(grid, self.extent, corner, item.shape)
        level[len(self.grids) :] = level[0]
        return work.replace(level=level)

    def least(self, extent: Shape) -> "MapLevel":
        """The lowest level throughout an array of another extent, where positions mean nothing."""
        return MapLevel(tuple(grid.min(keepdims=True) for grid in self.grids), extent)

    @classmethod
    def from_json(cls, fields: dict[str, Any], channels: int) -> Self:
        grids = tuple(numbers("grids", one, (None,) * 3, 0).astype(np.float32) for one in fields["grids"])
        extent = checks.shape("extent", fields["extent"])
        if len(grids) not in (1, channels) or len(extent) != 3:
            raise ValueError("a level needs one grid, or one for each channel, and an extent of three sides")
        return cls(grids, extent)


@dataclass(frozen=True, eq=False)
class MapNoise(Stage):
    """Each channel's curve at the local mean, times its level, passed on to the components."""

    kind = "noise map"
    curves: tuple[Curve, ...]
    #: The part of each component's variance that comes from each channel; None if they are not mixed.
    contributions: Array | None

    def apply(self, work: Work, run: Run) -> Work:
        direct = work.level is None and self.contributions is None  # then the kernel takes the root
        channels = [
            np.ones_like(x)
            if curve.flat
            else curve(local_mean(x, work.layout.axes, run.threads), run.threads, root=direct)
            for curve, x in zip(self.curves, work.observed, strict=True)
        ]
        variance = np.stack(channels) if len(channels) > 1 else channels[0][None]
        if direct:
            return work.replace(noise_map=variance)
        if work.level is not None:
            variance *= np.square(work.level)
        if self.contributions is not None:
            variance = mixed(self.contributions, variance, run.threads)
        return work.replace(noise_map=np.sqrt(variance, out=variance))

    def reach(self, layout: Layout) -> Shape:
        return (MEAN_REACH,) * 3

    @classmethod
    def from_json(cls, fields: dict[str, Any], channels: int) -> Self:
        curves, parts = tuple(map(Curve.from_json, fields["curves"])), fields["contributions"]
        if len(curves) != channels:
            raise ValueError(f"curves has {len(curves)} entries for {channels} channels")
        return cls(curves, None if parts is None else numbers("contributions", parts, (channels,) * 2, 0))
