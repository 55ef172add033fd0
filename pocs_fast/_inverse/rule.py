"""A rule for the strength of a blur's prior, from the spectra of its scene and its noise.

A scene's power falls as a power of the frequency, and then passes the blur. Noise does not pass it, so it is
what remains where the blur lets little through. Both are fitted to the periodogram by Whittle's likelihood.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.convolution import Grid
from .._core.types import Array
from ..costs import TV
from .prior import Prior

#: The cost that the rule was fitted with. Any other is scaled to the same value on the estimate.
ISOTROPIC_TV = TV(isotropic=True)

# This many frequencies place the noise's deviation within about 1%.
_FREQUENCIES = 8192
# Multiples of the golden ratio spread them.
_GOLDEN = (math.sqrt(5) - 1) / 2
# The frame fades out over this share of each side, so that its borders leak into no frequency.
_FADE = 0.25
# The fit's parameters are the logarithm of the scene's power, its slope beyond one over the frequency
# squared, the logarithm of the noise's power, and its fall towards high frequencies. The second and fourth
# are held to about 0.1 without evidence.
_PRECISIONS = np.array([1e-3, 100, 1e-3, 100])
# The precision that holds a parameter fixed.
_FIXED = 1e12
# The most steps of the fit; only a guard.
_STEPS = 25
# The fit ends at a step this small.
_SOLVED = 0.01
# No frequency counts as more than this many times its expected power: a tone or an edge is no evidence.
_MOST_POWER = 10
# Noise is taken as coloured if that gains this much log likelihood a frequency. Misfits of the scene's model
# gain a tenth of it, and noise that was blurred by half a sample four times as much.
_COLOURED = 0.02
# The noise shows only if the scene is faint at this share of the frequencies.
_QUIET = 0.02
# The scene is faint at a frequency where it has less than this share of the power.
_FAINT = 0.12
# Fewer frequencies than this cannot place the noise.
_FEWEST = 32
# A scene whose gradient is below this share of the noise is as good as flat.
_FAINTEST = 0.02
# The weight of isotropic TV, in units of the noise, is a product of three powers. They were fitted to the
# best weights of 138 blurs of photographs, micrographs and graphics with noise from 0.7 to 15, and lose
# 0.14 dB to those. Exactly flat graphics would take about three times as much.
_PASSED_POWER = 0.74  # of the share of the frequencies that pass
_ESTIMATE_POWER = -0.53  # of the estimate's mean gradient
_SCENE_POWER = -0.34  # of the scene's gradient
# Before there is an estimate, its mean gradient is guessed as factor * (the scene's gradient) ** power.
_GUESS_FACTOR, _GUESS_POWER = 0.14, 1.17
# Fewer frequencies than this share pass only in a flat scene, which needs as much smoothing as a faint one.
_FEWEST_PASSED = 0.02
# A review changes the mean gradient by this factor at most. Otherwise a faint scene would be flattened and
# then ask for still more, or noise that is not yet gone would ask for less.
_MOST_CHANGE = 2.5
# The least mean gradient, in noise deviations, against which convergence is judged.
_LEAST_ROUGHNESS = 0.1
# The weight of a prox, as a share of the scene's gradient.
_PROX_WEIGHT = 0.25
# The least weight of a prox, in noise deviations.
_LEAST_PROX_WEIGHT = 0.7
# Beyond this many noise deviations, a prox's weight grows only as the root. Sparse scenes converge sooner
# with short steps, but exact flat graphics would creep, and seem to have converged.
_LONG_PROX_WEIGHT = 4.0


class Scene(NamedTuple):
    """What a frame holds above noise of deviation 1."""

    #: The root mean square of the sharp scene's gradient, if its spectrum goes on as it begins.
    gradient: float
    #: The share of the frequencies at which it outweighs the noise.
    passed: float

    @property
    def mean_gradient(self) -> float:
        """A guess of that of the scene's estimate."""
        return float(_GUESS_FACTOR * self.gradient**_GUESS_POWER)

    def tv_weight(self, mean_gradient: float) -> float:
        """The best weight of isotropic TV, for an estimate with this mean gradient."""
        passed = max(self.passed, _FEWEST_PASSED)
        return float(passed**_PASSED_POWER * mean_gradient**_ESTIMATE_POWER * self.gradient**_SCENE_POWER)


class Strength:
    """The factor on the cost, beside half the squared misfit."""

    #: Whether it is still to be reviewed as the estimate takes shape.
    provisional = False

    def __init__(self, value: float, prox_weight: float | None = None) -> None:
        """Without a `prox_weight` at which the splitting is known to converge quickly, it tunes one."""
        self.value, self.prox_weight = value, prox_weight

    def factors(self) -> Sequence[float]:
        """A further factor for each group of components."""
        return (1.0,)

    def review(self, prior: Prior, x: Array, threads: int, of_scene: bool = True) -> None:
        """Learn from an estimate."""


class Rule(Strength):
    """The strength that suits some scenes, one for each component.

    The noise has this `deviation` in the signal's units, and the blur passes at most this `power`.
    """

    provisional = True
    prox_weight: float

    def __init__(
        self, scenes: Sequence[Scene], factor: float = 1.0, deviation: float = 1.0, power: float = 1.0
    ) -> None:
        self._scenes, self.deviation, self.power = scenes, deviation, power
        self._gradients = [scene.mean_gradient for scene in scenes]
        busiest = max(scenes, key=lambda scene: scene.gradient)
        #: The largest of the scenes' gradients, in noise deviations.
        self.gradient = busiest.gradient
        self._first_weight, self._factors = busiest.tv_weight(busiest.mean_gradient), [1.0]
        step = max(_PROX_WEIGHT * self.gradient, _LEAST_PROX_WEIGHT)
        weight = factor * deviation * min(step, math.sqrt(_LONG_PROX_WEIGHT * step))
        super().__init__(factor * deviation * power * self._first_weight, weight)

    @property
    def damping(self) -> float:
        """The weight of the squared distance in the fidelity's prox, against that of the misfit."""
        return self.value / self.prox_weight

    @property
    def roughness(self) -> float:
        """The largest of the estimate's mean gradients, in noise deviations."""
        return max(*self._gradients, _LEAST_ROUGHNESS)

    def on_half_the_grid(self) -> "Rule":
        """The rule for the means of pairs along each axis, whose steps are twice as high."""
        other = copy.copy(self)
        other.value, other.prox_weight, other.deviation = (
            self.value / 2,
            self.prox_weight / 2,
            2 * self.deviation,
        )
        other._gradients = list(self._gradients)
        return other

    def adopt(self, other: "Rule") -> None:
        """Take over what the rule for another grid has learnt of the scene."""
        self._gradients = other._gradients

    def factors(self) -> Sequence[float]:
        return self._factors

    def review(self, prior: Prior, x: Array, threads: int, of_scene: bool = True) -> None:
        """Learn from an estimate what a unit of the cost is worth in TV, and how rough the scene is."""
        components = prior.components(x)
        for index, guess in enumerate(self._gradients if of_scene else ()):
            seen = components[index][prior.frame]
            measured = ISOTROPIC_TV._value_at(seen, threads) / seen.size / self.deviation
            self._gradients[index] = min(max(measured, guess / _MOST_CHANGE), guess * _MOST_CHANGE)
        weights = [scene.tv_weight(one) for scene, one in zip(self._scenes, self._gradients, strict=True)]
        self._factors = [float(np.mean(weights[group])) / self._first_weight for group in prior.groups]
        for index, argument in enumerate(() if prior.cost is ISOTROPIC_TV else prior.arguments(components)):
            variation = sum(ISOTROPIC_TV._value_at(one, threads) for one in components[prior.groups[index]])
            if variation and (cost := abs(prior.cost._stand_in()._value_at(argument, threads))):
                self._factors[index] *= variation / cost


def rule_for(y: Array, grid: Grid, sigma: float | None = None) -> Rule | None:
    """The rule for one blurred frame. Without `sigma`, it is None unless the noise shows in the spectrum."""
    periodogram, gain = Periodogram(y.reshape(1, *grid.sides), grid), math.sqrt(grid.peak)
    if not (sigma := sigma or periodogram.noise):
        return None
    scene = periodogram.scene(sigma)
    return Rule([scene._replace(gradient=scene.gradient * gain)], 1.0, sigma / gain, grid.peak)


def _fade(n: int) -> Array:
    """Tukey's window."""
    from_border = np.minimum(np.arange(n) + 1, n - np.arange(n)) / (n + 1)
    return np.asarray(np.sin(np.pi / 2 * np.minimum(from_border / _FADE, 1)) ** 2)


def faded_mean(variances: Array) -> float:
    """The mean of (frames, planes, rows, columns) as a periodogram weighs them, with faded borders."""
    for n in variances.shape[:0:-1]:
        weights = np.square(_fade(n))
        variances = np.einsum("...i,i", variances, weights / weights.sum())
    return float(variances.mean())


class Periodogram:
    """The mean power of some frames at some frequencies, in units of their largest excursion."""

    def __init__(self, frames: Array, grid: Grid) -> None:
        means = frames.mean(axis=(1, 2, 3), dtype=float)
        self.unit = float(
            max((frames.max(axis=(1, 2, 3)) - means).max(), (means - frames.min(axis=(1, 2, 3))).max())
        )
        numbers = np.arange(grid.transfer.size)
        if len(numbers) > _FREQUENCIES:
            numbers = (np.arange(_FREQUENCIES) * _GOLDEN % 1 * len(numbers)).astype(np.intp)
        fades = list(map(_fade, grid.sides))
        energy = len(frames) * math.prod(float(np.square(fade).sum()) for fade in fades)
        faded = np.zeros(grid.shape, frames.dtype)
        inside = faded[grid.frame]
        self._power = np.full(len(numbers), float(np.finfo(frames.dtype).eps) ** 2)
        for frame, mean in zip(frames, means, strict=True):
            np.subtract(frame, mean, out=inside, casting="same_kind")
            inside /= self.unit or 1
            for axis, fade in enumerate(fades):
                inside *= fade.astype(frames.dtype).reshape(-1, *[1] * (2 - axis))
            self._power += np.square(np.abs(grid.transform(faded).reshape(-1)[numbers]), dtype=float) / energy
        self._roughness = grid.roughness(numbers) + (4 / max(grid.sides)) ** 2
        self._logs = np.log(self._roughness)
        self._shape = np.square(np.abs(grid.transfer.reshape(-1)[numbers]), dtype=float) / self._roughness

    @functools.cached_property
    def noise(self) -> float | None:
        """The noise's deviation where it competes with the scene; None if the blur hides too little."""
        if not self.unit or len(self._power) < _FEWEST:
            return None
        quiet = self._shape <= np.quantile(self._shape, 0.2)
        start = np.array([self._first_level(), 0, math.log(np.median(self._power[quiet]) / math.log(2)), 0])
        white = self._fit(start, [3])
        coloured = self._fit(white, [])
        gain = self._misfit(white) - self._misfit(coloured)
        scene, noise = self._parts(coloured if coloured[3] > 0 and gain > _COLOURED else white)
        passed = scene / (scene + noise)
        contested = passed * (1 - passed) + np.finfo(float).tiny
        if np.quantile(passed, _QUIET) > _FAINT:
            return None
        return self.unit * math.sqrt(np.average(noise, weights=contested))

    def scene(self, sigma: float, filled: bool = False) -> Scene:
        """The scene above white noise of this deviation. Holes that were `filled` raise the floor."""
        if not self.unit:
            return Scene(_FAINTEST, 1.0)
        floor = max(sigma, self.noise or 0) if filled else sigma
        fitted = self._fit(np.array([self._first_level(), 0, 2 * math.log(floor / self.unit), 0]), [1, 2, 3])
        fitted[2] += 2 * math.log(sigma / floor)
        scene, noise = self._parts(fitted)
        gradient = max(math.exp((fitted[0] - fitted[2]) / 2), _FAINTEST)
        return Scene(gradient, max(float((scene / (scene + noise)).mean()), 1 / len(scene)))

    def _first_level(self) -> float:
        return math.log(np.sum(self._power * self._roughness) / np.sum(self._shape * self._roughness))

    def _parts(self, fit: Array) -> tuple[Array, Array]:
        return self._shape * np.exp(fit[0] - fit[1] * self._logs), np.exp(fit[2] - fit[3] * self._roughness)

    def _misfit(self, fit: Array) -> float:
        expected = np.add(*self._parts(fit))
        return float(np.mean(np.log(expected) + np.minimum(self._power / expected, _MOST_POWER)))

    def _fit(self, fit: Array, fixed: list[int]) -> Array:
        """Fisher's scoring, with no step longer than 1."""
        precisions = _PRECISIONS.copy()
        precisions[fixed] = _FIXED
        for _ in range(_STEPS):
            scene, noise = self._parts(fit)
            inverse = 1 / (scene + noise)
            scene, noise = scene * inverse, noise * inverse
            slopes = np.array([scene, -scene * self._logs, noise, -noise * self._roughness])
            score = np.einsum("ik,k->i", slopes, np.minimum(self._power * inverse, _MOST_POWER) - 1)
            information = np.einsum("ik,jk->ij", slopes, slopes) + np.diag(precisions)
            step = np.linalg.solve(information, score - precisions * fit * [0, 1, 0, 1])
            fit = fit + step / max(np.abs(step).max(), 1)
            if np.abs(step).max() < _SOLVED:
                break
        return fit
