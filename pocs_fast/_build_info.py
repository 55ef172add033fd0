"""Describe the build in use."""

from typing import Any

from . import _kernels
from ._kernels.threads import budget, usable
from ._version import __version__


def build_info() -> dict[str, Any]:
    """Describe the compiled kernels in use.

    Returns
    -------
    dict
        ``"simd"`` is ``"baseline"``, ``"avx2"`` or ``"avx512"``; ``"openmp"`` says whether the
        kernels can run threads; ``"threads"`` is the number a call would use by default now;
        ``"version"`` is the package's.

    Examples
    --------
    >>> sorted(pf.build_info())
    ['openmp', 'simd', 'threads', 'version']
    """
    return {
        "simd": _kernels.simd,
        "openmp": _kernels.runtime.has_openmp(),
        "threads": usable(budget()),
        "version": __version__,
    }
