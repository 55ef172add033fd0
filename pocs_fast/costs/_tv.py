"""Total variation."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _kernels
from .._arrays import floating, native, numeric, require_finite
from .._kernels.threads import resolve, share
from .._layout import Layout, check_spacing
from .._tiling import blocks
from .._types import Array


class TV:
    """Total variation: the summed sizes of forward differences."""

    def __init__(self, *, spacing: ArrayLike | None = None, channel_axis: int | None = None) -> None:
        self.spacing = check_spacing(spacing)
        self.channel_axis = channel_axis

    def __call__(self, x: ArrayLike, *, threads: int | None = None) -> float:
        """The total variation of `x`."""
        data = numeric("x", x)
        layout = Layout.of(data.shape, self.channel_axis)
        planar, scales, team = layout.planar(data), layout.scales(self.spacing), resolve(threads)
        found = 0.0
        for block in blocks(planar.shape[1:], (1, 1, 1), 1 << 22):
            reach = [slice(t.start, s.stop) for t, s in zip(block.target, block.source, strict=True)]
            part = native(planar[:, *reach])
            require_finite("x", part, team)
            counted = [t.stop - t.start for t in block.target]
            found += _kernels.variation.value(
                part, None, scales, 1, False, counted, None, share(team, part.size)
            )
        return found

    def subgradient(self, x: ArrayLike, *, threads: int | None = None) -> Array:
        """A subgradient at `x`."""
        data = floating("x", x)
        layout = Layout.of(data.shape, self.channel_axis)
        planar, scales = native(layout.planar(data)), layout.scales(self.spacing)
        team = share(resolve(threads), data.size)
        dual, found = np.empty((len(scales), *planar.shape), data.dtype), np.empty_like(planar)
        _kernels.variation.value(planar, None, scales, 1, False, planar.shape[1:], dual, team)
        _kernels.variation.adjoint(dual, None, scales, found, team)
        return layout.restore(found, data.shape)
