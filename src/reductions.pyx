"""Sums and extremes over flat arrays. Blocks are fixed, so the thread count changes no bit."""

from cython.parallel cimport prange
from libc.string cimport memset

from common cimport pieces, real, total
from extremes cimport Extremes, extremes, extremes_of_part, merged
from residuals cimport Moments, add_patch, summary

import numpy as np

cdef enum:
    BLOCK = 16384
    STRIP = 64
    COPIED = 2048  # samples at a time, with the missing ones replaced
    MOST_PARTS = 64  # of a pass that memory limits


def value_range(const real[::1] x, int threads):
    """(x.min(), x.max()), or NaNs if any sample is not finite."""
    cdef Extremes[MOST_PARTS] parts
    cdef int part, count = min(threads, <int> MOST_PARTS)
    for part in prange(count, nogil=True, num_threads=count, schedule="static"):
        parts[part] = extremes_of_part(&x[0], x.shape[0], part, count)
    cdef Extremes reduced = merged(parts, count)
    return reduced.low + reduced.poison, reduced.high + reduced.poison


def valid_range(const real[::1] x, const unsigned char[::1] valid, real any_valid, int threads):
    """`value_range` of x[valid], given one of those values."""
    cdef Extremes[MOST_PARTS] parts
    cdef int part, count = min(threads, <int> MOST_PARTS)
    cdef Py_ssize_t size = pieces(x.shape[0], count)
    for part in prange(count, nogil=True, num_threads=count, schedule="static"):
        parts[part] = valid_extremes(&x[0] + part * size, &valid[0] + part * size, any_valid,
                                     min(size, x.shape[0] - part * size))
    cdef Extremes reduced = merged(parts, count)
    return reduced.low + reduced.poison, reduced.high + reduced.poison


cdef Extremes valid_extremes(const real* x, const unsigned char* valid, real spare,
                             Py_ssize_t n) noexcept nogil:
    cdef real[COPIED] strip
    cdef Extremes[2] both
    cdef Py_ssize_t k, length, at = 0
    cdef real value
    both[0] = Extremes(spare, spare, spare - spare)
    while at < n:
        length = min(<Py_ssize_t> COPIED, n - at)
        for k in range(length):
            value = x[at + k]
            strip[k] = value if valid[at + k] else spare
        both[1], at = extremes(&strip[0], length), at + length
        both[0] = merged(both, 2)
    return both[0]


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
    cdef double[::1] reduced = np.empty(pieces(n, BLOCK))
    if b.shape[0] != n:
        raise ValueError("the arrays differ in length")
    for i in prange(reduced.shape[0], nogil=True, num_threads=threads, schedule="static"):
        reduced[i] = block_sum(&a[i * BLOCK], &b[i * BLOCK], min(<Py_ssize_t> BLOCK, n - i * BLOCK), term)
    return total(&reduced[0], reduced.shape[0])


def inner(const real[::1] a, const real[::1] b, int threads):
    """(a * b).sum(), in doubles."""
    return paired_sum(a, b, PRODUCT, threads)


def squared_distance(const real[::1] a, const real[::1] b, int threads):
    """((a - b) ** 2).sum(), in doubles."""
    return paired_sum(a, b, SQUARED_DIFFERENCE, threads)


def describe(const real[:, :, :, ::1] x):
    """The `summary` of (patches, planes, rows, columns), whose cubes are within their dtype's range."""
    cdef Py_ssize_t[3] sides = [x.shape[1], x.shape[2], x.shape[3]]
    cdef Py_ssize_t p
    cdef Moments moments
    memset(&moments, 0, sizeof(moments))
    with nogil:
        for p in range(x.shape[0]):
            add_patch(&x[p, 0, 0, 0], sides, &moments)
    return summary(&moments)
