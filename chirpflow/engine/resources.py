"""Settings for a process that is chirpflow's alone, which keep it to its share of cores and memory."""

import os
import sys

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")

# glibc's mallopt: M_MMAP_THRESHOLD and M_TRIM_THRESHOLD.
_MALLOC_OPTIONS = {-3: 2 * 2**20, -1: 4 * 2**20}


def tune_process() -> None:
    """Call it before the numeric libraries load."""
    for name in THREAD_LIMITS:
        os.environ.setdefault(name, "1")
    if sys.platform == "linux":
        import ctypes

        # Left to itself, glibc keeps a freed chunk's worth of memory for every thread that ever read one.
        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            for option, value in _MALLOC_OPTIONS.items():
                mallopt(option, value)
