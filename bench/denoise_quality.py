"""Tables 1 to 3 beside the paper's figures, and real noise. No noise level is given to the library."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.optimize import minimize_scalar

import pocs_fast as pf
from bench.data import folder, noisy, picture, pictures, table
from bench.harness import heading, report


def psnr(clean, x):
    error = np.mean((clean - x.astype(float)) ** 2)
    return float(10 * np.log10(255**2 / error)) if error else np.inf


def tuned_tv(clean, x, channel_axis=None):
    """Isotropic TV, Chambolle's model, converged and at the one weight that is best for the clean data."""

    def solve(log_weight):
        weight = np.std(x - clean) * np.exp(log_weight)
        if channel_axis is None:
            return pf.TV(True).prox(x, weight, tol=3e-4)
        return np.stack(
            [pf.TV(True).prox(c, weight, tol=3e-4) for c in np.moveaxis(x, channel_axis, 0)], channel_axis
        )

    # Large weights are slow to solve in two dimensions, so they are tried only if the best lies there.
    for bounds in ((-1.5, 1.5), (1.4, 4.5)):
        best = minimize_scalar(lambda t: pf.nrmse(clean, solve(t)), bounds=bounds, options={"xatol": 0.04}).x
        if best < 1.4:
            break
    return solve(best)


def contaminated(x, share, sigma1, sigma2):
    rng = np.random.default_rng(0)
    return (x + np.where(rng.random(x.shape) < share, sigma1, sigma2) * rng.standard_normal(x.shape)).astype(
        x.dtype
    )


def salt_and_pepper(x, share):
    draw = np.random.default_rng(0).random(x.shape)
    return np.where(draw < share, 255 * (draw < share / 2), x).astype(x.dtype)


def table_1(**options):
    """(row, our SNR) for the Note image with Gaussian noise."""
    clean = picture(folder("paper") / "note.png")
    for row in table("1-note-gaussian.csv"):
        yield row, pf.snr(clean, pf.denoise(noisy(clean, int(row["sigma"])), **options))


def table_2():
    """(row, our SNR) for the Note image with ε-contaminated noise."""
    clean = picture(folder("paper") / "note.png")
    for row in table("2-note-contaminated.csv"):
        yield (
            row,
            pf.snr(
                clean,
                pf.denoise(contaminated(clean, *(float(row[k]) for k in ("epsilon", "sigma1", "sigma2")))),
            ),
        )


def table_3(sigma, **options):
    """(row, our SNR) for the ten photographs."""
    for seed, row in enumerate(row for row in table("3-images-gaussian.csv") if row["sigma"] == str(sigma)):
        clean = picture(folder("paper") / f"{row['image']}.png")
        yield row, pf.snr(clean, pf.denoise(noisy(clean, sigma, seed), **options))


def microscopy():
    """(name, ground truth, raw frame)."""
    truths = pictures("microscopy/gt")
    return [(name, truths[name], raw) for name, raw in pictures("microscopy/raw").items()]


def show(keys, **columns):
    """Print runs of a table side by side, and return our SNR less the paper's for each."""
    runs = {name: list(run) for name, run in columns.items()}
    print(f"{' '.join(keys):<24}{'paper':>9}", *(f"{name:>9}" for name in runs))
    for results in zip(*runs.values(), strict=True):
        row = results[0][0]
        print(f"{' '.join(row[k] for k in keys):<24}{row['pocs']:>9}", *(f"{snr:9.2f}" for _, snr in results))
    return {
        name: np.array([(snr, snr - float(row["pocs"])) for row, snr in run]).T for name, run in runs.items()
    }


def tables():
    heading("Table 1: SNR in dB")
    found = show(["sigma"], default=table_1(), exact=table_1(method="exact"), refine=table_1(refine=True))
    report("exact: worst row against the paper", found["exact"][1].min(), "dB", least=-0.2)
    report("refine: worst row against the paper", found["refine"][1].min(), "dB", least=0)
    heading("Table 2: SNR in dB")
    found = show(["epsilon", "sigma1", "sigma2"], default=table_2())
    report("worst row against the paper", found["default"][1].min(), "dB", least=1.5)
    for sigma, least in ((30, (23.18, 23.45, 24.3)), (50, (21.05, None, 21.9))):
        heading(f"Table 3, σ {sigma}: SNR in dB")
        found = show(
            ["image"],
            default=table_3(sigma),
            fv=table_3(sigma, cost="fv"),
            refine=table_3(sigma, refine=True),
        )
        for (name, (snrs, _)), target in zip(found.items(), least, strict=True):
            report(f"{name}: mean", snrs.mean(), "dB", least=target)
        report("refine: worst row against the paper", found["refine"][1].min(), "dB", least=0)


def gaussian():
    heading("Set12: mean SNR less that of isotropic TV tuned on the clean image")
    images = pictures("set12").values()
    for sigma in (5, 15, 25, 50):
        pairs = [(x, noisy(x, sigma)) for x in images]
        ours, tuned = np.mean(
            [(pf.snr(x, pf.denoise(v)), pf.snr(x, tuned_tv(x, v))) for x, v in pairs], axis=0
        )
        report(f"σ {sigma}", ours - tuned, "dB", least=-0.15, note=f"{ours:.2f} against {tuned:.2f}")
    report("without noise: the worst PSNR", min(psnr(x, pf.denoise(x)) for x in images), "dB", least=38)
    gains = [
        psnr(x, pf.denoise(v := salt_and_pepper(x, 0.05))) - psnr(x, median_filter(v, 3)) for x in images
    ]
    report(
        "5% salt and pepper: the least gain on a 3×3 median",
        min(gains),
        "dB",
        least=0,
        note=f"mean {np.mean(gains):.1f}",
    )


def real():
    heading("microscopy: PSNR less that of TV tuned on the ground truth")
    found = []
    for name, truth, raw in microscopy():
        result, info = pf.denoise(raw, full_output=True)
        found.append(
            (
                psnr(truth, result),
                psnr(truth, tuned_tv(truth, raw)),
                psnr(truth, pf.denoise(raw, refine=True)),
            )
        )
        report(name, found[-1][0] - found[-1][1], "dB", least=-2, note=str(info.noise))
    ours, tuned, refined = np.mean(found, axis=0)
    report("mean", ours - tuned, "dB", least=0, note=f"{ours:.2f} against {tuned:.2f}; refined {refined:.2f}")


def colour():
    heading("Kodak in colour, σ 25: mean PSNR less that of TV tuned for each channel")
    found = []
    for seed, clean in enumerate(pictures("kodak", "RGB").values()):
        x = noisy(clean, 25, seed)
        tuned = np.dstack([tuned_tv(clean[..., c], x[..., c]) for c in range(3)])
        results = (pf.denoise(x, channel_axis=-1), tuned, pf.denoise(x, channel_axis=-1, refine=True))
        found.append([psnr(clean, result) for result in results])
    ours, tuned, refined = np.mean(found, axis=0)
    report(
        "mean", ours - tuned, "dB", least=1.5, note=f"{ours:.2f} against {tuned:.2f}; refined {refined:.2f}"
    )


if __name__ == "__main__":
    tables()
    gaussian()
    real()
    colour()
