from collections.abc import Sequence

from .._core.types import Array

def buffer_size(source_shape: Sequence[int], tile: Sequence[int], reach: int) -> int: ...
def advance(
    source: Array,
    noise_map: Array | None,
    target: Array,
    origin: Sequence[int],
    tile: Sequence[int],
    gains: Array,
    bounds: Array,
    strides: Array,
    scratch: Array,
) -> None: ...
def trial_start(
    x: Array,
    sigma: float,
    probe: Array,
    nudge: float,
    noise_map: Array | None,
    twin_map: Array | None,
    state: Array,
    threads: int,
) -> None: ...
def trial_step(
    state: Array, sides: Sequence[int], length: float, stride: int, terms: Array, scratch: Array, found: Array
) -> tuple[float, float, float]: ...
