from collections.abc import Sequence

from .._core.types import Array

def buffer_size(source_shape: Sequence[int], tile: Sequence[int], steps: int) -> int: ...
def advance(
    source: Array,
    noise_map: Array | None,
    target: Array,
    origin: Sequence[int],
    tile: Sequence[int],
    gains: Array,
    bounds: Array,
    scratch: Array,
) -> None: ...
def trial_start(
    x: Array,
    sigma: float,
    probe: Array,
    nudge: float,
    noise_map: Array | None,
    twin_map: Array | None,
    scales: Array,
    v: Array,
    state: Array,
    found: Array,
    threads: int,
) -> tuple[float, float, float]: ...
def trial_step(
    v: Array,
    probe: Array,
    done: int,
    length: float,
    scales: Array,
    gains: Array,
    unit_bounds: Array,
    state: Array,
    found: Array,
    threads: int,
) -> tuple[float, float, float]: ...
