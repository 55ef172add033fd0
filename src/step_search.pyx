"""Choose the lengths of hyperplane steps, and stop them at the least of Stein's risk estimate (SURE).

A sample v and a copy perturbed by a probe are stepped side by side. How far the copy stays ahead gives the
degrees of freedom. Everything is in units of the noise's sigma.
"""

from cython.parallel cimport prange, threadid
from libc.string cimport memcpy, memset

from common cimport LANES, larger, magnitude, pieces, real, smaller, sqrt, total
from flux cimport WIDEST, step_register
from registers cimport absolute, doubles, floats, inlined, lanes_of, moved, preceding, splat, vector
from residuals cimport Moments, add_patch, summary
from scratch cimport allocate, release

# A step that lowers the risk by less than this share of the noise variance is no progress.
cdef double PROGRESS = 2e-5
# That bar rises by as much again every so many steps, or a frame of pure noise would be flattened for ever.
cdef double RISE = 50
# A step with a stride is this much longer for each sample of it.
cdef double LONGER = 0.6
# Steps grow to at most this many times their first length.
cdef double MOST_GROWTH = 3

cdef enum:
    STRIP = 64  # running sums
    PATIENCE = 2  # steps that are tried beyond the best
    MOST_PATIENCE = 60  # and at most so many more on a rough curve
    MOST_STEPS = 1048576  # the rising bar ends any search long before


cdef struct Step:
    double length
    int stride
    double distance, response, cost  # after it: |w - v|², <probe, perturbed - w> and cost(w)
    double risk


cdef enum Buffer:  # of each patch; their rows are filled up with zeros to whole cache lines
    START, ITERATE, PERTURBED, PROBE, KEPT, NOISE_MAP, PERTURBED_MAP


cdef enum Sum:  # the last three are the sizes of the differences along each axis
    DISTANCE, RESPONSE, ACROSS, DOWN, ALONG, SUMS


cdef struct Trial:
    Py_ssize_t[3] sides
    Py_ssize_t pitch, buffer  # from one row to the next, and from one buffer of a patch to the next
    Py_ssize_t spare  # the scratch for the iterate's fluxes, and as much again for the perturbed one's
    bint uneven
    double[3] weights, gains, bounds  # in the TV; of a step; and at a length of 1


cdef inline inlined sweep(Trial t, vector* patch, const vector* flags, const Step* step, vector* fluxes,
                          vector* out, int axes, bint uneven, int stride) noexcept nogil:
    # Step the iterate and its perturbed copy, and fill `out` with LANES partial sums of each kind.
    cdef Py_ssize_t i, j, line, r, k, back, down, front, up
    cdef Py_ssize_t group = LANES // lanes_of(patch), plane = t.sides[1] * t.pitch
    cdef vector[6] terms
    cdef vector[WIDEST] earlier, perturbed_earlier
    cdef vector[SUMS][LANES] sums
    cdef vector here, last, gone
    cdef vector* w
    cdef vector* from_front
    cdef vector* from_above
    for i in range(3):
        terms[i], terms[3 + i] = splat(patch, t.gains[i]), splat(patch, step.length * t.bounds[i])
    for i in range(SUMS):
        for r in range(group):
            sums[i][r] = splat(patch, 0)
    for i in range(t.sides[0]):
        back, front = plane if i + 1 < t.sides[0] else 0, plane if i else 0
        for k in range((stride if i else t.spare // t.pitch) * t.pitch // lanes_of(patch)):
            fluxes[k] = moved(fluxes, t.spare)[k] = splat(patch, 0)
        for j in range(t.sides[1]):
            down, up = stride * t.pitch if j + stride < t.sides[1] else 0, t.pitch if j else 0
            from_front = moved(fluxes, (j + WIDEST) * t.pitch)
            from_above = moved(fluxes, j % stride * t.pitch)
            last = splat(patch, 0)
            for r in range(stride):
                earlier[r] = perturbed_earlier[r] = last
            for line in range(t.pitch // LANES):
                for r in range(group):
                    k = line * group + r
                    w = moved(patch, t.buffer + i * plane + j * t.pitch) + k
                    step_register(w, moved(w, (NOISE_MAP - ITERATE) * t.buffer), back, down, from_front + k,
                                  from_above + k, moved(flags, stride * t.pitch) + k, &earlier[0], &terms[0],
                                  axes, uneven, stride, True)
                    here = w[0]
                    step_register(moved(w, t.buffer), moved(w, (PERTURBED_MAP - ITERATE) * t.buffer), back,
                                  down, moved(from_front + k, t.spare), moved(from_above + k, t.spare),
                                  moved(flags, stride * t.pitch) + k, &perturbed_earlier[0], &terms[0], axes,
                                  uneven, stride, True)
                    gone = here - moved(w, -t.buffer)[0]
                    sums[<int> RESPONSE][r] += (moved(w, t.buffer)[0] - here) * moved(w, 2 * t.buffer)[0]
                    sums[<int> DISTANCE][r] += gone * gone
                    sums[<int> ALONG][r] += flags[k] * absolute(here - preceding(last, here))
                    sums[<int> DOWN][r] += absolute(here - moved(w, -up)[0])
                    if axes == 3:
                        sums[<int> ACROSS][r] += absolute(here - moved(w, -front)[0])
                    last = here
    for i in range(SUMS):
        for r in range(group):
            out[i * group + r] = sums[i][r]


cdef inline inlined sweep_any(const Trial* t, vector* patch, const vector* flags, const Step* step,
                              vector* fluxes, vector* out, bint uneven) noexcept nogil:
    # Constant arguments let the compiler specialise the loops.
    if t.sides[0] > 1:
        sweep(t[0], patch, flags, step, fluxes, out, 3, uneven, 1)
    elif step.stride == 1:
        sweep(t[0], patch, flags, step, fluxes, out, 2, uneven, 1)
    elif step.stride == 2:
        sweep(t[0], patch, flags, step, fluxes, out, 2, uneven, 2)
    else:
        sweep(t[0], patch, flags, step, fluxes, out, 2, uneven, 3)


cdef void step_registers(const Trial* t, vector* patch, const vector* flags, const Step* step, vector* fluxes,
                         vector* out) noexcept nogil:
    if t.uneven:
        sweep_any(t, patch, flags, step, fluxes, out, True)
    else:
        sweep_any(t, patch, flags, step, fluxes, out, False)


cdef void step_patch(const Trial* t, real* patch, const real* flags, const Step* step, real* fluxes,
                     double* out) noexcept nogil:
    # out[:3] = the distance, the response and the cost after the step
    cdef real[SUMS][LANES] sums
    cdef Py_ssize_t a
    if real is float:
        step_registers(t, <floats*> patch, <const floats*> flags, step, <floats*> fluxes, <floats*> sums)
    else:
        step_registers(t, <doubles*> patch, <const doubles*> flags, step, <doubles*> fluxes, <doubles*> sums)
    out[0], out[1], out[2] = total(&sums[<int> DISTANCE][0], LANES), total(&sums[<int> RESPONSE][0], LANES), 0
    for a in range(3):
        out[2] += t.weights[a] * total(&sums[<int> ACROSS + a][0], LANES)


cdef void load(const Trial* t, const real* x, real offset, real* restrict out) noexcept nogil:
    # out = x - offset, as a buffer. A step reads a little beyond its end.
    cdef Py_ssize_t j, k, columns = t.sides[2], rows = t.sides[0] * t.sides[1]
    if columns == t.pitch:
        rows, columns = 1, rows * columns
    for j in range(rows):
        for k in range(LANES):
            out[j * t.pitch + pieces(columns, LANES) * LANES - LANES + k] = 0
        for k in range(columns):
            out[j * t.pitch + k] = x[j * columns + k] - offset
    memset(out + t.sides[0] * t.sides[1] * t.pitch, 0, LANES * sizeof(real))


cdef void start_patch(const Trial* t, const real* x, const real* probe, const real* noise_map,
                      const real* perturbed_map, double sigma, real epsilon, real* patch) noexcept nogil:
    cdef Py_ssize_t k, size = t.sides[0] * t.sides[1] * t.pitch + LANES
    cdef real* restrict iterate = patch + ITERATE * t.buffer
    cdef real* restrict perturbed = patch + PERTURBED * t.buffer
    load(t, x, x[0], patch)
    load(t, probe, <real> 0, patch + PROBE * t.buffer)
    for k in range(size):
        patch[k] = iterate[k] = patch[k] / <real> sigma
    for k in range(size):
        perturbed[k] = patch[k] + epsilon * patch[PROBE * t.buffer + k]
    if t.uneven:
        load(t, noise_map, <real> 0, patch + NOISE_MAP * t.buffer)
        load(t, perturbed_map, <real> 0, patch + PERTURBED_MAP * t.buffer)


cdef void mark_neighbours(const Trial* t, real* flags) noexcept nogil:
    # The first row is 1 where a sample has one before it. The others are where it has one each stride on.
    cdef Py_ssize_t stride, k
    for stride in range(WIDEST + 1):
        for k in range(t.pitch):
            flags[stride * t.pitch + k] = k + stride < t.sides[2]
    flags[0] = 0


cdef void add_residual(const Trial* t, real* patch, Py_ssize_t kept, Moments* moments) noexcept nogil:
    cdef Py_ssize_t j, k, columns = t.sides[2]
    cdef real* restrict removed = patch + PERTURBED * t.buffer
    for j in range(t.sides[0] * t.sides[1]):
        for k in range(columns):
            removed[j * columns + k] = patch[j * t.pitch + k] - patch[kept * t.buffer + j * t.pitch + k]
    add_patch(removed, t.sides, moments)


cdef class StepSearch:
    """The steps that were tried on `size` samples, and on a copy `epsilon` probes away.

    A step covers the share `relaxation` of the distance to its hyperplane, but moves a sample by at most
    `longest` on average. Both limits grow, and have doubled after `doubling` steps. After `plain` steps,
    strides of 2 and 3 take turns. `roughness` times the best step's number adds to the patience.
    """

    cdef Step* steps
    cdef double size, epsilon, relaxation, longest, doubling, roughness
    cdef Py_ssize_t plain, most
    #: How many steps were taken, and how many of them give the least risk.
    cdef readonly Py_ssize_t taken, best

    def __cinit__(self, double size, double epsilon, double relaxation, double longest, double doubling,
                  Py_ssize_t plain, double roughness, most):
        self.size, self.epsilon, self.relaxation, self.longest = size, epsilon, relaxation, longest
        self.plain, self.roughness, self.most = plain, roughness, min(most, <int> MOST_STEPS)
        self.doubling = doubling
        self.steps = <Step*> allocate((self.most + 1) * sizeof(Step))
        self.steps[0] = Step(0, 1, 0, 0, 0, 1)

    def __dealloc__(self):
        release(self.steps)

    cdef bint go_on(self, double distance, double response, double cost, double slope) noexcept nogil:
        # Record the last step. If another is worth trying, it becomes steps[taken].
        cdef Step* step = self.steps + self.taken
        step.distance, step.response, step.cost = distance, response, cost
        if self.taken:
            step.risk = (distance + 2 * response / self.epsilon) / self.size - 1
        if step.risk < self.steps[self.best].risk - PROGRESS * (1 + self.taken / RISE):
            self.best = self.taken
        if self.taken >= min(self.most, self.best + PATIENCE + min(
                <Py_ssize_t> (self.best * self.roughness), <Py_ssize_t> MOST_PATIENCE)):
            return False
        step[1].stride = 1 if self.taken < self.plain else 2 + (self.taken - self.plain) % 2
        step[1].length = larger(LONGER * step[1].stride, 1.0) * smaller(
            self.relaxation * magnitude(cost) / (slope + 1),
            self.longest * sqrt(self.size / (slope if slope else 1)))
        step[1].length *= smaller(1 + (self.taken / self.doubling) ** 2, MOST_GROWTH)
        self.taken += 1
        return True

    def next_length(self, double distance, double response, double cost, double slope):
        """Record the sums after the last step, or before any, and the squared norm of the subgradient there.

        Returns the length of the next step, or None if there is none.
        """
        return self.steps[self.taken].length if self.go_on(distance, response, cost, slope) else None

    def schedule(self, double sigma):
        """The lengths and the strides of the best steps.

        The last is cut or stretched to where a parabola through the risks has its minimum.
        """
        cdef const Step* last = self.steps + self.best
        cdef double fall, rise
        lengths = [self.steps[i].length * sigma for i in range(1, self.best + 1)]
        if 0 < self.best < self.taken:
            fall, rise = (last - 1).risk - last.risk, larger(last[1].risk - last.risk, 0.0)
            lengths[self.best - 1] *= 1 + (fall - rise) / (2 * (fall + rise)) if fall > 0 else 1
        return tuple(lengths), tuple([self.steps[i].stride for i in range(1, self.best + 1)])

    def curves(self):
        """The risk, the squared distance and the cost for each sample, at the start and after each step."""
        return [(self.steps[i].risk, self.steps[i].distance / self.size, self.steps[i].cost / self.size)
                for i in range(self.taken + 1)]


def progress(const real[:, :, :, ::1] start, const real[:, :, :, ::1] w, const real[:, :, :, ::1] perturbed,
             const real[:, :, :, ::1] probe, margins, double sigma):
    """|w - start|² and <probe, perturbed - w>, in sigmas, without the `margins` of each patch."""
    cdef Py_ssize_t[3] m = margins
    cdef Py_ssize_t p, i, j, k, part, n, columns = w.shape[3] - 2 * m[2]
    cdef real[2][STRIP] sums
    cdef real unit = <real> (1 / sigma), gone
    cdef double distance = 0, response = 0
    with nogil:
        for p in range(w.shape[0]):
            for i in range(m[0], w.shape[1] - m[0]):
                memset(sums, 0, sizeof(sums))
                for j in range(m[1], w.shape[2] - m[1]):
                    for part in range(pieces(columns, STRIP)):
                        n = m[2] + part * STRIP
                        for k in range(min(<Py_ssize_t> STRIP, columns - part * STRIP)):
                            gone = unit * (w[p, i, j, n + k] - start[p, i, j, n + k])
                            sums[0][k] += gone * gone
                            gone = unit * (perturbed[p, i, j, n + k] - w[p, i, j, n + k])
                            sums[1][k] += gone * probe[p, i, j, n + k]
                distance += total(&sums[0][0], STRIP)
                response += total(&sums[1][0], STRIP)
    return distance, response


def run_tv(StepSearch search, const real[:, :, :, ::1] x, double sigma, const real[:, :, :, ::1] probe,
           const real[:, :, :, ::1] noise_map, const real[:, :, :, ::1] perturbed_map,
           const double[:, ::1] terms, Py_ssize_t every, int threads):
    """Do a whole search with TV's steps on patches x. Both noise maps are None, or neither.

    For each axis, the rows of `terms` hold the weight in the TV, the gain, and the bound at a length of 1.
    Returns the summary of what is removed from every so many patches by the best steps and one more: only
    that one shows which were best, and keeping each iterate would cost a tenth of the search.
    """
    cdef Trial t
    cdef Py_ssize_t p, a, kept, count = x.shape[0]
    cdef double slope = 0, distance, response, cost
    cdef Moments moments
    cdef bint uneven = noise_map is not None
    for a in range(3):
        t.sides[a], t.weights[a], t.gains[a] = x.shape[a + 1], terms[0, a], terms[1, a]
        t.bounds[a] = terms[2, a] / (1 + uneven)  # a step adds two entries of a noise map
        # The squared norm of a subgradient, averaged over the signs of the differences.
        slope += 2 * search.size * t.weights[a] * t.weights[a] * (1 - 1.0 / t.sides[a])
    t.pitch, t.uneven = pieces(t.sides[2], LANES) * LANES, uneven
    t.buffer = t.sides[0] * t.sides[1] * t.pitch + 9 * LANES  # which staggers them in the cache
    t.spare = (WIDEST + (t.sides[1] if t.sides[0] > 1 else 0)) * t.pitch
    cdef Py_ssize_t each = (PERTURBED_MAP + 1 if uneven else KEPT + 1) * t.buffer
    cdef Py_ssize_t room = count * each + 2 * threads * t.spare + (WIDEST + 1) * t.pitch
    cdef real* state = <real*> allocate(room * sizeof(real) + 3 * count * sizeof(double))
    cdef real* fluxes = state + count * each
    cdef real* flags = fluxes + 2 * threads * t.spare
    cdef double* sums = <double*> (state + room)
    with nogil:
        mark_neighbours(&t, flags)
        while True:
            for p in prange(count, num_threads=threads, schedule="static"):
                if search.taken == 0:  # this step has no length, and only takes the sums
                    start_patch(&t, &x[p, 0, 0, 0], &probe[p, 0, 0, 0],
                                &noise_map[p, 0, 0, 0] if uneven else <real*> NULL,
                                &perturbed_map[p, 0, 0, 0] if uneven else <real*> NULL, sigma,
                                <real> search.epsilon, state + p * each)
                elif search.taken == search.best + 2 and p % every == 0:
                    memcpy(state + p * each + KEPT * t.buffer, state + p * each + ITERATE * t.buffer,
                           t.buffer * sizeof(real))
                step_patch(&t, state + p * each, flags, search.steps + search.taken,
                           fluxes + 2 * threadid() * t.spare, sums + 3 * p)
            distance = response = cost = 0
            for a in range(count):
                distance, response = distance + sums[3 * a], response + sums[3 * a + 1]
                cost = cost + sums[3 * a + 2]
            if not search.go_on(distance, response, cost, slope):
                break
        kept = START if search.best == 0 else ITERATE if search.taken < search.best + 2 else KEPT
        memset(&moments, 0, sizeof(moments))
        for a in range(pieces(count, every)):
            add_residual(&t, state + a * every * each, kept, &moments)
        release(state)
    return summary(&moments)
