"""The refinement: an empirical Wiener filter in sliding DCT blocks, at two scales.

Its pilot is a mean of the smoothed result and a hard-thresholded one. The result is the smoothed
one plus a fine and a coarse correction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import checks, fields, vectors
from .._core.fields import Check
from .._core.layout import Layout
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
    #: Whether the coarse correction is worked out only on the black squares of a checkerboard over the whole
    #: array. It is smooth, so its last blur fills in the white ones.
    checkered: bool = False
    #: Within planes, blocks lie every so many rows and columns of the whole array.
    strides: Shape = (1, 1)
    optional_fields = ("strides",)

    @property
    def cubes(self) -> bool:
        """Whether the blocks span planes."""
        return self.spectra.ndim == 5

    def apply(self, work: Work, run: Run) -> Work:
        refined = np.empty_like(work.estimate)
        for at in np.ndindex(refined.shape[:2]):
            if not self.blend_weights[at[0]].any():
                refined[at] = work.estimate[at]
                continue
            fine_weight, coarse_weight = self.blend_weights[at[0]].tolist()
            fine, coarse = self.corrections(work, at[0], at[1], run.threads)
            vectors.combine(fine_weight, fine, coarse_weight, coarse, run.threads, fine)
            vectors.combine(1, work.estimate[at], 1, fine, run.threads, refined[at])
        return work.replace(estimate=refined)

    def corrections(self, work: Work, component: int, item: int, threads: int) -> tuple[Array, Array]:
        """The fine and the coarse correction to the estimate of one array in the batch."""
        x, smooth, axes = work.noisy[component, item], work.estimate[component, item], work.layout.axes
        noise_map = None if work.noise_map is None else work.noise_map[component, item]

        def blur(planes: Array) -> Array:
            return convolve(planes, (0, *BLUR[:2]), 3 if self.cubes else min(axes, 2), threads)

        def shrink(x: Array, scale: float, number: int, first: Sequence[int], **terms: Any) -> Array:
            """Pass `number`, on samples that start here in the whole array. Each pass has other blocks."""
            if self.cubes:
                return sliding.shrink_cubes(x, scale, threads, **terms)
            phases = tuple([number - at for at in first])
            return sliding.shrink(x, scale, threads, strides=self.strides, phases=phases, **terms)

        corner = work.corners[item].tolist()
        sigma, (spectrum, coarse_spectrum) = float(self.sigmas[component]), self.spectra[component]
        levels = None if noise_map is None else np.maximum(noise_map**2, _LEAST_VARIANCE)
        hard = shrink(x, sliding.THRESHOLD * sigma, 0, corner[1:], spectrum=spectrum, levels=levels)
        weight = _HARD_IN_CUBES if self.cubes else 0.5
        pilot = vectors.combine(weight, hard, 1 - weight, smooth, threads, hard)
        fine = shrink(x, sigma, 1, corner[1:], pilot=pilot, spectrum=spectrum, levels=levels)

        # Blocks twice as wide: every second sample of a blurred copy, for each way of starting.
        x, pilot, coarse, blurred = blur(x), blur(pilot), hard, blur(fine)
        coarse[...] = blurred
        steps = (2 if self.cubes else 1, 2, 2)
        parity = sum(corner[0 if self.cubes else 1 :])
        for starts in np.ndindex(*map(min, steps, x.shape)):
            at = tuple(slice(start, None, step) for start, step in zip(starts, steps, strict=True))
            if self.checkered and (sum(starts) + parity) % 2:
                continue
            level = None if levels is None else levels[at]
            first = [(a + b) // 2 for a, b in zip(corner[1:], starts[1:], strict=True)]
            terms = {"pilot": pilot[at], "spectrum": coarse_spectrum, "levels": level, "out": coarse[at]}
            shrink(x[at], sigma, (corner[1] + starts[1]) % 2, first, **terms)
        factor = 2 if self.checkered else 1
        vectors.combine(factor, coarse, -factor, blurred, threads, coarse)
        return vectors.combine(1, fine, -1, smooth, threads, fine), blur(coarse)

    def reach(self, layout: Layout) -> Shape:
        block = sliding.CUBE - 1 if self.cubes else sliding.REACH
        along = 3 * block + 2  # the threshold, then blocks twice as wide between two blurs
        return (along if self.cubes else 0, along, along)

    def since_format(self) -> int:
        return 2 if self.strides == (1, 1) else 3

    def to_fields(self) -> dict[str, Any]:
        given = super().to_fields()
        return {name: given[name] for name in given if name != "strides" or self.strides != (1, 1)}

    @classmethod
    def field_checks(cls, channels: int) -> dict[str, Check]:
        return {
            "sigmas": fields.array((channels,), 0),
            "spectra": fields.array(least=_LEAST_VARIANCE),
            "blend_weights": fields.array((channels, 2), 0),
            "checkered": checks.flag,
            "strides": fields.each(checks.count, 2),
        }

    def check_fields(self, channels: int) -> None:
        block = (sliding.CUBE,) * 3 if self.cubes else (sliding.SIDE,) * 2
        fields.numbers("spectra", self.spectra, (channels, 2, *block))
        if self.strides[0] > sliding.SIDE or self.strides[1] > 2:
            raise ValueError(f"strides must be at most {sliding.SIDE} rows and 2 columns")
        if self.blend_weights[self.sigmas == 0].any():
            raise ValueError("blend_weights must be zero where sigmas is")
