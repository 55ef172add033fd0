"""The refinement: an empirical Wiener filter in sliding DCT blocks, at two scales.

Its pilot is the mean of the smoothed result and a hard-thresholded one. The result is the smoothed
one plus a fine and a coarse correction.
"""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._core import vectors
from .._core.layout import Layout
from .._core.plain import numbers
from .._core.types import Array, Shape
from . import sliding
from .base import Run, Stage, Work
from .neighbours import convolve

#: What the coarse scale is blurred by, before every second sample is taken.
BLUR = (0.25, 0.5, 0.25)

# In deviations: the threshold of BM3D's first step (Dabov et al., 2007).
_THRESHOLD = 2.7
# The kernel divides by the variance, which a stated noise map may set to zero.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Wiener(Stage):
    """Refines each component, plane by plane."""

    kind = "wiener"
    refines = True
    sigmas: Array  # (components,)
    spectra: Array  # (components, 2, 8, 8): each coefficient's variance over sigma², fine and coarse
    blend_weights: Array  # (components, 2): how much of the fine and the coarse correction is added

    def apply(self, work: Work, run: Run) -> Work:
        refined = work.estimate.copy()
        for component, item in np.ndindex(refined.shape[:2]):
            fine_weight, coarse_weight = self.blend_weights[component].tolist()
            if fine_weight or coarse_weight:
                at = component, item
                noise_map = None if work.noise_map is None else work.noise_map[at]
                fine, coarse = self.corrections(
                    component, work.noisy[at], refined[at], noise_map, work.layout.axes, run.threads
                )
                refined[at] += fine_weight * fine + coarse_weight * coarse
        return work.replace(estimate=refined)

    def corrections(
        self, component: int, x: Array, smooth: Array, noise_map: Array | None, axes: int, threads: int
    ) -> tuple[Array, Array]:
        """The fine and the coarse correction to `smooth`; arrays are (planes, rows, columns)."""

        def blur(planes: Array) -> Array:
            for axis in range(-min(axes, 2), 0):
                planes = convolve(planes, (0, *BLUR[:2]), axis, threads)
            return planes

        sigma, (spectrum, coarse_spectrum) = float(self.sigmas[component]), self.spectra[component]
        levels = None if noise_map is None else np.maximum(noise_map**2, _LEAST_VARIANCE)
        hard = sliding.shrink(x, _THRESHOLD * sigma, threads, spectrum=spectrum, levels=levels)
        pilot = vectors.combine(0.5, hard, 0.5, smooth, threads)
        fine = sliding.shrink(x, sigma, threads, pilot=pilot, spectrum=spectrum, levels=levels)

        # Blocks twice as wide: every second sample of a blurred copy, for each way of starting.
        x, pilot, coarse = blur(x), blur(pilot), np.empty_like(x)
        for i, j in itertools.product(range(min(x.shape[1], 2)), range(min(x.shape[2], 2))):
            at = np.s_[:, i::2, j::2]
            level = None if levels is None else levels[at]
            coarse[at] = sliding.shrink(
                x[at], sigma, threads, pilot=pilot[at], spectrum=coarse_spectrum, levels=level
            )
        return fine - smooth, blur(coarse - blur(fine))

    def reach(self, layout: Layout) -> Shape:
        in_plane = 3 * sliding.REACH + 2  # the threshold, then blocks twice as wide between two blurs
        return (0, in_plane, in_plane)

    @classmethod
    def from_json(cls, fields: dict[str, Any], channels: int) -> Self:
        sigmas = numbers("sigmas", fields["sigmas"], (channels,), 0)
        spectra = numbers(
            "spectra", fields["spectra"], (channels, 2, sliding.SIDE, sliding.SIDE), _LEAST_VARIANCE
        )
        blend_weights = numbers("blend_weights", fields["blend_weights"], (channels, 2), 0)
        if blend_weights[sigmas == 0].any():
            raise ValueError("blend_weights must be zero where sigmas is")
        return cls(sigmas, spectra, blend_weights)
