"""Tuning the allocator and the garbage collector, which only the owner of a process should do.

By default glibc keeps a heap for each thread and maps each large array afresh. What one step has
freed is then of no use to the next, and a command's peak is higher.
"""

import atexit
import ctypes
import gc
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_OPTIONS = {_M_ARENA_MAX: 1, _M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: 128 * 2**20}
_GLIBC = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def reuse_what_is_freed() -> None:
    if _GLIBC:
        for option, value in _OPTIONS.items():
            _GLIBC.mallopt(option, value)


def collect_less() -> None:
    """Imports and figures make very many objects that last, and the last collection is futile."""
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)


def return_what_is_freed() -> None:
    if _GLIBC:
        _GLIBC.malloc_trim(0)
