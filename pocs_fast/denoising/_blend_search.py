"""Choose how much of the refinement's corrections to add, at the least estimated risk."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._core import vectors
from .._core.types import Array
from .._stages import Run, Smoothing, Wiener, Work
from ..noise import Noise, _power, _terms
from ._probes import Probed

#: The twin run starts this many probes away; thresholds need a longer nudge than smooth maps.
NUDGE = 0.2
# The usual weights of the fine and the coarse correction on photographs, and the largest allowed.
_USUAL, _LARGEST = (0.8, 1.0), (1.2, 2.0)
# A measured spectrum is that of the quiet blocks, and understates the fine noise elsewhere. The estimate
# would then ask for more of the fine correction than is good.
_LARGEST_COLOURED = (0.85, 2.0)
# The usual weights count as this many samples, which keeps the choice sound on a small array.
_PRIOR = 100


def search(
    smoothing: Smoothing, work: Work, samples: Sequence[Probed], components: Sequence[Noise], threads: int
) -> Wiener:
    """The refinement that follows a smoothing of the work, whose groups of components were probed."""
    axes = work.layout.axes
    spectra = [_power.sliding_variances(_terms.power(one), axes) for one in components]
    stage = Wiener(
        np.array([one.sigma for one in components]), np.array(spectra), np.zeros((len(components), 2))
    )
    draws = np.concatenate([one.sigma * one.probes[0] for one in samples]).reshape(work.noisy.shape)
    nudged = work.noisy + NUDGE * draws
    twin_map = work.noise_map
    if work.noise_map is not None:
        twin_map = np.array([one.twin_map(0) for one in samples]).reshape(work.noise_map.shape)
    smooth = smoothing.apply(work, Run(threads)).estimate
    twin = smoothing.apply(work.replace(estimate=nudged, noise_map=twin_map), Run(threads)).estimate

    def joined(patches: Array) -> Array:  # wide planes are quicker than many small ones
        return np.concatenate(list(patches), axis=-1)

    weights = np.zeros((len(components), 2))
    for index, noise in enumerate(components):
        x, draw, result = joined(work.noisy[index]), joined(draws[index]), joined(smooth[index])
        if not noise.sigma or not draw.any() or x.size == 1:
            continue
        noise_map, other_map = (
            None if one is None else joined(one[index]) for one in (work.noise_map, twin_map)
        )
        parts = stage.corrections(index, x, result, noise_map, axes, threads)
        twins = stage.corrections(index, joined(nudged[index]), joined(twin[index]), other_map, axes, threads)
        gram = np.array([[vectors.inner(a, b, threads) for a in parts] for b in parts])
        gains = [
            vectors.inner(part, x - result, threads) - vectors.inner(draw, other - part, threads) / NUDGE
            for part, other in zip(parts, twins, strict=True)
        ]
        if gram.diagonal().all():
            largest = _LARGEST if noise.spectrum is None else _LARGEST_COLOURED
            prior = np.diag(gram.diagonal()) * _PRIOR / x.size
            weights[index] = np.linalg.solve(gram + prior, gains + prior @ _USUAL).clip(0, largest)
    return replace(stage, blend_weights=weights)
