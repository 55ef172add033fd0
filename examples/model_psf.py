"""Deconvolve a two-colour wide-field stack with PSFs computed from the objective's data.

The package `psf` (BSD licence) computes them with Richards and Wolf's model.
"""

from pathlib import Path

import numpy as np
import psf
from scipy.signal import fftconvolve

import pocs_fast as pf
from pocs_fast import plot


def wide_field_psf(shape, spacing, wavelength, aperture, index):
    """A PSF of an odd shape, for a spacing (z, y, x) in µm with square pixels, and a wavelength in nm."""
    depth, radius = shape[0] // 2, max(shape[1:]) // 2
    model = psf.PSF(
        psf.ISOTROPIC | psf.EMISSION,
        shape=(depth + 1, radius + 1),
        dims=(depth * spacing[0], radius * spacing[1]),
        em_wavelen=wavelength,
        num_aperture=aperture,
        refr_index=index,
    )
    return model.volume()


# A 1.2 NA water objective, and the emission of DAPI and of mCherry.
spacing, offset = (0.25, 0.1, 0.1), 100
psfs = [wide_field_psf((31, 63, 63), spacing, wavelength, 1.2, 1.333) for wavelength in (460, 610)]

# A stand-in for the microscope's file: beads in one channel, and a shell in the other.
rng, (z, y, x) = np.random.default_rng(0), np.ogrid[-16:16, -32:32, -32:32]
centres = rng.uniform(-1, 1, (25, 3)) * (5, 22, 22)
beads = sum(np.sqrt((2.5 * (z - a)) ** 2 + (y - b) ** 2 + (x - c) ** 2) < 4 for a, b, c in centres)
phantom = 1000.0 * np.array([beads, np.abs(np.sqrt((2.5 * z) ** 2 + y**2 + x**2) - 20) < 2])
light = [
    fftconvolve(channel, one / one.sum(), "same").clip(0) for channel, one in zip(phantom, psfs, strict=True)
]
stack = offset + rng.poisson(light).astype(np.uint16)

# The lower bound is the camera's offset, as with `pocs-fast deconvolve --offset 100`.
result = pf.deconvolve(stack, psfs, channel_axis=0, spacing=spacing, bounds=(offset, None)) - offset

before, after = (np.hstack(one[:, 16]) for one in (stack - offset, result))
titles = (
    f"wide field: {pf.snr(phantom, stack - offset):.1f} dB",
    f"deconvolved: {pf.snr(phantom, result):.1f} dB",
)
Path("output").mkdir(exist_ok=True)
plot.compare(before, after, titles=titles).savefig("output/model_psf.png")
