"""Cut an array into blocks with halos, so that local work needs little memory and stays interruptible."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .types import Shape

Box: TypeAlias = tuple[slice, ...]

#: The corners of one box, which starts where its array does.
ORIGIN = np.zeros((1, 3), np.intp)
ORIGIN.flags.writeable = False


class Block(NamedTuple):
    """A box of results, the larger box of samples they depend on, and the first inside the second."""

    target: Box
    source: Box
    inner: Box


def extent(box: Box) -> Shape:
    """The shape of a box."""
    return tuple(side.stop - side.start for side in box)


def corner(box: Box) -> Shape:
    """The first index of a box."""
    return tuple([side.start for side in box])


@functools.lru_cache(maxsize=64)
def whole(shape: Shape) -> Box:
    """The box that covers an array."""
    return tuple(slice(0, n) for n in shape)


def with_halo(target: Box, halo: Sequence[int], shape: Sequence[int]) -> Block:
    """`target` and its halo, cut off at the borders of an array."""
    source = tuple(
        slice(max(side.start - h, 0), min(side.stop + h, n))
        for side, h, n in zip(target, halo, shape, strict=True)
    )
    inner = tuple(slice(t.start - s.start, t.stop - s.start) for t, s in zip(target, source, strict=True))
    return Block(target, source, inner)


@functools.lru_cache(maxsize=256)
def fit(shape: Shape, halo: Shape, samples: int, row_bias: int = 4) -> Shape:
    """The sides of equal tiles that hold about `samples` with their halo.

    The longest side is cut first; rows count `row_bias` times shorter, as long rows run faster.
    No side is cut below twice its halo, where most work would be repeated.
    """
    sides, cuts = list(shape), [1] * len(shape)
    lengths = [1] * (len(shape) - 1) + [row_bias]
    while math.prod(min(s + 2 * h, n) for s, h, n in zip(sides, halo, shape, strict=True)) > samples:
        axes = [a for a, side in enumerate(sides) if side > max(4 * halo[a], 1)]
        if not axes:
            break
        axis = max(axes, key=lambda a: sides[a] / lengths[a])
        cuts[axis] += cuts[axis] if cuts[axis] < 4 else cuts[axis] // 4
        sides[axis] = -(-shape[axis] // cuts[axis])
    return tuple(sides)


def blocks(shape: Shape, halo: Shape, samples: int) -> Iterator[Block]:
    """Blocks of about `samples` samples whose targets cover an array once."""
    sides = fit(shape, halo, samples, row_bias=16)
    spans = [[slice(i, min(i + s, n)) for i in range(0, n, s)] for s, n in zip(sides, shape, strict=True)]
    return (with_halo(target, halo, shape) for target in itertools.product(*spans))
