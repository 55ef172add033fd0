"""The last check of a calibration: what a smoothing removes must look like the noise that it assumed.

The risk estimate trusts the noise model. This does not, and needs nothing but the data.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.types import Array
from .._stages import Run, Smoothing, Work
from ..noise import Noise
from ..noise._model import STRONGEST
from ._probes import Probed

# A fault is this many standard errors beyond chance: one false alarm in 10,000.
_SIGNIFICANT = 3.719
# The check reads every so many patches, until it has about this many samples.
_SAMPLES = 1 << 14
# Beyond what chance and the noise explain, what is removed may have this mean in sigmas,
_MEAN = 0.1
# this skewness,
_SKEW = 3.0
# and this correlation between neighbours. Each is at least twice what a sound smoothing was seen to give.
_CORRELATION = 0.3
# A prox is solved only to this relative gap for it.
_ROUGH = 3e-3
# A smoothing that fails is halved, at most this many times, and then dropped.
_HALVINGS = 4
# Noise is evident if it is this share of the variance between neighbours.
_EVIDENT = 0.5
# Removing less than this share of it is next to nothing.
_NOTHING = 0.05


class Residual(NamedTuple):
    """What a smoothing removes from some patches, in sigmas."""

    samples: float
    size: float  # the root mean square
    mean: float
    skew: float
    correlations: list[float]  # between neighbours, along each axis that has any

    @classmethod
    def of(cls, removed: Array, sigma: float) -> "Residual":
        """Of (patches, planes, rows, columns) in the data's units."""
        size = vectors.norm(removed) / math.sqrt(removed.size)
        if not (size and sigma):
            return cls(removed.size, 0.0, 0.0, 0.0, [])
        unit = cls._make(_kernels.reductions.describe(removed / size))
        return unit._replace(size=size / sigma, mean=unit.mean * size / sigma)


class Checked(NamedTuple):
    """What is left of a smoothing."""

    smoothing: Smoothing
    factors: list[float]  # what each group's strength was multiplied by
    fault: str  # why it was weakened, or empty
    idle: bool  # whether some group has evident noise, and next to none of it is removed

    def spread(self, places: Sequence[int], scales: Sequence[float]) -> "Checked":
        """For more groups, each of which gets what the one at its place got, for noise of its own scale."""
        factors = [self.factors[place] for place in places]
        return self._replace(smoothing=self.smoothing.spread(places, scales), factors=factors)


def spacing(patches: Array) -> int:
    """The check reads every so many of these patches."""
    return max(patches.size // _SAMPLES, 1)


def check(
    smoothing: Smoothing,
    work: Work,
    samples: Sequence[Probed],
    known: Sequence[Residual | None],
    threads: int,
    any_grain: bool,
) -> Checked:
    """Weaken the smoothing of each group of components until what it removes passes for their noise.

    `known` is what it removes from each, where the search had that at hand. With `any_grain` it may be
    correlated, whatever the noise is said to be.
    """
    fault_of = functools.partial(_fault, any_grain=any_grain)
    residuals = [one for one in known if one is not None]
    if len(residuals) < len(known):
        residuals = _residuals(smoothing, work, samples, threads)
    factors, faults = [1.0] * len(samples), list(map(fault_of, residuals, samples))
    if not any(faults):
        return Checked(smoothing, factors, "", any(map(_idle, residuals, samples)))
    seen: set[str] = set()
    for halvings in range(_HALVINGS + 1):
        seen.update(filter(None, faults))
        cut = 0.5 if halvings < _HALVINGS else 0.0
        factors = [cut * factor if fault else factor for factor, fault in zip(factors, faults, strict=True)]
        weaker = smoothing.scaled(factors)
        if not any(faults := list(map(fault_of, _residuals(weaker, work, samples, threads), samples))):
            break
    complaint = (
        f"what would be removed {' and '.join(sorted(seen))}, unlike the noise that was assumed; "
        f"the smoothing is cut to {min(factors):.0%}. Check the noise and the cost, or raise alpha"
    )
    return Checked(weaker, factors, complaint, False)


def as_noise(patches: Array) -> Noise:
    """All that varies in some patches, as correlated noise in round numbers."""
    varying = patches - patches.mean(axis=(-3, -2, -1), keepdims=True)
    moments = Residual.of(varying.reshape(-1, *varying.shape[-3:]), 1.0)
    correlation = tuple(round(min(max(r, 0), STRONGEST), 2) for r in moments.correlations)
    return Noise(float(f"{moments.size:.3g}"), correlation=correlation)


def _residuals(smoothing: Smoothing, work: Work, samples: Sequence[Probed], threads: int) -> list[Residual]:
    part = work.patches(slice(None, None, spacing(work.noisy[0])))
    rough = replace(smoothing, tol=max(smoothing.tol, _ROUGH))
    removed = part.noisy - rough.apply(part, Run(threads)).estimate
    return [
        Residual.of(removed[group].reshape(-1, *removed.shape[2:]), sample.sigma)
        for group, sample in zip(smoothing.groups(len(removed)), samples, strict=True)
    ]


def _fault(residual: Residual, sample: Probed, any_grain: bool) -> str | None:
    """What is wrong with what was removed from a group, if anything."""
    error = _SIGNIFICANT / math.sqrt(residual.samples)
    if abs(residual.mean) > _MEAN + error:
        return "moves the mean"
    # Part of the sample can be twice as skewed as all of it. By chance, skewness has a variance of 6 / n.
    if abs(residual.skew) > 2 * sample.pooled_skew + _SKEW + math.sqrt(6) * error:
        return "is one-sided"
    if any_grain or max(residual.correlations, default=0) < _CORRELATION:
        return None
    expected = [0.0] * len(residual.correlations)
    if len(sample.probes):
        probe = sample.probes[0]
        expected = _kernels.reductions.describe(probe[: -(-len(probe) // spacing(probe))])[-1] or expected
    excess = max(ours - theirs for ours, theirs in zip(residual.correlations, expected, strict=True))
    return "holds structure" if excess > _CORRELATION + error else None


def _idle(residual: Residual, sample: Probed) -> bool:
    if not sample.sigma or residual.size > math.sqrt(_NOTHING):
        return False
    if not (steps := np.diff(sample.data[:: spacing(sample.data)])).size:
        return False
    usual = vectors.norm(steps) / math.sqrt(2 * steps.size) / sample.sigma
    return 1 / _EVIDENT > usual * usual > _EVIDENT
