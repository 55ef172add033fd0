"""Run the main jobs on an installed pocs_fast, needing only its required dependencies."""

import argparse
import importlib.metadata
import multiprocessing
import sys
import warnings

import numpy as np

import pocs_fast as pf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simd", help="the build that must be chosen")
    parser.add_argument("--repaired", action="store_true", help="require a bundled OpenMP runtime")
    parser.add_argument("--sklearn", action="store_true", help="run scikit-learn's OpenMP runtime alongside")
    args = parser.parse_args()
    warnings.simplefilter("error", pf.ConvergenceWarning)

    rng = np.random.default_rng(0)
    clean = np.kron(rng.random((8, 8)), np.ones((32, 32))).astype(np.float32)
    noisy = rng.normal(clean, 0.2).astype(np.float32)
    first = pf.denoise(noisy, threads=2)
    assert pf.snr(clean, first) > pf.snr(clean, noisy) + 10
    if args.sklearn:
        from sklearn.cluster import KMeans

        assert (
            KMeans(4, n_init=1, random_state=0).fit(noisy.reshape(-1, 4)).inertia_ < noisy.size * noisy.var()
        )
        assert np.array_equal(pf.denoise(noisy, threads=2), first)
    assert pf.snr(clean, pf.denoise(noisy, "fv", refine=True)) > pf.snr(clean, noisy) + 8
    assert np.allclose(pf.TV().prox([0.0, 1.0], 0.2), [0.2, 0.8])
    assert np.allclose(pf.FilteredVariation().prox(np.arange(99.0), 5), np.arange(99))
    operator, part = pf.BlockSensing((64, 64), 16), clean[16:80, 16:80]
    assert pf.snr(part, pf.reconstruct(operator, operator @ part.ravel())) > 50

    assert pf.snr(part, pf.denoise(noisy[16:80, 16:80], refine="nonlocal")) > pf.snr(clean, noisy) + 8
    scan = pf.Radon(part.shape, np.linspace(0, 3, 20))
    assert pf.snr(part, pf.reconstruct(scan, rng.normal(scan @ part.ravel(), 0.1), sigma="auto")) > 25
    seen = rng.normal(pf.Blur(np.full((5, 5), 0.04), part.shape) @ part.ravel(), 0.01).reshape(60, 60)
    assert pf.snr(part[2:-2, 2:-2], pf.deconvolve(seen, np.ones((5, 5)))) > pf.snr(part[2:-2, 2:-2], seen) + 5

    from scipy import sparse

    assert np.allclose(pf.reconstruct(sparse.csr_matrix([[1.0, -2.0]]), [2.0], "l1"), [0, -1], atol=1e-4)
    if sys.platform == "linux":
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert np.array_equal(pool.apply_async(pf.denoise, (noisy,), {"threads": 2}).get(120), first)

    info = pf.build_info()
    assert args.simd in (None, info["simd"]), info
    if args.repaired:
        files = [str(file) for file in importlib.metadata.files("pocs-fast")]
        assert info["openmp"]
        assert any(file.startswith("pocs_fast.libs/libgomp") for file in files)
        assert any(file.endswith("licenses/libgomp.txt") for file in files)
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("numpy", "scipy"))
    print("ok: Python", sys.version.split()[0], *versions, info)


if __name__ == "__main__":
    main()
