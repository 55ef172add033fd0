from typing import Any

from .._core.types import Array

def iterate(state: Array, flags: Array, grid: Any, weight: float, table: Array, threads: int) -> None: ...
def value(state: Array, flags: Array, grid: Any, threads: int) -> float: ...
def feasible_slope(
    state: Array,
    flags: Array,
    grid: Any,
    weight: float,
    spare: Array,
    step: float,
    repairs: int,
    threads: int,
) -> float: ...
