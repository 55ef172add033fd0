"""Each kernel's rate on one thread beside a limit of the machine, and the time to import."""

import functools
import os
import statistics
import subprocess
import sys
import tempfile

import numpy as np
from threadpoolctl import threadpool_limits

import pocs_fast as pf
from bench.data import noisy, photograph
from bench.harness import heading, race, report
from pocs_fast import _kernels
from pocs_fast._core import vectors
from pocs_fast._core.tiling import whole
from pocs_fast._frames import sampling
from pocs_fast._frames.reading import ArrayFrames
from pocs_fast._stages import sliding
from pocs_fast._stages.neighbours import flat_ranks
from pocs_fast._stages.patches import Matches, search_for
from pocs_fast.costs._tv_steps import TVStepper
from pocs_fast.noise import _blocks, _network


def noise_estimate():
    heading("the noise estimate of a 512² frame, on one thread")
    x = noisy(photograph(512), 20)
    sample = sampling.take(ArrayFrames(x[None, None], None), [0], 1)
    (view,) = _blocks.views(sample, None)
    compiled, call = race(
        lambda: _network.read(_blocks.measure(sample.patches[0], view)),
        lambda: pf.estimate_noise(x, threads=1),
    )
    report("statistics and network", 1e3 * compiled, "ms", most=0.6)
    report("estimate_noise", 1e3 * call, "ms")


def streaming():
    heading("kernels that pass once over 4096², float32: bytes moved, as a share of a memory copy's rate")
    x = noisy(photograph(4096), 30)
    y, out, batch = x[::-1].copy(), x.copy(), x[None, None]
    kernels = {  # (call, arrays read or written)
        "range and finiteness": (lambda: _kernels.reductions.value_range(x.ravel(), 1), 1),
        "inner product": (lambda: vectors.inner(x, y), 2),
        "a x + b y": (lambda: vectors.combine(2, x, 3, y, out=out), 3),
        "soft threshold": (lambda: vectors.radial("excess", 9, x, out, 1), 2),
        "TV value": (lambda: pf.TV()._value_at(x, 1), 1),
        "neighbour ranks": (lambda: flat_ranks(batch, 2, 1), 3),
        "confine to local range": (lambda: _kernels.local.confine(x[None], y[None], 2, out[None], 1), 3),
    }
    copy, *times = race(lambda: np.copyto(out, x), *(call for call, _ in kernels.values()), repeats=3)
    report("the limit: memory copy", 2 * x.nbytes / copy / 1e9, "GB/s")
    for (name, (_, arrays)), seconds in zip(kernels.items(), times, strict=True):
        report(name, 100 * arrays / 2 * copy / seconds, "%", note=f"{seconds / x.size * 1e9:.2f} ns a sample")


def in_cache():
    heading("kernels that work in cache on 512², float32: operations, as a share of the vector units' rate")
    x = noisy(photograph(512), 30)
    batch, out, square = x[None, None], np.empty_like(x), np.ones((768, 768), np.float32)

    def iterations(cost):
        solver = cost._solver_for(x, 1)
        solver.start(x, 24.0)
        return functools.partial(solver.advance, 16)

    steps = functools.partial(
        TVStepper([1, 1]).run, batch, whole(batch.shape[1:]), out[None, None], (1.0,) * 16, 1
    )
    cube = x.reshape(64, 64, 64)
    search, box = search_for(2, 1, 48, 0), whole(batch.shape[1:])
    match = functools.partial(Matches, search, batch, np.zeros(1), np.ones(1), (0, 0, 0), box, 1)
    estimate = functools.partial(match().estimate, *batch, *batch, *np.empty((2, *batch.shape[1:]), x.dtype))
    kernels = {  # (call, passes, arithmetic operations a sample a pass, counted in the source)
        "hyperplane step": (steps, 16, 14),
        "TV prox iteration": (iterations(pf.TV()), 16, 20),
        "isotropic TV prox iteration": (iterations(pf.TV(True)), 16, 26),
        "filtered-variation prox iteration": (iterations(pf.FilteredVariation()), 16, 260),
        "sliding DCT, Wiener": (lambda: sliding.shrink(x[None], 30, 1, pilot=x[None]), 1, 1200),
        "sliding cubes, Wiener": (lambda: sliding.shrink_cubes(cube, 30, 1, pilot=cube), 1, 1850),
        # One reference to 36 samples. Each candidate's sample takes a subtraction and a multiply-add.
        "patch matching, 32×32 window": (match, 1, 2 * 32 * 32),
        # Half a Gram matrix, an inverse and a product, in multiply-adds.
        "grouped estimate, 48 members": (
            lambda: estimate(offset=0, sigma=30),
            1,
            48**2 * (18 + 24 + 36) / 36,
        ),
    }
    with threadpool_limits(1):
        product, *times = race(lambda: square @ square, *(call for call, *_ in kernels.values()), repeats=3)
    limit = 768**3 / product  # BLAS does one fused multiply-add where the kernels do one operation
    report("the limit: BLAS's matrix product", limit / 1e9, "G/s")
    for (name, (_, passes, operations)), seconds in zip(kernels.items(), times, strict=True):
        each = seconds / passes / x.size
        report(name, 100 * operations / each / limit, "%", note=f"{each * 1e9:.2f} ns a sample")


def import_time():
    heading("import, with bytecode cached, over NumPy's own import time")
    code = (
        "from time import perf_counter as now; a = now(); import numpy; b = now(); import pocs_fast; "
        "c = now(); pocs_fast.denoise; print((c - b) / (b - a), (now() - b) / (b - a))"
    )
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [subprocess.check_output([sys.executable, "-c", code], env=env).split() for _ in range(10)]
    for name, ratios in zip(
        ("import pocs_fast", "and loading denoise"), zip(*runs[1:], strict=True), strict=True
    ):
        report(name, statistics.median(map(float, ratios)), "x", most=1)


if __name__ == "__main__":
    noise_estimate()
    streaming()
    in_cache()
    import_time()
