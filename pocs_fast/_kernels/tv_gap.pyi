from collections.abc import Sequence
from typing import Any

from .._core.types import Array

def certify(
    x: Array,
    w: Array,
    dual: Array,
    has_next: Array,
    scales: Sequence[float],
    isotropic: bool,
    out: Array,
    threads: int,
    *,
    weight: float,
    offset: float,
    low: float,
    high: float,
    unit: float,
    period: int = ...,
) -> tuple[Any, Any, Any]: ...
