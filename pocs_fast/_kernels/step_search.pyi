from .._core.types import Array

class StepSearch:
    taken: int
    best: int
    def __init__(
        self,
        size: float,
        epsilon: float,
        relaxation: float,
        longest: float,
        doubling: float,
        plain: int,
        roughness: float,
        most: int,
    ) -> None: ...
    def next_length(self, distance: float, response: float, cost: float, slope: float) -> float | None: ...
    def schedule(self, sigma: float) -> tuple[tuple[float, ...], tuple[int, ...]]: ...
    def curves(self) -> list[tuple[float, float, float]]: ...

def progress(
    start: Array, w: Array, perturbed: Array, probe: Array, margins: list[int], sigma: float
) -> tuple[float, float]: ...
def run_tv(
    search: StepSearch,
    x: Array,
    sigma: float,
    probe: Array,
    noise_map: Array | None,
    perturbed_map: Array | None,
    terms: Array,
    every: int,
    threads: int,
) -> tuple[float, float, float, float, list[float]]: ...
