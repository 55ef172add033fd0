"""The prox of a trend filter, by Mehrotra's primal-dual interior-point method.

It minimises sum(w * (u - x)²) / 2 + weight * sum(|e|), where e are the differences of order `order + 1` of u.
Each Newton step is a linear smoother. It is solved by a Riccati recursion on the state (u and its divided
differences), and not by the usual band matrix, which is singular in double precision once a polynomial piece
is a few hundred samples long. The recursion also takes weights of zero.

The search for a weight solves several side by side, one in each lane of a register.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid

from common cimport real, sqrt
from registers cimport DOUBLES, inlined
from scratch cimport allocate, release

cdef extern from * nogil:
    # Cython only has to tell this type from a double, and to prefer it in mixed arithmetic.
    ctypedef long double wide "pf_doubles"
    wide pf_splat_d(double)
    wide pf_larger_d(wide, wide)
    wide pf_above_d(wide, wide, wide)

ctypedef fused lanes:
    double
    wide

cdef enum:
    MOST_STEPS = 100
    LONG = 65536  # samples after which Ctrl-C is looked for
    TRIED = 8  # the weights that a search solves at once

cdef enum Slot:  # what is kept for each sample
    U, E  # the iterate
    UP, DOWN  # the dual's distances to its upper and its lower bound
    RISE, FALL  # their multipliers, whose difference tends to e
    PER_UP, PER_DOWN, SOFTNESS, GAIN  # of a Newton step; the last is 1 / (1 + softness * curvature)
    AIM, PULL, MOVE, NEW_U, UP_AIM, DOWN_AIM
    ROW  # and those after it: the last row of the value function's Hessian
    SLOTS = ROW + 4

# The share of the way to the boundary that a step takes.
cdef double TO_BOUNDARY = 0.99


cdef struct Line:
    Py_ssize_t n
    const double* x
    const double* w
    const double* gaps  # (n, 3): the distance over which each divided difference acts; NULL if all are 1


cdef inline lanes each(const lanes* like, double x) noexcept nogil:
    if lanes is double:
        return x
    else:
        return pf_splat_d(x)


cdef inline lanes most(lanes a, lanes b) noexcept nogil:
    if lanes is double:
        return a if a > b else b
    else:
        return pf_larger_d(a, b)


cdef inline lanes where_above(lanes a, lanes b, lanes x) noexcept nogil:
    if lanes is double:
        return x if a > b else 0
    else:
        return pf_above_d(a, b, x)


cdef inline double gap_at(const Line* line, Py_ssize_t i, int m) noexcept nogil:
    return line.gaps[3 * i + m] if line.gaps else 1.0


cdef inline inlined factor(const Line* line, lanes* memory, lanes* first, int k) noexcept nogil:
    # The Hessians of the cost to go, from the end. `first` gets the LDL factors of the last.
    cdef lanes[16] p
    cdef lanes[4] row
    cdef lanes share, zero = each(memory, 0)
    cdef lanes* s
    cdef Py_ssize_t i
    cdef int a, b, c
    cdef double h
    for a in range(16):
        p[a] = zero
    for i in range(line.n - 1, -1, -1):
        s = memory + i * SLOTS
        for a in range(k + 1):
            row[a] = p[4 * a + k]
            s[ROW + a] = row[a]
        s[<int> GAIN] = each(memory, 1) / (1.0 + s[<int> SOFTNESS] * row[k])
        share = s[<int> SOFTNESS] * s[<int> GAIN]
        for a in range(k + 1):
            for b in range(a, k + 1):
                p[4 * a + b] = p[4 * a + b] - share * row[a] * row[b] if b < k else s[<int> GAIN] * row[a]
                p[4 * b + a] = p[4 * a + b]
        for c in range(k, 0, -1):  # p = A.T @ p @ A
            h = gap_at(line, i, c - 1)
            for a in range(k + 1):
                p[4 * a + c] = p[4 * a + c] + h * p[4 * a + c - 1]
            for a in range(k + 1):
                p[4 * c + a] = p[4 * c + a] + h * p[4 * c - 4 + a]
        p[0] = p[0] + line.w[i]
    for a in range(k + 1):
        share = where_above(p[5 * a], zero, each(memory, 1) / most(p[5 * a], each(memory, 1e-300)))
        first[5 * a] = share
        for b in range(a + 1, k + 1):
            first[4 * a + b] = share * p[4 * a + b]
            for c in range(b, k + 1):
                p[4 * b + c] = p[4 * b + c] - first[4 * a + b] * p[4 * a + c]


cdef inline inlined smooth(const Line* line, const double* x, lanes* memory, const lanes* first, bint linear,
                           int k) noexcept nogil:
    # NEW_U and the dual's MOVE for the AIMs; or with `linear`, the smoother's response to x alone.
    cdef lanes[4] q
    cdef lanes e, zero = each(memory, 0)
    cdef lanes* s
    cdef Py_ssize_t i
    cdef int a, b
    for a in range(4):
        q[a] = zero
    for i in range(line.n - 1, -1, -1):
        s = memory + i * SLOTS
        if linear:
            s[<int> AIM] = zero
        e = zero if linear else 0.5 * (s[<int> DOWN] - s[<int> UP]) + s[ROW + k] * s[<int> AIM]
        s[<int> PULL] = e - q[k]
        e = s[<int> AIM] - s[<int> SOFTNESS] * s[<int> GAIN] * s[<int> PULL]
        for a in range(k + 1):
            q[a] = q[a] - s[ROW + a] * e
        for a in range(k, 0, -1):
            q[a] = q[a] + gap_at(line, i, a - 1) * q[a - 1]
        q[0] = q[0] + line.w[i] * x[i]
    for a in range(k + 1):
        for b in range(a + 1, k + 1):
            q[b] = q[b] - first[4 * a + b] * q[a]
    for a in range(k, -1, -1):
        q[a] = q[a] * first[5 * a]
        for b in range(a + 1, k + 1):
            q[a] = q[a] - first[4 * a + b] * q[b]
    for i in range(line.n):  # q is now the state
        s = memory + i * SLOTS
        s[<int> NEW_U] = q[0]
        for a in range(k):
            q[a] = q[a] + gap_at(line, i, a) * q[a + 1]
        e = s[<int> PULL]
        for a in range(k + 1):
            e = e + s[ROW + a] * q[a]
        s[<int> MOVE] = -s[<int> GAIN] * e
        q[k] = q[k] + (s[<int> AIM] + s[<int> SOFTNESS] * s[<int> MOVE])


cdef void factor_any(const Line* line, lanes* memory, lanes* first, int order) noexcept nogil:
    # A constant order lets the compiler unroll the small loops.
    if order == 0:
        factor(line, memory, first, 0)
    elif order == 1:
        factor(line, memory, first, 1)
    elif order == 2:
        factor(line, memory, first, 2)
    else:
        factor(line, memory, first, 3)


cdef void smooth_any(const Line* line, const double* x, lanes* memory, const lanes* first, bint linear,
                     int order) noexcept nogil:
    if order == 0:
        smooth(line, x, memory, first, linear, 0)
    elif order == 1:
        smooth(line, x, memory, first, linear, 1)
    elif order == 2:
        smooth(line, x, memory, first, linear, 2)
    else:
        smooth(line, x, memory, first, linear, 3)


cdef void begin(const Line* line, lanes* memory, const lanes* weight, int order) noexcept nogil:
    # From u = x and a dual of zero. The rows that have no difference are rigid.
    cdef Py_ssize_t i, m = line.n - order - 1
    cdef double[5] d
    cdef double size = 1e-140
    cdef lanes start
    cdef lanes* s
    cdef int a, b
    for i in range(line.n * SLOTS):
        memory[i] = each(memory, 0)
    for i in range(line.n):
        memory[i * SLOTS + U] = each(memory, line.x[i])
        for a in range(order + 2 if i < m else 0):
            d[a] = line.x[i + a]
        for a in range(order + 1 if i < m else 0):
            for b in range(order + 1 - a):
                d[b] = (d[b + 1] - d[b]) / (gap_at(line, i + b, a) if a < order else 1.0)
        if i < m:
            memory[i * SLOTS + E] = each(memory, d[0])
            size += (line.x[i + 1] - line.x[i]) * (line.x[i + 1] - line.x[i]) / m
    size = sqrt(size)
    start = each(memory, size * size) / (size + 0.1 * weight[0])
    for i in range(m):
        s = memory + i * SLOTS
        s[<int> UP] = weight[0]
        s[<int> DOWN] = weight[0]
        s[<int> RISE] = start
        s[<int> FALL] = start


cdef void newton_step(const Line* line, lanes* memory, lanes* first, const lanes* active,
                      int order) noexcept nogil:
    cdef Py_ssize_t i, m = line.n - order - 1
    cdef lanes zero = each(memory, 0), one = each(memory, 1)
    cdef lanes mean = zero, second = zero, shrinking = one, up, down, length, aim
    cdef lanes* s
    for i in range(m):
        s = memory + i * SLOTS
        length = one / (s[<int> UP] * s[<int> DOWN])
        s[<int> PER_UP] = length * s[<int> DOWN]
        s[<int> PER_DOWN] = length * s[<int> UP]
        s[<int> SOFTNESS] = s[<int> RISE] * s[<int> PER_UP] + s[<int> FALL] * s[<int> PER_DOWN]
        s[<int> AIM] = zero
        mean = mean + s[<int> RISE] * s[<int> UP] + s[<int> FALL] * s[<int> DOWN]
    factor_any(line, memory, first, order)

    smooth_any(line, line.x, memory, first, False, order)  # the predictor
    for i in range(m):
        s = memory + i * SLOTS
        up = s[<int> MOVE] * s[<int> PER_UP]
        down = -s[<int> MOVE] * s[<int> PER_DOWN]
        shrinking = most(shrinking, most(most(up, 1.0 - up), most(down, 1.0 - down)))
        s[<int> UP_AIM] = s[<int> MOVE] * s[<int> RISE] * (up - 1.0)
        s[<int> DOWN_AIM] = s[<int> MOVE] * s[<int> FALL] * (1.0 - down)
        second = second - s[<int> UP_AIM] - s[<int> DOWN_AIM]
    length = one / shrinking
    aim = 1.0 - length + length * length * second / mean
    aim = aim * aim * aim * mean * (0.5 / m)

    for i in range(m):  # the corrector
        s = memory + i * SLOTS
        s[<int> UP_AIM] = (aim + s[<int> UP_AIM]) * s[<int> PER_UP]
        s[<int> DOWN_AIM] = (aim + s[<int> DOWN_AIM]) * s[<int> PER_DOWN]
        s[<int> AIM] = s[<int> UP_AIM] - s[<int> DOWN_AIM]
    smooth_any(line, line.x, memory, first, False, order)
    shrinking = each(memory, TO_BOUNDARY)
    for i in range(m):  # the aims become the multipliers' moves
        s = memory + i * SLOTS
        up = s[<int> MOVE] * s[<int> PER_UP]
        down = -s[<int> MOVE] * s[<int> PER_DOWN]
        s[<int> UP_AIM] = s[<int> UP_AIM] + s[<int> RISE] * (up - 1.0)
        s[<int> DOWN_AIM] = s[<int> DOWN_AIM] + s[<int> FALL] * (down - 1.0)
        aim = most(-s[<int> UP_AIM] * s[<int> FALL], -s[<int> DOWN_AIM] * s[<int> RISE])
        shrinking = most(shrinking, most(most(up, down), aim / (s[<int> RISE] * s[<int> FALL])))
    length = active[0] * TO_BOUNDARY / shrinking
    for i in range(line.n):
        s = memory + i * SLOTS
        s[<int> U] = s[<int> U] + length * (s[<int> NEW_U] - s[<int> U])
        if i < m:
            s[<int> E] = s[<int> E] + length * (s[<int> AIM] + s[<int> SOFTNESS] * s[<int> MOVE] - s[<int> E])
            s[<int> UP] = s[<int> UP] - length * s[<int> MOVE]
            s[<int> DOWN] = s[<int> DOWN] + length * s[<int> MOVE]
            s[<int> RISE] = s[<int> RISE] + length * s[<int> UP_AIM]
            s[<int> FALL] = s[<int> FALL] + length * s[<int> DOWN_AIM]


cdef int solve(const Line* line, lanes* memory, lanes* first, const lanes* weight, int order, double tol,
               lanes* sums, bint interruptible) except -1 nogil:
    """Step until the gap is `tol` of the objective. `sums` gets sum(w * (u - x)²), the cost and the gap.

    A lane that has got there stands still, so that no result depends on the width of a register.
    """
    cdef Py_ssize_t i
    cdef lanes size, active, zero = each(memory, 0)
    cdef lanes* s
    cdef int step, lane
    cdef double left
    begin(line, memory, weight, order)
    for step in range(MOST_STEPS + 1):
        sums[0] = sums[1] = sums[2] = zero
        for i in range(line.n):
            s = memory + i * SLOTS
            size = s[<int> U] - line.x[i]
            sums[0] = sums[0] + line.w[i] * size * size
            sums[1] = sums[1] + most(s[<int> E], -s[<int> E])
            sums[2] = sums[2] + most(s[<int> E] * s[<int> UP], -s[<int> E] * s[<int> DOWN])
        active = where_above(sums[2], tol * (0.5 * sums[0] + weight[0] * sums[1]), each(memory, 1))
        left = 0
        for lane in range(sizeof(lanes) // sizeof(double)):
            left += (<double*> &active)[lane]
        if not left or step == MOST_STEPS:
            return step
        newton_step(line, memory, first, &active, order)
        if interruptible and line.n > LONG:
            with gil:
                PyErr_CheckSignals()


cdef Line loaded(const real* x, const double* w, const double* gaps, Py_ssize_t n, double* room,
                 double* centre, double* unit) noexcept nogil:
    # A line about its weighted mean, with a size of 1 unless it is constant, and a mean weight of 1.
    cdef Py_ssize_t i
    cdef double total = 0, size = 0
    centre[0] = 0
    for i in range(n):
        room[n + i] = w[i] if w else 1
        total += room[n + i]
    for i in range(n):
        room[n + i] *= n / total
        centre[0] += room[n + i] / n * x[i] if room[n + i] else 0
    for i in range(n):
        room[i] = x[i] - centre[0] if room[n + i] else 0
        size = max(size, room[i], -room[i])
    unit[0], unit[1] = size or 1, total / n
    for i in range(n):
        room[i] /= unit[0]
    return Line(n, room, room + n, gaps)


cdef int prox_line(const real* x, const double* w, const double* gaps, Py_ssize_t n, int order, double weight,
                   double tol, double* room, real* out, double* report, bint interruptible) except -1 nogil:
    cdef double centre
    cdef double[2] unit
    cdef double[16] first
    cdef double[3] sums
    cdef Line line = loaded(x, w, gaps, n, room, &centre, unit)
    cdef Py_ssize_t i
    # No dual reaches the upper limit, and under the lower one the prox moves nothing.
    cdef double scaled = min(max(weight / unit[0] / unit[1], 1e-30), 1e3 * <double> n ** (order + 2))
    report[2] = solve(&line, room + 2 * n, &first[0], &scaled, order, tol, &sums[0], interruptible)
    for i in range(n):
        out[i] = <real> (centre + unit[0] * room[2 * n + i * SLOTS + U])
    report[1] = sums[2] * unit[0] * unit[0] * unit[1]
    report[0] = (sums[0] / 2 + scaled * sums[1]) * unit[0] * unit[0] * unit[1] - report[1]
    return 0


def prox(const real[:, ::1] x, const double[:, ::1] w, const double[:, ::1] gaps, int order,
         const double[::1] weights, double tol, real[:, ::1] out, double[:, ::1] reports, int threads):
    """out[i] = the prox of x[i] at weights[i]. `w` is None or like x, and no row of it is all zero.

    `gaps` is None, or has for each sample i and m below `order` (t[i + m + 1] - t[i]) / (m + 1), in three
    columns. A row of `reports` gets a lower bound on the objective, the gap, and the number of steps.
    """
    cdef Py_ssize_t i, first = 0, last, n = x.shape[1], size = (SLOTS + 2) * n
    cdef const double* spans = &gaps[0, 0] if gaps is not None else <const double*> NULL
    cdef bint even = w is None
    threads = min(threads, x.shape[0])
    cdef double* room = <double*> allocate(threads * size * sizeof(double))
    try:
        while first < x.shape[0]:
            last = min(first + threads * (LONG // n + 1), x.shape[0])
            for i in prange(first, last, nogil=True, num_threads=threads, schedule="dynamic"):
                prox_line(&x[i, 0], <const double*> NULL if even else &w[i, 0], spans, n, order, weights[i],
                          tol,
                          room + threadid() * size, &out[i, 0], &reports[i, 0], threadid() == 0)
            first = last
            PyErr_CheckSignals()
    finally:
        release(room)


cdef int try_lanes(const real* x, const double* w, const double* gaps, const real* probes, Py_ssize_t count,
                   Py_ssize_t apart, Py_ssize_t n, int order, const double* weights, double sigma, double tol,
                   double* room, double* out) except -1 nogil:
    cdef double centre
    cdef double[2] unit
    cdef wide[16] first
    cdef wide[3] sums
    cdef Line line = loaded(x, w, gaps, n, room, &centre, unit)
    cdef wide* memory = <wide*> (room + TRIED * n)
    cdef wide scaled = (<const wide*> weights)[0] * (sigma / unit[0] / unit[1]), response = pf_splat_d(0)
    cdef Py_ssize_t i, probe
    cdef wide* s
    solve(&line, memory, &first[0], &scaled, order, tol, &sums[0], False)
    for i in range(n - order - 1):
        s = memory + i * SLOTS
        s[<int> SOFTNESS] = s[<int> RISE] / s[<int> UP] + s[<int> FALL] / s[<int> DOWN]
    factor_any(&line, memory, &first[0], order)
    for probe in range(count):
        for i in range(n):
            room[i] = probes[probe * apart + i]
        smooth_any(&line, room, memory, &first[0], True, order)
        for i in range(n):
            response = response + line.w[i] * room[i] * memory[i * SLOTS + NEW_U]
    (<wide*> out)[0] = sums[0] * (unit[1] * (unit[0] / sigma) * (unit[0] / sigma))
    (<wide*> (out + TRIED))[0] = response * (unit[1] / count)
    (<wide*> (out + 2 * TRIED))[0] = sums[1] * (unit[0] / sigma)
    return 0


def try_weights(const real[:, ::1] x, const double[:, ::1] w, const double[:, ::1] gaps, int order,
                const real[:, :, ::1] probes, const double[::1] weights, double sigma, double tol,
                double[:, :, ::1] out, int threads):
    """The terms of Stein's risk estimate for each signal, at eight weights in sigmas.

    out[i] gets sum(w * (u - x)²), the mean over the probes z of <w * z, the response to z>, and the cost.
    """
    cdef Py_ssize_t task, i, k, n = x.shape[1], size = (SLOTS * DOUBLES + TRIED) * n, parts = TRIED // DOUBLES
    cdef const double* spans = &gaps[0, 0] if gaps is not None else <const double*> NULL
    cdef bint even = w is None
    if weights.shape[0] != TRIED or out.shape[1] != 3 or out.shape[2] != TRIED:
        raise ValueError(f"a search takes {TRIED} weights at once")
    cdef double* room = <double*> allocate(threads * size * sizeof(double))
    try:
        for task in prange(x.shape[0] * parts, nogil=True, num_threads=threads, schedule="dynamic"):
            i, k = task // parts, task % parts * DOUBLES
            try_lanes(&x[i, 0], <const double*> NULL if even else &w[i, 0], spans, &probes[0, i, 0],
                      probes.shape[0], x.shape[0] * n, n, order, &weights[k], sigma, tol,
                      room + threadid() * size, &out[i, 0, k])
    finally:
        release(room)
