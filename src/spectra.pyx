"""Spectra and moments of small blocks, for the noise estimate."""

from cython.parallel cimport prange

from common cimport LANES, pieces, real

cdef enum:
    MOST = 1024  # samples in a block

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


cdef double gather(const real[:, :, :, ::1] x, const Py_ssize_t* corner, const Py_ssize_t* block, real scale,
                   float* lane) noexcept nogil:
    # Returns the block's first sample. The lane gets the scaled differences from it, for which
    # floats are enough whatever the data's offset and scale.
    cdef Py_ssize_t i, j, k
    cdef const real* row
    cdef real first = x[corner[0], corner[1], corner[2], corner[3]]
    for i in range(block[0]):
        for j in range(block[1]):
            row = &x[corner[0], corner[1] + i, corner[2] + j, corner[3]]
            for k in range(block[2]):
                lane[k * LANES] = <float> ((row[k] - first) * scale)
            lane += block[2] * LANES
    return first


cdef void centre(float* x, Py_ssize_t size, float* restrict mean, double* restrict second,
                 double* restrict fourth) noexcept nogil:
    # mean = x.mean(0); x -= mean; second = (x ** 2).sum(0); fourth = (x ** 4).sum(0)
    cdef Py_ssize_t u, k
    cdef double square
    for k in range(LANES):
        mean[k], second[k], fourth[k] = 0, 0, 0
    for u in range(size):
        for k in range(LANES):
            mean[k] += x[u * LANES + k]
    for k in range(LANES):
        mean[k] /= size
    for u in range(size):
        for k in range(LANES):
            x[u * LANES + k] -= mean[k]
            square = x[u * LANES + k] * x[u * LANES + k]
            second[k] += square
            fourth[k] += square * square


cdef void measure(const real[:, :, :, ::1] x, const Py_ssize_t[:, ::1] corners, Py_ssize_t first,
                  const Py_ssize_t* block, real scale, const float** bases, double[:, ::1] moments,
                  float[:, ::1] energies) noexcept nogil:
    cdef float[MOST * LANES] one, other
    cdef float* source = one
    cdef float* target = other
    cdef float* energy
    cdef float[LANES] mean
    cdef double[LANES] offset, second, fourth
    cdef Py_ssize_t a, u, k, size = block[0] * block[1] * block[2]
    cdef Py_ssize_t n = min(<Py_ssize_t> LANES, corners.shape[0] - first)
    for k in range(LANES):
        offset[k] = gather(x, &corners[first + min(k, n - 1), 0], block, scale, source + k)
    centre(source, size, mean, second, fourth)
    for k in range(n):
        moments[0, first + k] = offset[k] + <double> mean[k] / scale
        moments[1, first + k] = size * fourth[k] / (second[k] * second[k]) if fourth[k] > 0 else 0
    for a in range(3):
        if block[a] > 1:
            transform(source, target, bases[a], block[a], size // block[a])
            source, target = target, source
    for u in range(1, size):
        energy = &energies[u - 1, first]
        for k in range(n):
            energy[k] = source[u * LANES + k] * source[u * LANES + k]


def block_spectra(const real[:, :, :, ::1] x, const Py_ssize_t[:, ::1] corners, const float[:, ::1] basis0,
                  const float[:, ::1] basis1, const float[:, ::1] basis2, double scale,
                  double[:, ::1] moments, float[:, ::1] energies, int threads):
    """Transform the block of x that starts at each row of `corners`, by one DCT basis an axis.

    moments[:, block] = its mean, and its kurtosis or zero if it is constant
    energies[:, block] = (scale * coefficients.ravel()[1:]) ** 2
    """
    cdef Py_ssize_t[3] block = [basis0.shape[0], basis1.shape[0], basis2.shape[0]]
    cdef const float* bases[3]
    cdef Py_ssize_t group
    if block[0] * block[1] * block[2] > MOST:
        raise ValueError(f"a block holds at most {MOST} samples")
    bases[0], bases[1], bases[2] = &basis0[0, 0], &basis1[0, 0], &basis2[0, 0]
    for group in prange(pieces(corners.shape[0], LANES), nogil=True, num_threads=threads, schedule="static"):
        measure(x, corners, group * LANES, block, <real> scale, bases, moments, energies)
