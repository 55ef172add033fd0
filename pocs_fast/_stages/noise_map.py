"""Work out the noise's deviation at each sample, from its position and its intensity."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core import checks, fields
from .._core.arrays import native
from .._core.fields import Check
from .._core.layout import Layout
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from .base import Run, Stage, Work
from .mix import identity
from .neighbours import MEAN_REACH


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

    def at(self, intensity: float) -> float:
        """Its value at one intensity."""
        u = (intensity - self.anchor) / (self.sigma or 1)
        bent = sum(bend * max(u - knot, 0) for knot, bend in self.bends.tolist())
        return float(max(self.base + self.slope * u + bent, self.floor))


check_curve = fields.record(
    Curve,
    anchor=checks.finite,
    sigma=checks.non_negative,
    base=checks.finite,
    slope=checks.finite,
    bends=fields.array((None, 2)),
    floor=checks.non_negative,
)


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
            team = effective_n_threads(run.threads, channel.size)
            _kernels.noise_maps.interpolate(
                native(grid), self.extent, np.ascontiguousarray(work.corners), channel, team
            )
        level[len(self.grids) :] = level[0]
        return work.replace(level=level)

    def least(self, extent: Shape) -> "MapLevel":
        """The lowest level throughout an array of another extent, where positions mean nothing."""
        return MapLevel(tuple(grid.min(keepdims=True) for grid in self.grids), extent)

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {
            "grids": fields.each(
                lambda name, grid: fields.numbers(name, grid, (None,) * 3, 0).astype(np.float32), 1, channels
            ),
            "extent": fields.each(checks.count, 3),
        }


@dataclass(frozen=True, eq=False)
class MapNoise(Stage):
    """Each channel's curve at the local mean, times its level, passed on to the components."""

    kind = "noise map"
    curves: tuple[Curve, ...]
    #: The part of each component's variance that comes from each channel; None if they are not mixed.
    contributions: Array | None

    def apply(self, work: Work, run: Run) -> Work:
        return work.replace(
            noise_map=self.deviations(work.observed, work.level, work.layout.axes, run.threads)
        )

    def with_events(self, work: Work, weights: Array, threads: int) -> tuple[Work, Array]:
        """`apply`, and the size of one photon or its like: the variance's slope, where it rises.

        In a natural exponential family, such as Poisson's or the gamma, the third cumulant is the variance
        times its slope. Jumps of that size have the same skewness. Each component's is the sum of the
        channels' with its row of `weights`.
        """
        factors, events = weights * [curve.sigma for curve in self.curves], np.empty_like(work.observed)
        maps = self.deviations(work.observed, work.level, work.layout.axes, threads, factors, events)
        return work.replace(noise_map=maps), events

    def deviations(self, x: Array, level: Array | None, axes: int, threads: int, *events: Array) -> Array:
        """The noise map of (channels, batch, planes, rows, columns)."""
        most = max([len(one.bends) for one in self.curves])
        rows = [
            [anchor, sigma or 1, base, slope, floor, len(bends), *bends.ravel().tolist()]
            + [0, 0] * (most - len(bends))
            for anchor, sigma, base, slope, bends, floor in self.curves
        ]
        maps, team = np.empty_like(x), effective_n_threads(threads, 2 * x.size)
        parts = identity(len(x)) if self.contributions is None else np.ascontiguousarray(self.contributions)
        _kernels.noise_maps.deviations(x, axes, level, np.array(rows, float), parts, maps, team, *events)
        return maps

    def reach(self, layout: Layout) -> Shape:
        return (MEAN_REACH,) * 3

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {
            "curves": fields.each(check_curve, channels),
            "contributions": fields.optional(fields.array((channels, channels), 0)),
        }
