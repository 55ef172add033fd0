"""A CT volume with exact line integrals and photon noise, and a wide-field stack with a model PSF."""

import numpy as np
import tifffile
from scipy import fft

import pocs_fast as pf
from bench import scans
from bench.data import folder


def balls(slices, side, seed=0):
    """For each slice, the discs in which it cuts a cylinder that holds balls."""
    rng, radius = np.random.default_rng(seed), 0.44 * side
    count = round(20 * (slices + 0.2 * side) / (0.325 * side))
    places = 0.75 * radius * np.sqrt(rng.random(count)) * np.exp(2j * np.pi * rng.random(count))
    heights, sizes = (
        rng.uniform(-0.1 * side, slices + 0.1 * side, count),
        radius * rng.uniform(0.04, 0.2, count),
    )
    values = rng.uniform(-0.4, 0.8, count)
    for height in range(slices):
        squares = sizes**2 - (heights - height) ** 2
        cut = np.transpose([places.real, places.imag, np.sqrt(squares.clip(0)), values])[squares > 0]
        yield np.vstack([[0, 0, radius, 1], cut])


def photon_scan(slices=32, side=256, views=180, photons=2000, seed=0, truth=True):
    """(A, minus the logarithm of the transmission, the attenuation)."""
    angles, scale = np.linspace(0, np.pi, views, endpoint=False), 2.5 / side
    one, shapes = pf.Radon((side, side), angles, detectors=side), list(balls(slices, side, seed))
    integrals = scale * np.array([scans.projected(discs, one) for discs in shapes])
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-integrals))
    clean = np.float32([scale * scans.drawn(discs, side) for discs in shapes]) if truth else None
    y = np.log(photons / np.maximum(counts, 0.5)).astype(np.float32)
    return pf.Radon((slices, side, side), angles, detectors=side), y, clean


def wide_field_psf(shape, spacing, aperture=1.2, index=1.333, wavelength=0.455, fine=4):
    """The scalar diffraction pattern of an objective, summed over each pixel. Lengths are in µm."""
    rows, columns = (fft.fftfreq(fine * n, d / fine) for n, d in zip(shape[1:], spacing[1:], strict=True))
    squares, depths = np.add.outer(rows**2, columns**2), (np.arange(shape[0]) - shape[0] // 2) * spacing[0]
    phases = 2 * np.pi * np.multiply.outer(depths, np.sqrt(((index / wavelength) ** 2 - squares).clip(0)))
    field = fft.ifft2((squares <= (aperture / wavelength) ** 2) * np.exp(1j * phases.astype(np.float32)))
    psf = np.roll(np.abs(field) ** 2, [fine * (n // 2) + fine // 2 for n in shape[1:]], (1, 2))
    psf = psf.reshape(shape[0], shape[1], fine, shape[2], fine).sum(axis=(2, 4))
    return (psf / psf.sum()).astype(np.float32)


def dna():
    """(a real wide-field stack, a model PSF as large)."""
    with tifffile.TiffFile(folder("instruments") / "dna_confocal_widefield.tif") as file:
        stack, per_micron = file.asarray()[:, 1], np.divide(*file.pages[0].tags["XResolution"].value)
        spacing = file.imagej_metadata["spacing"], 1 / per_micron, 1 / per_micron
    return stack, wide_field_psf(stack.shape, spacing)


def richardson_lucy(y, psf, count=100):
    """The quickest form of Richardson–Lucy: circular, with no margin, in single precision, on two threads."""
    y, transfer = y.astype(np.float32), fft.rfftn(fft.ifftshift(psf))
    x, back = y.copy(), transfer.conj()
    for _ in range(count):
        ratio = y / fft.irfftn(fft.rfftn(x, workers=2) * transfer, y.shape, workers=2)
        x *= fft.irfftn(fft.rfftn(ratio, workers=2) * back, y.shape, workers=2)
    return x
