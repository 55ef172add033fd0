"""A CT volume beside svmbir, whole and by slabs; a wide-field stack beside Richardson–Lucy. Two threads."""

import tempfile
import warnings

import numpy as np
import zarr
from skimage import restoration
from threadpoolctl import threadpool_limits

import pocs_fast as pf
import pocs_fast.dask
from bench.harness import heading, optional, peak_growth, race, report, speedup
from bench.volumes import dna, photon_scan, richardson_lucy


def ours(A, y):
    return pf.reconstruct(A, y, "auto", sigma="auto", threads=2)


def warm_up():
    """Import what a call needs, so that it is not counted as the call's memory."""
    pocs_fast.dask.reconstruct(*photon_scan(6, 32, 20)[:2], "auto", sigma="auto").compute()


def whole_call(path):
    warm_up()
    y = np.load(path)
    A = pf.Radon((len(y), 256, 256), np.linspace(0, np.pi, 180, endpoint=False), detectors=256)
    return lambda: ours(A, y)


def slabs_call(path):
    warm_up()
    y = zarr.open_array(path)
    A = pf.Radon((128, 128), np.linspace(0, np.pi, 180, endpoint=False), detectors=128)
    out = zarr.create_array(f"{path}.out", shape=(y.shape[0], 128, 128), chunks=(16, 128, 128), dtype="f4")
    return lambda: pocs_fast.dask.reconstruct(A, y, "auto", sigma="auto", out=out)


def scan(folder):
    heading('32×256² from 180 views with 2,000 photons; "auto" with sigma="auto"')
    (A, y, clean), results = photon_scan(), {}
    calls = [lambda: results.update(ours=ours(A, y))]
    if svmbir := optional("svmbir"):
        views = np.ascontiguousarray(y.swapaxes(0, 1))
        options = {"verbose": 0, "num_threads": 2, "svmbir_lib_path": folder}
        svmbir.recon(views[:, :1], A.angles, **options)  # which caches its matrix
        calls.append(lambda: results.update(svmbir=svmbir.recon(views, A.angles, **options)))
    times = race(*calls, repeats=3)
    score = pf.snr(clean, results["ours"])
    report(
        "SNR",
        score,
        "dB",
        note=f"{times[0]:.1f} s; fbp with a Hann window has {pf.snr(clean, A.fbp(y, 'hann')):.1f} dB",
    )
    if svmbir:
        speedup("against svmbir.recon at its defaults", *times, least=4)
        report(
            "SNR over svmbir's",
            score - pf.snr(clean, np.rot90(results["svmbir"][:, ::-1], 3, (1, 2))),
            "dB",
            least=1.5,
        )
    np.save(path := f"{folder}/y.npy", y)
    report("peak memory, in volumes", peak_growth(whole_call, path) / clean.nbytes, most=20)

    slabs = pocs_fast.dask.reconstruct(A, y, "auto", sigma="auto").compute()
    report("slabs of 16 over the whole", pf.snr(clean, slabs) - score, "dB", least=-0.3)
    seam = [np.linalg.norm((x - clean)[15:17]) for x in (slabs, results["ours"])]
    report("the error at the seam, over the whole's there", seam[0] / seam[1], "x", most=1.05)
    peaks, small = [], photon_scan(48, 128, truth=False)[1]
    for copies in (1, 10):
        stack = np.concatenate([small, small[::-1]] * copies)[: copies * len(small)]
        zarr.create_array(path := f"{folder}/{copies}.zarr", data=stack, chunks=(8, *small.shape[1:]))
        peaks.append(peak_growth(slabs_call, path))
    note = f"{peaks[1] / 2**20:.0f} MiB"
    report("peak memory by slabs, 480 slices of 128² over 48", peaks[1] / peaks[0], "x", most=1.3, note=note)


def projector():
    heading("Radon at 1024² from 180 views; float32, one thread")
    A, x = (
        pf.Radon((1024, 1024), np.linspace(0, np.pi, 180, endpoint=False), detectors=1024),
        np.ones(1 << 20, "f4"),
    )
    with threadpool_limits(1):
        report("forward and back", 1e3 * race(lambda: A.rmatvec(A @ x), repeats=3)[0], "ms")


def wide_field():
    heading(
        "a real 45×130×133 wide-field stack with a PSF as large, against 100 iterations of Richardson–Lucy"
    )
    y, psf = dna()
    mine, plain = race(lambda: pf.deconvolve(y, psf, threads=2), lambda: richardson_lucy(y, psf), repeats=5)
    speedup("a circular one with no margin", mine, plain, least=1)
    (ten,) = race(lambda: restoration.richardson_lucy(np.float32(y / y.max()), psf, 10), repeats=1)
    speedup("scikit-image's, from ten of its iterations", mine, 10 * ten)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        scan(scratch)
    projector()
    wide_field()
