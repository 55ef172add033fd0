"""Level the regions of an array that are flat but for small ripples.

A row is cut into runs wherever it steps by more than a limit, and runs are joined, by union and find,
wherever they lie that close to the row above or the plane in front.
"""

from common cimport magnitude, real

import numpy as np


cdef struct Run:
    Py_ssize_t start, parent  # a parent comes before its children
    double total, count


cdef inline Py_ssize_t root_of(Run* runs, Py_ssize_t i) noexcept nogil:
    while runs[i].parent != i:
        runs[i].parent = runs[runs[i].parent].parent
        i = runs[i].parent
    return i


cdef void join_rows(const real* x, Py_ssize_t back, real limit, Run* runs, Py_ssize_t first, Py_ssize_t last,
                    Py_ssize_t other) noexcept nogil:
    """Join a row's runs, `first` to `last`, with those that lie `back` samples earlier, from `other` on."""
    cdef Py_ssize_t k, a, b, stop, start = runs[first].start
    while first < last:
        stop = min(runs[first + 1].start, runs[other + 1].start + back)
        for k in range(start, stop):
            if magnitude(x[k] - x[k - back]) <= limit:
                a, b = root_of(runs, first), root_of(runs, other)
                runs[max(a, b)].parent = min(a, b)
                break
        other += runs[other + 1].start + back == stop
        first += runs[first + 1].start == stop
        start = stop


cdef Py_ssize_t find_runs(const real* x, const Py_ssize_t* shape, real limit, Run* runs, Py_ssize_t room,
                          Py_ssize_t* firsts) noexcept nogil:
    """Count and join the runs; zero if there is no room for them. `firsts` gets each row's first."""
    cdef Py_ssize_t row, k, start, end, count = 0, planes = shape[1], rows = shape[2], columns = shape[3]
    cdef double total
    for row in range(shape[0] * planes * rows):
        if count + columns >= room:
            return 0
        firsts[row], start, end, total = count, row * columns, (row + 1) * columns, 0
        for k in range(row * columns, end):
            total += x[k]
            if k + 1 == end or not magnitude(x[k + 1] - x[k]) <= limit:
                runs[count] = Run(start, count, total, k + 1 - start)
                count, start, total = count + 1, k + 1, 0
        runs[count].start = end
        if row % rows:
            join_rows(x, columns, limit, runs, firsts[row], count, firsts[row - 1])
        if row // rows % planes:
            join_rows(x, rows * columns, limit, runs, firsts[row], count, firsts[row - rows])
    return count


def level(const real[:, :, :, ::1] x, double limit, Py_ssize_t most, real[::1] out):
    """Give each sample of (channels, planes, rows, columns) the mean of its region, in the flat `out`.

    Neighbours that differ by at most `limit` are in one region. With over about `most` runs, return False.
    """
    cdef Py_ssize_t i, k, count, room = most + x.shape[3] + 1
    cdef Py_ssize_t[::1] firsts = np.empty(x.shape[0] * x.shape[1] * x.shape[2], np.intp)
    cdef double[:, ::1] memory = np.empty((room, 4))
    cdef Run* runs = <Run*> &memory[0, 0]
    cdef Run* top
    cdef real mean
    with nogil:
        count = find_runs(&x[0, 0, 0, 0], x.shape, <real> limit, runs, room, &firsts[0])
        for i in range(count):
            runs[i].parent = runs[runs[i].parent].parent
            top = &runs[runs[i].parent]
            if runs[i].parent != i:
                top.total, top.count = top.total + runs[i].total, top.count + runs[i].count
        for i in range(count):
            top = &runs[runs[i].parent]
            mean = <real> (top.total / top.count)
            for k in range(runs[i].start, runs[i + 1].start):
                out[k] = mean
    return count > 0
