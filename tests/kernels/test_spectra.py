import itertools

import numpy as np
from scipy.fft import dctn

from pocs_fast import _kernels
from pocs_fast._core.dct import dct_basis


def test_band_energies_match_scipy(build, dtype, rng):
    for n, block in itertools.product(range(1, 41), [(1, 1, 16), (1, 8, 8), (4, 2, 3)]):
        x = (rng.standard_normal((2, 4, 9, n)) + 100).astype(dtype)
        block = (*block[:2], min(block[2], n))
        bands = rng.integers(1, 3, np.prod(block)).astype(np.intp)
        bands[0] = 0
        tiles = np.lib.stride_tricks.sliding_window_view(x, block, (1, 2, 3))
        tiles = tiles[:, :: block[0], :: block[1], :: block[2]].reshape(-1, *block).astype(float)
        energy = (2 * dctn(tiles, axes=(1, 2, 3), norm="ortho").reshape(len(tiles), -1)) ** 2
        found = np.zeros((3, len(tiles)))
        _kernels.spectra.band_energies(x, *(dct_basis(n, np.float32) for n in block), bands, 2.0, found, 2)
        expected = [tiles.mean((1, 2, 3)), energy[:, bands == 1].sum(1), energy[:, bands == 2].sum(1)]
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
