"""Band energies of small blocks under a separable transform, for the noise estimate."""

from cython.parallel cimport prange

from common cimport LANES, pieces, real, sqrt

cdef enum:
    MOST = 64  # samples in a block

# Each pass handles LANES blocks at once, one in each vector lane.


cdef void transform(const float* source, float* restrict target, const float* basis,
                    Py_ssize_t side, Py_ssize_t rest) noexcept nogil:
    # target = (basis @ source.reshape(side, rest, LANES)).swapaxes(0, 1); three passes restore the order
    cdef float[LANES] found
    cdef Py_ssize_t r, u, i, k
    for r in range(rest):
        for u in range(side):
            for k in range(LANES):
                found[k] = 0
            for i in range(side):
                for k in range(LANES):
                    found[k] += basis[u * side + i] * source[(i * rest + r) * LANES + k]
            for k in range(LANES):
                target[(r * side + u) * LANES + k] = found[k]


cdef double gather(const real[:, :, :, ::1] x, Py_ssize_t index, const Py_ssize_t* block, real scale,
                   float* lane) noexcept nogil:
    # Returns the block's first sample. The lane gets the scaled differences from it, for which
    # floats are enough whatever the data's offset and scale.
    cdef Py_ssize_t[3] corner
    cdef Py_ssize_t a, i, j, k, count
    cdef const real* row
    for a in range(2, -1, -1):
        count = x.shape[a + 1] // block[a]
        corner[a] = index % count * block[a]
        index //= count
    cdef real first = x[index, corner[0], corner[1], corner[2]]
    for i in range(block[0]):
        for j in range(block[1]):
            row = &x[index, corner[0] + i, corner[1] + j, corner[2]]
            for k in range(block[2]):
                lane[k * LANES] = <float> ((row[k] - first) * scale)
            lane += block[2] * LANES
    return first


cdef void measure(const real[:, :, :, ::1] x, Py_ssize_t first, const Py_ssize_t* block, real scale,
                  const float** bases, const Py_ssize_t* bands, double[:, ::1] out) noexcept nogil:
    cdef float[MOST * LANES] one, other
    cdef float* source = one
    cdef float* target = other
    cdef double* energy
    cdef double[LANES] offset
    cdef Py_ssize_t a, u, k, size = block[0] * block[1] * block[2]
    cdef Py_ssize_t n = min(<Py_ssize_t> LANES, out.shape[1] - first)
    for k in range(LANES):
        offset[k] = gather(x, first + min(k, n - 1), block, scale, source + k)
    for a in range(3):
        if block[a] > 1:
            transform(source, target, bases[a], block[a], size // block[a])
            source, target = target, source
    for k in range(n):
        out[0, first + k] = offset[k] + source[k] / sqrt(size) / scale
    for u in range(1, size):
        energy = &out[bands[u], first]
        for k in range(n):
            energy[k] += source[u * LANES + k] * source[u * LANES + k]


def band_energies(const real[:, :, :, ::1] x, const float[:, ::1] basis0, const float[:, ::1] basis1,
                  const float[:, ::1] basis2, const Py_ssize_t[::1] bands, double scale,
                  double[:, ::1] out, int threads):
    """Transform the whole blocks of each x[b], of at most 64 samples, by one DCT basis an axis.

    out[0, block] becomes the mean. Each other coefficient u is multiplied by `scale`, squared and
    added to out[bands[u], block].
    """
    cdef Py_ssize_t[3] block = [basis0.shape[0], basis1.shape[0], basis2.shape[0]]
    cdef const float* bases[3]
    cdef Py_ssize_t group
    bases[0], bases[1], bases[2] = &basis0[0, 0], &basis1[0, 0], &basis2[0, 0]
    for group in prange(pieces(out.shape[1], LANES), nogil=True, num_threads=threads, schedule="static"):
        measure(x, group * LANES, block, <real> scale, bases, &bands[0], out)
