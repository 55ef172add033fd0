"""A calibrated smoothing, applied block by block."""

import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import check_out, deliver, is_native, native, working_dtype
from .._core.parallel import resolve
from .._core.tiling import Block, blocks, whole
from .._core.types import Array, Shape
from . import _masks
from ._noise import Noise
from ._recipe import Recipe
from ._smoother import Smoother

# Samples in a block: tens of milliseconds of work, and small beside any array that needs several.
# With more stages than smoothing, each makes a copy, so blocks are smaller.
_BLOCK, _STAGED_BLOCK = 5 << 19, 1 << 20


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
        return Noise.per_channel(self._recipe.noises)

    @property
    def method(self) -> str:
        """Either ``"hyperplanes"`` or ``"exact"``."""
        return self._recipe.method.name

    @property
    def steps(self) -> int:
        """The most hyperplane steps that a channel takes, or proxes for the exact method."""
        return max(map(len, self._recipe.amounts))

    def __repr__(self) -> str:
        recipe = self._recipe
        steps = f"{self.steps} steps" + ", refined" * bool(recipe.shares)
        return f"<Plan: {recipe.method.cost!r}, {self.method}, {steps}; {self.noise}>"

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
            Data in the same units, with the same axes and channels, of any extent.
        mask, out, threads
            As for `denoise`.

        Returns
        -------
        ndarray
        """
        (data, own), team = _masks.unwrap(x), resolve(threads)
        self._check_shape(data.shape)
        check_out(out, data.shape, working_dtype(data.dtype))
        planar, _ = _masks.complete(data, own, mask, self._recipe.method.layout, team)
        return self._run(planar, data.shape, out, team, self._recipe.method.smoother())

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

    def _check_shape(self, shape: Shape) -> None:
        layout, count = self._recipe.method.layout, len(self._recipe.noises)
        if len(shape) != layout.ndim:
            raise ValueError(
                f"x has {len(shape)} axes but the plan is for {layout.ndim}; apply it frame by frame"
            )
        if idle := [a for a in layout.space if a not in layout.active and shape[a] > 1]:
            raise ValueError(f"axis {idle[0]} of x must have length 1, as it had when the plan was made")
        if layout.channel_axis is not None and shape[layout.channel_axis] != count:
            raise ValueError(f"x has {shape[layout.channel_axis]} channels but the plan has {count}")

    def _run(self, source: Array, shape: Shape, out: Array | None, threads: int, smoother: Smoother) -> Array:
        """Apply the plan to finite planar data."""
        recipe, dtype, sides = self._recipe, working_dtype(source.dtype), source.shape[1:]
        result = np.empty(shape, dtype) if out is None or np.may_share_memory(out, source) else out
        target = recipe.method.layout.planar(np.asarray(result))
        direct = recipe.only_averages(smoother) and is_native(source) and is_native(target)
        size = (_BLOCK if direct else _STAGED_BLOCK) // (1 if direct else min(len(source), 4))
        for block in (
            blocks(sides, recipe.halo(smoother), size) if smoother.local else [Block(*[whole(sides)] * 3)]
        ):
            part = source[:, *block.source]
            if direct:
                for group, amount in zip(recipe.groups(), recipe.amounts, strict=True):
                    smoother.run(part[group], block.inner, target[group, *block.target], amount, threads)
            else:
                prepared = recipe.prepare(native(part), threads)
                done = recipe.finish(prepared, recipe.smooth(prepared, smoother, threads), smoother, threads)
                target[:, *block.target] = done[:, *block.inner]
        return deliver(result, out)
