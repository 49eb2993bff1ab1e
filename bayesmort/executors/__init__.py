"""Running tasks here, on an executor or on Dask, so that one failure loses no other result."""

import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

from bayesmort.errors import ConvergenceWarning
from bayesmort.executors.workers import Finished, Job, Workers, opened
from bayesmort.progress import quiet, say, step
from bayesmort.words import first_few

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
        opened(executor) as workers,
        closing(_as_finished([partial(_attempt, t.work) for t in tasks], workers)) as finished,
        quiet(not progress),
        step("Fitting", len(tasks)) as fitting,
    ):
        for position, result in finished:
            # The worker died or was refused, or the task could not be sent.
            outcome = _failure(result) if isinstance(result, Exception) else result
            outcomes[position], fitting.done = outcome, fitting.done + 1
            note = " failed" * bool(outcome.error)
            say(f"[{fitting.done}/{len(tasks)}] {tasks[position].name}{note}")
    return outcomes


def each(name: str, jobs: Sequence[Callable[[], Any]], executor: Any) -> list[Any]:
    """The results of the parts of one piece of work, which fails if any of them does."""
    results = [None] * len(jobs)
    with (
        opened(executor) as workers,
        closing(_as_finished([partial(_quietly, job) for job in jobs], workers)) as finished,
        step(name, len(jobs)) as doing,
    ):
        for position, result in finished:
            if isinstance(result, Exception):
                raise result
            results[position], doing.done = result, doing.done + 1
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
    return "".join(f"\n- {item}" for item in first_few(items, _MOST_NAMED))


def _as_finished(jobs: Sequence[Job], workers: Workers | None) -> Finished:
    if workers is None:
        yield from enumerate(job() for job in jobs)
    else:
        yield from workers.finished(jobs)


def _attempt(work: Callable[[], Any]) -> Outcome:
    with _TURN, quiet(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        # Judged afterwards from the diagnostics, which a fit from the cache has as well.
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            outcome = Outcome(work())
        except (Exception, SystemExit) as error:
            outcome = _failure(error)
    distinct = dict.fromkeys((warning.category, str(warning.message)) for warning in caught)
    return outcome._replace(warned=tuple(distinct))


def _failure(error: BaseException) -> Outcome:
    return Outcome(error=f"{type(error).__name__}: {error}")
