"""Hyperplane steps of the default filtered variation of images: the eight non-constant 3×3 DCT filters.

This is `filters.step` for one bank. The filters are separable, and their outputs never leave the registers,
which takes a fraction of the time. Arrays are (images, rows, columns). The transforms are left unscaled, and
`scale` makes up for that. Doubling is exact, so the fused multiply-adds round alike in every build.
"""

from cython.parallel cimport prange
from libc.math cimport sqrt
from libc.string cimport memset

from common cimport LANES, magnitude, pieces, real, total
from registers cimport (clipped, doubles, floats, inlined, lanes_of, moved, multiply_add, preceding, splat,
                        vector)

cdef enum:
    KEPT = 512  # the columns of a tile
    PITCH = KEPT + 3 * LANES
    BAND = 64  # its rows


cdef inline double scale(int u, int v) noexcept nogil:
    # The factor that makes coefficient (u, v) that of the orthonormal transform.
    return sqrt(1.0 / ((6 if u == 2 else 3 - u) * (6 if v == 2 else 3 - v)))


cdef inline void forward(real a, real b, real c, real* y) noexcept nogil:
    # y[:3] = dct([a, b, c]) * sqrt([3, 2, 6])
    y[0], y[1], y[2] = (a + c) + b, a - c, (a + c) - (b + b)


cdef inline void down(const real* x, Py_ssize_t stride, Py_ssize_t n, real* restrict out) noexcept nogil:
    # out[:3, :n] = forward(x[:3, :n], axis=0)
    cdef real[3] y
    cdef Py_ssize_t k
    for k in range(n):
        forward(x[k], x[k + stride], x[k + 2 * stride], &y[0])
        out[k], out[PITCH + k], out[2 * PITCH + k] = y[0], y[1], y[2]


cdef inline inlined flux(const vector* line, vector bound, double rate, int u, vector* earlier,
                         vector* out) noexcept nogil:
    """What the three filters of vertical frequency u send to each column of a register.

    `earlier` holds what is passed on from the register to the left.
    """
    cdef vector[3] y
    cdef vector a = line[0], b = moved(line, 1)[0], c = moved(line, 2)[0], minus_two = splat(line, -2)
    cdef int v
    y[0], y[1], y[2] = (a + c) + b, a - c, multiply_add(minus_two, b, a + c)
    for v in range(u == 0, 3):
        y[v] = splat(line, rate * (scale(u, v) * scale(u, v))) * y[v]
        y[v] = clipped(y[v], splat(line, scale(u, v)) * bound)
    a, b = (y[0] + y[2], multiply_add(minus_two, y[2], y[0])) if u else (y[2], minus_two * y[2])
    b = preceding(earlier[0], a - y[1]) + b
    out[0] = preceding(earlier[1], b) + (a + y[1])
    earlier[0], earlier[1] = a - y[1], b


cdef inline void finish(const real* parts, const real* x, real* restrict pending, real* restrict out,
                        Py_ssize_t n) noexcept nogil:
    """Subtract from a row what the filters that start in it, and the two rows above, send there."""
    cdef real a, b, c
    cdef Py_ssize_t k
    for k in range(n):
        a, b, c = parts[k], parts[PITCH + k], parts[2 * PITCH + k]
        out[k] = x[k] - (pending[k] + ((a + c) + b))
        pending[k], pending[PITCH + k] = pending[PITCH + k] + (a - (c + c)), (a + c) - b


cdef inline void fluxes(const vector* lines, const vector* bounds, double rate, Py_ssize_t n,
                        vector* parts) noexcept nogil:
    cdef vector[6] earlier
    cdef Py_ssize_t k
    for k in range(6):
        earlier[k] = splat(lines, 0)
    for k in range(pieces(n, lanes_of(lines))):
        flux(lines + k, bounds[k], rate, 0, &earlier[0], parts + k)
        flux(moved(lines + k, PITCH), bounds[k], rate, 1, &earlier[2], moved(parts + k, PITCH))
        flux(moved(lines + k, 2 * PITCH), bounds[k], rate, 2, &earlier[4], moved(parts + k, 2 * PITCH))


cdef void step_tile(const real* x, const real* noise_map, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t top,
                    Py_ssize_t left, double rate, real length, real* out) noexcept nogil:
    cdef real[10 * PITCH + LANES] scratch
    cdef real* lines = &scratch[-<size_t> &scratch[0] % 64 // sizeof(real)]  # on a cache line
    cdef real* parts = lines + 3 * PITCH
    cdef real* pending = lines + 6 * PITCH
    cdef real* bounds = lines + 8 * PITCH
    cdef real* spare = lines + 9 * PITCH
    cdef Py_ssize_t row, k, at, first = max(left - <Py_ssize_t> LANES, 0), end = min(left + KEPT, columns)
    cdef Py_ssize_t n = min(end, columns - 2) - first  # the filters that fit; the others' bounds stay zero
    memset(scratch, 0, sizeof(scratch))
    for k in range(n):
        bounds[k] = length
    for row in range(max(top - 2, 0), min(top + BAND, rows)):
        at = row * columns
        if row < rows - 2 and n > 0:
            down(x + at + first, columns, n + 2, lines)
            for k in range(n if noise_map != NULL else 0):
                bounds[k] = length * noise_map[at + first + k]
            if real is float:
                fluxes(<floats*> lines, <floats*> bounds, rate, end - first, <floats*> parts)
            else:
                fluxes(<doubles*> lines, <doubles*> bounds, rate, end - first, <doubles*> parts)
        else:
            memset(parts, 0, 3 * PITCH * sizeof(real))
        finish(parts + left - first, x + at + left, pending, out + at + left if row >= top else spare,
               end - left)


cdef double measure_tile(const real* x, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t top,
                         Py_ssize_t left) noexcept nogil:
    cdef real[3 * PITCH] lines
    cdef real[KEPT] sums
    cdef real[3] y
    cdef real a, b, c
    cdef Py_ssize_t row, k, u, n = min(<Py_ssize_t> KEPT, columns - 2 - left)
    # Whole registers are quicker than a remainder, so the lines are filled up, and the excess is not added.
    cdef Py_ssize_t filled = pieces(n, LANES) * LANES
    memset(sums, 0, sizeof(sums))
    memset(lines, 0, sizeof(lines))
    for row in range(top, min(top + BAND, rows - 2 if n > 0 else 0)):
        down(x + row * columns + left, columns, n + 2, &lines[0])
        for u in range(3):
            a, b, c = scale(u, 0) * (u > 0), scale(u, 1), scale(u, 2)
            for k in range(filled):
                forward(lines[u * PITCH + k], lines[u * PITCH + k + 1], lines[u * PITCH + k + 2], &y[0])
                sums[k] += a * magnitude(y[0]) + b * magnitude(y[1]) + c * magnitude(y[2])
    return total(&sums[0], max(n, 0))


def step(const real[:, :, ::1] x, double rate, double length, const real[:, :, ::1] noise_map,
         real[:, :, ::1] out, int threads):
    """out = x - H.T @ clip(rate * H @ x, -length, length), in another array; a noise map scales length."""
    cdef Py_ssize_t tile, image, strips = pieces(x.shape[2], KEPT), each = pieces(x.shape[1], BAND) * strips
    cdef bint even = noise_map is None
    for tile in prange(x.shape[0] * each, nogil=True, num_threads=threads, schedule="static"):
        image = tile // each
        step_tile(&x[image, 0, 0], <const real*> NULL if even else &noise_map[image, 0, 0], x.shape[1],
                  x.shape[2], tile % each // strips * BAND, tile % strips * KEPT, rate, <real> length,
                  &out[image, 0, 0])


def value(const real[:, :, ::1] x, double[::1] costs, int threads):
    """abs(H @ x).sum(), to about the precision of x; `costs` is scratch, with an entry for each image."""
    cdef Py_ssize_t image, tile, strips = pieces(x.shape[2], KEPT)
    for image in prange(x.shape[0], nogil=True, num_threads=threads, schedule="static"):
        costs[image] = 0
        for tile in range(pieces(x.shape[1], BAND) * strips):
            costs[image] += measure_tile(&x[image, 0, 0], x.shape[1], x.shape[2], tile // strips * BAND,
                                         tile % strips * KEPT)
    return total(&costs[0], x.shape[0])
