"""Sums and extremes over flat arrays. Blocks are fixed, so the thread count changes no bit."""

from cython.parallel cimport prange

from common cimport larger, pieces, real, smaller, total

import numpy as np

cdef enum:
    BLOCK = 16384
    STRIP = 64


cdef void block_range(const real* x, Py_ssize_t n, double* found) noexcept nogil:
    # found = x.min(), x.max(), (x - x).sum(); the last is NaN unless all are finite
    cdef real[STRIP] low, high, poison
    cdef Py_ssize_t i, k
    cdef const real* strip
    for k in range(STRIP):
        low[k] = high[k] = x[0]
        poison[k] = 0
    for i in range(pieces(n, STRIP)):
        strip = x + i * STRIP
        for k in range(min(<Py_ssize_t> STRIP, n - i * STRIP)):
            low[k] = smaller(strip[k], low[k])
            high[k] = larger(strip[k], high[k])
            poison[k] += strip[k] - strip[k]
    for k in range(1, STRIP):
        low[0] = smaller(low[k], low[0])
        high[0] = larger(high[k], high[0])
    found[0] = low[0]
    found[1] = high[0]
    found[2] = total(&poison[0], STRIP)


def value_range(const real[::1] x, int threads):
    """(x.min(), x.max()), or NaNs if any sample is not finite."""
    cdef Py_ssize_t b, n = x.shape[0], count = pieces(n, BLOCK)
    cdef double[:, ::1] found = np.empty((count, 3))
    for b in prange(count, nogil=True, num_threads=threads, schedule="static"):
        block_range(&x[b * BLOCK], min(<Py_ssize_t> BLOCK, n - b * BLOCK), &found[b, 0])
    for b in range(1, count):
        found[0, 0] = smaller(found[b, 0], found[0, 0])
        found[0, 1] = larger(found[b, 1], found[0, 1])
        found[0, 2] += found[b, 2]
    return found[0, 0] + found[0, 2], found[0, 1] + found[0, 2]


cdef enum Term:
    PRODUCT
    SQUARED_DIFFERENCE


cdef inline double block_sum(const real* a, const real* b, Py_ssize_t n, Term term) noexcept nogil:
    cdef double[STRIP] sums
    cdef Py_ssize_t i, k, at
    cdef double left, right
    for k in range(STRIP):
        sums[k] = 0
    for i in range(pieces(n, STRIP)):
        at = i * STRIP
        for k in range(min(<Py_ssize_t> STRIP, n - at)):
            left, right = a[at + k], b[at + k]
            sums[k] += left * right if term == PRODUCT else (left - right) * (left - right)
    return total(&sums[0], STRIP)


cdef double paired_sum(const real[::1] a, const real[::1] b, Term term, int threads) except? -1:
    cdef Py_ssize_t i, n = a.shape[0]
    cdef double[::1] found = np.empty(pieces(n, BLOCK))
    if b.shape[0] != n:
        raise ValueError("the arrays differ in length")
    for i in prange(found.shape[0], nogil=True, num_threads=threads, schedule="static"):
        found[i] = block_sum(&a[i * BLOCK], &b[i * BLOCK], min(<Py_ssize_t> BLOCK, n - i * BLOCK), term)
    return total(&found[0], found.shape[0])


def inner(const real[::1] a, const real[::1] b, int threads):
    """(a * b).sum(), in doubles."""
    return paired_sum(a, b, PRODUCT, threads)


def squared_distance(const real[::1] a, const real[::1] b, int threads):
    """((a - b) ** 2).sum(), in doubles."""
    return paired_sum(a, b, SQUARED_DIFFERENCE, threads)
