import numpy as np
import pytest
from scipy.fft import dctn, idctn

from pocs_fast._stages import sliding
from tests.support import close

AXES = (3, 4, 5)


def naive(x, scale, pilot, spectrum, levels):
    def padded(a):
        return np.pad(a.astype(float), 3, "symmetric")

    def spectra(a):
        return dctn(np.lib.stride_tricks.sliding_window_view(padded(a), (4, 4, 4)), axes=AXES, norm="ortho")

    noise = scale**2 * spectrum * padded(levels)[2:-1, 2:-1, 2:-1, None, None, None]
    gains = 1.0 * (spectra(x) ** 2 > noise) if pilot is None else 1 / (1 + noise / spectra(pilot) ** 2)
    gains[..., 0, 0, 0] = 1
    weights, parts = 1 / (gains**2 * spectrum).sum(AXES), idctn(gains * spectra(x), axes=AXES, norm="ortho")
    sums, cover = np.zeros((2, *padded(x).shape))
    for at in np.ndindex(4, 4, 4):
        box = tuple(slice(i, i + n) for i, n in zip(at, weights.shape, strict=True))
        sums[box] += weights * parts[..., *at]
        cover[box] += weights
    return sums[3:-3, 3:-3, 3:-3] / cover[3:-3, 3:-3, 3:-3]


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("wiener", [False, True])
def test_shrinkage_matches_scipy_at_every_length(build, dtype, wiener, rng):
    lengths = [np.roll((n, 2, 1), axis) for n in range(1, 41) for axis in range(3)]
    for shape in [*lengths, (2, 3, 61), (2, 2, 130)]:
        x, pilot = rng.standard_normal((2, *shape)).astype(dtype)
        spectrum, levels = rng.uniform(0.5, 2, (4, 4, 4)), rng.uniform(0.5, 2, shape).astype(dtype)
        options = {"pilot": pilot if wiener else None, "spectrum": spectrum, "levels": levels}
        close(sliding.shrink_cubes(x, 0.7, 2, **options), naive(x, 0.7, **options))
