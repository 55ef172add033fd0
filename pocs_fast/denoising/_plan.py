"""A calibrated smoothing, applied block by block."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import check_out, deliver, working_dtype
from .._core.parallel import resolve
from .._core.types import Array, Shape
from .._stages import Run
from ..noise import Noise
from . import _masks
from ._recipe import Recipe


class Plan:
    """What `calibrate` decided: the noise, and how much to smooth. It can be pickled or saved.

    Examples
    --------
    >>> frames = np.random.default_rng(0).normal(np.tri(64), 0.2, (3, 64, 64))
    >>> plan = pf.calibrate(frames[0])
    >>> [plan.apply(frame).shape for frame in frames[1:]]
    [(64, 64), (64, 64)]
    """

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe

    @property
    def noise(self) -> Noise:
        """The noise that the plan assumes."""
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
        return f"<Plan: {recipe.smoothing.cost!r}, {self.method}, {steps}; {self.noise}>"

    def apply(
        self,
        x: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        out: Array | None = None,
        threads: int | None = None,
    ) -> Array:
        """Smooth another frame or tile exactly as the calibrated array would be.

        Parameters
        ----------
        x : array_like
            Data in the same units, with the same axes and channels, of any extent. But if the noise
            varies with position, another extent gets a warning and the lowest level throughout.
        mask, out, threads
            As for `denoise`.

        Returns
        -------
        ndarray
        """
        (data, own), team = _masks.unwrap(x), resolve(threads)
        recipe = self._recipe.for_array(data.shape, data.dtype)
        check_out(out, data.shape, working_dtype(data.dtype))
        planar, _ = _masks.complete(data, own, mask, recipe.layout, team)
        return result_of(recipe, planar, data.shape, out, Run(team))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the plan as JSON with a format version. The file is replaced whole, or not at all.

        Parameters
        ----------
        path : str or path-like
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
        """
        from . import _plan_file

        return cls(_plan_file.load(Path(path)))


def recipe_of(plan: Plan) -> Recipe:
    """What a plan holds, for the rest of the package."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan must be a pf.Plan, not {plan!r}; read a file with pf.Plan.load")
    return plan._recipe


def result_of(recipe: Recipe, planar: Array, shape: Shape, out: Array | None, run: Run) -> Array:
    """The result for finite planar data, as an array of their own shape."""
    result = (
        np.empty(shape, working_dtype(planar.dtype))
        if out is None or np.may_share_memory(out, planar)
        else out
    )
    recipe.run(planar, recipe.layout.planar(np.asarray(result)), run)
    return deliver(result, out)
