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
    double dual, keep, pull, momentum, offset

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


cdef inline void primal_step(real* change, real* ahead, const real* x, real slope, Py_ssize_t k,
                             Steps s) noexcept nogil:
    """The primal half of a Chambolle-Pock iteration for a prox, at sample k.

    The iterate is x + change; `ahead` is its extrapolation, less the offset.
    """
    cdef real moved = <real> s.keep * change[k] - <real> s.pull * slope
    ahead[k] = (x[k] - <real> s.offset) + (moved + <real> s.momentum * (moved - change[k]))
    change[k] = moved
