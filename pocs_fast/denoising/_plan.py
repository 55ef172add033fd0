"""A calibrated smoothing, applied block by block."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import (
    check_out,
    deliver,
    from_parts,
    is_native,
    native,
    parts_in_batch,
    read_only,
    unwrap,
    working_dtype,
)
from .._core.parallel import resolve
from .._core.types import Array, Callback
from .._stages import Groups, Run, Smoothing, Stage, Work, apply_all
from ..costs._interface import snapshot
from ..noise import Noise
from . import _levels, _masks
from ._recipe import Recipe

_MOST_CONVERTED = 1 << 20


class Plan:
    """What `calibrate` decided: the noise, and how much to smooth. It can be pickled or saved.

    See Also
    --------
    calibrate : Makes one.

    Examples
    --------
    >>> frames = np.random.default_rng(0).normal(np.tri(64), 0.2, (3, 64, 64))
    >>> plan = pf.calibrate(frames[0])
    >>> [plan.apply(frame).shape for frame in frames[1:]]
    [(64, 64), (64, 64)]
    """

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe.with_stages(_with_own_costs)._replace(choices=None)

    @property
    def noise(self) -> Noise:
        """The noise that the plan assumes; for frames of unequal noise, in the median frame."""
        return self._recipe.noise

    @property
    def method(self) -> str:
        """Either ``"hyperplanes"`` or ``"exact"``."""
        return self._recipe.smoothing.method

    @property
    def steps(self) -> int:
        """The most hyperplane steps that a channel takes, or proxes for the exact method."""
        return max(map(len, self._recipe.smoothing.strengths))

    def __repr__(self) -> str:
        recipe = self._recipe
        steps = f"{self.steps} steps" + ", refined" * any(stage.refines for stage in recipe.stages)
        steps += " non-locally" * any(isinstance(stage, Groups) for stage in recipe.stages)
        if sigmas := [level.noise.sigma for level in recipe.levels]:
            steps += f"; {len(sigmas)} levels, of sigma {min(sigmas):.3g} to {max(sigmas):.3g}"
        return f"<Plan: {recipe.smoothing.cost!r}, {self.method}, {steps}; {self.noise}>"

    def apply(
        self,
        x: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        out: Array | None = None,
        threads: int | None = None,
        axes: int | Sequence[int] | None = None,
    ) -> Array:
        """Smooth another frame or tile exactly as the calibrated array would be.

        Parameters
        ----------
        x : array_like
            Data in the same units, with the same axes and channels, of any extent. But if the noise
            varies with position, another extent gets a warning and the lowest level throughout.
        mask, out, threads
            As for `denoise`.
        axes : int or sequence of int, optional
            The spatial axes, if `x` is a series of such frames. A plan that was calibrated with `axes`
            needs none, for a series with the same axes or for one frame.

        Returns
        -------
        ndarray

        Raises
        ------
        ValueError
            If `x` has other axes or channels than the plan, does not fit its bounds, or has a valid sample
            that is not finite.
        """
        (data, unmasked), team = unwrap("x", x), resolve(threads)
        recipe = self._recipe.for_array(data.shape, data.dtype, axes)
        check_out(out, data.shape, working_dtype(data.dtype))
        valid = _masks.survey(data, unmasked, mask, recipe.layout, recipe.frame_axes, team).valid
        _masks.require_some(valid)
        return result_of(recipe, data, valid, out, Run(team))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan as JSON with a format version. The file is replaced whole, or not at all.

        Parameters
        ----------
        path : str or path-like

        Raises
        ------
        TypeError
            If the plan has a cost or a transform of your own. Pickle it instead.
        """
        from . import _plan_file

        _plan_file.save(self._recipe, Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Plan":
        """Read a plan that `save` wrote, in this or any earlier release.

        Parameters
        ----------
        path : str or path-like

        Returns
        -------
        Plan

        Raises
        ------
        ValueError
            If the file is no plan, is damaged, or needs a later release.
        """
        from . import _plan_file

        return cls(_plan_file.load(Path(path)))


def _with_own_costs(stages: Sequence[Stage]) -> tuple[Stage, ...]:
    return tuple([replace(s, cost=snapshot(s.cost)) if isinstance(s, Smoothing) else s for s in stages])


def recipe_of(plan: Plan) -> Recipe:
    """What a plan holds, for the rest of the package."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a pf.Plan, not {plan!r}; read a file with pf.Plan.load")
    return plan._recipe


def prepared(data: Array) -> Array:
    """Data as the kernels take them, unless they are so large that only a block at a time should be."""
    return data if is_native(data) or data.size > _MOST_CONVERTED else native(data)


def result_of(recipe: Recipe, data: Array, valid: Array | None, out: Array | None, run: Run) -> Array:
    """The result for data that are finite where the stacked mask `valid` holds."""
    if recipe.levels and recipe.choices is None:
        stacked = recipe.stacked(data)
        recipe = recipe.assigned(_levels.of_array(stacked, valid), stacked.shape[1:-3], stacked.shape[-3:])
    if valid is None and not recipe.frame_axes and (result := recipe.run_whole(data, run)) is not None:
        return deliver(recipe.bounded(result), out)
    result = (
        np.empty(data.shape, working_dtype(data.dtype))
        if out is None or np.may_share_memory(out, data)
        else out
    )
    recipe.run_frames(recipe.stacked(data), valid, recipe.stacked(np.asarray(result)), run)
    return deliver(recipe.bounded(result), out)


def watched(
    recipe: Recipe, data: Array, valid: Array | None, run: Run, callback: Callback
) -> tuple[Array, Recipe, bool]:
    """Run on whole frames, and show the callback each iterate finished but unrefined.

    Returns the result, the recipe that ran, and whether the callback stopped it; the result is then what
    it saw.
    """
    stacked, at = recipe.stacked(data), recipe.stages.index(recipe.smoothing)
    before, after = recipe.stages[:at], recipe.stages[at + 1 :]
    unrefined = tuple(stage for stage in after if not stage.refines)
    batch = stacked.reshape(len(stacked), -1, *stacked.shape[-3:])
    if (known := None if valid is None else valid.reshape(batch.shape)) is not None:
        batch = recipe.filled(batch, known, run.threads)
    shown, stopped = 0, False

    def finished(work: Work, stages: Sequence[Stage]) -> Array:
        frames = from_parts(apply_all(stages, work, run).estimate, batch.dtype)
        if known is not None:
            frames = recipe.closed(frames, known, run.threads)
        result = np.empty(data.shape, frames.dtype)
        recipe.stacked(result)[...] = frames.reshape(stacked.shape)
        if valid is not None:
            _masks.level_empty_frames(recipe.stacked(result), valid)
        return recipe.bounded(result)

    def show(work: Work) -> bool:
        nonlocal shown, stopped
        shown += 1
        stopped = bool(callback(shown, read_only(finished(work, unrefined))))
        return stopped

    run.watcher = show
    work = apply_all([*before, recipe.smoothing], Work.of(parts_in_batch(batch), recipe.layout), run)
    if not stopped:
        return finished(work, after), recipe, False
    ran = recipe._replace(stages=(*before, recipe.smoothing.stopped(shown), *unrefined))
    return finished(work, unrefined), ran, True
