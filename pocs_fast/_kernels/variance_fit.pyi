from .._core.types import Array

def fit(
    facts: Array,
    judged: Array,
    node_hats: Array,
    roughness: Array,
    curve: float,
    level: float,
    terms: Array,
    factors: Array,
) -> tuple[float, float, float, float]: ...
def shapes(
    facts: Array, variances: Array
) -> tuple[tuple[float, float, float], tuple[float, float, float], float] | None: ...
def table(facts: Array, terms: Array) -> list[tuple[float, float]]: ...
