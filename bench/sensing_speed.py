"""Reconstruction beside PyProximal and spgl1, at equal or better SNR, set-up included."""

import contextlib
import functools

import numpy as np

import pocs_fast as pf
from bench.data import photograph, spikes
from bench.harness import heading, optional, peak_growth, race, report, speedup


class Reached(Exception):
    """Ends a peer's run from its callback."""


def primal_dual(clean, y, tau, iterations, callback=None):
    """PyProximal's primal-dual TV, given the exact projection onto the measurements and a good start."""
    import pylops
    import pyproximal

    operator = pf.BlockSensing(clean.shape)

    class Fit(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0

        def prox(self, x, tau):
            return x + operator.rmatvec(y - operator.matvec(x))

    ones = operator.matvec(np.ones(clean.size, y.dtype))
    start = Fit().prox(np.full(clean.size, ones @ y / (ones @ ones)), 1)
    gradient = pylops.Gradient(clean.shape, kind="forward", dtype=y.dtype)
    return pyproximal.optimization.primaldual.PrimalDual(
        Fit(), pyproximal.L1(), gradient, start, tau, 0.99 / (8 * tau), niter=iterations, callback=callback
    )


def iterations_to(snr, clean, y, tau, most):
    seen = []

    def watch(x):
        seen.append(pf.snr(clean.ravel(), x))
        if seen[-1] >= snr:
            raise Reached

    with contextlib.suppress(Reached):
        primal_dual(clean, y, tau, most, watch)
    return len(seen)


def against_pyproximal():
    heading("block sensing, 512², block 32, rate 0.3, float32, against PyProximal's best step size")
    clean = photograph(512)
    y = pf.BlockSensing(clean.shape) @ clean.ravel()

    def ours():
        return pf.reconstruct(pf.BlockSensing(clean.shape), y)

    snr, best = pf.snr(clean, ours()), (400, 4)
    # A run stopped early can score above the minimiser, which is all that the peer need match.
    target = min(snr, pf.snr(clean, pf.reconstruct(pf.BlockSensing(clean.shape), y, tol=1e-4))) - 0.01
    for tau in (2, 4, 1, 8):
        best = min(best, (iterations_to(target, clean, y, tau, best[0]), tau))
    times = race(ours, functools.partial(primal_dual, clean, y, best[1], best[0]), repeats=5)
    speedup(
        "TV", *times, least=6, note=f"SNR {snr:.2f} dB; the peer takes {best[0]} iterations at tau {best[1]}"
    )


def against_spgl1(spgl1):
    heading("100 spikes in 4096 from 1024 dense measurements, against spgl1's defaults")
    for seed in range(3):
        clean, matrix = (
            spikes(4096, 100, seed),
            np.random.default_rng(99 + seed).standard_normal((1024, 4096)) / 32,
        )
        ours, peer = (
            functools.partial(pf.reconstruct, matrix, matrix @ clean, "l1"),
            functools.partial(spgl1.spg_bp, matrix, matrix @ clean),
        )
        note = f"SNR {pf.snr(clean, ours()):.0f} against {pf.snr(clean, peer()[0]):.0f} dB"
        speedup(f"seed {seed}", *race(ours, peer, repeats=3), least=1.5, note=note)


def block_call(side):
    operator = pf.BlockSensing((side, side))
    y = operator @ photograph(side).ravel()
    return lambda: pf.reconstruct(operator, y)


def scaling():
    heading("block sensing: cost a pixel")
    sides = (512, 1024, 2048)
    for side, seconds in zip(sides, race(*map(block_call, sides), repeats=3), strict=True):
        memory = peak_growth(block_call, side) / side**2
        report(f"{side}²", seconds / side**2 * 1e6, "µs", note=f"and {memory:.0f} bytes")


def main():
    if optional("pyproximal"):
        against_pyproximal()
    if spgl1 := optional("spgl1"):
        against_spgl1(spgl1)
    scaling()


if __name__ == "__main__":
    main()
