"""Total variation: its value, the dual field that attains it, and the adjoint of the differences.

Data are (channels, planes, rows, columns); only the last `axes` of the three have differences.
The difference from a sample to the next along axis a is scaled by scales[a] and, if `weights`
is given, by weights[a, channel, ...] (whose channel axis may have length 1). The norm couples
each run of `coupled` channels and, if `isotropic`, the axes.
"""

from cython.parallel cimport prange

from common cimport fabs, pieces, real, sqrt, total

import numpy as np

cdef enum:
    SEGMENT = 512  # rows are cut into segments, which fit the stack and share out long signals
    BLOCK = 16384  # about this many samples make one partial sum


cdef struct Grid:
    Py_ssize_t channels, coupled, size, segments, weight_channels
    Py_ssize_t[3] shape
    Py_ssize_t[3] counted  # the box of samples whose differences are visited
    Py_ssize_t[3] stride
    double[3] scales
    int first_axis
    bint isotropic


cdef struct Segment:
    Py_ssize_t at, n
    Py_ssize_t[3] index


cdef Grid make_grid(const real[:, :, :, ::1] x, const real[:, :, :, :, ::1] weights, scales,
                    Py_ssize_t coupled, bint isotropic, counted):
    cdef Grid g
    cdef int a
    g.channels, g.coupled, g.isotropic = x.shape[0], coupled, isotropic
    g.shape[0], g.shape[1], g.shape[2] = x.shape[1], x.shape[2], x.shape[3]
    g.stride[0], g.stride[1], g.stride[2] = x.shape[2] * x.shape[3], x.shape[3], 1
    g.size = g.shape[0] * g.stride[0]
    g.counted = counted
    g.segments = pieces(g.counted[2], SEGMENT)
    g.weight_channels = 0 if weights is None else weights.shape[1]
    g.first_axis = 3 - len(scales)
    for a in range(g.first_axis, 3):
        g.scales[a] = scales[a - g.first_axis]
    return g


cdef inline const real* address(const real[:, :, :, :, ::1] weights) noexcept:
    if weights is None:
        return NULL
    return &weights[0, 0, 0, 0, 0]


cdef inline Segment locate(const Grid* g, Py_ssize_t number) noexcept nogil:
    cdef Segment s
    cdef Py_ssize_t row = number // g.segments
    s.index[0], s.index[1] = row // g.counted[1], row % g.counted[1]
    s.index[2] = number % g.segments * SEGMENT
    s.at = s.index[0] * g.stride[0] + s.index[1] * g.stride[1] + s.index[2]
    s.n = min(<Py_ssize_t> SEGMENT, g.counted[2] - s.index[2])
    return s


cdef inline Py_ssize_t with_next(const Grid* g, const Segment* s, int a) noexcept nogil:
    """How many of the segment's samples have a next one along axis a."""
    if a == 2:
        return min(s.n, g.shape[2] - 1 - s.index[2])
    return s.n if s.index[a] + 1 < g.shape[a] else 0


cdef inline const real* weights_of(const Grid* g, const real* weights, int a, Py_ssize_t c) noexcept nogil:
    return weights + ((a - g.first_axis) * g.weight_channels + c % g.weight_channels) * g.size


cdef inline void differences(const Grid* g, const Segment* s, const real* x, const real* weights,
                             int a, Py_ssize_t c, double* restrict out) noexcept nogil:
    cdef Py_ssize_t k, step = g.stride[a], n = with_next(g, s, a)
    cdef double scale = g.scales[a]
    x += c * g.size + s.at
    for k in range(n):
        out[k] = scale * (<double> x[k + step] - x[k])
    for k in range(n, s.n):
        out[k] = 0
    if g.weight_channels:
        weights = weights_of(g, weights, a, c) + s.at
        for k in range(n):
            out[k] *= weights[k]


cdef double norm_segment(const Grid* g, Py_ssize_t number, const real* x, const real* weights,
                         real* dual) noexcept nogil:
    # Returns the summed norms of the differences; dual, if given, gets differences / norms.
    cdef Segment s = locate(g, number)
    cdef double[SEGMENT] d, norm
    cdef double found = 0
    cdef int a, a0, span = 3 - g.first_axis if g.isotropic else 1
    cdef Py_ssize_t k, c, c0, group, part
    cdef real* out
    for group in range(g.channels // g.coupled):
        c0 = group * g.coupled
        for part in range((3 - g.first_axis) // span):
            a0 = g.first_axis + <int> part * span
            if span * g.coupled == 1:
                differences(g, &s, x, weights, a0, c0, d)
                for k in range(s.n):
                    norm[k] = fabs(d[k])
            else:
                for k in range(s.n):
                    norm[k] = 0
                for c in range(c0, c0 + g.coupled):
                    for a in range(a0, a0 + span):
                        differences(g, &s, x, weights, a, c, d)
                        for k in range(s.n):
                            norm[k] += d[k] * d[k]
                for k in range(s.n):
                    norm[k] = sqrt(norm[k])
            found += total(&norm[0], s.n)
            if dual == NULL:
                continue
            for c in range(c0, c0 + g.coupled):
                for a in range(a0, a0 + span):
                    differences(g, &s, x, weights, a, c, d)
                    out = dual + ((a - g.first_axis) * g.channels + c) * g.size + s.at
                    for k in range(s.n):
                        out[k] = <real> (d[k] / (norm[k] if norm[k] > 0 else 1))
    return found


cdef double norm_block(const Grid* g, Py_ssize_t first, Py_ssize_t last, const real* x,
                       const real* weights, real* dual) noexcept nogil:
    cdef double found = 0
    cdef Py_ssize_t number
    for number in range(first, last):
        found += norm_segment(g, number, x, weights, dual)
    return found


def value(const real[:, :, :, ::1] x, const real[:, :, :, :, ::1] weights, scales, Py_ssize_t coupled,
          bint isotropic, counted, real[:, :, :, :, ::1] dual, int threads):
    """The total variation of the differences that start in the leading box of shape `counted`.

    `dual`, if given, is (axes, *x.shape) and gets those differences divided by their norms.
    """
    cdef Grid g = make_grid(x, weights, scales, coupled, isotropic, counted)
    cdef const real* edge = address(weights)
    cdef real* field = NULL if dual is None else &dual[0, 0, 0, 0, 0]
    cdef Py_ssize_t b, segments = g.counted[0] * g.counted[1] * g.segments
    cdef Py_ssize_t each = pieces(BLOCK, g.channels * min(g.shape[2], <Py_ssize_t> SEGMENT))
    cdef double[::1] found = np.empty(pieces(segments, each))
    for b in prange(found.shape[0], nogil=True, num_threads=threads, schedule="static"):
        found[b] = norm_block(&g, b * each, min((b + 1) * each, segments), &x[0, 0, 0, 0], edge, field)
    return total(&found[0], found.shape[0])


cdef inline void add_weighted(real* restrict out, const real* p, const real* weights, real scale,
                              Py_ssize_t start, Py_ssize_t stop, Py_ssize_t at) noexcept nogil:
    cdef Py_ssize_t k
    if weights == NULL:
        for k in range(start, stop):
            out[k] += scale * p[at + k]
    else:
        for k in range(start, stop):
            out[k] += scale * weights[at + k] * p[at + k]


cdef void adjoint_segment(const Grid* g, Py_ssize_t number, const real* dual, const real* weights,
                          real* target) noexcept nogil:
    cdef Segment s = locate(g, number)
    cdef Py_ssize_t c, k, start
    cdef int a
    cdef const real* p
    cdef const real* edge = NULL
    cdef real* out
    for c in range(g.channels):
        out = target + c * g.size + s.at
        for k in range(s.n):
            out[k] = 0
        for a in range(g.first_axis, 3):
            p = dual + ((a - g.first_axis) * g.channels + c) * g.size
            if g.weight_channels:
                edge = weights_of(g, weights, a, c)
            start = 0 if s.index[a] > 0 else 1 if a == 2 else s.n
            add_weighted(out, p, edge, <real> g.scales[a], start, s.n, s.at - g.stride[a])
            add_weighted(out, p, edge, <real> -g.scales[a], 0, with_next(g, &s, a), s.at)


def adjoint(const real[:, :, :, :, ::1] dual, const real[:, :, :, :, ::1] weights, scales,
            real[:, :, :, ::1] out, int threads):
    """out = D.T @ dual, with D the scaled and weighted differences."""
    cdef const real[:, :, :, ::1] like = out
    cdef Grid g = make_grid(like, weights, scales, 1, False, (out.shape[1], out.shape[2], out.shape[3]))
    cdef const real* edge = address(weights)
    cdef Py_ssize_t number
    for number in prange(g.shape[0] * g.shape[1] * g.segments, nogil=True, num_threads=threads,
                         schedule="static"):
        adjoint_segment(&g, number, &dual[0, 0, 0, 0, 0], edge, &out[0, 0, 0, 0])
