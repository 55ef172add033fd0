# Order statistics of doubles, and the loss with which the noise estimate compares its fits.

from libc.string cimport memcpy

from common cimport fabs, larger, smaller


cdef inline Py_ssize_t to_front(double* x, Py_ssize_t n, double pivot, bint equal_too) noexcept nogil:
    # Moves the values below the pivot to the front and counts them, with no branch to mispredict.
    cdef Py_ssize_t k, count = 0
    cdef double value
    for k in range(n):
        value = x[k]
        x[k] = x[count]
        x[count] = value
        count += (not value > pivot) if equal_too else value < pivot
    return count


cdef inline double select(double* x, Py_ssize_t n, Py_ssize_t rank) noexcept nogil:
    """x[:n].partition(rank); return x[rank]."""
    cdef Py_ssize_t count
    cdef double a, b, pivot
    while n > 1:
        a, b = x[n // 4], x[n - 1 - n // 4]
        pivot = larger(smaller(a, b), smaller(larger(a, b), x[n // 2]))
        count = to_front(x, n, pivot, False)
        if count == 0:
            count = to_front(x, n, pivot, True)
            if rank < count:
                return x[rank]
        if rank < count:
            n = count
        else:
            x, n, rank = x + count, n - count, rank - count
    return x[0]


cdef inline double middle(double* x, Py_ssize_t n) noexcept nogil:
    """np.median(x[:n]), which it reorders."""
    cdef double upper = select(x, n, n // 2), lower = upper if n % 2 else x[0]
    cdef Py_ssize_t k
    for k in range(0 if n % 2 else n // 2):
        lower = larger(lower, x[k])
    return (lower + upper) / 2


cdef inline double upper_median(const double* x, Py_ssize_t n, double* scratch) noexcept nogil:
    """np.sort(x[:n])[n // 2]"""
    memcpy(scratch, x, n * sizeof(double))
    return select(scratch, n, n // 2)


cdef inline double miss(double error) noexcept nogil:
    """The loss of an error in log variance. A block beyond 3 is signal; how much further does not matter."""
    return smaller(fabs(error), 3.0)
