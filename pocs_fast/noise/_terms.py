"""The terms of a noise model, in the forms that stages take."""

import math
import sys
from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np

import pocs_fast  # for annotations alone

from .._core.info import warn
from .._core.types import Array, Shape
from .._stages import MapLevel, MapNoise, Repair, Stage, Unbias
from .._stages.noise_map import Curve
from .._stages.repair import Outliers
from . import _power

Model: TypeAlias = "pocs_fast.Noise"

# Shot noise's variance never falls below this share of its overall value, whatever the line says.
_FLOOR = 1e-3
# Heavy tails are taken for rare jumps, of this many deviations for each unit of excess kurtosis.
_JUMP_PER_KURTOSIS = 1.25
# Jumps of more deviations than this would be too rare in a probe to steady the risk estimate.
_LONGEST_JUMP = 3.5
_NO_BENDS = np.empty((0, 2))
# Outliers of unknown size are taken to lie this many sigmas out.
_USUAL_SIZE = 10
# None are taken to be rarer than this.
_RAREST = 1e-8
# Repair starts where an outlier becomes as likely as noise. That is measured from the mean, and the
# excess from the neighbours' range, so this many deviations sooner: 0.85 to the range and half the ramp.
_HEAD_START = 2.2


def each_channel(noise: Model, count: int) -> tuple[Model, ...]:
    """The noise of each of `count` channels."""
    if noise.channels and len(noise.channels) != count:
        raise ValueError(
            f"noise describes {len(noise.channels)} channels but x has {count}; is channel_axis right?"
        )
    return noise.channels or (noise,) * count


def check_parts(noises: Sequence[Model], parts: int) -> None:
    """Raise if the noise depends on an intensity, but the data are complex and have none."""
    if parts == 2 and any(noise.gain or noise.curve or noise.rician for noise in noises):
        raise ValueError("x is complex, but the noise is Rician or depends on the intensity; pass abs(x)")


def padded(x: Array) -> Array:
    """An array over the last spatial axes as (planes, rows, columns)."""
    return x[(None,) * (3 - x.ndim)]


def power(noise: Model) -> Array:
    """The power spectrum."""
    if noise.spectrum is not None:
        return padded(noise.spectrum / (float(np.add.reduce(noise.spectrum, None)) / noise.spectrum.size))
    return _power.from_correlation(noise.correlation) if any(noise.correlation) else _power.WHITE


def curve(noise: Model) -> Curve:
    """The variance over sigma² at each intensity."""
    sigma = noise.sigma or 1
    slope = noise.gain / sigma if noise.sigma else 0.0
    if not noise.curve:
        return Curve(noise.level, noise.sigma, 1.0, slope, _NO_BENDS, _FLOOR)
    knots, slopes = [(intensity - noise.level) / sigma for intensity, _ in noise.curve], _slopes(noise)
    slopes = [0.0, *slopes, max(slopes[-1], 0.0) if slopes else 0.0]
    bends = [(knot, after - before) for knot, (before, after) in zip(knots, pairwise(slopes), strict=True)]
    floor = min(_FLOOR, *[variance for _, variance in noise.curve])
    return Curve(noise.level, noise.sigma, noise.curve[0][1], slope, np.array(bends), floor)


def _slopes(noise: Model) -> list[float]:
    """Of each line in the table of variances, over intensities in sigmas."""
    return [
        (b - a) / ((right - left) / (noise.sigma or 1)) for (left, a), (right, b) in pairwise(noise.curve)
    ]


def photon(noise: Model) -> float:
    """The typical size of one photon, or its like: the variance's mean slope, where it rises."""
    if len(noise.curve) < 2:
        return max(noise.gain, 0.0)
    slopes = _slopes(noise)
    return sum([max(noise.gain + noise.sigma * slope, 0.0) for slope in slopes]) / len(slopes)


def jump(noise: Model) -> float:
    """The size of the rare jumps that would give the noise its heavy tails."""
    if noise.gain or noise.curve:
        return 0.0
    return noise.sigma * min(_JUMP_PER_KURTOSIS * noise.kurtosis, _LONGEST_JUMP)


def contributions(noises: Sequence[Model], mixing: Array) -> Array:
    """The share of each component's variance that comes from each channel."""
    largest = max([noise.sigma for noise in noises])
    parts = np.square(mixing * [noise.sigma / largest for noise in noises])
    shares: Array = parts / np.maximum(np.add.reduce(parts, 1, keepdims=True), sys.float_info.min)
    return shares


def level_stages(noises: Sequence[Model], extent: Shape) -> list[Stage]:
    """The stage that maps the level over an array of these planes, rows and columns, if it varies."""
    spans = set()
    for noise in noises:
        if noise.profile is not None:
            spans.add((1, 1, 1, *noise.extent)[-3:])
    if not spans:
        return []
    if len(spans) > 1:
        raise ValueError("the channels' profiles must have one extent")
    grids = tuple(np.ones((1, 1, 1), np.float32) if n.profile is None else padded(n.profile) for n in noises)
    shared = all(np.array_equal(grid, grids[0]) for grid in grids[1:])
    return [fitted_to(MapLevel(grids[:1] if shared else grids, spans.pop()), extent)]


def fitted_to(level: MapLevel, extent: Shape) -> MapLevel:
    """The level for an array of this extent: as it is, or else its lowest, with a warning."""
    if level.extent == extent:
        return level
    made, given = ("×".join(str(n) for n in sides if n > 1) or "1" for sides in (level.extent, extent))
    warn(
        f"the noise varies with position over {made} samples, but x has {given}; its lowest level is "
        "used throughout. Calibrate on data of this shape, or use pocs_fast.dask for tiles",
        UserWarning,
    )
    return level.least(extent)


def has_map(noise: Model) -> bool:
    """Whether the variance depends on the intensity or the position."""
    return bool(noise.gain or noise.curve or noise.profile is not None)


def is_plain(noise: Model) -> bool:
    """Whether noise is the same at every intensity, place and frequency."""
    return not (has_map(noise) or noise.kurtosis or noise.correlation)


def map_stages(noises: Sequence[Model], mixing: Array | None) -> list[MapNoise]:
    """The stage that makes the components' noise map, if the noise is uneven."""
    if not any(map(has_map, noises)):
        return []
    curves = tuple(map(curve, noises))
    if all(one.flat for one in curves) and all(noise.profile is None for noise in noises):
        return []
    return [MapNoise(curves, None if mixing is None else contributions(noises, mixing))]


def outliers(noise: Model, least_start: float = 0.5) -> Outliers:
    """How a channel's outliers are repaired."""
    size = noise.sigma / noise.outlier_size if noise.outlier_size else 1 / _USUAL_SIZE
    density = max(noise.outliers * min(size, 1), _RAREST)
    start = max(math.sqrt(-2 * math.log(density)) - _HEAD_START, least_start)
    return Outliers(noise.impulses, start, curve(noise), abs(noise.gain) / 2, noise.step / 2)


def repair_stages(noises: Sequence[Model]) -> list[Stage]:
    """The stage that repairs outliers, if there are any."""
    repairs = [outliers(noise) if noise.outliers else None for noise in noises]
    return [Repair(tuple(repairs))] if any(repairs) else []


def limits(noise: Model) -> list[tuple[float, float]]:
    """(limit, the deviation there) where the noise is clipped or rectified; negative for an upper limit."""
    ends = (0.0, None) if noise.rician else noise.clipped
    if ends == (None, None):
        return []
    at = curve(noise).at
    edges = [
        (end, side * noise.sigma * math.sqrt(at(end)))
        for end, side in zip(ends, (1, -1), strict=True)
        if end is not None
    ]
    return [(end, deviation) for end, deviation in edges if deviation]


def unbias_stages(noises: Sequence[Model]) -> list[Stage]:
    """The stages that remove the bias of clipping or of magnitudes, if there is any."""
    rows: dict[bool, list[tuple[float, ...]]] = {}
    for index, noise in enumerate(noises):
        for limit in limits(noise):
            rows.setdefault(noise.rician, []).append((index, *limit))
    return [Unbias(np.array(rows[rician]), rician) for rician in sorted(rows)] if rows else []


def mean_variance(noise: "pocs_fast.Noise") -> float:
    """The variance at the typical intensity, as a mean over the channels."""
    return float(np.mean([one.sigma**2 for one in noise.channels or [noise]]))
