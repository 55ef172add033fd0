"""Find the noise in a sample, and the amount of smoothing that suits it."""

import functools
from typing import NamedTuple

import numpy as np

from .._arrays import native
from .._info import warn
from .._types import Array
from . import _sample
from ._method import Method
from ._noise import Noise
from ._plan import Plan
from ._smoother import Probed, Search, Smoother

# A cost that is not local is calibrated on the whole array up to this size.
_WHOLE = 1 << 19


class Calibration(NamedTuple):
    """A plan, and how its search went."""

    plan: Plan
    converged: bool
    history: dict[str, list[float]]


def run(
    planar: Array,
    sample: Array,
    method: Method,
    noise: Noise,
    alpha: float,
    max_iter: int | None,
    threads: int,
) -> Calibration:
    """Calibrate on the sample of a planar array."""
    smoother = method.smoother(max_iter)
    if not smoother.local:
        small = planar[0].size <= _WHOLE or not method.cost._fits_any_shape()
        sample = native(planar)[:, None] if small else _sample.mosaic(sample, len(method.layout.active))
    if method.joint:
        groups = [(sample[:, 0], noise.sigma, np.reshape(noise.sigmas, (-1, 1, 1, 1)))]
    else:
        groups = [(patches, sigma, sigma) for patches, sigma in zip(sample, noise.sigmas, strict=True)]
    found = [_search(smoother, *group, max_iter, threads) for group in groups]
    converged = all(one.converged for one in found)
    if not converged:
        steps = max(len(one.amount) for one in found)
        warn(f"the risk estimate was still falling after max_iter={steps} steps; raise max_iter")
    plan = Plan(noise, method, tuple(smoother.stretch(one.amount, alpha) for one in found))
    return Calibration(plan, converged, _mean_history(found))


def _search(
    smoother: Smoother, data: Array, sigma: float, spread, max_iter: int | None, threads: int
) -> Search:
    if sigma == 0 or data[0].size == 1:
        return Search((), True, {"risk": [0.0], "distance": [0.0], "cost": [0.0]})
    signs = _signs(smoother.probes_wanted(data.size) * data.size).reshape(-1, *data.shape)
    probes = signs * np.asarray(spread / sigma, data.dtype)
    return smoother.search(Probed(data, list(probes), sigma), max_iter, threads)


@functools.lru_cache(maxsize=4)
def _signs(size: int) -> Array:
    """Fixed random signs: of all white probes, they give the steadiest estimate."""
    bits = np.random.PCG64(0x5EED0FC5).random_raw(-(-size // 64)).astype("<u8")
    signs: Array = np.unpackbits(bits.view(np.uint8), count=size).view(np.int8) * np.int8(2) - np.int8(1)
    return signs


def _mean_history(found: list[Search]) -> dict[str, list[float]]:
    """The components' curves averaged, the shorter ones continued by their last value."""
    if len(found) == 1:
        return found[0].history
    longest = max(len(one.history["risk"]) for one in found)
    return {
        name: np.mean(
            [(curve := one.history[name]) + curve[-1:] * (longest - len(curve)) for one in found], 0
        ).tolist()
        for name in ("risk", "distance", "cost")
    }
