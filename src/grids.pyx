"""Move images and volumes between a grid and one of half its sides.

Arrays are (channels, planes, rows, columns). The planes are halved only if the two arrays differ in them.
"""

from cython.parallel cimport prange

from common cimport real


cdef inline void halve_row(const real* a, const real* b, real share, bint first, real* restrict out,
                           Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n if first else 0):
        out[k] = 0
    for k in range(n):
        out[k] += (share * a[2 * k] + share * b[2 * k]) + (share * a[2 * k + 1] + share * b[2 * k + 1])


def halve(const real[:, :, :, ::1] x, real[:, :, :, ::1] out, int threads):
    """out = the means of blocks of x. A last odd sample is left out."""
    cdef Py_ssize_t row, c, i, j, plane, deep = 1 + (x.shape[1] != out.shape[1])
    cdef Py_ssize_t planes = out.shape[1], rows = out.shape[2]
    for row in prange(out.shape[0] * planes * rows, nogil=True, num_threads=threads, schedule="static"):
        c, i, j = row // rows // planes, row // rows % planes, row % rows
        for plane in range(deep):
            halve_row(&x[c, deep * i + plane, 2 * j, 0], &x[c, deep * i + plane, 2 * j + 1, 0],
                      <real> (0.25 / deep), plane == 0, &out[c, i, j, 0], out.shape[3])


cdef inline void repeat_row(const real* a, const real* b, real share, real offset, Py_ssize_t n,
                            real* restrict out, Py_ssize_t length) noexcept nogil:
    # out = repeat(share * a + b / 2 - offset, 2), with its last sample once more if `length` is odd
    cdef Py_ssize_t k
    for k in range(n):
        out[2 * k] = out[2 * k + 1] = share * a[k] + b[k] / 2 - offset
    out[length - 1] = out[2 * n - 1]


cdef inline void spread_row(const real* x, Py_ssize_t n, real* restrict out,
                            Py_ssize_t length) noexcept nogil:
    cdef Py_ssize_t k
    out[0], out[length - 1] = x[0] / 2, 0
    for k in range(n - 1):
        out[2 * k + 1], out[2 * k + 2] = x[k], x[k] / 2 + x[k + 1] / 2
    out[2 * n - 1] = x[n - 1]


def enlarge(const real[:, :, :, ::1] x, int axis, double offset, real[:, :, :, ::1] out, int threads):
    """out = each sample of x, less `offset`, repeated over its block.

    Along `axis`, which counts from the planes and may be -1 for none, x is a flow from each block to the
    next, and zero at the end. There the flow within a block is the mean of those at its two sides.
    """
    cdef Py_ssize_t row, c, i, j, down, deep = 1 + (x.shape[1] != out.shape[1])
    cdef Py_ssize_t planes = out.shape[1], rows = out.shape[2], place, back
    cdef const real* source
    for row in prange(out.shape[0] * planes * rows, nogil=True, num_threads=threads, schedule="static"):
        c, i, j = row // rows // planes, row // rows % planes, row % rows
        down, back = min(j // 2, x.shape[2] - 1), x.shape[3] * (x.shape[2] if axis == 0 else 1)
        source, place = &x[c, min(i // deep, x.shape[1] - 1), down, 0], i if axis == 0 else j
        if axis == 2:
            spread_row(source, x.shape[3], &out[c, i, j, 0], out.shape[3])
        elif axis < 0 or place % 2 or place // 2 >= x.shape[1 + axis]:
            repeat_row(source, source, <real> 0.5, <real> offset, x.shape[3], &out[c, i, j, 0], out.shape[3])
        else:
            repeat_row(source - back if place else source, source, <real> (0.5 if place else 0), <real> 0,
                       x.shape[3], &out[c, i, j, 0], out.shape[3])
