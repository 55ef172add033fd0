import numpy as np
import pytest

from pocs_fast import _kernels
from tests.support import close


@pytest.mark.parametrize("planes", [1, 4, 5])
def test_grids_are_halved_and_enlarged_at_every_length(build, dtype, planes, rng):
    for columns in range(2, 41):
        x = rng.standard_normal((2, planes, 43 - columns, columns)).astype(dtype)
        sides, deep = [max(n // 2, 1) for n in x.shape[1:]], min(planes, 2)
        blocks = x[:, : deep * sides[0], : 2 * sides[1], : 2 * sides[2]]
        _kernels.grids.halve(x, small := np.empty((2, *sides), dtype), 2)
        close(small, blocks.reshape(2, sides[0], deep, sides[1], 2, sides[2], 2).mean((2, 4, 6)))
        for axis in (-1, 0, 1, 2) if planes > 1 else (-1, 1, 2):
            expected = flow = small.copy()
            if axis >= 0:
                np.moveaxis(flow, axis + 1, 0)[-1] = 0
            for a, n in enumerate(x.shape[1:]):
                if a == axis:  # the flow is linear between the blocks' sides, from zero at the start
                    knots = np.arange(-1, 2 * sides[a], 2)
                    expected = np.apply_along_axis(
                        lambda f, n=n, at=knots: np.interp(range(n), at, [0, *f]), a + 1, expected
                    )
                else:
                    expected = expected.take(np.arange(n) // 2, a + 1, mode="clip")
            _kernels.grids.enlarge(flow, axis, 3.0 * (axis < 0), found := np.empty_like(x), 2)
            close(found, expected - 3 * (axis < 0))
