"""The exact TV prox of a signal, in linear time.

The result is the slope of the shortest string through a tube around the running sum of x. The
tube's half-width after sample k is the weight of the difference from k to k + 1. A stretch of
signal starts and ends at known heights in the tube; the whole signal starts and ends at its centre.

`scan` is quick but may reread samples. When it has reread too many, `funnel` finishes in time
linear in the worst case. Long signals are first cut at points where the string provably touches
the tube, and the stretches are solved in parallel.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid

from common cimport fabs, pieces, real
from taut_string cimport REREADS, Link, Stretch, Tube, funnel, quick, width

import numpy as np

cdef enum:
    STRETCH = 32768  # samples between attempted cuts; fixed, so that threads change no bit
    WINDOW = 2048  # the widest search for a cut
    BURST = 4194304  # samples between two looks for Ctrl-C
    STRIP = 8  # lines that are copied together out of a stack


cdef void find_cut(const real* x, Tube tube, Py_ssize_t start, Stretch* cut) noexcept nogil:
    """Look after `start` for a point where the string touches a wall; cut.start stays 0 if none shows.

    Strings that enter and leave a window along its upper and its lower wall enclose the true one.
    So it touches the upper wall where even the lower string does, which then bends upwards.
    """
    cdef real[WINDOW] path
    cdef Py_ssize_t k, attempt, n
    cdef double side
    cdef Stretch rest
    x += start
    if tube.weights != NULL:
        tube.weights += start
    for attempt in range(6):
        n, side = WINDOW >> (2 * (2 - attempt // 2)), 1 if attempt % 2 else -1
        rest = Stretch(0, n, -side * width(tube, -1), -side * width(tube, n - 1))
        rest = quick(x, &path[0], tube, rest, REREADS * n)
        for k in range(1, rest.start):
            # The margin keeps rounding from passing for a bend.
            if side * (path[k] - path[k - 1]) > 1e-6 * (fabs(path[k]) + fabs(x[k])):
                cut.start, cut.entry = start + k, side * width(tube, k - 1)
                return


def prox(const real[:, ::1] x, real[:, ::1] out, double weight, const double[:, ::1] weights, int threads,
         Py_ssize_t rereads=REREADS):
    """out[i] = the prox of x[i]. `weights` is None, or has one row or one for each signal."""
    cdef Py_ssize_t n = x.shape[1], each = max(n // STRETCH, 1), count = x.shape[0] * each, task
    cdef Stretch* parts
    cdef double[::1] storage = np.zeros(count * sizeof(Stretch) // sizeof(double))
    cdef const double* factors = NULL
    cdef Py_ssize_t pitch = 0, longest = 0
    parts = <Stretch*> &storage[0]
    if weights is not None:
        factors, pitch = &weights[0, 0], weights.shape[1] if weights.shape[0] > 1 else 0
    with nogil:
        for task in prange(count, num_threads=threads, schedule="static"):
            if task % each:
                find_cut(&x[task // each, 0], Tube(weight, factors + task // each * pitch),
                         task % each * STRETCH, parts + task)
        join(parts, count, each, n)
        for task in prange(count, num_threads=threads, schedule="dynamic"):
            parts[task] = quick(&x[task // each, 0], &out[task // each, 0],
                                Tube(weight, factors + task // each * pitch), parts[task],
                                rereads * (parts[task].stop - parts[task].start))
        for task in range(count):
            longest = max(longest, parts[task].stop - parts[task].start)
    if longest == 0:
        return
    cdef double[:, :, ::1] chains = np.empty((threads, 2, 2 * longest))
    for task in prange(count, nogil=True, num_threads=threads, schedule="dynamic"):
        if parts[task].start < parts[task].stop:
            funnel(&x[task // each, 0], &out[task // each, 0], Tube(weight, factors + task // each * pitch),
                   parts[task], <Link*> &chains[threadid(), 0, 0], <Link*> &chains[threadid(), 1, 0])


cdef void solve_strip(const real* x, real* out, Py_ssize_t n, Py_ssize_t pitch, Py_ssize_t count, Tube tube,
                      Link* chains) noexcept nogil:
    # The prox of `count` neighbouring columns, which are first turned into rows after the chains.
    cdef real* lines = <real*> (chains + 2 * n)
    cdef real* smoothed = lines + STRIP * n
    cdef Py_ssize_t i, k
    cdef Stretch rest
    for k in range(n):
        for i in range(count):
            lines[i * n + k] = x[k * pitch + i]
    for i in range(count):
        rest = quick(lines + i * n, smoothed + i * n, tube, Stretch(0, n, 0, 0), REREADS * n)
        if rest.start < n:
            funnel(lines + i * n, smoothed + i * n, tube, rest, chains, chains + n)
        if tube.weights != NULL:
            tube.weights += n
    for k in range(n):
        for i in range(count):
            out[k * pitch + i] = smoothed[i * n + k]


def prox_across(const real[:, :, ::1] x, real[:, :, ::1] out, double weight, const double[:, ::1] weights,
                int threads):
    """out[i, :, k] = the prox of x[i, :, k]. `weights` is None, or has a row for each in that order."""
    cdef Py_ssize_t task, i, k, n = x.shape[1], lines = x.shape[2], strips = pieces(lines, STRIP)
    cdef const double* factors = &weights[0, 0] if weights is not None else <double*> NULL
    cdef Py_ssize_t pitch = n if factors else 0
    cdef double[:, ::1] scratch = np.empty((threads, n * (4 + STRIP * sizeof(real) // 4)))
    cdef Py_ssize_t first = 0, last, burst = max(BURST // (n * STRIP), threads), count = x.shape[0] * strips
    while first < count:
        last = min(first + burst, count)
        for task in prange(first, last, nogil=True, num_threads=threads, schedule="dynamic"):
            i, k = task // strips, task % strips * STRIP
            solve_strip(&x[i, 0, k], &out[i, 0, k], n, lines, min(<Py_ssize_t> STRIP, lines - k),
                        Tube(weight, factors + (i * lines + k) * pitch), <Link*> &scratch[threadid(), 0])
        first += burst
        PyErr_CheckSignals()


cdef void join(Stretch* parts, Py_ssize_t count, Py_ssize_t each, Py_ssize_t n) noexcept nogil:
    """End each stretch at the next cut that was found. Where none was, the stretch stays empty."""
    cdef Py_ssize_t task, stop = n
    cdef double height = 0
    for task in range(count - 1, -1, -1):
        if parts[task].start or task % each == 0:
            parts[task].stop, parts[task].exit = stop, height
            stop, height = parts[task].start or n, parts[task].entry


cdef bint whole_line(const real[::1] x, real[::1] out, double weight) noexcept:
    cdef Py_ssize_t k, n = x.shape[0]
    cdef real poison = 0
    for k in range(n):
        poison += x[k] - x[k]
    if poison != 0:
        return False
    return quick(&x[0], &out[0], Tube(weight, NULL), Stretch(0, n, 0, 0), REREADS * n).start == n


def short_prox(x, out, double weight, bint single):
    """The prox of one short signal with the least overhead; False if it needs the general way."""
    if single:
        return whole_line[float](x, out, weight)
    return whole_line[double](x, out, weight)
