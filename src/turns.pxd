# Threads that come back from kernels take turns for the GIL without going to sleep.
#
# Between two kernels a call runs Python for tens of microseconds, and waking a thread that slept on the GIL
# takes as long again. So a thread that finds another between kernels spins, briefly, until that one enters
# its next. The flag is only a hint: the GIL is still taken as usual, so a race on it costs nothing but time.

cdef extern from *:
    """
    #ifndef Py_GIL_DISABLED
    #include <time.h>

    /* Longer than most stretches of Python in a call; after it, the other thread has probably left ours. */
    #define PF_SPIN_NANOSECONDS 200000

    /* The thread that is between kernels, or NULL. */
    static PyThreadState* volatile* pf_between_kernels = NULL;

    static CYTHON_INLINE PyThreadState* pf_enter_kernel(void) {
        static PyThreadState* unshared;
        PyThreadState* state;
        if (!pf_between_kernels && !PyErr_Occurred()) {
            void* shared = PyCapsule_Import("pocs_fast._kernels._runtime_baseline.between_kernels", 0);
            pf_between_kernels = shared ? (PyThreadState**) shared : &unshared;
            PyErr_Clear();
        }
        state = PyEval_SaveThread();
        if (pf_between_kernels) *pf_between_kernels = NULL;
        return state;
    }

    static CYTHON_INLINE void pf_leave_kernel(PyThreadState* state) {
        struct timespec start, now;
        long long waited = 0;
        /* A parallel loop within a kernel leaves this thread's own mark, which is not waited for. */
        PyThreadState* other = pf_between_kernels ? *pf_between_kernels : NULL;
        if (other && other != state && timespec_get(&start, TIME_UTC)) {
            while (*pf_between_kernels && waited >= 0 && waited < PF_SPIN_NANOSECONDS) {
                timespec_get(&now, TIME_UTC);
                waited = (now.tv_sec - start.tv_sec) * 1000000000LL + (now.tv_nsec - start.tv_nsec);
            }
        }
        if (pf_between_kernels) *pf_between_kernels = state;
        PyEval_RestoreThread(state);
    }

    /* What Cython calls around every block without the GIL. */
    #define PyEval_SaveThread pf_enter_kernel
    #define PyEval_RestoreThread pf_leave_kernel
    #endif
    """
