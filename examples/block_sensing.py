"""A photograph from 30% as many random measurements as it has pixels."""

from pathlib import Path

from skimage.data import camera

import pocs_fast as pf
from pocs_fast import plot

image = camera()[60:380, 140:460]
A = pf.BlockSensing(image.shape, block=32, rate=0.3)
y = A @ image.ravel()

plain = pf.reconstruct(A, y)
refined = pf.reconstruct(A, y, refine=True)

titles = f"TV: {pf.snr(image, plain):.1f} dB", f"refine=True: {pf.snr(image, refined):.1f} dB"
Path("output").mkdir(exist_ok=True)
plot.compare(plain, refined, titles=titles).savefig("output/block_sensing.png")
