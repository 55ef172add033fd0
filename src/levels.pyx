"""Smooth grids of the log variance over the position, fitted to blocks and scored on held-out ones.

Positions are (blocks, 3), from 0 to 1 along each axis. A grid's nodes span that evenly.
"""

from libc.math cimport INFINITY
from libc.string cimport memset

from common cimport larger, smaller
from order cimport middle, miss, upper_median

import numpy as np


cdef inline Py_ssize_t corners(const Py_ssize_t* shape, const double* position, Py_ssize_t* nodes,
                               double* weights) noexcept nogil:
    # The flat indices of the nodes around a position, and their weights; returns how many there are.
    cdef Py_ssize_t axis, k, before, count = 1
    cdef double fraction
    nodes[0], weights[0] = 0, 1
    for axis in range(3):
        if shape[axis] > 1:
            fraction = position[axis] * (shape[axis] - 1)
            before = max(min(<Py_ssize_t> fraction, shape[axis] - 2), 0)
            fraction -= before
            for k in range(count):
                nodes[k] = nodes[k] * shape[axis] + before
                nodes[count + k], weights[count + k] = nodes[k] + 1, weights[k] * fraction
                weights[k] *= 1 - fraction
            count *= 2
    return count


cdef inline double interpolated(const double* grid, const Py_ssize_t* shape,
                                const double* position) noexcept nogil:
    cdef Py_ssize_t[3] step
    cdef double[3] fraction
    cdef double front
    cdef Py_ssize_t axis, before, stride = 1
    for axis in range(2, -1, -1):
        fraction[axis], step[axis] = position[axis] * (shape[axis] - 1), stride if shape[axis] > 1 else 0
        before = max(min(<Py_ssize_t> fraction[axis], shape[axis] - 2), 0)
        grid, fraction[axis], stride = grid + before * stride, fraction[axis] - before, stride * shape[axis]
    front = bilinear(grid, step, fraction)
    return front + fraction[0] * (bilinear(grid + step[0], step, fraction) - front) if step[0] else front


cdef inline double bilinear(const double* x, const Py_ssize_t* step, const double* fraction) noexcept nogil:
    cdef double upper = x[0] + fraction[2] * (x[step[2]] - x[0])
    cdef double lower = x[step[1]] + fraction[2] * (x[step[1] + step[2]] - x[step[1]])
    return upper + fraction[1] * (lower - upper)


def grid_at(const double[:, :, ::1] grid, const double[:, ::1] positions):
    """The grid interpolated linearly at these positions."""
    found = np.empty(positions.shape[0])
    cdef double[::1] out = found
    cdef Py_ssize_t k
    for k in range(positions.shape[0]):
        out[k] = interpolated(&grid[0, 0, 0], grid.shape, &positions[k, 0])
    return found


cdef void solve(double* matrix, double* x, Py_ssize_t n, Py_ssize_t width) noexcept nogil:
    # x = solve(matrix, x), for a positive definite matrix with so many diagonals above the main one.
    # Only those are read, and they are overwritten.
    cdef Py_ssize_t i, j, k, stop
    cdef double factor
    for i in range(n):
        stop = min(i + width + 1, n)
        for j in range(i + 1, stop):
            factor = matrix[i * n + j] / matrix[i * n + i]
            x[j] -= factor * x[i]
            for k in range(j, stop):
                matrix[j * n + k] -= factor * matrix[i * n + k]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, min(i + width + 1, n)):
            x[i] -= matrix[i * n + j] * x[j]
        x[i] /= matrix[i * n + i]


def between_cells(const Py_ssize_t[::1] cells, Py_ssize_t count, const double[::1] logs):
    """How many of `count` cells hold blocks; the logs' sum of squares between those, and in all."""
    cdef double[:, ::1] sums = np.zeros((count, 2))
    cdef double value, total = 0, squares = 0, explained = 0
    cdef Py_ssize_t k, filled = 0, n = logs.shape[0]
    for k in range(n):
        value = logs[k] - logs[0]
        sums[cells[k], 0] += 1
        sums[cells[k], 1] += value
        total, squares = total + value, squares + value * value
    for k in range(count):
        if sums[k, 0]:
            filled, explained = filled + 1, explained + sums[k, 1] * sums[k, 1] / sums[k, 0]
    return filled, explained - total * total / n, squares - total * total / n


cdef enum Column:  # of a cell; its centre comes first
    MEDIAN = 3
    WEIGHT, FOLD, COLUMNS


cdef class Levels:
    """Blocks at these positions, each in one of `count` cells, with these log variances less their median.

    `folds` marks the blocks of one half of the cells. A cell stands for its median block, with a weight of
    min(independent * blocks, heaviest). A penalty is the matrix of a quadratic form on a flat grid, and ties
    no nodes that are more than two apart.
    """

    cdef const double[:, ::1] positions
    cdef const unsigned char[::1] folds
    cdef double[::1] logs
    cdef double[:, ::1] cells
    cdef readonly bint both_folds

    def __init__(self, const double[:, ::1] positions, const Py_ssize_t[::1] cells, Py_ssize_t count,
                 const unsigned char[::1] folds, const double[::1] logs, double independent, double heaviest):
        cdef Py_ssize_t k, cell, axis, size, n = logs.shape[0]
        cdef Py_ssize_t[::1] ends = np.zeros(count + 1, np.intp)
        cdef double[::1] grouped = np.empty(n)
        cdef int seen = 0
        self.positions, self.folds, self.logs = positions, folds, np.empty(n)
        self.cells = np.zeros((count, <int> COLUMNS))
        cdef double median = upper_median(&logs[0], n, &grouped[0])
        for k in range(n):
            ends[cells[k] + 1] += 1
        for cell in range(count):
            ends[cell + 1] += ends[cell]
        for k in range(n):  # this moves each cell's start to its end
            cell = cells[k]
            self.logs[k] = grouped[ends[cell]] = logs[k] - median
            ends[cell] += 1
            self.cells[cell, <int> FOLD], seen = folds[k], seen | 1 << folds[k]
            for axis in range(3):
                self.cells[cell, axis] += positions[k, axis]
        for cell in range(count):
            size = ends[cell] - (ends[cell - 1] if cell else 0)
            if size:
                self.cells[cell, <int> MEDIAN] = middle(&grouped[ends[cell] - size], size)
                self.cells[cell, <int> WEIGHT] = smaller(independent * size, heaviest)
                for axis in range(3):
                    self.cells[cell, axis] /= size
        self.both_folds = seen == 3

    cdef void through(self, const Py_ssize_t* shape, const double* penalty, int left_out, double* normal,
                      double* grid) noexcept nogil:
        # The grid of least penalised squares, kept within the values that it fits.
        cdef Py_ssize_t[8] nodes
        cdef double[8] shares
        cdef double low = INFINITY, high = -INFINITY
        cdef const double* cell
        cdef Py_ssize_t i, j, k, count, size = shape[0] * shape[1] * shape[2]
        cdef Py_ssize_t width = 2 * (size // shape[0] if shape[0] > 1 else shape[2] if shape[1] > 1 else 1)
        memset(grid, 0, size * sizeof(double))
        for i in range(size):
            for j in range(i, min(i + width + 1, size)):
                normal[i * size + j] = penalty[i * size + j]
        for k in range(self.cells.shape[0]):
            cell = &self.cells[k, 0]
            if cell[<int> WEIGHT] and cell[<int> FOLD] != left_out:
                low, high = smaller(low, cell[<int> MEDIAN]), larger(high, cell[<int> MEDIAN])
                count = corners(shape, cell, nodes, shares)
                for i in range(count):
                    grid[nodes[i]] += cell[<int> WEIGHT] * shares[i] * cell[<int> MEDIAN]
                    for j in range(count):
                        if nodes[i] <= nodes[j]:
                            normal[nodes[i] * size + nodes[j]] += cell[<int> WEIGHT] * shares[i] * shares[j]
        solve(normal, grid, size, width)
        for i in range(size):
            grid[i] = smaller(larger(grid[i], low), high)

    def held_out(self, shape, const double[:, ::1] penalty):
        """The loss if each fold is predicted by the other's grid of this shape."""
        cdef Py_ssize_t[3] sides = shape
        cdef double[:, ::1] room = np.empty((penalty.shape[0] + 2, penalty.shape[0]))
        cdef double predicted, found = 0
        cdef Py_ssize_t k
        with nogil:
            for k in range(2):
                self.through(sides, &penalty[0, 0], <int> k, &room[2, 0], &room[k, 0])
            for k in range(self.logs.shape[0]):
                predicted = interpolated(&room[self.folds[k], 0], sides, &self.positions[k, 0])
                found += miss(self.logs[k] - predicted)
        return found

    def fitted(self, shape, const double[:, ::1] penalty):
        """The grid through all cells, and its range at their centres."""
        found = np.empty(shape)
        cdef double[:, :, ::1] grid = found
        cdef double[:, ::1] normal = np.empty((penalty.shape[0], penalty.shape[0]))
        cdef double value, low = INFINITY, high = -INFINITY
        cdef Py_ssize_t k
        self.through(grid.shape, &penalty[0, 0], -1, &normal[0, 0], &grid[0, 0, 0])
        for k in range(self.cells.shape[0]):
            if self.cells[k, <int> WEIGHT]:
                value = interpolated(&grid[0, 0, 0], grid.shape, &self.cells[k, 0])
                low, high = smaller(low, value), larger(high, value)
        return found, high - low
