import numpy as np
import pytest

from pocs_fast._core.arrays import copy_boxes
from pocs_fast._stages.mix import mixed
from tests.support import close


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_boxes_are_copied_between_any_layouts_at_every_length(build, dtype, channels, rng):
    def layouts(array):
        return array, np.moveaxis(np.moveaxis(array, 0, -1).copy(), -1, 0), array[..., ::-1].copy()[..., ::-1]

    for n in range(1, 41):
        x = rng.random((channels, 3, 4, n + 2)).astype(dtype)
        expected = np.stack([x[:, 1:, :3, 2:], x[:, :2, 1:, :n]], 1)
        for source in layouts(x):
            for out in layouts(np.zeros_like(expected)):
                copy_boxes(source, np.array([(1, 0, 2), (0, 1, 0)]), out, 2)
                np.testing.assert_array_equal(out, expected)


def test_mixing_matches_numpy_at_every_length(build, dtype, rng):
    for n in [*range(1, 41), 40000]:
        x, matrix = rng.random((3, n)).astype(dtype), np.triu(rng.standard_normal((3, 3)), -1)
        close(mixed(matrix, x, 2), matrix @ x)
