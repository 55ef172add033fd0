"""The paper's compressive-sensing experiments. Writes output/sweep.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import idct

import pocs_fast as pf
from bench.data import cusp, folder, picture, pictures, spikes, table
from bench.greedy import cosamp, least_lp
from bench.harness import heading, optional, report
from bench.nonlocal_quality import psnr


def gaussian(rows, columns, seed):
    return np.random.default_rng(99 + seed).standard_normal((rows, columns)) / rows**0.5


def signals():
    heading("the cusp, 1024 samples; the worst of three seeds")
    for rows, least in ((204, 45), (717, 58)):
        for cost in ("fv", "tv"):
            matrices = (gaussian(rows, 1024, seed) for seed in range(3))
            worst = min(pf.snr(cusp(1024), pf.reconstruct(a, a @ cusp(1024), cost)) for a in matrices)
            report(f"{rows} measurements, {cost}", worst, "dB", least=least if cost == "fv" else None)
    heading("spikes: seeds of 20 above 80 dB")
    for count, n, rows in ((5, 128, 50), (25, 256, 128)):
        problems = ((spikes(n, count, seed), gaussian(rows, n, seed)) for seed in range(20))
        good = sum(pf.snr(x, pf.reconstruct(a, a @ x, "l1")) > 80 for x, a in problems)
        report(f"{count} in {n} from {rows}", good, least=19)


def in_dct(solve):
    """A sparse solver applied to the signal's DCT coefficients."""

    def run(a, y):
        basis = idct(np.eye(a.shape[1]), axis=0, norm="ortho")
        return basis @ solve(a @ basis, y)

    return run


def best_count(solve, clean):
    """A greedy solver, given the sparsity that suits the clean signal best."""

    def run(a, y):
        tries = (in_dct(lambda b, y, share=share: solve(b, y, len(y) // share))(a, y) for share in (3, 4, 6))
        return max(tries, key=lambda x: pf.snr(clean, x))

    return run


def sweep():
    heading("the cusp, 256 samples, from 10% to 80% of measurements; mean SNR of five seeds")
    clean, rates = cusp(256), np.arange(10, 90, 10)
    methods = {
        "pocs_fast, fv": lambda a, y: pf.reconstruct(a, y, "fv"),
        "pocs_fast, tv": pf.reconstruct,
        "CoSaMP": best_count(cosamp, clean),
        **{f"ℓp, p = {p}": in_dct(lambda a, y, p=p: least_lp(a, y, p)) for p in (0.8, 1, 1.7)},
    }
    if spgl1 := optional("spgl1"):
        methods["spgl1"] = in_dct(lambda a, y: spgl1.spg_bp(a, y, iter_lim=1000)[0])
    if linear := optional("sklearn.linear_model"):
        methods["OMP"] = best_count(
            lambda a, y, count: linear.orthogonal_mp(a, y, n_nonzero_coefs=count), clean
        )
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for name, solve in methods.items():
        problems = ([gaussian(256 * rate // 100, 256, seed) for seed in range(5)] for rate in rates)
        curve = [np.mean([pf.snr(clean, solve(a, a @ clean)) for a in matrices]) for matrices in problems]
        print(f"{name:<16}", *(f"{value:6.1f}" for value in curve), flush=True)
        left.plot(rates, curve, "o-" if "pocs" in name else ".--", label=name)
    left.set(title="The cusp, 256 samples; peers work on its DCT", xlabel="measurements, %", ylabel="SNR, dB")
    left.legend(fontsize="small", ncols=2)

    clean, a = cusp(1024), gaussian(307, 1024, 0)
    for cost in ("fv", "tv"):
        errors = []
        pf.reconstruct(
            a, a @ clean, cost, callback=lambda _, x, errors=errors: errors.append(pf.nrmse(clean, x))
        )
        right.semilogy(np.arange(len(errors)) + 1, errors, label=cost)
    right.set(title="1024 samples from 307 measurements", xlabel="cycle", ylabel="NRMSE")
    right.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/sweep.png", dpi=90)


def table_4():
    heading("Table 4, rate 0.3")
    operators = {}

    def score(images, block, refine):
        found = []
        for x in images:
            a = operators.setdefault((x.shape, block), pf.BlockSensing(x.shape, block))
            found.append(pf.snr(x, pf.reconstruct(a, a @ x.ravel(), refine=refine)))
        return np.mean(found)

    for row in table("4-block-sensing.csv"):
        name, fowler = row["image"], max(float(row["fowler_32"]), float(row["fowler_64"]))
        images = pictures(name).values() if name == "kodak" else [picture(folder("sensing") / f"{name}.png")]
        for block, refine in ((32, False), (64, False), (32, True), (32, "nonlocal")):
            paper = float(row[f"pocs_{block}"])
            least = max(paper, fowler) if refine else paper
            if name == "kodak":
                least = 24.3 if refine else {32: 22.7, 64: 23.0}[block]
            elif name in ("mandrill", "peppers"):  # our copies differ from the authors'
                least = None
            label, note = (
                f"{name}, block {block}{f', refine={refine!r}' * bool(refine)}",
                f"paper {paper}, Fowler {row[f'fowler_{block}']}",
            )
            report(label, score(images, block, refine), "dB", least=least, note=note)


def nonlocal_gain():
    heading('Set12, block 32: mean PSNR with refine="nonlocal", less that with refine=True')
    for rate, least in ((0.3, 2), (0.1, 2.5)):
        scores = []
        for x in pictures("set12").values():
            a = pf.BlockSensing(x.shape, 32, rate)
            scores.append([psnr(x, pf.reconstruct(a, a @ x.ravel(), refine=r)) for r in (True, "nonlocal")])
        refined, ours = np.mean(scores, axis=0)
        note = f"{ours:.2f} against {refined:.2f}; the least gain {np.diff(scores).min():.2f}"
        report(f"rate {rate}", ours - refined, "dB", least=least, note=note)


if __name__ == "__main__":
    signals()
    sweep()
    table_4()
    nonlocal_gain()
