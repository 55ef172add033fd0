"""Few-view CT: a sparse matrix of rays, swept row by row."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr
from skimage.data import shepp_logan_phantom

import pocs_fast as pf
from pocs_fast import plot


def projector(side, views):
    """Parallel rays; each pixel is shared between the two nearest detector cells."""
    row, column = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles = np.pi * np.arange(views)[:, None] / views
    position = column * np.cos(angles) + row * np.sin(angles) + side
    cell, share = (position // 1).astype(int) + 2 * side * np.arange(views)[:, None], position % 1
    rays, pixels = np.append(cell, cell + 1), np.tile(np.arange(side**2), 2 * views)
    return sparse.csr_array((np.append(1 - share, share), (rays, pixels)))


if __name__ == "__main__":
    phantom = shepp_logan_phantom()[::4, ::4]
    A = projector(100, views=16)
    y = A @ phantom.ravel()

    result = pf.reconstruct(A, y, shape=phantom.shape, bounds=(0, None))

    least_squares = lsqr(A, y, iter_lim=50)[0].reshape(phantom.shape)
    titles = (
        f"least squares: {pf.snr(phantom, least_squares):.1f} dB",
        f"TV: {pf.snr(phantom, result):.1f} dB",
    )
    Path("output").mkdir(exist_ok=True)
    plot.compare(least_squares, result, titles=titles).savefig("output/tomography.png")
