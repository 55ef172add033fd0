"""Find bad measurements: before a fit from the instrument's geometry, and after it from the residual."""

from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.types import Array
from .._core.vectors import deviation
from .._measurements import Convolved, Fidelity, Stripes, weighted
from . import sinogram
from .hot_pixels import HotPixels
from .risk import LEAST_SHARE, Gcv

# The most bins into which measurements are grouped by their size.
_MOST_BINS = 12
# The fewest measurements in a bin, which place its variance within about 12%.
_FEWEST_IN_BIN = 150
# The number of measurements that are enough to fill the bins.
_BINNED = 1 << 14
# An outlier is this many deviations off. Gaussian noise gets there once in 500 million.
_FAR = 6.0
# Noise is taken to grow if its variance does by this factor. Less is not worth weighting.
_GROWTH = 3.0
# No variance is taken to be beyond this factor from the median: its measurement would be fitted exactly.
_WIDEST = 50.0
# A measurement has high leverage if a fit leaves less than this share of what it usually leaves of a probe,
# as at the centre of k-space. Its misfit is then what the fit could not foresee, not noise.
_HIGH_LEVERAGE = 0.5
# At high leverage, an outlier must be this many times as far off.
_UNFORESEEN = 2.0
# Outliers are left out if they hold this share of the squared errors, and reviewed if this share of them fit.
_MATERIAL = 0.05
# A reweighting is undone if it predicts worse by this factor, which is beyond the roughness of GCV.
_WORSE = 1.02
# No error below this many roundings of the measurements makes an outlier.
_ROUNDINGS = 100
# The most detectors that are named in a note.
_MOST_NAMED = 20


class Residual(NamedTuple):
    """How a signal fits. A search also knows what the fit leaves unfitted of its judge's probe."""

    fidelity: Fidelity
    x: Array
    misfit: Array
    judge: Gcv | None = None
    unfitted: Array | None = None

    def errors(self, groups: list[Array]) -> Array:
        """The error on left-out measurements, in each of some groups that the fit follows alike."""
        sizes = np.array([vectors.norm(self.misfit[at]) for at in groups])
        if self.judge is None or self.unfitted is None:
            return sizes
        probe = self.judge.probe
        shares = [vectors.inner(probe[at], self.unfitted[at]) / vectors.norm(probe[at]) ** 2 for at in groups]
        return np.asarray(sizes / np.maximum(shares, LEAST_SHARE))


class VarianceTable(NamedTuple):
    """A variance at each of some rising levels, joined by lines in its logarithm."""

    levels: Array
    variances: Array

    def at(self, levels: Array) -> Array:
        """The variance at these levels."""
        variances: Array = np.exp(np.interp(levels, self.levels, np.log(self.variances)))
        return variances

    @property
    def growth(self) -> float:
        """The last variance over the first."""
        return float(self.variances[-1] / self.variances[0])


class Faults(NamedTuple):
    """What is wrong with some measurements. Flat arrays have one entry for each measurement."""

    given: Fidelity
    outliers: Array
    #: For a sinogram, as (slices, 1, detectors).
    dead: Array | None = None
    stripes: Stripes | None = None
    #: The relative variance, and the size of each measurement that it is read at.
    curve: VarianceTable | None = None
    levels: Array | None = None
    #: For a blur: the hot pixels.
    hot: Array | None = None

    @classmethod
    def none(cls, given: Fidelity) -> "Faults":
        """No faults so far."""
        return cls(given, np.zeros(given.y.size, bool))

    @classmethod
    def screened(cls, given: Fidelity) -> "Faults":
        """The faults that show before any fit."""
        faults, scan = cls.none(given), given.system.scan
        if isinstance(given, Convolved) and given.weights is None:
            grid, frames = given.grid, given.y.reshape(-1, *given.grid.sides)
            axes = 3 if grid.sides[0] > 1 else 2 if grid.sides[1] > 1 else 1
            rule = HotPixels.of(frames, grid.psf, axes, grid.threads)
            return faults if rule is None else faults._replace(hot=rule.find(frames, grid.threads).ravel())
        if scan is None or given.y.dtype.kind == "c" or not sinogram.can_screen(scan.angles, scan.detectors):
            return faults
        y = given.y.reshape(-1, len(scan.angles), scan.detectors)
        valid = (faults.weights > 0).reshape(y.shape)
        dead = sinogram.bad_detectors(sinogram.filled(y, valid), scan.centre)[:, None]
        dead &= valid.any(axis=1, keepdims=True)
        size = sinogram.stripe_size(sinogram.filled(y, valid & ~dead), scan.centre)
        return faults._replace(dead=dead, stripes=None if size is None else Stripes(y.shape, size))

    @property
    def weights_with_outliers(self) -> Array:
        """The weights, were no outlier left out."""
        y, given = self.given.y, self.given.weights
        weights = np.ones(y.size, y.real.dtype) if given is None else given.copy()
        if self.dead is not None:
            weights.reshape(len(self.dead), -1, self.dead.shape[-1])[...] *= ~self.dead
        if self.hot is not None:
            weights *= ~self.hot
        if self.curve is not None and self.levels is not None:
            weights /= self.curve.at(self.levels)
        return weights

    @property
    def weights(self) -> Array:
        """One over each measurement's relative variance; zero if it is left out."""
        weights: Array = self.weights_with_outliers * ~self.outliers
        return weights

    def fidelity(self) -> Fidelity:
        """A new fidelity that allows for the faults."""
        weights = self.weights
        return weighted(self.given, None if (weights == 1).all() else weights, self.stripes)

    def missed(self, fitted: Array) -> Array:
        """How far ``A @ x`` is from every measurement, left out or not, once the stripes are taken off."""
        misfit: Array = fitted - self.given.y
        return misfit if self.stripes is None else misfit + self.stripes.offsets(misfit, self.weights)

    def diagnosed(self, fit: Residual, least_deviation: float = 0.0) -> "Faults | None":
        """The faults that a residual suggests; None if they would change too little to matter."""
        fidelity, judge, unfitted = fit.fidelity, fit.judge, fit.unfitted
        if not self.outliers.any() and np.abs(fidelity.whitened(fit.misfit)).max() <= _FAR * least_deviation:
            return None
        fitted, used = fidelity.system.forward(fit.x.reshape(-1)), self.weights > 0
        levels, roots = np.abs(fitted), np.sqrt(self.weights_with_outliers)
        low_leverage, share = np.ones_like(used), 1.0
        if judge is not None and unfitted is not None:
            low_leverage[used], share = (
                _low_leverage_mask(judge.probe[used], unfitted[used], levels[used]),
                judge.share(unfitted),
            )
        if not low_leverage[used].any():
            return None
        # What was left out is predicted; the rest would be missed by more than its misfit, had it been left
        # out.
        errors = roots * np.where(used, fit.misfit / share, self.missed(fitted))
        least = max(
            _ROUNDINGS * vectors.rounding(errors) * float(np.abs(roots * fidelity.y).max()), least_deviation
        )
        far = _outliers(errors / np.where(low_leverage, 1, _UNFORESEEN), levels, used & low_leverage, least)
        sound, squares = used & ~far, np.square(np.abs(errors), dtype=float)
        readmitted = np.count_nonzero(self.outliers & ~far) > _MATERIAL * np.count_nonzero(self.outliers)
        changed = readmitted or squares[used & far].sum() > _MATERIAL * squares[used].sum()
        curve = None
        # With high leverage anywhere, what is unforeseen would pass for growing noise.
        if judge is not None and unfitted is not None and (self.curve is not None or low_leverage.all()):
            curve = _rising_variance(*(a[sound] for a in (fit.misfit, judge.probe, unfitted, levels)))
        if not changed and (curve is None) == (self.curve is None):
            return None
        return self._replace(outliers=far if changed else self.outliers, curve=curve, levels=levels)

    def is_improved_by(self, other: "Faults", fit: Residual, other_fit: Residual) -> bool:
        """Whether the fit with the other faults predicts the measurements that both use no worse."""
        (common,) = np.nonzero(self.weights * other.weights)
        levels = np.abs(self.given.system.forward(other_fit.x.ravel()))[common]
        groups = [common[at] for at in _bins(levels)]
        return bool(other_fit.errors(groups).prod() <= (_WORSE * fit.errors(groups)).prod())

    def left_out(self) -> list[str]:
        """A note on each kind of measurement that was not used."""
        notes = []
        if self.dead is not None and self.dead.any():
            places = np.argwhere(self.dead[:, 0])
            names = [
                f"{column} of slice {at}" if len(self.dead) > 1 else f"{column}" for at, column in places
            ]
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            notes.append(f"dead or faulty detectors were left out: {', '.join(names[:_MOST_NAMED])}{more}")
        if self.hot is not None:
            notes.append(f"hot pixels were left out: {np.count_nonzero(self.hot)}")
        if count := np.count_nonzero(self.outliers):
            notes.append(f"outliers were left out: {count} of {self.outliers.size} measurements")
        return notes

    def modelled(self) -> list[str]:
        """A note on each fault that was allowed for."""
        notes = []
        if self.stripes is not None:
            notes.append(f"stripes: each detector has an offset, of {self.stripes.size:.2g} times the noise")
        if self.curve is not None:
            notes.append(f"the noise grows with the measurement, by {self.curve.growth**0.5:.2g} times")
        return notes


def _bins(levels: Array) -> list[Array]:
    """The indices of enough of the levels, in equal groups from the lowest to the highest."""
    stride = len(levels) // _BINNED | 1
    return np.array_split(
        stride * np.argsort(levels[::stride]), min(max(len(levels) // _FEWEST_IN_BIN, 1), _MOST_BINS)
    )


def _low_leverage_mask(probe: Array, unfitted: Array, levels: Array) -> Array:
    """Which measurements are at levels where the misfit shows their noise."""
    shares, groups = (unfitted / probe).real, _bins(levels)
    marked = np.array([shares[group].mean() for group in groups]) > _HIGH_LEVERAGE * shares.mean()
    each: Array = marked[np.searchsorted([levels[group[0]] for group in groups[1:]], levels, "right")]
    return each


def _outliers(errors: Array, levels: Array, trusted: Array, least: float) -> Array:
    """Which errors are far beyond the `trusted` ones at their level, and beyond a deviation of `least`."""
    known, at = errors[trusted], levels[trusted]
    groups = _bins(at)
    spreads = np.array([deviation(known[group]) for group in groups])
    # Noise may grow with the level, but a bin that happens to be quiet makes no outliers.
    spreads = np.maximum(spreads, max(float(np.median(spreads)), least))
    far: Array = np.abs(errors) > _FAR * np.interp(levels, [at[group].mean() for group in groups], spreads)
    return far


def _rising_variance(misfit: Array, probe: Array, unfitted: Array, levels: Array) -> VarianceTable | None:
    """The noise's variance against the level, with a median of 1; None unless it clearly grows.

    The `probe` has the variances that were assumed. What the fit leaves `unfitted` of it is what the misfit
    would be if they were right.
    """
    groups = _bins(levels)
    squares = [np.square(np.abs([x[at] for x in (misfit, unfitted, probe)]), dtype=float) for at in groups]
    seen, expected = np.array([(one[:2] / one[2]).sum(axis=1) for one in squares]).T
    if not (seen.all() and expected.all()):
        return None
    logs = np.log(seen / expected * [np.median(one[2]) for one in squares])
    logs = (np.maximum.accumulate(logs) + np.minimum.accumulate(logs[::-1])[::-1]) / 2
    relative = np.clip(np.exp(logs - np.median(logs)), 1 / _WIDEST, _WIDEST)
    curve = VarianceTable(np.array([np.median(levels[group]) for group in groups]), relative)
    return curve if curve.growth > _GROWTH else None
