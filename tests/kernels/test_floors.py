import numpy as np
import pytest

from pocs_fast import _kernels

LENGTHS = [*range(1, 41), 2000]


def quietest(scores, share, fewest):
    return np.sort(scores)[min(max(int(share * len(scores)), fewest), (len(scores) + 1) // 2) - 1]


def upper_median(values):
    return np.sort(values)[len(values) // 2]


def some_scales(rng, n):
    return rng.uniform(0.5, 2, n) * (np.arange(n) % 4 != 1)


def test_quiet_means_match_numpy_at_every_length(rng):
    for n in LENGTHS:
        bands, scales = rng.exponential(1, (2, n)), some_scales(rng, n)
        low, high = (bands * scales)[:, scales > 0]
        limit = quietest(low, 0.1, 3)
        for _ in range(2):
            limit = max(limit, 0.8 * high[low <= limit].mean())
        quiet = low <= limit
        quiet &= high <= 2 * upper_median(high[quiet])
        expected = quiet.sum(), low[quiet].mean(), high[quiet].mean()
        assert _kernels.floors.quiet_means(bands, scales, 0.1, 3, 0.8, 2) == pytest.approx(expected)


def test_capped_means_match_numpy_at_every_length(rng):
    for n in LENGTHS:
        bands, variances, sums = rng.exponential(1, (4, n)), rng.uniform(0.5, 2, n), np.ones(3)
        marked = np.arange(n) % 3 != 2
        scores, *energies = (bands / variances)[:, marked]
        energies = np.array(energies)[:, scores <= quietest(scores, 0.25, 3)]
        totals = energies.sum(0)
        assert _kernels.floors.capped_means(bands, marked, variances, 0.25, 3, 1.5, sums) == len(totals)
        np.testing.assert_allclose(
            sums, 1 + (energies * np.minimum(1.5 * upper_median(totals) / totals, 1)).mean(1)
        )


def test_the_quietest_blocks_are_picked_at_every_length_and_with_ties(rng):
    for n in LENGTHS:
        band, scales, factors = 1.0 * rng.integers(0, 9, n), some_scales(rng, n).round(), np.empty(n)
        count = (np.count_nonzero(scales) + 1) // 2
        picked = np.where(scales, band * scales, np.inf).argsort(kind="stable")[:count]
        _kernels.floors.quiet_factors(band, scales, count, factors)
        np.testing.assert_array_equal(factors, scales * np.isin(range(n), picked))
