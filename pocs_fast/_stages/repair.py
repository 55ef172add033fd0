"""Replace outliers by what their neighbours suggest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core import checks, fields
from .._core.fields import Check
from .._core.layout import Layout
from .._core.types import Array, Shape
from .base import Run, Stage, Work
from .neighbours import MEAN_REACH, RANK_REACH, ranks
from .noise_map import Curve, MapNoise, check_curve

# Later passes reach the outliers that hid behind a neighbour.
_PASSES = 3
# In texture, the neighbours' spread over this number stands in for the deviation if it is larger.
_SPREADS = 3
# Scores are capped far beyond a full repair, so that a tiny unit cannot overflow them.
_HIGHEST_SCORE = 20


class Outliers(NamedTuple):
    """The outliers of one channel."""

    impulses: tuple[float, ...]  # the values that they take, if fixed; then the rest is not used
    start: float  # how many deviations outside its neighbours a sample begins to be repaired
    curve: Curve
    photon: float  # what one photon adds to the deviation that is allowed
    least: float  # the least deviation, so that a quantisation step is no outlier

    def repair(self, x: Array, level: Array | None, axes: int, threads: int) -> Array:
        """A batch with its outliers shrunk towards their neighbours."""
        if self.impulses:
            for _ in range(_PASSES):
                excess, spread = ranks(x, axes, threads, third=True)
                middle = x - excess - np.sign(excess) * spread / 2
                x = np.where(np.isin(x, np.array(self.impulses, x.dtype)), middle, x)
            return x
        deviation: Array | float = self.curve.sigma
        if not self.curve.flat:
            deviation = deviation * MapNoise((self.curve,), None).deviations(x[None], None, axes, threads)[0]
        if level is not None:
            deviation = deviation * level
        least = max(self.least, float(np.finfo(x.dtype).tiny))
        allowed = np.maximum(deviation + self.photon, least).astype(x.dtype)
        for index in range(_PASSES - 1):
            excess, spread = ranks(x, axes, threads)
            unit = np.maximum(allowed, spread / _SPREADS)
            score = np.minimum(np.abs(excess), _HIGHEST_SCORE * unit) / unit - (self.start + index)
            # Over two units of score a sample moves to its neighbours' range, over two more to its middle.
            to_edge, to_middle = (score / 2).clip(0, 1), (score / 2 - 1).clip(0, 1)
            x = x - to_edge * excess - to_middle * np.sign(excess) * spread / 2
        return x


_check_outliers = fields.record(
    Outliers,
    impulses=fields.each(checks.finite),
    start=checks.non_negative,
    curve=check_curve,
    photon=checks.non_negative,
    least=checks.non_negative,
)


@dataclass(frozen=True, eq=False)
class Repair(Stage):
    """Repairs each channel that has outliers. In a volume they are judged within each plane."""

    kind = "repair"
    outliers: tuple[Outliers | None, ...]

    def apply(self, work: Work, run: Run) -> Work:
        repaired = work.estimate.copy()
        for index, outliers in enumerate(self.outliers):
            if outliers is not None:
                level = None if work.level is None else work.level[index]
                repaired[index] = outliers.repair(repaired[index], level, work.layout.axes, run.threads)
        return work.replace(estimate=repaired, observed=repaired, noisy=repaired)

    def reach(self, layout: Layout) -> Shape:
        in_plane = MEAN_REACH + _PASSES * (RANK_REACH if layout.axes == 1 else 1)
        return (MEAN_REACH, in_plane, in_plane)

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {"outliers": fields.each(fields.optional(_check_outliers), channels)}
