"""Pick the quiet blocks, and average what they hold. Bands are rows, as `spectra.bands` gives them."""

from libc.float cimport FLT_MIN
from libc.string cimport memcpy

from common cimport larger, smaller
from order cimport select, upper_median

import numpy as np


cdef double quietest(const double* scores, Py_ssize_t n, double share, Py_ssize_t fewest,
                     double* scratch) noexcept nogil:
    # The score within which this share of the blocks stay, or the fewest, but no more than half.
    memcpy(scratch, scores, n * sizeof(double))
    return select(scratch, n, min(max(<Py_ssize_t> (share * n), fewest), (n + 1) // 2) - 1)


def quiet_means(const double[:, ::1] bands, const double[::1] scales, double share, Py_ssize_t fewest,
                double leniency, double striped):
    """How many blocks are quiet, and the means of their two bands, times `scales`. A zero leaves one out.

    A block is quiet if its first band is among the quietest, or at most `leniency` times the quiet ones' mean
    second band; unless its second band is over `striped` times their median.
    """
    cdef double[:, ::1] room = np.empty((3, scales.shape[0]))
    cdef double* low = &room[0, 0]
    cdef double* high = &room[1, 0]
    cdef double limit, lows = 0, highs = 0
    cdef Py_ssize_t k, _, n = 0, count = 0
    for k in range(scales.shape[0]):
        low[n], high[n] = bands[0, k] * scales[k], bands[1, k] * scales[k]
        n += scales[k] > 0
    if not n:
        return 0, 0.0, 0.0
    limit = quietest(low, n, share, fewest, &room[2, 0])
    for _ in range(2):
        highs, count = 0, 0
        for k in range(n):
            highs, count = highs + (low[k] <= limit) * high[k], count + (low[k] <= limit)
        limit = larger(leniency * highs / count, limit)
    count = 0
    for k in range(n):
        low[count], high[count] = low[k], high[k]
        count += low[k] <= limit
    n, highs, count = count, 0, 0
    limit = striped * upper_median(high, n, &room[2, 0])
    for k in range(n):
        if high[k] <= limit:
            lows, highs, count = lows + low[k], highs + high[k], count + 1
    return count, lows / count, highs / count


def capped_means(const double[:, ::1] bands, const unsigned char[::1] marked, const double[::1] variances,
                 double share, Py_ssize_t fewest, double cap, double[::1] sums):
    """Add to `sums` the means of bands[1:] / variances, over the marked blocks that are quietest in bands[0].

    No block's total counts for more than `cap` times the median. Returns how many blocks there are.
    """
    cdef double[:, ::1] room = np.empty((2, marked.shape[0]))
    cdef Py_ssize_t[::1] at = np.empty(marked.shape[0], np.intp)
    cdef double* values = &room[0, 0]
    cdef double limit, factor
    cdef Py_ssize_t k, band, n = 0, count = 0
    for k in range(marked.shape[0]):
        at[n], n = k, n + (marked[k] != 0)
    if not n:
        raise ValueError("no block is marked")
    for k in range(n):
        values[k] = bands[0, at[k]] / variances[at[k]]
    limit = quietest(values, n, share, fewest, &room[1, 0])
    for k in range(n):
        at[count], count = at[k], count + (values[k] <= limit)
    for k in range(count):
        factor = 0
        for band in range(1, bands.shape[0]):
            factor += bands[band, at[k]]
        values[k] = factor / variances[at[k]] + FLT_MIN
    limit = cap * upper_median(values, count, &room[1, 0])
    for k in range(count):
        factor = smaller(limit / values[k], 1.0) / (variances[at[k]] * count)
        for band in range(1, bands.shape[0]):
            sums[band - 1] += factor * bands[band, at[k]]
    return count


def quiet_factors(const double[::1] band, const double[::1] scales, Py_ssize_t count, double[::1] factors):
    """factors = scales for the `count` blocks of least band * scales, and zero for the rest.

    A scale of zero leaves a block out. Of blocks that tie, the first are taken.
    """
    cdef Py_ssize_t k, n = 0, ties = count
    cdef double limit
    for k in range(scales.shape[0]):
        factors[n] = band[k] * scales[k]
        n += scales[k] > 0
    if not 0 < count <= n:
        raise ValueError("there are not so many blocks")
    limit = select(&factors[0], n, count - 1)
    for k in range(count):
        ties -= factors[k] < limit
    for k in range(scales.shape[0]):
        factors[k] = scales[k] * (band[k] * scales[k] < limit)
        if band[k] * scales[k] == limit and scales[k] > 0 and ties:
            factors[k], ties = scales[k], ties - 1
