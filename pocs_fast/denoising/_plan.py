"""The public `Plan`, which wraps a recipe."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from .._core.arrays import check_out, unwrap, working_dtype
from .._core.parallel import resolve
from .._core.types import Array, exported_from
from .._frames.reading import ArrayFrames
from .._stages import Groups, Iterations, Run, Smoothing, Stage
from ..noise import Noise
from ._recipe import Recipe


@exported_from("pocs_fast.denoising")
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

    def __getstate__(self) -> dict[str, Any]:
        from . import _plan_file

        return {**vars(self), "_recipe": _plan_file.to_fields(self._recipe)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        from . import _plan_file

        vars(self).update(state)
        if isinstance(state["_recipe"], dict):  # a released pickle holds the recipe itself
            self._recipe = _plan_file.from_fields(state["_recipe"])

    @property
    def noise(self) -> Noise:
        """The noise that the plan assumes; for frames of unequal noise, in the median frame."""
        return self._recipe.noise

    @property
    def method(self) -> str:
        """``"hyperplanes"``, ``"exact"``, or for a fixed number of them ``"iterations"``."""
        return self._recipe.smoothing.method

    @property
    def steps(self) -> int:
        """The most hyperplane steps or iterations that a channel takes, or proxes for the exact method."""
        smoothing = self._recipe.smoothing
        return max(smoothing.counts if isinstance(smoothing, Iterations) else map(len, smoothing.strengths))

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
        frames = ArrayFrames.of(data, unmasked, mask, recipe.layout, recipe.frame_axes, team)
        return recipe.apply(data, frames.require_valid(), out, Run(team))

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
    return tuple(
        [replace(s, cost=s.cost._detached_copy()) if isinstance(s, Smoothing) else s for s in stages]
    )


def recipe_of(plan: Plan) -> Recipe:
    """What a plan holds, for the rest of the package."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a pf.Plan, not {plan!r}; read a file with pf.Plan.load")
    return plan._recipe
