import itertools

import numpy as np
from scipy.fft import dctn

from pocs_fast import _kernels
from pocs_fast._core.dct import dct_basis
from pocs_fast.noise import _blocks


def test_block_spectra_match_scipy(build, dtype, rng):
    for n, block in itertools.product(range(2, 41), [(1, 1, 16), (1, 8, 8), (4, 2, 3), (4, 8, 32)]):
        x = (rng.standard_normal((2, 4, 9, n)) + 100).astype(dtype)
        x[1, :, :, :16] = 7
        block = (*block[:2], min(block[2], n))
        windows = np.lib.stride_tricks.sliding_window_view(x, block, (1, 2, 3))
        corners = np.ascontiguousarray(rng.integers(0, windows.shape[:4], (n, 4)), np.intp)
        tiles = windows[*corners.T].astype(float)
        moments, energies = np.empty((3, n)), np.empty((-(-n // 16), np.prod(block) - 1, 16), np.float32)
        _kernels.spectra.block_spectra(
            x, corners, *(dct_basis(side, np.float32) for side in block), 2.0, moments, energies, 2
        )

        centred = tiles.reshape(n, -1) - tiles.mean((1, 2, 3))[:, None]
        kurtosis = (centred**4).mean(1) / np.maximum((centred**2).mean(1) ** 2, 1e-30)
        skewness = (centred**3).mean(1) / np.maximum((centred**2).mean(1) ** 1.5, 1e-30)
        np.testing.assert_allclose(moments, [tiles.mean((1, 2, 3)), skewness, kurtosis], 1e-4, 1e-4)
        energies = np.hstack(energies)[:, :n]
        expected = 2 * dctn(tiles, axes=(1, 2, 3), norm="ortho").reshape(n, -1)[:, 1:].T
        np.testing.assert_allclose(np.sqrt(energies), np.abs(expected), rtol=1e-4, atol=2e-3)


def test_sums_over_blocks_match_numpy_at_every_length(build, rng):
    for n in range(3, 41):
        x = rng.standard_normal((1, 1, 9, n))
        blocks, marks = _blocks.measure(x, 0, True, 1.0, 2), x > 0.3
        energies, weights = blocks.energies.astype(float), rng.random((3, blocks.coefficients))
        factors = rng.random(len(blocks.mean)) * (np.arange(len(blocks.mean)) % 3 != 1)
        np.testing.assert_allclose(blocks.bands(weights), weights @ energies, 1e-5)
        np.testing.assert_allclose(blocks.spectrum(factors), energies @ factors, 1e-5)
        shares = (weights[0][:, None] * energies / (weights[0] @ energies))[:, factors > 0]
        np.testing.assert_allclose(
            blocks.shares(factors, weights[0]), [shares.sum(1), (shares**2).sum(1)], 1e-5
        )
        windows = np.lib.stride_tricks.sliding_window_view(marks, blocks.shape, (1, 2, 3))
        np.testing.assert_allclose(
            _blocks.share_of(marks, blocks), windows[*blocks.corners.T].mean((1, 2, 3))
        )
