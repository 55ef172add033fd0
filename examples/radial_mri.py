"""Radial MRI: Fourier coefficients along a few lines through the centre."""

from pathlib import Path

import numpy as np
from skimage.data import shepp_logan_phantom

import pocs_fast as pf
from pocs_fast import plot

phantom = shepp_logan_phantom()[::2, ::2]
row, column = np.indices(phantom.shape) - 100  # the mask is centred
angles = np.pi * np.arange(28) / 28
mask = np.any([abs(row * np.cos(a) - column * np.sin(a)) < 0.5 for a in angles], axis=0)

A = pf.FourierSensing(mask)
y = A @ phantom.ravel()
result = pf.reconstruct(A, y, bounds=(0, None))

zero_filled = abs(A.H @ y).reshape(phantom.shape)
titles = (
    f"{mask.mean():.0%} sampled: {pf.snr(phantom, zero_filled):.1f} dB",
    f"TV: {pf.snr(phantom, result):.1f} dB",
)
Path("output").mkdir(exist_ok=True)
plot.compare(zero_filled, result, titles=titles).savefig("output/radial_mri.png")
