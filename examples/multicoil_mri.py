"""Multi-coil MRI, with the coils' sensitivities estimated from the centre of k-space.

`image_from` takes a scanner's (coils, rows, columns) k-space, with zeros where nothing was measured. Name a
.npy file of that kind after this script, or leave it to scan a phantom.
"""

import sys
from pathlib import Path

import numpy as np
from skimage.data import shepp_logan_phantom

import pocs_fast as pf
from pocs_fast import plot

AXES = (-2, -1)


def centred(transform, x):
    return np.fft.fftshift(transform(np.fft.ifftshift(x, AXES), norm="ortho"), AXES)


def coil_maps(kspace, mask):
    """Each coil's blurred image over their root sum of squares, from the largest whole box in the centre."""
    rows, columns = (np.abs(np.arange(n) - n // 2) for n in mask.shape)
    half = np.maximum.outer(rows, columns)[~mask].min(initial=min(mask.shape) // 2)
    window = np.outer(*(np.cos(np.pi / 2 * np.minimum(k / half, 1)) for k in (rows, columns)))
    blurred = centred(np.fft.ifft2, kspace * window)
    return blurred / np.linalg.norm(blurred, axis=0)


def image_from(kspace):
    mask = kspace.any(axis=0)
    A = pf.FourierSensing(mask, coils=coil_maps(kspace, mask), origin="centre")
    return pf.reconstruct(A, kspace[:, mask], sigma="auto")


def scanned_phantom():
    rng, phantom = np.random.default_rng(0), shepp_logan_phantom()[::2, ::2]
    rows, columns = np.indices(phantom.shape) / 100 - 1
    coils = 1 / (columns + 1j * rows - 1.6 * np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None])
    kspace = centred(np.fft.fft2, phantom * coils / np.linalg.norm(coils, axis=0))
    mask = rng.random(phantom.shape) * (np.hypot(rows, columns) - 0.15) < 0.06
    return mask * (kspace + 0.005 * rng.standard_normal((*kspace.shape, 2)) @ [1, 1j])


if __name__ == "__main__":
    given = [name for name in sys.argv[1:] if name.endswith(".npy")]
    kspace = np.load(given[0]) if given else scanned_phantom()
    zero_filled = np.linalg.norm(centred(np.fft.ifft2, kspace), axis=0)
    titles = f"{kspace.any(axis=0).mean():.0%} sampled, zero-filled", "TV"
    Path("output").mkdir(exist_ok=True)
    plot.compare(zero_filled, abs(image_from(kspace)), titles=titles).savefig("output/multicoil_mri.png")
