"""The block statistics against a NumPy twin."""

import numpy as np
import pytest
from scipy.fft import dctn

from pocs_fast._frames.sampling import Sample
from pocs_fast.noise import _blocks

FAINT = 1e-7


def moments(x):
    square = np.mean(x**2) + FAINT
    skew, size = np.mean(x**3) / square**1.5, np.mean(np.abs(x)) / square**0.5
    return [2 * skew / (1 + abs(skew) / 2), np.log(np.mean(x**4) / 3 / square**2 + 0.1), 6 * (size - 0.8)]


def over_neighbours(x):
    """(4, the samples that are not on the border): how far each lies above its neighbours."""
    if len(x) == 1:
        return x[:, 1:-1] - np.array([x[:, :-2], x[:, 2:]] * 2)
    return x[1:-1, 1:-1] - np.array([x[1:-1, :-2], x[1:-1, 2:], x[:-2, 1:-1], x[2:, 1:-1]])


def halved(x):
    top, bottom = (x, x) if len(x) == 1 else (x[::2], x[1::2])
    a, b, c, d = top[:, ::2], top[:, 1::2], bottom[:, ::2], bottom[:, 1::2]
    return (a + b + c + d) / 4, abs(np.log((np.sum((a - d) ** 2) + FAINT) / (np.sum((b - c) ** 2) + FAINT)))


def shapes(x):
    rises, (half, lean) = over_neighbours(x), halved(x)
    detail = rises.sum(axis=0)
    peaks = np.maximum([rises.min(axis=0).max(), (-rises).min(axis=0).max()], 0)
    cell = (1, 1, 4, 8) if len(x) == 1 else (4, 4, 4, 4)
    samples, details = (
        one.reshape(cell).swapaxes(1, 2).reshape(cell[0] * cell[2], -1)
        for one in (x, np.pad(detail, [(min(len(x) - 1, 1),) * 2, (1, 1)]))
    )
    energies = np.array([np.sum(details**2, axis=1), samples.var(axis=1) * samples.shape[1]]) + 1e-4
    return [
        *moments(detail),
        *np.log(peaks / np.sqrt(np.mean(detail**2) + FAINT) + 0.1),
        *np.sqrt(np.log(energies.mean(axis=1)) - np.log(energies).mean(axis=1) + 0.01),
        *0.3 * np.log(energies.min(axis=1) / energies.mean(axis=1)),
        3 * samples.mean(axis=1) @ (energies[0] - 1e-4) / energies[0].sum(),
        *moments(x),
        lean,
        *moments(over_neighbours(half).sum(axis=0)),
        halved(half)[1],
    ]


def describe(block):
    """A block with values from 0 to 1: its log energies, and its shape."""
    variance, side = block.var() + 1e-35, block.shape[1]
    x, edges = (block - block.mean()) / variance**0.5, _blocks.EDGES[1 + (len(block) > 1)]
    coefficients, (rows, columns) = dctn(x, norm="ortho"), np.indices(x.shape)
    band = np.digitize(rows, edges[1:]) * (len(edges) - 1) + np.digitize(columns, edges[1:])
    energies = np.bincount(band.ravel(), coefficients.ravel() ** 2) / np.bincount(band.ravel()) + FAINT
    broad = [(band > 0) & (np.minimum(4 * np.maximum(rows, columns) // side, 2) == k) for k in range(3)]
    logs = np.log([1, *energies[1:], *(np.mean(coefficients[one] ** 2) + FAINT for one in broad)])
    sparsity = [
        6 * (np.abs(coefficients[one]).sum() / np.sqrt(energies[band[one]]).sum() - 0.8) for one in broad
    ]
    equal = block == 0, block == 1, block.ravel() == np.roll(block.ravel(), -1)
    return logs + np.log(variance), [*shapes(x), *sparsity, *(np.sqrt(one.mean()) for one in equal)]


def twin(x, view):
    scaled = (x.astype(float) - x.min()) / np.ptp(x.astype(float))
    blocks = scaled.ravel()[view.starts[:, None] + view.offsets].reshape(
        len(view.starts), -1, _blocks.EDGES[len(view.axes)][-1]
    )
    logs, shape = (np.array(part).T for part in zip(*map(describe, blocks), strict=True))
    unit, means = logs[-1, shape[-1] < 1].mean(), blocks.mean(axis=(1, 2))
    deviation, raised = np.exp(unit / 2), means - means.min()
    rank = np.clip((means[:, None] - means) / (0.05 * deviation), -1, 1).mean(axis=1)
    spread = 2 * raised / (raised.max() + 0.05 * deviation) - 1
    distances = np.minimum(np.log(np.array([means, 1 - means, raised]) / deviation + 0.03), 7) / 2 - 0.5
    return np.vstack([np.clip(logs - unit, -14, 14) / 2, shape, rank, spread, distances]), unit, means


def measured(x):
    patches = x[(None,) * (4 - x.ndim)]
    sample = Sample(patches[None], None, np.zeros((1, 3), int), patches.shape[1:])
    return [_blocks.measure(patches, view, 2) for view in _blocks.views(sample, None)]


@pytest.mark.parametrize("shape", [(5,), (33,), (700,), (3, 90), (9, 12), (17, 40), (70, 131), (9, 18, 20)])
def test_statistics_match_numpy(build, dtype, shape, rng):
    x = rng.gamma(2, 5, shape) + 30 * (np.indices(shape).sum(axis=0) % 37 > 20)
    x = x.round().clip(3, 60).astype(dtype)
    x[..., shape[-1] // 2 + 20 :] = 7
    for blocks in measured(x):
        statistics, unit, means = twin(x, blocks.view)
        varying = blocks.facts[2] > 0
        np.testing.assert_allclose(
            blocks.statistics[: len(statistics), varying], statistics[:, varying], atol=0.02
        )
        np.testing.assert_allclose(blocks.facts[0], means, atol=1e-5)
        assert blocks.unit == pytest.approx(unit, abs=1e-4)
        assert np.isfinite(blocks.statistics).all()


@pytest.mark.parametrize(("a", "b"), [(1e-150, 0), (1e150, 0), (1, 1e9)])
def test_scale_and_offset_do_not_matter(a, b, rng):
    x = rng.gamma(2, 5, (50, 60))
    np.testing.assert_allclose(measured(a * x + b)[0].statistics, measured(x)[0].statistics, atol=0.01)


@pytest.mark.parametrize("shape", [(900,), (70, 90)])
def test_the_spread_is_the_variance_of_the_blocks_that_vary(shape, rng):
    x = rng.normal(np.indices(shape).sum(axis=0), 9) * (np.indices(shape)[-1] > 45)
    (blocks,) = measured(x)
    samples = x.ravel()[blocks.view.starts[:, None] + blocks.view.offsets]
    assert blocks.spread == pytest.approx(
        samples[np.ptp(samples, axis=1) > 0].var() / np.ptp(x) ** 2, rel=0.01
    )
