# The rule by which sliding DCT blocks shrink their coefficients.

from common cimport real


cdef inline void shrink(real* restrict c, const real* guide, real variance, const real* level,
                        real* restrict noise, Py_ssize_t n, bint wiener) noexcept nogil:
    """A Wiener gain or a hard threshold for one coefficient of n blocks; `noise` sums what it keeps."""
    cdef Py_ssize_t k
    cdef real gain, power, one = 1, zero = 0
    for k in range(n):
        if wiener:
            power = guide[k] * guide[k]
            gain = power / (power + variance * level[k])
        else:
            gain = one if c[k] * c[k] > variance * level[k] else zero
        c[k] *= gain
        noise[k] += gain * gain * variance
