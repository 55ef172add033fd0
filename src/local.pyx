"""Order statistics of each sample's neighbourhood. Arrays are (planes, rows, columns)."""

from cython.parallel cimport prange

from common cimport larger, pieces, real, smaller

cdef enum:
    SEGMENT = 512
    REACH = 2


cdef void confine_segment(const real[:, :, ::1] x, real* w, Py_ssize_t i, Py_ssize_t j,
                          Py_ssize_t start) noexcept nogil:
    cdef real[SEGMENT + 2 * REACH] low, high
    cdef Py_ssize_t n = min(<Py_ssize_t> SEGMENT, x.shape[2] - start)
    cdef Py_ssize_t first = max(start - REACH, 0), last = min(start + n + REACH, x.shape[2])
    cdef Py_ssize_t a, b, k, skip = first - (start - REACH)
    cdef const real* row = &x[i, j, first]
    cdef real bottom, top
    for k in range(last - first):
        low[skip + k] = high[skip + k] = row[k]
    for a in range(max(i - REACH, 0), min(i + REACH + 1, x.shape[0])):
        for b in range(max(j - REACH, 0), min(j + REACH + 1, x.shape[1])):
            row = &x[a, b, first]
            for k in range(last - first):
                low[skip + k] = smaller(row[k], low[skip + k])
                high[skip + k] = larger(row[k], high[skip + k])
    for k in range(skip):
        low[k], high[k] = low[skip], high[skip]
    for k in range(skip + last - first, n + 2 * REACH):
        low[k], high[k] = low[k - 1], high[k - 1]
    for k in range(n):
        bottom, top = low[k], high[k]
        for a in range(1, 2 * REACH + 1):
            bottom, top = smaller(low[k + a], bottom), larger(high[k + a], top)
        w[start + k] = smaller(larger(w[start + k], bottom), top)


def confine(const real[:, :, ::1] x, real[:, :, ::1] w, int threads):
    """Clip each sample of w to the range of x within two samples of it."""
    cdef Py_ssize_t task, i, j, each = pieces(x.shape[2], SEGMENT)
    for task in prange(x.shape[0] * x.shape[1] * each, nogil=True, num_threads=threads, schedule="static"):
        i, j = task // each // x.shape[1], task // each % x.shape[1]
        confine_segment(x, &w[i, j, 0], i, j, task % each * SEGMENT)
