"""Undo the shift of the mean that clipping, or taking a magnitude, gives to Gaussian noise."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core import checks, fields
from .._core.fields import Check
from .._core.types import Array
from .._kernels.threads import effective_n_threads
from .base import Run, Stage, Work

# The variance that is left at a limit is taken as at least this share: the table ends there.
_LEAST_SHARE = 0.05
# Entries in an even table of it, several for each of a `Moments`.
_TABLE = 256


class Moments(NamedTuple):
    """What unit Gaussian noise around each true distance from a limit becomes."""

    truth: Array
    mean: Array
    variance: Array


@functools.cache
def clipping() -> Moments:
    """Noise that is cut off at the limit: the moments of a rectified Gaussian."""
    truth = np.linspace(-1, 4, 51)
    inside = np.array([(1 + math.erf(value / math.sqrt(2))) / 2 for value in truth])
    density = np.exp(-truth * truth / 2) / math.sqrt(2 * math.pi)
    mean = truth * inside + density
    return Moments(truth, mean, (truth * truth + 1) * inside + truth * density - mean**2)


@functools.cache
def magnitude() -> Moments:
    """The magnitude of complex noise: the moments of Rice's distribution, by quadrature."""
    truth, m = np.linspace(0, 8, 81), np.linspace(0, 16, 321)
    density = m * np.exp(-np.add.outer(truth**2, m**2) / 2) * np.i0(np.outer(truth, m))
    mean = (density * m).sum(axis=1) / density.sum(axis=1)
    return Moments(truth, mean, truth**2 + 2 - mean**2)


@functools.cache
def _share_table(rician: bool) -> tuple[Array, float]:
    """The share of the variance that is left at even distances of the mean from a limit, and the last."""
    moments = magnitude() if rician else clipping()
    distances = np.linspace(0, moments.mean[-1], _TABLE)
    return np.interp(distances, moments.mean, moments.variance, None if rician else _LEAST_SHARE), distances[
        -1
    ]


def variance_share(
    x: Array,
    axes: int,
    level: Array | None,
    limits: Sequence[tuple[float, float]],
    rician: bool,
    threads: int,
) -> Array:
    """The share of a batch's variance that each (limit, deviation there) leaves. `level` multiplies that."""
    shares, rows = np.empty_like(x), np.array([(limit, abs(deviation)) for limit, deviation in limits])
    _kernels.noise_maps.near_limits(
        x, axes, level, rows, *_share_table(rician), shares, effective_n_threads(threads, x.size)
    )
    return shares


@dataclass(frozen=True, eq=False)
class Unbias(Stage):
    """Moves smoothed values near a limit back towards it."""

    kind = "unbias"
    #: Rows of (channel, limit, the deviation there): negative for an upper limit.
    limits: Array
    #: Whether the data are magnitudes, rather than clipped.
    rician: bool

    def apply(self, work: Work, run: Run) -> Work:
        unbiased, moments = work.estimate.copy(), magnitude() if self.rician else clipping()
        # Of a magnitude, mean² - truth² is smooth, and tends to 1; the truth itself is not, near zero.
        biases = moments.mean**2 - moments.truth**2 if self.rician else moments.mean - moments.truth
        for channel, limit, deviation in self.limits.tolist():
            smooth = unbiased[int(channel)].reshape(-1)
            level = None if work.level is None else work.level[int(channel)].reshape(-1)
            team = effective_n_threads(run.threads, smooth.size)
            _kernels.pointwise.unbias(
                smooth, level, limit, deviation, moments.mean, biases, self.rician, team
            )
        return work.replace(estimate=unbiased)

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {"limits": fields.array((None, 3)), "rician": checks.flag}

    def check_fields(self, channels: int) -> None:
        if not np.isin(self.limits[:, 0], range(channels)).all():
            raise ValueError(f"limits names a channel that is not one of the {channels}")
