"""Few-view CT with noise of an unknown level."""

from pathlib import Path

import numpy as np
from skimage.data import shepp_logan_phantom
from skimage.transform import iradon

import pocs_fast as pf
from pocs_fast import plot

phantom = np.pad(shepp_logan_phantom()[::2, ::2], (0, 1))
angles = np.linspace(0, np.pi, 30, endpoint=False)
A = pf.Radon(phantom.shape, angles, detectors=len(phantom))
sinogram = np.random.default_rng(0).normal(A @ phantom.ravel(), 0.3).reshape(A.dimsd)

result = pf.reconstruct(A, sinogram, sigma="auto", bounds=(0, None))

filtered = iradon(sinogram.T, np.rad2deg(angles))
titles = f"back-projection: {pf.snr(phantom, filtered):.1f} dB", f"TV: {pf.snr(phantom, result):.1f} dB"
Path("output").mkdir(exist_ok=True)
plot.compare(filtered, result, titles=titles).savefig("output/tomography.png")
