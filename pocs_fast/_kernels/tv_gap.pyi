from collections.abc import Sequence

from .._core.types import Array

def certify(
    x: Array,
    w: Array,
    dual: Array,
    has_next: Array,
    scales: Sequence[float],
    isotropic: bool,
    weight: float,
    offset: float,
    low: float,
    high: float,
    unit: float,
    out: Array,
    threads: int,
) -> tuple[float, float, float]: ...
