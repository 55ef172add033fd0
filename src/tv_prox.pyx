"""Primal-dual iterations for the TV prox.

    dual = project(dual + steps.dual * D @ w)
    w += steps.rate * (x - w - weight * D.T @ dual)

Both halves work in place, on one slice (a plane, a row, or a segment of a signal) at a time.
Several iterations follow each other through the array as a wavefront, one slice apart, so a slice
is read from memory once for all of them. Threads take bands whose fronts shrink at the seams,
and then complete the seams. Every sample sees the same operations as in plain sweeps.

Isotropic duals lie in the unit ball, and D carries the scales and weights. For anisotropic ones
D is plain and the scales and weights are the bounds, so uneven weights do not slow convergence.
"""

from cython.parallel cimport prange

from common cimport Steps, clip, larger, primal_step, real, root
from grid cimport (SEGMENT, Grid, Segment, address, component, differences, make_grid, transposed, weights_of,
                   with_next)


cdef struct Problem:
    Grid grid  # with the scales and weights
    Grid operator  # D
    bint plain  # an image or volume without weights or coupling, which has fused loops
    Py_ssize_t slices
    const void* x
    const void* weights
    const void* has_next  # one for each column but the last
    void* w


cdef inline void plain_dual(const real* w, const real* has_next, real* restrict p0, real* restrict p1,
                            real* restrict p2, Py_ssize_t back, Py_ssize_t down, const double* scales,
                            real step, Py_ssize_t n, bint volume, bint isotropic) noexcept nogil:
    cdef real s0 = <real> scales[0], s1 = <real> scales[1], s2 = <real> scales[2]
    cdef real t0 = step * s0, t1 = step * s1, t2 = step * s2
    cdef real a = 0, b, c, shrink, one = 1
    cdef Py_ssize_t k
    if not isotropic:
        t0 = t1 = t2 = step
    for k in range(n):
        if volume:
            a = p0[k] + t0 * (w[k + back] - w[k])
        b = p1[k] + t1 * (w[k + down] - w[k])
        c = p2[k] + t2 * has_next[k] * (w[k + 1] - w[k])
        if isotropic:
            shrink = one / root(larger(a * a + b * b + c * c if volume else b * b + c * c, one))
            a, b, c = a * shrink, b * shrink, c * shrink
        else:
            a, b, c = clip(a, s0), clip(b, s1), clip(c, s2)
        if volume:
            p0[k] = a
        p1[k], p2[k] = b, c


cdef inline void plain_primal(const real* x, real* restrict w, const real* p0, const real* p1,
                              const real* p2, const Grid* g, Steps steps, Py_ssize_t n,
                              bint volume, bint isotropic) noexcept nogil:
    # Each axis's last dual values are zero, as is the padding: reading across a border adds nothing.
    cdef real s0 = <real> g.scales[0], s1 = <real> g.scales[1], s2 = <real> g.scales[2]
    cdef Py_ssize_t k, front = g.stride[0], up = g.stride[1]
    cdef real slope
    if not isotropic:
        s0 = s1 = s2 = 1
    for k in range(n):
        slope = s1 * (p1[k - up] - p1[k]) + s2 * (p2[k - 1] - p2[k])
        if volume:
            slope = slope + s0 * (p0[k - front] - p0[k])
        w[k] = primal_step(w[k], x[k], slope, steps)


cdef inline void plain_row(const Problem* m, const Segment* s, Steps steps, bint dual_half,
                           bint primal_half, real* dual, bint volume, bint isotropic) noexcept nogil:
    cdef const Grid* g = &m.grid
    cdef Py_ssize_t c, at
    cdef real* p0
    cdef real* p1
    cdef real* p2
    for c in range(g.channels):
        at = c * g.size + s.at
        p0 = dual + at
        p1, p2 = dual + component(g, 1, c) + s.at, dual + component(g, 2, c) + s.at
        if dual_half:
            plain_dual(<const real*> m.w + at, <const real*> m.has_next, p0, p1, p2,
                       g.stride[0] if s.index[0] + 1 < g.shape[0] else 0,
                       g.stride[1] if s.index[1] + 1 < g.shape[1] else 0,
                       g.scales, <real> steps.dual, s.n, volume, isotropic)
        if primal_half:
            plain_primal(<const real*> m.x + at, <real*> m.w + at, p0, p1, p2, g, steps, s.n, volume,
                         isotropic)


cdef void general_dual(const Problem* m, const Segment* s, real step, real* dual) noexcept nogil:
    cdef const Grid* g = &m.grid
    cdef const real* weights = <const real*> m.weights
    cdef real[SEGMENT] d, norm
    cdef int a, a0, span = 3 - g.first_axis if g.isotropic else 1
    cdef Py_ssize_t k, c, c0, group, part
    cdef real* p
    cdef const real* edge
    cdef real bound, tiny = 1e-30
    for group in range(g.channels // g.coupled):
        c0 = group * g.coupled
        for part in range((3 - g.first_axis) // span):
            a0 = g.first_axis + <int> part * span
            for k in range(s.n):
                norm[k] = 0
            for c in range(c0, c0 + g.coupled):
                for a in range(a0, a0 + span):
                    differences(&m.operator, s, <const real*> m.w, weights, a, c, &d[0])
                    p = dual + component(g, a, c) + s.at
                    for k in range(with_next(g, s, a)):
                        p[k] += step * d[k]
                        norm[k] += p[k] * p[k]
            bound = 1 if g.isotropic else <real> g.scales[a0]
            for k in range(s.n):
                d[k] = bound
            if g.weight_channels and not g.isotropic:
                edge = weights_of(g, weights, a0, c0) + s.at
                for k in range(s.n):
                    d[k] *= edge[k]
            for k in range(s.n):
                norm[k] = d[k] / larger(larger(root(norm[k]), d[k]), tiny)
            for c in range(c0, c0 + g.coupled):
                for a in range(a0, a0 + span):
                    p = dual + component(g, a, c) + s.at
                    for k in range(s.n):
                        p[k] *= norm[k]


cdef void general_primal(const Problem* m, const Segment* s, Steps steps, const real* dual) noexcept nogil:
    cdef real[SEGMENT] slope
    cdef const real* x = <const real*> m.x
    cdef real* w = <real*> m.w
    cdef Py_ssize_t c, k, at
    for c in range(m.grid.channels):
        at = c * m.grid.size + s.at
        transposed(&m.operator, s, dual, <const real*> m.weights, c, &slope[0])
        for k in range(s.n):
            w[at + k] = primal_step(w[at + k], x[at + k], slope[k], steps)


cdef void update(const Problem* m, Py_ssize_t index, Steps steps, bint dual_half, bint primal_half,
                 real* dual) noexcept nogil:
    """Run one or both halves of an iteration on a slice."""
    cdef const Grid* g = &m.grid
    cdef Segment s
    cdef Py_ssize_t j, part
    cdef bint volume = g.first_axis == 0, signal = g.first_axis == 2
    s.index[0] = index if volume else 0
    for j in range(g.shape[1] if volume else 1):
        s.index[1] = j if volume or signal else index
        for part in range(1 if m.plain or signal else g.segments):
            s.index[2] = (index if signal else part) * SEGMENT
            s.at = s.index[0] * g.stride[0] + s.index[1] * g.stride[1] + s.index[2]
            s.n = g.shape[2] if m.plain else min(<Py_ssize_t> SEGMENT, g.shape[2] - s.index[2])
            if not m.plain:
                if dual_half:
                    general_dual(m, &s, <real> steps.dual, dual)
                if primal_half:
                    general_primal(m, &s, steps, dual)
            elif volume and g.isotropic:  # constant flags let the compiler specialise the loops
                plain_row(m, &s, steps, dual_half, primal_half, dual, True, True)
            elif volume:
                plain_row(m, &s, steps, dual_half, primal_half, dual, True, False)
            elif g.isotropic:
                plain_row(m, &s, steps, dual_half, primal_half, dual, False, True)
            else:
                plain_row(m, &s, steps, dual_half, primal_half, dual, False, False)


cdef void run_band(const Problem* m, Py_ssize_t first, Py_ssize_t last, const Steps* steps,
                   Py_ssize_t depth, real* dual) noexcept nogil:
    # Iteration t covers the band less t slices at each seam, and one more in its primal half.
    cdef Py_ssize_t front, t, j
    cdef bint top = first == 0, bottom = last == m.slices
    for front in range(first, last + depth - 1):
        for t in range(depth):
            j = front - t
            if (first if top else first + t) <= j < (last if bottom else last - t):
                update(m, j, steps[t], True, top or j > first + t, dual)


cdef void run_seam(const Problem* m, Py_ssize_t seam, const Steps* steps, Py_ssize_t depth,
                   real* dual) noexcept nogil:
    cdef Py_ssize_t t, j
    for t in range(depth):
        for j in range(seam - t, seam + t + 1):
            update(m, j, steps[t], j < seam + t, True, dual)


def iterate(const real[:, :, :, ::1] x, real[::1] w, real[::1] dual,
            const real[:, :, :, :, ::1] weights, scales, Py_ssize_t coupled, bint isotropic,
            const real[::1] has_next, const double[:, ::1] table, Py_ssize_t cache, int threads):
    """Run one iteration for each row of `table`, with a wavefront of about `cache` bytes.

    `w` is followed by a finite sample, and `dual` is preceded by a slice of zeros.
    """
    cdef Problem m
    cdef Py_ssize_t band, bands, depth, done = 0, axes = len(scales)
    cdef const Steps* steps = <const Steps*> &table[0, 0]
    shape = (x.shape[1], x.shape[2], x.shape[3])
    m.grid = make_grid(x, weights, scales, coupled, isotropic, shape)
    m.operator = m.grid
    if not isotropic:
        m.operator.weight_channels = 0
        m.operator.scales = [1, 1, 1]
    m.plain = axes > 1 and coupled == 1 and weights is None
    m.slices = m.grid.segments if axes == 1 else m.grid.shape[3 - axes]
    m.x, m.weights, m.has_next = &x[0, 0, 0, 0], address(weights), &has_next[0]
    m.w = &w[0]

    cdef Py_ssize_t deepest = cache * m.slices // (w.shape[0] * (2 + axes) * sizeof(real)) - 1
    bands = max(min(threads, m.slices // 4), 1)
    deepest = max(min(deepest, (m.slices // bands - 1) // 4, 8), 1)
    with nogil:
        while done < table.shape[0]:
            depth = min(deepest, table.shape[0] - done)
            if bands == 1:
                run_band(&m, 0, m.slices, steps + done, depth, &dual[0])
            else:
                for band in prange(bands, num_threads=bands, schedule="static"):
                    run_band(&m, band * m.slices // bands, (band + 1) * m.slices // bands, steps + done,
                             depth, &dual[0])
                for band in prange(1, bands, num_threads=bands, schedule="static"):
                    run_seam(&m, band * m.slices // bands, steps + done, depth, &dual[0])
            done += depth
