"""A made-up store format: one file with a signature, and then named .npy arrays. `--part` chooses some."""

import contextlib
import io
import shutil

import numpy as np

from pocs_fast.io._picture import Picture
from pocs_fast.io._store import Contents, axes_of

SIGNATURE = b"\x89PACK"
#: The index of each write to an array.
writes = []


class Array:
    """Samples that can only be indexed, as those of a store's library."""

    def __init__(self, data):
        self._data, self.shape, self.ndim, self.dtype = data, data.shape, data.ndim, data.dtype
        self.chunks = (1, 32, 32)[-data.ndim :]

    def __getitem__(self, index):
        return self._data[index]

    def __setitem__(self, index, values):
        writes.append(index)
        self._data[index] = values


def load(path):
    return dict(np.load(io.BytesIO(path.read_bytes().removeprefix(SIGNATURE))))


def save(path, **arrays):
    np.savez(packed := io.BytesIO(), **arrays)
    path.write_bytes(SIGNATURE + packed.getvalue())


def survey(root, limit, axes, chosen):
    contents = Contents()
    for name, data in load(root).items():
        if chosen and name not in chosen:
            contents.skipped[name] = "it was not chosen"
        else:
            contents.pictures.append(Picture(Array(data), axes_of(data.shape, [], axes), member=name))
    return contents


def members(root, group):
    return list(load(root))


def copy_without_samples(root, target, members):
    shutil.copyfile(root, target)


@contextlib.contextmanager
def writing(root, member):
    arrays = load(root)
    yield Array(arrays[member])
    save(root, **arrays)


def create(target, picture):
    save(target, data=picture.data)
