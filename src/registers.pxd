# One vector register of floats or of doubles, for stencils that keep their neighbours in registers.
#
# Each operation but `multiply_add` rounds as its scalar form does, whatever the width and the build.
# A pointer to a register may have any alignment.

cdef extern from *:
    """
    #if !defined(__GNUC__) && !defined(__clang__)
      /* MSVC has no vector types; clang-cl has. */
    #elif defined(__AVX512F__)
      #define PF_BYTES 64
      #define PF_X86(name) _mm512_##name
    #elif defined(__AVX2__)
      #define PF_BYTES 32
      #define PF_X86(name) _mm256_##name
    #elif defined(__SSE2__)
      #define PF_BYTES 16
      #define PF_X86(name) _mm_##name
    #else
      #define PF_BYTES 16
    #endif
    #include <math.h>
    #ifdef PF_X86
      #include <immintrin.h>
    #endif

    #ifdef PF_BYTES
      typedef float pf_floats __attribute__((vector_size(PF_BYTES), may_alias, aligned(4)));
      typedef double pf_doubles __attribute__((vector_size(PF_BYTES), may_alias, aligned(8)));
      #define pf_choose(test, a, b) \\
          ((__typeof__(a)) (((test) & (__typeof__(test)) (a)) | (~(test) & (__typeof__(test)) (b))))
      #define PF_ALWAYS __attribute__((always_inline))
    #else
      typedef float pf_floats;
      typedef double pf_doubles;
      #define pf_choose(test, a, b) ((test) ? (a) : (b))
      #define PF_ALWAYS
    #endif
    #define PF_INLINE static inline PF_ALWAYS

    #define PF_OPERATIONS(type, s) \\
      PF_INLINE type pf_smaller_##s(type a, type b) { return PF_SMALLER(s, a, b); } \\
      PF_INLINE type pf_larger_##s(type a, type b) { return PF_LARGER(s, a, b); } \\
      PF_INLINE type pf_multiply_add_##s(type a, type b, type c) { return PF_MULTIPLY_ADD(s, a, b, c); } \
      PF_INLINE type pf_clip_##s(type x, type bound) { return PF_CLIP(s, x, bound); } \\
      PF_INLINE type pf_above_##s(type a, type b, type x) { type o = {0}; return pf_choose(a > b, x, o); }

    #ifdef PF_X86
      #define PF_SMALLER(s, a, b) PF_X86(min_p##s)(a, b)
      #define PF_LARGER(s, a, b) PF_X86(max_p##s)(a, b)
    #else
      #define PF_SMALLER(s, a, b) pf_choose(a < b, a, b)
      #define PF_LARGER(s, a, b) pf_choose(a > b, a, b)
    #endif
    #if PF_BYTES > 16
      #define PF_MULTIPLY_ADD(s, a, b, c) PF_X86(fmadd_p##s)(a, b, c)
    #elif PF_BYTES == 16 && defined(__aarch64__)
      #include <arm_neon.h>
      #define PF_FUSED_s vfmaq_f32
      #define PF_FUSED_d vfmaq_f64
      #define PF_MULTIPLY_ADD(s, a, b, c) PF_FUSED_##s(c, a, b)
    #else
      #define PF_MULTIPLY_ADD(s, a, b, c) (a * b + c)
    #endif
    #if PF_BYTES == 64  /* the lesser magnitude, with the sign of the first */
      #define PF_CLIP(s, x, bound) _mm512_range_p##s(x, bound, 2)
    #else
      #define PF_CLIP(s, x, bound) pf_smaller_##s(pf_larger_##s(x, -bound), bound)
    #endif
    PF_OPERATIONS(pf_floats, s)
    PF_OPERATIONS(pf_doubles, d)

    /* The last lane of a, and all but the last of b. */
    #if PF_BYTES == 64
      #define pf_previous_s(a, b) ((pf_floats) _mm512_alignr_epi32((__m512i) b, (__m512i) a, 15))
      #define pf_previous_d(a, b) ((pf_doubles) _mm512_alignr_epi64((__m512i) b, (__m512i) a, 7))
    #elif PF_BYTES == 32
      #define PF_MIDDLE(a, b) _mm256_permute2x128_si256((__m256i) a, (__m256i) b, 0x21)
      #define pf_previous_s(a, b) ((pf_floats) _mm256_alignr_epi8((__m256i) b, PF_MIDDLE(a, b), 12))
      #define pf_previous_d(a, b) ((pf_doubles) _mm256_alignr_epi8((__m256i) b, PF_MIDDLE(a, b), 8))
    #elif defined(PF_X86)
      #define pf_previous_s(a, b) ((pf_floats) _mm_shuffle_ps(_mm_shuffle_ps(a, b, 0x0f), b, 0x98))
      #define pf_previous_d(a, b) ((pf_doubles) _mm_shuffle_pd(a, b, 1))
    #elif PF_BYTES == 16
      #define pf_previous_s(a, b) ((pf_floats) {a[3], b[0], b[1], b[2]})
      #define pf_previous_d(a, b) ((pf_doubles) {a[1], b[0]})
    #else
      #define pf_previous_s(a, b) (a)
      #define pf_previous_d(a, b) (a)
    #endif
    #ifdef PF_X86
      #define pf_root_s PF_X86(sqrt_ps)
      #define pf_root_d PF_X86(sqrt_pd)
    #elif PF_BYTES == 16
      #define pf_root_s(x) ((pf_floats) {sqrtf((x)[0]), sqrtf((x)[1]), sqrtf((x)[2]), sqrtf((x)[3])})
      #define pf_root_d(x) ((pf_doubles) {sqrt((x)[0]), sqrt((x)[1])})
    #else
      #define pf_root_s sqrtf
      #define pf_root_d sqrt
    #endif
    enum { PF_FLOATS = sizeof(pf_floats) / 4, PF_DOUBLES = sizeof(pf_doubles) / 8 };

    PF_INLINE pf_floats pf_splat_s(double x) { pf_floats zero = {0}; return (float) x - zero; }
    PF_INLINE pf_doubles pf_splat_d(double x) { pf_doubles zero = {0}; return x - zero; }
    """
    # `void`, for a `cdef inline` function that must be inlined however long it is
    ctypedef void inlined "PF_ALWAYS void"
    ctypedef float floats "pf_floats"
    ctypedef double doubles "pf_doubles"
    enum:
        FLOATS "PF_FLOATS"
        DOUBLES "PF_DOUBLES"

cdef extern from * nogil:
    floats pf_splat_s(double)
    doubles pf_splat_d(double)
    floats pf_larger_s(floats, floats)
    doubles pf_larger_d(doubles, doubles)
    floats pf_multiply_add_s(floats, floats, floats)
    doubles pf_multiply_add_d(doubles, doubles, doubles)
    floats pf_clip_s(floats, floats)
    doubles pf_clip_d(doubles, doubles)
    floats pf_above_s(floats, floats, floats)
    doubles pf_above_d(doubles, doubles, doubles)
    floats pf_root_s(floats)
    doubles pf_root_d(doubles)
    floats pf_previous_s(floats, floats)
    doubles pf_previous_d(doubles, doubles)

ctypedef fused vector:
    floats
    doubles


cdef inline Py_ssize_t lanes_of(const vector* like) noexcept nogil:
    return FLOATS if vector is floats else DOUBLES


cdef inline vector* moved(const vector* x, Py_ssize_t samples) noexcept nogil:
    """The register that starts so many samples on."""
    return <vector*> (<char*> x + samples * (4 if vector is floats else 8))


cdef inline vector splat(const vector* like, double x) noexcept nogil:
    """x in every lane."""
    if vector is floats:
        return pf_splat_s(x)
    else:
        return pf_splat_d(x)


cdef inline vector first_lanes(const vector* like, Py_ssize_t count) noexcept nogil:
    """1 in the first `count` lanes, and 0 in the rest."""
    cdef vector flags
    cdef Py_ssize_t k
    for k in range(lanes_of(like)):
        if vector is floats:
            (<float*> &flags)[k] = k < count
        else:
            (<double*> &flags)[k] = k < count
    return flags


cdef inline vector maximum(vector a, vector b) noexcept nogil:
    if vector is floats:
        return pf_larger_s(a, b)
    else:
        return pf_larger_d(a, b)


cdef inline vector absolute(vector x) noexcept nogil:
    return maximum(x, -x)


cdef inline vector square_root(vector x) noexcept nogil:
    if vector is floats:
        return pf_root_s(x)
    else:
        return pf_root_d(x)


cdef inline vector multiply_add(vector a, vector b, vector c) noexcept nogil:
    """a * b + c, rounded once with AVX2, AVX-512 and NEON, and twice in other baselines."""
    if vector is floats:
        return pf_multiply_add_s(a, b, c)
    else:
        return pf_multiply_add_d(a, b, c)


cdef inline vector clipped(vector x, vector bound) noexcept nogil:
    """clip(x, -bound, bound)"""
    if vector is floats:
        return pf_clip_s(x, bound)
    else:
        return pf_clip_d(x, bound)


cdef inline vector where_above(vector a, vector b, vector x) noexcept nogil:
    """where(a > b, x, 0)"""
    if vector is floats:
        return pf_above_s(a, b, x)
    else:
        return pf_above_d(a, b, x)


cdef inline vector preceding(vector before, vector here) noexcept nogil:
    """The sample before each of `here`, for two registers that follow each other in a row."""
    if vector is floats:
        return pf_previous_s(before, here)
    else:
        return pf_previous_d(before, here)
