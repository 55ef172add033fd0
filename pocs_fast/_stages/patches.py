"""Groups of similar patches: finding them, and estimating the noise in them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import _kernels
from .._core.arrays import aligned
from .._core.tiling import Box
from .._core.types import Array, Shape

#: The kernels' limit on the samples in a patch.
MOST_SAMPLES = 128
#: Their limit on the candidates in a window.
MOST_CANDIDATES = 4096
#: Their limit on the patches in a group.
MOST_MEMBERS = 63
#: A window's rows are a multiple of this long, which fills the widest vector.
ROW = 16
#: Patches are compared in this many components at most. Further ones would add more noise than signal.
MOST_MATCHED = 4

# By the number of axes. Smaller patches match on noise, and larger ones find few good matches.
_SIDES = {1: 32, 2: 6, 3: 4}
_WINDOWS = {
    1: ((1, 1, 1024), (1, 1, 1024), (1, 1, 512)),
    2: ((1, 48, 48), (1, 32, 32), (1, 16, 16)),
    3: ((9, 9, 16), (7, 7, 16), (5, 5, 16)),
}
# In images and volumes the references only touch, as overlapping ones add little.
_STEPS = {1: 16, 2: 6, 3: 4}
# Each round moves them by these shares of a step, which seldom repeat.
_STRIDES = (0.29, 0.618, 0.382)
# References in a tile, by the number of axes. Its arrays then fit a second-level cache.
_TILES = {1: (1, 1, 1024), 2: (1, 16, 16), 3: (4, 4, 16)}
_SINGLE = np.dtype(np.float32)


class Matching(NamedTuple):
    """How groups are formed. Each shape is along planes, rows and columns."""

    patch: Shape
    window: Shape  # of the places where a member may start, around the reference
    step: Shape  # between references
    phase: Shape  # where one of them starts, in the whole array
    members: int

    @property
    def reach(self) -> Shape:
        """How far apart two samples of a group can be."""
        return tuple(p + w - 2 for p, w in zip(self.patch, self.window, strict=True))

    def check_limits(self) -> None:
        """Raise unless the kernels can take this search."""
        if math.prod(self.patch) > MOST_SAMPLES or any(
            s > p for s, p in zip(self.step, self.patch, strict=True)
        ):
            raise ValueError(f"patch must have at most {MOST_SAMPLES} samples, and no side below step's")
        if math.prod(self.window) > MOST_CANDIDATES or self.window[2] % ROW:
            raise ValueError(f"window must have at most {MOST_CANDIDATES} places, in rows of 16 or more")

    def within(self, sides: Shape) -> "Matching":
        """The search cut down to fit a small array. One that is longer than the reach changes nothing."""
        patch = tuple(map(min, self.patch, sides))
        places = [side - p + 1 for side, p in zip(sides, patch, strict=True)]
        window = (*(min(w, 2 * n - 1) for w, n in zip(self.window[:2], places, strict=False)), self.window[2])
        in_a_corner = math.prod(min(n, (w + 1) // 2) for n, w in zip(places, window, strict=True))
        return self._replace(patch=patch, window=window, members=min(self.members, in_a_corner))

    def starts(self, sides: Shape, corner: Shape, wanted: Box) -> list[Array]:
        """Along each axis of a block, the references whose groups can touch the wanted box."""
        positions = []
        for axis, box in enumerate(wanted):
            patch, half, step = self.patch[axis], self.window[axis] // 2, self.step[axis]
            last, first = sides[axis] - patch, (self.phase[axis] - corner[axis]) % step
            along = np.unique([0, *range(first, last, step), last]).astype(np.int32)
            positions.append(along[(along > box.start - half - patch) & (along < box.stop + half)])
        return positions


def search_for(axes: int, size: int, members: int, number: int, side: int | None = None) -> Matching:
    """The usual search for the round with this number. Size 0 is the widest of three windows."""
    patch = (1, 1, 1, *[side or _SIDES[axes]] * axes)[-3:]
    step = tuple(min(n, _STEPS[axes]) for n in patch)
    phase = tuple(round(number * stride % 1 * n) % n for stride, n in zip(_STRIDES, step, strict=True))
    return Matching(patch, _WINDOWS[axes][size], step, phase, members)


class Matches:
    """The groups of one (components, planes, rows, columns) block."""

    def __init__(
        self,
        search: Matching,
        guide: Array,
        offsets: Array,
        scales: Array,
        corner: Shape,
        wanted: Box,
        threads: int,
    ) -> None:
        """Compare patches of ``(guide - offsets) * scales``, which starts at `corner` in the whole array."""
        sides = guide.shape[1:]
        self.search = search = search.within(sides)
        starts = search.starts(sides, corner, wanted)
        tile = _TILES[3 if sides[0] > 1 else 2 if sides[1] > 1 else 1]
        self._geometry: tuple[Sequence[Array], Shape, Shape, Shape] = (
            starts,
            search.patch,
            search.window,
            tile,
        )
        tiles = math.prod(-(-len(along) // n) for along, n in zip(starts, tile, strict=True))
        self._threads = min(threads, tiles)
        #: (references, members): each member's number in its reference's window.
        self.numbers = np.empty((math.prod(map(len, starts)), search.members), np.int16)
        size = len(guide) * _kernels.matching.canvas_size(sides, *self._geometry)
        scratch = aligned((self._threads, size), _SINGLE, zeroed=False)
        _kernels.matching.match(guide, offsets, scales, *self._geometry, self.numbers, scratch)

    def estimate(
        self,
        pilot: Array,
        noisy: Array,
        out: Array,
        remaining: Array,
        *,
        offset: float,
        sigma: float,
        noise_map: Array | None = None,
        correlation: Array | None = None,
        trust: float = 0.0,
        keep: float = 0.0,
    ) -> None:
        """Denoise one component into `out`, and into `remaining` with the share `keep` of the noise left.

        With the noise's `correlation` at each lag, samples are combined instead of members. `trust` is
        the share of a group's mean that is the pilot's. Only the wanted box gets meaningful values.
        """
        kernel, search, (starts, patch, window, tile) = _kernels.groups, self.search, self._geometry
        size = kernel.scratch_size(noisy.shape, *self._geometry, search.members, correlation is not None)
        kernel.estimate(
            pilot,
            noisy,
            noise_map,
            offset=offset,
            sigma=sigma,
            correlation=None if correlation is None else between_samples(correlation, search.patch),
            trust=trust,
            keep=keep,
            starts=starts,
            patch=patch,
            window=window,
            tile=tile,
            matches=self.numbers,
            result=out,
            remaining=remaining,
            sums=np.empty(noisy.size),
            weights=np.empty(noisy.size, _SINGLE),
            scratch=aligned((self._threads, size), _SINGLE, zeroed=False),
        )


def between_samples(correlation: Array, patch: Shape) -> Array:
    """The matrix of correlations between a patch's samples, from those at lags from zero along each axis."""
    places = np.indices(patch).reshape(3, -1)
    lags = np.abs(places[:, :, None] - places[:, None, :])
    return np.ascontiguousarray(correlation[tuple(lags)], _SINGLE)
