import numpy as np
import pytest

from pocs_fast._core.tiling import whole
from pocs_fast.costs import _tv_steps as tv_steps
from pocs_fast.costs._tv_steps import TVStepper
from tests.support import close, sweep


def naive_steps(x, lengths, scales):
    w, scales = x.astype(np.float64), np.array(scales) / max(scales)
    rate = 0.9 / (2 * (scales**2).sum())
    for length in lengths:
        flows = [s * np.clip(rate * s * np.diff(w, axis=a), -length, length) for a, s in enumerate(scales)]
        w = w + sum(np.diff(flow, axis=a, prepend=0, append=0) for a, flow in enumerate(flows))
    return w


def stacked(x):
    return x.reshape((1,) * (4 - x.ndim) + x.shape)


def run(x, lengths, scales, threads=1):
    out = np.empty_like(x)
    TVStepper(scales).run(stacked(x), whole(stacked(x).shape[1:]), stacked(out), lengths, threads)
    return out


def test_steps_match_numpy_at_every_length(build, dtype, rng):
    for shape in sweep():
        x, scales = rng.standard_normal(shape).astype(dtype), rng.uniform(0.5, 2, len(shape))
        close(run(x, [0.2, 0.1, 0.05], scales), naive_steps(x, [0.2, 0.1, 0.05], scales))


@pytest.mark.parametrize("shape", [(3000,), (210, 330), (40, 37, 90)])
def test_tiles_and_rounds_leave_no_seams(shape, rng, monkeypatch):
    x, lengths, scales = rng.standard_normal(shape), np.linspace(0.1, 0.01, 29), [1] * len(shape)
    monkeypatch.setattr(tv_steps, "_TILE_BYTES", 1 << 30)
    at_once = run(x, lengths, scales)
    monkeypatch.setattr(tv_steps, "_TILE_BYTES", 4096)
    np.testing.assert_array_equal(run(x, lengths, scales, threads=3), at_once)
    close(at_once, naive_steps(x, lengths, scales))


def test_uneven_steps_match_numpy_at_every_length(build, dtype, rng):
    for shape in [*sweep(), (300, 700)]:
        x, noise_map = rng.random((2, *shape)).astype(dtype)
        w, out = x.astype(float), np.empty_like(x)
        for _ in range(5):
            bounds = [
                0.01 * (np.delete(noise_map, 0, a) + np.delete(noise_map, -1, a)) for a in range(x.ndim)
            ]
            flows = [np.clip(0.45 / x.ndim * np.diff(w, axis=a), -b, b) for a, b in enumerate(bounds)]
            w = w + sum(np.diff(flow, axis=a, prepend=0, append=0) for a, flow in enumerate(flows))
        box = whole(stacked(x).shape[1:])
        TVStepper([1] * x.ndim).run(stacked(x), box, stacked(out), (0.02,) * 5, 2, stacked(noise_map))
        close(out, w)


@pytest.mark.parametrize("uneven", [False, True])
def test_strides_match_numpy_at_every_length(build, dtype, uneven, rng, monkeypatch):
    monkeypatch.setattr(tv_steps, "_TILE_BYTES", 1 << 16)  # so that the last shape has tiles and rounds
    for shape in [*(shape for shape in sweep() if len(shape) == 2), (230, 250)]:
        x, noise_map = rng.random((2, *shape)).astype(dtype)
        strides, w, out = (2, 3, 1, 3) * (4 if x.size > 999 else 1), x.astype(float), np.empty_like(x)
        local = noise_map if uneven else np.ones(shape)
        for n in strides:
            moves = np.zeros(shape)
            for line, bound, move in ((w, local, moves), (w.T, local.T, moves.T)):
                bound = 0.01 * (bound[n:] + bound[:-n])
                flow = np.clip(0.225 * (line[n:] - line[:-n]), -bound, bound)
                move[:-n] += flow
                move[n:] -= flow
            w += moves
        lengths, given = (0.02,) * len(strides), stacked(noise_map) if uneven else None
        TVStepper([1, 1]).run(stacked(x), whole((1, *shape)), stacked(out), lengths, 2, given, strides)
        close(out, w)


def test_a_short_step_follows_the_subgradient(rng):
    x = rng.permutation(48).reshape(6, 8).astype(float)
    signs = sum(-np.diff(np.sign(np.diff(x, axis=a)), axis=a, prepend=0, append=0) for a in range(2))
    close(run(x, [0.01], [1, 1]), x - 0.01 * signs, 48)
