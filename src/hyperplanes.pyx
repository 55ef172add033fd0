"""Supporting-hyperplane steps on the TV epigraph, several at a time on tiles that stay in cache.

Between each sample and the next along axis a, one step moves

    gains[a] * clip(next - sample, -bounds[step, a], bounds[step, a])

A large difference thus moves its ends by the step length gain * bound, as the TV subgradient
does, and a small one is closed without overshoot. Arrays are (batch, planes, rows, columns).

Where the noise varies from place to place, `noise_map` multiplies the bound between two samples by
the sum of their entries. In an image, a step may have a stride of 2 or 3: "next" is then that far away.

A tile is stepped in place. Each clipped difference, or flux, is worked out once, and is kept for the next
row and the next plane in a buffer of its own.
"""

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy, memset

from common cimport LANES, pieces, real, total
from registers cimport (clipped, doubles, first_lanes, floats, inlined, lanes_of, maximum, moved, preceding,
                        splat, vector, where_above)

cdef enum:
    WIDEST = 3  # stride


cdef struct Tile:
    Py_ssize_t[3] start  # the corner in the source, halo included
    Py_ssize_t[3] size  # the extent, halo included
    Py_ssize_t[3] low  # the wanted box, relative to `start`
    Py_ssize_t[3] high
    Py_ssize_t pitch  # samples from one row of a buffer to the next


cdef inline Py_ssize_t pitch_for(Py_ssize_t columns) noexcept nogil:
    return pieces(columns, LANES) * LANES


cdef inline inlined step_run(vector* w, const vector* noise_map, Py_ssize_t back, Py_ssize_t down,
                             vector* from_front, vector* from_above, Py_ssize_t first, Py_ssize_t last,
                             const vector* has_next, vector* earlier, const vector* gains,
                             const vector* bounds, int axes, bint uneven, int stride) noexcept nogil:
    # Registers `first` to `last` of a row. `back` and `down` are the offsets to the next plane and row: zero
    # at a border. `earlier` holds the last register of fluxes along the row, moved on by 0, 1 and 2 lanes.
    cdef vector g0 = gains[0], g1 = gains[1], g2 = gains[2], b0 = bounds[0], b1 = bounds[1], b2 = bounds[2]
    cdef vector here, flux, behind, move, bound, local
    cdef Py_ssize_t k
    cdef int i
    for k in range(first, last):
        here, bound = w[k], b2
        if uneven:
            local = noise_map[k]
            bound = b2 * (local + moved(noise_map + k, stride)[0])
        if has_next != NULL:
            bound = where_above(has_next[k - first], splat(w, 0), bound)
        behind = flux = clipped(moved(w + k, stride)[0] - here, bound)
        for i in range(stride):
            behind, earlier[i] = preceding(earlier[i], behind), behind
        move = g2 * (flux - behind)
        if axes > 1:
            bound = b1 * (local + moved(noise_map + k, down)[0]) if uneven else b1
            flux = clipped(moved(w + k, down)[0] - here, bound)
            move, from_above[k] = g1 * (flux - from_above[k]) + move, flux
        if axes > 2:
            bound = b0 * (local + moved(noise_map + k, back)[0]) if uneven else b0
            flux = clipped(moved(w + k, back)[0] - here, bound)
            move, from_front[k] = move + g0 * (flux - from_front[k]), flux
        w[k] = here + move


cdef inline inlined sweep(const Tile* t, vector* w, const vector* noise_map, vector* fluxes,
                          Py_ssize_t margin, const double* gains, const double* bounds, int axes, bint uneven,
                          int stride) noexcept nogil:
    # Only rows within `margin` of the wanted box can still reach it; `stride` more give the first their flux.
    cdef Py_ssize_t i, j, at, back, down, lanes = lanes_of(w), plane = t.size[1] * t.pitch
    cdef Py_ssize_t count = pieces(t.size[2], lanes), inside = max(t.size[2] - stride, 0) // lanes
    cdef Py_ssize_t row_bytes = t.pitch * sizeof(vector) // lanes
    cdef vector[3] g, b
    cdef vector[WIDEST] has_next, earlier
    cdef vector* front
    cdef vector* above
    cdef const vector* local
    for i in range(3):
        g[i], b[i] = splat(w, gains[i]), splat(w, bounds[i])
    for i in range(inside, count):
        has_next[i - inside] = first_lanes(w, t.size[2] - stride - i * lanes)
    memset(moved(fluxes, t.pitch), 0, t.size[1] * row_bytes if axes == 3 else 0)
    for i in range(max(t.low[0] - margin - 1, 0), min(t.high[0] + margin, t.size[0])):
        back = plane if i + 1 < t.size[0] else 0
        memset(fluxes, 0, stride * row_bytes if axes > 1 else 0)
        for j in range(max(t.low[1] - margin - stride, 0), min(t.high[1] + margin, t.size[1])):
            down, at = stride * t.pitch if j + stride < t.size[1] else 0, i * plane + j * t.pitch
            front, above = moved(fluxes, (j + 1) * t.pitch), moved(fluxes, j % stride * t.pitch)
            local = moved(noise_map, at if uneven else 0)
            earlier[0] = earlier[1] = earlier[2] = splat(w, 0)
            step_run(moved(w, at), local, back, down, front, above, 0, inside, <vector*> NULL, &earlier[0],
                     &g[0], &b[0], axes, uneven, stride)
            step_run(moved(w, at), local, back, down, front, above, inside, count, &has_next[0], &earlier[0],
                     &g[0], &b[0], axes, uneven, stride)


cdef inline inlined sweep_any(const Tile* t, vector* w, const vector* noise_map, vector* fluxes,
                              Py_ssize_t margin, const double* gains, const double* bounds, bint uneven,
                              int stride) noexcept nogil:
    # Constant arguments let the compiler specialise the loops.
    if gains[0]:
        sweep(t, w, noise_map, fluxes, margin, gains, bounds, 3, uneven, 1)
    elif not gains[1]:
        sweep(t, w, noise_map, fluxes, margin, gains, bounds, 1, uneven, 1)
    elif stride == 1:
        sweep(t, w, noise_map, fluxes, margin, gains, bounds, 2, uneven, 1)
    elif stride == 2:
        sweep(t, w, noise_map, fluxes, margin, gains, bounds, 2, uneven, 2)
    else:
        sweep(t, w, noise_map, fluxes, margin, gains, bounds, 2, uneven, 3)


cdef void step_registers(const Tile* t, vector* w, const vector* noise_map, vector* fluxes, Py_ssize_t margin,
                         const double* gains, const double* bounds, int stride) noexcept nogil:
    if noise_map == NULL:
        sweep_any(t, w, noise_map, fluxes, margin, gains, bounds, False, stride)
    else:
        sweep_any(t, w, noise_map, fluxes, margin, gains, bounds, True, stride)


cdef inline void step_tile(const Tile* t, real* w, const real* noise_map, real* fluxes, Py_ssize_t margin,
                           const double* gains, const double* bounds, int stride) noexcept nogil:
    if real is float:
        step_registers(t, <floats*> w, <const floats*> noise_map, <floats*> fluxes, margin, gains, bounds,
                       stride)
    else:
        step_registers(t, <doubles*> w, <const doubles*> noise_map, <doubles*> fluxes, margin, gains, bounds,
                       stride)


cdef void load_tile(const Tile* t, const real[:, :, :, :] source, Py_ssize_t batch,
                    real* buffer) noexcept nogil:
    # Spare lanes, and the samples after the last row, are zero: stray NaNs or denormals would spread.
    cdef Py_ssize_t i, j, k
    for i in range(t.size[0]):
        for j in range(t.size[1]):
            for k in range(LANES):
                buffer[t.pitch - LANES + k] = 0
            memcpy(buffer, &source[batch, t.start[0] + i, t.start[1] + j, t.start[2]],
                   t.size[2] * sizeof(real))
            buffer += t.pitch
    memset(buffer, 0, LANES * sizeof(real))


cdef void run_tile(const real[:, :, :, :] source, const real[:, :, :, :] noise_map, real[:, :, :, :] target,
                   Py_ssize_t index, const Py_ssize_t* origin, const Py_ssize_t* shape, const double* gains,
                   const double[:, ::1] bounds, const int* strides, real* w, Py_ssize_t buffer,
                   bint uneven) noexcept nogil:
    cdef real* local = w + 2 * buffer if uneven else NULL
    cdef Tile t
    cdef Py_ssize_t[3] corner
    cdef Py_ssize_t a, i, j, count, first, last, reach = 0
    for i in range(bounds.shape[0]):
        reach += strides[i]
    for a in range(2, -1, -1):
        count = pieces(target.shape[a + 1], shape[a])
        corner[a] = index % count * shape[a]
        index //= count
        first = origin[a] + corner[a]
        last = origin[a] + min(corner[a] + shape[a], target.shape[a + 1])
        t.start[a] = max(first - reach, 0)
        t.size[a] = min(last + reach, source.shape[a + 1]) - t.start[a]
        t.low[a] = first - t.start[a]
        t.high[a] = last - t.start[a]
    t.pitch = pitch_for(t.size[2])

    load_tile(&t, source, index, w)
    if uneven:
        load_tile(&t, noise_map, index, local)
    for i in range(bounds.shape[0]):
        reach -= strides[i]
        step_tile(&t, w, local, w + buffer, reach, gains, &bounds[i, 0], strides[i])
    for i in range(t.high[0] - t.low[0]):
        for j in range(t.high[1] - t.low[1]):
            memcpy(&target[index, corner[0] + i, corner[1] + j, corner[2]],
                   w + ((t.low[0] + i) * t.size[1] + t.low[1] + j) * t.pitch + t.low[2],
                   (t.high[2] - t.low[2]) * sizeof(real))


def buffer_size(source_shape, tile, Py_ssize_t reach):
    """The samples that each scratch buffer must hold: a tile, or a plane and some rows of fluxes."""
    planes, rows, columns = [min(tile[a] + 2 * reach, source_shape[a + 1]) for a in range(3)]
    return max(planes * rows, rows + WIDEST) * pitch_for(columns) + LANES


def advance(const real[:, :, :, :] source, const real[:, :, :, :] noise_map, real[:, :, :, :] target,
            origin, tile, const double[::1] gains, const double[:, ::1] bounds, const int[::1] strides,
            real[:, :, ::1] scratch):
    """Run one step a row of `bounds` on `source`, and store the box at `origin` in `target`.

    `noise_map` is None or like `source`. Rows are contiguous. Strides are 1 unless the arrays are images.
    `scratch` is (threads, 2, buffer_size), with a third buffer for a noise map.
    """
    cdef Py_ssize_t[3] at = origin
    cdef Py_ssize_t[3] shape = tile
    cdef Py_ssize_t a, index, count = target.shape[0]
    cdef bint uneven = noise_map is not None
    cdef int threads = <int> scratch.shape[0]
    cdef const int* each = NULL
    if strides.shape[0] != bounds.shape[0]:
        raise ValueError("each step needs a stride")
    if strides.shape[0]:
        each = &strides[0]
    for a in range(3):
        count *= pieces(target.shape[a + 1], shape[a])
    for index in prange(count, nogil=True, num_threads=threads, schedule="dynamic"):
        run_tile(source, noise_map, target, index, at, shape, &gains[0], bounds, each,
                 &scratch[threadid(), 0, 0], scratch.shape[2], uneven)


# Calibration steps a stack of patches and a perturbed twin of each. Both stay in buffers from
# step to step, and the sums for the risk are taken while a patch is still in cache.

cdef enum Buffer:
    START, PROBE, ITERATE, TWIN, NOISE_MAP, TWIN_MAP


cdef Tile whole_patch(sides):
    cdef Tile t
    cdef int a
    for a in range(3):
        t.start[a] = t.low[a] = 0
        t.size[a] = t.high[a] = sides[a]
    t.pitch = pitch_for(t.size[2])
    return t


cdef inline vector size_of(vector x) noexcept nogil:
    return maximum(x, -x)


cdef void column_sums(const Tile* t, const vector* patch, Py_ssize_t buffer, const double* scales,
                      vector* sums) noexcept nogil:
    # sums = [(w - v) ** 2, probe * (twin - w), the terms of TV(w)], each summed over planes and rows
    cdef vector w, change, distance, response, across, down, along, has_next
    cdef const vector* at
    cdef Py_ssize_t i, j, k, lanes = lanes_of(patch)
    for k in range(t.pitch // lanes):
        distance = response = across = down = along = splat(patch, 0)
        at = moved(patch + k, ITERATE * buffer)
        for i in range(t.size[0]):
            for j in range(t.size[1]):
                w = at[0]
                change = w - moved(at, (START - ITERATE) * buffer)[0]
                distance = distance + change * change
                change = moved(at, (TWIN - ITERATE) * buffer)[0] - w
                response = response + moved(at, (PROBE - ITERATE) * buffer)[0] * change
                along = along + size_of(moved(at, 1)[0] - w)
                if j + 1 < t.size[1]:
                    down = down + size_of(moved(at, t.pitch)[0] - w)
                if i + 1 < t.size[0]:
                    across = across + size_of(moved(at, t.size[1] * t.pitch)[0] - w)
                at = moved(at, t.pitch)
        has_next = splat(patch, 1)
        if (k + 1) * lanes >= t.size[2]:
            has_next = first_lanes(patch, t.size[2] - 1 - k * lanes)
        sums[k], moved(sums + k, t.pitch)[0] = distance, response
        moved(sums + k, 2 * t.pitch)[0] = (splat(patch, scales[0]) * across + splat(patch, scales[1]) * down
                                           + splat(patch, scales[2]) * has_next * along)


cdef void measure_patch(const Tile* t, const real* patch, Py_ssize_t buffer, const double* scales, real* sums,
                        double* found) noexcept nogil:
    cdef int k
    if real is float:
        column_sums(t, <const floats*> patch, buffer, scales, <floats*> sums)
    else:
        column_sums(t, <const doubles*> patch, buffer, scales, <doubles*> sums)
    for k in range(3):
        found[k] = total(sums + k * t.pitch, t.pitch)


cdef void start_patch(const Tile* t, real* patch, Py_ssize_t buffer, real offset, real sigma,
                      real nudge) noexcept nogil:
    # v = w = (v - offset) / sigma; twin = v + nudge * probe
    cdef Py_ssize_t row, k, size = t.size[0] * t.size[1] * t.pitch
    cdef real* v
    for row in range(t.size[0] * t.size[1]):
        v = patch + row * t.pitch
        for k in range(t.size[2]):
            v[k] = (v[k] - offset) / sigma
    memcpy(patch + ITERATE * buffer, patch, (size + LANES) * sizeof(real))
    for k in range(size + LANES):
        patch[TWIN * buffer + k] = patch[k] + nudge * patch[PROBE * buffer + k]


def trial_start(const real[:, :, :, :] x, double sigma, const real[:, :, :, :] probe, double nudge,
                const real[:, :, :, :] noise_map, const real[:, :, :, :] twin_map, real[:, :, ::1] state,
                int threads):
    """Store patches x, less their first sample and over sigma, and their twins in `state`.

    That is (patches, 4, buffer_size), with two more buffers if there are noise maps.
    """
    cdef Tile t = whole_patch((x.shape[1], x.shape[2], x.shape[3]))
    cdef Py_ssize_t p
    for p in prange(x.shape[0], nogil=True, num_threads=threads, schedule="static"):
        load_tile(&t, x, p, &state[p, <int> START, 0])
        load_tile(&t, probe, p, &state[p, <int> PROBE, 0])
        start_patch(&t, &state[p, 0, 0], state.shape[2], x[0, 0, 0, 0], <real> sigma, <real> nudge)
        if state.shape[1] > NOISE_MAP:
            load_tile(&t, noise_map, p, &state[p, <int> NOISE_MAP, 0])
            load_tile(&t, twin_map, p, &state[p, <int> TWIN_MAP, 0])


def trial_step(real[:, :, ::1] state, sides, double length, int stride, const double[:, ::1] terms,
               real[:, ::1] scratch, double[:, ::1] found):
    """Take a step unless `length` is zero; return ((w - v) ** 2).sum(), (probe * (twin - w)).sum() and TV(w).

    For each axis, the rows of `terms` hold the weight in the TV, the gain, and the bound at a length of 1.
    `scratch` is (threads, 3 * buffer_size), and `found` has three entries a patch.
    """
    cdef Tile t = whole_patch(sides)
    cdef Py_ssize_t p, twin
    cdef double[3] bounds = [length * terms[2, 0], length * terms[2, 1], length * terms[2, 2]]
    cdef double distance = 0, response = 0, cost = 0
    cdef int threads = <int> scratch.shape[0]
    for p in prange(state.shape[0], nogil=True, num_threads=threads, schedule="static"):
        for twin in range(2 if length else 0):
            step_tile(&t, &state[p, ITERATE + twin, 0],
                      &state[p, NOISE_MAP + twin, 0] if state.shape[1] > NOISE_MAP else <real*> NULL,
                      &scratch[threadid(), 0], 0, &terms[1, 0], &bounds[0], stride)
        measure_patch(&t, &state[p, 0, 0], state.shape[2], &terms[0, 0], &scratch[threadid(), 0],
                      &found[p, 0])
    for p in range(state.shape[0]):
        distance, response, cost = distance + found[p, 0], response + found[p, 1], cost + found[p, 2]
    return distance, response, cost
