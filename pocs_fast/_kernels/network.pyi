from .._core.types import Array

SCRATCH: int
VERDICTS: int

def forward(
    parameters: Array,
    statistics: Array,
    hats: Array,
    knots: int,
    shares: Array,
    scratch: Array,
    per_band: Array,
    per_block: Array,
    verdicts: Array,
) -> None: ...
def fit(hats: Array, values: Array, weights: Array, system: Array, out: Array) -> None: ...
