"""Find the amount of smoothing that suits a sample and its noise."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core import vectors
from .._core.info import warn
from .._core.tiling import whole
from .._core.types import Array
from . import _colour, _estimation, _probes, _refining
from ._method import Method
from ._noise import Noise
from ._recipe import Prepared, Recipe
from ._smoother import Probed, Search, Smoother

# Noise with more outliers than this leaves a tail after their repair, which the refinement removes.
_HEAVY = 0.01

# Instruments with shot or correlated noise also have a weak, far-reaching part that no small block
# shows. Too low a level costs more than too high a one, so the search assumes this much more.
_MARGIN = 1.04


class Settings(NamedTuple):
    """The checked options of a calibration."""

    method: Method
    alpha: float
    refine: bool
    max_iter: int | None
    threads: int


class Calibration(NamedTuple):
    """A recipe, and how its search went."""

    recipe: Recipe
    converged: bool
    history: dict[str, list[float]]


def run(sample: Array, valid: Array | None, noise: Noise, settings: Settings) -> Calibration:
    """Calibrate on a (channels, patches, planes, rows, columns) sample."""
    method, threads, noises = settings.method, settings.threads, noise._each(len(sample))
    heavy = method.axes > 1 and any(n.outliers > _HEAVY and not n.impulses for n in noises)
    refine = settings.refine or heavy
    smoother = method.smoother(settings.max_iter, fine=refine)
    recipe, prepared = _components(
        Recipe(method, noises, None, tuple(n.sigma for n in noises)), sample, threads
    )
    count = smoother.probes_wanted(sample[0].size)
    probes = [_probes.draw(recipe, prepared, valid, index, count, threads) for index in range(len(sample))]
    samples = [_probed(recipe, prepared, probes, group, threads) for group in recipe.groups()]
    found = [
        smoother.search(one, settings.max_iter, threads)
        if one.sigma and one.data[0].size > 1
        else Search((), True, {"risk": [0.0], "distance": [0.0], "cost": [0.0]})
        for one in samples
    ]
    converged = all(one.converged for one in found)
    if not converged:
        steps = max(len(one.amount) for one in found)
        warn(f"the risk estimate was still falling after max_iter={steps} steps; raise max_iter")
    recipe = replace(recipe, amounts=tuple(one.amount for one in found))
    if refine:
        recipe = replace(recipe, shares=tuple(_refinement(recipe, samples, prepared, probes, threads)))
    # The refinement's strength follows the noise level that it assumes.
    recipe = replace(
        recipe,
        amounts=tuple(smoother.stretch(amount, settings.alpha) for amount in recipe.amounts),
        sigmas=tuple(settings.alpha * sigma for sigma in recipe.sigmas),
    )
    return Calibration(
        recipe,
        converged,
        _history(found, vectors.norm(sample, threads) / math.sqrt(sample.size), noise.sigma),
    )


def _components(recipe: Recipe, sample: Array, threads: int) -> tuple[Recipe, Prepared]:
    """Decide whether to mix the channels, and find each component's noise level."""
    prepared = recipe.prepare(sample, threads)
    mixing = _colour.mixing(prepared.channels, list(recipe.sigmas)) if recipe.method.may_mix else None
    if mixing is None:
        return recipe, prepared
    recipe = replace(recipe, mixing=mixing)
    prepared = recipe.prepare(sample, threads)
    # Demosaicing and compression make the channels' noise alike, which shifts it between components.
    before, after = (np.array([_estimation.white_sigma(x, threads) for x in xs]) for xs in prepared[:2])
    ratios = after / np.maximum(np.hypot.reduce(mixing[0] * before, axis=1), np.finfo(float).tiny)
    sigmas = np.hypot.reduce(mixing[0] * recipe.sigmas, axis=1) * (ratios if ratios.min() < 0.75 else 1)
    return replace(recipe, sigmas=tuple(sigmas.tolist())), prepared


def _probed(
    recipe: Recipe, prepared: Prepared, probes: list[list[Array]], group: slice, threads: int
) -> Probed:
    """A group of components as one batch."""
    sigmas, data = recipe.sigmas[group], prepared.components[group]
    largest, shape = max(sigmas), (-1, *data.shape[2:])
    drawn = probes[group][0]
    if len(sigmas) > 1:
        scaled = [
            np.multiply(each, sigma / (largest or 1))
            for each, sigma in zip(probes[group], sigmas, strict=True)
        ]
        drawn = list(np.concatenate(scaled, axis=1))
    drawn, size = _probes.normalised(drawn, threads)
    widths = None if prepared.widths is None else prepared.widths[group].reshape(shape)
    photon = max((noise.gain / noise.sigma for noise in recipe.noises if noise.sigma), default=0.0)
    if any(noise.gain or any(noise.correlation) for noise in recipe.noises):
        size *= _MARGIN
    return Probed(data.reshape(shape), drawn, largest * size, widths, photon)


def _refinement(
    recipe: Recipe, samples: list[Probed], prepared: Prepared, probes: list[list[Array]], threads: int
) -> list[tuple[float, float]]:
    """The shares of the refinement's corrections, for each component."""
    smoother, first = recipe.method.smoother(), np.array([each[0] for each in probes])
    sigmas = np.reshape(recipe.sigmas, (-1, 1, 1, 1, 1)).astype(first.dtype)
    smooth, twin = (
        _smoothed(recipe, smoother, samples, x, threads)
        for x in (prepared.components, prepared.components + _refining.NUDGE * sigmas * first)
    )

    def joined(patches: Array) -> Array:  # wide planes are quicker than many small ones
        return np.concatenate(list(patches), axis=-1)

    found = []
    for index, arrays in enumerate(zip(prepared.components, smooth, first, twin, strict=True)):
        grain = recipe.grain(index, None if prepared.widths is None else joined(prepared.widths[index]))
        x, result, probe, nudged = map(joined, arrays)
        useful = grain.sigma > 0 and probe.any() and x.size > 1
        found.append(
            _refining.shares(x, result, probe, nudged, grain, recipe.method.axes, threads)
            if useful
            else (0.0, 0.0)
        )
    return found


def _smoothed(recipe: Recipe, smoother: Smoother, samples: list[Probed], x: Array, threads: int) -> Array:
    done = np.empty_like(x)
    for group, amount, sample in zip(recipe.groups(), recipe.amounts, samples, strict=True):
        shape = sample.data.shape
        smoother.run(
            x[group].reshape(shape),
            whole(shape[1:]),
            done[group].reshape(shape),
            amount,
            threads,
            sample.widths,
        )
    return done


def _history(found: list[Search], size: float, sigma: float) -> dict[str, list[float]]:
    """The components' curves averaged, the shorter ones continued by their last value."""
    history, longest = dict(found[0].history), max(len(one.history["risk"]) for one in found)
    if len(found) > 1:
        history = {
            name: np.mean(
                [(c := one.history[name]) + c[-1:] * (longest - len(c)) for one in found], 0
            ).tolist()
            for name in ("risk", "distance", "cost")
        }
    signal = math.sqrt(max(size - sigma, 0)) * math.sqrt(size + sigma) or size or 1
    return history | {"nrmse": [math.sqrt(max(risk, 0)) / signal for risk in history["risk"]]}
