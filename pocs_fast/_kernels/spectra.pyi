from .._core.types import Array

def block_spectra(
    x: Array,
    corners: Array,
    basis0: Array,
    basis1: Array,
    basis2: Array,
    scale: float,
    moments: Array,
    energies: Array,
    threads: int,
) -> None: ...
