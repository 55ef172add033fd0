"""Undo camera shake, given its trace."""

from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve
from skimage.data import camera

import pocs_fast as pf
from pocs_fast import plot

t = np.linspace(0, 1, 1000)
psf, *_ = np.histogram2d(6 * np.sin(5 * t), 14 * t**2 - 7, 17, [(-8.5, 8.5)] * 2)
scene = camera()[50:322, 130:402]
seen = np.random.default_rng(0).normal(fftconvolve(scene, psf / psf.sum(), "valid"), 2)

result = pf.deconvolve(seen, psf, refine=True)

truth = scene[8:-8, 8:-8]
titles = f"shaken: {pf.snr(truth, seen):.1f} dB", f"deconvolved: {pf.snr(truth, result):.1f} dB"
Path("output").mkdir(exist_ok=True)
plot.compare(seen, result, titles=titles).savefig("output/deconvolution.png")
