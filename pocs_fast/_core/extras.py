"""Optional dependencies."""

import importlib.util

_NEEDS = {
    "cli": ("PIL", "tifffile", "imagecodecs", "tqdm"),
    "nifti": ("nibabel",),
    "fits": ("astropy",),
    "mrc": ("mrcfile",),
    "hdf5": ("h5py", "dask"),
    "wavelets": ("pywt",),
    "plot": ("matplotlib",),
    "dask": ("dask", "zarr"),
    "cluster": ("distributed",),
}


def require(extra: str) -> None:
    """Raise ImportError, with one line on what to install, unless an extra's packages are there."""
    for module in _NEEDS[extra]:
        if importlib.util.find_spec(module) is None:
            name = "dask" if extra == "cluster" else extra
            raise ImportError(
                f"this needs {module}, which the {name} extra installs: "
                f'run pip install ".[{name}]" in a clone of pocs_fast'
            )
