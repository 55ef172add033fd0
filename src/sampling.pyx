"""Small measurements of the data that calibration samples. Arrays are (channels, planes, rows, columns)."""

from cython.parallel cimport prange, threadid
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.math cimport INFINITY, NAN, log, rint
from libc.string cimport memmove, memset

from common cimport LANES, larger, magnitude, pieces, real, root, smaller, total
from scratch cimport allocate, release

cdef enum:
    LONGEST = 2048  # the side of a box that `leans` reads
    FEW = 128  # the most values that `densest_half` takes

# Values lie on a grid if their gaps are within this share of whole steps.
cdef double OFF_GRID = 0.05
# A step is at least this many roundings of the largest value, which lets 16 bits pass in single precision.
cdef double ROUNDINGS = 48


def leans(const real[:, :, :, :] x, const Py_ssize_t[:, ::1] corners, sides, const double[:, :, ::1] weights):
    """Along each axis, the sum over boxes of x times weights[box, axis]; None if all samples are equal.

    The weights along an axis add up to zero.
    """
    cdef Py_ssize_t[3] n = sides
    cdef Py_ssize_t box, c, i, j, k, step = x.strides[3] // <Py_ssize_t> sizeof(real)
    cdef double[LONGEST] line, columns
    cdef double across = 0, down = 0, along = 0, row_sum
    cdef double first = x[0, corners[0, 0], corners[0, 1], corners[0, 2]]
    cdef const real* row
    cdef bint varies = False
    if n[2] > LONGEST:
        raise ValueError("the boxes are too long")
    for box in range(corners.shape[0]):
        memset(columns, 0, n[2] * sizeof(double))
        for i in range(n[0]):
            for j in range(n[1]):
                row_sum = 0
                for c in range(x.shape[0]):
                    row = &x[c, corners[box, 0] + i, corners[box, 1] + j, corners[box, 2]]
                    for k in range(n[2]):
                        line[k] = row[k * step] - first
                        columns[k] += line[k]
                    for k in range(0 if varies else n[2]):
                        varies |= line[k] != 0
                    row_sum += total(&line[0], n[2])
                across, down = across + weights[box, 0, i] * row_sum, down + weights[box, 1, j] * row_sum
        for k in range(n[2]):
            along += weights[box, 2, k] * columns[k]
    return (across, down, along) if varies else None


def all_vary(const real[:, :, :, :, ::1] patches):
    """Whether each of (channels, patches, ...) is other than constant in some channel."""
    cdef Py_ssize_t p
    for p in range(patches.shape[1]):
        if not patch_varies(&patches[0, p, 0, 0, 0], patches.shape[0], patches.shape[1],
                            patches.shape[2] * patches.shape[3] * patches.shape[4]):
            return False
    return True


cdef bint patch_varies(const real* x, Py_ssize_t channels, Py_ssize_t patches, Py_ssize_t n) noexcept:
    cdef Py_ssize_t _channel, k
    for _channel in range(channels):
        for k in range(1, n):
            if x[k] != x[0]:
                return True
        x += patches * n
    return False


def densest_half(const real[:] values):
    """The narrowest range that holds over half of the distinct ones of a few values."""
    cdef double[FEW] levels
    cdef Py_ssize_t k, at, half, best = 0, count = 0
    if not 0 < values.shape[0] <= FEW:
        raise ValueError(f"there must be 1 to {FEW} values")
    for k in range(values.shape[0]):
        at = count
        while at and levels[at - 1] > values[k]:
            at -= 1
        if not at or levels[at - 1] != values[k]:
            memmove(&levels[0] + at + 1, &levels[0] + at, (count - at) * sizeof(double))
            levels[at], count = values[k], count + 1
    half = count // 2
    for k in range(count - half):
        if levels[k + half] - levels[k] < levels[best + half] - levels[best]:
            best = k
    return levels[best], levels[best + half]


def deviation(const real[:, :, :, :] x):
    """x.std(), of a small array with any strides."""
    cdef Py_ssize_t p, i, j, k, turn, size = x.shape[0] * x.shape[1] * x.shape[2] * x.shape[3]
    cdef double first = x[0, 0, 0, 0], peak = 0, mean = 0, square = 0, offset
    with nogil:
        for turn in range(2):  # the first finds a unit in which no square overflows
            for p in range(x.shape[0]):
                for i in range(x.shape[1]):
                    for j in range(x.shape[2]):
                        for k in range(x.shape[3]):
                            offset = x[p, i, j, k] - first
                            if turn:
                                mean, square = mean + offset * peak, square + (offset * peak) ** 2
                            else:
                                peak = larger(magnitude(offset), peak)
            if not turn:
                peak = 1 / larger(peak, 1e-300)
    return root(larger(square / size - (mean / size) ** 2, 0.0)) / peak


def share_below(const float[::1] x, const float[::1] weights, float limit):
    """np.average(x < limit, weights=weights)"""
    cdef double below = 0
    cdef Py_ssize_t k
    for k in range(x.shape[0]):
        below += weights[k] * (x[k] < limit)
    return below / total(&weights[0], x.shape[0])


def grid_step(const real[::1] levels):
    """The spacing of sorted values if they lie on a grid, else zero."""
    cdef double gap, multiple, span = <double> levels[levels.shape[0] - 1] - levels[0], least = span
    cdef double steps = 0
    cdef double finest = ROUNDINGS * larger(-levels[0], levels[levels.shape[0] - 1])
    cdef Py_ssize_t k, gaps = 0
    finest *= FLT_EPSILON if sizeof(real) == 4 else DBL_EPSILON
    for k in range(1, levels.shape[0]):
        gap = <double> levels[k] - levels[k - 1]
        least, gaps = smaller(gap if gap > 0 else span, least), gaps + (gap > 0)
        if least < finest:
            return 0.0
    if gaps < 2:
        return 0.0
    for k in range(1, levels.shape[0]):
        if levels[k] != levels[k - 1]:
            multiple = (<double> levels[k] - levels[k - 1]) / least
            if not magnitude(multiple - rint(multiple)) < OFF_GRID:
                return 0.0
            steps += rint(multiple)
    return span / steps


cdef void block_means(const real* x, const Py_ssize_t* sides, const Py_ssize_t* block, double sigma,
                      double* out) noexcept nogil:
    # out = the mean of each whole block of a patch, less its first sample, over sigma
    cdef Py_ssize_t i, j, k, a, rows = sides[1] // block[1], columns = sides[2] // block[2]
    cdef Py_ssize_t count = sides[0] // block[0] * rows * columns
    cdef const real* row
    cdef double* sums
    cdef real first = x[0]
    memset(out, 0, count * sizeof(double))
    for i in range(sides[0] - sides[0] % block[0]):
        for j in range(rows * block[1]):
            row = x + (i * sides[1] + j) * sides[2]
            sums = out + (i // block[0] * rows + j // block[1]) * columns
            if block[2] == 4:
                for k in range(columns):
                    sums[k] += ((row[4 * k] - first) + (row[4 * k + 1] - first)
                                + ((row[4 * k + 2] - first) + (row[4 * k + 3] - first)))
                continue
            for k in range(columns):
                for a in range(block[2]):
                    sums[k] += row[k * block[2] + a] - first
    for k in range(count):
        out[k] = out[k] / sigma * (1.0 / (block[0] * block[1] * block[2]))


cdef Py_ssize_t steps_between(const double* means, const Py_ssize_t* sides,
                              double* restrict out) noexcept nogil:
    # out = diff(means, axis) for each axis, one after another; returns how many there are
    cdef Py_ssize_t[3] steps = [sides[1] * sides[2], sides[2], 1]
    cdef Py_ssize_t axis, run, k, span, count = 0
    for axis in range(3):
        span = sides[axis] * steps[axis]
        for run in range(sides[0] * steps[0] // span):
            for k in range(span - steps[axis]):
                out[count + k] = means[run * span + k + steps[axis]] - means[run * span + k]
            count += span - steps[axis]
    return count


def gradients(const real[:, :, :, :, ::1] patches, block, const double[::1] sigmas, double[:, ::1] out,
              int threads):
    """out[channel] = the steps between neighbouring block means of one patch after another, in sigmas."""
    cdef Py_ssize_t[3] cell = block
    cdef Py_ssize_t[3] sides = [patches.shape[2], patches.shape[3], patches.shape[4]]
    cdef Py_ssize_t[3] cells = [sides[0] // cell[0], sides[1] // cell[1], sides[2] // cell[2]]
    cdef Py_ssize_t task, c, p, count = patches.shape[1], size = cells[0] * cells[1] * cells[2]
    cdef double* means = <double*> allocate(threads * size * sizeof(double))
    for task in prange(patches.shape[0] * count, nogil=True, num_threads=threads, schedule="static"):
        c, p = task // count, task % count
        block_means(&patches[c, p, 0, 0, 0], sides, cell, sigmas[c], means + threadid() * size)
        steps_between(means + threadid() * size, cells, &out[c, p * (out.shape[1] // count)])
    release(means)


cdef void add_roots(const real* x, const real* counted, Py_ssize_t apart, Py_ssize_t n,
                    double* sums) noexcept nogil:
    # roots = counted * abs(x[:n] - 2 * x[apart:][:n] + x[2 * apart:]) ** 0.5
    # sums += roots.sum(), (roots > 0).sum()
    cdef real[LANES] roots, changes
    cdef real term, zero = 0, one = 1
    cdef Py_ssize_t i, k, at
    for k in range(LANES):
        roots[k] = changes[k] = 0
    for i in range(pieces(n, LANES)):
        for k in range(min(<Py_ssize_t> LANES, n - i * LANES)):
            at = i * LANES + k
            term = (x[at] - x[at + apart]) + (x[at + 2 * apart] - x[at + apart])
            term = counted[at] * root(magnitude(term))
            roots[k] += term if term > 0 else zero  # NaN marks a missing sample
            changes[k] += one if term > 0 else zero
    sums[0] += total(&roots[0], LANES)
    sums[1] += total(&changes[0], LANES)


def roughness(const real[:, :, ::1] boxes, sides, const real[:, ::1] counted, double[::1] out):
    """out[frame] = the log roughness of the flattened boxes[:, frame]; NaN if they are flat or missing.

    A box's is the squared mean root of its second differences that are not zero. Along each axis, those that
    start where `counted[axis]` is 1 lie within it. The frame's is their mean of the power -2, each by the
    number of its differences.
    """
    cdef Py_ssize_t[3] apart = [sides[1] * sides[2], sides[2], 1]
    cdef Py_ssize_t frame, box, a, size = boxes.shape[2]
    cdef double[2] sums
    cdef double unit, ratio, smoothness, changes
    with nogil:
        for frame in range(boxes.shape[1]):
            unit = smoothness = changes = 0
            for box in range(boxes.shape[0]):
                sums[0] = sums[1] = 0
                for a in range(3):
                    if size > 2 * apart[a]:
                        add_roots(&boxes[box, frame, 0], &counted[a, 0], apart[a], size - 2 * apart[a], sums)
                if 0 < sums[0] < INFINITY:  # beside a fill value, a difference overflows
                    unit = unit or sums[0] / sums[1]
                    ratio = unit * sums[1] / sums[0]
                    smoothness += sums[1] * (ratio * ratio) * (ratio * ratio)
                    changes += sums[1]
            out[frame] = 2 * log(unit) - log(smoothness / changes) / 2 if changes else NAN
