import numpy as np
import pytest
from scipy.fft import dctn, idctn

from pocs_fast._stages import sliding
from tests.support import close


def naive(x, scale, pilot, spectrum, levels, strides, phases):
    def padded(a):
        return np.pad(a.astype(float), 7, "symmetric")

    def spectra(a):
        return dctn(np.lib.stride_tricks.sliding_window_view(padded(a), (8, 8)), axes=(2, 3), norm="ortho")

    noise = scale**2 * spectrum * padded(levels)[4:-3, 4:-3, None, None]
    gains = 1.0 * (spectra(x) ** 2 > noise) if pilot is None else 1 / (1 + noise / spectra(pilot) ** 2)
    gains[..., 0, 0] = 1
    weights = 1 / (gains**2 * spectrum).sum((2, 3))
    for along, stride, phase in zip((weights, weights.T), strides, phases, strict=True):
        along[np.arange(len(along)) % stride != phase % stride] = 0
    parts, (rows, columns) = idctn(gains * spectra(x), axes=(2, 3), norm="ortho"), weights.shape
    sums, cover = np.zeros((2, *padded(x).shape))
    for i, j in np.ndindex(8, 8):
        sums[i : i + rows, j : j + columns] += weights * parts[..., i, j]
        cover[i : i + rows, j : j + columns] += weights
    return sums[7:-7, 7:-7] / cover[7:-7, 7:-7]


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("wiener", [False, True])
def test_shrinkage_matches_scipy_at_every_length(build, dtype, wiener, rng):
    for shape in [
        *((3, n) for n in range(1, 41)),
        *((n, 2) for n in range(1, 41)),
        (131, 3),
        (2, 57),
        (2, 120),
        *[(3, 270), (2, 515), (131, 3)] * 2,
    ]:
        x, pilot = rng.standard_normal((2, *shape)).astype(dtype)
        spectrum, levels = rng.uniform(0.5, 2, (8, 8)), rng.uniform(0.5, 2, shape).astype(dtype)
        strides, phases = (rng.choice([1, 2, 3, 8]), rng.integers(1, 3)), rng.integers(0, 8, 2)
        guide = pilot[None] if wiener else None
        found = sliding.shrink(
            x[None],
            0.7,
            2,
            pilot=guide,
            spectrum=spectrum,
            levels=levels[None],
            strides=strides,
            phases=phases,
        )
        close(found[0], naive(x, 0.7, pilot if wiener else None, spectrum, levels, strides, phases))
