"""The memory and the threads that this process may use."""

import os
import sys
from contextlib import suppress
from pathlib import Path

ASSUMED_MEMORY = 32e9  # bytes, where the system does not say
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
THREAD_VARIABLES = "RAYON_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
USUAL_THREADS = 4  # a sparse factorisation seldom gains from more


def memory() -> float:
    """Return the least of the machine's, the container's and the process's limits, in bytes."""
    if sys.platform == "win32":
        return ASSUMED_MEMORY
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError):
        limits.append(int(CONTAINER_LIMIT.read_text()))
    return min((limit for limit in limits if limit > 0), default=ASSUMED_MEMORY)


def threads() -> int:
    """Return the number that the first of the usual environment variables asks for."""
    for name in THREAD_VARIABLES:
        if (asked := os.environ.get(name, "")).isdecimal() and int(asked):
            return int(asked)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, USUAL_THREADS)
