from collections.abc import Sequence

from .._core.types import Array

def buffer_size(source_shape: Sequence[int], tile: Sequence[int], steps: int) -> int: ...
def advance(
    source: Array,
    widths: Array | None,
    target: Array,
    origin: Sequence[int],
    tile: Sequence[int],
    gains: Array,
    bounds: Array,
    scratch: Array,
) -> None: ...
def trial_start(
    v: Array,
    probe: Array,
    twin: Array,
    widths: Array | None,
    scales: Array,
    state: Array,
    found: Array,
    threads: int,
) -> None: ...
def trial_step(
    v: Array,
    probe: Array,
    done: int,
    scales: Array,
    gains: Array,
    bounds: Array,
    state: Array,
    found: Array,
    threads: int,
) -> None: ...
