"""Draw an epigraph, the exact projection onto it, and projections onto its supporting hyperplanes."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pocs_fast as pf

cost, start = 0.5 * pf.SquaredError(0) + 0.3 * pf.L1(), 3.0
grid = np.linspace(-1.2, 3.6, 300)
curve = [cost([w]) for w in grid]

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.9), layout="constrained", sharey=True)
for ax in (left, right):
    ax.fill_between(grid, curve, 5, color="#dbe7f3")
    ax.plot(grid, curve, color="#1f5a96")
    ax.axhline(0, color="0.4", linewidth=1)
    ax.text(-0.9, 2.9, "epigraph: t ≥ cost(w)", color="#1f5a96")
    ax.text(-1.1, -0.25, "level t = 0", color="0.3")
    ax.annotate("[v, 0]", (start, 0), (start - 0.1, -0.27))
    ax.set(xlim=(-1.2, 3.6), ylim=(-0.4, 3.5), xlabel="w", aspect="equal")

(w,), t = cost.project_epigraph([start])
left.plot([start, w], [0, t], "o-", color="#c4501b")
left.annotate("project_epigraph(v)", (w, t), (w - 1.75, t + 0.1), color="#c4501b")
left.set(title="The exact projection", ylabel="t")

w = start
for _ in range(3):
    height, (slope,) = cost([w]), cost.subgradient([w])
    step = height / (slope**2 + 1)
    right.plot(grid, height + slope * (grid - w), "--", color="0.5", linewidth=1)
    right.plot([w, w], [0, height], ":", color="0.5", linewidth=1)
    right.plot([w, w - step * slope, w - step * slope], [0, step, 0], "o-", color="#c4501b", markersize=4)
    w -= step * slope
right.set(title="Supporting hyperplanes (dashed), three steps")

Path("output").mkdir(exist_ok=True)
figure.savefig("output/epigraph.png", dpi=90)
