"""Running tasks here, on an executor or on Dask, so that one failure loses no other result."""

import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, NamedTuple

from bayesmort.errors import ConvergenceWarning
from bayesmort.progress import quiet, say, step

# Warning filters and BLAS thread limits belong to the whole process, so its tasks take turns.
_TURN = threading.Lock()
_MOST_NAMED = 5


class Task(NamedTuple):
    name: str
    work: Callable[[], Any]


class Outcome(NamedTuple):
    """What a task returned, or else why it failed, and what it warned of."""

    value: Any = None
    error: str = ""
    warned: tuple[tuple[type[Warning], str], ...] = ()


def run(tasks: Sequence[Task], executor: Any, progress: bool) -> list[Outcome]:
    """The outcomes, in the order of the tasks."""
    outcomes = [Outcome()] * len(tasks)
    with (
        _opened(executor) as pool,
        closing(_as_finished(tasks, pool)) as finished,
        quiet(not progress),
        step("Fitting", len(tasks)) as fitting,
    ):
        for position, outcome in finished:
            outcomes[position], fitting.done = outcome, fitting.done + 1
            note = " failed" * bool(outcome.error)
            say(f"[{fitting.done}/{len(tasks)}] {tasks[position].name}{note}")
    return outcomes


def each(name: str, jobs: Sequence[Callable[[], Any]], executor: Any) -> list[Any]:
    """The results of the parts of one piece of work, which fails if any of them does."""
    with _opened(executor) as pool, step(name, len(jobs)) as doing:
        futures, results = [pool.submit(_quietly, job) for job in jobs] if pool else [], []
        try:
            for result in [future.result for future in futures] or jobs:
                with quiet():
                    results.append(result())
                doing.done += 1
        finally:
            for future in futures:
                future.cancel()
    return results


def _quietly(job: Callable[[], Any]) -> Any:
    with quiet():
        return job()


def warn_of_trouble(
    tasks: Sequence[Task], outcomes: Sequence[Outcome], converged: Callable[[Any], bool]
) -> None:
    """Tell the caller's caller what the tasks warned of, and which failed or did not converge."""
    failed, poor = [], []
    for task, outcome in zip(tasks, outcomes, strict=True):
        for category, message in outcome.warned:
            warnings.warn(f"{task.name}: {message}", category, stacklevel=3)
        if outcome.error:
            failed.append(f"{task.name}: {outcome.error}")
        elif not converged(outcome.value):
            poor.append(task.name)
    if failed:
        warnings.warn(f"{len(failed)} of {len(tasks)} fits failed.{_listed(failed)}", stacklevel=3)
    if poor:
        warnings.warn(
            f"{len(poor)} of {len(tasks)} fits did not converge. See their diagnostics, and try "
            f"more draws.{_listed(poor)}",
            ConvergenceWarning,
            stacklevel=3,
        )


def _listed(items: list[str]) -> str:
    more = [f"and {len(items) - _MOST_NAMED} more"] * (len(items) > _MOST_NAMED)
    return "".join(f"\n- {item}" for item in [*items[:_MOST_NAMED], *more])


def _as_finished(tasks: Sequence[Task], pool: Executor | None) -> Any:
    if pool is None:
        yield from enumerate(_attempt(task.work) for task in tasks)
        return
    positions = {}
    try:
        for position, task in enumerate(tasks):
            # Dask would take arguments apart, in search of its own collections.
            positions[pool.submit(partial(_attempt, task.work))] = position
        for future in as_completed(positions):
            try:
                outcome = future.result()
            except Exception as error:  # The worker died, or the task could not be sent.
                outcome = _failure(error)
            yield positions[future], outcome
    finally:
        for future in positions:
            future.cancel()


def _attempt(work: Callable[[], Any]) -> Outcome:
    with _TURN, quiet(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        # Judged afterwards from the diagnostics, which a fit from the cache has as well.
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            outcome = Outcome(work())
        except Exception as error:
            outcome = _failure(error)
    distinct = dict.fromkeys((warning.category, str(warning.message)) for warning in caught)
    return outcome._replace(warned=tuple(distinct))


def _failure(error: Exception) -> Outcome:
    return Outcome(error=f"{type(error).__name__}: {error}")


@contextmanager
def _opened(executor: Any) -> Iterator[Executor | None]:
    """Only a connection that is made here is closed here."""
    if executor is None or isinstance(executor, Executor):
        yield executor
    elif isinstance(executor, str):
        with _connected(executor) as client:
            yield client.get_executor(pure=False)
    elif hasattr(executor, "get_executor"):
        yield executor.get_executor(pure=False)
    else:
        raise TypeError(
            "executor takes a concurrent.futures executor, a Dask Client or a scheduler's "
            f"address, not {executor!r}. For local processes give ProcessPoolExecutor(4)."
        )


def _connected(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            f"The scheduler {address} needs Dask. Install it: pip install 'bayesmort[dask]'."
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
    if not client.nthreads():
        print(f"Waiting for a worker. Start one with `dask worker {address}`.", file=sys.stderr)
    return client
