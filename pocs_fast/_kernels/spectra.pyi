from .._core.types import Array, Shape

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
def bands(energies: Array, weights: Array, out: Array, threads: int) -> None: ...
def totals(energies: Array, factors: Array, whitening: Array | None, sums: Array, out: Array) -> None: ...
def block_shares(marks: Array, corners: Array, block: Shape, out: Array) -> None: ...
