"""Draws of the noise, with which Monte-Carlo SURE perturbs a sample."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.types import Array, Shape
from .._frames import holes
from .._frames.sampling import Orientation
from .._kernels.threads import effective_n_threads
from .._stages import MapNoise, Mix, Run, Stage, Work
from .._stages.mix import identity, mixed
from .._stages.unbias import variance_share
from ..noise import Noise, _power, _terms

# The ε of Monte-Carlo SURE, in probes: small enough to be linear, and far above rounding.
_EPSILON = 0.1
# Skewed noise is probed by rare jumps, and gets a larger ε with its skewness, up to this.
_LARGEST_EPSILON = 0.3
# A smaller skewness changes the risk by less than its estimate's own error, and is left out of a probe.
_LEAST_SKEW = 0.1
# Noise is strong if sigma is this share of the data's deviation or more, and otherwise is partly faint.
_STRONG = 0.6
# Skewed noise is known only roughly. If it is strong, too low a guess costs more than too high a one: the
# search stops far too soon. So it assumes this much more deviation.
_MARGIN = 0.05
# Tails of faint noise may be the scene's detail. They fade out, and this much less deviation is assumed,
_CAUTION = 0.1
# unless their jumps are this many deviations, and so stand out.
_CLEAR_JUMP = 3.5
# The data's deviation is found from about this many samples.
_GLIMPSE = 4096
# The phases of patterns up to this size are kept for later calls.
_MOST_KEPT = 1 << 15

# Between these numbers of a grid's steps, noise leaves many neighbours exactly equal.
_TIED = 0.25, 0.8

#: The ε for a refinement; thresholds need a larger one than smooth maps.
REFINING_EPSILON = 0.2


class Probed(NamedTuple):
    """Data to calibrate on, as (batch, planes, rows, columns), and draws of their noise."""

    data: Array
    probes: Array  # (count, *data.shape): in units of sigma, with a mean square of 1
    sigma: float
    skew: float = 0.0  # the size of a typical sample's skewness
    pooled_skew: float = 0.0  # that of all samples together, which is larger if few have most of the noise
    epsilon: float = _EPSILON
    noise_map: Array | None = None
    mean_deviation: float = 1.0  # the noise map's mean
    perturbed_maps: Array | None = (
        None  # the noise map of the data perturbed by each probe, where that differs
    )

    def perturbed_map(self, probe: int) -> Array | None:
        """That of the perturbed data. A photon raises the map around itself, and so is smoothed sooner."""
        return self.noise_map if self.perturbed_maps is None else self.perturbed_maps[probe]


class Prober:
    """Maps and mixes a sample as a plan will, and draws the noise of its components."""

    def __init__(
        self,
        work: Work,
        valid: Array | None,
        channels: Sequence[Noise],
        components: Sequence[Noise],
        *,
        steps: Sequence[float],
        maps: Sequence[MapNoise],
        mixing: Array | None,
        orientation: Orientation,
        threads: int,
    ) -> None:
        self.channels, self.components = channels, components
        self._valid, self._orientation, self._threads = valid, orientation, threads
        self._shares = _variance_shares(work, channels, mixing, threads)
        self._dither = _dither(work.observed, channels, steps, mixing, orientation)
        self._events, weights = None, None
        # The skewness that photons give each component, and that jumps do.
        self._by_photons, self._by_jumps = (
            list(map(_terms.photon, channels)),
            list(map(_terms.jump, channels)),
        )
        if any(self._by_photons) or any(self._by_jumps):
            units = np.array([[1 / one.sigma if one.sigma else 0.0] for one in self.components])
            parts = (
                identity(len(units)) if mixing is None else _terms.contributions(channels, mixing) * mixing
            )
            weights = units * parts
            self._by_photons, self._by_jumps = np.dot([self._by_photons, self._by_jumps], weights.T).tolist()
        for mapping in maps:
            if weights is not None and max(map(abs, self._by_photons)) >= _LEAST_SKEW:
                work, self._events = mapping.with_events(work, weights, threads)
            else:
                work = mapping.apply(work, Run(threads))
        self.work = work if mixing is None else Mix(mixing).apply(work, Run(threads))

    def is_plain(self, index: int) -> bool:
        """Whether a component's noise is white and Gaussian, and the same at every sample."""
        one = self.components[index]
        uneven = self.work.noise_map is not None or self._shares is not None or self._valid is not None
        return not (uneven or self._by_jumps[index] or one.correlation or one.spectrum is not None)

    def probed(self, group: slice, count: int, epsilon: float | None = None) -> Probed:
        """A group of components as one batch, with `count` probes."""
        if group.stop - group.start == 1:
            return self._draw(group.start, count, (epsilon or _EPSILON, epsilon or _LARGEST_EPSILON))
        indices = range(group.start, group.stop)
        epsilon = epsilon or max(self._draw(i, 1, (_EPSILON, _LARGEST_EPSILON)).epsilon for i in indices)
        return _joined([self._draw(i, count, (epsilon, epsilon)) for i in indices])

    def untied(self, group: slice, sample: Probed) -> Probed:
        """With the ties of rounded data broken. A probe parts equal neighbours, which SURE would misread."""
        if self._dither is None or not sample.sigma:
            return sample
        dither, other = (one[group].reshape(sample.data.shape) for one in self._dither)
        added = vectors.norm(dither) / math.sqrt(dither.size)
        probes = sample.probes + other / sample.sigma
        if len(probes):
            _normalise(probes)
        return sample._replace(
            data=sample.data + dither, probes=probes, sigma=math.hypot(sample.sigma, added)
        )

    def _draw(self, index: int, count: int, epsilons: tuple[float, float]) -> Probed:
        work, noise = self.work, self.components[index]
        data, noise_map = work.noisy[index], None if work.noise_map is None else work.noise_map[index]
        probes, perturbed_maps = np.empty((count, *data.shape), data.dtype), None
        if not count:
            return Probed(data, probes, noise.sigma)
        terms: dict[str, Any] = {"noise_map": noise_map}
        lean, jump = 1.0, self._by_jumps[index]
        if self._by_photons[index] or jump:
            columns = self._orientation.posed(data)[..., :: data.size // _GLIMPSE | 1]
            strong = min(noise.sigma / (_STRONG * _kernels.sampling.deviation(columns) or 1), 1) ** 2
            seen = max(strong, min(abs(jump) / _CLEAR_JUMP, 1) ** 3) if jump else 1.0
            lean, jump = 1 + _MARGIN * strong - _CAUTION * (1 - seen), seen * jump
        if self._shares is not None:
            terms["shares"] = self._shares[index]
        if self._events is not None and abs(self._by_photons[index]) >= _LEAST_SKEW:
            terms["events"], terms["perturbed_maps"] = (
                self._events[index],
                (perturbed_maps := np.empty_like(probes)),
            )
        if abs(jump) >= _LEAST_SKEW:
            terms["skew"] = jump
        if (power := _terms.power(noise)).size > 1 and (axes := _power.coloured_axes(data.shape, power)):
            if "events" in terms or "skew" in terms:
                terms["colour"] = lambda: np.copyto(probes, _power.colour(probes, power))
            else:
                find = _phases if probes[:, 0].size <= _MOST_KEPT else _phases.__wrapped__
                phases = find((count, *data.shape[1:]), axes, index, self._orientation)
                terms["patterns"] = _power.shaped(phases, data.shape[1:], power, data.dtype)
        team = effective_n_threads(self._threads, 2 * probes.size)
        size, mean, skew, pooled, epsilon = _kernels.probes.draw(
            data, probes, work.layout.axes, self._orientation, index, epsilons, team, **terms
        )
        if self._valid is not None:  # a filled-in sample has the noise of those it was filled from
            valid = np.broadcast_to(self._valid[index], probes.shape)
            holes.interpolate(probes, valid, self._threads)[~valid.any(axis=(2, 3, 4))] = 0
            size *= _normalise(probes)
        sigma = noise.sigma * size * lean
        return Probed(data, probes, sigma, skew, pooled, epsilon, noise_map, mean, perturbed_maps)


def _dither(
    observed: Array,
    channels: Sequence[Noise],
    steps: Sequence[float],
    mixing: Array | None,
    orientation: Orientation,
) -> list[Array] | None:
    """Two draws for each component, even over a step of the channels' grid; None if ties are rare."""
    steps = [
        step * (_TIED[0] * step <= one.sigma < _TIED[1] * step and not _terms.photon(one))  # photons jump
        for one, step in zip(channels, steps, strict=True)
    ]
    if not any(steps):
        return None
    scaling = np.diag(steps) if mixing is None else mixing * steps
    draws, rng = [np.empty_like(observed), np.empty_like(observed)], np.random.default_rng(0)
    for draw in draws:
        posed = orientation.posed(draw)
        posed[...] = rng.random(posed.shape, np.float32) - 0.5
    return [mixed(scaling, draw, 1) for draw in draws]


def _variance_shares(
    work: Work, channels: Sequence[Noise], mixing: Array | None, threads: int
) -> Array | None:
    """The share of each component's variance that limits leave; None if there are none."""
    limits = list(map(_terms.limits, channels))
    if not any(limits):
        return None
    shares = np.ones_like(work.observed)
    for index, (own, noise) in enumerate(zip(limits, channels, strict=True)):
        if own:
            level = None if work.level is None else work.level[index]
            shares[index] = variance_share(
                work.observed[index], work.layout.axes, level, own, noise.rician, threads
            )
    return shares if mixing is None else mixed(_terms.contributions(channels, mixing), shares, threads)


@functools.lru_cache(maxsize=48)
def _phases(shape: Shape, axes: Shape, seed: int, orientation: Orientation) -> Array:
    """The spectrum of white patches, flattened to a size of 1.

    Such a patch has exactly the power that it is given, so repeating it is as good as drawing more.
    """
    white, ramp = np.empty((1, *shape), "f"), np.arange(math.prod(shape), dtype="f").reshape(shape)
    _kernels.probes.draw(ramp, white, 3, orientation, seed, (_EPSILON, _EPSILON), 1)
    spectrum = np.fft.rfftn(white[0], axes=axes, norm="ortho")
    phases: Array = spectrum / np.maximum(np.abs(spectrum), np.float32(1e-3))
    return phases


def _normalise(probes: Array) -> float:
    """Scale probes to a mean square of 1, and return their size before."""
    size = vectors.norm(probes) / math.sqrt(probes.size)
    probes /= size or 1
    return size


def _joined(parts: Sequence[Probed]) -> Probed:
    """Components with one ε, as one batch."""
    largest = max(one.sigma for one in parts)
    probes = np.concatenate([one.probes * (one.sigma / (largest or 1)) for one in parts], axis=1)
    batch = Probed(
        np.concatenate([one.data for one in parts]),
        probes,
        largest * _normalise(probes),
        max(one.skew for one in parts),
        max(one.pooled_skew for one in parts),
        parts[0].epsilon,
    )
    maps = [one.noise_map for one in parts if one.noise_map is not None]
    if not maps:
        return batch
    perturbed_maps = [[one.perturbed_map(probe) for one in parts] for probe in range(len(probes))]
    return batch._replace(
        noise_map=np.concatenate(maps),
        mean_deviation=sum(one.mean_deviation for one in parts) / len(parts),
        perturbed_maps=np.reshape(np.array(perturbed_maps), probes.shape),
    )


class PerturbedPair(NamedTuple):
    """The same work on the data, and on the data plus `REFINING_EPSILON` draws of their noise."""

    work: Work
    perturbed: Work
    draws: Array

    @classmethod
    def of(cls, work: Work, samples: Sequence[Probed], every: int = 1) -> "PerturbedPair":
        """The pair for every so many patches of a work whose groups of components were probed."""
        shape, cut = work.noisy.shape, slice(None, None, every)
        draws = np.concatenate([one.sigma * one.probes[0] for one in samples]).reshape(shape)[:, cut]
        work, draws = work.patches(cut), np.ascontiguousarray(draws)
        perturbed, noise_map = vectors.combine(1, work.noisy, REFINING_EPSILON, draws), work.noise_map
        if noise_map is not None:
            noise_map = np.array([one.perturbed_map(0) for one in samples]).reshape(shape)[:, cut].copy()
        return cls(work, work.replace(estimate=perturbed, noisy=perturbed, noise_map=noise_map), draws)

    def after(self, stage: Stage, threads: int) -> "PerturbedPair":
        """Both, one stage on."""
        return PerturbedPair(
            stage.apply(self.work, Run(threads)), stage.apply(self.perturbed, Run(threads)), self.draws
        )

    def joined(self, every: int = 1) -> "PerturbedPair":
        """Every so many patches side by side as one, which is quicker than many small ones."""

        def join(patches: Array) -> Array:
            return np.concatenate(list(patches.swapaxes(0, 1)[::every]), axis=-1)[:, None]

        work, perturbed = (
            one.map(join).replace(corners=one.corners[:1]) for one in (self.work, self.perturbed)
        )
        return PerturbedPair(work, perturbed, join(self.draws))

    def gain(self, index: int | slice, correction: Array, perturbed: Array, threads: int) -> float:
        """Estimate the inner product of a correction to some components with what they lack of the truth."""
        residual = self.work.noisy[index] - self.work.estimate[index]
        response = vectors.inner(self.draws[index], perturbed - correction, threads) / REFINING_EPSILON
        return vectors.inner(correction, residual, threads) - response
