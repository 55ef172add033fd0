from collections.abc import Sequence

from .._core.types import Array

def iterate(
    x: Array,
    w: Array,
    dual: Array,
    weights: Array | None,
    scales: Sequence[float],
    coupled: int,
    isotropic: bool,
    has_next: Array,
    table: Array,
    cache: int,
    threads: int,
) -> None: ...
