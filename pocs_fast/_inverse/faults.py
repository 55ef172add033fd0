"""Find bad measurements: before a fit from the instrument's geometry, and after it from the residual."""

import math
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.parallel import for_each, resolve
from .._core.types import Array, Shape
from .._core.vectors import deviation
from .._measurements import Convolved, Fidelity, Stripes, weighted
from . import dead_regions, explained, naming, sinogram
from .explained import FAR
from .hot_pixels import HotPixels
from .risk import LEAST_SHARE, Gcv
from .rule import Rule

# The most bins into which measurements are grouped by their size.
_MOST_BINS = 12
# The fewest measurements in a bin, which place its variance within about 12%.
_FEWEST_IN_BIN = 150
# The number of measurements that are enough to fill the bins.
_BINNED = 1 << 14
# Noise is taken to grow if its variance does by this factor. Less is not worth weighting.
_GROWTH = 3.0
# No variance is taken to be beyond this factor from the median: its measurement would be fitted exactly.
_WIDEST = 50.0
# Measurements with no noise get this relative variance, up to the level below which this share of them lie.
_SILENT, _MOST_SILENT = 0.03, 0.75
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
# Neighbouring samples are never smoother than their noise. If they are by this factor, it is overestimated.
_SWOLLEN = 2.0
# The most slices on which the size of the stripes is measured.
_STRIPE_SLICES = 8
# An outlier of so many deviations spoils its surroundings, however many sound measurements there are.
_GROSS = 30
#: A fill value is larger than this,
FILL = 1e9
# and this many times as large as the measurements that are not.
_BEYOND_THE_REST = 1e6


def fill_values(y: Array) -> Array | None:
    """Which finite samples are fill values, such as -3.4e38; None if none are."""
    if y.dtype.kind != "f" or y.itemsize < 4 or max(y.max(), -y.min()) < FILL:
        return None
    fills: Array = np.abs(y) >= FILL
    rest = float(np.abs(y[~fills]).max(initial=0))
    return fills if rest and _BEYOND_THE_REST * rest < np.abs(y[fills]).min() else None


def fill_note(values: Array) -> str:
    """What is said of these fill values."""
    return f"fill values, such as {values[0]:.3g}, were left out: {len(values)}"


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
    #: For a blur: the dead regions.
    constant: Array | None = None

    @classmethod
    def none(cls, given: Fidelity) -> "Faults":
        """No faults so far."""
        return cls(given, np.zeros(given.y.size, bool))

    @classmethod
    def screened(cls, given: Fidelity) -> "Faults":
        """The faults that show before any fit."""
        faults, scan = cls.none(given), given.system.scan
        if isinstance(given, Convolved):
            grid, frames = given.grid, given.y.reshape(1, *given.grid.sides)
            valid = None if given.weights is None else given.weights.reshape(grid.sides) > 0
            if (constant := dead_regions.find(frames[0], valid, grid.psf)) is not None:
                return faults._replace(constant=constant.ravel())
            axes = 3 if grid.sides[0] > 1 else 2 if grid.sides[1] > 1 else 1
            rule = HotPixels.of(frames, grid.psf, axes, grid.threads) if valid is None else None
            return faults if rule is None else faults._replace(hot=rule.find(frames, grid.threads).ravel())
        if scan is None or given.y.dtype.kind == "c" or not sinogram.can_screen(scan.angles, scan.detectors):
            return faults
        y = given.y.reshape(-1, len(scan.angles), scan.detectors)
        valid = (faults.weights > 0).reshape(y.shape)
        dead = np.empty((len(y), 1, scan.detectors), bool)

        def screen(number: int) -> None:
            dead[number] = sinogram.bad_detectors(
                sinogram.filled(y[number], valid[number])[None], scan.centre
            )

        for_each(screen, len(y), resolve(None))
        dead &= valid.any(axis=1, keepdims=True)
        some = slice(None, None, -(-len(y) // _STRIPE_SLICES))
        size = sinogram.stripe_size(sinogram.filled(y[some], (valid & ~dead)[some]), scan.centre)
        return faults._replace(dead=dead, stripes=None if size is None else Stripes(y.shape, size))

    @property
    def weights_with_outliers(self) -> Array:
        """The weights, were no outlier left out."""
        y, given = self.given.y, self.given.weights
        weights = np.ones(y.size, y.real.dtype) if given is None else given.copy()
        if self.dead is not None:
            weights.reshape(len(self.dead), -1, self.dead.shape[-1])[...] *= ~self.dead
        for marked in (self.hot, self.constant):
            if marked is not None:
                weights *= ~marked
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

    def roughness(self) -> Array:
        """For each channel of a blur: the noise that would make most neighbours differ as they do."""
        assert isinstance(self.given, Convolved)
        y, weights = self.given.y.reshape(-1, math.prod(self.given.grid.sides)), self.given.weights
        at = np.arange(1, y.shape[1] - 1, y.shape[1] // _BINNED | 1)
        bends = y[:, at - 1] - 2 * y[:, at] + y[:, at + 1]
        bends = bends if weights is None else bends * np.sqrt(weights.reshape(y.shape)[:, at])
        return np.array([deviation(one[one != 0]) / math.sqrt(6) if one.any() else 0.0 for one in bends])

    def noise_by(self, rule: Rule) -> Array:
        """For each channel: the noise that a rule assumes, or less if outliers have swollen that."""
        assumed = rule.deviation * math.sqrt(rule.power)
        return np.array([min(_SWOLLEN * one or math.inf, assumed) for one in self.roughness()])

    def missed(self, fitted: Array) -> Array:
        """How far ``A @ x`` is from every measurement, left out or not, once the stripes are taken off."""
        misfit: Array = fitted - self.given.y
        return misfit if self.stripes is None else misfit + self.stripes.offsets(misfit, self.weights)

    def diagnosed(self, fit: Residual, noise: Array | None = None) -> "Faults | None":
        """The faults that a residual suggests; None if they would change too little to matter.

        No outlier is within the `noise` of its channel, if that is known.
        """
        fidelity, judge, unfitted = fit.fidelity, fit.judge, fit.unfitted
        if noise is not None and not self.outliers.any():
            largest = np.abs(fidelity.whitened(fit.misfit)).reshape(len(noise), -1).max(axis=1)
            if (largest <= FAR * noise).all():
                return None
        fitted, used = fidelity.system.forward(fit.x.reshape(-1)), self.weights > 0
        levels, roots = np.abs(fitted), np.sqrt(self.weights_with_outliers)
        if noise is not None:
            roots.reshape(len(noise), -1)[...] /= noise[:, None]
        low_leverage, share, noisy = np.ones_like(used), 1.0, used if judge is None else judge.probe != 0
        if judge is not None and unfitted is not None:
            low_leverage[noisy] = _low_leverage_mask(judge.probe[noisy], unfitted[noisy], levels[noisy])
            share = judge.share(unfitted)
        if not low_leverage[noisy].any():
            return None
        # What was left out is predicted; the rest would be missed by more than its misfit, had it been left
        # out.
        errors = roots * np.where(used, fit.misfit / share, self.missed(fitted))
        least = max(
            _ROUNDINGS * vectors.rounding(errors) * float(np.abs(roots * fidelity.y).max()),
            float(noise is not None),
        )
        limits = _limits(errors, levels, noisy & low_leverage, least) * np.where(
            low_leverage, 1, _UNFORESEEN
        ).astype(roots.dtype)
        far = np.abs(errors) > limits
        if far.any() and isinstance(fidelity, Convolved):
            far = explained.beyond_a_blur(fidelity.grid, errors, limits, roots * fitted, used) & (roots > 0)
        elif far.any() and fidelity.system.scan is None:
            mirror = fidelity.system.mirror
            kept = explained.is_structure(far & used, errors, roots * fidelity.y, mirror and mirror())
            far, low_leverage = far & ~kept, low_leverage & ~kept  # their misfit is not noise
        sound, new = noisy & ~far, np.abs(errors[used & far])
        readmitted = np.count_nonzero(self.outliers & ~far) > _MATERIAL * np.count_nonzero(self.outliers)
        gross = bool((new > _GROSS / FAR * limits[used & far]).any())
        changed = readmitted or gross
        changed |= bool(new.size) and vectors.norm(new) ** 2 > _MATERIAL * vectors.norm(errors[used]) ** 2
        outliers = far if changed else self.outliers
        # Gross outliers bend the fit, whose misfit then says nothing of the noise.
        if judge is None or unfitted is None or gross:
            return self._replace(outliers=outliers) if changed else None
        curve = None
        # With high leverage anywhere, what is unforeseen would pass for growing noise.
        if self.curve is not None or low_leverage.all() or (used & ~noisy).any():
            heard = fit.misfit[sound], judge.probe[sound], unfitted[sound], levels[sound]
            curve = _rising_variance(*heard, levels[used & ~noisy])
        if not changed and (curve is None) == (self.curve is None):
            return None
        return self._replace(outliers=outliers, curve=curve, levels=levels)

    def is_improved_by(self, other: "Faults", fit: Residual, other_fit: Residual) -> bool:
        """Whether the fit with the other faults predicts the measurements that both use no worse."""
        # No test is needed to admit what the fit predicts, or to leave out what no blur produces.
        fewer = np.count_nonzero(other.outliers) < (1 - _MATERIAL) * np.count_nonzero(self.outliers)
        if fewer or (fit.judge is None and isinstance(self.given, Convolved)):
            return True
        (common,) = np.nonzero(
            self.weights * other.weights * (True if fit.judge is None else fit.judge.probe != 0)
        )
        levels = np.abs(self.given.system.forward(other_fit.x.ravel()))[common]
        groups = [common[at] for at in _bins(levels)]
        return bool(other_fit.errors(groups).prod() <= (_WORSE * fit.errors(groups)).prod())

    def left_out(self, corner: Shape = (0, 0, 0)) -> list[str]:
        """A note on each kind of measurement that was not used. They start at this corner of all the data."""
        notes, given = [], self.given
        shape = (-1, *given.grid.sides) if isinstance(given, Convolved) else (1, 1, 1, -1)
        if self.dead is not None and self.dead.any():
            notes.append(
                f"dead or faulty detectors were left out: {naming.detectors(self.dead[:, 0], corner[0])}"
            )
        if self.constant is not None:
            notes.append(dead_regions.note(self.constant.reshape(shape), corner))
        if self.hot is not None:
            notes.append(f"hot pixels were left out: {np.count_nonzero(self.hot)}")
        if self.outliers.any():
            notes.append(f"outliers were left out: {naming.samples(self.outliers.reshape(shape), corner)}")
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


def _limits(errors: Array, levels: Array, trusted: Array, least: float) -> Array:
    """The size that is far beyond the `trusted` errors at each level, and beyond a deviation of `least`."""
    known, at = errors[trusted], levels[trusted]
    groups = _bins(at)
    spreads = np.array([deviation(known[group]) for group in groups])
    # Noise may grow with the level, but a bin that happens to be quiet makes no outliers.
    spreads = np.maximum(spreads, max(float(np.median(spreads)), least))
    return np.asarray(np.interp(levels, [at[group].mean() for group in groups], FAR * spreads), levels.dtype)


def _rising_variance(
    misfit: Array, probe: Array, unfitted: Array, levels: Array, silent: Array
) -> VarianceTable | None:
    """The noise's variance against the level, with a median of 1; None unless it clearly grows.

    The `probe` has the variances that were assumed. What the fit leaves `unfitted` of it is what the misfit
    would be if they were right. `silent` has the levels of measurements that have no noise.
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
    if silent.size and (quiet := np.quantile(silent, _MOST_SILENT)) < curve.levels[0]:
        curve = VarianceTable(np.append(quiet, curve.levels), np.append(min(_SILENT, relative[0]), relative))
    return curve if curve.growth > _GROWTH else None
