# The logarithm and the exponential in plain arithmetic, to about seven digits. Unlike the C library's they
# vectorise, and give the same bits everywhere.

from libc.stdint cimport int32_t
from libc.string cimport memcpy

from common cimport clip, sqrtf
from registers cimport FLOATS, floats


cdef inline float logarithm(float x) noexcept nogil:
    """log(x) for a normal x above zero: the series of artanh, on a mantissa between √½ and √2."""
    cdef int32_t bits, power
    cdef float t, s
    memcpy(&bits, &x, 4)
    power = (bits - 0x3F3504F3) >> 23
    bits -= power * (1 << 23)
    memcpy(&x, &bits, 4)
    t = (x - <float> 1) / (x + <float> 1)
    s = t * t
    s = <float> 2 + s * (<float> (2.0 / 3) + s * (<float> 0.4 + s * <float> (2.0 / 7)))
    return <float> power * <float> 0.6931471805599453 + t * s


cdef inline float exponential(float x) noexcept nogil:
    """exp(clip(x, -80, 80)): a power of two, times Taylor's series for the rest."""
    cdef int32_t power
    cdef float scale, s
    x = clip(x, <float> 80)
    power = <int32_t> (x * <float> 1.4426950408889634 + <float> 127.5)
    x -= <float> (power - 127) * <float> 0.6931471805599453
    power <<= 23
    memcpy(&scale, &power, 4)
    s = <float> (1.0 / 24) + x * (<float> (1.0 / 120) + x * <float> (1.0 / 720))
    return scale * (<float> 1 + x * (<float> 1 + x * (<float> 0.5 + x * (<float> (1.0 / 6) + x * s))))


cdef inline floats each_log(floats x) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(FLOATS):
        (<float*> &x)[k] = logarithm((<float*> &x)[k])
    return x


cdef inline floats each_root(floats x) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(FLOATS):
        (<float*> &x)[k] = sqrtf((<float*> &x)[k])
    return x
