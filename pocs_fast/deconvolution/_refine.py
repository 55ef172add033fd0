"""Refine a deconvolution: alternate between the data and a denoiser of falling strength."""

import functools
from collections.abc import Iterator

import numpy as np

from .._core.layout import Layout
from .._core.types import Array
from .._stages import sliding
from ..noise import _power
from ..sensing._refine import Smoother, groups
from ._problem import Problem

# The deviation that a denoiser assumes, in those of the noise, is the scene's gradient to this power, times a
# factor that falls geometrically between two numbers over so many cycles. The data pull with the last number
# times their variance over its square. All are empirical.
_POWER, _CYCLES = 0.35, 10
_SLIDING, _NONLOCAL = (1.0, 0.5, 0.4), (1.5, 0.8, 0.9)


def cycles(
    problem: Problem, x: Array, layout: Layout, gradient: float, alpha: float, grouped: bool
) -> Iterator[Array]:
    """The iterates from an estimate, with groups of patches or else with sliding blocks."""
    grid, (first, last, slack) = problem.grid, _NONLOCAL if grouped else _SLIDING
    deviations = gradient**_POWER * np.geomspace(first, last, _CYCLES)
    smoothers = (groups if grouped else _wieners)(layout, deviations, grid.threads)
    blurred, fitted = [grid.blur(one) for one in x], np.empty_like(x)
    for smoother, deviation in zip(smoothers, deviations.tolist(), strict=True):
        for index, one in enumerate(x):
            # Reflecting through the data and back leaves what they say, and the last blur where they are
            # silent.
            before = blurred[index].copy()
            problem.pull(index, blurred[index], 1)
            blurred[index] += blurred[index] - before
            data, sharp = grid.transform(blurred[index]), grid.transform(one)
            problem.solve(data, sharp, alpha * slack / deviation**2)
            blurred[index], fitted[index] = grid.inverse(data), grid.inverse(sharp)
        x = problem.smoothed(fitted, lambda parts, smoother=smoother: smoother(parts[:, None])[:, 0])  # type: ignore[misc]
        yield x


def _wieners(layout: Layout, deviations: Array, threads: int) -> Iterator[Smoother]:
    """For each deviation, a Wiener filter in sliding blocks whose pilot is thresholded."""
    if layout.axes == 3:
        shrink = functools.partial(sliding.shrink_cubes, threads=threads)
    else:
        spectrum = _power.sliding_variances(_power.WHITE, layout.axes)[0]
        shrink = functools.partial(sliding.shrink, threads=threads, spectrum=spectrum)

    def smooth(deviation: float, parts: Array) -> Array:
        found = [shrink(x, deviation, pilot=shrink(x, sliding.THRESHOLD * deviation)) for x in parts[:, 0]]
        return np.stack(found)[:, None]

    return (functools.partial(smooth, deviation) for deviation in deviations.tolist())
