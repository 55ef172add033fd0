"""Estimate a fit's error without the truth.

A second fit, to measurements perturbed by a random probe, shows how much of the noise the fit
follows: its degrees of freedom (Girard, 1989). With unknown noise that gives generalised cross-validation,
GCV (Golub, Heath and Wahba, 1979). With known noise it gives Stein's unbiased risk estimate, SURE.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.arrays import native
from .._core.types import Array
from .._measurements import Convolved, Fidelity
from ..noise._estimate import grid_step

_SEED = 0x6C7F
# A fit that leaves less than this share of a probe is taken to leave this much: it has nothing to spare.
LEAST_SHARE = 1e-4
# SURE's probe, in noise deviations.
_SURE_PROBE = 0.3
# A search wants relative errors. The filtered noise has about this many times the energy of a good fit's
# error.
_SURE_SCALE = 3.0
# Few measurements make GCV rough, and fitting them too closely is the worse mistake. So each factor of e
# below the first strength raises the error by this share, over the root of their number.
_GCV_CAUTION = 0.7
# A fit's weight in a blend is lowered by this many standard errors, so that chance does not favour it.
_CAUTION = 1.0
# So many zeros in a row are taken to have no noise, if they are at least this share of the measurements,
_SILENT_RUN, _FEW_SILENT = 7, 0.02
# and at most so many times as many as those that are not zero.
_MOST_SILENT = 20


class Score(NamedTuple):
    """A fit's risk is ``norm(residual)² - 2 * offset``, but for a constant. Both are linear in the fit."""

    residual: Array
    offset: float

    @property
    def risk(self) -> float:
        """The estimate itself."""
        return vectors.inner(self.residual, self.residual) - 2 * self.offset


def _silent(y: Array, weights: Array | None) -> Array | None:
    """Which measurements lie in long runs of zeros, as counts along rays through air do; None if few do.

    They have no noise. A closer fit predicts them better, so they would have their say for fitting the noise.
    """
    from scipy import ndimage

    zeros = y == 0 if weights is None else (y == 0) & (weights > 0)
    if np.count_nonzero(zeros) < _FEW_SILENT * y.size:
        return None
    if 2 * np.count_nonzero((y[1:] == y[:-1]) & (y[1:] != 0)) > np.count_nonzero(y):
        return None  # most values come in runs, which rounding has made
    silent: Array = ndimage.binary_opening(zeros, np.ones(_SILENT_RUN, bool))
    return (
        silent
        if _FEW_SILENT * y.size <= np.count_nonzero(silent) < np.count_nonzero(y) * _MOST_SILENT
        else None
    )


class Gcv:
    """Had a measurement been left out, a fit would miss it by its misfit over the share that is unfitted."""

    #: The fewest and the most cycles that a search spends on each strength.
    cycles = 2, 8
    #: A strength that a search reaches from below is scaled by this, as noise that was fitted lingers.
    lag = 0.75
    #: Whether it judges only the fitted measurements, and so would smooth a blurred scene too little.
    undersmooths = True

    def __init__(self, fidelity: Fidelity, size: float) -> None:
        """The probe is `size` times the relative deviation of each measurement."""
        y, weights = fidelity.y, fidelity.weights
        signs = np.array([1, -1, 1j, -1j] if y.dtype.kind == "c" else [1, -1])
        self.probe = (size * signs).astype(y.dtype)[
            np.random.default_rng(_SEED).integers(0, len(signs), y.size)
        ]
        if weights is not None:
            self.probe *= np.divide(1, np.sqrt(weights), out=np.zeros_like(weights), where=weights > 0)
        self._silent = _silent(y, weights) if self.undersmooths else None
        if self._silent is not None:
            self.probe[self._silent] = 0
        # A blurred scene lies on no grid of values. Measurements that do have been rounded.
        rounded = self.undersmooths and isinstance(fidelity, Convolved)
        self._least_noise = (
            grid_step(y if weights is None else y[weights > 0]) / math.sqrt(12) if rounded else 0
        )
        self.fidelity, self.size = fidelity, size
        self._perturbed = self.perturbed()

    def perturbed(self, radius: float = 0.0) -> Fidelity:
        """A new fidelity for the perturbed fit."""
        return self.fidelity.like(self.fidelity.y + self.probe, radius)

    def misfits(self, fit: Array, perturbed: Array) -> tuple[Array, Array]:
        """A fit's misfit, and what the perturbed fit leaves unfitted of the probe."""
        fit, perturbed = (native(x, self.probe.dtype).reshape(-1) for x in (fit, perturbed))
        misfit = self.fidelity.misfit(fit)
        unfitted = misfit - self._perturbed.misfit(perturbed)
        if self._silent is not None:
            misfit[self._silent] = unfitted[self._silent] = 0
        return misfit, unfitted

    def share(self, unfitted: Array) -> float:
        """The share of the probe that stays in the residual."""
        return max(vectors.inner(self.probe, unfitted) / vectors.inner(self.probe, self.probe), LEAST_SHARE)

    def score(self, fit: Array, perturbed: Array) -> Score:
        """The errors on left-out measurements."""
        misfit, unfitted = self.misfits(fit, perturbed)
        return Score(misfit / self.share(unfitted), 0.0)

    def error(self, misfit: Array, unfitted: Array, below_first: float) -> float:
        """The log of the error, at a strength whose log is so far below that of a search's first."""
        root = math.sqrt(self.fidelity.count)
        # A fit can follow the stairs that rounding leaves, and must gain nothing by that.
        least = (
            self._least_noise
            and self._least_noise * vectors.norm(self.fidelity.whitened(unfitted)) / self.size
        )
        size = max(vectors.norm(misfit), least) / root / self.share(unfitted)
        return math.log(size) + _GCV_CAUTION / root * max(below_first, 0) if size else -math.inf

    def standard_error(self, score: Score, change: Array) -> float:
        """That of the inner product of a score's residual with a change of it."""
        return vectors.norm(change) * vectors.norm(score.residual) / math.sqrt(self.fidelity.count)


class Sure(Gcv):
    """SURE for a blur with noise of deviation 1.

    It gives the error of a fit's blur. Filtering that by a damped inverse of the blur gives the error of the
    fit itself, at the frequencies that the data can judge (Vonesch, Ramani and Unser, 2008).
    """

    cycles, lag, undersmooths = (6, 6), 1.0, False

    def __init__(self, fidelity: Fidelity, damping: float) -> None:
        assert isinstance(fidelity, Convolved)
        super().__init__(fidelity, size := _SURE_PROBE)
        self._grid, gains = fidelity.grid, np.abs(fidelity.grid.transfer)
        self._inverse, self._stopped = gains / (gains**2 + damping), damping / (gains**2 + damping)
        self._probe = self._filtered(self.probe)
        #: The constant that makes a score's risk the squared error.
        self.constant = vectors.inner(self._probe, self._probe) / size**2

    def score(self, fit: Array, perturbed: Array) -> Score:
        """The filtered misfit, and its expected inner product with the filtered noise, negated."""
        return self._score(*self.misfits(fit, perturbed))

    def error(self, misfit: Array, unfitted: Array, below_first: float) -> float:
        """The squared error, as about a share of a good fit's."""
        return _SURE_SCALE * (self._score(misfit, unfitted).risk / self.constant + 1)

    def _score(self, misfit: Array, unfitted: Array) -> Score:
        return Score(
            self._filtered(misfit), vectors.inner(self._probe, self._filtered(unfitted)) / self.size**2
        )

    def standard_error(self, score: Score, change: Array) -> float:
        """That of the filtered noise's inner product with a change."""
        return (
            vectors.norm(
                self._filtered(change[:, *self._grid.frame])[:, *self._grid.frame].ravel() * self.probe
            )
            / self.size
        )

    def unseen(self, fit: Array) -> float:
        """A fit's energy at the frequencies that cannot be judged, in the units of `error`."""
        return (
            _SURE_SCALE
            / self.constant
            * sum(
                vectors.norm(self._grid.filtered(one, self._stopped)[self._grid.frame].ravel()) ** 2
                for one in fit
            )
        )

    def _filtered(self, frames: Array) -> Array:
        grid = self._grid
        return np.stack(
            [grid.filtered(grid.padded(one), self._inverse) for one in frames.reshape(-1, *grid.sides)]
        )


def shares(judge: Gcv, fits: Sequence[Array], perturbed_fits: Sequence[Array]) -> list[float]:
    """How far each fit after the first is to be blended in, for the least estimated error."""
    score, weights = judge.score(fits[0], perturbed_fits[0]), []
    for fit, perturbed in zip(fits[1:], perturbed_fits[1:], strict=True):
        other = judge.score(fit, perturbed)
        change, offset = score.residual - other.residual, score.offset - other.offset
        gain = vectors.inner(score.residual, change) - offset - _CAUTION * judge.standard_error(score, change)
        size = vectors.inner(change, change)
        weights.append(weight := min(max(gain / size, 0.0), 1.0) if size else 0.0)
        score = Score(score.residual - weight * change, score.offset - weight * offset)
    return weights


def blend(fits: Sequence[Array], weights: Sequence[float]) -> Array:
    """The first fit, with each of the others blended in by its share."""
    blended = fits[0]
    for fit, weight in zip(fits[1:], weights, strict=True):
        blended = vectors.combine(1 - weight, blended, weight, fit)
    return blended
