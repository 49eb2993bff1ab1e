"""Using all cores for work that is mostly NumPy's."""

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

# Each holds a block of work in memory, and beyond a few they wait for the interpreter.
_MOST_THREADS = 4
_in_a_thread: ContextVar[bool] = ContextVar("in_a_thread", default=False)


def each(
    name: str,
    work: Callable[[Item], Result],
    items: Sequence[Item],
    cores: int | None = None,
    keep: Callable[[Result], Any] = lambda result: result,
) -> list[Any]:
    """Do the work on each item, as a step of that name. The results do not depend on `cores`.

    Only a few items are begun at a time, so an interrupt waits for no others. `keep` gets the
    results one at a time and in order, and returns what is kept of each.
    """
    cores, results = min(cores or _cores(), _MOST_THREADS), list[Any]()
    if _in_a_thread.get() or len(items) < 2:
        return [keep(work(item)) for item in items]
    # Threads within a matrix product would only compete with these.
    with progress.step(name, len(items)) as step, _libraries().limit(limits=1, user_api="blas"):
        if cores == 1:
            for item in items:
                results.append(keep(copy_context().run(_quietly, work, item)))
                step.done += 1
            return results
        with ThreadPoolExecutor(cores) as threads:
            begun: deque[Future] = deque()
            for item in items:
                begun.append(threads.submit(copy_context().run, _quietly, work, item))
                if len(begun) > cores:
                    results.append(keep(begun.popleft().result()))
                    step.done += 1
            return results + [keep(future.result()) for future in begun]


def _quietly(work: Callable[[Any], Result], item: Any) -> Result:
    _in_a_thread.set(True)
    with progress.quiet():
        return work(item)


def _cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
