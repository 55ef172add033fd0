"""Measurements that differ in their noise, are missing, or have an unknown offset for each detector."""

import math
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.arrays import as_real, native
from .._core.types import Array, Shape
from ._base import RELAXATION, Fidelity, System, damping_for

# The coupling is at least this multiple of a row's squared norm. With less, what is missing settles slowly.
_LEAST_COUPLING = 1.0
# Penalties are kept within these, which are as good as 0 and infinity, so that single precision holds them.
_LEAST_PENALTY = 1e-30
_MOST_PENALTY = 1e30
# Offsets are held back by this multiple of the noise in a column's sum over their deviation. The ratio of the
# variances would be too little: the cost's strength grows with the deviation of what it removes, not with its
# square, and would pass a round object off as offsets. Fitted on phantoms and a photograph; 2 to 4 are alike.
_RIDGE = 2.5


class Stripes(NamedTuple):
    """An offset that all views of a detector share, in a sinogram of shape (slices, views, detectors)."""

    shape: Shape
    #: The deviation of the offsets over that of the noise.
    size: float

    def offsets(self, misfit: Array, weights: Array | None) -> Array:
        """For each measurement, the offset that best explains a flat ``A @ x - y``."""
        shares = np.ones(self.shape, misfit.dtype) if weights is None else weights.reshape(self.shape)
        total = (shares * misfit.reshape(self.shape)).sum(axis=1, keepdims=True)
        ridge = _RIDGE * math.sqrt(self.shape[1]) / self.size
        return np.broadcast_to(-total / (shares.sum(axis=1, keepdims=True) + ridge), self.shape).ravel()


class Weighted(Fidelity):
    """The misfit's square counts with a weight for each measurement.

    Within the splitting, the ideal measurements v are one more unknown. Their own prox is pointwise, whatever
    the weights. Making ``v = A @ x`` again is the plain fidelity's prox, whose damping is the *coupling*.
    Outside it, a step aims the plain fidelity at a blend of ``A @ x`` and y. For a tight frame it is exact.
    """

    def __init__(
        self, system: System, y: Array, radius: float, weights: Array | None, stripes: Stripes | None = None
    ) -> None:
        super().__init__(system, y, radius)
        self.weights, self.stripes = weights, stripes
        self.exact_steps = system.tight and stripes is None
        self._plain: Fidelity | None = None
        self._ideal: Array | None = None  # the splitting's copy of v
        self._coupling, self._pending = 0.0, 1.0

    @property
    def state(self) -> list[Array]:
        return [] if self._ideal is None else [self._ideal]

    @property
    def plain(self) -> Fidelity:
        """The same system's fidelity with no weights."""
        if self._plain is None:
            self._plain = self.system.fidelity(self.y, 0.0)
        return self._plain

    def like(self, y: Array, radius: float = 0.0) -> Fidelity:
        return Weighted(self.system, y, radius, self.weights, self.stripes)

    def rescale(self, factor: float) -> None:
        self._pending *= factor
        if self._plain is not None:
            self._plain.rescale(factor)

    def follow(self, leader: "Weighted") -> None:
        if leader._plain is not None:
            self.plain.follow(leader._plain)

    def has_stalled(self) -> None:
        if self._plain is not None:
            self._plain.has_stalled()

    def misfit(self, x: Array) -> Array:
        return self._misfit_of(self.system.forward(x))

    def excess(self, misfit: Array, radius: float) -> float:
        return vectors.norm(self._beyond(misfit, radius))

    def step(self, x: Array) -> Array:
        fitted = native(self.system.forward(x), self.y.dtype)
        return self._towards(x, fitted - self._beyond(self._misfit_of(fitted), self.radius), 0.0)

    def approach(self, x: Array) -> Array:
        return self.like(self.y, self.radius).step(x)

    def prox(self, x: Array, damping: float) -> Array:
        fitted = native(self.system.forward(x), self.y.dtype)
        misfit = self._misfit_of(fitted)
        if self.weights is not None and self.exact_steps:
            power = self.system.gain**2
            misfit *= self.weights * (power + damping) / (self.weights * power + damping)
        elif self.weights is not None:  # twice the weight where that is small, and never beyond y
            misfit *= np.minimum(2 * self.weights / (self.weights + 1), 1)
        return self._towards(x, fitted - misfit, damping)

    def advance(self, x: Array, damping: float | None) -> Array:
        if self.exact_steps:
            return super().advance(x, damping)
        if self._ideal is None:
            self._ideal = self._first_ideal(x)
        ideal, before = self._ideal, self._coupling
        if damping is None:
            misfit = self._misfit_of(self._seen(ideal).reshape(-1))
            penalty = self._penalty_for(misfit, self.radius)
            self._coupling = self._coupling_within_radius(penalty)
        else:
            self._coupling = self._coupling_for(damping)
            penalty = damping / self._coupling
        # The dual is the prox's move times its penalty. It stays as it is, so the move is scaled by `ratio`.
        ratio, self._pending = self._pending * self._coupling / (before or self._coupling), 1.0
        x, fitted = self._couple(
            x, self._reflected(ideal, penalty * (1 if damping is None else ratio), ratio)
        )
        vectors.combine(1, ideal, RELAXATION, fitted, out=ideal)
        return x

    def _reflected(self, ideal: Array, penalty: float, ratio: float) -> Array:
        """The copy of v reflected through its prox. The copy itself is relaxed as far as it can be yet."""
        target, share = ideal.copy(), (ratio - 1 + RELAXATION) / (1 + ratio)
        self._pointwise_prox(self._seen(target), penalty, 1 + ratio)
        vectors.combine(1 - RELAXATION + share, ideal, -share, target, out=ideal)
        return target

    def _misfit_of(self, fitted: Array) -> Array:
        misfit = native(fitted - self.y, self.y.dtype)
        if self.stripes is not None:
            misfit += self.stripes.offsets(misfit, self.weights)
        if self.weights is not None:
            misfit *= self.weights > 0
        return misfit

    def _penalty_for(self, misfit: Array, radius: float) -> float:
        """The penalty on moving with which a misfit shrinks to a radius."""
        if self.weights is None:
            size = vectors.norm(misfit)
            return radius / (size - radius) if size > radius else math.inf
        return damping_for(np.square(np.abs(misfit), dtype=float) * self.weights, self.weights, radius)

    def _beyond(self, misfit: Array, radius: float) -> Array:
        """A misfit less its projection within a radius."""
        weights = 1.0 if self.weights is None else self.weights
        return misfit * (weights / (weights + _bounded(self._penalty_for(misfit, radius))))

    def _pointwise_prox(self, seen: Array, penalty: float, overshoot: float) -> None:
        y, weights, penalty = self.y, self.weights, _bounded(penalty)
        if self.stripes is not None:
            damped = np.full_like(y, 1.0) if weights is None else weights
            y = y - self.stripes.offsets(seen - y, damped * (penalty / (damped + penalty)))
        if y.dtype.kind == "c" and weights is not None:
            weights = weights.repeat(2)
        rows = as_real(y)[None, None], None if weights is None else weights[None, None]
        _kernels.fidelity.prox(*rows, penalty, overshoot, as_real(seen)[None, None], 1)

    def _first_ideal(self, x: Array) -> Array:
        return np.array(self.system.forward(x), self.y.dtype)

    def _seen(self, ideal: Array) -> Array:
        """The part of the ideal measurements that y has."""
        return ideal

    def _coupling_for(self, damping: float) -> float:
        return max(damping, _LEAST_COUPLING * self.system.gain**2)

    def _coupling_within_radius(self, penalty: float) -> float:
        return self._coupling_for(0.0)

    def _couple(self, x: Array, target: Array) -> tuple[Array, Array]:
        """The pair (z, A @ z) that is nearest to (x, target)."""
        self.plain.aim(target)
        x = self.plain.prox(x, self._coupling)
        return x, self.plain.fitted(x, self._coupling)

    def _towards(self, x: Array, target: Array, damping: float) -> Array:
        self.plain.aim(native(target, self.y.dtype))
        return self.plain.prox(x, damping) if damping else self.plain.step(x)


def _bounded(penalty: float) -> float:
    return min(max(penalty, _LEAST_PENALTY), _MOST_PENALTY)
