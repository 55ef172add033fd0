"""Fill in the missing samples of (arrays, planes, rows, columns), in place.

But for one pass over the mask, the work is in proportion to the holes.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.float cimport DBL_MAX, FLT_MAX
from libc.math cimport INFINITY, NAN, isnan
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memchr, memcpy, memset

from common cimport clip, larger, real, smaller

ctypedef unsigned char flag

cdef enum State:  # of a sample; the first two are those of a mask
    EMPTY, KNOWN, BORDER, QUEUED

cdef enum:
    UNSEEN = 0  # on a coarse grid, before a cell is first read
    HOLE = 2  # such a cell with no valid sample
    SWEEPS = 16  # of diffusion, on each grid
    SHARED = 16384  # holes that are worth waking other threads for
    LONG = 262144  # holes after whose sweep Ctrl-C is looked for

# The diffusion's share of the largest stable rate.
cdef double DAMPING = 0.9


cdef void* checked(void* block) except NULL nogil:
    if block == NULL:
        with gil:
            raise MemoryError("no room to fill in the missing samples")
    return block


cdef Py_ssize_t list_holes(const flag* valid, const Py_ssize_t* strides, const Py_ssize_t* sides,
                           const Py_ssize_t* steps, Py_ssize_t* out) noexcept nogil:
    # out = argwhere(~valid) @ steps, unless it is NULL; returns their number
    cdef Py_ssize_t i, j, k, count = 0
    cdef const flag* row
    cdef const flag* found
    for i in range(sides[0]):
        for j in range(sides[1]):
            row, k = valid + i * strides[0] + j * strides[1], 0
            while k < sides[2]:
                if not row[k * strides[2]]:
                    if out:
                        out[count] = i * steps[0] + j * steps[1] + k * steps[2]
                    count += 1
                elif strides[2] == 1:
                    found = <const flag*> memchr(row + k, 0, sides[2] - k)
                    k = found - row - 1 if found else sides[2]
                k += 1
    return count


cdef struct Moves:  # to a sample's neighbours
    int count
    Py_ssize_t[26] in_data, in_states
    double[26] weights


cdef Moves moves_at(Py_ssize_t layer, const Py_ssize_t* reach, const Py_ssize_t* sides,
                    const Py_ssize_t* steps) noexcept nogil:
    # The binomial kernel: each axis along which a neighbour is displaced halves its weight.
    cdef Moves moves
    cdef int number, i, j, k
    cdef double whole = 0
    moves.count = 0
    for number in range(27):
        i, j, k = number // 9 - 1, number // 3 % 3 - 1, number % 3 - 1
        if number == 13 or (i and layer >= reach[0] or j and layer >= reach[1] or k and layer >= reach[2]):
            continue
        moves.in_data[moves.count] = (i * sides[1] + j) * sides[2] + k
        moves.in_states[moves.count] = i * steps[0] + j * steps[1] + k
        moves.weights[moves.count] = 1.0 / (1 << (i * i + j * j + k * k))
        whole, moves.count = whole + moves.weights[moves.count], moves.count + 1
    for number in range(moves.count):
        moves.weights[number] /= whole
    return moves


cdef inline double mean_around(const real* x, const flag* state, const Moves* moves) noexcept nogil:
    # np.average(x[moves], weights=weights * known[moves]); NaN if none is known
    cdef double total = 0, weight = 0, low = INFINITY, high = -INFINITY, value
    cdef Py_ssize_t k
    for k in range(moves.count):
        if state[moves.in_states[k]] == KNOWN:
            value = x[moves.in_data[k]]
            total, weight = total + moves.weights[k] * value, weight + moves.weights[k]
            low, high = smaller(value, low), larger(value, high)
    return smaller(larger(total / weight, low), high) if weight else NAN  # clipped against rounding


cdef inline Py_ssize_t unpadded(Py_ssize_t at, const Py_ssize_t* sides,
                                const Py_ssize_t* steps) noexcept nogil:
    return (at // steps[0] * sides[1] + at % steps[0] // steps[1]) * sides[2] + at % steps[1]


cdef Py_ssize_t extend_one(real* x, const flag* valid, const Py_ssize_t* strides, const Py_ssize_t* sides,
                           const Py_ssize_t* reach, int threads) except -1 nogil:
    # The states have a border along each axis that has a reach.
    cdef Py_ssize_t[3] steps = [0, sides[2] + 2 * (reach[2] > 0), 1]
    steps[0] = steps[1] * (sides[1] + 2 * (reach[1] > 0))
    cdef Py_ssize_t i, j, k, at, count, layer = 0, deepest = max(reach[0], reach[1], reach[2])
    cdef Py_ssize_t holes = list_holes(valid, strides, sides, steps, NULL), left = holes, n = holes
    if not holes:
        return 0
    cdef Py_ssize_t size = steps[0] * (sides[0] + 2 * (reach[0] > 0))
    cdef char* block = <char*> checked(malloc(holes * (2 * sizeof(Py_ssize_t) + sizeof(real)) + size))
    cdef Py_ssize_t* front = <Py_ssize_t*> block
    cdef Py_ssize_t* beyond = front + holes
    cdef real* means = <real*> (beyond + holes)
    cdef flag* state = <flag*> (means + holes)
    cdef Moves moves
    memset(state, BORDER, size)
    state += (reach[0] > 0) * steps[0] + (reach[1] > 0) * steps[1] + (reach[2] > 0)
    for i in range(sides[0]):
        for j in range(sides[1]):
            memset(state + i * steps[0] + j * steps[1], KNOWN, sides[2])
    list_holes(valid, strides, sides, steps, front)
    for i in range(holes):
        state[front[i]], x[unpadded(front[i], sides, steps)] = EMPTY, 0
    while n and layer < deepest:
        moves, count, layer = moves_at(layer, reach, sides, steps), 0, layer + 1
        for i in prange(n, num_threads=threads if n > SHARED else 1, schedule="static"):
            means[i] = <real> mean_around(x + unpadded(front[i], sides, steps), state + front[i], &moves)
        for i in range(n):
            state[front[i]] = EMPTY
            if not isnan(means[i]):
                x[unpadded(front[i], sides, steps)], state[front[i]], left = means[i], KNOWN, left - 1
        for i in range(n if left else 0):
            for k in range(0 if isnan(means[i]) else moves.count):
                at = front[i] + moves.in_states[k]
                if state[at] == EMPTY:
                    state[at], beyond[count], count = QUEUED, at, count + 1
        memcpy(front, beyond, count * sizeof(Py_ssize_t))
        n = count
    free(block)
    return deepest if left else layer


def extend(real[:, :, :, ::1] x, const flag[:, :, :, :] valid, reach, int threads):
    """Layer by layer, give each missing sample the weighted mean of its neighbours that have a value.

    So many layers spread along each axis as its `reach`; what they do not get to is zero. Returns the most
    layers that an array needed.
    """
    cdef Py_ssize_t[3] depths = reach
    cdef Py_ssize_t a, needed, layers = 0
    with nogil:
        for a in range(x.shape[0]):
            needed = extend_one(&x[a, 0, 0, 0], &valid[a, 0, 0, 0], &valid.strides[1], &x.shape[1], depths,
                                threads)
            layers = max(layers, needed)
    return layers


cdef struct Grid:  # one of a pyramid. A coarse cell is worked out when it is first read.
    Py_ssize_t[3] sides, steps  # the steps between values, in samples
    void* values
    flag* states
    Py_ssize_t[3] strides  # between states
    Grid* finer
    double* ends  # the range of the valid samples that were read


cdef inline Py_ssize_t offset(const Py_ssize_t* cell, const Py_ssize_t* steps) noexcept nogil:
    return cell[0] * steps[0] + cell[1] * steps[1] + cell[2] * steps[2]


cdef inline void locate(const Grid* g, Py_ssize_t index, Py_ssize_t* cell) noexcept nogil:
    cell[2], index = index % g.sides[2], index // g.sides[2]
    cell[0], cell[1] = index // g.sides[1], index % g.sides[1]


cdef bint is_known(const Grid* g, const Py_ssize_t* cell, real* like) noexcept nogil:
    """Whether a cell has a valid sample. Its value is then the mean of those finer cells that have."""
    cdef flag* state = g.states + offset(cell, g.strides)
    cdef real* value = <real*> g.values + offset(cell, g.steps)
    cdef real[8] sums
    cdef Py_ssize_t[3] part
    cdef real count = 0
    cdef int n, half
    if g.finer == NULL:
        if state[0]:
            g.ends[0], g.ends[1] = smaller(<double> value[0], g.ends[0]), larger(<double> value[0], g.ends[1])
        return state[0] != 0
    if state[0] != UNSEEN:
        return state[0] == KNOWN
    for n in range(8):
        part[0], part[1], part[2] = 2 * cell[0] + n // 4, 2 * cell[1] + n // 2 % 2, 2 * cell[2] + n % 2
        sums[n] = 0
        if (part[0] < g.finer.sides[0] and part[1] < g.finer.sides[1] and part[2] < g.finer.sides[2]
                and is_known(g.finer, part, like)):
            sums[n], count = (<real*> g.finer.values)[offset(part, g.finer.steps)] / 8, count + 1
    for half in range(3):
        for n in range(4 >> half):
            sums[n] += sums[n + (4 >> half)]
    value[0], state[0] = sums[0] / (count / 8) if count else 0, KNOWN if count else HOLE
    return count > 0


cdef inline real diffused(const real* x, int sides, const Py_ssize_t* steps, real rate) noexcept nogil:
    # x[0] after a step of diffusion. `sides` has two bits an axis: whether there is a sample before and
    # after.
    cdef real most = (FLT_MAX if sizeof(real) == 4 else DBL_MAX) / 4, here = x[0], move = 0
    cdef int a
    for a in range(2, -1, -1):
        move += rate * (clip(x[steps[a] * (sides >> (2 * a + 1) & 1)] - here, most)
                        - clip(here - x[-steps[a] * (sides >> 2 * a & 1)], most))
    return here + move


cdef int diffuse(const Grid* g, Py_ssize_t* holes, Py_ssize_t count, real* x, int threads) except -1 nogil:
    """Relax the holes of a grid. Each index becomes 64 times its offset, plus the bits of its sides."""
    cdef Py_ssize_t[3] cell
    cdef Py_ssize_t i, a, side, sides, _sweep
    cdef real rate = <real> (DAMPING / (6 if g.sides[0] > 1 else 4 if g.sides[1] > 1 else 2))
    for i in range(count):
        locate(g, holes[i], cell)
        sides = 0
        for side in range(6):
            a = side // 2
            cell[a] += 2 * (side % 2) - 1
            if 0 <= cell[a] < g.sides[a]:
                sides |= 1 << side
                is_known(g, cell, x)
            cell[a] -= 2 * (side % 2) - 1
        holes[i] = 64 * offset(cell, g.steps) + sides
    cdef real* moved = <real*> checked(malloc(count * sizeof(real)))
    try:
        for _sweep in range(SWEEPS):
            for i in prange(count, num_threads=threads if count > SHARED else 1, schedule="static"):
                moved[i] = diffused(x + (holes[i] >> 6), <int> (holes[i] & 63), g.steps, rate)
            for i in range(count):
                x[holes[i] >> 6] = moved[i]
            if count > LONG:
                with gil:
                    PyErr_CheckSignals()
    finally:
        free(moved)
    return 0


cdef int fill_grid(Grid* g, Py_ssize_t* holes, Py_ssize_t count, real* x, int threads) except -1 nogil:
    """Start each hole, given by its flat index, from the filled grid of half the sides; and then diffuse."""
    cdef Grid coarse
    cdef Py_ssize_t[3] cell, parent
    cdef Py_ssize_t i, a, size = 1, wider = 0
    for a in range(2, -1, -1):
        coarse.sides[a] = (g.sides[a] + 1) // 2
        coarse.steps[a] = coarse.strides[a] = size
        size *= coarse.sides[a]
    coarse.finer, coarse.ends, coarse.states, coarse.values = g, g.ends, NULL, NULL
    cdef Py_ssize_t* coarse_holes = NULL
    try:  # pages that no hole is near are never touched
        coarse.states = <flag*> checked(calloc(size, 1))
        coarse.values = checked(malloc(size * sizeof(real)))
        coarse_holes = <Py_ssize_t*> checked(malloc(count * sizeof(Py_ssize_t)))
        for i in range(count):
            locate(g, holes[i], cell)
            parent[0], parent[1], parent[2] = cell[0] // 2, cell[1] // 2, cell[2] // 2
            if not is_known(&coarse, parent, x) and not (cell[0] | cell[1] | cell[2]) & 1:
                coarse_holes[wider], wider = offset(parent, coarse.steps), wider + 1
        if wider:
            fill_grid(&coarse, coarse_holes, wider, <real*> coarse.values, threads)
        for i in range(count):
            locate(g, holes[i], cell)
            parent[0], parent[1], parent[2] = cell[0] // 2, cell[1] // 2, cell[2] // 2
            x[offset(cell, g.steps)] = (<real*> coarse.values)[offset(parent, coarse.steps)]
    finally:
        free(coarse.states)
        free(coarse.values)
        free(coarse_holes)
    return diffuse(g, holes, count, x, threads)


cdef int interpolate_one(Grid* g, real* x, int threads) except -1 nogil:
    # Returns 1 if no sample is valid.
    cdef Py_ssize_t[3] flat = [g.sides[1] * g.sides[2], g.sides[2], 1]
    cdef Py_ssize_t i, count = list_holes(g.states, g.strides, g.sides, flat, NULL)
    cdef double[2] ends = [INFINITY, -INFINITY]
    if count == 0 or count == g.sides[0] * flat[0]:
        return count > 0
    cdef Py_ssize_t* holes = <Py_ssize_t*> checked(malloc(count * sizeof(Py_ssize_t)))
    g.ends = ends
    try:
        list_holes(g.states, g.strides, g.sides, flat, holes)
        fill_grid(g, holes, count, x, threads)
        for i in range(count):  # against rounding
            x[holes[i] >> 6] = smaller(larger(x[holes[i] >> 6], <real> ends[0]), <real> ends[1])
    finally:
        free(holes)
    return 0


def interpolate(real[:, :, :, :] x, const flag[:, :, :, :] valid, int threads):
    """Fill the holes by diffusion, from coarse grids to fine. Strides are whole samples.

    An array with no valid sample is left as it is. Returns how many there are.
    """
    cdef Grid g
    cdef Py_ssize_t a, empty = 0
    for a in range(3):
        g.sides[a], g.strides[a] = x.shape[a + 1], valid.strides[a + 1]
        g.steps[a] = x.strides[a + 1] // <Py_ssize_t> sizeof(real)
    g.finer = NULL
    with nogil:
        for a in range(x.shape[0]):
            g.values, g.states = &x[a, 0, 0, 0], <flag*> &valid[a, 0, 0, 0]
            empty += interpolate_one(&g, &x[a, 0, 0, 0], threads)
    return empty
