"""A made-up file format: rows of numbers as text, with no signature. `--column` chooses one as a signal."""

from dataclasses import replace

import numpy as np

from pocs_fast.io._envelope import Coding, Envelope
from pocs_fast.io._picture import Picture


def read(file, limit, chosen):
    table = np.loadtxt(file)
    column = int(chosen[0]) if chosen else 0
    return Picture(table[:, column], "X", envelope=Envelope([table, column], Coding(table.dtype), b""))


def prepare(picture, suffix):
    if picture.data.ndim != 1:
        raise ValueError("rows hold signals only")
    alone = Envelope([picture.data[:, None], 0], Coding(picture.data.dtype), b"")
    return replace(picture, envelope=picture.envelope or alone)


def write(file, picture):
    table, column = picture.envelope.header
    table = table.copy()
    table[:, column] = picture.data
    np.savetxt(file, table)
