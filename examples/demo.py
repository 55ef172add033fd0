"""Add noise to a photograph, remove it, and draw before and after."""

import time
from pathlib import Path

import numpy as np
from skimage.data import camera

import pocs_fast as pf
from pocs_fast import plot

clean = camera().astype(np.float32)
noisy = clean + 25 * np.random.default_rng(0).standard_normal(clean.shape, dtype=np.float32)

pf.denoise(noisy)  # the first call loads the kernels
start = time.perf_counter()
result = pf.denoise(noisy)
seconds = time.perf_counter() - start

before, after = pf.snr(clean, noisy), pf.snr(clean, result)
print(f"SNR before: {before:.2f} dB\nSNR after:  {after:.2f} dB\ntime:       {seconds * 1e3:.1f} ms")

Path("output").mkdir(exist_ok=True)
titles = f"noisy: {before:.1f} dB", f"pf.denoise(noisy): {after:.1f} dB"
plot.compare(noisy, result, titles=titles).savefig("output/demo.png")
print("wrote output/demo.png")
