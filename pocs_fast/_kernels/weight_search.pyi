from .._core.types import Array

class WeightSearch:
    def __init__(self, size: float, patience: int, caution: float) -> None: ...
    def first_weight(self, slope: float) -> float: ...
    def next_weight(self, distance: float, freedom: float, cost: float) -> float: ...
    def best_weight(self) -> float: ...
    def curves(self) -> list[tuple[float, float, float, float]]: ...

def run_tv(
    search: WeightSearch,
    x: Array,
    sigma: float,
    probes: Array | None,
    noise_map: Array | None,
    perturbed_maps: Array | None,
    epsilon: float,
    every: int,
    threads: int,
) -> tuple[float, tuple[float, float, float, float, list[float]]]: ...
