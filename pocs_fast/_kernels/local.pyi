from .._core.types import Array

def convolve(x: Array, taps: Array, out: Array, threads: int) -> None: ...
def confine(x: Array, w: Array, reach: int, threads: int) -> None: ...
def rank(x: Array, offsets: Array, third: bool, excess: Array, spread: Array, threads: int) -> None: ...
def mark_spikes(
    excess: Array,
    spread: Array,
    far: float,
    least: float,
    own: float,
    usual: Array,
    marks: Array,
    threads: int,
) -> None: ...
