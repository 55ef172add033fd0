from .._core.types import Array

def band_energies(
    x: Array,
    basis0: Array,
    basis1: Array,
    basis2: Array,
    bands: Array,
    scale: float,
    out: Array,
    threads: int,
) -> None: ...
