"""Reconstruction beside PyProximal and spgl1, at equal or better SNR, set-up included."""

import functools

import numpy as np

import pocs_fast as pf
from bench.data import photograph, spikes
from bench.harness import heading, optional, peak_growth, race, report, speedup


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


def snr_curve(clean, y, tau):
    seen = []
    primal_dual(clean, y, tau, 120, lambda x: seen.append(pf.snr(clean.ravel(), x)))
    return np.array(seen)


def against_pyproximal():
    heading("block sensing, 512², block 32, rate 0.3, float32, against PyProximal's best step size")
    clean = photograph(512)
    y = pf.BlockSensing(clean.shape) @ clean.ravel()

    def ours():
        return pf.reconstruct(pf.BlockSensing(clean.shape), y)

    snr, curves = pf.snr(clean, ours()), {tau: snr_curve(clean, y, tau) for tau in (1, 2, 4, 8)}
    # The peer need only come within 0.05 dB of our SNR, or of its own best if that is lower.
    target = min(snr, max(curve.max() for curve in curves.values())) - 0.05
    count, tau = min((int(np.argmax(c >= target)) + 1, tau) for tau, c in curves.items() if c.max() >= target)
    times = race(ours, functools.partial(primal_dual, clean, y, tau, count), repeats=5)
    note = f"SNR {snr:.2f} against {curves[tau][count - 1]:.2f} dB, after {count} iterations at tau {tau}"
    speedup("TV", *times, least=6, note=note)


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
