import numpy as np
import pytest
from scipy import signal

import pocs_fast as pf
from pocs_fast import _kernels
from pocs_fast.costs._filter_bank import FilterBank, squared_norm
from tests.support import close, sweep


def planar(x):
    return x[(None,) * (3 - x.ndim)]


def forward(x, filters):
    return [signal.convolve(x, h, "valid", "direct") for h in filters]


def transposed(fields, filters):
    return sum(signal.correlate(field, h, "full", "direct") for field, h in zip(fields, filters, strict=True))


def test_filters_match_scipy_at_every_length(build, dtype, rng):
    for shape in [*sweep(), (3, 1030)]:
        x = rng.standard_normal(shape).astype(dtype)
        filters = [rng.standard_normal(np.minimum(shape, side)) for side in (2, 3)]
        outputs, cost = forward(x.astype(float), filters), pf.FilteredVariation(filters)
        assert cost(x) == pytest.approx(sum(np.abs(y).sum() for y in outputs), rel=1e-5)
        close(cost.subgradient(x), transposed(map(np.sign, outputs), filters), 10)

        packed, bank = planar(x)[None, None], FilterBank([planar(h) for h in filters], planar(x).shape)
        out = np.empty_like(packed)
        _kernels.filters.step(packed, bank.arrays, bank.zero_dual(packed), 0.1, 0.2, None, out, 1)
        close(out.reshape(shape), x - transposed([np.clip(0.1 * y, -0.2, 0.2) for y in outputs], filters), 10)

        noise_map = rng.random(shape).astype(dtype)
        _kernels.filters.step(
            packed, bank.arrays, bank.zero_dual(packed), 0.1, 0.2, planar(noise_map)[None, None], out, 1
        )
        bounds = [0.2 * noise_map[tuple(map(slice, y.shape))] for y in outputs]
        flows = [np.clip(0.1 * y, -bound, bound) for y, bound in zip(outputs, bounds, strict=True)]
        close(out.reshape(shape), x - transposed(flows, filters), 10)


def test_the_norm_bound_holds_and_is_tight(rng):
    for side in (2, 3, 7):
        filters = [planar(h) for h in rng.standard_normal((2, side))]
        peak = sum(np.abs(np.fft.rfft(h, 1 << 14)) ** 2 for h in filters).max()
        assert peak <= squared_norm(filters) <= 1.03 * peak
