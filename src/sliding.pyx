"""Shrinkage in sliding 8×8 DCT blocks, with the overlapping results averaged.

Each lane of a register has one block position, and a register goes down a tile. A row is transformed along
its length once, for the eight blocks that it is part of, and back once when they have all been added.
A sample's terms are added in the same order wherever the tiles are cut. If only every second column starts a
block, each row of a tile is stored as its even samples and then its odd ones.

The transform is that of Arai, Agui and Nakajima (1988), which leaves a factor on each coefficient.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport M_PI, cos
from libc.string cimport memset

from common cimport LANES, mirrored, pieces, real
from registers cimport (doubles, floats, inlined, lanes_of, moved, multiply_add, preceding, splat, vector,
                        where_above)

cdef enum:
    REACH = 7
    # Where, in registers, the small arrays follow the table. A ring holds its eight rows twice, so in order.
    RING = 128
    PILOTS = RING + 128
    KEPT = PILOTS + 128
    SUMS = KEPT + 64
    EARLIER = SUMS + 144
    WIDEST = 512  # the most columns in a tile


cdef struct Job:
    Py_ssize_t rows, columns, pitch, buffer  # of a tile's result; and of its buffers, in samples
    Py_ssize_t stride, phase, column_phase
    bint paired  # whether only every second column starts a block
    bint wiener, uneven, coloured
    double unit
    double[64] variances, limits  # by frequency along the row, then down; the limits with the factors


cdef inline vector plus(vector x, double factor, vector y) noexcept nogil:
    # x + factor * y
    return multiply_add(splat(&x, factor), y, x)


cdef inline inlined forward(const vector* x, Py_ssize_t step, vector* y) noexcept nogil:
    # y = factors * dct(x[:8 * step:step]), with the step in samples
    forward_pairs(x, step, 2 * step, y)


cdef inline inlined forward_pairs(const vector* x, Py_ssize_t step, Py_ssize_t pair,
                                  vector* y) noexcept nogil:
    # The same for four pairs of samples, which are `step` apart within a pair.
    cdef double half = 0.7071067811865476, cosine = 0.9238795325112867, tangent = 0.41421356237309503
    cdef vector[4] s, d
    cdef vector a, b, z, p, r
    cdef int i
    for i in range(4):
        a, b = moved(x, i // 2 * pair + i % 2 * step)[0], moved(x,
                                                                (7 - i) // 2 * pair + (7 - i) % 2 * step)[0]
        s[i], d[i] = a + b, a - b
    a, b, r = s[0] + s[3], s[1] + s[2], s[0] - s[3]
    z = (s[1] - s[2]) + r
    y[0], y[4], y[2], y[6] = a + b, a - b, plus(r, half, z), plus(r, -half, z)
    p, z, r = d[3] + d[2], d[2] + d[1], d[1] + d[0]
    a, b = plus(p, -tangent, r), plus(r, tangent, p)
    p, r = plus(d[0], -half, z), plus(d[0], half, z)
    y[5], y[3], y[1], y[7] = plus(p, cosine, a), plus(p, -cosine, a), plus(r, cosine, b), plus(r, -cosine, b)


cdef inline inlined inverse(const vector* y, vector* x) noexcept nogil:
    # x = 8 * idct(y / factors)
    cdef double root = 1.4142135623730951, cosine = 1.8477590650225735, tangent = 0.41421356237309503
    cdef vector[4] s, d
    cdef vector a, b, p, r
    cdef int i
    a, b, r = y[0] + y[4], y[0] - y[4], y[2] + y[6]
    p = plus(-r, root, y[2] - y[6])
    s[0], s[1], s[2], s[3] = a + r, b + p, b - p, a - r
    p, a, r, b = y[5] + y[3], y[5] - y[3], y[1] + y[7], y[1] - y[7]
    d[0] = r + p
    d[1] = plus(-d[0], cosine, plus(b, -tangent, a))
    d[2] = plus(-d[1], root, r - p)
    d[3] = plus(-d[2], cosine, plus(a, tangent, b))
    for i in range(4):
        x[i], x[7 - i] = s[i] + d[i], s[i] - d[i]


cdef inline inlined add_blocks(const vector* rows, const vector* pilots, const vector* table, vector level,
                               vector* kept, vector* sums, Py_ssize_t up, bint wiener,
                               bint plain) noexcept nogil:
    """Shrink the blocks of eight transformed rows, and add them to the sums, which move up so many rows.

    Each is weighted by one over the noise that it keeps. A row of sums has eight frequencies and the weights.
    """
    # Several short loops are quicker than one long one, whose turns the processor could not overlap.
    cdef vector[8] c
    cdef vector guide, limit, gain, weight, variance, mean, noise = table[64], other = splat(rows, 0)
    cdef Py_ssize_t u, v, step = 8 * lanes_of(rows)
    for v in range(8):
        forward((pilots if wiener else rows) + v, step, &kept[8 * v])
    mean, kept[0] = kept[0], other  # the mean is kept, and its noise is already counted
    for v in range(8):
        for u in range(8):
            guide, limit, variance = kept[8 * v + u], table[8 * v + u], table[64 + 8 * v + u]
            gain = guide * guide
            if wiener:
                limit = multiply_add(guide, guide, limit) if plain else multiply_add(limit, level, gain)
                gain = gain / limit
                kept[8 * v + u] = gain
                other, noise = noise, multiply_add(gain, gain if plain else gain * variance, other)
            else:
                limit = limit if plain else limit * level
                kept[8 * v + u] = where_above(gain, limit, guide)
                other, noise = noise, other + where_above(gain, limit, variance)
    kept[0] = splat(rows, 1) if wiener else mean
    for v in range(8 if wiener else 0):
        forward(rows + v, step, &c[0])
        for u in range(8):
            kept[8 * v + u] = kept[8 * v + u] * c[u]
    weight = table[64] / (noise + other)
    for u in range(8):
        sums[9 * u + 8] = sums[9 * (u + up) + 8] + weight
    for v in range(8):
        inverse(&kept[8 * v], &c[0])
        for u in range(8):
            sums[9 * u + v] = multiply_add(weight, c[u], sums[9 * (u + up) + v])


cdef inline vector finished(const vector* slot, vector* earlier, vector unit) noexcept nogil:
    """A row's samples from its sums. `earlier` holds what the blocks to the left add, for each shift."""
    cdef vector[8] parts
    cdef vector total, cover = slot[8]
    cdef int i
    inverse(slot, &parts[0])
    total = parts[7]
    for i in range(REACH):
        total, earlier[2 * i] = preceding(earlier[2 * i], total) + parts[6 - i], total
        cover, earlier[2 * i + 1] = preceding(earlier[2 * i + 1], cover) + slot[8], cover
    return total / (cover * unit)


cdef inline inlined finish_pairs(const vector* slot, vector* earlier, vector unit, vector* even,
                                 vector* odd) noexcept nogil:
    """`finished`, where a lane has a block at every second column."""
    cdef vector[8] parts
    cdef vector left, right, cover = slot[8]
    cdef int i
    inverse(slot, &parts[0])
    left, right = parts[6], parts[7]
    for i in range(3):
        left, earlier[3 * i] = preceding(earlier[3 * i], left) + parts[4 - 2 * i], left
        right, earlier[3 * i + 1] = preceding(earlier[3 * i + 1], right) + parts[5 - 2 * i], right
        cover, earlier[3 * i + 2] = preceding(earlier[3 * i + 2], cover) + slot[8], cover
    cover = cover * unit
    even[0], odd[0] = left / cover, right / cover


cdef void shrink_tile(const Job* job, vector* x, Py_ssize_t first, Py_ssize_t rows,
                      Py_ssize_t columns) noexcept nogil:
    """Shrink a padded tile. The result takes the place of its samples, 2 * REACH rows further up."""
    cdef vector* table = moved(x, 3 * job.buffer)
    cdef vector* ring = table + <int> RING
    cdef vector* pilots = table + <int> PILOTS
    cdef vector* kept = table + <int> KEPT
    cdef vector* sums = table + <int> SUMS
    cdef vector* earlier = table + <int> EARLIER
    cdef vector level = splat(x, 1), unit = splat(x, 64 * job.unit)
    cdef vector* at
    cdef Py_ssize_t k, row, top, i, slot, up = job.stride, since = 0
    cdef Py_ssize_t step = job.pitch // 2 if job.paired else 1, pair = 2 - job.paired
    cdef bint plain = not (job.uneven or job.coloured)
    for i in range(64):
        table[i], table[64 + i] = splat(x, job.limits[i]), splat(x, job.variances[i])
    memset(earlier, 0, 2 * REACH * rows * sizeof(vector))
    for k in range(pieces(pieces(columns + REACH, 1 + job.paired), lanes_of(x))):
        memset(sums, 0, 9 * (8 + up) * sizeof(vector))
        since = 0
        for row in range(rows + 2 * REACH):
            at, top, slot = moved(x + k, row * job.pitch), row - REACH, (row & 7) * 8
            forward_pairs(at, step, pair, &ring[slot])
            for i in range(8):
                ring[64 + slot + i] = ring[slot + i]
            if job.wiener:
                forward_pairs(moved(at, job.buffer), step, pair, &pilots[slot])
                for i in range(8):
                    pilots[64 + slot + i] = pilots[slot + i]
            if top < 0:
                continue
            if job.uneven:
                level = moved(at, 2 * job.buffer - 3 * job.pitch + 2 * pair)[0]
            since += 1
            if since == up or (top < up and (first + top) % up == job.phase):
                since, slot = 0, (top & 7) * 8  # constant flags let the compiler specialise the loop
                if plain and not job.wiener:
                    add_blocks(ring + slot, pilots + slot, table, level, kept, sums, up, False, True)
                elif not job.wiener:
                    add_blocks(ring + slot, pilots + slot, table, level, kept, sums, up, False, False)
                elif plain:
                    add_blocks(ring + slot, pilots + slot, table, level, kept, sums, up, True, True)
                else:
                    add_blocks(ring + slot, pilots + slot, table, level, kept, sums, up, True, False)
            if top < REACH:
                continue
            at, i = moved(at, -2 * REACH * job.pitch), 2 * REACH * (top - REACH)
            if job.paired:
                finish_pairs(sums + 9 * since, earlier + i, unit, at, moved(at, step))
            else:
                at[0] = finished(sums + 9 * since, earlier + i, unit)


cdef inline void scaled_copy(const real* x, Py_ssize_t step, real factor, real* restrict y, Py_ssize_t onto,
                             Py_ssize_t n) noexcept nogil:
    # y[:n * onto:onto] = factor * x[:n * step:step]
    cdef Py_ssize_t k
    if step == 1 and onto == 1:
        for k in range(n):
            y[k] = factor * x[k]
    elif step == 2 and onto == 1:
        for k in range(n):
            y[k] = factor * x[2 * k]
    else:
        for k in range(n):
            y[k * onto] = factor * x[k * step]


cdef inline Py_ssize_t skipped(const Job* job, Py_ssize_t left) noexcept nogil:
    # How many of a padded tile's columns lie before its first block.
    return (left + job.column_phase) % 2 if job.paired else 0


cdef void load_tile(const Job* job, const real[:, :, :] x, Py_ssize_t plane, Py_ssize_t top, Py_ssize_t left,
                    real factor, real* buffer) noexcept nogil:
    """Copy a tile and REACH samples around it, mirrored at the borders. Spare lanes get ones."""
    cdef Py_ssize_t i, k, step = x.strides[2] // <Py_ssize_t> sizeof(real), start = max(left - REACH, 0)
    cdef Py_ssize_t end = min(left + job.columns, x.shape[2]) + REACH, stop = min(end, x.shape[2])
    cdef Py_ssize_t spare = (1 + job.paired) * LANES, skip = skipped(job, left), half = job.pitch // 2
    cdef real[WIDEST + 4 * LANES] joined
    cdef const real* row
    cdef real* line
    for i in range(top - REACH, min(top + job.rows, x.shape[1]) + REACH):
        row, line = &x[plane, mirrored(i, x.shape[1]), 0], &joined[0] if job.paired else buffer
        line += REACH - left
        for k in range(left - REACH, start):
            line[k] = factor * row[mirrored(k, x.shape[2]) * step]
        scaled_copy(row + start * step, step, factor, line + start, 1, stop - start)
        for k in range(stop, end):
            line[k] = factor * row[mirrored(k, x.shape[2]) * step]
        for k in range(spare + 2 * job.paired):
            line[end + k] = 1
        for k in range(pieces(end - left + REACH + spare, 2) if job.paired else 0):
            buffer[k], buffer[half + k] = joined[skip + 2 * k], joined[skip + 2 * k + 1]
        buffer += job.pitch


cdef void store_row(const Job* job, const real* row, Py_ssize_t left, real* out, Py_ssize_t step,
                    Py_ssize_t columns) noexcept nogil:
    cdef real[WIDEST + 4 * LANES] joined
    cdef Py_ssize_t k, half = job.pitch // 2
    if job.paired:
        for k in range(pieces(columns + REACH, 2)):
            joined[2 * k], joined[2 * k + 1] = row[k], row[half + k]
        row = &joined[0]
    scaled_copy(row + REACH - skipped(job, left), 1, <real> 1, out, step, columns)


cdef void run_tile(const Job* job, const real[:, :, :] x, const real[:, :, :] pilot,
                   const real[:, :, :] levels, real[:, :, :] out, Py_ssize_t index,
                   real* buffer) noexcept nogil:
    cdef Py_ssize_t i, down = pieces(x.shape[1], job.rows), along = pieces(x.shape[2], job.columns)
    cdef Py_ssize_t plane = index // (down * along)
    cdef Py_ssize_t top = index // along % down * job.rows, left = index % along * job.columns
    cdef Py_ssize_t rows = min(job.rows, x.shape[1] - top), columns = min(job.columns, x.shape[2] - left)
    load_tile(job, x, plane, top, left, <real> job.unit, buffer)
    if job.wiener:
        load_tile(job, pilot, plane, top, left, <real> job.unit, buffer + job.buffer)
    if job.uneven:
        load_tile(job, levels, plane, top, left, <real> 1, buffer + 2 * job.buffer)
    if real is float:
        shrink_tile(job, <floats*> buffer, top, rows, columns)
    else:
        shrink_tile(job, <doubles*> buffer, top, rows, columns)
    for i in range(rows):
        store_row(job, buffer + i * job.pitch, left, &out[plane, top + i, left],
                  out.strides[2] // <Py_ssize_t> sizeof(real), columns)


cdef inline Py_ssize_t pitch_for(Py_ssize_t columns) noexcept nogil:
    # An odd number of cache lines, so that a column's rows do not evict each other.
    return (pieces(columns + 2 * REACH + 2 * LANES + 2, LANES) | 1) * LANES


def scratch_size(tile):
    """The samples that a thread needs for tiles of these rows and columns."""
    return 3 * (tile[0] + 2 * REACH) * pitch_for(tile[1]) + LANES * (EARLIER + 2 * REACH * tile[0])


cdef double squared_factor(int frequency) noexcept:
    return 16 * cos(frequency * M_PI / 16) ** 2 if frequency else 8


def filter_blocks(const real[:, :, :] x, const real[:, :, :] pilot, const real[:, :, :] levels,
                  const double[:, :] variances, double unit, strides, phases, tile,
                  real[:, :, :] out, real[:, ::1] scratch):
    """Shrink (planes, rows, columns), mirrored at their borders. `scratch` is (threads, scratch_size).

    Coefficient (u, v) of a block of unit * x is compared with variances[u, v] times the block's entry in
    `levels`, if given; all are positive. Without a pilot it is dropped unless its square is larger.
    With one it gets the Wiener gain for the pilot's coefficient. The mean is kept. A block is used only if
    its last row and column are `phases` modulo `strides`, which are at most 8 and 2.
    """
    cdef Job job
    cdef Py_ssize_t index
    cdef int u, v, threads = <int> scratch.shape[0]
    job.rows, job.columns = tile
    if not (0 < strides[0] <= 8 and 0 < strides[1] <= 2 and job.columns <= WIDEST):
        raise ValueError("the strides or the tiles are too large")
    job.pitch, job.stride, job.paired, job.unit = pitch_for(job.columns), strides[0], strides[1] == 2, unit
    job.phase, job.column_phase = phases[0] % strides[0], phases[1] % strides[1]
    job.buffer = (job.rows + 2 * REACH) * job.pitch
    job.wiener, job.uneven, job.coloured = pilot is not None, levels is not None, False
    for u in range(8):
        for v in range(8):
            job.variances[8 * v + u] = variances[u, v]
            job.limits[8 * v + u] = variances[u, v] * squared_factor(u) * squared_factor(v)
            job.coloured |= variances[u, v] != 1
    for index in prange(x.shape[0] * pieces(x.shape[1], job.rows) * pieces(x.shape[2], job.columns),
                        nogil=True, num_threads=threads, schedule="dynamic"):
        run_tile(&job, x, pilot, levels, out, index, &scratch[threadid(), 0])
