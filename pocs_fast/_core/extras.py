"""Optional dependencies."""

import functools
import importlib.util
import re
import sys

_NEEDS = {
    "cli": ("PIL", "tifffile", "imagecodecs", "tqdm"),
    "nifti": ("nibabel",),
    "fits": ("astropy",),
    "mrc": ("mrcfile",),
    "hdf5": ("h5py", "dask"),
    "wavelets": ("pywt",),
    "plot": ("matplotlib",),
    "dask": ("dask", "zarr"),
    "chunks": ("dask",),
    "cluster": ("distributed",),
}
# Each module's package and the oldest release that works, as in pyproject.toml.
_FLOORS = {
    "PIL": ("pillow", "11"),
    "tifffile": ("tifffile", "2024.8.30"),
    "imagecodecs": ("imagecodecs", "2024.9.22"),
    "tqdm": ("tqdm", "4.66"),
    "nibabel": ("nibabel", "5.2"),
    "astropy": ("astropy", "7"),
    "mrcfile": ("mrcfile", "1.5"),
    "h5py": ("h5py", "3.10"),
    "pywt": ("PyWavelets", "1.4"),
    "matplotlib": ("matplotlib", "3.8"),
    "dask": ("dask", "2025.1"),
    "zarr": ("zarr", "3.1.3"),
    "distributed": ("distributed", "2025.1"),
}


def require(extra: str) -> None:
    """Raise ImportError, with one line on what to install, if an extra's packages are absent or too old."""
    for module in _NEEDS[extra]:
        if importlib.util.find_spec(module) is None:
            raise ImportError(f"this needs {module}, which the {_name(extra)} extra installs: {_cure(extra)}")
    check_versions(extra)


def check_versions(extra: str) -> None:
    """Raise ImportError if any of an extra's packages is installed, but too old."""
    for module in _NEEDS[extra]:
        package, floor = _FLOORS[module]
        version = str(getattr(sys.modules.get(module), "__version__", None) or _installed(package))
        # A build from a checkout without tags calls itself 0+unknown or 0.0.0, and may be of any age.
        if any(release := _release(version)) and release < _release(floor):
            raise ImportError(
                f"this needs {package} {floor} or later, but {version} is installed: {_cure(extra)}"
            )


def _name(extra: str) -> str:
    """The extra that installs these needs, of which some are only a part of one."""
    return "dask" if extra in ("chunks", "cluster") else extra


def _cure(extra: str) -> str:
    return f'run pip install ".[{_name(extra)}]" in a clone of pocs_fast'


@functools.cache
def _installed(package: str) -> str:
    """A package's version, found without importing it; empty if it has no record of one."""
    from importlib import metadata

    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return ""


def _release(version: str) -> tuple[int, ...]:
    """The numbers that a version starts with."""
    match = re.match(r"\d+(\.\d+)*", version)
    return tuple(map(int, match[0].split("."))) if match else ()
