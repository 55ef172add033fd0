"""The certificate of the TV prox in one pass, for real images and volumes without weights or coupling.

With d the scaled differences of the result r, the duality gap is

    weight * (norm(d) - dual * d).sum() + ((r - x + weight * D.T @ dual) ** 2).sum() / 2

No term is negative, so the data's own precision is enough. The arrays are those of `tv_prox`.
"""

from cython.parallel cimport prange
from libc.string cimport memset

from common cimport larger, magnitude, pieces, real, root, smaller, total

import numpy as np

cdef enum:
    STRIP = 64
    BLOCK = 2048  # about this many samples are summed before the sums move to doubles


cdef struct Terms:
    Py_ssize_t[3] shape
    Py_ssize_t field  # samples in one axis's part of the dual
    double[3] scales
    double offset, low, high, weight, unit
    bint volume, isotropic


cdef inline void add_strip(Terms t, const real* x, const real* w, const real* dual, const real* has_next,
                           Py_ssize_t back, Py_ssize_t down, real* restrict out, real* restrict sums,
                           Py_ssize_t n, bint volume, bint isotropic) noexcept nogil:
    cdef const real* p1 = dual + t.field if volume else dual
    cdef const real* p2 = p1 + t.field
    cdef real s0 = <real> t.scales[0], s1 = <real> t.scales[1], s2 = <real> t.scales[2]
    cdef real offset = <real> t.offset, low = <real> t.low, high = <real> t.high, unit = <real> t.unit
    cdef real weight = <real> (t.weight * t.unit)
    cdef real r, a, b, c, size, inner, slope, move
    cdef Py_ssize_t k, up = t.shape[2], front = t.shape[1] * t.shape[2]
    for k in range(n):
        r = smaller(larger(w[k] + offset, low), high)
        b = unit * (smaller(larger(w[k + down] + offset, low), high) - r)
        c = unit * (smaller(larger(w[k + 1] + offset, low), high) - r) * has_next[k]
        a = unit * (smaller(larger(w[k + back] + offset, low), high) - r) if volume else 0
        if isotropic:
            a, b, c = s0 * a, s1 * b, s2 * c
            size = root(a * a + b * b + c * c)
            slope = s1 * (p1[k - up] - p1[k]) + s2 * (p2[k - 1] - p2[k])
        else:
            size = s0 * magnitude(a) + s1 * magnitude(b) + s2 * magnitude(c)
            slope = (p1[k - up] - p1[k]) + (p2[k - 1] - p2[k])
        inner = p1[k] * b + p2[k] * c
        if volume:
            slope = slope + (s0 if isotropic else <real> 1) * (dual[k - front] - dual[k])
            inner = inner + dual[k] * a
        move = unit * (r - x[k])
        out[k] = r
        sums[k] += size
        sums[STRIP + k] += size - inner
        sums[2 * STRIP + k] += move * move
        sums[3 * STRIP + k] += (move + weight * slope) * (move + weight * slope)


cdef void run_block(const Terms* t, Py_ssize_t first, Py_ssize_t last, Py_ssize_t left, Py_ssize_t right,
                    const real* x, const real* w, const real* dual, const real* has_next, real* out,
                    double* totals) noexcept nogil:
    # The sums over a range of rows and a range of columns.
    cdef real[4 * STRIP] sums
    cdef Py_ssize_t row, s, k, at, n, back, down, added = 0
    memset(sums, 0, sizeof(sums))
    for row in range(first, last):
        back = t.shape[1] * t.shape[2] if row // t.shape[1] % t.shape[0] + 1 < t.shape[0] else 0
        down = t.shape[2] if row % t.shape[1] + 1 < t.shape[1] else 0
        for s in range(pieces(right - left, STRIP)):
            k = left + s * STRIP
            at, n = row * t.shape[2] + k, min(<Py_ssize_t> STRIP, right - k)
            if t.volume and t.isotropic:  # constant flags let the compiler specialise the loop
                add_strip(t[0], x + at, w + at, dual + at, has_next + k, back, down, out + at, &sums[0], n,
                          True, True)
            elif t.volume:
                add_strip(t[0], x + at, w + at, dual + at, has_next + k, back, down, out + at, &sums[0], n,
                          True, False)
            elif t.isotropic:
                add_strip(t[0], x + at, w + at, dual + at, has_next + k, back, down, out + at, &sums[0], n,
                          False, True)
            else:
                add_strip(t[0], x + at, w + at, dual + at, has_next + k, back, down, out + at, &sums[0], n,
                          False, False)
            added += 1
            if added * STRIP == BLOCK or (row + 1 == last and k + n == right):
                for k in range(4):
                    totals[k] += total(&sums[k * STRIP], STRIP)
                memset(sums, 0, sizeof(sums))
                added = 0


def certify(const real[:, :, :, ::1] x, const real[::1] w, const real[::1] dual, const real[::1] has_next,
            scales, bint isotropic, real[:, :, :, ::1] out, int threads, *,
            double weight, double offset, double low, double high, double unit, Py_ssize_t period=0):
    """Store r = clip(w + offset, low, high) in `out`; return TV(r), |r - x|² / 2 and the gap.

    Differences are multiplied by `unit` on the way, so that their squares stay in range. With a
    `period`, the columns hold separate items of that width, and each of the three is an array with their own.
    """
    cdef Terms t
    cdef Py_ssize_t b, rows = x.shape[0] * x.shape[1] * x.shape[2], each = pieces(4 * BLOCK, x.shape[3])
    cdef double[:, ::1] totals = np.zeros((x.shape[3] // period if period else pieces(rows, each), 4))
    t.shape = [x.shape[1], x.shape[2], x.shape[3]]
    t.scales = [0.0, *scales][len(scales) - 2:]
    t.field, t.volume, t.isotropic = rows * x.shape[3], len(scales) == 3, isotropic
    t.offset, t.low, t.high, t.weight, t.unit = offset, low, high, weight, unit
    for b in prange(totals.shape[0], nogil=True, num_threads=threads, schedule="static"):
        run_block(&t, 0 if period else b * each, rows if period else min((b + 1) * each, rows), b * period,
                  (b + 1) * period if period else x.shape[3], &x[0, 0, 0, 0], &w[0], &dual[0], &has_next[0],
                  &out[0, 0, 0, 0], &totals[b, 0])
    sums = np.asarray(totals)
    size, complementarity, distance, mismatch = sums.T if period else np.add.reduce(sums).tolist()
    return size / unit, distance / unit / unit / 2, (weight * complementarity + mismatch / unit / 2) / unit
