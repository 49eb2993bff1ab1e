"""Compile loops with Numba, and cache the result on disk where there is a writable folder."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba

from bayesmort.errors import PerformanceWarning


def compiled(function: Callable | None = None, *, signature: str = "") -> Any:
    """Decorate a function so that Numba compiles it.

    `@compiled` compiles at the first call. Such a function releases the GIL, gives inf or NaN as
    NumPy does, and may reorder its sums. `@compiled(signature=...)` makes a C callback at once.
    """
    if function is None:
        return partial(compiled, signature=signature)
    cached = _can_cache(function)
    if signature:
        return numba.cfunc(signature, cache=cached)(function)
    fastmath = {"reassoc", "contract"}
    return numba.njit(function, cache=cached, nogil=True, error_model="numpy", fastmath=fastmath)


def _can_cache(function: Callable) -> bool:
    try:
        # This compiles nothing. It only looks for a folder.
        numba.njit(function, cache=True)
    except RuntimeError:
        _warn_once()
        return False
    return True


@cache
def _warn_once() -> None:
    warnings.warn(
        "Numba has no writable folder for its cache, so bayesmort compiles its loops again in "
        "each process. Set NUMBA_CACHE_DIR to a writable folder to compile them only once.",
        PerformanceWarning,
        stacklevel=1,
    )
