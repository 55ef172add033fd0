"""Everything that a plan does to one block of planar data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.tiling import whole
from .._core.types import Array, Shape
from .._kernels.threads import share
from . import _clipping, _colour, _neighbours, _outliers, _refining
from ._method import Method
from ._noise import Noise
from ._smoother import Amount, Smoother

# How far the range that confines a result reaches.
_RANGE_REACH = 2


class Prepared(NamedTuple):
    """Arrays of one shape, with the channels or components first."""

    channels: Array  # with outliers repaired
    components: Array
    widths: Array | None  # the local deviation over the component's sigma, where it varies


@dataclass(frozen=True)
class Recipe:
    """Repair outliers, mix the channels, smooth, refine, and unmix."""

    method: Method
    noises: tuple[Noise, ...]  # by channel
    mixing: tuple[Array, Array] | None  # channels to components, and back
    sigmas: tuple[float, ...]  # by component
    amounts: tuple[Amount, ...] = ()  # by component, or one for all if the cost is joint
    shares: tuple[tuple[float, float], ...] = ()  # of the refinement, by component; empty for none

    def groups(self) -> list[slice]:
        """The components that each amount is for."""
        return [slice(None)] if self.method.joint else [slice(i, i + 1) for i in range(len(self.noises))]

    def only_averages(self, smoother: Smoother) -> bool:
        """Whether the smoother is the one stage, and needs no help to stay in range."""
        plain = not any(n.outliers or n.gain or n.clipped != (None, None) for n in self.noises)
        return plain and smoother.averages and self.mixing is None and not self.shares

    def halo(self, smoother: Smoother) -> Shape:
        """How far a sample's influence spreads along each axis, for a local smoother."""
        axes, steps = self.method.axes, np.max([smoother.halo(amount) for amount in self.amounts], axis=0)
        if not self.only_averages(smoother):
            in_plane = _refining.REACH * bool(self.shares) + _outliers.reach(axes) * any(
                n.outliers for n in self.noises
            )
            steps += 2 * _neighbours.MEAN_REACH + _RANGE_REACH + np.array([0, in_plane, in_plane])
        return (0,) * (3 - axes) + tuple(steps[3 - axes :].tolist())

    def correlation(self, component: int) -> tuple[float, ...]:
        """A component's correlation between neighbours along planes, rows and columns."""
        each = np.array([(0.0, 0.0, 0.0, *noise.correlation)[-3:] for noise in self.noises])
        return tuple((self.variance_shares()[component] @ each).tolist())

    def variance_shares(self) -> Array:
        """The share of each component's noise variance that comes from each channel."""
        if self.mixing is None:
            return np.eye(len(self.noises))
        parts: Array = (
            self.mixing[0] ** 2
            * (np.array([n.sigma for n in self.noises]) / max(n.sigma for n in self.noises)) ** 2
        )
        parts /= parts.sum(axis=1, keepdims=True)
        return parts

    def prepare(self, channels: Array, threads: int) -> Prepared:
        """The stages before smoothing, on a native array that is left unchanged."""
        axes, widths = self.method.axes, None
        if any(noise.outliers for noise in self.noises):
            pairs = zip(channels, self.noises, strict=True)
            channels = np.array(
                [_outliers.repair(x, n, axes, threads) if n.outliers else x for x, n in pairs]
            )
        if any(noise.gain for noise in self.noises):
            levels = np.array(
                [n._shot(_neighbours.local_mean(x, axes)) for x, n in zip(channels, self.noises, strict=True)]
            )
            widths = np.sqrt(levels if self.mixing is None else _colour.apply(self.variance_shares(), levels))
        return Prepared(
            channels, channels if self.mixing is None else _colour.apply(self.mixing[0], channels), widths
        )

    def smooth(self, prepared: Prepared, smoother: Smoother, threads: int) -> Array:
        """The smoothed components."""
        done = np.empty_like(prepared.components)
        for group, amount in zip(self.groups(), self.amounts, strict=True):
            widths = None if prepared.widths is None else prepared.widths[group]
            smoother.run(
                prepared.components[group], whole(done.shape[1:]), done[group], amount, threads, widths
            )
        return done

    def finish(self, prepared: Prepared, done: Array, smoother: Smoother, threads: int) -> Array:
        """The stages after smoothing; `done` may be overwritten."""
        for index, (fine, coarse) in enumerate(self.shares):
            if fine or coarse:
                grain = self.grain(index, None if prepared.widths is None else prepared.widths[index])
                first, second = _refining.corrections(
                    prepared.components[index], done[index], grain, self.method.axes, threads
                )
                done[index] += fine * first + coarse * second
        if self.mixing is not None:
            done = _colour.apply(self.mixing[1], done)
        leaves_range = self.shares or self.mixing is not None or (smoother.local and not smoother.averages)
        for before, after, noise in zip(prepared.channels, done, self.noises, strict=True):
            if any(self.amounts):
                _clipping.remove_bias(noise, after)
            if leaves_range:
                _kernels.local.confine(before, after, share(threads, before.size))
        return done

    def grain(self, component: int, widths: Array | None) -> _refining.Grain:
        """A component's noise, as the refinement takes it."""
        return _refining.Grain(self.sigmas[component], self.correlation(component), widths)
