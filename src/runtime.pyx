"""What the processor and the OpenMP runtime offer. Built for the baseline, so it loads anywhere."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.pycapsule cimport PyCapsule_New


cdef extern from *:
    """
    #ifdef _OPENMP
      #include <omp.h>
      #define PF_OPENMP 1
      #define pf_max_threads() omp_get_max_threads()
    #else
      #define PF_OPENMP 0
      #define pf_max_threads() 1
    #endif

    #if defined(_OPENMP) && _OPENMP >= 201511
      #define pf_places() (omp_get_proc_bind() == omp_proc_bind_false ? 0 : omp_get_num_places())
      #define pf_place_size(place) omp_get_place_num_procs(place)
      #define pf_place(place, processors) omp_get_place_proc_ids(place, processors)
    #else
      #define pf_places() 0
      #define pf_place_size(place) 0
      #define pf_place(place, processors) ((void) 0)
    #endif

    static void pf_join(void) {
        volatile int joined = 0;
        #pragma omp parallel num_threads(1)
        joined = 1;
        (void) joined;
    }

    #if defined(_OPENMP) && defined(__ELF__)
      /* Weak, because runtimes older than OpenMP 5 lack it. 1 is omp_pause_soft. */
      extern int pf_pause(int) __asm__("omp_pause_resource_all") __attribute__((weak));
      static int pf_release(void) { return pf_pause && pf_pause(1) == 0; }
    #else
      static int pf_release(void) { return !PF_OPENMP; }
    #endif

    /* On Windows, clang's builtin needs a library that the linker is not given. */
    #if defined(__x86_64__) && !defined(_MSC_VER)
      #define pf_has(feature) __builtin_cpu_supports(feature)
      #define pf_avx2() (pf_has("avx2") && pf_has("fma"))
      #define pf_avx512() \\
          (pf_has("avx512f") && pf_has("avx512vl") && pf_has("avx512dq") && pf_has("avx512bw"))
    #elif defined(_M_X64)
      #include <intrin.h>
      /* The processor must have FMA and the `features` of leaf 7, and the system must save the `state`. */
      static int pf_has(unsigned features, unsigned state) {
          int r[4];
          __cpuid(r, 0);
          if (r[0] < 7) return 0;
          __cpuid(r, 1);
          if (!(r[2] & (1 << 12)) || !(r[2] & (1 << 27)) || (_xgetbv(0) & state) != state) return 0;
          __cpuidex(r, 7, 0);
          return ((unsigned) r[1] & features) == features;
      }
      #define pf_avx2() pf_has(0x128u, 0x6u)
      #define pf_avx512() pf_has(0xD0030000u, 0xE6u)
    #else
      #define pf_avx2() 0
      #define pf_avx512() 0
    #endif
    """
    bint PF_OPENMP
    int pf_max_threads()
    int pf_places()
    int pf_place_size(int place)
    void pf_place(int place, int* processors)
    void pf_join()
    bint pf_release()
    bint pf_avx2()
    bint pf_avx512()


cdef void* flag = NULL
#: The flag that all kernel families share; see turns.pxd.
between_kernels = PyCapsule_New(&flag, "pocs_fast._kernels._runtime_baseline.between_kernels", NULL)


def has_openmp():
    """Whether the kernels were compiled with OpenMP."""
    return PF_OPENMP


def max_threads():
    """OpenMP's current limit for the calling thread."""
    return pf_max_threads()


def bound_processors():
    """The processors to which OpenMP binds its threads; none if it does not."""
    cdef int[4096] processors
    cdef int place, i
    answer = set()
    for place in range(pf_places()):
        if pf_place_size(place) <= 4096:
            pf_place(place, &processors[0])
            for i in range(pf_place_size(place)):
                answer.add(processors[i])
    return answer


def join():
    """Make the calling thread known to OpenMP, which binds it now if it ever will."""
    pf_join()


def release_threads():
    """Stop the calling thread's OpenMP workers; False if the runtime cannot."""
    return pf_release()


def processor_builds():
    """The builds this processor can run, slowest first."""
    return ["baseline"] + (["avx2"] if pf_avx2() else []) + (["avx512"] if pf_avx512() else [])


def address(array):
    """Where a contiguous array starts. `array.ctypes.data` takes ten times as long."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef size_t answer = <size_t> view.buf
    PyBuffer_Release(&view)
    return answer
