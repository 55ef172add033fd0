"""Curves of the variance over the intensity, fitted to blocks and scored on those that were held out."""

from libc.math cimport INFINITY, exp, log
from libc.string cimport memcpy

from common cimport larger, smaller, sqrt
from order cimport middle, miss, upper_median

import numpy as np

cdef enum:
    BANDS = 12  # the most bands of intensity
    FEWEST = 4  # blocks in one
    LINE = 1
    PARABOLA = 2
    TABLE = 3

# A fit is not believed below this share of the least variance that was measured.
cdef double LEAST = 0.05


cdef struct Table:
    Py_ssize_t size
    double[BANDS + 2] x, y
    double[BANDS] blocks  # in each band, if it is the table of bands
    bint straight


cdef void find_bands(const double* x, double* logs, Py_ssize_t n, Table* found) noexcept nogil:
    # The median block of each band: narrow where blocks are many, but never very wide. It reorders the logs.
    cdef Py_ssize_t count = min(<Py_ssize_t> BANDS, n // FEWEST), band, start = 0, stop = 0, size
    found.size, found.straight = 0, False
    if count < 2 or x[0] == x[n - 1]:
        return
    for band in range(1, count + 1):
        stop = n if band == count else first_beyond(x, n, <double> band / count)
        if band == count or (start + FEWEST <= stop <= n - FEWEST and x[stop] > x[stop - 1]):
            size = stop - start
            found.x[found.size] = (x[start + (size - 1) // 2] + x[start + size // 2]) / 2
            found.y[found.size], found.blocks[found.size] = exp(middle(logs + start, size)), size
            found.size, start = found.size + 1, stop


cdef Py_ssize_t first_beyond(const double* x, Py_ssize_t n, double share) noexcept nogil:
    # searchsorted((arange(n) / n + (x - x[0]) / ptp(x)) / 2, share)
    cdef Py_ssize_t at, low = 0, high = n
    while low < high:
        at = (low + high) // 2
        if (<double> at / n + (x[at] - x[0]) / (x[n - 1] - x[0])) / 2 < share:
            low = at + 1
        else:
            high = at
    return low


cdef void polynomial(const Table* bands, const double* t, const double* expected, int degree,
                     double* terms) noexcept nogil:
    # The terms, lowest first, of least squared errors relative to `expected`; by Gram and Schmidt.
    cdef double[4][BANDS] columns
    cdef double[3][4] overlaps
    cdef double weight, inner, norm
    cdef Py_ssize_t i, j, k
    for k in range(bands.size):
        weight = sqrt(bands.blocks[k]) / expected[k]
        columns[0][k], columns[1][k], columns[2][k] = weight, weight * t[k], weight * t[k] * t[k]
        columns[degree + 1][k] = weight * bands.y[k]
    for i in range(degree + 1):
        for j in range(i + 1, degree + 2):
            inner = norm = 0
            for k in range(bands.size):
                inner, norm = inner + columns[i][k] * columns[j][k], norm + columns[i][k] * columns[i][k]
            overlaps[i][j] = inner / norm if norm else 0
            for k in range(bands.size):
                columns[j][k] -= overlaps[i][j] * columns[i][k]
    terms[2] = 0
    for i in range(degree, -1, -1):
        terms[i] = overlaps[i][degree + 1]
        for j in range(i + 1, degree + 1):
            terms[i] -= overlaps[i][j] * terms[j]


cdef inline void add_knot(Table* table, double x) noexcept nogil:
    if table.size == 0 or x > table.x[table.size - 1]:
        table.x[table.size], table.size = x, table.size + 1


cdef Table through(const Table* bands, int degree, double low, double high) noexcept nogil:
    # A line or a parabola with the least relative errors, or else the bands themselves.
    if degree == TABLE:
        return bands[0]
    cdef Table found
    cdef double[BANDS] t, expected
    cdef double[3] terms
    cdef double start = bands.x[0], span = bands.x[bands.size - 1] - start, least = INFINITY, most = 0, u
    cdef Py_ssize_t k, _
    for k in range(bands.size):
        t[k], expected[k] = (bands.x[k] - start) / span, bands.y[k]
        least, most = smaller(least, LEAST * bands.y[k]), larger(most, bands.y[k])
    for _ in range(2):  # errors are first relative to what was measured, then to what was fitted
        polynomial(bands, t, expected, degree, terms)
        for k in range(bands.size):
            expected[k] = larger((terms[2] * t[k] + terms[1]) * t[k] + terms[0], bands.y[k] / 2)
    found.size, found.straight = 0, degree == LINE and terms[1] > 0
    if found.straight:  # it starts where it reaches the least variance
        low = start + span * (least - terms[0]) / terms[1]
        high = start + span * (least + most - terms[0]) / terms[1]
    add_knot(&found, low)
    for k in range(bands.size if degree == PARABOLA else 0):
        add_knot(&found, bands.x[k])
    add_knot(&found, high)
    for k in range(found.size):
        u = (found.x[k] - start) / span
        found.y[k] = larger((terms[2] * u + terms[1]) * u + terms[0], least)
    return found


cdef void evaluate(const double* knots, const double* values, Py_ssize_t size, const double* x, Py_ssize_t n,
                   double* out) noexcept nogil:
    # np.interp(x, knots, values), but the last line goes on if it rises. It is quickest if x is sorted.
    cdef Py_ssize_t k, at = 0
    cdef double place, slope = 0
    cdef bint stale = size > 1
    for k in range(n):
        while at + 2 < size and x[k] >= knots[at + 1]:
            at, stale = at + 1, True
        while at and x[k] < knots[at]:
            at, stale = at - 1, True
        if stale:
            slope, stale = (values[at + 1] - values[at]) / (knots[at + 1] - knots[at]), False
        place = x[k] if slope > 0 else smaller(x[k], knots[size - 1])
        out[k] = values[at] + slope * larger(place - knots[at], 0.0)


def table_at(const double[::1] knots, const double[::1] values, const double[::1] x):
    """np.interp(x, knots, values), but the last line goes on if it rises."""
    found = np.empty(x.shape[0])
    cdef double[::1] out = found
    if x.shape[0]:
        evaluate(&knots[0], &values[0], knots.shape[0], &x[0], x.shape[0], &out[0])
    return found


def flat_loss(const double[::1] errors):
    """The loss of some errors in log variance, less their median."""
    cdef double[::1] scratch = np.empty(errors.shape[0])
    cdef double found = 0, median = upper_median(&errors[0], errors.shape[0], &scratch[0])
    cdef Py_ssize_t k
    for k in range(errors.shape[0]):
        found += miss(errors[k] - median)
    return found


def loss(const double[::1] errors):
    """minimum(abs(errors), 3).sum()"""
    cdef double found = 0
    cdef Py_ssize_t k
    for k in range(errors.shape[0]):
        found += miss(errors[k])
    return found


cdef tuple as_arrays(const Table* table):
    found = np.empty((2, table.size))
    cdef double[:, ::1] rows = found
    if table.size:
        memcpy(&rows[0, 0], table.x, table.size * sizeof(double))
        memcpy(&rows[1, 0], table.y, table.size * sizeof(double))
    return found[0], found[1], table.straight


cdef double log_range(const double* values, Py_ssize_t n) noexcept nogil:
    cdef double low = INFINITY, high = 0
    cdef Py_ssize_t k
    for k in range(n):
        low, high = smaller(low, values[k]), larger(high, values[k])
    return log(high / low) if n else 0


cdef enum Row:
    # The blocks with one fold after the other; then what each degree predicts for them, and its log.
    SCRATCH, X, LOGS, PREDICTED
    PREDICTED_LOGS = PREDICTED + TABLE
    ROWS = PREDICTED_LOGS + TABLE


cdef class Curves:
    """Blocks at rising intensities x with these log variances. `folds` marks one half of them.

    A curve is returned as its knots, its values there, and whether it is one rising line.
    """

    cdef const double[::1] x, logs
    cdef const unsigned char[::1] folds
    cdef double[:, ::1] rows
    cdef Table whole
    cdef Table[2] halves
    cdef Py_ssize_t[3] ends  # of the folds
    cdef readonly double median, flat_loss

    def __init__(self, const double[::1] x, const double[::1] logs, const unsigned char[::1] folds):
        cdef Py_ssize_t k, n = x.shape[0]
        if not 0 < n == logs.shape[0] == folds.shape[0]:
            raise ValueError("the arrays are empty, or differ in length")
        self.x, self.logs, self.folds, self.rows = x, logs, folds, np.empty((<int> ROWS, n))
        self.whole.size = self.halves[0].size = -1
        self.median = upper_median(&logs[0], n, &self.rows[<int> SCRATCH, 0])
        for k in range(n):
            self.flat_loss += miss(logs[k] - self.median)

    def spread(self):
        """The range of the mean log in equal bands of intensity; infinite if one band holds most blocks."""
        cdef Py_ssize_t[BANDS + 1] sizes = [0] * 13
        cdef double[BANDS + 1] sums = [0] * 13
        cdef Py_ssize_t k, band, n = self.x.shape[0]
        cdef double low = INFINITY, high = -INFINITY, span = self.x[n - 1] - self.x[0]
        cdef double scale = BANDS / span if span else 0
        for k in range(n):
            band = min(max(<Py_ssize_t> ((self.x[k] - self.x[0]) * scale), 0), <Py_ssize_t> BANDS)
            sizes[band], sums[band] = sizes[band] + 1, sums[band] + self.logs[k]
        for band in range(BANDS + 1):
            if 2 * sizes[band] > n:
                return INFINITY
            if sizes[band] >= FEWEST:
                low, high = smaller(low, sums[band] / sizes[band]), larger(high, sums[band] / sizes[band])
        return high - low if high >= low else INFINITY

    cdef const Table* bands_of_all(self) noexcept nogil:
        if self.whole.size < 0:
            memcpy(&self.rows[<int> SCRATCH, 0], &self.logs[0], self.x.shape[0] * sizeof(double))
            find_bands(&self.x[0], &self.rows[<int> SCRATCH, 0], self.x.shape[0], &self.whole)
        return &self.whole

    cdef void split(self) noexcept nogil:
        cdef Py_ssize_t k, fold, at, n = self.x.shape[0]
        cdef Py_ssize_t[2] filled
        self.ends[0], self.ends[1], self.ends[2] = 0, n, n
        for k in range(n):
            self.ends[1] -= self.folds[k] != 0
        filled[0], filled[1] = 0, self.ends[1]
        for k in range(n):
            fold = self.folds[k] != 0
            at, filled[fold] = filled[fold], filled[fold] + 1
            self.rows[<int> X, at] = self.x[k]
            self.rows[<int> LOGS, at] = self.rows[<int> SCRATCH, at] = self.logs[k]
        for fold in range(2):
            at = self.ends[fold]
            find_bands(&self.rows[<int> X, 0] + at, &self.rows[<int> SCRATCH, 0] + at,
                       self.ends[fold + 1] - at, &self.halves[fold])

    def bands(self):
        """How many bands of intensity there are, and the range of their median logs."""
        cdef const Table* found = self.bands_of_all()
        return found.size, log_range(found.y, found.size)

    def held_out(self, int degree):
        """The loss if each half is predicted by the other's curve; None if that has too few bands."""
        cdef Table curve
        cdef Py_ssize_t k, fold, start, n = self.x.shape[0]
        cdef double found = 0
        if not LINE <= degree <= TABLE:
            raise ValueError(f"degree must be from {LINE} to {TABLE}")
        cdef double* predicted = &self.rows[PREDICTED + degree - 1, 0]
        cdef double* logs = &self.rows[PREDICTED_LOGS + degree - 1, 0]
        if self.halves[0].size < 0:
            self.split()
        if min(self.halves[0].size, self.halves[1].size) <= degree:
            return None
        with nogil:
            for fold in range(2):
                curve = through(&self.halves[1 - fold], degree, self.x[0], self.x[n - 1])
                start = self.ends[fold]
                evaluate(curve.x, curve.y, curve.size, &self.rows[<int> X, start],
                         self.ends[fold + 1] - start, predicted + start)
            for k in range(n):
                logs[k] = log(predicted[k])
            for k in range(n):
                found += miss(self.rows[<int> LOGS, k] - logs[k])
        return found

    def difference(self, int degree, int other):
        """The mean square, in logs, between two held-out degrees; weighted by the first's variance."""
        cdef double change, squares = 0, weights = 0
        cdef Py_ssize_t k
        for k in range(self.x.shape[0]):
            change = self.rows[PREDICTED_LOGS + degree - 1, k] - self.rows[PREDICTED_LOGS + other - 1, k]
            squares += self.rows[PREDICTED + degree - 1, k] * change * change
            weights += self.rows[PREDICTED + degree - 1, k]
        return squares / weights

    def fitted(self, int degree):
        """The curve through all blocks, and the range of its logs at their bands."""
        cdef const Table* bands = self.bands_of_all()
        cdef double[BANDS] values
        if bands.size <= min(degree, <int> PARABOLA):
            raise ValueError("there are too few bands")
        cdef Table curve = through(bands, degree, self.x[0], self.x[self.x.shape[0] - 1])
        evaluate(curve.x, curve.y, curve.size, bands.x, bands.size, values)
        return as_arrays(&curve), log_range(values, bands.size)
