"""A calibrated smoothing, applied block by block."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _kernels
from .._arrays import check_out, deliver, is_native, native, numeric, require_finite, working_dtype
from .._kernels.threads import resolve, share
from .._tiling import Block, blocks, extent, whole
from .._types import Array
from ._method import Method
from ._noise import Noise
from ._smoother import Amount, Smoother

# Samples in a block: tens of milliseconds of work, and small beside any array that needs several.
_BLOCK = 5 << 19


@dataclass(frozen=True)
class Plan:
    """What `calibrate` decided."""

    noise: Noise
    _method: Method
    _amounts: tuple[Amount, ...]

    def apply(self, x: ArrayLike, *, out: Array | None = None, threads: int | None = None) -> Array:
        """Smooth another array as the calibrated one would be."""
        data, team = numeric("x", x), resolve(threads)
        layout = self._method.layout
        if data.ndim != layout.ndim or any(data.shape[a] > 1 for a in layout.space if a not in layout.active):
            raise ValueError(f"x has shape {data.shape}, whose axes differ from those the plan was made for")
        if len(layout.planar(data)) != len(self.noise.sigmas):
            raise ValueError(
                f"x has {len(layout.planar(data))} channels but the plan has {len(self.noise.sigmas)}"
            )
        check_out(out, data.shape, working_dtype(data.dtype))
        require_finite("x", data, team)
        return self._run(data, out, team, self._method.smoother())

    def _run(self, data: Array, out: Array | None, threads: int, smoother: Smoother) -> Array:
        dtype, layout = working_dtype(data.dtype), self._method.layout
        result = np.empty(data.shape, dtype) if out is None or np.may_share_memory(out, data) else out
        sources, targets = layout.planar(data), layout.planar(np.asarray(result))
        for index, amount in enumerate(self._amounts):
            group = slice(None) if self._method.joint else slice(index, index + 1)
            source, target, box = sources[group], targets[group], whole(sources.shape[1:])
            halo = (
                smoother.halo(amount)
                if smoother.averages
                else tuple(max(h, 2) for h in smoother.halo(amount))
            )
            for block in blocks(source.shape[1:], halo, _BLOCK) if smoother.local else [Block(box, box, box)]:
                part = source[:, *block.source]
                if smoother.averages and is_native(source) and is_native(target):
                    smoother.run(part, block.inner, target[:, *block.target], amount, threads)
                    continue
                part = native(part)
                done = np.empty_like(part)
                smoother.run(part, whole(extent(block.source)), done, amount, threads)
                target[:, *block.target] = self._finish(part, done, smoother, threads)[:, *block.inner]
        return deliver(result, out)

    def _finish(self, source: Array, done: Array, smoother: Smoother, threads: int) -> Array:
        if smoother.local and not smoother.averages:
            for before, after in zip(source, done, strict=True):
                _kernels.local.confine(before, after, share(threads, before.size))
        return done
