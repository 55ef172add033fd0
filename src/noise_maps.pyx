"""The noise's deviation at each sample, from its position and the intensity around it.

Arrays are (channels, batch, planes, rows, columns). A sample is computed the same way wherever they are cut.
"""

from cython.parallel cimport prange

from common cimport larger, magnitude, pieces, real, root, smaller
from taps cimport BAND, SEGMENT, Sides, Tile, local_mean, tile_at, tile_count

cdef enum:
    TILE = BAND * SEGMENT
    STRIP = 64  # samples that stay in registers through all the bends of a curve


cdef struct Curve:  # a row of doubles, which goes on with a knot and a change of slope for each bend
    double anchor, unit, base, slope, floor, bends

# A slope is taken over this many sigmas: far above rounding, and short of the next bend.
cdef double STEP = 0.1


cdef void broken_line(const real* x, const Curve* curve, real shift, real* restrict out,
                      Py_ssize_t n) noexcept nogil:
    # out = max(base + slope * u + sum(bend * max(u - knot, 0)), floor), for u = (x - anchor) / unit + shift.
    # It reads and writes whole strips.
    cdef const double* bends = <const double*> (curve + 1)
    cdef real anchor = <real> curve.anchor, unit = <real> curve.unit, floor = <real> curve.floor
    cdef real base = <real> curve.base, slope = <real> curve.slope, knot, bend
    cdef real[STRIP] u, line
    cdef Py_ssize_t strip, i, k
    for strip in range(pieces(n, STRIP)):
        for k in range(STRIP):
            u[k] = (x[strip * STRIP + k] - anchor) / unit + shift
            line[k] = base + slope * u[k]
        for i in range(<Py_ssize_t> curve.bends):
            knot, bend = <real> bends[2 * i], <real> bends[2 * i + 1]
            for k in range(STRIP):
                line[k] += bend * larger(u[k] - knot, <real> 0)
        for k in range(STRIP):
            out[strip * STRIP + k] = larger(line[k], floor)


cdef void share_out(const real* values, const real* level, Sides s, Tile t, const double* weights,
                    Py_ssize_t channel, Py_ssize_t channels, real* out, Py_ssize_t size) noexcept nogil:
    # out += weights[:, channel, None] * values * level², from zero at the first channel
    cdef Py_ssize_t c, j, k
    cdef real weight
    cdef real* row
    for j in range(t.rows if level else 0):
        for k in range(t.columns):
            weight = level[t.start + j * s.columns + k]
            (<real*> values)[j * t.columns + k] *= weight * weight
    for c in range(channels):
        weight = <real> weights[c * channels + channel]
        for j in range(t.rows if weight or not channel else 0):
            row = out + c * size + t.start + j * s.columns
            for k in range(0 if channel else t.columns):
                row[k] = weight * values[j * t.columns + k] if weight else 0
            for k in range(t.columns if channel and weight else 0):
                row[k] += weight * values[j * t.columns + k]


cdef void map_tile(const real* x, const real* level, Sides s, Tile t, const double[:, ::1] curves,
                   const double* contributions, const double* event_weights, real* out, real* events,
                   Py_ssize_t size) noexcept nogil:
    cdef real[TILE] means, variances, rises
    cdef Py_ssize_t c, j, k, n = t.rows * t.columns, channels = curves.shape[0]
    cdef const Curve* curve
    cdef const real* own_level
    cdef real* row
    for c in range(channels):
        curve, own_level = <const Curve*> &curves[c, 0], level + c * size if level else <real*> NULL
        if curve.base == 1 and curve.slope == 0 and curve.bends == 0:
            for k in range(n):
                variances[k], rises[k] = 1, 0
        else:
            local_mean(x + c * size, s, t, &means[0])
            for k in range(n, pieces(n, STRIP) * STRIP):
                means[k] = means[0]
            broken_line(&means[0], curve, <real> 0, &variances[0], n)
            if events:
                broken_line(&means[0], curve, <real> STEP, &rises[0], n)
                for k in range(n):
                    rises[k] = larger(rises[k] - variances[k], <real> 0) * <real> (1 / STEP)
        share_out(&variances[0], own_level, s, t, contributions, c, channels, out, size)
        if events:
            share_out(&rises[0], own_level, s, t, event_weights, c, channels, events, size)
    for c in range(channels):
        for j in range(t.rows):
            row = out + c * size + t.start + j * s.columns
            for k in range(t.columns):
                row[k] = root(row[k])


def deviations(const real[:, :, :, :, ::1] x, int axes, const real[:, :, :, :, ::1] level,
               const double[:, ::1] curves, const double[:, ::1] contributions, real[:, :, :, :, ::1] out,
               int threads, const double[:, ::1] event_weights=None, real[:, :, :, :, ::1] events=None):
    """out = sqrt(contributions @ (curves(local_mean(x)) * level²)); `level` may be None.

    events = event_weights @ (each curve's slope where it rises * level²), if they are given.
    """
    cdef Sides s = Sides(x.shape[2], x.shape[3], x.shape[4], axes)
    cdef Py_ssize_t task, size = x.shape[1] * s.planes * s.rows * s.columns
    cdef const real* levels = &level[0, 0, 0, 0, 0] if level is not None else <real*> NULL
    cdef const double* weights = &event_weights[0, 0] if events is not None else <double*> NULL
    cdef real* rises = &events[0, 0, 0, 0, 0] if events is not None else <real*> NULL
    if not x.shape[0] == curves.shape[0] == contributions.shape[0] == contributions.shape[1] == out.shape[0]:
        raise ValueError("each channel needs a curve and its contributions")
    for task in prange(x.shape[1] * tile_count(s), nogil=True, num_threads=threads, schedule="static"):
        map_tile(&x[0, 0, 0, 0, 0], levels, s, tile_at(s, task), curves, &contributions[0, 0], weights,
                 &out[0, 0, 0, 0, 0], rises, size)


cdef void limit_tile(const real* x, const real* level, Sides s, Tile t, const double[:, ::1] limits,
                     const double[::1] table, double reach, real* out) noexcept nogil:
    cdef real[TILE] means
    cdef Py_ssize_t i, j, k, at, below, last = table.shape[0] - 1
    cdef double distance, left
    local_mean(x, s, t, &means[0])
    for j in range(t.rows):
        for k in range(t.columns):
            at, left = t.start + j * s.columns + k, 1
            for i in range(limits.shape[0]):
                distance = magnitude(means[j * t.columns + k] - limits[i, 0])
                if distance < reach * limits[i, 1] * (level[at] if level else 1):
                    distance *= last / (reach * limits[i, 1] * (level[at] if level else 1))
                    below = min(<Py_ssize_t> distance, last - 1)
                    left *= table[below] + (distance - below) * (table[below + 1] - table[below])
            out[at] = <real> smaller(left, 1.0)


def near_limits(const real[:, :, :, ::1] x, int axes, const real[:, :, :, ::1] level,
                const double[:, ::1] limits, const double[::1] table, double reach, real[:, :, :, ::1] out,
                int threads):
    """The share of one channel's variance that is left near each (limit, deviation there).

    `table` holds it at even distances of the local mean from a limit, up to `reach` deviations times `level`.
    """
    cdef Sides s = Sides(x.shape[1], x.shape[2], x.shape[3], axes)
    cdef const real* levels = &level[0, 0, 0, 0] if level is not None else <real*> NULL
    cdef Py_ssize_t task
    for task in prange(x.shape[0] * tile_count(s), nogil=True, num_threads=threads, schedule="static"):
        limit_tile(&x[0, 0, 0, 0], levels, s, tile_at(s, task), limits, table, reach, &out[0, 0, 0, 0])


cdef struct Between:
    Py_ssize_t before, after
    float fraction


cdef inline Between between(Py_ssize_t index, Py_ssize_t nodes, Py_ssize_t n) noexcept nogil:
    cdef double position = index * (<double> (nodes - 1) / max(n - 1, 1))
    cdef Py_ssize_t before = min(<Py_ssize_t> position, nodes - 2)
    if nodes == n or nodes == 1:
        return Between(min(index, nodes - 1), min(index, nodes - 1), 0)
    return Between(before, before + 1, <float> (position - before))


cdef inline float blend(float a, float b, float fraction) noexcept nogil:
    return (<float> 1 - fraction) * a + fraction * b


cdef void level_tile(const float[:, :, ::1] grid, const Py_ssize_t* extent, const Py_ssize_t* corner, Sides s,
                     Tile t, real* out) noexcept nogil:
    cdef Between across = between(corner[0] + t.plane, grid.shape[0], extent[0]), down, along
    cdef Py_ssize_t[SEGMENT + 1] starts, befores, afters  # of each run of columns between the same two nodes
    cdef float[SEGMENT] fractions
    cdef float[2] ends
    cdef Py_ssize_t j, k, run, end, node, runs = 0
    for k in range(t.columns):
        along = between(corner[2] + t.left + k, grid.shape[2], extent[2])
        fractions[k] = along.fraction
        if runs == 0 or along.before != befores[runs - 1]:
            starts[runs], befores[runs], afters[runs] = k, along.before, along.after
            runs += 1
    starts[runs] = t.columns
    for j in range(t.rows):
        down = between(corner[1] + t.top + j, grid.shape[1], extent[1])
        for run in range(runs):
            for end in range(2):
                node = afters[run] if end else befores[run]
                ends[end] = blend(
                    blend(grid[across.before, down.before, node], grid[across.after, down.before, node],
                          across.fraction),
                    blend(grid[across.before, down.after, node], grid[across.after, down.after, node],
                          across.fraction),
                    down.fraction)
            for k in range(starts[run], starts[run + 1]):
                out[t.start + j * s.columns + k] = blend(ends[0], ends[1], fractions[k])


def interpolate(const float[:, :, ::1] grid, extent, const Py_ssize_t[:, ::1] corners, real[:, :, :, ::1] out,
                int threads):
    """Fill boxes at these corners of the array that interpolates a grid whose nodes span `extent` evenly."""
    cdef Py_ssize_t[3] sides = extent
    cdef Sides s = Sides(out.shape[1], out.shape[2], out.shape[3], 3)
    cdef Py_ssize_t task, each = tile_count(s)
    for task in prange(out.shape[0] * each, nogil=True, num_threads=threads, schedule="static"):
        level_tile(grid, sides, &corners[task // each, 0], s, tile_at(s, task), &out[0, 0, 0, 0])
