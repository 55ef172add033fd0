"""A calibrated smoothing, applied block by block."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import check_out, deliver, is_native, native, numeric, read_only, require_finite, working_dtype
from .._kernels.threads import resolve
from .._layout import Layout
from .._tiling import blocks, extent
from .._types import Array, Callback
from ._noise import Noise
from ._steps import TVSteps

# Samples in a block: tens of milliseconds of work, and small beside any array that needs several.
_BLOCK = 5 << 19


@dataclass(frozen=True)
class Plan:
    """What `calibrate` decided: the step lengths for each channel."""

    noise: Noise
    steps: tuple[tuple[float, ...], ...]
    _layout: Layout
    _scales: tuple[float, ...]

    def apply(self, x: ArrayLike, *, out: Array | None = None, threads: int | None = None) -> Array:
        """Smooth another array as the calibrated one would be."""
        data, team = numeric("x", x), resolve(threads)
        layout = self._layout
        if data.ndim != layout.ndim or any(data.shape[a] > 1 for a in layout.space if a not in layout.active):
            raise ValueError(f"x has shape {data.shape}, whose axes differ from those the plan was made for")
        if len(layout.planar(data)) != len(self.steps):
            raise ValueError(f"x has {len(layout.planar(data))} channels but the plan has {len(self.steps)}")
        check_out(out, data.shape, working_dtype(data.dtype))
        require_finite("x", data, team)
        return self._run(data, out, team)

    def _run(self, data: Array, out: Array | None, threads: int) -> Array:
        dtype = working_dtype(data.dtype)
        result = np.empty(data.shape, dtype) if out is None or np.may_share_memory(out, data) else out
        stepper = TVSteps(self._scales)
        sources, targets = self._layout.planar(data), self._layout.planar(np.asarray(result))
        for source, target, steps in zip(sources, targets, self.steps, strict=True):
            for block in blocks(source.shape, stepper.halo(len(steps)), _BLOCK):
                part = source[block.source] if is_native(source) else native(source[block.source])
                done = target[block.target] if is_native(target) else np.empty(extent(block.target), dtype)
                stepper.run(part[None], block.inner, done[None], steps, threads)
                if not is_native(target):
                    target[block.target] = done
        return deliver(result, out)

    def _watch(self, data: Array, callback: Callback, threads: int) -> tuple[Array, "Plan"]:
        """Run one step at a time, showing each; return the result and the part of the plan that ran."""
        result = np.array(data, working_dtype(data.dtype), order="C")
        for step in range(max(map(len, self.steps))):
            result = replace(self, steps=tuple(s[step : step + 1] for s in self.steps))._run(
                result, None, threads
            )
            if callback(step + 1, read_only(result)):
                return result, replace(self, steps=tuple(s[: step + 1] for s in self.steps))
        return result, self
