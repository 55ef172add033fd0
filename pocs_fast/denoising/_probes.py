"""Draws of the noise, with which Stein's risk estimate probes a smoothing."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.types import Array
from .._kernels.threads import share
from .._stages import Run, Work, apply_all
from .._stages.mix import mixed
from .._stages.neighbours import flat_ranks, local_mean
from .._stages.unbias import variance_share
from ..noise import Noise, _terms
from ..noise._sample import Orientation
from . import _draw, _masks

# A twin run starts this many probes away: near enough to be linear, and far above rounding. Skewed
# noise is probed by rare jumps, and gets a nudge longer by its skewness, up to the second number.
_NUDGE, _LONGEST_NUDGE = 0.1, 0.3
# Flat regions are looked for if this share of neighbours are equal, among every so many samples.
_EQUAL, _GLIMPSE = 0.02, 37
# A variance that follows the intensity is known only roughly, and too low a guess costs more than too
# high a one: the search stops far too soon. So it assumes this much more deviation.
_MARGIN = 1.05
# Heavy tails are taken for jumps that hold this share of the variance; the kurtosis then gives their size.
_IN_JUMPS = 0.25
# Jumps of more deviations than this would be too rare in a probe to steady the risk estimate.
_LONGEST_JUMP = 5.0


class Probed(NamedTuple):
    """Data to calibrate on, as (batch, planes, rows, columns), and draws of their noise."""

    data: Array
    probes: Sequence[Array]  # in units of sigma, with a mean square of 1
    sigma: float
    skew: float = 0.0  # the size of a typical sample's skewness
    pooled_skew: float = 0.0  # that of all samples together, which is larger if few have most of the noise
    nudge: float = _NUDGE
    noise_map: Array | None = None
    twin_maps: Sequence[Array] = ()  # the noise map of the data nudged by each probe, where that differs

    def twin_map(self, probe: int) -> Array | None:
        """The noise map of a twin. A photon raises the map around itself, and so is smoothed sooner."""
        return self.twin_maps[probe] if self.twin_maps else self.noise_map


class Prober:
    """Draws the noise of the components of a sample."""

    def __init__(
        self,
        work: Work,
        valid: Array | None,
        channels: Sequence[Noise],
        components: Sequence[Noise],
        mixing: Array | None,
        orientation: Orientation,
        threads: int,
    ) -> None:
        self._work, self._valid, self._components, self._threads = work, valid, components, threads
        self._orientation = orientation
        self._mixing = np.eye(len(channels)) if mixing is None else mixing
        self._unmixing = None if mixing is None else np.linalg.inv(mixing)
        self._contributions = self._mixing if mixing is None else _terms.contributions(channels, mixing)
        self._mapping = _terms.map_stages(channels, mixing)
        self._left, self._events = zip(
            *(self._tails(i, noise) for i, noise in enumerate(channels)), strict=True
        )

    def _tails(self, index: int, noise: Noise) -> tuple[Array | float, Array | float]:
        """At each sample of a channel: the share of the variance that limits leave, and an event's size."""
        work, curve, limits = self._work, _terms.curve(noise), _terms.limits(noise)
        jump = noise.sigma * min(math.sqrt(noise.kurtosis / _IN_JUMPS), _LONGEST_JUMP)
        jumps = jump and jump * (
            np.ones_like(work.observed[index]) if work.level is None else work.level[index]
        )
        if curve.flat and not limits:
            return 1.0, jumps
        mean = local_mean(work.observed[index], work.layout.axes, self._threads)
        level = 1.0 if work.level is None else np.maximum(work.level[index], np.finfo(mean.dtype).eps)
        left = variance_share(mean, [(end, size * level) for end, size in limits], noise.rician)
        if curve.flat:
            return left, jumps
        events = curve.event(mean, self._threads)
        return left, events if work.level is None else events * level**2

    def _skew(self, index: int) -> tuple[Array | None, float, float]:
        """A component's skewness at each sample, if it has any; its typical size; and the pooled one."""
        sigma, noise_map = self._components[index].sigma, self._work.noise_map
        triples = zip(
            self._mixing[index].tolist(), self._contributions[index].tolist(), self._events, strict=True
        )
        terms = [
            (part * entry, event) for entry, part, event in triples if part and isinstance(event, np.ndarray)
        ]
        if not terms or not sigma:
            return None, 0.0, 0.0
        factor, events = terms[0] if len(terms) == 1 else (1.0, np.sum([a * b for a, b in terms], axis=0))
        skew = np.empty_like(events)
        local = (np.ones_like(events) if noise_map is None else noise_map[index]).reshape(-1)
        variance, second, third = _kernels.noise_maps.skewness(
            events.reshape(-1),
            factor / sigma,
            local,
            vectors.rounding(local),
            skew.reshape(-1),
            share(self._threads, skew.size),
        )
        return skew, abs(second) / variance, abs(third) / variance * math.sqrt(skew.size / variance)

    def probed(self, group: slice, count: int, nudge: float | None = None) -> Probed:
        """A group of components as one batch, with `count` probes."""
        work, indices = self._work, range(group.start, group.stop)
        sigma, shape = max(self._components[i].sigma for i in indices), (-1, *work.noisy.shape[2:])
        skews, typical, pooled = zip(*map(self._skew, indices), strict=True)
        nudge = nudge or min(_NUDGE * max(1, *typical), _LONGEST_NUDGE)
        drawn = [self._draw(i, count, skew, nudge) for i, skew in zip(indices, skews, strict=True)]
        if len(drawn) > 1:
            scaled = [
                probes * (self._components[i].sigma / (sigma or 1))
                for i, probes in zip(indices, drawn, strict=True)
            ]
            drawn = [np.concatenate(scaled, axis=1)]
        size = vectors.norm(drawn[0], self._threads) / math.sqrt(drawn[0].size)
        probes = drawn[0]
        if size not in (0, 1):
            probes /= size
        found = Probed(
            work.noisy[group].reshape(shape),
            list(probes),
            sigma * size * (_MARGIN if any(typical) else 1),
            max(typical),
            max(pooled),
            nudge,
        )
        if work.noise_map is None:
            return found
        twin_maps = [
            self._twin_map(group, probe, nudge * sigma * size).reshape(shape)
            for probe in probes
            if any(typical)
        ]
        return found._replace(noise_map=work.noise_map[group].reshape(shape), twin_maps=twin_maps)

    def _twin_map(self, group: slice, probe: Array, length: float) -> Array:
        """A group's noise map after so much of a probe is added to it."""
        work = self._work
        change = probe.reshape(work.noisy[group].shape)
        if len(change) < len(work.noisy):
            change = np.pad(change, [(group.start, len(work.noisy) - group.stop), *[(0, 0)] * 4])
        if self._unmixing is not None:
            change = mixed(self._unmixing, change, self._threads)
        observed = vectors.combine(1, work.observed, length, change, self._threads)
        noise_map = apply_all(self._mapping, work.replace(observed=observed), Run(self._threads)).noise_map
        assert noise_map is not None
        return noise_map[group]

    def _draw(self, index: int, count: int, skew: Array | None, nudge: float) -> Array:
        work, data, power = self._work, self._work.noisy[index], _terms.power(self._components[index])
        probes = _draw.draw(
            data,
            count,
            index,
            power,
            skew,
            factor=1 / nudge,
            orientation=self._orientation,
            threads=self._threads,
        )
        if work.noise_map is not None:
            probes *= work.noise_map[index]
        if any(np.ndim(left) for left in self._left):
            probes *= np.sqrt(
                sum(part * left for part, left in zip(self._contributions[index], self._left, strict=True))
            )
        glimpse = data.reshape(-1)
        if np.count_nonzero(glimpse[:-1:_GLIMPSE] == glimpse[1::_GLIMPSE]) > _EQUAL * data.size / _GLIMPSE:
            probes *= self._uneven(data)
        if self._valid is not None:  # a filled-in sample has the noise of those it was filled from
            probes = np.array([_masks.fill(probe, self._valid[index], self._threads) for probe in probes])
        return probes

    def _uneven(self, data: Array) -> Array:
        """Where the data are not flat, and so have noise."""
        axes = self._work.layout.axes
        found: Array = flat_ranks(data, axes, self._threads)[1] > 0
        if self._work.noise_map is not None:  # among sparse photons most neighbourhoods are flat too
            changes = np.empty_like(data)
            changes.reshape(-1)[1:] = data.reshape(-1)[1:] != data.reshape(-1)[:-1]
            changes[..., 0] = data[..., 0] != data[..., -1]
            found |= local_mean(changes, axes, self._threads) > 0
        return found
