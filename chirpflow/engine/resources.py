"""Settings for a process that is chirpflow's alone, which keep it to its share of cores and memory."""

import os
import sys

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")

_MMAP_THRESHOLD, _TRIM_THRESHOLD = -3, -1  # options of glibc's mallopt


def tune_process() -> None:
    """Call it before the numeric libraries load."""
    for name in THREAD_LIMITS:
        os.environ.setdefault(name, "1")
    # Left to itself, glibc keeps a freed chunk's worth of memory for every thread that ever read one.
    reuse_memory(2 * 2**20)


def reuse_memory(size: int) -> None:
    """Keep freed arrays of up to `size` bytes for the next, and give larger ones back to the system."""
    if sys.platform == "linux":
        import ctypes

        if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
            mallopt(_MMAP_THRESHOLD, size)
            mallopt(_TRIM_THRESHOLD, 2 * size)
