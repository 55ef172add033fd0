"""Order statistics of each sample's neighbourhood."""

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
    """Clip each sample of w to the range of x within two samples of it, along all three axes."""
    cdef Py_ssize_t task, i, j, each = pieces(x.shape[2], SEGMENT)
    for task in prange(x.shape[0] * x.shape[1] * each, nogil=True, num_threads=threads, schedule="static"):
        i, j = task // each // x.shape[1], task // each % x.shape[1]
        confine_segment(x, &w[i, j, 0], i, j, task % each * SEGMENT)


cdef inline void order(real* a, real* b) noexcept nogil:
    a[0], b[0] = smaller(a[0], b[0]), larger(a[0], b[0])


cdef inline void rank_segment(const real* x, const Py_ssize_t* offsets, bint third, real* restrict excess,
                              real* restrict spread, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k, o0 = offsets[0], o1 = offsets[1], o2 = offsets[2], o3 = offsets[3]
    cdef real a, b, c, d, e, f, g, h, low, high
    for k in range(n):
        a, b, c, d = x[k - o0], x[k + o0], x[k - o1], x[k + o1]
        e, f, g, h = x[k - o2], x[k + o2], x[k - o3], x[k + o3]
        # Batcher's network for eight values
        order(&a, &b)
        order(&c, &d)
        order(&e, &f)
        order(&g, &h)
        order(&a, &c)
        order(&b, &d)
        order(&e, &g)
        order(&f, &h)
        order(&b, &c)
        order(&f, &g)
        order(&a, &e)
        order(&b, &f)
        order(&c, &g)
        order(&d, &h)
        order(&c, &e)
        order(&d, &f)
        order(&b, &c)
        order(&f, &g)
        low, high = c if third else b, f if third else g
        excess[k] = x[k] - smaller(larger(x[k], low), high)
        spread[k] = high - low


def rank(const real[::1] x, const Py_ssize_t[::1] offsets, bint third, real[::1] excess, real[::1] spread,
         int threads):
    """Compare each sample of a flat array with its eight neighbours at plus and minus four offsets.

    With low and high their second (or third) lowest and highest, excess = x - clip(x, low, high)
    and spread = high - low. Samples within the last and largest offset of an end are skipped.
    """
    cdef Py_ssize_t task, at, first = offsets[3], last = x.shape[0] - first
    for task in prange(pieces(last - first, 8 * SEGMENT), nogil=True, num_threads=threads, schedule="static"):
        at = first + task * 8 * SEGMENT
        rank_segment(&x[at], &offsets[0], third, &excess[at], &spread[at],
                     min(<Py_ssize_t> 8 * SEGMENT, last - at))
