"""How the variance changes from block to block: a curve over the intensity, a level, and any fold."""

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._core.types import Array
from . import _level, _limits
from ._blocks import Blocks
from ._channel import Channel
from ._curve import UNIT, Table
from ._model import Noise

# A block near a limit is not read if less than this share of its variance is left.
_LEAST_SHARE = 0.3


@dataclass(frozen=True, eq=False)
class Evenness:
    """The variance that a channel's blocks are expected to have, in their units."""

    channel: Channel
    curve: Table = UNIT
    level: Array | None = None  # a grid of log variances
    clipped: _limits.Limits = (None, None)
    _expected: dict[Blocks, tuple[Array, Array | float]] = field(default_factory=dict, init=False)

    @property
    def varies(self) -> bool:
        """Whether there is a curve or a level."""
        return not self.curve.flat or self.level is not None

    @functools.cached_property
    def folds(self) -> list[float]:
        """The intensities at which the noise is folded back."""
        ends = (0.0, None) if self.channel.rician else self.clipped
        return [float(self.channel.in_units(end)) for end in ends if end is not None]

    def expected(self, blocks: Blocks) -> tuple[Array, Array | float]:
        """Each block's variance before any fold, and the share of it that the fold leaves."""
        if blocks not in self._expected:
            x = self.channel.in_units(blocks.mean)
            level = 1.0 if self.level is None else np.exp(self.channel.cells(blocks).at(self.level))
            limits = [(end, np.sqrt(self.curve.at(end) * level)) for end in self.folds]
            variance = self.curve(x) if self.level is None else self.curve(x) * level
            self._expected[blocks] = variance, _limits.variance_share(x, limits, self.channel.rician)
        return self._expected[blocks]

    @functools.cached_property
    def mean(self) -> float:
        """The mean expected variance."""
        return float(self.expected(self.channel.fine()[0])[0].mean())

    def relative(self, blocks: Blocks) -> Array | float:
        """What each block is expected to show, over the mean."""
        if not self.varies and not self.folds:
            return 1.0
        variance, left = self.expected(blocks)
        found: Array = variance * (left / self.mean)
        return found

    def scales(self, blocks: Blocks, usable: Array) -> Array:
        """What makes the blocks' energies those of a mean block; zero for those that are not to be read."""
        if self.folds and (read := usable & (self.expected(blocks)[1] >= _LEAST_SHARE)).any():
            usable = read
        found: Array = usable / self.relative(blocks)
        return found

    def describe(self, variance: float, rest: Noise) -> Noise:
        """The noise of this evenness and mean variance, in the data's units; `rest` gives all else."""
        channel, table = self.channel, self.curve
        terms: dict[str, Any] = {"sigma": channel.sigma(variance), "clipped": self.clipped}
        terms |= {"gain": 0.0, "level": 0.0, "curve": (), "profile": None}
        if not terms["sigma"] or not self.varies:
            return replace(rest, **terms)
        typical = self.mean
        if self.level is not None:
            typical = float(table(channel.in_units(channel.fine()[0].mean)).mean())
            profile = _level.profile(self.level) * math.sqrt(typical / self.mean)
            axes = max(sum(n > 1 for n in channel.extent), channel.axes)
            terms |= {"profile": profile.reshape(profile.shape[-axes:]), "extent": channel.extent[-axes:]}
        if table.straight:
            level = float(table.intensities[0] + (typical - table.variances[0]) / table.slope)
            gain = channel.unit * variance * table.slope / typical
            terms |= {"gain": gain, "level": channel.low + channel.unit * level}
        elif not table.flat:
            intensities, first = np.unique(channel.low + channel.unit * table.intensities, return_index=True)
            curve = tuple(zip(intensities, table.variances[first] / typical, strict=True))
            terms |= {"curve": curve, "level": float(intensities[0])}
        return replace(rest, **terms)
