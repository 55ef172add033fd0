from collections.abc import Sequence

from .._core.types import Array

def value(
    x: Array,
    weights: Array | None,
    scales: Sequence[float],
    coupled: int,
    isotropic: bool,
    counted: Sequence[int],
    dual: Array | None,
    threads: int,
) -> float: ...
def adjoint(
    dual: Array,
    weights: Array | None,
    scales: Sequence[float],
    weight: float,
    x: Array | None,
    offset: float,
    out: Array | None,
    threads: int,
) -> float: ...
