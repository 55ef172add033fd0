"""Supporting-hyperplane steps on the TV epigraph, several at a time on tiles that stay in cache.

One step adds to each sample, for every axis a and both of its neighbours along a,

    gains[a] * clip(neighbour - sample, -bounds[step, a], bounds[step, a])

A large difference thus moves its ends by the step length gain * bound, as the TV subgradient
does, and a small one is closed without overshoot. Arrays are (batch, planes, rows, columns).

Where the noise varies from place to place, `noise_map` multiplies the bound between two samples by
the sum of their entries.
"""

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy, memset

from common cimport LANES, clip, magnitude, pieces, real, total


cdef struct Tile:
    Py_ssize_t[3] start  # the corner in the source, halo included
    Py_ssize_t[3] size  # the extent, halo included
    Py_ssize_t[3] low  # the wanted box, relative to `start`
    Py_ssize_t[3] high
    Py_ssize_t pitch  # samples from one row of a buffer to the next


cdef inline Py_ssize_t pitch_for(Py_ssize_t columns) noexcept nogil:
    # Whole vectors, so that no row has a scalar tail, and one more for the repeated ends.
    return (pieces(columns, LANES) + 1) * LANES


cdef inline real pull(real here, real before, real after, real gain, real bound) noexcept nogil:
    return gain * (clip(before - here, bound) + clip(after - here, bound))


cdef inline void step_row(const real* w, const Py_ssize_t* reach, real* restrict out, Py_ssize_t n,
                          const real* gains, const real* bounds, bint volume) noexcept nogil:
    # `reach` holds the offsets to the previous and next plane and row: zero at a border.
    cdef const real* front = w + reach[0]
    cdef const real* back = w + reach[1]
    cdef const real* up = w + reach[2]
    cdef const real* down = w + reach[3]
    cdef real g0 = gains[0], g1 = gains[1], g2 = gains[2]
    cdef real b0 = bounds[0], b1 = bounds[1], b2 = bounds[2]
    cdef real move
    cdef Py_ssize_t k
    for k in range(n):
        move = pull(w[k], up[k], down[k], g1, b1) + pull(w[k], w[k - 1], w[k + 1], g2, b2)
        if volume:
            move = move + pull(w[k], front[k], back[k], g0, b0)
        out[k] = w[k] + move


cdef inline real uneven_pull(const real* w, const real* noise_map, Py_ssize_t before, Py_ssize_t after,
                             real gain, real bound) noexcept nogil:
    return gain * (clip(w[before] - w[0], bound * (noise_map[before] + noise_map[0]))
                   + clip(w[after] - w[0], bound * (noise_map[after] + noise_map[0])))


cdef inline void uneven_row(const real* w, const real* noise_map, const Py_ssize_t* reach,
                            real* restrict out, Py_ssize_t n, const real* gains, const real* bounds,
                            bint volume) noexcept nogil:
    cdef real move
    cdef Py_ssize_t k
    for k in range(n):
        move = (uneven_pull(w + k, noise_map + k, reach[2], reach[3], gains[1], bounds[1])
                + uneven_pull(w + k, noise_map + k, -1, 1, gains[2], bounds[2]))
        if volume:
            move = move + uneven_pull(w + k, noise_map + k, reach[0], reach[1], gains[0], bounds[0])
        out[k] = w[k] + move


cdef void step_tile(const Tile* t, const real* w, const real* noise_map, real* out, Py_ssize_t margin,
                    const real* gains, const real* bounds) noexcept nogil:
    # Only rows within `margin` of the wanted box can still reach it.
    cdef Py_ssize_t i, j, at, n = t.size[2], whole = pieces(n, LANES) * LANES
    cdef Py_ssize_t plane = t.size[1] * t.pitch
    cdef Py_ssize_t[4] reach
    for i in range(max(t.low[0] - margin, 0), min(t.high[0] + margin, t.size[0])):
        reach[0] = -plane if i > 0 else 0
        reach[1] = plane if i + 1 < t.size[0] else 0
        for j in range(max(t.low[1] - margin, 0), min(t.high[1] + margin, t.size[1])):
            reach[2] = -t.pitch if j > 0 else 0
            reach[3] = t.pitch if j + 1 < t.size[1] else 0
            at = i * plane + j * t.pitch
            if noise_map != NULL and gains[0] == 0:
                uneven_row(w + at, noise_map + at, reach, out + at, whole, gains, bounds, False)
            elif noise_map != NULL:
                uneven_row(w + at, noise_map + at, reach, out + at, whole, gains, bounds, True)
            elif gains[0] == 0:
                step_row(w + at, reach, out + at, whole, gains, bounds, False)
            else:
                step_row(w + at, reach, out + at, whole, gains, bounds, True)
            repeat_ends(out + at, n)


cdef inline void repeat_ends(real* row, Py_ssize_t n) noexcept nogil:
    # A repeated end sample makes the difference across the border zero.
    (row - 1)[0] = row[0]
    row[n] = row[n - 1]


cdef void load_tile(const Tile* t, const real[:, :, :, :] source, Py_ssize_t batch,
                    real* buffer) noexcept nogil:
    cdef Py_ssize_t i, j, k
    cdef real* row
    for i in range(t.size[0]):
        for j in range(t.size[1]):
            row = buffer + (i * t.size[1] + j) * t.pitch
            for k in range(LANES):  # the last vector's spare lanes, where stray denormals would be slow
                row[t.pitch - 2 * LANES + k] = 0
            memcpy(row, &source[batch, t.start[0] + i, t.start[1] + j, t.start[2]], t.size[2] * sizeof(real))
            repeat_ends(row, t.size[2])


cdef void run_tile(const real[:, :, :, :] source, const real[:, :, :, :] noise_map, real[:, :, :, :] target,
                   Py_ssize_t index, const Py_ssize_t* origin, const Py_ssize_t* shape, const real* gains,
                   const real[:, ::1] bounds, real* w, Py_ssize_t buffer, bint uneven) noexcept nogil:
    cdef real* spare = w + buffer
    cdef real* local = spare + buffer if uneven else NULL
    cdef Tile t
    cdef Py_ssize_t[3] corner
    cdef Py_ssize_t a, i, j, count, first, last, steps = bounds.shape[0]
    for a in range(2, -1, -1):
        count = pieces(target.shape[a + 1], shape[a])
        corner[a] = index % count * shape[a]
        index //= count
        first = origin[a] + corner[a]
        last = origin[a] + min(corner[a] + shape[a], target.shape[a + 1])
        t.start[a] = max(first - steps, 0)
        t.size[a] = min(last + steps, source.shape[a + 1]) - t.start[a]
        t.low[a] = first - t.start[a]
        t.high[a] = last - t.start[a]
    t.pitch = pitch_for(t.size[2])

    load_tile(&t, source, index, w)
    if uneven:
        load_tile(&t, noise_map, index, local)
    for i in range(steps):
        step_tile(&t, w, local, spare, steps - 1 - i, gains, &bounds[i, 0])
        w, spare = spare, w
    for i in range(t.high[0] - t.low[0]):
        for j in range(t.high[1] - t.low[1]):
            memcpy(&target[index, corner[0] + i, corner[1] + j, corner[2]],
                   w + ((t.low[0] + i) * t.size[1] + t.low[1] + j) * t.pitch + t.low[2],
                   (t.high[2] - t.low[2]) * sizeof(real))


def buffer_size(source_shape, tile, Py_ssize_t steps):
    """The samples that each of a thread's scratch buffers must hold."""
    planes, rows, columns = [min(tile[a] + 2 * steps, source_shape[a + 1]) for a in range(3)]
    return planes * rows * pitch_for(columns) + LANES


def advance(const real[:, :, :, :] source, const real[:, :, :, :] noise_map, real[:, :, :, :] target,
            origin, tile, const real[::1] gains, const real[:, ::1] bounds, real[:, :, ::1] scratch):
    """Run one step a row of `bounds` on `source`, and store the box at `origin` in `target`.

    `noise_map` is None or like `source`. Rows are contiguous.
    `scratch` is (threads, 2, buffer_size), with a third buffer for a noise map.
    """
    cdef Py_ssize_t[3] at = origin
    cdef Py_ssize_t[3] shape = tile
    cdef Py_ssize_t a, index, count = target.shape[0]
    cdef bint uneven = noise_map is not None
    cdef int threads = <int> scratch.shape[0]
    for a in range(3):
        count *= pieces(target.shape[a + 1], shape[a])
    for index in prange(count, nogil=True, num_threads=threads, schedule="dynamic"):
        run_tile(source, noise_map, target, index, at, shape, &gains[0], bounds,
                 &scratch[threadid(), 0, LANES], scratch.shape[2], uneven)


# Calibration steps a stack of patches and a perturbed twin of each. Both stay in buffers from
# step to step, and the sums for the risk are taken while a patch is still in cache.

cdef enum:
    STRIP = 4 * LANES


cdef Tile whole_patch(const real[:, :, :, :] patches) noexcept nogil:
    cdef Tile t
    cdef int a
    for a in range(3):
        t.start[a] = t.low[a] = 0
        t.size[a] = t.high[a] = patches.shape[a + 1]
    t.pitch = pitch_for(t.size[2])
    return t


cdef inline void add_sums(const real* v, const real* probe, const real* w, const real* twin,
                          Py_ssize_t back, Py_ssize_t down, const real* scales, Py_ssize_t n,
                          real* restrict sums) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        sums[k] += (w[k] - v[k]) * (w[k] - v[k])
        sums[STRIP + k] += probe[k] * (twin[k] - w[k])
        sums[2 * STRIP + k] += (scales[0] * magnitude(w[k + back] - w[k])
                                + scales[1] * magnitude(w[k + down] - w[k])
                                + scales[2] * magnitude(w[k + 1] - w[k]))


cdef void measure_patch(const Tile* t, const real* v, const real* probe, const real* w, const real* twin,
                        const real* scales, double* found) noexcept nogil:
    # found = ((w - v) ** 2).sum(), (probe * (twin - w)).sum(), TV(w)
    cdef real[3 * STRIP] sums
    cdef Py_ssize_t i, j, k, s, at, row, back, down, n = t.size[2]
    memset(sums, 0, sizeof(sums))
    for i in range(t.size[0]):
        back = t.size[1] * t.pitch if i + 1 < t.size[0] else 0
        for j in range(t.size[1]):
            down = t.pitch if j + 1 < t.size[1] else 0
            row = i * t.size[1] + j
            for s in range(n // STRIP):
                k, at = row * n + s * STRIP, row * t.pitch + s * STRIP
                add_sums(v + k, probe + k, w + at, twin + at, back, down, scales, STRIP, &sums[0])
            k, at = row * n + n - n % STRIP, row * t.pitch + n - n % STRIP
            add_sums(v + k, probe + k, w + at, twin + at, back, down, scales, n % STRIP, &sums[0])
    for k in range(3):
        found[k] = total(&sums[k * STRIP], STRIP)


cdef tuple summed(const double[:, ::1] found):
    cdef double distance = 0, response = 0, cost = 0
    cdef Py_ssize_t p
    for p in range(found.shape[0]):
        distance, response, cost = distance + found[p, 0], response + found[p, 1], cost + found[p, 2]
    return distance, response, cost


cdef void start_patch(const Tile* t, const real* x, real offset, real sigma, const real* probe, real nudge,
                      real* v, real* w, real* twin) noexcept nogil:
    # v = w = (x - offset) / sigma; twin = v + nudge * probe
    cdef Py_ssize_t row, k, n = t.size[2]
    for row in range(t.size[0] * t.size[1]):
        for k in range(n):
            v[row * n + k] = (x[row * n + k] - offset) / sigma
        memcpy(w + row * t.pitch, v + row * n, n * sizeof(real))
        for k in range(n):
            twin[row * t.pitch + k] = v[row * n + k] + nudge * probe[row * n + k]
        repeat_ends(w + row * t.pitch, n)
        repeat_ends(twin + row * t.pitch, n)


def trial_start(const real[:, :, :, :] x, double sigma, const real[:, :, :, :] probe, double nudge,
                const real[:, :, :, :] noise_map, const real[:, :, :, :] twin_map, const real[::1] scales,
                real[:, :, :, :] v, real[:, :, ::1] state, double[:, ::1] found, int threads):
    """Set v to C-ordered patches x, less their first sample and over sigma, and return `trial_step`'s sums.

    Buffers 0 and 1 of `state`, (patches, 3, buffer_size), get v and its twin. With noise maps for both,
    the state has two more buffers.
    """
    cdef Tile t = whole_patch(x)
    cdef Py_ssize_t p
    for p in prange(x.shape[0], nogil=True, num_threads=threads, schedule="static"):
        memset(&state[p, 0, 0], 0, state.shape[1] * state.shape[2] * sizeof(real))
        start_patch(&t, &x[p, 0, 0, 0], x[0, 0, 0, 0], <real> sigma, &probe[p, 0, 0, 0], <real> nudge,
                    &v[p, 0, 0, 0], &state[p, 0, LANES], &state[p, 1, LANES])
        if state.shape[1] > 3:
            load_tile(&t, noise_map, p, &state[p, 3, LANES])
            load_tile(&t, twin_map, p, &state[p, 4, LANES])
        measure_patch(&t, &v[p, 0, 0, 0], &probe[p, 0, 0, 0], &state[p, 0, LANES], &state[p, 1, LANES],
                      &scales[0], &found[p, 0])
    return summed(found)


def trial_step(const real[:, :, :, :] v, const real[:, :, :, :] probe, Py_ssize_t done, double length,
               const real[::1] scales, const real[::1] gains, const double[::1] unit_bounds,
               real[:, :, ::1] state, double[:, ::1] found, int threads):
    """Take one more step after `done` steps, with bounds of length * unit_bounds; `found` is scratch.

    Returns ((w - v) ** 2).sum(), (probe * (twin - w)).sum() and TV(w).
    """
    cdef Tile t = whole_patch(v)
    cdef Py_ssize_t p, w = 2 * done % 3, twin = (w + 1) % 3, spare = (w + 2) % 3
    cdef real[3] bounds
    cdef real* noise_map
    cdef real* twin_map
    for p in range(3):
        bounds[p] = <real> (length * unit_bounds[p])
    for p in prange(v.shape[0], nogil=True, num_threads=threads, schedule="static"):
        noise_map = &state[p, 3, LANES] if state.shape[1] > 3 else NULL
        twin_map = &state[p, 4, LANES] if state.shape[1] > 3 else NULL
        step_tile(&t, &state[p, w, LANES], noise_map, &state[p, spare, LANES], 0, &gains[0], &bounds[0])
        step_tile(&t, &state[p, twin, LANES], twin_map, &state[p, w, LANES], 0, &gains[0], &bounds[0])
        measure_patch(&t, &v[p, 0, 0, 0], &probe[p, 0, 0, 0], &state[p, spare, LANES], &state[p, w, LANES],
                      &scales[0], &found[p, 0])
    return summed(found)
