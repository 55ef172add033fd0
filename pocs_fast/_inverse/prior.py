"""The prior of an inverse problem: a cost and bounds, and their side of the splitting."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._core import vectors
from .._core.arrays import join_parts, native, split_parts
from .._core.bounds import Bounds
from .._core.layout import Layout
from .._core.tiling import Box
from .._core.types import Array
from .._stages.mix import mixed
from ..costs import Cost
from ..costs._base import real_for

# These constants tune the weight of a prox, which sets only the speed of the splitting. All are empirical.
# With a solver that tracks blindly, the weight follows the hyperplane step's length for this many cycles.
_OPENING_CYCLES = 24
# During that opening, the weight falls by at most this factor a cycle.
_OPENING_FALL = 0.8
# The first weight, as a multiple of the hyperplane step's length.
_FIRST_WEIGHT = 2
# The least weight after the opening, as a multiple of the hyperplane step's length.
_LEAST_WEIGHT = 0.5
# A review of the weight aims at this ratio of the duals' squared move to the signal's.
_BALANCE = 0.25
# The power of the imbalance that a review applies. It goes half way in the logarithm.
_DAMPING = 0.25
# The largest factor by which a review changes the weight.
_MOST_RATIO = 5.0
# The fewest cycles between reviews after an opening.
_SLOW_REVIEWS = 10
# The fewest cycles between reviews without an opening.
_QUICK_REVIEWS = 3
# Reviews grow rarer by this factor, so that the weight settles and the splitting converges.
_RARER = 1.2
# So many steps find the shift that makes up for clipping.
_SHIFT_STEPS = 3


class Prior:
    """A cost and bounds, for a signal in the shape that the cost takes."""

    #: The components that the cost takes together.
    groups: Sequence[slice] = (slice(0, 1),)
    #: The part of each component that the measurements show.
    frame: Box = ()

    def __init__(self, cost: Cost, bounds: Bounds | None) -> None:
        self.cost, self.bounds = cost, bounds

    def bounded(self, x: Array) -> Array:
        """`x` within the bounds, in its own dtype."""
        return x if self.bounds is None else native(self.bounds.clip(x.real), x.dtype)

    def components(self, x: Array) -> Array:
        """The components of `x` along a first axis."""
        return x[None]

    def arguments(self, components: Array) -> list[Array]:
        """Each group of components, in the shape that the cost takes."""
        return [components[0]]

    def from_arguments(self, arguments: Sequence[Array]) -> Array:
        """The signal that has these `arguments`. It may be one of them."""
        return arguments[0]

    def layout_for(self, x: Array) -> Layout:
        """The layout that a denoiser sees."""
        return Layout.of(x.shape, self.cost._effective_traits().channel_axis)

    def denoised(self, x: Array, denoise: Callable[[Array], Array]) -> Array:
        """`x` after a denoiser of (components, parts, planes, rows, columns) arrays, within the bounds."""
        layout = self.layout_for(x)
        parts = denoise(split_parts(layout.planar(x if self.bounds is None else x.real)))
        return self.bounded(native(layout.restore(join_parts(parts), x.shape), x.dtype))


class ChannelPrior(Prior):
    """The same for a real (channels, planes, rows, columns) signal, whose channels may first be rotated."""

    def __init__(
        self,
        cost: Cost,
        bounds: Bounds | None,
        layout: Layout,
        channels: int,
        rotation: Array | None,
        frame: Box,
        threads: int,
    ) -> None:
        super().__init__(cost, bounds)
        joint = cost._effective_traits().channel_axis is not None
        self.groups = [slice(0, channels)] if joint else [slice(i, i + 1) for i in range(channels)]
        self.frame, self._rotation, self._threads = frame, rotation, threads
        self._layout = layout if joint else layout.without_channels()

    def bounded(self, x: Array) -> Array:
        return x if self.bounds is None else self.bounds.clip(x)

    def components(self, x: Array) -> Array:
        return x if self._rotation is None else mixed(self._rotation, x, self._threads)

    def arguments(self, components: Array) -> list[Array]:
        return [self._layout.unplanar(components[group]) for group in self.groups]

    def from_arguments(self, arguments: Sequence[Array]) -> Array:
        planars = [self._layout.planar(one) for one in arguments]
        return self._channels(
            np.ascontiguousarray(planars[0] if len(planars) == 1 else np.concatenate(planars))
        )

    def layout_for(self, x: Array) -> Layout:
        return self._layout

    def denoised(self, x: Array, denoise: Callable[[Array], Array]) -> Array:
        smooth = self._channels(denoise(self.components(x)[:, None])[:, 0])
        return smooth if self.bounds is None else _clipped_with_its_total(smooth, self.bounds)

    def require_real(self, like: Array) -> None:
        """Raise unless the cost takes a signal like this one, and leaves it real."""
        real_for(self.cost, self._layout, like[self.groups[0]])

    def _channels(self, components: Array) -> Array:
        return components if self._rotation is None else mixed(self._rotation.T, components, self._threads)


def _clipped_with_its_total(x: Array, bounds: Bounds) -> Array:
    """The nearest array within the bounds whose channels keep their sums, by Newton's method on a shift.

    On a dark ground, plain clipping would add light in every cycle.
    """
    shifted, axes = x, (1, 2, 3)
    for _ in range(_SHIFT_STEPS):
        clipped = bounds.clip(shifted)
        if (free := np.count_nonzero(clipped == shifted, axis=axes, keepdims=True)).sum() == x.size:
            return clipped
        shifted = shifted - (
            (clipped - x).sum(axes, float, keepdims=True) / np.maximum(free, 1) * (free > 0)
        ).astype(x.dtype)
    return bounds.clip(shifted)


class Proxes:
    """A prior's side of a splitting. Each term of the cost has its own copy of the signal.

    With a given `weight`, each prox is clipped to the bounds, which is quick and nearly their joint prox.
    Otherwise the bounds have a copy too, so that the limit is exact, and the weight is tuned as the run goes.
    `factors` gives the multiplier of the cost for each group of components.
    """

    def __init__(
        self,
        prior: Prior,
        start: Array,
        threads: int,
        factors: Callable[[], Sequence[float]],
        weight: float | None,
    ) -> None:
        self.prior, self._factors, self._threads, self.is_tuned = prior, factors, threads, weight is None
        cost, arguments = prior.cost, prior.arguments(prior.components(start))
        terms = (cost._summands() if cost._has_fast_prox() else []) or [(1.0, cost)]
        self._solvers = [
            (factor, [term._solver_for(x, threads) for x in arguments]) for factor, term in terms
        ]
        #: How many copies of the signal it works on.
        self.copies = len(terms) + (self.is_tuned and prior.bounds is not None)
        #: How far the first prox moved in the last cycle, if the weight is tuned.
        self.moved = 0.0
        if weight is not None:
            self.weight = weight * self.copies
            return
        self._opening = _OPENING_CYCLES * any(solvers[0].tracks_blindly for _, solvers in self._solvers)
        self._steepness = vectors.norm(cost._stand_in()._subgradient_at(start, threads), threads) ** 2 or 1.0
        size = vectors.norm(start, threads) / math.sqrt(start.size * self._steepness)
        self.weight = _FIRST_WEIGHT * self._step_length(start) or size or 1.0
        self._count, self._review, self._smooth = 0, max(self._opening, 1), start
        self._mark = start, [0 * start] * self.copies  # the signal and the duals at the last review

    def apply(self, copies: list[Array], error: float) -> list[Array]:
        """The prox of each copy, within about `error`. The next call may overwrite them."""
        prior, nearest = self.prior, []
        for (factor, solvers), copy in zip(self._solvers, copies, strict=False):
            for solver, x, share in zip(
                solvers, prior.arguments(prior.components(copy)), self._factors(), strict=True
            ):
                solver.start(x, factor * share * self.weight)
            smooth = prior.from_arguments([solver.track(error) for solver in solvers])
            nearest.append(smooth.copy() if self.is_tuned else prior.bounded(smooth))
        if self.is_tuned:
            nearest += [prior.bounded(copy) for copy in copies[len(nearest) :]]
            self.moved = math.sqrt(vectors.squared_distance(nearest[0], self._smooth, self._threads))
            self._smooth = nearest[0]
        return nearest

    def retune(self, duals: list[Array]) -> float:
        """The factor by which to change the weight, given each copy less its prox."""
        if not self.is_tuned:
            return 1.0
        self._count += 1
        if self._count < self._opening:
            return min(max(_FIRST_WEIGHT * self._step_length(self._smooth) / self.weight, _OPENING_FALL), 1.0)
        if self._count < self._review:
            return 1.0
        # The splitting is quickest when the signal and the duals move alike.
        moved = vectors.squared_distance(self._smooth, self._mark[0])
        turned = np.mean([vectors.squared_distance(*pair) for pair in zip(duals, self._mark[1], strict=True)])
        ratio = 1.0
        if moved and turned and self._count > max(self._opening, 1):
            ratio = min(max((_BALANCE * moved / float(turned)) ** _DAMPING, 1 / _MOST_RATIO), _MOST_RATIO)
        if self._opening:  # inexact steps add to the duals' moves, and would starve the weight
            ratio = max(ratio, min(_LEAST_WEIGHT * self._step_length(self._smooth) / self.weight, 1.0))
        self._mark = self._smooth, [ratio * dual for dual in duals]
        interval = _SLOW_REVIEWS if self._opening else _QUICK_REVIEWS
        self._review = max(self._count + interval, int(_RARER * self._count))
        return ratio

    def _step_length(self, x: Array) -> float:
        """The weight that projects x onto a supporting hyperplane."""
        return (
            abs(self.prior.cost._stand_in()._value_at(x, self._threads))
            / self._steepness
            / self._factors()[0]
        )
