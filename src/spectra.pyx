"""Spectra and moments of small blocks, and weighted sums of their energies, for the noise estimate.

Blocks come in groups of LANES, one in each vector lane, so energies are (groups, coefficients, LANES).
The last group repeats its last block.
"""

from cython.parallel cimport prange
from libc.float cimport FLT_MIN
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from common cimport LANES, larger, pieces, real, sqrt, total
from lanes cimport gather, lanes
from registers cimport FLOATS, floats, maximum, splat

cdef enum:
    MOST = 1024  # samples in a block
    FARTHEST = 1 << 30  # the largest offset within a batch that fits an int


cdef inline void transform_line(const floats* x, Py_ssize_t step, floats* y, const float* basis,
                                Py_ssize_t side, floats* sums, floats* differences) noexcept nogil:
    # y = basis @ x. Even rows of the basis are symmetric and odd ones antisymmetric, which halves the work.
    cdef Py_ssize_t u, i
    cdef floats found
    for i in range(side // 2):
        sums[i] = x[i * step] + x[(side - 1 - i) * step]
        differences[i] = x[i * step] - x[(side - 1 - i) * step]
    for u in range(side):
        found = basis[u * side] * (differences[0] if u % 2 else sums[0])
        for i in range(1, side // 2):
            found = found + basis[u * side + i] * (differences[i] if u % 2 else sums[i])
        if side % 2:
            found = found + basis[u * side + side // 2] * x[side // 2 * step]
        y[u * (LANES // FLOATS)] = found


cdef void transform(const floats* source, floats* target, const float* basis, Py_ssize_t side,
                    Py_ssize_t rest) noexcept nogil:
    # target = (basis @ source.reshape(side, rest, LANES)).swapaxes(0, 1); three passes restore the order
    cdef floats[8] s, d
    cdef floats[MOST] spare
    cdef floats* line
    cdef Py_ssize_t k, each = LANES // FLOATS
    for k in range(rest * each):
        line = target + k // each * side * each + k % each
        if side == 8:  # constant sides let the compiler keep a line in registers
            transform_line(source + k, rest * each, line, basis, 8, s, d)
        elif side == 16:
            transform_line(source + k, rest * each, line, basis, 16, s, d)
        else:
            transform_line(source + k, rest * each, line, basis, side, spare, spare + MOST // 2)


cdef void load_blocks(const real* x, const Py_ssize_t* starts, const Py_ssize_t* strides,
                      const Py_ssize_t* block, real scale, bint in_fours, float* found) noexcept nogil:
    # Each lane gets the scaled differences from its block's first sample, for which floats are enough
    # whatever the data's offset and scale.
    cdef Py_ssize_t row, k, lane, part, i
    cdef const real* line
    cdef real[LANES] first
    cdef int[LANES] near
    cdef lanes[4] four
    for lane in range(LANES):
        first[lane] = x[starts[lane]]
        if real is float:
            near[lane] = <int> starts[lane]
    for row in range(block[0] * block[1]):
        line = x + row // block[1] * strides[0] + row % block[1] * strides[1]
        if real is float and in_fours:
            for k in range(block[2] // 4):
                for part in range(LANES // FLOATS):
                    gather(<const float*> line + 4 * k, near + part * FLOATS, four)
                    for i in range(4):
                        (<floats*> (found + (4 * k + i) * LANES))[part] = (
                            (<floats> four[i] - (<floats*> first)[part]) * <float> scale)
        else:
            for lane in range(LANES):
                for k in range(block[2]):
                    found[k * LANES + lane] = <float> ((line[starts[lane] + k] - first[lane]) * scale)
        found += block[2] * LANES


cdef void centre(floats* x, Py_ssize_t size, floats* found) noexcept nogil:
    # x -= x.mean(0); found = that mean, and with s = (x ** 2).sum(0):
    # s, (x ** 3).sum(0) / s, (x ** 4).sum(0) / s ** 2
    cdef Py_ssize_t u, each = LANES // FLOATS
    cdef floats middle = splat(x, 0), second = middle, third = middle, fourth = middle, inverse, share
    for u in range(size):
        middle = middle + x[u * each]
    middle = middle / splat(x, size)
    for u in range(size):
        x[u * each] = x[u * each] - middle
        second = second + x[u * each] * x[u * each]
    inverse = splat(x, 1) / maximum(second, splat(x, FLT_MIN))
    for u in range(size):
        share = x[u * each] * x[u * each] * inverse
        third, fourth = third + share * x[u * each], fourth + share * share
    found[0], found[each], found[2 * each], found[3 * each] = middle, second, third, fourth


cdef void measure(const real[:, :, :, ::1] x, const Py_ssize_t[:, ::1] corners, Py_ssize_t first,
                  const Py_ssize_t* block, real scale, const float** bases, double[:, ::1] moments,
                  float* energies) noexcept nogil:
    cdef float[(2 * MOST + 1) * LANES] room
    cdef float* source = room + (-<size_t> room) % (LANES * sizeof(float)) // sizeof(float)
    cdef Py_ssize_t a, k, size = block[0] * block[1] * block[2]
    cdef float* target = source + size * LANES
    cdef float[4][LANES] sums
    cdef Py_ssize_t[LANES] starts
    cdef Py_ssize_t[2] strides = [x.shape[2] * x.shape[3], x.shape[3]]
    cdef Py_ssize_t n = min(<Py_ssize_t> LANES, corners.shape[0] - first)
    cdef const Py_ssize_t* corner
    cdef const real* data = &x[0, 0, 0, 0]
    for k in range(LANES):
        corner = &corners[first + min(k, n - 1), 0]
        starts[k] = &x[corner[0], corner[1], corner[2], corner[3]] - data
    load_blocks(data, starts, strides, block, scale,
                block[2] % 4 == 0 and x.shape[0] * x.shape[1] * strides[0] < FARTHEST, source)
    for k in range(LANES // FLOATS):
        centre(<floats*> source + k, size, <floats*> sums[0] + k)
    for k in range(n):
        moments[0, first + k] = data[starts[k]] + <double> sums[0][k] / scale
        moments[1, first + k] = sums[2][k] / sqrt(<double> sums[1][k] / size) if sums[1][k] else 0
        moments[2, first + k] = size * sums[3][k]
    for a in range(3):
        if block[a] > 1:
            transform(<floats*> source, <floats*> target, bases[a], block[a], size // block[a])
            source, target = target, source
    for k in range((size - 1) * LANES):
        energies[k] = source[LANES + k] * source[LANES + k]


def block_spectra(const real[:, :, :, ::1] x, const Py_ssize_t[:, ::1] corners, const float[:, ::1] basis0,
                  const float[:, ::1] basis1, const float[:, ::1] basis2, double scale,
                  double[:, ::1] moments, float[:, :, ::1] energies, int threads):
    """Transform the block of x that starts at each row of `corners`, by one DCT basis an axis.

    moments[:, block] = its mean; its skewness and kurtosis, or zeros if it is constant
    energies[block // 16, :, block % 16] = (scale * coefficients.ravel()[1:]) ** 2
    """
    cdef Py_ssize_t[3] block = [basis0.shape[0], basis1.shape[0], basis2.shape[0]]
    cdef const float* bases[3]
    cdef Py_ssize_t group
    if not 1 < block[0] * block[1] * block[2] <= MOST:
        raise ValueError(f"a block holds from 2 to {MOST} samples")
    bases[0], bases[1], bases[2] = &basis0[0, 0], &basis1[0, 0], &basis2[0, 0]
    for group in prange(pieces(corners.shape[0], LANES), nogil=True, num_threads=threads, schedule="static"):
        measure(x, corners, group * LANES, block, <real> scale, bases, moments, &energies[group, 0, 0])


def block_shares(const unsigned char[:, :, :, ::1] marks, const Py_ssize_t[:, ::1] corners, block,
                 double[::1] out):
    """out = the mean of the marks, which are 0 or 1, in the block that starts at each row of `corners`"""
    cdef Py_ssize_t[3] sides = block
    cdef Py_ssize_t b, i, j, k, count
    cdef const unsigned char* row
    cdef uint64_t eight
    with nogil:
        for b in range(corners.shape[0]):
            count = 0
            for i in range(sides[0]):
                for j in range(sides[1]):
                    row = &marks[corners[b, 0], corners[b, 1] + i, corners[b, 2] + j, corners[b, 3]]
                    for k in range(sides[2] // 8):  # the product's top byte is the sum of the eight
                        memcpy(&eight, row + 8 * k, 8)
                        count += <Py_ssize_t> (eight * 0x0101010101010101ULL >> 56)
                    for k in range(sides[2] % 8):
                        count += row[sides[2] - 1 - k]
            out[b] = <double> count / (sides[0] * sides[1] * sides[2])


cdef inline void band(const float* energies, const float* weights, Py_ssize_t n, float* found) noexcept nogil:
    # found = weights @ energies, for one group. Four running sums hide the latency of an addition.
    cdef Py_ssize_t part, c, i, each = LANES // FLOATS
    cdef const floats* lane
    cdef floats[4] sums
    for part in range(each):
        lane = <const floats*> energies + part
        sums[0] = sums[1] = sums[2] = sums[3] = splat(lane, 0)
        for c in range(n // 4):
            for i in range(4):
                sums[i] = sums[i] + weights[4 * c + i] * lane[(4 * c + i) * each]
        for c in range(n - n % 4, n):
            sums[0] = sums[0] + weights[c] * lane[c * each]
        (<floats*> found)[part] = (sums[0] + sums[1]) + (sums[2] + sums[3])


def bands(const float[:, :, ::1] energies, const float[:, ::1] weights, double[:, ::1] out, int threads):
    """out[row, block] = weights[row] @ the block's energies"""
    cdef Py_ssize_t group, row
    for group in prange(energies.shape[0], nogil=True, num_threads=threads, schedule="static"):
        for row in range(weights.shape[0]):
            store_band(&energies[group, 0, 0], &weights[row, 0], weights.shape[1], &out[row, group * LANES],
                       min(<Py_ssize_t> LANES, out.shape[1] - group * LANES))


cdef void store_band(const float* energies, const float* weights, Py_ssize_t n, double* out,
                     Py_ssize_t blocks) noexcept nogil:
    cdef float[LANES] found
    cdef Py_ssize_t k
    band(energies, weights, n, found)
    for k in range(blocks):
        out[k] = found[k]


cdef void add_group(const float* energies, Py_ssize_t n, const double* factors, Py_ssize_t blocks,
                    const float* whitening, float* restrict sums) noexcept nogil:
    cdef float[LANES] factor, size
    cdef float scaled
    cdef Py_ssize_t c, k
    cdef bint wanted = False
    for k in range(LANES):
        factor[k] = <float> factors[k] if k < blocks else 0
        wanted |= factor[k] != 0
    if wanted and whitening == NULL:
        for c in range(n):
            for k in range(LANES):
                sums[c * LANES + k] += factor[k] * energies[c * LANES + k]
    elif wanted:
        band(energies, whitening, n, size)
        for k in range(LANES):
            factor[k] = (factor[k] != 0) / larger(size[k], <float> FLT_MIN)
        for c in range(n):
            for k in range(LANES):
                scaled = factor[k] * whitening[c] * energies[c * LANES + k]
                sums[c * LANES + k] += scaled
                sums[(n + c) * LANES + k] += scaled * scaled


def totals(const float[:, :, ::1] energies, const double[::1] factors, const float[::1] whitening,
           float[:, :, ::1] sums, double[:, ::1] out):
    """out[0] = (factors * energies).sum(blocks); `sums` is zeroed scratch, (*out.shape, 16).

    With `whitening`, the factors only pick blocks. Each one's whitened energies are divided by their sum;
    out[0] adds these up, and out[1] their squares.
    """
    cdef Py_ssize_t group, row, c
    cdef const float* weights = NULL
    if whitening is not None:
        weights = &whitening[0]
    with nogil:
        for group in range(energies.shape[0]):
            add_group(&energies[group, 0, 0], energies.shape[1], &factors[group * LANES],
                      factors.shape[0] - group * LANES, weights, &sums[0, 0, 0])
        for row in range(out.shape[0]):
            for c in range(out.shape[1]):
                out[row, c] = total(&sums[row, c, 0], LANES)
