from .._core.types import Array

def filter_blocks(
    x: Array,
    pilot: Array | None,
    levels: Array | None,
    variances: Array,
    unit: float,
    out: Array,
    threads: int,
) -> None: ...
