"""The statistics of small blocks that the noise network reads.

A block is a square of an image or a run of a signal. Each vector lane holds one block, so statistics are
(rows, blocks). None changes with the scale or the offset of the data.
"""

from cython.parallel cimport prange
from libc.float cimport DBL_MIN, FLT_MIN

from common cimport clip, larger, pieces, real, smaller
from elementary cimport each_log, each_root, exponential, logarithm
from extremes cimport Extremes, extremes_of_part, merged
from registers cimport FLOATS, absolute, floats, inlined, maximum, splat, where_above

cdef enum:
    MOST = 256  # samples in a block
    LONGEST = 32  # along one side
    BROAD = 3  # bands of low, middle and high frequencies
    SHAPES = 24  # the rows that `shapes` fills
    INTENSITIES = 5  # the rows that `relate` adds
    OWN = 8  # the share that is missing, three of the view's sizes, and four of a companion
    FACTS = 3  # its mean; its place along the variance curve, from 0 to 1; and 1 unless it is constant
    MOST_PARTS = 16  # threads that share the search for the range

#: The rows that follow the bands: broad bands, the block's shape, and its place among the intensities.
BROAD_ROWS, SHAPE_ROWS, INTENSITY_ROWS = BROAD, SHAPES, INTENSITIES

# Added to the energies of a block of unit variance: single precision resolves no less.
cdef double FAINT = 1e-7
# Logarithms are cut off this far from the frame's unit, which is where flat blocks end up.
cdef float FARTHEST = 14
# Means that differ by less than this many units share a rank, so that rounding cannot reorder them.
cdef float TIE = 0.05

cdef struct Layout:
    Py_ssize_t rows, columns, bands  # `bands` along one side
    const float* basis
    const int* edges


cdef inline floats every(double x) noexcept nogil:
    return splat(<floats*> NULL, x)


cdef inline floats log_ratio(floats a, floats b) noexcept nogil:
    return each_log((a + every(FAINT)) / (b + every(FAINT)))


cdef inline floats moments(const floats* x, Py_ssize_t n, Py_ssize_t count, floats* out) noexcept nogil:
    # out[:3] = the skewness, kurtosis and mean size of `count` values among zeros; returns their mean square
    cdef floats first = every(0), second = first, third = first, fourth = first, square, deviation, skew
    cdef Py_ssize_t i
    for i in range(n):
        square = x[i] * x[i]
        first, second = first + absolute(x[i]), second + square
        third, fourth = third + square * x[i], fourth + square * square
    second = second / every(count) + every(FAINT)
    deviation = each_root(second)
    skew = third / (every(count) * second * deviation)
    out[0] = every(2) * skew / (every(1) + absolute(skew) / every(2))
    out[1] = each_log(fourth / (every(3 * count) * second * second) + every(0.1))
    out[2] = every(6) * (first / (every(count) * deviation) - every(0.8))
    return second


cdef inline Py_ssize_t laplacian(const floats* x, Py_ssize_t rows, Py_ssize_t columns, floats* out,
                                 floats* peaks) noexcept nogil:
    # out = the Laplacian, with zeros on the border; peaks = the most that a sample lies above, and below,
    # all its neighbours. Returns how many samples are not on the border.
    cdef Py_ssize_t i, j, at, border = rows > 1, across = columns if rows > 1 else 1
    cdef floats a, b, c, d, above = every(0), below = above
    for at in range(rows * columns):
        out[at] = every(0)
    for i in range(border, rows - border):
        for j in range(1, columns - 1):
            at = i * columns + j
            a, b, c, d = x[at - 1] - x[at], x[at + 1] - x[at], x[at - across] - x[at], x[at + across] - x[at]
            out[at] = -((a + b) + (c + d))
            above = maximum(above, -maximum(maximum(a, b), maximum(c, d)))
            below = maximum(below, -maximum(maximum(-a, -b), maximum(-c, -d)))
    peaks[0], peaks[1] = above, below
    return (rows - 2 * border) * (columns - 2)


cdef inline floats halve(const floats* x, Py_ssize_t rows, Py_ssize_t columns, floats* out) noexcept nogil:
    # out = the means of 2×2 samples, or of pairs; returns how far their gradients lean to one diagonal
    cdef Py_ssize_t i, j, at, across = columns if rows > 1 else 0
    cdef floats falling = every(0), rising = falling, a, b, c, d
    for i in range(pieces(rows, 2)):
        for j in range(columns // 2):
            at = 2 * i * columns + 2 * j
            a, b, c, d = x[at], x[at + 1], x[at + across], x[at + across + 1]
            out[i * (columns // 2) + j] = ((a + b) + (c + d)) * every(0.25)
            falling, rising = falling + (a - d) * (a - d), rising + (b - c) * (b - c)
    return absolute(log_ratio(falling, rising))


cdef inline void cells(const floats* x, const floats* detail, Py_ssize_t rows, Py_ssize_t columns,
                       floats* out) noexcept nogil:
    # In cells of 4×4, or runs of 8, take the energy of the detail and the variance. out[:5] = the geometric
    # mean of each over the arithmetic, the least of each likewise, and how the first follows the cell's mean.
    cdef Py_ssize_t height = 4 if rows > 1 else 1, width = 4 if rows > 1 else 8, top, left, i, j, at, k
    cdef floats size = every(height * width), count = every(rows * columns // (height * width))
    cdef floats[2] energies, totals, logs, lowest
    cdef floats mean, following = every(0)
    for k in range(2):
        totals[k], logs[k], lowest[k] = every(0), every(0), every(-1e30)
    for top in range(rows // height):
        for left in range(columns // width):
            mean = energies[0] = energies[1] = every(0)
            for i in range(height):
                for j in range(width):
                    at = (top * height + i) * columns + left * width + j
                    mean, energies[0] = mean + x[at], energies[0] + detail[at] * detail[at]
            mean = mean / size
            for i in range(height):
                for j in range(width):
                    at = (top * height + i) * columns + left * width + j
                    energies[1] = energies[1] + (x[at] - mean) * (x[at] - mean)
            following = following + mean * energies[0]
            for k in range(2):
                energies[k] = energies[k] + every(1e-4)
                totals[k], logs[k] = totals[k] + energies[k], logs[k] + each_log(energies[k])
                lowest[k] = maximum(lowest[k], -energies[k])
    for k in range(2):
        out[k] = each_root(maximum(each_log(totals[k] / count) - logs[k] / count, every(0)) + every(0.01))
        out[2 + k] = every(0.3) * each_log(-lowest[k] * count / totals[k])
    out[4] = every(3) * following / totals[0]


cdef inline void shapes(const floats* x, Py_ssize_t rows, Py_ssize_t columns, floats* out) noexcept nogil:
    # out[:18]: what a spectrum does not show of a block with zero mean and unit variance
    cdef floats[MOST] detail
    cdef floats[MOST] half, quarter
    cdef floats[2] peaks
    cdef Py_ssize_t k, n = rows * columns, count = laplacian(x, rows, columns, detail, peaks)
    cdef floats deviation = each_root(moments(detail, n, count, out))
    for k in range(2):
        out[3 + k] = each_log(peaks[k] / deviation + every(0.1))
    cells(x, detail, rows, columns, out + 5)
    moments(x, n, n, out + 10)
    out[13] = halve(x, rows, columns, half)
    rows, columns = pieces(rows, 2), columns // 2
    moments(detail, rows * columns, laplacian(half, rows, columns, detail, peaks), out + 14)
    out[17] = halve(half, rows, columns, quarter)


cdef inline inlined transform(floats* x, Py_ssize_t step, const float* basis, Py_ssize_t side) noexcept nogil:
    # x[::step] = basis @ x[::step]. Even rows of the basis are symmetric and odd ones antisymmetric.
    cdef floats[LONGEST] sums, differences
    cdef floats even, odd
    cdef Py_ssize_t u, i
    for i in range(side // 2):
        sums[i] = x[i * step] + x[(side - 1 - i) * step]
        differences[i] = x[i * step] - x[(side - 1 - i) * step]
    for u in range(side // 2):
        even, odd = basis[2 * u * side] * sums[0], basis[(2 * u + 1) * side] * differences[0]
        for i in range(1, side // 2):
            even = even + basis[2 * u * side + i] * sums[i]
            odd = odd + basis[(2 * u + 1) * side + i] * differences[i]
        x[2 * u * step], x[(2 * u + 1) * step] = even, odd


cdef inline Py_ssize_t bands(floats* x, Layout layout, floats* out, floats* sparsity) noexcept nogil:
    # out = the log mean energy in each band of the DCT, and then in the broad bands; sparsity = the mean size
    # of the coefficients in those, over their root mean square. Returns how many rows of `out` are filled.
    cdef Py_ssize_t down = layout.bands if layout.rows > 1 else 1, side = layout.columns
    cdef Py_ssize_t a, b, i, j, k, at, count
    cdef floats[BROAD] energies, sizes, roots
    cdef Py_ssize_t[BROAD] counts
    cdef floats energy, size
    if layout.rows > 1:  # constant sides let the compiler unroll
        for i in range(16):
            transform(x + 16 * i, 1, layout.basis, 16)
        for j in range(16):
            transform(x + j, 16, layout.basis, 16)
    else:
        transform(x, 1, layout.basis, LONGEST)
    for k in range(BROAD):
        energies[k], sizes[k], roots[k], counts[k] = every(0), every(0), every(0), 0
    for a in range(down):
        for b in range(a == 0, layout.bands):
            energy = size = every(0)
            for i in range(layout.edges[a], layout.edges[a + 1]):
                for j in range(layout.edges[b], layout.edges[b + 1]):
                    at = i * side + j
                    energy, size = energy + x[at] * x[at], size + absolute(x[at])
            count = (layout.edges[a + 1] - layout.edges[a]) * (layout.edges[b + 1] - layout.edges[b])
            k = min(4 * layout.edges[max(a, b)] // side, <Py_ssize_t> BROAD - 1)
            energies[k], sizes[k], counts[k] = energies[k] + energy, sizes[k] + size, counts[k] + count
            energy = energy / every(count) + every(FAINT)
            roots[k] = roots[k] + every(count) * each_root(energy)
            out[a * layout.bands + b] = each_log(energy)
    out[0] = every(0)
    for k in range(BROAD):
        out[down * layout.bands + k] = each_log(energies[k] / every(counts[k]) + every(FAINT))
        sparsity[k] = every(6) * (sizes[k] / roots[k] - every(0.8))
    return down * layout.bands + BROAD


cdef void describe(floats* x, floats low, floats high, Layout layout, floats* mean,
                   floats* out) noexcept nogil:
    cdef Py_ssize_t i, n = layout.rows * layout.columns
    cdef floats[SHAPES] shape
    cdef floats one = every(1), zero = every(0), total = zero, variance = zero
    cdef floats raised = zero, lowered = zero, changes = zero
    for i in range(n):
        total = total + x[i]
        raised, lowered = raised + where_above(x[i], low, one), lowered + where_above(high, x[i], one)
        changes = changes + where_above(absolute(x[i] - x[(i + 1) & (n - 1)]), zero, one)
    shape[21], shape[22] = each_root(one - raised / every(n)), each_root(one - lowered / every(n))
    shape[23] = each_root(one - changes / every(n))
    mean[0] = total / every(n)
    for i in range(n):
        x[i] = x[i] - mean[0]
        variance = variance + x[i] * x[i]
    variance = variance / every(n) + every(1e-35)
    total = one / each_root(variance)
    for i in range(n):
        x[i] = x[i] * total
    if layout.rows > 1:
        shapes(x, 16, 16, shape)
    else:
        shapes(x, 1, LONGEST, shape)
    n, variance = bands(x, layout, out, shape + 18), each_log(variance)
    for i in range(n):
        out[i] = out[i] + variance
    for i in range(SHAPES):
        out[n + i] = shape[i]


cdef void measure_group(const real* x, const Py_ssize_t* starts, const Py_ssize_t* offsets, Py_ssize_t count,
                        Layout layout, real low, real high, float* out, float* means, Py_ssize_t filled,
                        Py_ssize_t pitch) noexcept nogil:
    # A register of blocks, of which the first `count` are stored.
    cdef floats[MOST] samples, described
    cdef floats bottom, top, mean
    cdef const real* origins[64]
    cdef real[64] first
    cdef real scale = <real> 0.5 / (high / 2 - low / 2)
    cdef Py_ssize_t lane, i
    for lane in range(FLOATS):
        origins[lane] = x + starts[min(lane, count - 1)]
        first[lane] = origins[lane][offsets[0]]
        (<float*> &bottom)[lane] = <float> ((low - first[lane]) * scale)
        (<float*> &top)[lane] = <float> ((high - first[lane]) * scale)
    for i in range(layout.rows * layout.columns):
        for lane in range(FLOATS):
            (<float*> &samples[i])[lane] = <float> ((origins[lane][offsets[i]] - first[lane]) * scale)
    describe(samples, bottom, top, layout, &mean, described)
    mean = mean - bottom
    if count >= FLOATS:
        (<floats*> means)[0] = mean
        for i in range(filled):
            (<floats*> (out + i * pitch))[0] = described[i]
        return
    for lane in range(count):
        means[lane] = (<float*> &mean)[lane]
        for i in range(filled):
            out[i * pitch + lane] = (<float*> &described[i])[lane]


cdef double spread_of(const float* log_variances, const float* means, const float* flat,
                      Py_ssize_t n) noexcept nogil:
    # The variance of all samples in the blocks that are not constant, of which there is at least one.
    cdef double count = 0, centre = 0, total = 0
    cdef Py_ssize_t b
    for b in range(n):
        if flat[b] < 1:
            count, centre = count + 1, centre + means[b]
    centre /= count
    for b in range(n):
        if flat[b] < 1:
            total += exponential(log_variances[b]) + (means[b] - centre) * (means[b] - centre)
    return total / count


cdef float relate(float* table, Py_ssize_t levels, Py_ssize_t n, double* spread) noexcept nogil:
    # Returns the log variance that is the blocks' unit. The first `levels` rows become half their distance
    # from it, and the rows after the shape say how bright each block is.
    cdef float* intensity = table + (levels + SHAPES) * n
    cdef float* means = intensity + (INTENSITIES + OWN) * n
    cdef float* places = means + n
    cdef float* varying = places + n
    cdef float unit, deviation, inverse, other, least = means[0], most = means[0]
    cdef Py_ssize_t b, k, live = 0
    cdef double total = 0
    for b in range(n):
        least, most, places[b] = smaller(least, means[b]), larger(most, means[b]), 0
        varying[b] = intensity[b - n] < 1
        if varying[b]:
            total, live = total + table[(levels - 1) * n + b], live + 1
    if not live:
        return 0
    unit, spread[0] = <float> (total / live), spread_of(table, means, intensity - n, n)
    for b in range(levels * n):
        table[b] = clip(table[b] - unit, FARTHEST) / 2
    deviation = exponential(unit / 2)
    inverse = 1 / (TIE * deviation)
    for k in range(n):
        other = means[k]
        for b in range(n):
            places[b] += clip((means[b] - other) * inverse, <float> 1)
    for b in range(n):  # a place is half by the rank, and half by the mean
        intensity[b] = places[b] / n
        intensity[n + b] = 2 * (means[b] - least) / (most - least + TIE * deviation) - 1
        places[b] = (intensity[b] + intensity[n + b] + 2) / 4
    for b in range(n):
        intensity[2 * n + b] = distance(means[b], deviation)
    for b in range(n):
        intensity[3 * n + b] = distance(1 - means[b], deviation)
    for b in range(n):
        intensity[4 * n + b] = distance(means[b] - least, deviation)
    return unit


def measure(const real[::1] x, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] offsets,
            const float[:, ::1] basis, const int[::1] edges, (float, float, float) sizes, float[:, ::1] out,
            int threads):
    """Describe each block x[start + offsets], of 16×16 or 32 samples, in units of the range of x.

    The first rows of `out` are a block's log variance, and the log energies of the DCT bands between `edges`.
    Returns the range's ends, the log variance that these are relative to, and the variance of the samples in
    the blocks that are not constant. If all are, that is zero, and `out` means nothing.
    """
    cdef Layout layout = Layout(
        offsets.shape[0] // basis.shape[0], basis.shape[0], edges.shape[0] - 1, &basis[0, 0], &edges[0])
    cdef Py_ssize_t levels = layout.bands * (layout.bands if layout.rows > 1 else 1) + BROAD
    cdef Py_ssize_t own = levels + SHAPES + INTENSITIES, n = starts.shape[0], group, row, b
    cdef int part, count = min(threads, <int> MOST_PARTS)
    cdef float[OWN] fixed = [0, sizes[0], sizes[1], sizes[2], 0, 0, 0, 0]
    cdef Extremes[MOST_PARTS] parts
    cdef Extremes ends
    cdef float unit = 0
    cdef double spread = 0
    if not (layout.rows == layout.columns == 16 or (layout.rows == 1 and layout.columns == LONGEST)):
        raise ValueError("a block is 16×16 or 32 samples")
    if out.shape[0] != own + OWN + FACTS or out.shape[1] != n or levels + SHAPES > MOST:
        raise ValueError("out needs a row for each statistic, and a column for each block")
    with nogil:
        for part in prange(count, num_threads=count, schedule="static"):
            parts[part] = extremes_of_part(&x[0], x.shape[0], part, count)
        ends = merged(parts, count)
        if ends.high / 2 - ends.low / 2 >= (FLT_MIN if sizeof(real) == 4 else DBL_MIN):
            for group in prange(pieces(n, FLOATS), num_threads=threads, schedule="static"):
                measure_group(&x[0], &starts[group * FLOATS], &offsets[0], n - group * FLOATS, layout,
                              <real> ends.low, <real> ends.high, &out[0, group * FLOATS],
                              &out[own + OWN, group * FLOATS], levels + SHAPES, n)
            unit = relate(&out[0, 0], levels, n, &spread)
            for row in range(OWN):
                for b in range(n):
                    out[own + row, b] = fixed[row]
    return ends.low, ends.high, unit, spread


cdef inline float distance(float x, float deviation) noexcept nogil:
    return smaller(logarithm(larger(x, <float> 0) / deviation + <float> 0.03), FARTHEST / 2) / 2 - <float> 0.5
