"""Read and write PNG, JPEG, TIFF, .npy, NIfTI, FITS, MRC, HDF5 and CSV files and Zarr stores, with metadata.

Importing this package needs only NumPy. A format's libraries are imported when it is first used.
"""

from ._image import read, write

__all__ = ["read", "write"]
