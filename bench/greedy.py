"""Small sparse-recovery baselines, for the benchmarks alone."""

import numpy as np


def cosamp(a, y, count):
    """Compressive sampling matching pursuit (Needell and Tropp, 2009)."""
    x = np.zeros(a.shape[1])
    for _ in range(30):
        support = np.union1d(np.flatnonzero(x), np.argsort(-np.abs(a.T @ (y - a @ x)))[: 2 * count])
        fit = np.linalg.lstsq(a[:, support], y, rcond=None)[0]
        kept = np.argsort(-np.abs(fit))[:count]
        x = np.zeros_like(x)
        x[support[kept]] = fit[kept]
    return x


def least_lp(a, y, p):
    """The fit of least ℓp norm, by reweighted least squares (Chartrand and Yin, 2008)."""
    x = np.linalg.lstsq(a, y, rcond=None)[0]
    for smoothing in np.geomspace(1, 1e-12, 60) * np.abs(x).max() ** 2:
        scaled = a * (x**2 + smoothing) ** (1 - p / 2)
        x = scaled.T @ np.linalg.solve(scaled @ a.T, y)
    return x
