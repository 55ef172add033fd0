"""Shrinkage in sliding 8×8 DCT blocks, with the overlapping results averaged.

A tile is a strip of WIDTH block positions, one in each vector lane. Going down the strip, each row
of blocks is transformed, shrunk, transformed back and added to a ring of eight rows. A sample's
terms are added in the same order wherever the tiles are cut.
"""

from cython.parallel cimport prange
from libc.string cimport memset

from common cimport pieces, real
from shrinkage cimport shrink

cdef enum:
    WIDTH = 64
    KEPT = WIDTH - 7  # the samples that all eight of their block positions cover
    PITCH = WIDTH + 16
    BAND = 128


cdef struct Job:
    Py_ssize_t rows, columns, stride, phase
    double unit
    const void* x
    const void* pilot
    const void* levels
    const void* variances


cdef inline void forward(const real* x, Py_ssize_t step, real* restrict y, Py_ssize_t pitch,
                         Py_ssize_t n) noexcept nogil:
    # y[:8 * pitch:pitch] = dct(x[:8 * step:step]), at n neighbouring positions
    cdef real c1 = 0.4903926402016152, c2 = 0.46193976625564337, c3 = 0.4157348061512726
    cdef real c4 = 0.3535533905932738, c5 = 0.27778511650980114, c6 = 0.19134171618254492
    cdef real c7 = 0.09754516100806417, s0, s1, s2, s3, d0, d1, d2, d3
    cdef Py_ssize_t k
    for k in range(n):
        s0, d0 = x[k] + x[k + 7 * step], x[k] - x[k + 7 * step]
        s1, d1 = x[k + step] + x[k + 6 * step], x[k + step] - x[k + 6 * step]
        s2, d2 = x[k + 2 * step] + x[k + 5 * step], x[k + 2 * step] - x[k + 5 * step]
        s3, d3 = x[k + 3 * step] + x[k + 4 * step], x[k + 3 * step] - x[k + 4 * step]
        y[k] = c4 * ((s0 + s3) + (s1 + s2))
        y[k + 4 * pitch] = c4 * ((s0 + s3) - (s1 + s2))
        y[k + 2 * pitch] = c2 * (s0 - s3) + c6 * (s1 - s2)
        y[k + 6 * pitch] = c6 * (s0 - s3) - c2 * (s1 - s2)
        y[k + pitch] = c1 * d0 + c3 * d1 + c5 * d2 + c7 * d3
        y[k + 3 * pitch] = c3 * d0 - c7 * d1 - c1 * d2 - c5 * d3
        y[k + 5 * pitch] = c5 * d0 - c1 * d1 + c7 * d2 + c3 * d3
        y[k + 7 * pitch] = c7 * d0 - c5 * d1 + c3 * d2 - c1 * d3


cdef inline void inverse(const real* y, const real* weight, real* restrict x) noexcept nogil:
    # x = weight * idct(y), for eight rows of WIDTH
    cdef real c1 = 0.4903926402016152, c2 = 0.46193976625564337, c3 = 0.4157348061512726
    cdef real c4 = 0.3535533905932738, c5 = 0.27778511650980114, c6 = 0.19134171618254492
    cdef real c7 = 0.09754516100806417, a, b, p, q, y1, y3, y5, y7
    cdef real[4] s, d
    cdef Py_ssize_t k, i
    for k in range(WIDTH):
        a, b = c4 * (y[k] + y[k + 4 * WIDTH]), c4 * (y[k] - y[k + 4 * WIDTH])
        p, q = c2 * y[k + 2 * WIDTH] + c6 * y[k + 6 * WIDTH], c6 * y[k + 2 * WIDTH] - c2 * y[k + 6 * WIDTH]
        y1, y3, y5, y7 = y[k + WIDTH], y[k + 3 * WIDTH], y[k + 5 * WIDTH], y[k + 7 * WIDTH]
        s[0], s[1], s[2], s[3] = a + p, b + q, b - q, a - p
        d[0] = c1 * y1 + c3 * y3 + c5 * y5 + c7 * y7
        d[1] = c3 * y1 - c7 * y3 - c1 * y5 - c5 * y7
        d[2] = c5 * y1 - c1 * y3 + c7 * y5 + c3 * y7
        d[3] = c7 * y1 - c5 * y3 + c3 * y5 - c1 * y7
        for i in range(4):
            x[k + i * WIDTH] = weight[k] * (s[i] + d[i])
            x[k + (7 - i) * WIDTH] = weight[k] * (s[i] - d[i])


cdef inline void columns(const Job* job, const real* image, Py_ssize_t top, Py_ssize_t left,
                         real* found) noexcept nogil:
    """Transform the columns of the row of blocks at (top, left), scaled by the unit."""
    cdef Py_ssize_t k, n = min(<Py_ssize_t> PITCH - 8, job.columns - left)
    memset(found, 0, 8 * PITCH * sizeof(real))
    forward(image + top * job.columns + left, job.columns, found, PITCH, n)
    for k in range(8 * PITCH):
        found[k] *= <real> job.unit


cdef void block_row(const Job* job, Py_ssize_t top, Py_ssize_t left, real* sums,
                    real* weights) noexcept nogil:
    """Add one row of blocks to the rings, each block weighted by one over the noise it keeps."""
    cdef real[8 * PITCH] along, pilot
    cdef real[64 * WIDTH] c
    cdef real[8 * WIDTH] guide, parts, joined
    cdef real[WIDTH] level, weight, ones, cover
    cdef const real* variances = <const real*> job.variances
    cdef Py_ssize_t u, v, k, slot
    for k in range(WIDTH):
        level[k], ones[k], weight[k] = 1, 1, variances[0]
    if job.levels != NULL:
        for k in range(min(<Py_ssize_t> WIDTH, job.columns - 7 - left)):
            level[k] = (<const real*> job.levels)[(top + 4) * job.columns + left + 4 + k]
    columns(job, <const real*> job.x, top, left, &along[0])
    if job.pilot != NULL:
        columns(job, <const real*> job.pilot, top, left, &pilot[0])
    for u in range(8):
        forward(&along[u * PITCH], 1, &c[8 * u * WIDTH], WIDTH, WIDTH)
        if job.pilot != NULL:
            forward(&pilot[u * PITCH], 1, &guide[0], WIDTH, WIDTH)
        for v in range(1 if u == 0 else 0, 8):  # the mean is kept
            shrink(&c[(8 * u + v) * WIDTH], &guide[v * WIDTH], variances[8 * u + v], &level[0], &weight[0],
                   WIDTH, job.pilot != NULL)
    for k in range(WIDTH):
        weight[k] = variances[0] / weight[k]

    memset(joined, 0, sizeof(joined))
    memset(cover, 0, sizeof(cover))
    for u in range(8):
        inverse(&c[8 * u * WIDTH], &weight[0], &parts[0])
        for k in range(KEPT):
            for v in range(8):
                joined[u * WIDTH + k] += parts[v * WIDTH + k + 7 - v]
    for k in range(KEPT):
        for v in range(8):
            cover[k] += weight[k + 7 - v]
    inverse(&joined[0], &ones[0], &parts[0])
    for u in range(8):
        slot = (top + u) % 8 * WIDTH
        for k in range(WIDTH):
            sums[slot + k] += parts[u * WIDTH + k]
            weights[slot + k] += cover[k]


cdef void run_tile(const Job* job, Py_ssize_t first, Py_ssize_t left, real* out) noexcept nogil:
    cdef real[8 * WIDTH] sums, weights
    cdef Py_ssize_t top, k, slot, width = job.columns - 14
    memset(sums, 0, sizeof(sums))
    memset(weights, 0, sizeof(weights))
    for top in range(first, min(first + BAND + 7, job.rows - 7)):
        if top % job.stride == job.phase:
            block_row(job, top, left, &sums[0], &weights[0])
        slot = top % 8 * WIDTH
        if top >= first + 7:
            for k in range(min(<Py_ssize_t> KEPT, width - left)):
                out[(top - 7) * width + left + k] = sums[slot + k] / (weights[slot + k] * <real> job.unit)
        memset(&sums[slot], 0, WIDTH * sizeof(real))
        memset(&weights[slot], 0, WIDTH * sizeof(real))


def filter_blocks(const real[:, ::1] x, const real[:, ::1] pilot, const real[:, ::1] levels,
                  const real[::1] variances, double unit, Py_ssize_t stride, Py_ssize_t phase,
                  real[:, ::1] out, int threads):
    """Shrink an image that is padded by 7 all round; `out` gets the part inside the padding.

    Coefficient u of a block of unit * x is compared with variances[u] times the block's entry in
    `levels`, if given; all are positive. Without a pilot it is dropped unless its square is larger.
    With one it gets the Wiener gain for the pilot's coefficient. Only the rows of blocks whose
    number is `phase` modulo `stride`, at most 8, are used.
    """
    cdef Job job
    cdef Py_ssize_t tile, strips = pieces(out.shape[1], KEPT)
    job.rows, job.columns, job.stride, job.phase, job.unit = x.shape[0], x.shape[1], stride, phase, unit
    job.x, job.variances, job.pilot, job.levels = &x[0, 0], &variances[0], NULL, NULL
    if pilot is not None:
        job.pilot = &pilot[0, 0]
    if levels is not None:
        job.levels = &levels[0, 0]
    for tile in prange(pieces(out.shape[0], BAND) * strips, nogil=True, num_threads=threads,
                       schedule="dynamic"):
        run_tile(&job, tile // strips * BAND, tile % strips * KEPT, &out[0, 0])
