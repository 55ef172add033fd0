"""The cost's side of deconvolution: its prox, and how strongly it counts."""

from collections.abc import Sequence

import numpy as np

from .._core.layout import Layout
from .._core.types import Array
from ..costs import TV, Cost
from ..costs._interface import as_functional
from ._grid import Grid
from ._spectrum import Scene

# The weight of isotropic TV, in units of the noise, is the share of the frequencies that pass, times the mean
# gradient of the estimate, times the scene's gradient, each to its power. They were fitted to the best
# weights of 138 blurs of photographs, micrographs and graphics with noise from 0.7 to 15, and lose 0.14 dB to
# those.
# Exactly flat graphics would take about three times as much.
_POWERS = 0.74, -0.53, -0.34
# Before there is an estimate, its mean gradient is guessed as this factor and power of the scene's.
_GUESS = 0.14, 1.17
# A review changes the mean gradient by this factor at most. Otherwise a faint scene would be flattened and
# then ask for still more, or noise that is not yet gone would ask for less.
_MOST_CHANGE = 2.5
# Fewer frequencies than this share pass only in a flat scene, which needs as much smoothing as a faint one.
_FEWEST_PASSED = 0.02
# For judging convergence, a mean gradient below this share of the noise counts as that.
_SMOOTH = 0.1
# The first prox's weight is this share of the scene's gradient, and at least that of the noise. They set
# only the speed.
_STEP, _LEAST_STEP = 0.25, 0.7


class Prior:
    """The prox of a cost on each component of a scene, or on all at once if the cost has a channel axis."""

    def __init__(
        self, cost: Cost, layout: Layout, scenes: Sequence[Scene], grid: Grid, like: Array, alpha: float
    ) -> None:
        self._cost, self._grid, self._scenes = as_functional(cost), grid, scenes
        self.alpha = alpha
        joint = self._cost.channel_axis is not None
        self._layout = layout if joint else layout.without_channels()
        self._groups = [slice(0, len(like))] if joint else [slice(i, i + 1) for i in range(len(like))]
        first = self._cost.prepare("x", self._layout.unplanar(like[self._groups[0]]), 1)
        if first.dtype.kind == "c":
            raise TypeError("cost makes the data complex, which deconvolve does not support")
        self._solvers = [self._cost.solver(first, grid.threads) for _ in self._groups]
        self._gradients = [_GUESS[0] * scene.gradient ** _GUESS[1] for scene in scenes]
        self._rates = [1.0] * len(self._groups)  # what a unit of the cost is worth in isotropic TV
        busiest = int(np.argmax([scene.gradient for scene in scenes]))
        #: The weight of the squared distance in a prox, against that of the misfit.
        self.penalty = self._strength(busiest) / max(_STEP * self.gradient, _LEAST_STEP)
        self.review(like, gradients=False)

    @property
    def gradient(self) -> float:
        """The largest of the scenes' gradients."""
        return max(scene.gradient for scene in self._scenes)

    @property
    def roughness(self) -> float:
        """The largest of the estimate's mean gradients."""
        return max(*self._gradients, _SMOOTH)

    def _strength(self, index: int) -> float:
        gradient, passed = self._scenes[index]
        factors = max(passed, _FEWEST_PASSED), self._gradients[index], gradient
        return self.alpha * float(np.power(factors, _POWERS).prod())

    def review(self, x: Array, gradients: bool = True) -> None:
        """Learn from an estimate what the cost is worth, and how rough the scene is."""
        threads, gauge = self._grid.threads, as_functional(TV(True))
        for number, group in enumerate(self._groups):
            variation = sum(gauge.value(one, threads) for one in x[group])
            cost = abs(self._cost.value(self._layout.unplanar(x[group]), threads))
            if variation and cost:
                self._rates[number] = variation / cost
        for index, inside in enumerate(x[:, *self._grid.frame] if gradients else ()):
            measured = gauge.value(inside, threads) / inside.size
            before = self._gradients[index]
            self._gradients[index] = min(max(measured, before / _MOST_CHANGE), before * _MOST_CHANGE)

    def prox(self, x: Array, error: float) -> Array:
        """Follow the prox of a slowly changing x. The next call may overwrite the result."""
        found = []
        for group, solver, rate in zip(self._groups, self._solvers, self._rates, strict=True):
            strength = np.mean([self._strength(index) for index in range(group.start, group.stop)])
            solver.start(self._layout.unplanar(x[group]), float(strength) * rate / self.penalty)
            found.append(self._layout.planar(solver.track(error)))
        return np.ascontiguousarray(found[0] if len(found) == 1 else np.concatenate(found))
