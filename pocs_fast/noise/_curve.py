"""Fit the variance as a function of the intensity: a line, a parabola or a table."""

import math
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from ._evidence import LEAST_EFFECT, explains_better, median, medians

#: The kinds of curve, simplest first. The first two are degrees.
LINE, PARABOLA, TABLE = 1, 2, 3

# A curve must change the variance by this factor. Less can come from the scene's own grain, and gains little.
_LEAST_RANGE = 2
# The most bands of intensity, and the fewest blocks in one.
_BANDS, _FEWEST = 12, 4
# A fit is not believed below this share of the least variance that was measured.
_LEAST = 0.05
# A parabola must differ from a simpler curve by this root mean square, in logs; a table, by twice the square.
_DIFFERENT = math.log(LEAST_EFFECT) / 4


class Table(NamedTuple):
    """Variances at rising intensities, joined by lines. The last goes on if it rises."""

    intensities: Array
    variances: Array
    straight: bool = False  # one rising line, as for shot noise, which goes on downwards too

    def __call__(self, x: Array) -> Array:
        found: Array = np.interp(x, self.intensities, self.variances)
        if len(self.intensities) > 1:
            found += max(self.slope, 0) * np.maximum(x - self.intensities[-1], 0)
        return found

    @property
    def slope(self) -> float:
        """That of the last line."""
        return float(
            (self.variances[-1] - self.variances[-2]) / (self.intensities[-1] - self.intensities[-2])
        )

    @property
    def flat(self) -> bool:
        """Whether it is a constant."""
        return len(self.intensities) == 1

    @property
    def humped(self) -> bool:
        """Whether it is highest well away from both ends."""
        return bool(self.variances.max() > math.sqrt(LEAST_EFFECT) * self.variances[[0, -1]].max())


#: A variance of 1 at every intensity.
UNIT = Table(np.zeros(1), np.ones(1))


def constant(logs: Array) -> Table:
    """The flat curve for these log variances."""
    return Table(np.zeros(1), np.exp([median(logs)]))


def free(x: Array, logs: Array) -> Table:
    """The table through every band of intensity, with no test; flat if there are too few."""
    bands = _bands(x, logs)
    return Table(bands.intensities, bands.variances) if len(bands.sizes) > 2 else constant(logs)


def proportional(x: Array, variances: Array) -> Table:
    """The line through the origin, as for a pure count."""
    intensities = np.array([_LEAST * x.min(), x.max()])
    return Table(intensities, intensities * variances.sum() / x.sum(), True)


def fit(x: Array, logs: Array, folds: Array, independent: float, richest: int) -> tuple[Table, Array]:
    """The simplest curve that no richer one beats on held-out blocks, and its errors on them.

    The blocks have intensities `x` and log variances `logs`; `folds` marks one half of them.
    No curve is richer than `richest`; zero allows only a constant.
    """
    best, errors = 0, logs - median(logs)
    if not richest or not _varies(x, logs):
        return constant(logs), errors
    bands = _bands(x, logs)
    if len(bands.sizes) < 2 or np.ptp(np.log(bands.variances)) < math.log(_LEAST_RANGE):
        return constant(logs), errors
    halves = [(held, _bands(x[~held], logs[~held])) for held in (folds, ~folds)]
    ends = float(x.min()), float(x.max())
    for degree in range(1, richest + 1):
        if min(len(half.sizes) for _, half in halves) <= degree:
            break
        found = np.empty_like(logs)
        for held, half in halves:
            found[held] = logs[held] - np.log(_through(half, degree, ends)(x[held]))
        # The blocks with most noise matter most to the error.
        squares = np.average((found - errors) ** 2, weights=np.exp(logs - found))
        differs = not best or squares > (degree - 1) * _DIFFERENT**2
        if differs and explains_better(found, errors, independent):
            best, errors = degree, found
    if best:
        curve = _through(bands, best, ends)
        if np.ptp(np.log(curve(bands.intensities))) >= math.log(_LEAST_RANGE):
            return curve, errors
    return constant(logs), logs - median(logs)


def _varies(x: Array, logs: Array) -> bool:
    """A quick screen: whether equal bands of intensity differ by half of what a curve must."""
    band = ((x - x.min()) * (_BANDS / (np.ptp(x) or 1))).astype(np.intp)
    sizes = np.bincount(band)
    means = np.bincount(band, logs)[sizes >= _FEWEST] / sizes[sizes >= _FEWEST]
    # If one band holds most blocks, as the dark background of a micrograph does, it may hide a curve.
    return 2 * sizes.max() > len(x) or not len(means) or bool(np.ptp(means) > math.log(_LEAST_RANGE) / 2)


class _Bands(NamedTuple):
    intensities: Array
    variances: Array
    sizes: Array


def _bands(x: Array, logs: Array) -> _Bands:
    """The median block of each band of intensity."""
    count = min(_BANDS, len(x) // _FEWEST)
    if count < 2 or not np.ptp(x):
        return _Bands(*np.empty((3, 0)))
    order = np.argsort(x)
    x, logs = x[order], logs[order]
    starts = _starts(x, count)
    sizes = np.diff([*starts, len(x)])
    middle = medians(np.repeat(np.arange(len(sizes)), sizes), logs, len(sizes))[0]
    return _Bands((x[starts + (sizes - 1) // 2] + x[starts + sizes // 2]) / 2, np.exp(middle), sizes)


def _through(bands: _Bands, degree: int, ends: tuple[float, float]) -> Table:
    """A line or a parabola with the least relative errors, or else the bands themselves."""
    x, variances, sizes = bands
    if degree == TABLE:
        return Table(x, variances)
    span, least = x[-1] - x[0], _LEAST * variances.min()
    design, expected = np.vander((x - x[0]) / span, degree + 1), variances
    for _ in range(2):  # errors are first relative to what was measured, then to what was fitted
        weights = np.sqrt(sizes) / expected
        terms = np.linalg.lstsq(design * weights[:, None], variances * weights, rcond=None)[0]
        expected = np.maximum((design * terms).sum(axis=1), variances / 2)
    knots = np.unique([ends[0], *x, ends[1]] if degree == 2 else ends)
    straight = degree == 1 and terms[0] > 0
    if straight:  # it starts where it reaches the least variance
        knots = x[0] + span * np.array(
            [(least - terms[1]) / terms[0], (least + variances.max() - terms[1]) / terms[0]]
        )
    return Table(knots, np.maximum(np.polyval(terms, (knots - x[0]) / span), least), straight)


def _starts(x: Array, count: int) -> list[int]:
    """Where bands of rising intensities start: narrow where blocks are many, but never very wide."""
    place = (np.arange(len(x)) / len(x) + (x - x[0]) / (x[-1] - x[0])) / 2
    starts = [0]
    for start in np.searchsorted(place, np.arange(1, count) / count).tolist():
        if starts[-1] + _FEWEST <= start <= len(x) - _FEWEST and x[start] > x[start - 1]:
            starts.append(start)
    return starts
