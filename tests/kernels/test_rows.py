import numpy as np
from scipy import sparse

from pocs_fast import _kernels
from tests.support import close


def test_a_sweep_matches_numpy_at_every_length(dtype, rng):
    for n in range(1, 41):
        a = (rng.standard_normal((5, n)) * (rng.random((5, n)) < 0.7)).astype(dtype)
        x, y, multipliers = rng.standard_normal(n).astype(dtype), rng.random(5).astype(dtype), rng.random(5)
        norms, expected, steps, rows = (
            (a.astype(float) ** 2).sum(1),
            x.astype(float),
            multipliers.copy(),
            sparse.csr_array(a),
        )
        for i in range(5)[:: -1 if n % 2 else 1]:
            step = (a[i] @ expected - y[i] - 0.3 * steps[i]) / (norms[i] + 0.3)
            expected, steps[i] = expected - step * a[i], steps[i] + step
        parts = rows.data, rows.indices.astype(np.intc), rows.indptr.astype(np.intp), norms
        _kernels.rows.sweep(*parts, y, 0.3, multipliers, x, 0, 5, n % 2)
        close(x, expected)
        close(multipliers.astype(dtype), steps)
