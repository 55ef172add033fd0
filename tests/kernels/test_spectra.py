import itertools

import numpy as np
from scipy.fft import dctn

from pocs_fast import _kernels
from pocs_fast._core.dct import dct_basis


def test_block_spectra_match_scipy(build, dtype, rng):
    for n, block in itertools.product(range(1, 41), [(1, 1, 16), (1, 8, 8), (4, 2, 3), (4, 8, 32)]):
        x = (rng.standard_normal((2, 4, 9, n)) + 100).astype(dtype)
        x[1, :, :, :16] = 7
        block = (*block[:2], min(block[2], n))
        windows = np.lib.stride_tricks.sliding_window_view(x, block, (1, 2, 3))
        corners = np.ascontiguousarray(rng.integers(0, windows.shape[:4], (n, 4)), np.intp)
        tiles = windows[*corners.T].astype(float)
        moments, energies = np.empty((2, n)), np.empty((np.prod(block) - 1, n), np.float32)
        _kernels.spectra.block_spectra(
            x, corners, *(dct_basis(side, np.float32) for side in block), 2.0, moments, energies, 2
        )

        centred = tiles.reshape(n, -1) - tiles.mean((1, 2, 3))[:, None]
        kurtosis = (centred**4).mean(1) / np.maximum((centred**2).mean(1) ** 2, 1e-30)
        np.testing.assert_allclose(moments, [tiles.mean((1, 2, 3)), kurtosis], rtol=1e-4)
        expected = 2 * dctn(tiles, axes=(1, 2, 3), norm="ortho").reshape(n, -1)[:, 1:].T
        np.testing.assert_allclose(np.sqrt(energies), np.abs(expected), rtol=1e-4, atol=2e-3)
