from .._core.types import Array

def prox(
    x: Array,
    w: Array | None,
    gaps: Array | None,
    order: int,
    weights: Array,
    tol: float,
    out: Array,
    reports: Array,
    threads: int,
) -> None: ...
def try_weights(
    x: Array,
    w: Array | None,
    gaps: Array | None,
    order: int,
    probes: Array,
    weights: Array,
    sigma: float,
    tol: float,
    out: Array,
    threads: int,
) -> None: ...
