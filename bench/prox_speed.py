"""The proxes of TV and TGV beside other libraries', at equal objective."""

import functools
import warnings

import numpy as np
from scipy.ndimage import uniform_filter
from skimage.restoration import denoise_tv_chambolle

import pocs_fast as pf
from bench.data import noisy, photograph, volume
from bench.harness import heading, optional, peak_growth, race, report, speedup

WEIGHT = 24


def objective(w, x, isotropic, weight=WEIGHT):
    """The prox objective, computed without the library."""
    w = w.astype(float)
    d = np.array([np.diff(w, axis=a, append=np.take(w, [-1], a)) for a in range(w.ndim)])
    return ((w - x) ** 2).sum() / 2 + weight * (np.sqrt((d * d).sum(0)) if isotropic else np.abs(d)).sum()


def fewest(solve, good, most):
    """Nearly the fewest iterations for which `good(solve(n))`, or None."""
    low, high = 0, 8
    while not good(solve(high)):
        if high >= most:
            return None
        low, high = high, 2 * high
    while high - low > max(high // 12, 1):
        middle = (low + high) // 2
        low, high = (low, middle) if good(solve(middle)) else (middle, high)
    return high


def contest(name, x, isotropic, peers, tol, least=None, most=512):
    """We must certify the accuracy; each peer is handed the iteration count that just reaches it."""
    cost = pf.TV(isotropic)
    optimum = objective(cost.prox(x.astype(float), WEIGHT, tol=tol / 100), x, isotropic)

    def good(w):
        return objective(w, x, isotropic) <= optimum * (1 + tol)

    ours = functools.partial(cost.prox, x, WEIGHT, tol=tol, threads=2)
    assert good(ours())
    counts = {label: fewest(solve, good, most) for label, solve in peers.items()}
    calls = {f"{k}, {n} iterations": functools.partial(peers[k], n) for k, n in counts.items() if n}
    if not calls:
        calls = {
            f"{k} is still short after {most} iterations": functools.partial(s, most)
            for k, s in peers.items()
        }
    mine, *theirs = race(ours, *calls.values(), repeats=5 if least else 3)
    speedup(
        f"{name} {x.dtype}, within {tol:g}",
        mine,
        min(theirs),
        least=least,
        note=list(calls)[np.argmin(theirs)],
    )


def against_prox_tv(prox_tv, image, solid):
    heading("anisotropic prox against prox-tv's best method; two threads each")

    def peers(x, methods):
        return {
            m: lambda n, m=m: prox_tv.tv1_2d(x, WEIGHT, n_threads=2, max_iters=n, method=m) for m in methods
        }

    methods = ["dr", "pd", "kolmogorov"]
    contest("512²", image, False, peers(image, methods), 1e-3, least=30)
    contest("512²", image.astype(float), False, peers(image, methods[:2]), 1e-3)
    contest("512²", image, False, peers(image, methods[::2]), 1e-5)
    general = {
        "tvgen": lambda n: prox_tv.tvgen(solid, [WEIGHT] * 3, [1, 2, 3], [1] * 3, n_threads=2, max_iters=n)
    }
    contest("128³", solid, False, general, 1e-3, most=32)


def against_chambolle(image, solid):
    heading("isotropic prox against scikit-image's Chambolle")

    def peers(x):
        return {"Chambolle": lambda n: denoise_tv_chambolle(x, WEIGHT, eps=0, max_num_iter=n)}

    contest("512²", image, True, peers(image), 1e-3, least=60)
    contest("512²", image.astype(float), True, peers(image.astype(float)), 1e-3)
    contest("512²", image, True, peers(image), 1e-5, most=1024)
    contest("128³", solid, True, peers(solid), 1e-3, most=32)


def signals(prox_tv, condat):
    heading("1-D prox, float64, against the best of the peers' direct methods")
    peers = {}
    if prox_tv:
        methods = ["condat", "hybridtautstring", "linearizedtautstring", "classictautstring", "dp"]
        peers |= {f"prox-tv {m}": functools.partial(prox_tv.tv1_1d, method=m) for m in methods}
    if condat:
        peers |= {f"TVDCondat2013 {m}": getattr(condat, m) for m in ("tvd_2013", "tvd_2017")}
    if not peers:
        return
    steps = noisy(np.repeat(np.random.default_rng(0).uniform(0, 255, 10_000), 100), 30)
    smooth = noisy(100 * np.sin(np.arange(1e6) / 5e3), 30)
    for name, x, weight in [("steps", steps, 24), ("steps", steps, 200), ("sine", smooth, 2000)]:
        ours = [functools.partial(pf.TV().prox, x, weight, threads=threads) for threads in (2, 1)]
        two, one, *theirs = race(
            *ours, *(functools.partial(peer, x, weight) for peer in peers.values()), repeats=3
        )
        best = list(peers)[np.argmin(theirs)]
        speedup(f"10⁶ samples, {name}, weight {weight}, two threads", two, min(theirs), least=1, note=best)
        speedup("  one thread", one, min(theirs))
    if prox_tv:
        x = steps[70:134].copy()
        ours, peer = race(lambda: pf.TV().prox(x, 24.0), lambda: prox_tv.tv1_1d(x, 24.0))
        report("time on 64 samples, over prox-tv's", ours / peer, "x", most=3, note=f"{ours * 1e6:.1f} µs")


def projections(image):
    heading("TV projections, in the time of one prox call with the same answer")
    for cost in (pf.TV(), pf.TV(True)):
        for weight in (8, WEIGHT, 100):
            value = cost(cost.prox(image, weight))
            prox, ball, epigraph = race(
                functools.partial(cost.prox, image, weight),
                functools.partial(cost.project_ball, image, value),
                functools.partial(cost.project_epigraph, image, alpha=(weight / value) ** 0.5),
                repeats=3,
            )
            report(f"ball, {cost}, weight {weight}", ball / prox, "x", most=6)
            report(f"epigraph, {cost}, weight {weight}", epigraph / prox, "x", most=6)


def against_deepinv(deepinv, image):
    """deepinv discretises TGV in another way, so each is held to its own objective's optimum."""
    import torch

    torch.set_num_threads(2)
    heading("TGV prox against deepinv's on the CPU; 512², float32, two threads each")
    x, weight, tol = image / 255, WEIGHT / 255, 1e-3
    tensor = torch.from_numpy(x)[None, None]

    def theirs(count):
        solver = deepinv.models.TGVDenoiser(n_it_max=count, crit=0)
        with torch.no_grad():
            return solver(tensor, weight / 0.1), solver

    def their_objective(solved):
        w, solver = solved
        bends = solver.epsilon(solver.nabla(w) - solver.r2)
        jumps, bends = (float(part.double().norm(dim=-1).sum()) for part in (solver.r2, bends))
        return float(((w - tensor).double() ** 2).sum()) / 2 + weight * (jumps + 1.5 * bends)

    least = their_objective(theirs(2048))
    count = fewest(theirs, lambda solved: their_objective(solved) <= least * (1 + tol), 1024) or 1024
    times = race(lambda: pf.TGV(1.5).prox(x, weight, tol=tol, threads=2), lambda: theirs(count), repeats=3)
    speedup(f"within {tol:g}", *times, least=20, note=f"{count} iterations")


def building_block(image):
    heading("the prox in a solver's loop; float32, one thread")

    def iterations(cost, count):
        with warnings.catch_warnings(action="ignore"):
            cost.prox(image, WEIGHT, tol=1e-12, max_iter=count, threads=1)

    runs = [functools.partial(iterations, cost, n) for cost in (pf.TGV(), pf.TV(True)) for n in (100, 500)]
    tgv, tv = np.diff(np.reshape(race(*runs, repeats=3), (2, 2))).ravel()
    report("an iteration of TGV over one of isotropic TV, 512²", tgv / tv, "x", most=5)
    for size, isotropic in [(5, False), (5, True), (9, True)]:
        inputs, cost = fista_inputs(photograph(256), size, pf.TV(isotropic)), pf.TV(isotropic)

        def warm(inputs=inputs, cost=cost):
            step = pf.Prox(cost, threads=1)
            return [step(x, 4) for x in inputs]

        times = race(
            warm, lambda inputs=inputs, cost=cost: [cost.prox(x, 4, threads=1) for x in inputs], repeats=3
        )
        speedup(f"Prox in FISTA, {size}×{size} box, {cost}", *times, least=2.5)
    tiles = noisy(photograph(1024), 30).reshape(32, 32, 32, 32).swapaxes(1, 2).reshape(-1, 32, 32)[:1000]
    prox = functools.partial(pf.TV().prox, weight=WEIGHT, threads=1)
    times = race(lambda: prox(tiles, axes=(1, 2)), lambda: [prox(tile) for tile in tiles], repeats=3)
    speedup("1,000 images of 32² by axes, against a loop", *times, least=3)


def fista_inputs(clean, size, cost):
    """What the prox is given in 40 iterations of FISTA on a blurred picture."""
    x = ahead = y = noisy(uniform_filter(clean, size, mode="wrap"), 10)
    inputs = []
    for count in range(40):
        inputs.append(ahead - uniform_filter(uniform_filter(ahead, size, mode="wrap") - y, size, mode="wrap"))
        x, last = cost.prox(inputs[-1], 4), x
        ahead = x + count / (count + 3) * (x - last)
    return inputs


def volume_call():
    x = noisy(volume(128), 30)
    out = np.ones_like(x)
    return lambda: pf.TV(True).prox(x, WEIGHT, out=out, tol=1e-2)


def scaling(image, solid):
    heading("prox: scaling and memory; float32")
    large = noisy(photograph(4096), 30)
    calls = [
        functools.partial(pf.TV().prox, x, WEIGHT, tol=1e-3, threads=2, full_output=True)
        for x in (image, large)
    ]
    small, big = (
        t / (r := call())[0].size / r[1].iterations for t, call in zip(race(*calls), calls, strict=True)
    )
    report("time a pixel an iteration, 4096² over 512²", big / small, "x", most=2, note=f"{big * 1e9:.2f} ns")
    report("memory beyond input and output, 128³, in inputs", peak_growth(volume_call) / solid.nbytes, most=7)


def main():
    warnings.simplefilter("error", pf.ConvergenceWarning)
    image, solid = noisy(photograph(512), 30), noisy(volume(128), 30)
    prox_tv = optional("prox_tv")
    if prox_tv:
        against_prox_tv(prox_tv, image, solid)
    against_chambolle(image, solid)
    signals(prox_tv, optional("TVDCondat2013"))
    if deepinv := optional("deepinv"):
        against_deepinv(deepinv, image)
    building_block(image)
    projections(image)
    scaling(image, solid)


if __name__ == "__main__":
    main()
