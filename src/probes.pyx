"""Draws of the noise, with which Stein's risk estimate probes a smoothing.

A white draw takes two values, which of all draws give the steadiest estimate. With no skew they are ±1. With
much, one is a rare jump upwards: one more photon. Each comes from a hash of the sample's place in the data's
standard pose, so a probe turns and flips with the data. Arrays are (patches, planes, rows, columns).
"""

from cython.parallel cimport prange
from libc.float cimport DBL_EPSILON, FLT_EPSILON
from libc.stdint cimport int32_t, uint32_t

from common cimport inner, larger, magnitude, real, root, smaller, sqrt, total
from scratch cimport allocate, release
from taps cimport BAND, SEGMENT, Sides, Tile, local_mean, tile_at, tile_count

cdef enum:
    FARTHEST = 4  # samples either side that are flat, if one in a signal has no noise

# Far beyond any jump that could be drawn, and with a square that single precision holds.
cdef double MOST_SKEW = 1e9
# With this ε, one sample in 27 jumps. Fewer make the estimate rough; more make the copy too noisy.
cdef double EPSILON_PER_SKEW = 0.2


cdef struct Pose:  # a sample's number in the standard pose is origin + steps @ its index
    Py_ssize_t origin
    Py_ssize_t[3] steps


cdef struct Sums:  # with m the noise map, and e the size of an event in sigmas
    double m, mm, em, emm, squares


cdef Pose pose_of(Sides s, order, flipped):
    cdef Py_ssize_t[3] sides = [s.planes, s.rows, s.columns]
    cdef Py_ssize_t axis, place, step = 1
    cdef Pose pose
    pose.origin = 0
    for place in range(2, -1, -1):
        axis = order[place]
        pose.steps[axis] = step
        step *= sides[axis]
    for axis in flipped:
        pose.origin += pose.steps[axis] * (sides[axis] - 1)
        pose.steps[axis] = -pose.steps[axis]
    return pose


cdef inline float uniform(uint32_t x) noexcept nogil:
    # A Weyl sequence, scrambled by shifts and the two multipliers of MurmurHash3's finaliser.
    x *= 0x9E3779B1U
    x = (x ^ (x >> 16)) * 0x85EBCA6BU
    x = (x ^ (x >> 13)) * 0xC2B2AE35U
    return <float> <int32_t> (x >> 8) * <float> (1.0 / 16777216)


cdef inline real least_deviation(real m) noexcept nogil:
    if real is float:
        return larger(m, FLT_EPSILON)
    else:
        return larger(m, DBL_EPSILON)


cdef void sum_tile(const real* noise_map, const real* events, Sides s, Tile t, Sums* sums) noexcept nogil:
    cdef real[4][SEGMENT] columns
    cdef Py_ssize_t i, j, k, at
    cdef real m, e
    for i in range(4):
        for k in range(t.columns):
            columns[i][k] = 0
    for j in range(t.rows):
        at = t.start + j * s.columns
        for k in range(t.columns):
            m = least_deviation(noise_map[at + k])
            columns[0][k] += m
            columns[1][k] += m * m
        for k in range(t.columns if events else 0):
            m, e = least_deviation(noise_map[at + k]), events[at + k]
            columns[2][k] += e * m
            columns[3][k] += e * m * m
    for i in range(4):
        (<double*> sums)[i] = total(&columns[i][0], t.columns)


cdef void white_row(uint32_t first, uint32_t step, const real* noise_map, const real* events, real skew,
                    real scale, real* restrict out, Py_ssize_t n) noexcept nogil:
    # Two values of unit variance and no mean, whose skewness is 2 * scale * (skew + events / noise_map).
    cdef real half, jump, value
    cdef Py_ssize_t k
    if not (events or skew):
        for k in range(n):
            out[k] = 1 if uniform(first + <uint32_t> k * step) < <float> 0.5 else -1
        return
    for k in range(n):
        out[k] = skew
    for k in range(n if events else 0):
        out[k] += events[k] / least_deviation(noise_map[k])
    for k in range(n):
        half = smaller(magnitude(out[k]) * scale, <real> MOST_SKEW)
        jump = half + root(half * half + 1)
        value = jump if uniform(first + <uint32_t> k * step) * (jump * jump + 1) < 1 else -1 / jump
        out[k] = -value if out[k] < 0 else value


cdef void white_tile(const real* noise_map, const real* events, Sides s, Tile t, Pose pose, Py_ssize_t first,
                     real skew, real scale, real* out) noexcept nogil:
    cdef Py_ssize_t j, at
    first += t.array * s.planes * s.rows * s.columns + pose.origin + t.plane * pose.steps[0]
    for j in range(t.rows):
        at = t.start + j * s.columns
        white_row(
            <uint32_t> (first + (t.top + j) * pose.steps[1] + t.left * pose.steps[2]),
            <uint32_t> pose.steps[2], noise_map + at if events else events, events + at if events else events,
            skew, scale, out + at, t.columns)


cdef void zero_where_flat(const real* row, Sides s, Tile t, Py_ssize_t j, Py_ssize_t reach,
                          real* out) noexcept nogil:
    # `row` is the data's row j. Samples whose neighbours within `reach` all equal them have no noise.
    cdef real[SEGMENT + 2 * FARTHEST] columns
    cdef real[SEGMENT] spread
    cdef Py_ssize_t i, k, first = max(t.left - reach, 0), last = min(t.left + t.columns + reach, s.columns)
    cdef const real* other = row + (s.columns if j + 1 < s.rows else -s.columns if j else 0)
    cdef int squares = 0
    for k in range(first, last - 1):  # most rows have no 2×2 equal samples
        squares |= (row[k] == row[k + 1]) & (row[k] == other[k]) & (row[k] == other[k + 1])
    if not squares:
        return
    for k in range(first, last):
        columns[k - first] = 0
    for i in range(max(-reach, -j), min(reach + 1, s.rows - j)):
        for k in range(first, last):
            columns[k - first] += magnitude(row[i * s.columns + k] - row[k])
    for k in range(t.columns):
        spread[k] = 0
    for i in range(-reach, reach + 1):
        for k in range(max(t.left, -i), min(t.left + t.columns, s.columns - i)):
            spread[k - t.left] += columns[k + i - first] + magnitude(row[k + i] - row[k])
    for k in range(t.columns):
        out[k] = out[k] if spread[k] > 0 else 0


cdef double scale_tile(const real* data, const real* pattern, const real* noise_map, const real* shares,
                       Sides s, Tile t, real* probe) noexcept nogil:
    # probe = (pattern or probe) * noise_map * sqrt(shares), or zero where flat; returns its sum of squares
    cdef Py_ssize_t j, k, at, size = s.planes * s.rows * s.columns
    # Among sparse photons most small neighbourhoods are flat too.
    cdef Py_ssize_t reach = FARTHEST if s.axes == 1 else 2 if noise_map else 1
    cdef double squares = 0
    for j in range(t.rows):
        at = t.start + j * s.columns
        for k in range(t.columns if pattern else 0):
            probe[at + k] = pattern[at - t.array * size + k]
        for k in range(t.columns if noise_map else 0):
            probe[at + k] *= noise_map[at + k]
        for k in range(t.columns if shares else 0):
            probe[at + k] *= root(shares[at + k])
        zero_where_flat(data + at - t.left, s, t, t.top + j, reach, probe + at)
    if t.columns == s.columns:
        return inner(probe + t.start, probe + t.start, t.rows * t.columns)
    for j in range(t.rows):
        squares += inner(probe + t.start + j * s.columns, probe + t.start + j * s.columns, t.columns)
    return squares


cdef void perturbed_map_tile(const real* probe, const real* noise_map, const real* events, Sides s, Tile t,
                             real epsilon, real* out) noexcept nogil:
    # out = sqrt(noise_map² + epsilon * events * local_mean(probe))
    cdef real[BAND * SEGMENT] means
    cdef Py_ssize_t j, k, at
    local_mean(probe, s, t, &means[0])
    for j in range(t.rows):
        at = t.start + j * s.columns
        for k in range(t.columns):
            out[at + k] = root(larger(
                noise_map[at + k] * noise_map[at + k] + epsilon * events[at + k] * means[j * t.columns + k],
                <real> 0))


cdef inline const real* start_of(const real[:, :, :, ::1] x):
    return &x[0, 0, 0, 0] if x is not None else <real*> NULL


def draw(const real[:, :, :, ::1] data, real[:, :, :, :, ::1] probes, int axes, orientation, uint32_t seed,
         (double, double) epsilons, int threads, *, const real[:, :, :, ::1] noise_map=None,
         const real[:, :, :, ::1] shares=None, const real[:, :, :, ::1] events=None, double skew=0,
         const real[:, :, :, ::1] patterns=None, colour=None, real[:, :, :, :, ::1] perturbed_maps=None):
    """Fill each of `probes` with a draw of the noise in `data`, scaled to a mean square of 1.

    Its deviation is noise_map * sqrt(shares), and its skewness (skew + events / noise_map) / epsilon. That
    follows the typical skewness, within both `epsilons`. A draw is white, unless `colour()`
    filters it in place, or `patterns` holds for each probe the one patch that it repeats.

    With `events`, `perturbed_maps` gets the noise map of the data perturbed by each probe. Returns the
    draws' root mean square before scaling, the noise map's mean, the typical skewness, that of all samples
    together, and `epsilon`.
    """
    cdef Sides s = Sides(data.shape[1], data.shape[2], data.shape[3], axes)
    cdef Py_ssize_t task, i, k, tiles = data.shape[0] * tile_count(s), tasks = probes.shape[0] * tiles
    cdef Py_ssize_t patch = s.planes * s.rows * s.columns, size = data.shape[0] * patch
    cdef Pose pose = pose_of(s, orientation[0], orientation[1])
    cdef const real* deviations = start_of(noise_map)
    cdef const real* left = start_of(shares)
    cdef const real* sizes = start_of(events)
    cdef const real* repeated = start_of(patterns)
    cdef real* out = &probes[0, 0, 0, 0, 0]
    cdef real* maps = &perturbed_maps[0, 0, 0, 0, 0] if perturbed_maps is not None else <real*> NULL
    cdef double typical, pooled, epsilon, scale
    cdef Sums whole = Sums(size, size, 0, 0, 0)
    if (sizes and not deviations) or (maps and not sizes):
        raise ValueError("events need a noise map, and perturbed maps need events")
    cdef Sums* sums = <Sums*> allocate(tasks * sizeof(Sums))
    try:
        with nogil:
            if deviations:
                for task in prange(tiles, num_threads=threads, schedule="static"):
                    sum_tile(deviations, sizes, s, tile_at(s, task), sums + task)
                whole.m = whole.mm = 0
                for i in range(tiles):
                    for k in range(4):
                        (<double*> &whole)[k] += (<double*> (sums + i))[k]
            typical = magnitude(skew + whole.em / whole.mm)
            pooled = magnitude(skew + whole.emm / whole.mm * sqrt(size / whole.mm))
            epsilon = smaller(larger(EPSILON_PER_SKEW * typical, epsilons[0]), epsilons[1])
            for task in prange(0 if repeated else tasks, num_threads=threads, schedule="static"):
                white_tile(deviations, sizes, s, tile_at(s, task % tiles), pose,
                           task // tiles * size + seed * <Py_ssize_t> 0x3C6EF372, <real> skew,
                           <real> (0.5 / epsilon), out + task // tiles * size)
        if colour is not None:
            colour()
        with nogil:
            for task in prange(tasks, num_threads=threads, schedule="static"):
                sums[task].squares = scale_tile(
                    &data[0, 0, 0, 0], repeated + task // tiles * patch if repeated else repeated, deviations,
                    left, s, tile_at(s, task % tiles), out + task // tiles * size)
            for task in prange(tasks if maps else 0, num_threads=threads, schedule="static"):
                perturbed_map_tile(out + task // tiles * size, deviations, sizes, s, tile_at(s, task % tiles),
                                   <real> epsilon, maps + task // tiles * size)
            for i in range(tasks):
                whole.squares += sums[i].squares
            scale = sqrt(whole.squares / (probes.shape[0] * size))
            if scale != 0 and scale != 1:
                for i in prange(probes.shape[0] * data.shape[0], num_threads=threads, schedule="static"):
                    for k in range(i * patch, (i + 1) * patch):
                        out[k] *= <real> (1 / scale)
    finally:
        release(sums)
    return scale, whole.m / size, typical, pooled, epsilon
