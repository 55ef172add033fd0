"""The last check of a calibration: what a smoothing removes must look like the noise that it assumed.

The risk estimate trusts the noise model. This does not, and needs nothing but the data.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
# Beyond what chance and the noise explain, what is removed may have this mean in sigmas, this skewness,
# and this correlation between neighbours. Each is at least twice what a sound smoothing was seen to give.
_MEAN, _SKEW, _CORRELATION = 0.1, 3.0, 0.3
# A prox is solved only to this relative gap for it.
_ROUGH = 3e-3
# A smoothing that fails is halved, at most this many times, and then dropped.
_HALVINGS = 4
# Noise is evident if it is this share of the variance between neighbours. Removing less than the second
# share of it is next to nothing.
_EVIDENT, _NOTHING = 0.5, 0.05


class Checked(NamedTuple):
    """What is left of a smoothing."""

    smoothing: Smoothing
    factors: list[float]  # what each group's strength was multiplied by
    fault: str  # why it was weakened, or empty
    idle: bool  # whether some group has evident noise, and next to none of it is removed


def check(smoothing: Smoothing, work: Work, samples: list[Probed], threads: int) -> Checked:
    """Weaken the smoothing of each group of components until what it removes passes for their noise."""
    every = max(work.noisy[0].size // _SAMPLES, 1)
    part, groups = work.patches(slice(None, None, every)), smoothing.groups(len(work.noisy))
    factors, current = [1.0] * len(groups), smoothing
    faults: set[str] = set()
    for halvings in range(_HALVINGS + 2):
        rough = replace(current, tol=max(current.tol, _ROUGH))
        removed = part.noisy - rough.apply(part, Run(threads)).estimate
        found = [_fault(removed[group], sample) for group, sample in zip(groups, samples, strict=True)]
        if not any(found):
            break
        faults.update(filter(None, found))
        factors = [
            (f / 2 if halvings < _HALVINGS else 0.0) if fault else f
            for f, fault in zip(factors, found, strict=True)
        ]
        current = smoothing.scaled(factors)
    complaint = (
        f"what would be removed {' and '.join(sorted(faults))}, unlike the noise that was assumed; "
        f"the smoothing is cut to {min(factors):.0%}. Check the noise and the cost, or raise alpha"
    )
    idle = any(
        _idle(part.noisy[group], removed[group], sample)
        for group, sample in zip(groups, samples, strict=True)
    )
    return Checked(current, factors, complaint * bool(faults), idle and not faults)


def as_noise(patches: Array) -> Noise:
    """All that varies in some patches, as correlated noise in round numbers."""
    varying = patches - patches.mean(axis=(-3, -2, -1), keepdims=True)
    size = vectors.norm(varying) / math.sqrt(varying.size)
    varying /= size
    steps = (np.diff(varying, axis=axis) for axis in (-3, -2, -1) if varying.shape[axis] > 1)
    correlation = (min(max(1 - float(np.square(step).mean()) / 2, 0), STRONGEST) for step in steps)
    return Noise(float(f"{size:.3g}"), correlation=tuple(round(r, 2) for r in correlation))


def _fault(removed: Array, sample: Probed) -> str | None:
    """What is wrong with what was removed from a group, if anything."""
    size = vectors.norm(removed) / math.sqrt(removed.size)
    if not size:
        return None
    residual, error = removed / size, _SIGNIFICANT / math.sqrt(removed.size)
    skew = vectors.inner(residual * residual, residual) / residual.size
    correlations = _correlations(residual)
    if abs(float(residual.mean())) * size / sample.sigma > _MEAN + error:
        return "moves the mean"
    # Part of the sample can be twice as skewed as all of it. By chance, skewness has a variance of 6 / n.
    if abs(skew) > 2 * sample.pooled_skew + _SKEW + math.sqrt(6) * error:
        return "is one-sided"
    if max(correlations, default=0) < _CORRELATION:
        return None
    excess = np.subtract(correlations, _correlations(sample.probes[0])).max()
    return "holds structure" if excess > _CORRELATION + error else None


def _correlations(x: Array) -> list[float]:
    """Between neighbours along each axis, in a batch with a mean square of 1."""
    lines = (np.moveaxis(x, axis, 0) for axis in (-3, -2, -1) if x.shape[axis] > 1)
    return [float(np.mean(one[:-1] * one[1:])) for one in lines]


def _idle(noisy: Array, removed: Array, sample: Probed) -> bool:
    if not sample.sigma or vectors.norm(removed) / sample.sigma > math.sqrt(_NOTHING * removed.size):
        return False
    if not (steps := np.diff(noisy)).size:
        return False
    usual = vectors.norm(steps) / math.sqrt(2 * steps.size) / sample.sigma
    return 1 / _EVIDENT > usual * usual > _EVIDENT
