import numpy as np

import pocs_fast as pf
from pocs_fast._core.parallel import inheriting
from tests.support import close


def naive(shape, angle, detectors, centre):
    """The matrix of one view: each pixel is shared between two points of a fourfold grid, then by overlap."""
    down, right = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    scale, middle = (cos, shape[1] - 1) if abs(cos) >= abs(sin) else (-sin, shape[0] - 1)
    fine = 4 * ((right * cos - down * sin) / scale + middle / 2)
    matrix = np.zeros((detectors, len(fine)))
    for point, share in ((np.floor(fine), 1 - fine % 1), (np.floor(fine) + 1, fine % 1)):
        offsets = centre + scale * (point / 4 - middle / 2) - np.arange(detectors)[:, None]
        overlap = np.minimum(offsets + abs(scale) / 2, 0.5) - np.maximum(offsets - abs(scale) / 2, -0.5)
        matrix += share * overlap.clip(0) / abs(scale)
    return matrix


def test_projections_match_numpy_at_every_length(build, dtype, rng):
    for n in range(1, 41):
        shape, angles = (n, 41 - n), rng.uniform(-4, 4, 4)
        A = pf.Radon(shape, angles, detectors=n + 2, centre=0.4 * n)
        matrix = np.vstack([naive(shape, angle, n + 2, 0.4 * n) for angle in angles])
        x, y = (rng.standard_normal(size).astype(dtype) for size in matrix.shape[::-1])
        close(A @ x, matrix @ x, 10)
        close(A.H @ y, matrix.T @ y, 10)


def test_any_threads_give_the_same_bits(rng):
    A, x = pf.Radon((100, 90), np.linspace(0, 3, 150)), rng.standard_normal(9000)
    results = []
    for threads in (1, 3):
        with inheriting(threads):
            results.append(A.H @ (A @ x))
    np.testing.assert_array_equal(*results)
