"""From a scanner's HDF5 file of counts, flats and darks to a Zarr volume, in the memory of a few slabs.

Pass a Data Exchange file of your own, or let the script make one. Algotom finds the axis of rotation.
"""

import sys
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import zarr
from algotom.prep.calculation import find_center_vo
from skimage.data import shepp_logan_phantom

import pocs_fast as pf
import pocs_fast.dask
from pocs_fast import plot

Path("output").mkdir(exist_ok=True)
path, phantom = next((name for name in sys.argv[1:] if name.endswith(".h5")), None), None
if path is None:  # a stand-in, whose axis is off centre, whose gains drift, and whose detector 40 is dead
    rng, degrees, path = np.random.default_rng(0), np.linspace(0, 180, 181), "output/raw_scan.h5"
    phantom = np.pad(shepp_logan_phantom()[::3, ::3], (7, 8)) * np.linspace(0.09, 0.1, 20)[:, None, None]
    scanner = pf.Radon(phantom.shape, np.deg2rad(degrees), detectors=phantom.shape[-1], centre=77.5)
    beam = 4000 * rng.uniform(0.9, 1.1, phantom.shape[:2])
    drifted = beam * rng.normal(1, 0.02, beam.shape) * (np.arange(beam.shape[1]) != 40)
    transmission = np.exp(-(scanner @ phantom.ravel())).reshape(scanner.dimsd).swapaxes(0, 1)
    with h5py.File(path, "w") as file:
        file["exchange/data"] = 100 + rng.poisson(drifted * transmission).astype(np.uint16)
        file["exchange/data_white"] = 100 + rng.poisson(beam, (10, *beam.shape)).astype(np.uint16)
        file["exchange/data_dark"] = rng.normal(100, 2, (10, *beam.shape)).round().astype(np.uint16)
        file["exchange/theta"] = degrees

with h5py.File(path) as file:
    dark, flat = (
        file[f"exchange/data_{kind}"][...].mean(axis=0, dtype=np.float32) for kind in ("dark", "white")
    )
    counts = da.from_array(file["exchange/data"], chunks=(-1, 4, -1))  # (views, slices, detectors)
    sinograms = -da.log(da.maximum(counts - dark, 1) / np.maximum(flat - dark, 1)).swapaxes(0, 1)

    slices, _, side = sinograms.shape
    middle = sinograms[slices // 2].compute()
    A = pf.Radon(
        (side, side), np.deg2rad(file["exchange/theta"]), detectors=side, centre=find_center_vo(middle)
    )
    print(f"the axis is at {A.centre}")

    volume = zarr.create_array(
        "output/raw_scan.zarr",
        shape=(slices, side, side),
        chunks=(16, side, side),
        dtype="f4",
        overwrite=True,
    )
    pocs_fast.dask.reconstruct(A, sinograms, sigma="auto", bounds=(0, None), out=volume, progress=True)

result = volume[...] if phantom is not None else None
after = volume[slices // 2]
before = A.fbp(middle, "hann").clip(0, after.max())
plot.compare(before, after, titles=("filtered back-projection", "TV")).savefig("output/raw_scan.png")
