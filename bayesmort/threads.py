"""A parallel map over threads, for work that spends its time in NumPy."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from bayesmort import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each thread holds a block of work in memory, and more than a few would only wait for the GIL.
_MOST_THREADS = 4
_in_a_thread: ContextVar[bool] = ContextVar("in_a_thread", default=False)


def each(
    name: str,
    work: Callable[[Item], Result],
    items: Sequence[Item],
    cores: int | None = None,
    keep: Callable[[Result], Any] = lambda result: result,
) -> list[Any]:
    """Return `keep(work(item))` for each item, in order. The results do not depend on `cores`.

    Only a few items are started at a time, so an interrupt does not wait for the rest. `keep` is
    called in the calling thread and in order, so it can reduce or store each result as it arrives.
    `name` is the name of the progress step.
    """
    cores = min(cores or _available_cores(), _MOST_THREADS)
    results = []
    if _in_a_thread.get() or len(items) < 2:
        return [keep(work(item)) for item in items]
    # BLAS's threads would only compete with ours.
    with progress.step(name, len(items)) as step, _thread_pools().limit(limits=1, user_api="blas"):
        if cores == 1:
            for item in items:
                results.append(keep(copy_context().run(_quietly, work, item)))
                step.done += 1
            return results
        with ThreadPoolExecutor(cores) as threads:
            pending: deque[Future] = deque()
            for item in items:
                pending.append(threads.submit(copy_context().run, _quietly, work, item))
                if len(pending) > cores:
                    results.append(keep(pending.popleft().result()))
                    step.done += 1
            return results + [keep(future.result()) for future in pending]


def _quietly(work: Callable[[Any], Result], item: Any) -> Result:
    _in_a_thread.set(True)
    with progress.quiet():
        return work(item)


def _available_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
