"""Fit a curve over intensity and a level over position to the log variances of blocks.

Both are sums of hat functions, and are fitted by penalised least squares. `facts` holds each block's mean,
its place along the curve from 0 to 1, and 1 unless it is constant.
"""

from libc.math cimport INFINITY

from common cimport larger, smaller, sqrt, total
from elementary cimport exponential

cdef enum:
    KNOTS = 8
    MOST = KNOTS + 64  # unknowns
    MEAN = 0
    PLACE = 1
    VARYING = 2

# Errors in the variance count as relative ones, but for variances below this share of their mean.
cdef double LEAST_RELATIVE = 0.2


cdef struct Hats:  # those that are not zero at a block
    Py_ssize_t count
    Py_ssize_t[MOST] index
    double[MOST] value


cdef inline void find_hats(float place, const float* nodes, Py_ssize_t knots, Py_ssize_t node_count,
                           Hats* hats) noexcept nogil:
    # A flat curve has one knot, and a flat level no node. The curve's two hats come first.
    cdef Py_ssize_t j, below = max(min(<Py_ssize_t> (place * (knots - 1)), knots - 2), 0)
    cdef double above = place * (knots - 1) - below
    hats.count, hats.index[0], hats.index[1] = 2, below, min(below + 1, knots - 1)
    hats.value[0], hats.value[1] = 1 - above, above
    for j in range(node_count):
        hats.index[hats.count], hats.value[hats.count] = knots + j, nodes[j]
        hats.count += nodes[j] != 0


cdef void solve(double* system, double* x, Py_ssize_t m) noexcept nogil:
    # x = solve(system, x), by Cholesky's method on the upper triangle
    cdef Py_ssize_t i, j, k
    cdef double factor
    for i in range(m):
        factor = 1 / sqrt(system[i * m + i])
        x[i] *= factor
        for j in range(i, m):
            system[i * m + j] *= factor
        for k in range(i + 1, m):
            factor = system[i * m + k]
            x[k] -= factor * x[i]
            for j in range(k, m):
                system[k * m + j] -= factor * system[i * m + j]
    for i in range(m - 1, -1, -1):
        for j in range(i + 1, m):
            x[i] -= system[i * m + j] * x[j]
        x[i] /= system[i * m + i]


cdef void fit_terms(const float[:, ::1] facts, const float[:, ::1] judged, const float[:, ::1] node_hats,
                    const double[:, ::1] roughness, double curve, double level, double* out) noexcept nogil:
    cdef Py_ssize_t knots = KNOTS if curve < INFINITY else 1
    cdef Py_ssize_t nodes = node_hats.shape[1] if level < INFINITY else 0, m = knots + nodes, b, i, j
    cdef double[MOST * MOST] system
    cdef double[MOST + 1] x
    cdef double factor
    cdef Hats hats
    for i in range(m):
        x[i] = 0
        for j in range(m):
            system[i * m + j] = 0
    for i in range(knots if knots > 1 else 0):
        for j in range(knots):
            system[i * m + j] = curve * roughness[i, j]
    for i in range(nodes):
        for j in range(nodes):
            system[(knots + i) * m + knots + j] = level * roughness[KNOTS + i, KNOTS + j]
    for b in range(facts.shape[1]):
        find_hats(facts[<int> PLACE, b], &node_hats[b, 0], knots, nodes, &hats)
        for i in range(hats.count):
            factor = judged[1, b] * hats.value[i]
            x[hats.index[i]] += factor * judged[0, b]
            for j in range(i, hats.count):
                system[hats.index[i] * m + hats.index[j]] += factor * hats.value[j]
    solve(system, x, m)
    for i in range(KNOTS):
        out[i] = x[min(i, knots - 1)]
    for i in range(nodes):
        out[KNOTS + i] = x[knots + i]


cdef (double, double) straight_line(const float[:, ::1] facts, const float* variances,
                                    bint rooted) noexcept nogil:
    # The slope and the intercept of the variances, or of their roots, over the blocks' means.
    cdef double count = 0, centre = 0, height = 0, spread = 0, lean = 0, weight, x, y
    cdef Py_ssize_t b
    for b in range(facts.shape[1]):
        weight = relative(facts, variances, b) * (variances[b] if rooted else 1)
        x, y = facts[<int> MEAN, b] - facts[<int> MEAN, 0], sqrt(variances[b]) if rooted else variances[b]
        count, centre, height = count + weight, centre + weight * x, height + weight * y
        spread, lean = spread + weight * x * x, lean + weight * x * y
    centre, height = centre / count, height / count
    y = (lean / count - centre * height) / (spread / count - centre * centre)
    return y, height - y * (centre + facts[<int> MEAN, 0])


cdef inline double relative(const float[:, ::1] facts, const float* variances, Py_ssize_t b) noexcept nogil:
    return facts[<int> VARYING, b] / ((variances[b] + LEAST_RELATIVE) * (variances[b] + LEAST_RELATIVE))


def fit(const float[:, ::1] facts, const float[:, ::1] judged, const float[:, ::1] node_hats,
        const double[:, ::1] roughness, double curve, double level, double[::1] terms, float[:, ::1] factors):
    """Fit the log variances judged[0], with the weights judged[1].

    `roughness` is a quadratic form over the knots and then the nodes. `curve` and `level` multiply its two
    parts; infinity leaves a term flat.

    It fills `terms` with the log variance at each knot and node, and `factors` with what the curve and the
    level give each block. Returns the mean variance of the blocks that vary; the curve's mean factor, by
    which its factors are divided; the deviation of those; and that of the level's factors over their mean.
    """
    cdef Py_ssize_t b, i, n = facts.shape[1], nodes = node_hats.shape[1] if level < INFINITY else 0
    cdef double[2] logs
    cdef double count = 0, variance = 0, typical = 0
    cdef Hats hats
    if not terms.shape[0] == roughness.shape[0] == KNOTS + node_hats.shape[1] <= MOST:
        raise ValueError("terms and roughness need an entry for each knot and node")
    terms[:] = 0
    fit_terms(facts, judged, node_hats, roughness, curve, level, &terms[0])
    for b in range(n):
        find_hats(facts[<int> PLACE, b], &node_hats[b, 0], KNOTS, nodes, &hats)
        logs[0] = logs[1] = 0
        for i in range(hats.count):
            logs[i > 1] += hats.value[i] * terms[hats.index[i]]
        factors[0, b], factors[1, b] = <float> logs[0], <float> logs[1]
    for i in range(2):
        for b in range(n):
            factors[i, b] = exponential(factors[i, b])
    for b in range(n):
        count, typical = count + facts[<int> VARYING, b], typical + facts[<int> VARYING, b] * factors[0, b]
        variance += facts[<int> VARYING, b] * factors[0, b] * factors[1, b]
    for b in range(n):
        factors[0, b] *= <float> (count / typical)
    return (variance / count, typical / count, deviation(&factors[0, 0], NULL, n),
            deviation(&factors[1, 0], NULL, n) * n / total(&factors[1, 0], n))


cdef double deviation(const float* x, const float* counted, Py_ssize_t n) noexcept nogil:
    # x[counted > 0].std(); NULL counts all
    cdef double count = 0, mean = 0, squares = 0
    cdef Py_ssize_t b
    for b in range(n):
        if counted == NULL or counted[b]:
            count, mean, squares = count + 1, mean + (x[b] - x[0]), squares + square(x[b] - x[0])
    return sqrt(larger(squares / count - square(mean / count), 0.0))


def shapes(const float[:, ::1] facts, const float[::1] variances):
    """(slope, intercept, error) of a line through the variances over the means, and through their roots.

    The errors are root mean square shares of the variances, whose mean is 1. Last comes the deviation of the
    means. None if the means are all one.
    """
    cdef double slope, intercept, rise, start, x, count = 0, line = 0, parabola = 0
    cdef float least = INFINITY, most = -INFINITY
    cdef Py_ssize_t b
    for b in range(facts.shape[1]):
        if facts[<int> VARYING, b]:
            least, most = smaller(facts[<int> MEAN, b], least), larger(facts[<int> MEAN, b], most)
    if not least < most:
        return None
    slope, intercept = straight_line(facts, &variances[0], False)
    rise, start = straight_line(facts, &variances[0], True)
    for b in range(facts.shape[1]):
        x, count = facts[<int> MEAN, b], count + facts[<int> VARYING, b]
        line += relative(facts, &variances[0], b) * square(intercept + slope * x - variances[b])
        parabola += relative(facts, &variances[0], b) * square(square(start + rise * x) - variances[b])
    return ((slope, intercept, sqrt(line / count)), (rise, start, sqrt(parabola / count)),
            deviation(&facts[<int> MEAN, 0], &facts[<int> VARYING, 0], facts.shape[1]))


def table(const float[:, ::1] facts, const double[::1] terms):
    """(mean, log variance) at the curve's knots and half way between them, where blocks have places."""
    cdef Py_ssize_t knot, b, below, above, first = -1, last = -1
    cdef const float* places = &facts[<int> PLACE, 0]
    cdef const float* means = &facts[<int> MEAN, 0]
    cdef double place, share
    for b in range(facts.shape[1]):
        if facts[<int> VARYING, b]:
            first = b if first < 0 or means[b] < means[first] else first
            last = b if last < 0 or means[b] > means[last] else last
    rows = []
    for knot in range(2 * KNOTS - 1):
        place = places[first] + (places[last] - places[first]) * (knot / (2.0 * KNOTS - 2))
        below, above = first, last
        for b in range(facts.shape[1]):  # a block's place rises with its mean
            if facts[<int> VARYING, b] and places[b] <= place and means[b] > means[below]:
                below = b
            elif facts[<int> VARYING, b] and places[b] > place and means[b] < means[above]:
                above = b
        share = (place - places[below]) / larger(<double> places[above] - places[below], 1e-30)
        share, place = smaller(share, 1.0), smaller(larger(place, 0.0), 1.0) * (KNOTS - 1)
        b = min(<Py_ssize_t> place, KNOTS - 2)
        rows.append((means[below] + share * (means[above] - means[below]),
                     terms[b] + (place - b) * (terms[b + 1] - terms[b])))
    return rows


cdef inline double square(double x) noexcept nogil:
    return x * x
