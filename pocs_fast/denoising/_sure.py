"""Choose how far to smooth at the least SURE, Stein's unbiased risk estimate (Stein 1981).

The degrees of freedom that it needs are the response to a perturbation by a random probe, as in Monte-Carlo
SURE (Ramani, Blu and Unser 2008). docs/method.md has the formula.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _kernels
from .._core import vectors
from .._core.arrays import native
from .._core.layout import Layout
from .._core.tiling import whole
from .._core.types import Array, Shape
from .._kernels.threads import effective_n_threads
from .._stages import Iterations, Prox
from ..costs._base import real_for
from ..costs._lines import TrendLines
from ..costs._solver import Estimate, refine
from ..costs._steps import Stepper
from ..noise import Noise, _power, _terms
from ._last_check import Residual, spacing
from ._probes import Probed

# Once an image's fine noise is gone, steps only spread what is left, and do that sooner with a stride. This
# many steps without a stride come first.
_N_PLAIN_STEPS = 13
# The same for the shorter steps that make a refinement's pilot.
_N_PLAIN_PILOT_STEPS = 18
# Noise with more skewness than this keeps lone peaks for long, which only steps without a stride remove.
_LITTLE_SKEW = 0.25
# The number of such steps that each further unit of skewness adds.
_PLAIN_STEPS_PER_SKEW = 60
# The most steps without `max_iter`. Only flat scenes under skewed noise come near it.
_MAX_STEPS = 1000
# On few data the risk is a rough curve, so the search turns back only after this many weights without gain.
_PATIENCE = 2
# The same where each prox is exact, and so costs little.
_CHEAP_PATIENCE = 4
# The relative gap to which each prox is solved. It is well within what a perturbation changes.
_TOL = 2e-3
# The most iterations of each prox.
_MAX_ITER = 2000
# The number of samples that all probes together should hold, to steady the risk estimate.
_PROBE_SAMPLES = 1 << 15
# The most probes that are drawn to reach that number.
_MOST_PROBES = 8
# The least weight of a trend filter that is tried, in sigmas.
_FIRST_TREND_WEIGHT = 0.2
# The relative gap to which those are solved.
_TREND_TOL = 1e-3
# As in the search's kernel, a gain is at least this share of the noise variance.
_PROGRESS = 1e-5
# The estimate's own error grows as the root of the degrees of freedom, and on a short signal would often
# favour far too small a weight. So this many roots are added to the risk.
_CAUTION = 4
# An image has many samples, and a smooth one has so few degrees of freedom that more would oversmooth it.
_IMAGE_CAUTION = 1
# A trend filter has few degrees of freedom, and so much caution would make it smooth too much.
_TREND_CAUTION = 2.0
# For a fixed number of iterations: the first weight that is tried under white noise, in sigmas.
_FIRST_WEIGHT = 0.85
# A larger weight makes wider flat regions, which take more iterations to form.
_FEWEST_ITERATIONS, _ITERATIONS_A_SIGMA, _MOST_ITERATIONS = 6, 9.6, 70


class Optimum(NamedTuple):
    """The strength of least risk for one group of components."""

    strength: tuple[float, ...]
    converged: bool
    history: Callable[[], dict[str, list[float]]]  # of all that were tried, per sample in the data's units
    residual: Residual | None = None  # of every `spacing` patches, if the search has it at hand
    strides: Shape = ()
    #: The squared error that is left, summed over the sample, in the data's units.
    error: float = 0.0


def search_steps(
    stepper: Stepper, sample: Probed, pilot: bool, hurried: bool, max_iter: int | None, threads: int
) -> Optimum:
    """Step until Stein's unbiased risk estimate stops falling. Only a `hurried` pilot's steps grow."""
    data, sigma, plain = sample.data, sample.sigma, 1 << 30
    relaxation, longest, doubling = stepper.pilot_step_size if pilot else stepper.step_size
    doubling = doubling if hurried or not pilot else math.inf
    if stepper.takes_strides:
        extra = _PLAIN_STEPS_PER_SKEW * max(sample.skew - _LITTLE_SKEW, 0)
        plain = min((_N_PLAIN_PILOT_STEPS if pilot else _N_PLAIN_STEPS) + int(extra), plain)
    if sample.noise_map is not None and stepper.local:  # it multiplies each length
        relaxation /= sample.mean_deviation or 1
    roughness = min(sample.skew, 1) ** 2  # rare jumps make a rough curve, so the search looks further
    kernel, residual = _kernels.step_search, None
    tried = kernel.StepSearch(
        data.size, sample.epsilon, relaxation, longest, doubling, plain, roughness, max_iter or _MAX_STEPS
    )
    if stepper.terms is not None:
        maps, team = (
            (sample.noise_map, sample.perturbed_map(0)),
            min(effective_n_threads(threads, 4 * data.size), len(data)),
        )
        residual = Residual._make(
            kernel.run_tv(tried, data, sigma, sample.probes[0], *maps, stepper.terms, spacing(data), team)
        )
    else:
        _take_steps(tried, stepper, sample, threads)

    def history() -> dict[str, list[float]]:
        risks, distances, costs = zip(*tried.curves(), strict=True)
        return {
            "risk": [risk * sigma * sigma for risk in risks],
            "distance": [math.sqrt(distance) * sigma for distance in distances],
            "cost": [cost * sigma for cost in costs],
        }

    lengths, strides = tried.schedule(sigma)
    return Optimum(
        lengths, tried.best < tried.taken, history, residual, strides if tried.best > plain else ()
    )


def _take_steps(
    tried: "_kernels.step_search.StepSearch", stepper: Stepper, sample: Probed, threads: int
) -> None:
    """Step the sample and its perturbed copy side by side."""
    v, probe, sigma = sample.data, sample.probes[0], sample.sigma
    both = np.concatenate([v, vectors.combine(1, v, sample.epsilon * sigma, probe)])
    w, perturbed, box = both[: len(v)], both[len(v) :], whole(v.shape[1:])
    maps = sample.noise_map, sample.perturbed_map(0)
    states = list(zip((w, perturbed), maps, strict=True))
    if stepper.local:  # its batch holds separate arrays
        states = [
            (
                both,
                None
                if sample.noise_map is None
                else np.concatenate([one for one in maps if one is not None]),
            )
        ]
    margins, scale = _interior(v.shape[1:], stepper.halo((1,)) or (0, 0, 0))
    while True:
        cost, slope = stepper.measure(w, threads)
        distance, response = _kernels.step_search.progress(v, w, perturbed, probe, margins, sigma)
        if (length := tried.next_length(scale * distance, scale * response, cost / sigma, slope)) is None:
            return
        for state, noise_map in states:
            stepper.run(state, box, state, (length * sigma,), threads, noise_map)


def _interior(sides: Shape, reaches: Shape) -> tuple[list[int], float]:
    """The margins of a patch that the risk leaves out, and the factor that makes up for them.

    A filter fits fewer ways near a patch's edge and smooths less there, which favours too much smoothing.
    """
    margins = [2 * reach if n > 16 * reach else 0 for reach, n in zip(reaches, sides, strict=True)]
    return margins, math.prod(n / (n - 2 * m) for m, n in zip(margins, sides, strict=True))


def probes_wanted(size: int, components: Sequence[Noise]) -> int:
    """How many probes steady the risk estimate on this many samples. Correlated ones count for less."""
    redundancy = max([_power.redundancy(_terms.power(one)) for one in components])
    return min(max(int(_PROBE_SAMPLES * redundancy / size), 1), _MOST_PROBES)


def search_weight(stage: Prox, layout: Layout, sample: Probed, few: bool, threads: int) -> Optimum:
    """Try weights either side of a first guess, on data that may be `few`."""
    lines, residual, solved = stage.cost._make_line_solver(layout), None, True
    if lines is not None and (stage.data_term or lines.weighted() is lines):
        return _search_trend(stage, lines.weighted(), sample, threads)
    if lines is None:
        tried, cost, solved = _try_weights(stage, stage.group_layout(layout), sample, few, threads)
    else:
        tried = _kernels.weight_search.WeightSearch(sample.data.size, _CHEAP_PATIENCE if few else 1, _CAUTION)
        cost, residual = _try_line_weights(tried, sample, threads)
    factor = 1 if lines is None else lines.scale
    return _at_weight(tried.best_weight(), tried.curves(), cost, sample, factor)._replace(
        converged=solved, residual=residual
    )


def _at_weight(
    weight: float, curves: Sequence[Sequence[float]], cost: float, sample: Probed, factor: float = 1.0
) -> Optimum:
    """The optimum for a weight in sigmas, which is `factor` times the cost's own.

    The `curves` have the risk, the squared distance and the cost for each sample, and the weight.
    """
    sigma, rows = sample.sigma, [(1.0, 0.0, cost / sample.data.size, 0.0), *curves]

    def history() -> dict[str, list[float]]:
        risks, distances, costs, weights = zip(*rows, strict=True)
        return {
            "risk": [risk * sigma * sigma for risk in risks],
            "distance": [math.sqrt(distance) * sigma for distance in distances],
            "cost": [cost * sigma * factor for cost in costs],
            "weight": [weight * sigma / factor for weight in weights],
        }

    error = min(_vertex([row[0] for row in curves] or [1.0])[2], 1.0) * sigma * sigma * sample.data.size
    return Optimum((weight * sigma / factor,) if weight else (), True, history, error=error)


def _vertex(risks: Sequence[float]) -> tuple[int, float, float]:
    """Which risk is least; and how far from it, and how low, the parabola through its neighbours dips."""
    best = min(range(len(risks)), key=risks.__getitem__)
    before, after = risks[max(best - 1, 0)], risks[min(best + 1, len(risks) - 1)]
    shift = (before - after) / (2 * bend) if (bend := before - 2 * risks[best] + after) > 0 else 0.0
    return best, shift, risks[best] - (before - after) * shift / 4 * (0 < best < len(risks) - 1)


def _search_trend(stage: Prox, lines: TrendLines, sample: Probed, threads: int) -> Optimum:
    """Try weights whose polynomial pieces double in length, eight at a time."""
    x, probes = sample.data[:, 0, 0], sample.probes[:, :, 0, 0]
    known = stage.sample_weight(None if sample.noise_map is None else sample.noise_map[:, 0, 0])
    # With weights the risk is weighted too, or the noisiest samples would drown the others.
    noise = x.size if known is None else float(np.mean(known * np.square(probes))) * x.size
    # Over a piece of L samples, noise gives the dual a size in proportion to L to this power.
    power, rows = lines.order + 0.5, list[tuple[float, ...]]()
    step, risks, roots = max(power, 1.0), list[float](), list[float]()
    while not risks or (
        risks[-1] < risks[-2] - _PROGRESS and 2 ** (len(risks) * step / power) < 4 * x.shape[1]
    ):
        weights = _FIRST_TREND_WEIGHT * 2 ** (step * np.arange(len(risks), len(risks) + 8))
        distances, freedoms, costs = lines.risk_terms(
            x, known, probes, weights, sample.sigma, _TREND_TOL, threads
        )
        freedoms = np.maximum(freedoms, 0) * (x.size / noise)
        distances *= x.size / noise
        risks += ((distances + 2 * freedoms + _TREND_CAUTION * np.sqrt(freedoms)) / x.size - 1).tolist()
        roots += np.sqrt(freedoms).tolist()
        rows += zip(
            risks[-8:],
            (distances / x.size).tolist(),
            (costs / x.size).tolist(),
            weights.tolist(),
            strict=True,
        )
    best, shift, _ = _vertex(risks)
    weight = rows[best][3] * 2 ** (step * shift) * (risks[best] < 1)
    cost = float(np.abs(np.diff(x, lines.order + 1)).sum()) / sample.sigma
    optimum = _at_weight(weight, rows, cost, sample, lines.scale)
    # The error is compared with that of other searches, so it gets their caution.
    return optimum._replace(error=optimum.error + (_CAUTION - _TREND_CAUTION) * roots[best] * sample.sigma**2)


def search_iterations(
    stage: Iterations, layout: Layout, sample: Probed, components: Sequence[Noise], threads: int
) -> Optimum:
    """Try weights either side of a first guess, each with as many iterations as it needs."""
    sigma, epsilon, iterate = sample.sigma, sample.epsilon * sample.sigma, stage.iterate(layout)
    channels, redundancy = len(components), _power.redundancy(_terms.power(components[0]))

    def arrays(*batches: Any) -> Array:
        """Batches that hold one channel after another, as (arrays, channels, planes, rows, columns)."""
        return np.concatenate([one.reshape(channels, -1, *one.shape[1:]).swapaxes(0, 1) for one in batches])

    def count(weight: float) -> int:
        wanted = min(round(_FEWEST_ITERATIONS + _ITERATIONS_A_SIGMA * weight), _MOST_ITERATIONS)
        return min(wanted, stage.max_iter or wanted)

    both = arrays(sample.data, vectors.combine(1, sample.data, epsilon, sample.probes[0]))
    x, probe = (one.reshape(sample.data.shape) for one in (both[: len(both) // 2], arrays(sample.probes[0])))
    (margins, scale), local = _interior(x.shape[1:], (1, 1, 1)), None
    if sample.noise_map is not None:
        local = (
            arrays(sample.noise_map, sample.perturbed_map(0)).mean(axis=1, keepdims=True) ** stage.map_power
        )
    tried = _kernels.weight_search.WeightSearch(x.size, 1, _IMAGE_CAUTION)
    weight = tried.first_weight(math.sqrt(x.size) / (_FIRST_WEIGHT * redundancy))
    unit = sigma / max(layout.scales(getattr(stage.cost, "spacing", None)))
    while weight:
        w, perturbed = iterate(both, weight * unit, count(weight), local, threads).reshape(2, *x.shape)
        distance, response = _kernels.step_search.progress(x, w, perturbed, probe, margins, sigma)
        cost = vectors.inner(x - w, w - w.mean()) / sigma / sigma / weight  # what a prox removes supports it
        weight = tried.next_weight(scale * distance, scale * response / sample.epsilon, cost)
    weight, curves = tried.best_weight(), tried.curves()
    optimum = _at_weight(weight, curves, curves[0][2] * x.size, sample, sigma / unit)
    return optimum._replace(strides=(count(weight) if weight else 0,))


def _try_line_weights(
    tried: "_kernels.weight_search.WeightSearch", sample: Probed, threads: int
) -> tuple[float, Residual]:
    """The search for a table of signals. Returns their cost in sigmas, and what the best weight removes."""
    x = sample.data[:, 0, 0]
    cost, residual = _kernels.weight_search.run_tv(
        tried,
        x,
        sample.sigma,
        sample.probes[:, :, 0, 0] if len(sample.probes) else None,
        None if sample.noise_map is None else sample.noise_map[:, 0, 0],
        None if sample.perturbed_maps is None else sample.perturbed_maps[:, :, 0, 0],
        sample.epsilon if sample.skew else 0,
        spacing(x),
        effective_n_threads(threads, 16 * x.size),
    )
    return cost, Residual._make(residual)


def _try_weights(
    stage: Prox, layout: Layout, sample: Probed, few: bool, threads: int
) -> tuple["_kernels.weight_search.WeightSearch", float, bool]:
    """The search for any cost, each solve starting from the last.

    Also returns the sample's cost in sigmas, and False if `max_iter` cut a solve short.
    """
    cost, sigma = stage.weighted(layout, sample.noise_map), sample.sigma
    v, epsilon = real_for(cost, layout, sample.data), sample.epsilon * sigma
    probes = [native(layout.unplanar(probe)) for probe in sample.probes]
    starts = [v, *(vectors.combine(1, v, epsilon, probe) for probe in probes)]
    costs = [cost, *(stage.weighted(layout, sample.perturbed_map(index)) for index in range(len(probes)))]
    solvers = [one._solver_for(v, threads) for one in costs]
    patience = (_CHEAP_PATIENCE if solvers[0].exact else _PATIENCE) if few else 1
    tried = _kernels.weight_search.WeightSearch(v.size, patience, _CAUTION)
    slope = vectors.norm(cost._subgradient_at(v, threads), threads)
    weight = sigma * tried.first_weight(slope) if slope else 0.0
    most, cut_short = min(stage.max_iter or _MAX_ITER, _MAX_ITER), False
    while weight:
        estimates = []
        for solver, start in zip(solvers, starts, strict=True):
            solver.start(start, weight)
            estimates.append(refine(solver, functools.partial(_allowed_gap, weight), most))
        w, *perturbed_fits = estimates
        cut_short |= not solvers[0].exact and w.objective(weight) - w.lower > _allowed_gap(weight, w)
        responses = [
            vectors.inner(z, perturbed.point - w.point)
            for z, perturbed in zip(probes, perturbed_fits, strict=True)
        ]
        freedom = float(np.mean(responses)) / epsilon
        weight = sigma * tried.next_weight(2 * w.distance / sigma / sigma, freedom, w.value / sigma)
    return tried, cost._value_at(v, threads) / sigma, not (cut_short and most < _MAX_ITER)


def _allowed_gap(weight: float, estimate: Estimate) -> float:
    return _TOL * abs(estimate.objective(weight))
