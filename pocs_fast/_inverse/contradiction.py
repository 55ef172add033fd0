"""Prove that no signal near the estimate fits the measurements, or find one that does."""

import math

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.types import Array
from .._measurements import Fidelity
from .prior import Prior

# Exact measurements are contradictory if every signal that fits them is further from the estimate than this
# share of the estimate's own spread.
_FAR = 1.0
# With a radius, any such distance is taken up by fitting noise, and a far smaller one ruins the result.
_FAR_WITH_RADIUS = 0.02


def is_contradictory(fidelity: Fidelity, prior: Prior, x: Array, leeway: float, steps: int) -> bool | None:
    """True if that is proved, False if a signal fits, and None if so many steps show neither.

    The steps are conjugate gradients on the squared misfit, within the bounds. Each gives a hyperplane that
    lies under the norm of the misfit, and so a least distance to any signal that fits.
    """
    z = start = prior.bounded(x)
    radius, direction, before = fidelity.radius + leeway, np.zeros_like(z), math.inf
    far = (_FAR_WITH_RADIUS if fidelity.radius else _FAR) * vectors.norm(start - start.mean())

    def forward(v: Array) -> Array:
        return fidelity.whitened(native(fidelity.system.forward(v.reshape(-1)), z.dtype))

    misfit = fidelity.whitened(fidelity.misfit(z.reshape(-1)))
    for _ in range(steps):
        if (size := vectors.norm(misfit)) <= radius:
            return False
        slope = native(fidelity.system.adjoint(fidelity.whitened(misfit)), z.dtype).reshape(z.shape)
        if (box := prior.bounds) is not None:
            low, high = (end.astype(z.real.dtype) for end in box)
            free = ~np.where(slope.real > 0, z.real <= low, z.real >= high)
            slope, direction = native(free * slope.real, z.dtype), direction * free
        steepness = vectors.norm(slope)
        if size * (size - radius) + vectors.inner(slope, start - z) >= far * steepness:
            return True
        direction, before = direction * (steepness / before) ** 2 - slope, steepness
        if not (moved := vectors.norm(image := forward(direction))):
            return None
        length = -vectors.inner(slope, direction) / moved / moved
        z = prior.bounded(ahead := vectors.combine(1, z, length, direction))
        misfit = vectors.combine(1, misfit, length, image)
        if not np.array_equal(z, ahead):
            misfit = fidelity.whitened(fidelity.misfit(z.reshape(-1)))
    return None
