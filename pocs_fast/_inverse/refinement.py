"""Refine a solution by plug-and-play: denoisers take the place of the cost's prox."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.layout import Layout
from .._core.tiling import whole
from .._core.types import Array, Refinement
from .._measurements import Convolved, weighted
from .._stages import Groups, Run, Threshold, Work, sliding
from .._stages.groups import Round
from .._stages.patches import search_for
from ..noise import _power
from . import risk
from .problem import Problem, Solution
from .rule import Rule, rule_for

# The members of a group of similar patches.
_MEMBERS = 40
# Groups are formed anew every so many cycles.
_REMATCH = 2
# The sides of the patches, by the number of axes. They are used in turn, as each size has its own errors.
_SIDES = {1: (32,), 2: (5, 7, 10), 3: (4, 5)}
# A blur's schedule is in noise deviations, times the scene's gradient to this power.
_GRADIENT_POWER = 0.35
# A signal is a flat graphic if it has at most this many edges a measurement. A photograph has about 1.
_FEW_EDGES = 0.75
# A signal with up to this many edges a measurement is a flat graphic if its steps are also sparse.
_SOME_EDGES = 1.2
# Steps are sparse if they are as concentrated as equal ones at this share of the samples.
_SPARSE = 0.075
# The most alternations between the bounds and the measurements after refining; it ends once both hold.
_SETTLING_CYCLES = 300
# If less than this share of a probe is left unfitted, the measurements are as good as exact. What is left of
# them cannot judge a refinement.
_NEARLY_EXACT = 0.2
# With steps that only approach exact measurements, a refinement fits their weakest directions less well than
# the splitting did. Its errors are different ones, and this share of it is used.
_INEXACT_SHARE = 0.4
# The perturbed problem is solved apart, so its probe is as large as this share of the noise.
_PROBE = 0.3
# The least size of the probe, in roundings of the measurements.
_PROBE_ROUNDINGS = 100

# Where a refinement may do harm, it is tried with this share of the measurements hidden, and at least so
# many.
_HELD_OUT, _FEWEST_HELD_OUT = 0.02, 24
# The cost's own fit in that trial gets twice the cycles that the real one took, and at least so many.
_FEWEST_TRIAL_CYCLES = 100
# The refinement must miss the hidden measurements by less than this share of what that fit does.
_BETTER = 0.9
_NO_BETTER = "the refinement was left out, as it did not lower the estimated error"

#: A map of (channels, parts, planes, rows, columns) arrays.
Denoiser = Callable[[Array], Array]


def _thresholds(layout: Layout, sizes: Array, threads: int) -> Iterator[Denoiser]:
    """A hard threshold in sliding blocks for each size."""

    def smooth(stage: Threshold, parts: Array) -> Array:
        return stage.apply(Work.of(parts, layout), Run(threads)).estimate

    for index, size in enumerate(sizes.tolist()):
        yield functools.partial(smooth, Threshold(size, stride=2, phase=index % 2))


def _groups(layout: Layout, deviations: Array, threads: int) -> Iterator[Denoiser]:
    """A grouped estimate for each deviation, with the data as their own pilot. Call them in turn."""
    matches = None

    def smooth(index: int, parts: Array) -> Array:
        nonlocal matches
        x = parts.reshape(-1, *parts.shape[2:])
        number, sides = index // _REMATCH, _SIDES[layout.axes]
        search = search_for(layout.axes, 0, _MEMBERS, number, sides[number % len(sides)])
        one = Round(search, across_samples=False, deviation=1.0, guide=0.0, trust=0.0, keep=0.0)
        stage = Groups(
            np.full(len(x), deviations[index]), x.mean(axis=(1, 2, 3), dtype=float), np.ones(0), (one,), 1.0
        )
        if matches is None or index % _REMATCH == 0:
            matches = stage.match(one, x, x, (0, 0, 0), whole(x.shape[1:]), threads)
        return stage.estimate(one, matches, x, x, None)[0].reshape(parts.shape)

    return (functools.partial(smooth, index) for index in range(len(deviations)))


def _wieners(layout: Layout, deviations: Array, threads: int) -> Iterator[Denoiser]:
    """For each deviation, a Wiener filter in sliding blocks whose pilot is thresholded."""
    if layout.axes == 3:
        shrink = functools.partial(sliding.shrink_cubes, threads=threads)
    else:
        spectrum = _power.sliding_variances(_power.WHITE, layout.axes)[0]
        shrink = functools.partial(sliding.shrink, threads=threads, spectrum=spectrum)

    def smooth(deviation: float, parts: Array) -> Array:
        each = [shrink(x, deviation, pilot=shrink(x, sliding.THRESHOLD * deviation)) for x in parts[:, 0]]
        return np.stack(each)[:, None]

    return (functools.partial(smooth, deviation) for deviation in deviations.tolist())


class _Pass(NamedTuple):
    """Some cycles with one kind of denoiser, whose size falls geometrically. The numbers are empirical."""

    denoisers: Callable[[Layout, Array, int], Iterator[Denoiser]]
    cycles: int
    first: float
    last: float
    damping: float  # of the fit to noisy measurements, in units of their variance over the squared size
    momentum: float = 0.0  # each cycle starts this share of the last move ahead
    averaged: int = 1  # the result is the mean of this many last cycles


# For a noisy blur. Its result is the denoiser's, as the fit would put noise back.
_FOR_BLUR = _Pass(_wieners, 10, 1.0, 0.5, 0.4), _Pass(_groups, 10, 1.5, 0.8, 0.9)
# For any other operator, in mean steps between neighbours. Its result fits the measurements. The last size of
# the groups is divided by the measurements a sample, up to 1.
_FOR_SENSING = _Pass(_thresholds, 30, 6.0, 1.0, 3.0, 0.7), _Pass(_groups, 80, 2.4, 0.047, 1.0, 0.87, 12)


def cycles_for(problem: Problem, kind: Refinement) -> int:
    """About how many cycles a refinement takes."""
    passes = _FOR_BLUR if isinstance(problem.fidelity, Convolved) else _FOR_SENSING
    return sum(one.cycles for one in passes[: bool(kind) + (kind == "nonlocal")])


def refined(
    problem: Problem, solved: Solution, kind: Refinement, alpha: float, shares: Sequence[float] | None
) -> tuple[Solution, Sequence[float] | None, tuple[str, ...]]:
    """The refined solution, the share of each pass in it, and why none was used. Shares may be given."""
    x, fidelity, radius = solved.x, solved.fidelity, solved.radius
    control, converged, rule = problem.control, problem.control.converged, _blur_rule(problem, solved)
    passes = (_FOR_SENSING if rule is None else _FOR_BLUR)[: 1 + (kind == "nonlocal")]
    exact = not radius and rule is None
    # A flat graphic is usually recovered already, and so is a signal with a measurement for each sample.
    determined = exact and fidelity.count >= x.size and not fidelity.exact_steps
    in_doubt = rule is None and (determined or _is_flat(x, problem.prior.layout_for(x), fidelity.count))
    if exact and in_doubt and not control.cancelled and not _predicts_better(problem, solved, passes[:1]):
        return solved, shares, (_NO_BETTER,)
    if not problem.driver.has_room(sum(one.cycles for one in passes)):
        return solved, shares, ("the refinement was skipped, as the run stopped before it",)

    def cycles(start: Solution) -> Iterator[tuple[int, Array]]:
        return _cycles(problem, start._replace(radius=radius), passes, rule, alpha)

    fits, notes = [x], tuple[str, ...]()
    for number, latest in cycles(solved):
        change = problem.stopping.between(latest, fits[-1])
        fits[number:] = [latest]
        if problem.driver.record(latest, converged, change):
            control.converged = False
            return solved._replace(x=latest, misfit=None), shares, ()
    if exact:
        share = 1 if fidelity.exact_steps else _INEXACT_SHARE
        result = vectors.combine(1 - share, x, share, fits[-1])
    else:
        shares = _best_shares(problem, solved, fits, cycles) if shares is None else shares
        if shares is None:
            helps = not in_doubt or _predicts_better(problem, solved, passes[:1])
            shares = [float(helps)] * (len(fits) - 1)
        result = risk.blend(fits, shares)
        notes = () if any(shares) else (_NO_BETTER,)
    if solved.strength is not None:  # the radius was never the user's, so it follows the result
        misfit = problem.misfit(fidelity, result)
        radius = max(radius, vectors.norm(fidelity.whitened(misfit)))
        return solved._replace(x=result, radius=radius, misfit=misfit), shares, notes
    allowed = max(problem.leeway(), fidelity.excess(problem.misfit(fidelity, x), radius))
    for _ in range(_SETTLING_CYCLES):  # settle into both the bounds and the measurements
        if fidelity.excess(problem.misfit(fidelity, result), radius) <= allowed:
            break
        result = fidelity.approach(problem.prior.bounded(result).reshape(-1)).reshape(x.shape)
    return solved._replace(x=result, misfit=None), shares, notes


def _blur_rule(problem: Problem, solved: Solution) -> Rule | None:
    """The rule that scales the schedule, if the problem is a noisy blur."""
    fidelity = solved.fidelity
    if isinstance(solved.strength, Rule):
        return solved.strength
    if not isinstance(fidelity, Convolved) or not solved.radius:
        return None
    y = fidelity.y
    if fidelity.weights is not None:
        y = np.where(fidelity.weights > 0, y, fidelity.system.forward(solved.x.reshape(-1)))
    return rule_for(y, fidelity.grid, solved.radius / math.sqrt(fidelity.count))


def _is_flat(x: Array, layout: Layout, measurements: int) -> bool:
    """Whether x looks like a flat graphic that the cost has all but recovered."""
    steps = np.abs(np.diff(layout.planar(x)))
    mean, square = float(steps.mean()), float(np.square(steps, dtype=float).mean())
    edges = np.count_nonzero(steps > 0.1 * mean) / measurements
    return bool(edges <= _FEW_EDGES or (edges <= _SOME_EDGES and mean**2 <= _SPARSE * square))


def _predicts_better(problem: Problem, solved: Solution, passes: Sequence[_Pass]) -> bool:
    """Whether a refinement predicts some measurements that it is not shown better than the cost does."""
    fidelity, silent = solved.fidelity, problem.silent()
    weights = np.ones(fidelity.y.size) if fidelity.weights is None else fidelity.weights.copy()
    count = min(max(int(_HELD_OUT * fidelity.count), _FEWEST_HELD_OUT), fidelity.count // 4)
    if not count:
        return False
    hidden = np.random.default_rng(0).choice(np.flatnonzero(weights), count, replace=False)
    weights[hidden] = 0
    fewer = weighted(fidelity.like(fidelity.y, fidelity.radius), weights)
    silent.control.max_iter = max(2 * problem.control.iterations, _FEWEST_TRIAL_CYCLES)
    if solved.strength is None:
        plain = silent.within_radius(fewer, problem.start(fewer))
    else:
        plain = silent.with_strength(fewer, problem.start(fewer), solved.strength)
    ends = dict(_cycles(problem, plain, passes, None, 1.0))
    before, after = (
        vectors.norm(problem.misfit(fidelity, x)[hidden]) for x in (plain.x, ends.get(1, plain.x))
    )
    return after < _BETTER * before


def _cycles(
    problem: Problem, solved: Solution, passes: Sequence[_Pass], rule: Rule | None, alpha: float
) -> Iterator[tuple[int, Array]]:
    """The iterates, each with the number of its pass, from 1."""
    x, prior, fidelity = solved.x, problem.prior, solved.fidelity
    layout = prior.layout_for(x)
    if rule is None:
        unit, variance = float(np.abs(np.diff(layout.planar(x))).mean()), solved.radius**2 / fidelity.count
    else:
        unit, variance = rule.deviation * rule.gradient**_GRADIENT_POWER, rule.deviation**2 * rule.power
    fidelity = fidelity.like(fidelity.y) if variance else fidelity

    def fitted(x: Array, damping: float) -> Array:
        flat = x.reshape(-1)
        return (fidelity.prox(flat, damping) if damping else fidelity.step(flat)).reshape(x.shape)

    for number, one in enumerate(passes if unit else (), 1):
        sparse = rule is None and one.denoisers is _groups
        last = min(one.last * max(x.size / fidelity.count, 1), 1) if sparse else one.last
        sizes, before, latest = unit * np.geomspace(one.first, last, one.cycles), x, x
        denoisers = one.denoisers(
            layout, sizes, problem.control.threads if one.denoisers is _groups else problem.team
        )
        for count, (denoise, size) in enumerate(zip(denoisers, sizes.tolist(), strict=True), 1):
            damping = alpha * one.damping * variance / size**2
            if rule is None:
                ahead = vectors.combine(1 + one.momentum, latest, -one.momentum, before)
                before, latest = latest, fitted(prior.denoised(ahead, denoise), damping)
            else:
                latest = prior.denoised(fitted(latest, damping), denoise)
            share = 1 / max(count + one.averaged - one.cycles, 1)
            yield number, (x := latest if share == 1 else vectors.combine(1 - share, x, share, latest))


def _best_shares(
    problem: Problem,
    solved: Solution,
    fits: list[Array],
    cycles: Callable[[Solution], Iterator[tuple[int, Array]]],
) -> list[float] | None:
    """The shares with the least estimated error; None if the fit is too close for that to be estimated.

    All the work is repeated on perturbed measurements.
    """
    fidelity, y, silent = solved.fidelity, solved.fidelity.y, problem.silent()
    size = max(_PROBE * solved.radius, _PROBE_ROUNDINGS * vectors.rounding(y) * vectors.norm(y))
    judge = problem.risk(fidelity, size / math.sqrt(fidelity.count))
    if solved.strength is None:
        perturbed = silent.within_radius(judge.perturbed(solved.radius * math.hypot(1, _PROBE)), solved.start)
    else:
        perturbed = silent.with_strength(judge.perturbed(), solved.start, solved.strength)
    if judge.undersmooths and judge.share(judge.misfits(fits[0], perturbed.x)[1]) < _NEARLY_EXACT:
        return None
    perturbed_fits = dict(cycles(perturbed))
    return risk.shares(judge, fits, [perturbed_fits.get(at, perturbed.x) for at in range(len(fits))])
