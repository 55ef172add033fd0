"""Supporting-hyperplane steps on the TV epigraph, several at a time on tiles that stay in cache.

One step adds to each sample, for every axis a and both of its neighbours along a,

    gains[a] * clip(neighbour - sample, -bounds[step, a], bounds[step, a])

A large difference thus moves its ends by the step length gain * bound, as the TV subgradient
does, and a small one is closed without overshoot. Arrays are (batch, planes, rows, columns).

Where the noise varies from place to place, `widths` multiplies the bound between two samples by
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


cdef inline real uneven_pull(const real* w, const real* widths, Py_ssize_t before, Py_ssize_t after,
                             real gain, real bound) noexcept nogil:
    return gain * (clip(w[before] - w[0], bound * (widths[before] + widths[0]))
                   + clip(w[after] - w[0], bound * (widths[after] + widths[0])))


cdef inline void uneven_row(const real* w, const real* widths, const Py_ssize_t* reach, real* restrict out,
                            Py_ssize_t n, const real* gains, const real* bounds, bint volume) noexcept nogil:
    cdef real move
    cdef Py_ssize_t k
    for k in range(n):
        move = (uneven_pull(w + k, widths + k, reach[2], reach[3], gains[1], bounds[1])
                + uneven_pull(w + k, widths + k, -1, 1, gains[2], bounds[2]))
        if volume:
            move = move + uneven_pull(w + k, widths + k, reach[0], reach[1], gains[0], bounds[0])
        out[k] = w[k] + move


cdef void step_tile(const Tile* t, const real* w, const real* widths, real* out, Py_ssize_t margin,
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
            if widths != NULL and gains[0] == 0:
                uneven_row(w + at, widths + at, reach, out + at, whole, gains, bounds, False)
            elif widths != NULL:
                uneven_row(w + at, widths + at, reach, out + at, whole, gains, bounds, True)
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
    cdef Py_ssize_t i, j
    cdef real* row
    for i in range(t.size[0]):
        for j in range(t.size[1]):
            row = buffer + (i * t.size[1] + j) * t.pitch
            memcpy(row, &source[batch, t.start[0] + i, t.start[1] + j, t.start[2]], t.size[2] * sizeof(real))
            repeat_ends(row, t.size[2])


cdef void run_tile(const real[:, :, :, :] source, const real[:, :, :, :] widths, real[:, :, :, :] target,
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
        load_tile(&t, widths, index, local)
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


def advance(const real[:, :, :, :] source, const real[:, :, :, :] widths, real[:, :, :, :] target, origin,
            tile, const real[::1] gains, const real[:, ::1] bounds, real[:, :, ::1] scratch):
    """Run one step a row of `bounds` on `source`, and store the box at `origin` in `target`.

    `widths` is None or like `source`. Rows are contiguous. `scratch` is (threads, 3, buffer_size) and finite.
    """
    cdef Py_ssize_t[3] at = origin
    cdef Py_ssize_t[3] shape = tile
    cdef Py_ssize_t a, index, count = target.shape[0]
    cdef bint uneven = widths is not None
    cdef int threads = <int> scratch.shape[0]
    for a in range(3):
        count *= pieces(target.shape[a + 1], shape[a])
    for index in prange(count, nogil=True, num_threads=threads, schedule="dynamic"):
        run_tile(source, widths, target, index, at, shape, &gains[0], bounds, &scratch[threadid(), 0, LANES],
                 scratch.shape[2], uneven)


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


def trial_start(const real[:, :, :, :] v, const real[:, :, :, :] probe, const real[:, :, :, :] twin,
                const real[:, :, :, :] widths, const real[::1] scales, real[:, :, ::1] state,
                double[:, ::1] found, int threads):
    """Load C-ordered patches and twins into buffers 0 and 1 of `state`, (patches, 3, buffer_size).

    With `widths`, the state has a fourth buffer for them. found[patch] gets the three sums of `trial_step`.
    """
    cdef Tile t = whole_patch(v)
    cdef Py_ssize_t p
    for p in prange(v.shape[0], nogil=True, num_threads=threads, schedule="static"):
        memset(&state[p, 0, 0], 0, state.shape[1] * state.shape[2] * sizeof(real))
        load_tile(&t, v, p, &state[p, 0, LANES])
        load_tile(&t, twin, p, &state[p, 1, LANES])
        if state.shape[1] > 3:
            load_tile(&t, widths, p, &state[p, 3, LANES])
        measure_patch(&t, &v[p, 0, 0, 0], &probe[p, 0, 0, 0], &state[p, 0, LANES], &state[p, 1, LANES],
                      &scales[0], &found[p, 0])


def trial_step(const real[:, :, :, :] v, const real[:, :, :, :] probe, Py_ssize_t done,
               const real[::1] scales, const real[::1] gains, const real[::1] bounds,
               real[:, :, ::1] state, double[:, ::1] found, int threads):
    """Take one more step after `done` steps.

    found[patch] = ((w - v) ** 2).sum(), (probe * (twin - w)).sum(), TV(w), for data of unit scale.
    """
    cdef Tile t = whole_patch(v)
    cdef Py_ssize_t p, w = 2 * done % 3, twin = (w + 1) % 3, spare = (w + 2) % 3
    cdef real* widths
    for p in prange(v.shape[0], nogil=True, num_threads=threads, schedule="static"):
        widths = &state[p, 3, LANES] if state.shape[1] > 3 else NULL
        step_tile(&t, &state[p, w, LANES], widths, &state[p, spare, LANES], 0, &gains[0], &bounds[0])
        step_tile(&t, &state[p, twin, LANES], widths, &state[p, w, LANES], 0, &gains[0], &bounds[0])
        measure_patch(&t, &v[p, 0, 0, 0], &probe[p, 0, 0, 0], &state[p, spare, LANES], &state[p, w, LANES],
                      &scales[0], &found[p, 0])
