"""Soft thresholds of groups, each with a threshold of its own."""

from cython.parallel cimport prange

from common cimport larger, pieces, real, sqrt, total

import numpy as np

cdef enum:
    STRIP = 512


cdef double shrink_strip(const real* x, Py_ssize_t members, Py_ssize_t apart, Py_ssize_t parts,
                         const double* weights, double factor, real* out, Py_ssize_t n) noexcept nogil:
    cdef double[STRIP] norms, terms
    cdef Py_ssize_t m, k, part, at
    for k in range(n):
        norms[k] = 0
    for m in range(members):
        for part in range(parts):
            for k in range(n):
                at = m * apart + k * parts + part
                norms[k] += <double> x[at] * x[at]
    for k in range(n):
        terms[k] = sqrt(norms[k])
        norms[k] = larger(terms[k] - factor * weights[k], 0.0) / larger(terms[k], 1e-300)
        terms[k] *= weights[k]
    for m in range(members if out else 0):
        for part in range(parts):
            for k in range(n):
                at = m * apart + k * parts + part
                out[at] = <real> (norms[k] * x[at])
    return total(&terms[0], n)


def groups(const real[:, :, :, ::1] x, const double[:, ::1] weights, double factor, real[:, :, :, ::1] out,
           int threads):
    """sum(weights * norms), with the norms of (outer, members, inner, parts) over members and parts.

    `out`, unless it is None, gets x with each norm lowered by `factor` times its weight.
    """
    cdef Py_ssize_t task, i, k, strips = pieces(x.shape[2], STRIP)
    cdef double[::1] sums = np.empty(x.shape[0] * strips)
    cdef bint wanted = out is not None
    for task in prange(sums.shape[0], nogil=True, num_threads=threads, schedule="static"):
        i, k = task // strips, task % strips * STRIP
        sums[task] = shrink_strip(&x[i, 0, k, 0], x.shape[1], x.shape[2] * x.shape[3], x.shape[3],
                                  &weights[i, k], factor, &out[i, 0, k, 0] if wanted else <real*> NULL,
                                  min(<Py_ssize_t> STRIP, x.shape[2] - k))
    return total(&sums[0], sums.shape[0])
