"""Add noise to a photograph, remove it, and draw before and after."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage.data import camera

import pocs_fast as pf

clean = camera().astype(np.float32)
noisy = clean + 25 * np.random.default_rng(0).standard_normal(clean.shape, dtype=np.float32)

pf.denoise(noisy)  # the first call loads the kernels
start = time.perf_counter()
result = pf.denoise(noisy)
seconds = time.perf_counter() - start

print(f"SNR before: {pf.snr(clean, noisy):.2f} dB")
print(f"SNR after:  {pf.snr(clean, result):.2f} dB")
print(f"time:       {seconds * 1e3:.1f} ms")

figure, axes = plt.subplots(1, 2, figsize=(10.4, 5.6), layout="constrained")
for ax, name, image in zip(axes, ["noisy", "pf.denoise(noisy)"], [noisy, result], strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=255)
    ax.set_title(f"{name}: {pf.snr(clean, image):.1f} dB")
    ax.set_axis_off()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png")
print("wrote output/demo.png")
