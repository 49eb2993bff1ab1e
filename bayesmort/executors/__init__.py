"""Running tasks here, on processes or on Dask, so that one failure loses no other result."""

import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from bayesmort.errors import ConvergenceWarning
from bayesmort.executors.workers import Job, running
from bayesmort.progress import quiet, say, step
from bayesmort.words import first_few

# Warning filters and BLAS thread limits belong to the whole process, so its tasks take turns.
_ONE_TASK_AT_A_TIME = threading.Lock()
_MOST_TASKS_NAMED = 5


class Task(NamedTuple):
    """A function of no arguments, with the name that progress and warnings show for it."""

    name: str
    work: Job


class Outcome(NamedTuple):
    """The result of a task.

    Attributes:
        value: What the task returned, or None if it failed.
        error: Why the task failed, or an empty string.
        warned: The category and message of each distinct warning that the task raised.
    """

    value: Any = None
    error: str = ""
    warned: tuple[tuple[type[Warning], str], ...] = ()


def run(tasks: Sequence[Task], executor: Any, progress: bool) -> list[Outcome]:
    """Run independent tasks and return their outcomes in order. A failure stops no other task."""
    outcomes = [Outcome()] * len(tasks)
    jobs = [partial(_attempt, task.work) for task in tasks]
    with (
        running(jobs, executor) as results,
        quiet(not progress),
        step("Fitting", len(tasks)) as fitting,
    ):
        for position, result in results:
            # An exception here means that the worker died or was refused, or pickling failed.
            outcome = _failure(result) if isinstance(result, Exception) else result
            outcomes[position] = outcome
            fitting.done += 1
            note = " failed" if outcome.error else ""
            say(f"[{fitting.done}/{len(tasks)}] {tasks[position].name}{note}")
    return outcomes


def each(name: str, jobs: Sequence[Job], executor: Any) -> list[Any]:
    """Run the jobs as one progress step and return their results in order. Any failure raises."""
    values = [None] * len(jobs)
    with (
        running([partial(_quietly, job) for job in jobs], executor) as results,
        step(name, len(jobs)) as current,
    ):
        for position, result in results:
            if isinstance(result, Exception):
                raise result
            values[position] = result
            current.done += 1
    return values


def report_warnings(
    tasks: Sequence[Task], outcomes: Sequence[Outcome], converged: Callable[[Any], bool]
) -> None:
    """Repeat the tasks' warnings, and warn of the tasks that failed or did not converge."""
    failed = []
    unconverged = []
    names_by_warning = defaultdict(list)
    for task, outcome in zip(tasks, outcomes, strict=True):
        for warning in outcome.warned:
            names_by_warning[warning].append(task.name)
        if outcome.error:
            failed.append(f"{task.name}: {outcome.error}")
        elif not converged(outcome.value):
            unconverged.append(task.name)
    for (category, message), names in names_by_warning.items():
        sources = "; ".join(first_few(names, _MOST_TASKS_NAMED))
        warnings.warn(f"{sources}: {message}", category, stacklevel=3)
    if failed:
        warnings.warn(f"{len(failed)} of {len(tasks)} fits failed.{_bullets(failed)}", stacklevel=3)
    if unconverged:
        warnings.warn(
            f"{len(unconverged)} of {len(tasks)} fits did not converge. See their diagnostics, and "
            f"try more draws.{_bullets(unconverged)}",
            ConvergenceWarning,
            stacklevel=3,
        )


def _bullets(items: list[str]) -> str:
    return "".join(f"\n- {item}" for item in first_few(items, _MOST_TASKS_NAMED))


def _quietly(job: Job) -> Any:
    with quiet():
        return job()


def _attempt(work: Job) -> Outcome:
    """Do a task's work, and record its error and warnings so that they reach the caller."""
    with _ONE_TASK_AT_A_TIME, quiet(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        # Convergence is judged afterwards from the diagnostics, which a cached fit has as well.
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            outcome = Outcome(work())
        except (Exception, SystemExit) as error:
            outcome = _failure(error)
    distinct = dict.fromkeys((warning.category, str(warning.message)) for warning in caught)
    return Outcome(outcome.value, outcome.error, tuple(distinct))


def _failure(error: BaseException) -> Outcome:
    return Outcome(error=f"{type(error).__name__}: {error}")
