from .._core.types import Array

_Bank = tuple[Array, Array, Array, Array]

def value(x: Array, bank: _Bank, dual: Array | None, threads: int) -> float: ...
def adjoint(
    x: Array, bank: _Bank, dual: Array, weight: float, offset: float, out: Array, threads: int
) -> float: ...
def step(
    x: Array,
    bank: _Bank,
    dual: Array,
    rate: float,
    length: float,
    noise_map: Array | None,
    out: Array,
    threads: int,
) -> None: ...
def iterate(x: Array, bank: _Bank, w: Array, dual: Array, table: Array, threads: int) -> None: ...
