"""The refinement: an empirical Wiener filter in sliding DCT blocks, at two scales.

Its pilot is a mean of the smoothed result and a hard-thresholded one. The result is the smoothed
one plus a fine and a coarse correction.
"""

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

# In a volume the thresholded result is well ahead of the smoothed one, and is this much of the pilot.
_HARD_IN_CUBES = 0.75
# The kernel divides by the variance, which a stated noise map may set to zero.
_LEAST_VARIANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Wiener(Stage):
    """Refines each component, in 8×8 blocks within its planes or in 4×4×4 blocks across them."""

    kind = "wiener"
    refines = True
    sigmas: Array  # (components,)
    spectra: Array  # (components, 2, *block): each coefficient's variance over sigma², fine and coarse
    blend_weights: Array  # (components, 2): how much of the fine and the coarse correction is added

    @property
    def cubes(self) -> bool:
        """Whether the blocks span planes."""
        return self.spectra.ndim == 5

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
            return convolve(planes, (0, *BLUR[:2]), 3 if self.cubes else min(axes, 2), threads)

        shrink = sliding.shrink_cubes if self.cubes else sliding.shrink
        sigma, (spectrum, coarse_spectrum) = float(self.sigmas[component]), self.spectra[component]
        levels = None if noise_map is None else np.maximum(noise_map**2, _LEAST_VARIANCE)
        hard = shrink(x, sliding.THRESHOLD * sigma, threads, spectrum=spectrum, levels=levels)
        weight = _HARD_IN_CUBES if self.cubes else 0.5
        pilot = vectors.combine(weight, hard, 1 - weight, smooth, threads)
        fine = shrink(x, sigma, threads, pilot=pilot, spectrum=spectrum, levels=levels)

        # Blocks twice as wide: every second sample of a blurred copy, for each way of starting.
        x, pilot, coarse = blur(x), blur(pilot), np.empty_like(x)
        steps = (2 if self.cubes else 1, 2, 2)
        for starts in np.ndindex(*map(min, steps, x.shape)):
            at = tuple(slice(start, None, step) for start, step in zip(starts, steps, strict=True))
            level = None if levels is None else levels[at]
            coarse[at] = shrink(
                x[at], sigma, threads, pilot=pilot[at], spectrum=coarse_spectrum, levels=level
            )
        return fine - smooth, blur(coarse - blur(fine))

    def reach(self, layout: Layout) -> Shape:
        block = sliding.CUBE - 1 if self.cubes else sliding.REACH
        along = 3 * block + 2  # the threshold, then blocks twice as wide between two blurs
        return (along if self.cubes else 0, along, along)

    @classmethod
    def from_json(cls, fields: dict[str, Any], channels: int) -> Self:
        sigmas = numbers("sigmas", fields["sigmas"], (channels,), 0)
        block = (sliding.CUBE,) * 3 if np.ndim(fields["spectra"]) == 5 else (sliding.SIDE,) * 2
        spectra = numbers("spectra", fields["spectra"], (channels, 2, *block), _LEAST_VARIANCE)
        blend_weights = numbers("blend_weights", fields["blend_weights"], (channels, 2), 0)
        if blend_weights[sigmas == 0].any():
            raise ValueError("blend_weights must be zero where sigmas is")
        return cls(sigmas, spectra, blend_weights)
