from .._core.types import Array

BROAD_ROWS: int
SHAPE_ROWS: int
INTENSITY_ROWS: int

def measure(
    x: Array,
    starts: Array,
    offsets: Array,
    basis: Array,
    edges: Array,
    sizes: tuple[float, ...],
    out: Array,
    threads: int,
) -> tuple[float, float, float, float]: ...
