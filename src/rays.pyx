"""Parallel projections of an image along directions that cross its lines, and their exact adjoint.

Seen along such a direction, each line is only shifted against the last. So the lines are added up, each
at its shift, on a grid that is PHASES times as fine as they are: whole vectors, with no gather. That sum
is then shared among the detectors, each sample by the overlap of its shadow with theirs.

A view is a row (slope, scale, offset). Sample k of line i lies at u = k + slope * (i - middle line), and
casts a shadow abs(scale) wide on detector scale * u + offset. Neither slope nor scale exceeds 1 in size.

So that the loops need no ends, an image has PAD zeros before each line and after the last, and a view has one
unused detector before it and two after.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport fabs
from libc.string cimport memset

from common cimport larger, pieces, real, smaller
from registers cimport doubles, floats, lanes_of, moved, splat, vector
from scratch cimport allocate, release

cdef enum:
    PHASES = 4
    ROOM = 128  # the samples in the longest block of registers
    FORWARD = 4  # the registers in a block
    BACKWARD = 8
    TALL = 128  # the lines and the views that are projected together, while they are in cache
    TOGETHER = 4
    BAND = 16  # the lines and the views that are back-projected together
    RUN = 64  # the shadows that are placed at once

PAD = ROOM


cdef struct Sizes:
    Py_ssize_t lines, length, detectors
    Py_ssize_t margin, pitch  # phase p of a grid starts at p * pitch, with u = p / PHASES - margin


cdef inline Sizes sizes_of(Py_ssize_t lines, Py_ssize_t length, Py_ssize_t detectors) noexcept nogil:
    cdef Sizes s
    s.lines, s.length, s.detectors, s.margin = lines, length, detectors, lines // 2 + 1
    s.pitch = length + 2 * s.margin + 1 + ROOM
    return s


cdef inline double place(const Sizes* s, double slope, Py_ssize_t line, Py_ssize_t* at) noexcept nogil:
    """Set at[:2] to where a line starts on the grid, rounded down and up; return the second's share."""
    cdef double position = (slope * (line - (s.lines - 1) / 2.0) + s.margin) * PHASES
    cdef size_t i, below = <Py_ssize_t> position
    for i in range(2):
        at[i] = (below + i) % PHASES * s.pitch + (below + i) // PHASES
    return position - <Py_ssize_t> below


cdef inline void resample(const Sizes* s, const double* view, real* restrict grid, real* restrict detectors,
                          bint backwards) noexcept nogil:
    """Add a grid to the detectors, or set it from them."""
    cdef double edge, start, scale = view[1], inverse = 1 / fabs(scale), end = s.detectors + 1
    cdef double reach = fabs(view[0]) * s.lines / 2 + 2, a, b
    cdef Py_ssize_t phase, first, last
    cdef int k, count
    cdef int[RUN] where
    cdef real[RUN] shares
    cdef real one = 1
    for phase in range(PHASES):
        # Where the first shadow starts, in units in which detector d spans d + 1 to d + 2.
        start = scale * (<double> phase / PHASES - s.margin) + view[2] - fabs(scale) / 2 + 1.5
        a, b = -start / scale, (end - start) / scale
        # The samples that hold some of the image and reach a detector.
        first = <Py_ssize_t> smaller(larger(larger(smaller(a, b), s.margin - reach), 0.0), <double> s.pitch)
        last = <Py_ssize_t> larger(smaller(smaller(larger(a, b) + 1, s.margin + s.length + reach),
                                           <double> s.pitch), 0.0)
        while first < last:
            count = <int> min(<Py_ssize_t> RUN, last - first)
            a = <double> first
            for k in range(RUN):
                edge = smaller(larger(start + scale * (a + k), 0.0), end)
                where[k] = <int> edge
                shares[k] = <real> smaller((where[k] + 1 - edge) * inverse, 1.0)
            if backwards:
                for k in range(count):
                    grid[first + k] = (shares[k] * detectors[where[k]]
                                       + (one - shares[k]) * detectors[where[k] + 1])
            else:
                for k in range(count):
                    detectors[where[k]] += shares[k] * grid[first + k]
                    detectors[where[k] + 1] += (one - shares[k]) * grid[first + k]
            first += count
        grid += s.pitch


cdef void add_lines(const Sizes* s, const vector* image, double slope, Py_ssize_t top,
                    vector* grid) noexcept nogil:
    """Add a band of lines to a grid. Those of one phase are summed in registers, a block at a time."""
    cdef Py_ssize_t[PHASES][TALL] starts, sources
    cdef double[PHASES][TALL] shares
    cdef Py_ssize_t[PHASES] counts
    cdef Py_ssize_t[2] at
    cdef vector[FORWARD] whole, part
    cdef vector share, x
    cdef const vector* source
    cdef Py_ssize_t i, j, line, phase, k, first, last, lanes = lanes_of(image), block = FORWARD * lanes
    cdef Py_ssize_t count = min(<Py_ssize_t> TALL, s.lines - top)
    cdef double fraction
    for phase in range(PHASES):
        counts[phase] = 0
    for i in range(count):
        line = top + (i if slope >= 0 else count - 1 - i)  # so that the starts rise
        fraction = place(s, slope, line, &at[0])
        phase = (at[0] >= s.pitch) + (at[0] >= 2 * s.pitch) + (at[0] >= 3 * s.pitch)
        j, k = counts[phase], at[0] - phase * s.pitch
        starts[phase][j], sources[phase][j] = k, line * (s.length + ROOM) + ROOM - k
        shares[phase][j], counts[phase] = fraction, j + 1
    for phase in range(PHASES):
        first, last, k = 0, 0, starts[phase][0] if counts[phase] else 0
        while first < counts[phase]:
            while last < counts[phase] and starts[phase][last] < k + block:
                last += 1
            for j in range(FORWARD):
                whole[j] = part[j] = splat(image, 0)
            for i in range(first, last):
                source, share = moved(image, sources[phase][i] + k), splat(image, shares[phase][i])
                for j in range(FORWARD):
                    x = source[j]
                    whole[j], part[j] = whole[j] + x, part[j] + share * x
            for j in range(FORWARD):
                i = phase * s.pitch + k + j * lanes
                moved(grid, i)[0] += whole[j] - part[j]
                moved(grid, i + s.pitch if phase < PHASES - 1 else k + j * lanes + 1)[0] += part[j]
            k += block
            while first < counts[phase] and starts[phase][first] + s.length <= k:
                first += 1


cdef void project_views(const Sizes* s, const real* image, const double* views, Py_ssize_t count, real* grids,
                        real* out) noexcept nogil:
    cdef Py_ssize_t band, i, size = PHASES * s.pitch
    memset(grids, 0, count * size * sizeof(real))
    memset(out, 0, count * (s.detectors + 3) * sizeof(real))
    for band in range(pieces(s.lines, TALL)):
        for i in range(count):
            if real is float:
                add_lines(s, <const floats*> image, views[3 * i], band * TALL, <floats*> (grids + i * size))
            else:
                add_lines(s, <const doubles*> image, views[3 * i], band * TALL, <doubles*> (grids + i * size))
    for i in range(count):
        resample(s, views + 3 * i, grids + i * size, out + i * (s.detectors + 3), False)


cdef void smear_band(const Sizes* s, Py_ssize_t top, const double* views, Py_ssize_t count,
                     const vector* grids, vector* image) noexcept nogil:
    """Add some grids to a band of lines. The pad after each line gets rubbish."""
    cdef Py_ssize_t[BAND][BAND][2] at
    cdef double[BAND][BAND] shares
    cdef vector[BACKWARD] sums
    cdef vector share, x
    cdef vector* target
    cdef const vector* below
    cdef const vector* above
    cdef Py_ssize_t group, first, views_here, view, line, k, j, block = BACKWARD * lanes_of(image)
    cdef Py_ssize_t lines = min(<Py_ssize_t> BAND, s.lines - top)
    for group in range(pieces(count, BAND)):
        first = group * BAND
        views_here = min(<Py_ssize_t> BAND, count - first)
        for line in range(lines):
            for view in range(views_here):
                shares[line][view] = place(s, views[3 * (first + view)], top + line, &at[line][view][0])
                for j in range(2):
                    at[line][view][j] += (first + view) * PHASES * s.pitch
        for k in range(pieces(s.length, block)):
            for line in range(lines):
                target = moved(image, (top + line) * (s.length + ROOM) + ROOM + k * block)
                for j in range(BACKWARD):
                    sums[j] = target[j]
                for view in range(views_here):
                    below = moved(grids, at[line][view][0] + k * block)
                    above = moved(grids, at[line][view][1] + k * block)
                    share = splat(image, shares[line][view])
                    for j in range(BACKWARD):
                        x = below[j]
                        sums[j] = sums[j] + (x + share * (above[j] - x))
                for j in range(BACKWARD):
                    target[j] = sums[j]


def project(const real[:, ::1] image, const double[:, ::1] views, real[:, ::1] out, int threads):
    """Set each row of `out` to a view of the padded image, which has a last row of zeros."""
    cdef Sizes s = sizes_of(image.shape[0] - 1, image.shape[1] - ROOM, out.shape[1] - 3)
    cdef Py_ssize_t i, size = TOGETHER * PHASES * s.pitch
    cdef real* grids = <real*> allocate(threads * size * sizeof(real))
    for i in prange(pieces(views.shape[0], TOGETHER), nogil=True, num_threads=threads, schedule="dynamic"):
        project_views(&s, &image[0, 0], &views[i * TOGETHER, 0],
                      min(<Py_ssize_t> TOGETHER, views.shape[0] - i * TOGETHER), grids + threadid() * size,
                      &out[i * TOGETHER, 0])
    release(grids)


def back_project(const real[:, ::1] y, const double[:, ::1] views, real[:, ::1] image, int threads):
    """Add the adjoint of `project` to the padded image. The unused detectors must be zero."""
    cdef Sizes s = sizes_of(image.shape[0] - 1, image.shape[1] - ROOM, y.shape[1] - 3)
    cdef Py_ssize_t i, size = PHASES * s.pitch, count = views.shape[0]
    cdef real* grids = <real*> allocate(count * size * sizeof(real))
    with nogil:
        for i in prange(count, num_threads=threads, schedule="dynamic"):
            memset(grids + i * size, 0, size * sizeof(real))
            resample(&s, &views[i, 0], grids + i * size, <real*> &y[i, 0], True)
        for i in prange(pieces(s.lines, BAND), num_threads=threads, schedule="dynamic"):
            if real is float:
                smear_band(&s, i * BAND, &views[0, 0], count, <const floats*> grids, <floats*> &image[0, 0])
            else:
                smear_band(&s, i * BAND, &views[0, 0], count, <const doubles*> grids, <doubles*> &image[0, 0])
    release(grids)
