# Types and one-line helpers shared by every kernel family.

ctypedef fused real:
    float
    double

cdef enum:
    # Floats in the widest vector. Reductions keep this many running sums whatever the
    # instruction set, which lets them vectorise and makes every build add in one order.
    LANES = 16

# The numbers of one primal-dual iteration, laid out as a row of the table that Python prepares.
cdef struct Steps:
    double dual, rate, weight, offset

cimport turns  # no-cython-lint

cdef extern from "<math.h>" nogil:
    double fabs(double)
    float fabsf(float)
    double sqrt(double)
    float sqrtf(float)


cdef inline real magnitude(real x) noexcept nogil:
    if real is float:
        return fabsf(x)
    else:
        return fabs(x)


cdef inline real root(real x) noexcept nogil:
    if real is float:
        return sqrtf(x)
    else:
        return sqrt(x)


cdef inline real smaller(real a, real b) noexcept nogil:
    return a if a < b else b


cdef inline real larger(real a, real b) noexcept nogil:
    return a if a > b else b


cdef inline real clip(real x, real bound) noexcept nogil:
    return smaller(larger(x, -bound), bound)


cdef inline Py_ssize_t pieces(Py_ssize_t n, Py_ssize_t size) noexcept nogil:
    """How many pieces of `size` cover `n`."""
    return (n + size - 1) // size


cdef inline Py_ssize_t mirrored(Py_ssize_t i, Py_ssize_t n) noexcept nogil:
    """Which of `n` samples lies at i, if they are mirrored at both ends."""
    while not 0 <= i < n:
        i = -1 - i if i < 0 else 2 * n - 1 - i
    return i


cdef inline double total(const real* x, Py_ssize_t n) noexcept nogil:
    """x[:n].sum(), in doubles and in a fixed order."""
    cdef double[LANES] lanes
    cdef double result = 0
    cdef Py_ssize_t i, k, whole = n - n % LANES
    for k in range(LANES):
        lanes[k] = 0
    for i in range(whole // LANES):
        for k in range(LANES):
            lanes[k] += x[i * LANES + k]
    for k in range(n - whole):
        lanes[k] += x[whole + k]
    for k in range(4):
        result += (lanes[k] + lanes[k + 4]) + (lanes[k + 8] + lanes[k + 12])
    return result


cdef inline double inner(const real* a, const real* b, Py_ssize_t n) noexcept nogil:
    """(a * b)[:n].sum(), in a fixed order. The running sums are no more precise than the samples."""
    cdef real[2 * LANES] lanes
    cdef Py_ssize_t i, k, whole = n - n % (2 * LANES)
    for k in range(2 * LANES):
        lanes[k] = 0
    for i in range(whole // (2 * LANES)):
        for k in range(2 * LANES):
            lanes[k] += a[2 * i * LANES + k] * b[2 * i * LANES + k]
    for k in range(n - whole):
        lanes[k] += a[whole + k] * b[whole + k]
    return total(&lanes[0], 2 * LANES)


cdef inline real primal_step(real w, real x, real slope, Steps s) noexcept nogil:
    """The primal half of an iteration for a prox. The iterate w is kept less the data's offset."""
    return w + <real> s.rate * ((x - <real> s.offset) - w - <real> s.weight * slope)
