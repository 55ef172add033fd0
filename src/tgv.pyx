"""Over-relaxed primal-dual iterations for the prox of total generalised variation, and their certificate.

    minimise |u - x|² / 2 + sum(radius * (|D u - p| + ratio * |E p|))

D takes forward differences, and E is the symmetrised gradient. Both exist only where all their samples do,
so an affine u costs nothing. The norms couple the axes and the channels. With p left out, it is isotropic TV.

The state is a table of fields. Each holds (arrays, channels, planes, rows, pitch), where a row is filled up
with zeros to whole cache lines, and has a slice of zeros before and after. The duals are zero wherever their
differences do not exist, so reading across a border adds nothing. A sample is computed the same way wherever
the array is cut.
"""

from cython.parallel cimport prange

from common cimport LANES, real, total
from registers cimport doubles, floats, inlined, lanes_of, maximum, moved, splat, square_root, vector

import numpy as np

cdef enum Job:
    ITERATE
    VALUE  # sum the cost at (u, p)
    EXCESS  # p_ahead = how far E.T @ q lies outside its ball, negated
    REPAIR  # q = project(q + step * E @ p_ahead)
    FEASIBLE  # p_ahead = E.T @ q, and find the largest norm over its radius
    ADJOINT  # u_ahead = D.T @ p_ahead


cdef struct Steps:  # a row of the table that Python prepares
    double u, p, y, q, relaxation


cdef struct Task:
    Job job
    int axes
    bint second  # whether there is a p
    Py_ssize_t channels, size, pitch, slices, rows  # of one array; the last is of one slice
    Py_ssize_t[3] sides, strides
    Py_ssize_t x, radius, u, u_ahead, p, p_ahead, y, q  # where each field starts; the last four are several
    Py_ssize_t field
    double[3] scales
    double ratio, weight
    Steps steps
    const void* flags  # along a row: 1 where a sample has a next one; and where it has both neighbours


cdef inline int pair(int a, int b, int axes) noexcept nogil:
    # Which field of q belongs to two axes, counted from the last.
    return a if a == b else axes + a + b - 1


cdef inline vector transposed(const Task* t, const vector* q, const vector* scales, int a,
                              int axes) noexcept nogil:
    # (E.T @ q)[a]
    cdef const vector* own = moved(q, a * t.field)
    cdef vector slope = scales[a] * (own[0] - moved(own, t.strides[a])[0])
    cdef int b
    for b in range(axes):
        if b != a:
            own = moved(q, pair(a, b, axes) * t.field)
            slope = slope + scales[3 + b] * (moved(own, -t.strides[b])[0] - own[0])
    return slope


cdef inline vector divergence(const Task* t, const vector* y, const vector* scales, int axes) noexcept nogil:
    # D.T @ y
    cdef vector slope = scales[0] * (moved(y, -1)[0] - y[0])
    cdef int a
    for a in range(1, axes):
        slope = slope + scales[a] * (moved(y, a * t.field - t.strides[a])[0] - moved(y, a * t.field)[0])
    return slope


cdef inline inlined derivatives(const Task* t, const vector* u, const vector* p, const vector* scales,
                                const vector* exists, vector* out, int axes, bint second) noexcept nogil:
    # out = D u - p, and then E p
    cdef const vector* own
    cdef const vector* other
    cdef int a, b
    for a in range(axes):
        own = moved(p, a * t.field)
        out[a] = exists[a] * scales[a] * (moved(u, t.strides[a])[0] - u[0])
        if second:
            out[a] = out[a] - own[0]
            out[3 + a] = exists[3 + a] * scales[a] * (own[0] - moved(own, -t.strides[a])[0])
            for b in range(a):
                other = moved(p, b * t.field)
                out[3 + pair(a, b, axes)] = exists[a] * exists[b] * (
                    scales[3 + b] * (moved(own, t.strides[b])[0] - own[0])
                    + scales[3 + a] * (moved(other, t.strides[a])[0] - other[0]))


cdef inline inlined descend(const Task* t, vector* row, const vector* scales, int axes,
                            bint second) noexcept nogil:
    cdef vector rate = splat(row, t.steps.u / (1 + t.steps.u)), step = splat(row, t.steps.p), move, here
    cdef vector relaxation = splat(row, t.steps.relaxation)
    cdef vector* s
    cdef Py_ssize_t c, k
    cdef int a
    for c in range(t.channels):
        for k in range(t.pitch // lanes_of(row)):
            s = moved(row + k, c * t.size)
            here = moved(s, t.u)[0]
            move = rate * (moved(s, t.x)[0] - here - divergence(t, moved(s, t.y), scales, axes))
            moved(s, t.u)[0], moved(s, t.u_ahead)[0] = here + relaxation * move, here + (move + move)
            for a in range(axes if second else 0):
                here = moved(s, t.p + a * t.field)[0]
                move = step * (moved(s, t.y + a * t.field)[0] - transposed(t, moved(s, t.q), scales, a, axes))
                moved(s, t.p + a * t.field)[0] = here + relaxation * move
                moved(s, t.p_ahead + a * t.field)[0] = here + (move + move)


cdef inline inlined ascend(const Task* t, vector* row, const vector* scales, vector* exists, vector* sums,
                           int axes, bint second, Py_ssize_t channels, Job job) noexcept nogil:
    # The duals are found twice if there are channels: for their norm, and to be stored.
    cdef vector[9] d
    cdef vector[2] steps, norms
    cdef vector relaxation = splat(row, t.steps.relaxation), ratio = splat(row, t.ratio), radius, old
    cdef vector weight = splat(row, t.weight), tiny = splat(row, 1e-30)
    cdef vector* s
    cdef Py_ssize_t c, k, group = LANES // lanes_of(row)
    cdef int a, turn, count = axes * (axes + 1) // 2 if second else 0
    steps[0], steps[1] = splat(row, t.steps.y), splat(row, t.steps.q)
    for k in range(t.pitch // lanes_of(row)):
        exists[0], exists[3] = (<const vector*> t.flags)[k], moved(<const vector*> t.flags + k, t.pitch)[0]
        norms[0] = norms[1] = splat(row, 0)
        radius = weight * moved(row + k, t.radius)[0]
        for turn in range(1 if job == VALUE else 2):
            for c in range(channels):
                s = moved(row + k, c * t.size)
                if turn == 0 or channels > 1:
                    derivatives(t, moved(s, t.u if job == VALUE else t.u_ahead),
                                moved(s, t.p if job == VALUE else t.p_ahead), scales, exists, &d[0], axes,
                                second)
                    for a in range(axes if job == ITERATE else 0):
                        d[a] = moved(s, t.y + a * t.field)[0] + steps[0] * d[a]
                    for a in range(0 if job == VALUE else count):
                        d[3 + a] = moved(s, t.q + a * t.field)[0] + steps[1] * d[3 + a]
                for a in range(0 if job == REPAIR else axes):
                    if turn:
                        old = moved(s, t.y + a * t.field)[0]
                        moved(s, t.y + a * t.field)[0] = old + relaxation * (norms[0] * d[a] - old)
                    else:
                        norms[0] = norms[0] + d[a] * d[a]
                for a in range(count):
                    if turn:
                        old = moved(s, t.q + a * t.field)[0]
                        moved(s, t.q + a * t.field)[0] = old + relaxation * (norms[1] * d[3 + a] - old)
                    else:
                        norms[1] = norms[1] + d[3 + a] * d[3 + a]
            if job == VALUE:
                sums[k % group] += moved(row + k, t.radius)[0] * (
                    square_root(norms[0]) + ratio * square_root(norms[1]))
            elif turn == 0:
                norms[0] = radius / maximum(square_root(norms[0]), radius + tiny)
                norms[1] = ratio * radius / maximum(square_root(norms[1]), ratio * radius + tiny)


cdef inline inlined pull_back(const Task* t, vector* row, const vector* scales, vector* largest,
                              int axes) noexcept nogil:
    cdef vector norm, slope, radius, tiny = splat(row, 1e-30), one = splat(row, 1)
    cdef vector* s
    cdef Py_ssize_t c, k
    cdef int a
    for k in range(t.pitch // lanes_of(row)):
        norm, radius = splat(row, 0), splat(row, t.weight) * moved(row + k, t.radius)[0] + tiny
        for c in range(t.channels):
            s = moved(row + k, c * t.size)
            if t.job == ADJOINT:
                moved(s, t.u_ahead)[0] = divergence(t, moved(s, t.p_ahead), scales, axes)
            for a in range(0 if t.job == ADJOINT else axes):
                slope = transposed(t, moved(s, t.q), scales, a, axes)
                norm, moved(s, t.p_ahead + a * t.field)[0] = norm + slope * slope, slope
        norm = square_root(norm)
        largest[0] = maximum(largest[0], norm / radius)
        norm = radius / maximum(norm, radius) - one
        for c in range(t.channels if t.job == EXCESS else 0):
            for a in range(axes):
                s = moved(row + k, c * t.size + t.p_ahead + a * t.field)
                s[0] = s[0] * norm


cdef inline inlined run_rows(const Task* shared, vector* start, Py_ssize_t index, bint dual_half,
                             vector* sums,
                             int axes) noexcept nogil:
    cdef Task t = shared[0]  # a copy, which the compiler knows that no store changes
    cdef vector[6] scales, exists
    cdef Py_ssize_t[3] at = [0, 0, 0]
    cdef vector* row
    cdef Py_ssize_t j
    cdef int a
    t.strides[0] = 1
    for a in range(3):
        scales[a], scales[3 + a] = splat(start, t.scales[a]), splat(start, t.scales[a] * 0.7071067811865476)
    for j in range(t.rows):
        row, at[1], at[2] = moved(start, (index * t.rows + j) * t.pitch), j if axes == 3 else index, index
        for a in range(1, 3):
            exists[a] = splat(start, at[a] + 1 < t.sides[a])
            exists[3 + a] = splat(start, 0 < at[a] < t.sides[a] - 1)
        if t.job == VALUE:  # constant arguments let the compiler specialise the loops
            ascend(&t, row, &scales[0], &exists[0], sums, axes, True, t.channels, VALUE)
        elif t.job == REPAIR:
            ascend(&t, row, &scales[0], &exists[0], sums, axes, True, t.channels, REPAIR)
        elif t.job != ITERATE:
            pull_back(&t, row, &scales[0], sums, axes)
        elif not dual_half and t.second:
            descend(&t, row, &scales[0], axes, True)
        elif not dual_half:
            descend(&t, row, &scales[0], axes, False)
        elif not t.second:
            ascend(&t, row, &scales[0], &exists[0], sums, axes, False, 1, ITERATE)
        elif t.channels == 1:
            ascend(&t, row, &scales[0], &exists[0], sums, axes, True, 1, ITERATE)
        else:
            ascend(&t, row, &scales[0], &exists[0], sums, axes, True, t.channels, ITERATE)


cdef void run_registers(const Task* t, vector* start, Py_ssize_t index, bint dual_half,
                        vector* sums) noexcept nogil:
    if t.axes == 3:
        run_rows(t, start, index, dual_half, sums, 3)
    elif t.axes == 2:
        run_rows(t, start, index, dual_half, sums, 2)
    else:
        run_rows(t, start, index, dual_half, sums, 1)


cdef double run_slice(const Task* t, real* start, Py_ssize_t index, bint dual_half) noexcept nogil:
    # One job on a plane, a row or a signal. Returns its sum, or its largest value.
    cdef real[LANES] sums
    cdef real largest = 0
    cdef int k
    for k in range(LANES):
        sums[k] = 0
    if real is float:
        run_registers(t, <floats*> start, index, dual_half, <floats*> sums)
    else:
        run_registers(t, <doubles*> start, index, dual_half, <doubles*> sums)
    for k in range(LANES if t.job == FEASIBLE else 0):
        largest = max(largest, sums[k])
    return total(&sums[0], LANES) if t.job == VALUE else largest


cdef void run_band(const Task* t, real* start, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    # The primal half of the band's first and last slice is done.
    cdef Py_ssize_t j
    for j in range(first, last):
        if j + 2 < last:
            run_slice(t, start, j + 1, False)
        run_slice(t, start, j, True)


cdef void run_ends(const Task* t, real* start, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    run_slice(t, start, first, False)
    if last - 1 > first:
        run_slice(t, start, last - 1, False)


cdef void run_array(Task t, real* start, const Steps* steps, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        t.steps = steps[i]
        run_ends(&t, start, 0, t.slices)
        run_band(&t, start, 0, t.slices)


cdef Task task_for(const real[:, ::1] state, const real[:, ::1] flags, grid, double weight) except *:
    cdef Task t
    cdef int a
    shape, scales, t.ratio, t.second, lead = grid
    t.axes, t.channels, t.weight = len(scales), shape[1], weight
    t.pitch, t.field = flags.shape[1], state.shape[1]
    t.sides = [shape[4], shape[3], shape[2]]
    t.strides = [1, t.pitch, t.pitch * shape[3]]
    t.size, t.flags = t.strides[2] * shape[2], &flags[0, 0]
    t.slices, t.rows = (shape[2], shape[3]) if t.axes == 3 else (shape[3], 1)
    for a in range(3):
        t.scales[a] = scales[t.axes - 1 - a] if a < t.axes else 0
    t.x, t.radius, t.u, t.u_ahead, t.y = [lead + number * t.field for number in range(5)]
    t.p, t.p_ahead, t.q = [t.y + number * t.axes * t.field * t.second for number in range(1, 4)]
    return t


def iterate(real[:, ::1] state, const real[:, ::1] flags, grid, double weight, const double[:, ::1] table,
            int threads):
    """Run one iteration for each row of `table`: the steps of u, p, y and q, and the relaxation.

    The fields of `state` are x, radius, u, u ahead, y for each axis; and for the second order p and p ahead
    for each axis, and q for each pair. `grid` is (shape, scales, ratio, whether the order is second, the
    zeros before a field). The radius is that of the first channel, times `weight`.
    """
    cdef Task t = task_for(state, flags, grid, weight)
    cdef Py_ssize_t i, j, band, arrays = grid[0][0], bands = max(min(threads, t.slices // 2), 1)
    cdef const Steps* steps = <const Steps*> &table[0, 0]
    cdef real* start = &state[0, 0]
    t.job = ITERATE
    with nogil:
        if arrays >= bands:
            for i in prange(arrays, num_threads=threads, schedule="dynamic"):
                run_array(t, start + i * t.channels * t.size, steps, table.shape[0])
        else:
            for j in range(arrays * table.shape[0]):
                t.steps, start = steps[j // arrays], &state[0, j % arrays * t.channels * t.size]
                for band in prange(bands, num_threads=bands, schedule="static"):
                    run_ends(&t, start, band * t.slices // bands, (band + 1) * t.slices // bands)
                for band in prange(bands, num_threads=bands, schedule="static"):
                    run_band(&t, start, band * t.slices // bands, (band + 1) * t.slices // bands)


cdef void sweep(Task* t, real* start, Job job, double[::1] out, int threads) noexcept nogil:
    cdef Py_ssize_t j
    t.job = job
    for j in prange(t.slices, num_threads=threads, schedule="static"):
        out[j] = run_slice(t, start, j, True)


def value(real[:, ::1] state, const real[:, ::1] flags, grid, int threads):
    """The cost of the first array at its u and p."""
    cdef Task t = task_for(state, flags, grid, 1)
    cdef double[::1] sums = np.empty(t.slices)
    with nogil:
        sweep(&t, &state[0, 0], VALUE, sums, threads)
    return total(&sums[0], t.slices)


def feasible_slope(real[:, ::1] state, const real[:, ::1] flags, grid, double weight, real[:, ::1] spare,
                   double step, int repairs, int threads):
    """Put D.T @ E.T @ q in u ahead, for a q near the first array's. Return the factor that makes it feasible.

    That q is in `spare`. It takes so many projected gradient steps towards |E.T @ q| <= radius.
    """
    cdef Task t = task_for(state, flags, grid, weight)
    cdef double[::1] largest = np.empty(t.slices)
    cdef real* start = &state[0, 0]
    cdef int turn
    spare[:] = state[state.shape[0] - spare.shape[0]:]
    t.q = &spare[0, 0] - start + t.x
    with nogil:
        for turn in range(repairs + 1):
            t.steps = Steps(0, 0, 0, step if turn else 0, 1)
            if turn:
                sweep(&t, start, EXCESS, largest, threads)
            sweep(&t, start, REPAIR, largest, threads)
        sweep(&t, start, FEASIBLE, largest, threads)
    factor = 1 / max(np.max(largest), 1.0)
    with nogil:
        sweep(&t, start, ADJOINT, largest, threads)
    return factor
