"""Blend an estimate with its refinements, at the least estimated error.

Stein's estimate gives the error of a fit's blur. Filtering that by a regularised inverse of the blur gives
the error of the fit itself, at the frequencies that the data can judge (Vonesch, Ramani and Unser, 2008).
"""

import math
from collections.abc import Sequence

import numpy as np

from .._core import validation, vectors
from .._core.types import Array
from ._problem import Problem

# The twin is nudged by this share of the noise.
_NUDGE = 0.3
# The inverse is regularised by this multiple of the prior's penalty.
_DAMPING = 1.0
# A refinement's weight is lowered by this many standard errors, so that chance does not favour it.
_DOUBT = 1.0


class Judge:
    """Compares fits of a problem, given the same fits of its `twin`."""

    def __init__(self, problem: Problem, penalty: float) -> None:
        dtype, gains = problem.channels[0].frame.dtype, np.abs(problem.grid.transfer)
        nudge = validation.nudge((len(problem.channels), *problem.grid.sides), dtype, _NUDGE)
        for channel, one in zip(problem.channels, nudge, strict=True):
            one *= channel.weights is None or channel.weights > 0
        self._problem, self.twin = problem, problem.nudged(nudge)
        self._filter = gains / (gains**2 + _DAMPING * penalty)
        self._nudge = self._filtered(nudge)

    def _filtered(self, frames: Array) -> Array:
        grid = self._problem.grid
        found = np.zeros((len(frames), *grid.shape), frames.dtype)
        found[:, *grid.frame] = frames
        return np.stack([grid.inverse(self._filter * grid.transform(one)) for one in found])

    def _score(self, fit: Array, twin: Array) -> tuple[Array, float]:
        """The filtered misfit, and its expected inner product with the filtered noise, negated."""
        misfit, other = self._filtered(self._problem.misfit(fit)), self._filtered(self.twin.misfit(twin))
        return misfit, vectors.inner(self._nudge, misfit - other) / _NUDGE**2

    def blend(self, fits: Sequence[Array], twins: Sequence[Array]) -> Array:
        """Blend in each fit as far as that lowers the error."""
        blend, (misfit, unfitted) = fits[0], self._score(fits[0], twins[0])
        for fit, twin in zip(fits[1:], twins[1:], strict=True):
            other, others = self._score(fit, twin)
            change = misfit - other
            gain = vectors.inner(misfit, change) - (unfitted - others)
            # The gain holds the noise's inner product with this.
            doubt = _DOUBT * vectors.norm(self._filtered(change[:, *self._problem.grid.frame]))
            weight = min(max((gain - doubt) / (vectors.inner(change, change) or math.inf), 0.0), 1.0)
            blend = vectors.combine(1 - weight, blend, weight, fit)
            misfit, unfitted = misfit - weight * change, unfitted + weight * (others - unfitted)
        return blend
