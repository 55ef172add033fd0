from collections.abc import Sequence

from .._core.types import Array

def scratch_size(tile: Sequence[int]) -> int: ...
def filter_blocks(
    x: Array,
    pilot: Array | None,
    levels: Array | None,
    variances: Array,
    unit: float,
    strides: Sequence[int],
    phases: Sequence[int],
    tile: Sequence[int],
    out: Array,
    scratch: Array,
) -> None: ...
