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
    low: float,
    high: float,
    means: Array,
    out: Array,
) -> None: ...
def relate(statistics: Array, levels: int, means: Array, places: Array) -> float: ...
