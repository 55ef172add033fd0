"""Parallel projections of an image along directions that cross its lines, and their exact adjoint.

Seen along such a direction, each line is only shifted against the last. So the lines are added up, each
at its shift, on a grid that is PHASES times as fine as they are: whole vectors, with no gather. That sum
is then shared among the detectors, each sample by the overlap of its shadow with theirs.

A view is a row (slope, scale, offset). Sample k of line i lies at u = k + slope * (i - middle line), and
casts a shadow abs(scale) wide on detector scale * u + offset. Neither slope nor scale exceeds 1 in size.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport fabs
from libc.string cimport memset

from common cimport pieces, real, smaller

cdef enum:
    PHASES = 4
    BAND = 8  # the lines that are back-projected together, while a view's grid is in cache


cdef struct Sizes:
    Py_ssize_t lines, length, detectors
    Py_ssize_t margin, pitch  # phase p of a grid starts at p * pitch, with u = p / PHASES - margin


cdef inline Sizes sizes_of(Py_ssize_t lines, Py_ssize_t length, Py_ssize_t detectors) noexcept nogil:
    cdef Sizes s
    s.lines, s.length, s.detectors, s.margin = lines, length, detectors, lines // 2 + 1
    s.pitch = length + 2 * s.margin + 1
    return s


cdef inline double place(const Sizes* s, double slope, Py_ssize_t line, Py_ssize_t* at) noexcept nogil:
    """Set at[:2] to where a line starts on the grid, rounded down and up; return the second's share."""
    cdef double position = (slope * (line - (s.lines - 1) / 2.0) + s.margin) * PHASES
    cdef Py_ssize_t i, below = <Py_ssize_t> position
    for i in range(2):
        at[i] = (below + i) % PHASES * s.pitch + (below + i) // PHASES
    return position - below


cdef inline void resample(const Sizes* s, const double* view, real* grid, real* detectors,
                          bint backwards) noexcept nogil:
    """Add a grid to the detectors, or set it from them."""
    cdef double edge, start, inverse = 1 / fabs(view[1])
    cdef Py_ssize_t phase, k, d
    cdef real share, zero = 0
    for phase in range(PHASES):
        # Where the first shadow starts, in units in which detector d spans d + 1 to d + 2.
        start = view[1] * (<double> phase / PHASES - s.margin) + view[2] - fabs(view[1]) / 2 + 1.5
        for k in range(s.pitch):
            edge = start + view[1] * k
            if not 0 <= edge < s.detectors + 1:
                if backwards:
                    grid[k] = 0
                continue
            d = <Py_ssize_t> edge
            share = <real> smaller((d + 1 - edge) * inverse, 1.0)
            if backwards:
                grid[k] = (share * (detectors[d - 1] if d > 0 else zero)
                           + (1 - share) * (detectors[d] if d < s.detectors else zero))
            else:
                if d > 0:
                    detectors[d - 1] += share * grid[k]
                if d < s.detectors:
                    detectors[d] += (1 - share) * grid[k]
        grid += s.pitch


cdef inline void add_twice(const real* x, real share, real* restrict below, real* restrict above,
                           Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        below[k] += (1 - share) * x[k]
        above[k] += share * x[k]


cdef inline void add_between(const real* below, const real* above, real share, real* restrict x,
                             Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        x[k] += (1 - share) * below[k] + share * above[k]


cdef void project_view(const Sizes* s, const real* image, const double* view, real* grid,
                       real* detectors) noexcept nogil:
    cdef Py_ssize_t[2] at
    cdef Py_ssize_t line
    cdef real share
    memset(grid, 0, PHASES * s.pitch * sizeof(real))
    memset(detectors, 0, s.detectors * sizeof(real))
    for line in range(s.lines):
        share = <real> place(s, view[0], line, &at[0])
        add_twice(image + line * s.length, share, grid + at[0], grid + at[1], s.length)
    resample(s, view, grid, detectors, False)


cdef void smear_band(const Sizes* s, Py_ssize_t first, const double* views, Py_ssize_t count,
                     const real* grids, real* image) noexcept nogil:
    cdef Py_ssize_t[2] at
    cdef Py_ssize_t view, line
    cdef real share
    for view in range(count):
        for line in range(first, min(first + BAND, s.lines)):
            share = <real> place(s, views[3 * view], line, &at[0])
            add_between(grids + at[0], grids + at[1], share, image + line * s.length, s.length)
        grids += PHASES * s.pitch


def grid_size(Py_ssize_t lines, Py_ssize_t length):
    """The samples in one view's grid."""
    return PHASES * sizes_of(lines, length, 0).pitch


def project(const real[:, ::1] image, const double[:, ::1] views, real[:, ::1] out, real[:, ::1] scratch):
    """Set each row of `out` to a view of the image; `scratch` is (threads, grid_size)."""
    cdef Sizes s = sizes_of(image.shape[0], image.shape[1], out.shape[1])
    cdef Py_ssize_t i
    cdef int threads = <int> scratch.shape[0]
    for i in prange(views.shape[0], nogil=True, num_threads=threads, schedule="dynamic"):
        project_view(&s, &image[0, 0], &views[i, 0], &scratch[threadid(), 0], &out[i, 0])


def back_project(const real[:, ::1] y, const double[:, ::1] views, real[:, ::1] image, real[:, ::1] scratch,
                 int threads):
    """Add the adjoint of `project` to the image; `scratch` is (views, grid_size)."""
    cdef Sizes s = sizes_of(image.shape[0], image.shape[1], y.shape[1])
    cdef Py_ssize_t i
    with nogil:
        for i in prange(views.shape[0], num_threads=threads, schedule="dynamic"):
            resample(&s, &views[i, 0], &scratch[i, 0], <real*> &y[i, 0], True)
        for i in prange(pieces(s.lines, BAND), num_threads=threads, schedule="dynamic"):
            smear_band(&s, i * BAND, &views[0, 0], views.shape[0], &scratch[0, 0], &image[0, 0])
