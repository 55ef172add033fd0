import numpy as np
import pytest

from pocs_fast import _kernels
from tests.support import close

LENGTHS = [*range(1, 41), 1500]
LINE = {"anchor": 5, "unit": 2, "base": 1, "slope": 0.5, "floor": 0.1}


def broken_line(u, bends):
    return np.maximum(1 + 0.5 * u + sum(bend * np.maximum(u - knot, 0) for knot, bend in bends), 0.1)


def test_a_broken_line_and_its_rise_match_numpy_at_every_length(build, dtype, rng):
    for n in LENGTHS:
        x, bends = rng.normal(5, 3, n).astype(dtype), rng.standard_normal((n % 4, 2)).astype(dtype)
        u, out = (x.astype(float) - 5) / 2, np.empty_like(x)
        for rooted in (False, True):
            _kernels.noise_maps.broken_line(x, LINE, bends, rooted, out, 2)
            close(out, broken_line(u, bends) ** (0.5 if rooted else 1), 10)
        _kernels.noise_maps.rise(x, LINE, bends, 0.3, 2, out, 2)
        close(out, 2 * np.maximum(broken_line(u + 0.3, bends) - broken_line(u, bends), 0), 10)


def test_skewness_matches_numpy_at_every_length(build, dtype, rng):
    for n in LENGTHS:
        events, noise_map, out = rng.random((3, n)).astype(dtype)
        e, m = 1.5 * events.astype(float), np.maximum(noise_map.astype(float), 0.2)
        sums = _kernels.noise_maps.skewness(events, 1.5, noise_map, 0.2, out, 2)
        close(out, e / m)
        assert sums == pytest.approx([m @ m, e @ m, e @ m**2], rel=1e-5)


def test_jumps_have_their_moments_at_every_length(build, dtype, rng):
    for n in range(1, 41):
        skew, uniform = rng.normal(0, 1, n).astype(dtype), np.linspace(0, 1, 4000, dtype="f")
        out = np.empty((len(uniform), n), dtype)
        _kernels.noise_maps.jumps(uniform.repeat(n).reshape(-1, n), skew, 0.5, 1e9, out, 2)
        np.testing.assert_allclose(
            [(out**k).mean(0) for k in (1, 2, 3)], [0 * skew, skew**0, skew / 2], atol=0.01
        )
