"""The noise at each sample: its variance, its skewness, and a draw with that skewness. Arrays are flat."""

from cython.parallel cimport prange

from common cimport larger, magnitude, pieces, real, root, smaller, total

import numpy as np

cdef enum:
    STRIP = 512


cdef struct Line:
    double anchor, unit, base, slope, floor


cdef void line_strip(const real* x, Line line, const real[:, ::1] bends, real shift, real* out,
                     Py_ssize_t n) noexcept nogil:
    cdef real[STRIP] u, y
    cdef real knot, bend, zero = 0
    cdef Py_ssize_t i, k
    for k in range(n):
        u[k] = (x[k] - <real> line.anchor) / <real> line.unit + shift
        y[k] = <real> line.base + <real> line.slope * u[k]
    for i in range(bends.shape[0]):
        knot, bend = bends[i, 0], bends[i, 1]
        for k in range(n):
            y[k] += bend * larger(u[k] - knot, zero)
    for k in range(n):
        out[k] = larger(y[k], <real> line.floor)


cdef void variance_strip(const real* x, Line line, const real[:, ::1] bends, bint rooted, real* out,
                         Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    line_strip(x, line, bends, <real> 0, out, n)
    for k in range(n if rooted else 0):
        out[k] = root(out[k])


def broken_line(const real[::1] x, Line line, const real[:, ::1] bends, bint rooted, real[::1] out,
                int threads):
    """out = max(base + slope * u + sum(bend * max(u - knot, 0) for knot, bend in bends), floor), or its root

    Here u = (x - anchor) / unit, and out may be x.
    """
    cdef Py_ssize_t i, n = x.shape[0]
    if out.shape[0] != n or bends.shape[1] != 2:
        raise ValueError("the arrays differ in length")
    for i in prange(pieces(n, STRIP), nogil=True, num_threads=threads, schedule="static"):
        variance_strip(&x[i * STRIP], line, bends, rooted, &out[i * STRIP],
                       min(<Py_ssize_t> STRIP, n - i * STRIP))


cdef void rise_strip(const real* x, Line line, const real[:, ::1] bends, real step, real factor, real* out,
                     Py_ssize_t n) noexcept nogil:
    cdef real[STRIP] before
    cdef Py_ssize_t k
    line_strip(x, line, bends, <real> 0, &before[0], n)
    line_strip(x, line, bends, step, out, n)
    for k in range(n):
        out[k] = factor * larger(out[k] - before[k], <real> 0)


def rise(const real[::1] x, Line line, const real[:, ::1] bends, double step, double factor, real[::1] out,
         int threads):
    """out = factor * max(f(u + step) - f(u), 0), for the `broken_line` f; out may be x."""
    cdef Py_ssize_t i, n = x.shape[0]
    for i in prange(pieces(n, STRIP), nogil=True, num_threads=threads, schedule="static"):
        rise_strip(&x[i * STRIP], line, bends, <real> step, <real> factor, &out[i * STRIP],
                   min(<Py_ssize_t> STRIP, n - i * STRIP))


cdef void skew_strip(const real* events, const real* noise_map, real scale, real least, real* restrict out,
                     double* found, Py_ssize_t n) noexcept nogil:
    cdef real[3][STRIP] terms
    cdef real local, event
    cdef Py_ssize_t k
    for k in range(n):
        local, event = larger(noise_map[k], least), scale * events[k]
        terms[0][k], terms[1][k], terms[2][k] = local * local, event * local, event * local * local
        out[k] = event / local
    for k in range(3):
        found[k] = total(&terms[k][0], n)


def skewness(const real[::1] events, double scale, const real[::1] noise_map, double least, real[::1] out,
             int threads):
    """With e = scale * events and m = max(noise_map, least): out = e / m; return sums of m², e m, e m²."""
    cdef Py_ssize_t i, n = events.shape[0]
    found = np.empty((pieces(n, STRIP), 3))
    cdef double[:, ::1] sums = found
    for i in prange(sums.shape[0], nogil=True, num_threads=threads, schedule="static"):
        skew_strip(&events[i * STRIP], &noise_map[i * STRIP], <real> scale, <real> least, &out[i * STRIP],
                   &sums[i, 0], min(<Py_ssize_t> STRIP, n - i * STRIP))
    return found.sum(axis=0).tolist()


cdef void jump_strip(const float* uniform, const real* skew, real scale, real most, real* restrict out,
                     Py_ssize_t n) noexcept nogil:
    cdef real half, jump, value
    cdef Py_ssize_t k
    for k in range(n):
        half = smaller(magnitude(skew[k]) * scale, most)
        jump = half + root(half * half + 1)
        value = jump if uniform[k] * (jump * jump + 1) < 1 else -1 / jump
        out[k] = -value if skew[k] < 0 else value


def jumps(const float[:, ::1] uniform, const real[::1] skew, double scale, double most, real[:, ::1] out,
          int threads):
    """Turn each row of uniform numbers into draws of two values, with unit variance and no mean.

    Their skewness is scale * skew, up to twice `most`.
    """
    cdef Py_ssize_t i, row, n = skew.shape[0]
    for i in prange(pieces(n, STRIP), nogil=True, num_threads=threads, schedule="static"):
        for row in range(out.shape[0]):
            jump_strip(&uniform[row, i * STRIP], &skew[i * STRIP], <real> (scale / 2), <real> most,
                       &out[row, i * STRIP], min(<Py_ssize_t> STRIP, n - i * STRIP))
