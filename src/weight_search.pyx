"""Choose the weight of a prox at the least of Stein's risk estimate (SURE).

The prox of a signal's TV is locally the mean over each of its flat runs. So under white noise its degrees of
freedom are the number of runs (Tibshirani and Taylor, "Degrees of freedom in lasso problems", 2012), and its
response to a probe needs no second solve. Only skewed noise, whose jumps are not small, needs that.
"""

from cython.parallel cimport prange, threadid
from libc.math cimport exp2
from libc.string cimport memset

from common cimport larger, magnitude, pieces, real, sqrt
from residuals cimport Moments, add_patch, summary
from scratch cimport allocate, release
from taut_string cimport REREADS, Link, Stretch, Tube, funnel, quick

# A gain is at least this share of the noise variance.
cdef double PROGRESS = 1e-5

cdef enum:
    MOST = 60  # weights that are tried, each √2 times the last


cdef struct Tried:  # for each sample, in sigmas
    double risk, distance, cost


cdef class WeightSearch:
    """The weights that were tried on `size` samples: upwards from a first guess, and then downwards.

    It turns back `patience` weights beyond the best. If that is more than one, the curve is rough, and is
    smoothed. `caution` roots of the degrees of freedom are added to the risk. Weights are in sigmas.
    """

    cdef Tried[2 * MOST + 1] tried
    cdef double size, first, caution
    cdef Py_ssize_t patience, index, best, lowest, highest
    cdef bint rising

    def __cinit__(self, double size, Py_ssize_t patience, double caution):
        self.size, self.patience, self.caution, self.rising = size, patience, caution, True
        self.index = self.best = self.lowest = self.highest = MOST

    cdef double weight(self, double index) noexcept nogil:
        return self.first * exp2((index - MOST) / 2)

    cdef double begin(self, double slope) noexcept nogil:
        # At this weight one subgradient step would move each sample by about sigma.
        self.first = sqrt(self.size) / slope
        return self.first

    cdef double go_on(self, double distance, double freedom, double cost) noexcept nogil:
        freedom = larger(freedom, 0.0)
        cdef double risk = (distance + 2 * freedom + self.caution * sqrt(freedom)) / self.size - 1
        self.tried[self.index] = Tried(risk, distance / self.size, cost / self.size)
        if risk < self.tried[self.best].risk - PROGRESS:
            self.best = self.index
        self.rising &= self.highest - self.best < self.patience
        if self.highest - self.lowest + 1 >= MOST:
            return 0
        if not self.rising and self.best - self.lowest >= self.patience:
            return 0
        self.highest, self.lowest = self.highest + self.rising, self.lowest - (not self.rising)
        self.index = self.highest if self.rising else self.lowest
        return self.weight(self.index)

    cdef double smoothed(self, Py_ssize_t i) noexcept nogil:
        i = min(max(i, self.lowest), self.highest)
        if self.patience == 1:
            return self.tried[i].risk
        return (self.tried[max(i - 1, self.lowest)].risk + 2 * self.tried[i].risk
                + self.tried[min(i + 1, self.highest)].risk) / 4

    cdef double choose(self) noexcept nogil:
        # Where the parabola through the least risk and its two neighbours has its minimum.
        cdef Py_ssize_t i, least = self.lowest
        if not (self.first and self.tried[self.best].risk < 1):
            return 0
        for i in range(self.lowest, self.highest + 1):
            least = i if self.smoothed(i) < self.smoothed(least) else least
        cdef double before = self.smoothed(least - 1), after = self.smoothed(least + 1)
        cdef double bend = before - 2 * self.smoothed(least) + after
        return self.weight(least + ((before - after) / (2 * bend) if bend > 0 else 0))

    def first_weight(self, double slope):
        """The weight to try first, given the norm of a subgradient."""
        return self.begin(slope)

    def next_weight(self, double distance, double freedom, double cost):
        """Record the last prox: its squared distance, degrees of freedom and cost. Zero ends the search."""
        return self.go_on(distance, freedom, cost)

    def best_weight(self):
        """The weight of least risk; zero if none is better than that."""
        return self.choose()

    def curves(self):
        """The risk, the squared distance and the cost for each sample, and the weight, in rising order."""
        return [(self.tried[i].risk, self.tried[i].distance, self.tried[i].cost, self.weight(i))
                for i in range(self.lowest, self.highest + 1 if self.first else 0)]


cdef struct Signal:  # in sigmas
    Py_ssize_t n, probes
    bint perturbs
    double epsilon
    double* values  # and then each probe
    double* edges  # NULL, or the factor on each difference; and then those of each perturbed copy


cdef void solve(const double* x, const double* edges, double weight, Py_ssize_t n, double* out,
                double* chains) noexcept nogil:
    cdef Stretch rest = quick(x, out, Tube(weight, edges), Stretch(0, n, 0, 0), REREADS * n)
    if rest.start < n:
        funnel(x, out, Tube(weight, edges), rest, <Link*> chains, <Link*> chains + n)


cdef double run_means(const double* w, const double* z, Py_ssize_t n) noexcept nogil:
    # <z, the mean of z over each flat run of w>
    cdef Py_ssize_t k, start = 0
    cdef double run = 0, energy = 0
    for k in range(n):
        run += z[k]
        if k + 1 == n or w[k + 1] != w[k]:
            energy, run, start = energy + run * run / (k + 1 - start), 0, k + 1
    return energy


cdef void measure(Signal s, double weight, double* scratch, double* sums) noexcept nogil:
    # sums = the squared distance, degrees of freedom and cost of the prox, which is left in `scratch`
    cdef double* w = scratch
    cdef double* shifted = scratch + s.n
    cdef double* perturbed = scratch + 2 * s.n
    cdef const double* z
    cdef double distance = 0, cost = 0, response = 0
    cdef Py_ssize_t i, k, runs = 1
    solve(s.values, s.edges, weight, s.n, w, scratch + 3 * s.n)
    for k in range(s.n - 1):
        distance += (w[k] - s.values[k]) * (w[k] - s.values[k])
        cost += magnitude(w[k + 1] - w[k]) * (s.edges[k] if s.edges else 1)
        runs += w[k + 1] != w[k]
    distance += (w[s.n - 1] - s.values[s.n - 1]) * (w[s.n - 1] - s.values[s.n - 1])
    for i in range(1, s.probes + 1):
        z = s.values + i * s.n
        if not s.perturbs:
            response += run_means(w, z, s.n)
            continue
        for k in range(s.n):
            shifted[k] = s.values[k] + s.epsilon * z[k]
        solve(shifted, s.edges + i * s.n if s.edges else s.edges, weight, s.n, perturbed, scratch + 3 * s.n)
        for k in range(s.n):
            response += z[k] * (perturbed[k] - w[k]) * (1 / s.epsilon)
    sums[0], sums[1], sums[2] = distance, response / s.probes if s.probes else runs, cost


cdef (double, double) slope_and_cost(Signal s) noexcept nogil:
    # The squared norm of a subgradient at the signal, and its cost.
    cdef double before = 0, after, step, squares = 0, cost = 0
    cdef Py_ssize_t k
    for k in range(s.n - 1):
        step = s.values[k + 1] - s.values[k]
        after = ((step > 0) - (step < 0)) * (s.edges[k] if s.edges else 1)
        squares, cost, before = squares + (after - before) * (after - before), cost + after * step, after
    return squares + before * before, cost


cdef inline Signal signal_at(Signal s, Py_ssize_t row) noexcept nogil:
    s.values += row * (s.probes + 1) * s.n
    s.edges += row * (s.probes + 1) * s.n if s.edges else 0
    return s


cdef void load_edges(const real* noise_map, Py_ssize_t n, double* edges) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(n):
        edges[k] = (<double> noise_map[k] + noise_map[min(k + 1, n - 1)]) / 2


def run_tv(WeightSearch search, const real[:, ::1] x, double sigma, const real[:, :, ::1] probes,
           const real[:, ::1] noise_map, const real[:, :, ::1] perturbed_maps, double epsilon,
           Py_ssize_t every, int threads):
    """Do a whole search for the TV of the signals x. `probes` and the maps may be None.

    With an `epsilon` above zero, each probe gets a perturbed run. Returns the cost of x in sigmas, and the
    summary of what the best weight removes from every so many signals.
    """
    cdef Py_ssize_t i, k, row, rows = x.shape[0], n = x.shape[1], spare = 7 * n
    cdef Py_ssize_t[3] sides = [1, 1, n]
    cdef Signal one, s = Signal(n, 0 if probes is None else probes.shape[0], epsilon > 0, epsilon, NULL, NULL)
    cdef Py_ssize_t size = rows * (s.probes + 1) * n
    cdef bint uneven = noise_map is not None, own_maps = perturbed_maps is not None
    cdef double weight, slope = 0, start_cost = 0, squares, cost
    cdef double[3] totals
    cdef Moments moments
    threads = min(threads, rows)
    s.values = <double*> allocate(((1 + uneven) * size + threads * spare + 3 * rows) * sizeof(double))
    s.edges = s.values + size if uneven else NULL
    cdef double* scratch = s.values + (1 + uneven) * size
    cdef double* sums = scratch + threads * spare
    with nogil:
        for row in range(rows):
            one = signal_at(s, row)
            for k in range(n):
                one.values[k] = (<double> x[row, k] - x[row, 0]) / sigma
            for i in range(s.probes):
                for k in range(n):
                    one.values[(i + 1) * n + k] = probes[i, row, k]
            for i in range(s.probes + 1 if uneven else 0):
                load_edges(&perturbed_maps[i - 1, row, 0] if i and own_maps else &noise_map[row, 0], n,
                           one.edges + i * n)
            squares, cost = slope_and_cost(one)
            slope, start_cost = slope + squares, start_cost + cost
        weight = search.begin(sqrt(slope)) if slope else 0
        while weight:
            for row in prange(rows, num_threads=threads, schedule="static"):
                measure(signal_at(s, row), weight, scratch + threadid() * spare, sums + 3 * row)
            for k in range(3):
                totals[k] = 0
                for i in range(rows):
                    totals[k] += sums[3 * i + k]
            weight = search.go_on(totals[0], totals[1], totals[2])
        memset(&moments, 0, sizeof(moments))
        for i in range(pieces(rows, every)):
            one = signal_at(s, i * every)
            solve(one.values, one.edges, search.choose(), n, scratch, scratch + 3 * n)
            for k in range(n):
                scratch[k] = one.values[k] - scratch[k]
            add_patch(scratch, sides, &moments)
        release(s.values)
    return start_cost, summary(&moments)
