import math

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from pocs_fast import _kernels
from pocs_fast.noise._level import _penalty

SHAPES = [(1, 1, 9), (1, 5, 1), (1, 3, 5), (1, 9, 9), (3, 1, 2), (3, 5, 3)]


def interpolated(grid, positions):
    return map_coordinates(grid, (positions * (np.array(grid.shape) - 1)).T, order=1, mode="nearest")


def naive_grid(shape, positions, cells, logs):
    members = [cells == cell for cell in np.unique(cells)]
    centres = np.array([positions[one].mean(0) for one in members])
    medians, weights = np.transpose([(np.median(logs[one]), min(0.5 * one.sum(), 4)) for one in members])
    design = np.array([interpolated(node.reshape(shape), centres) for node in np.eye(math.prod(shape))])
    grid = np.linalg.solve(design * weights @ design.T + _penalty(shape), design @ (weights * medians))
    return grid.clip(medians.min(), medians.max()).reshape(shape)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_grid_and_its_held_out_loss_match_numpy(shape, rng):
    positions = np.r_[rng.random((300, 3)), np.zeros((1, 3)), np.ones((1, 3))]
    cells = np.ravel_multi_index((positions.T * 4).clip(0, 3).astype(int), (4, 4, 4))
    logs, folds = positions @ [1, 2, -3] + rng.standard_normal(len(cells)), cells % 3 == 0
    levels = _kernels.levels.Levels(positions, cells, 70, folds, logs, 0.5, 4)
    logs = logs - np.sort(logs)[len(logs) // 2]
    grid = levels.fitted(shape, _penalty(shape))[0]
    np.testing.assert_allclose(grid, naive_grid(shape, positions, cells, logs), atol=1e-9)
    np.testing.assert_allclose(
        _kernels.levels.grid_at(grid, positions), interpolated(grid, positions), atol=1e-9
    )
    errors = [
        logs[fold]
        - interpolated(naive_grid(shape, positions[~fold], cells[~fold], logs[~fold]), positions[fold])
        for fold in (folds, ~folds)
    ]
    assert levels.held_out(shape, _penalty(shape)) == pytest.approx(
        np.abs(np.hstack(errors)).clip(0, 3).sum()
    )


def test_sums_of_squares_match_numpy_at_every_length(rng):
    for n in range(1, 41):
        cells, logs = rng.integers(0, 6, n).astype(np.intp), rng.normal(9, 1, n)
        means = np.array([logs[cells == cell].mean() for cell in cells])
        expected = len(set(cells)), n * means.var(), n * logs.var()
        assert _kernels.levels.between_cells(cells, 6, logs) == pytest.approx(expected, abs=1e-9)
