# The forward differences of total variation, and their adjoint, one row segment at a time.
#
# Data are (channels, planes, rows, columns); the last len(scales) of the three axes have
# differences. The difference from a sample to the next along axis a is scaled by scales[a] and,
# if `weights` is given, by weights[a, channel, ...], whose channel axis may have length 1. A dual
# field is (axes, channels, planes, rows, columns). The norm couples each run of `coupled`
# channels and, if `isotropic`, the axes.

from common cimport pieces, real

ctypedef fused wide:
    float
    double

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


cdef inline Grid make_grid(const real[:, :, :, ::1] x, const real[:, :, :, :, ::1] weights, scales,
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


cdef inline Py_ssize_t all_segments(const Grid* g) noexcept nogil:
    return g.counted[0] * g.counted[1] * g.segments


cdef inline Py_ssize_t segments_a_block(const Grid* g) noexcept nogil:
    return pieces(BLOCK, g.channels * min(g.shape[2], <Py_ssize_t> SEGMENT))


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
                             int a, Py_ssize_t c, wide* restrict out) noexcept nogil:
    cdef Py_ssize_t k, step = g.stride[a], n = with_next(g, s, a)
    cdef wide scale = <wide> g.scales[a]
    x += c * g.size + s.at
    for k in range(n):
        out[k] = scale * (<wide> x[k + step] - x[k])
    for k in range(n, s.n):
        out[k] = 0
    if g.weight_channels:
        weights = weights_of(g, weights, a, c) + s.at
        for k in range(n):
            out[k] *= weights[k]


cdef inline Py_ssize_t component(const Grid* g, int a, Py_ssize_t c) noexcept nogil:
    """Where axis a and channel c start in a dual field."""
    return ((a - g.first_axis) * g.channels + c) * g.size


cdef inline void add_weighted(wide* restrict out, const real* p, const real* weights, wide scale,
                              Py_ssize_t start, Py_ssize_t stop, Py_ssize_t at) noexcept nogil:
    cdef Py_ssize_t k
    if weights == NULL:
        for k in range(start, stop):
            out[k] += scale * p[at + k]
    else:
        for k in range(start, stop):
            out[k] += scale * weights[at + k] * p[at + k]


cdef inline void transposed(const Grid* g, const Segment* s, const real* dual, const real* weights,
                            Py_ssize_t c, wide* out) noexcept nogil:
    # out = (D.T @ dual)[c, segment]
    cdef Py_ssize_t k, start
    cdef int a
    cdef const real* edge = NULL
    for k in range(s.n):
        out[k] = 0
    for a in range(g.first_axis, 3):
        if g.weight_channels:
            edge = weights_of(g, weights, a, c)
        start = 0 if s.index[a] > 0 else 1 if a == 2 else s.n
        add_weighted(out, dual + component(g, a, c), edge, <wide> g.scales[a], start, s.n, s.at - g.stride[a])
        add_weighted(out, dual + component(g, a, c), edge, <wide> -g.scales[a], 0, with_next(g, s, a), s.at)
