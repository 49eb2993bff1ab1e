"""Sending jobs to other processes, and recovering when one of those processes dies."""

import os
import platform
import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager
from functools import partial
from numbers import Integral
from typing import Any

import bayesmort
from bayesmort.errors import check_count

Job = Callable[[], Any]
# Jobs by their position in the caller's list.
Jobs = Mapping[int, Job]
Submit = Callable[[Job], Future]
# Yields each job's position with its result, or with the exception that came in its place.
Results = Generator[tuple[int, Any], None, None]


class WorkerDied(RuntimeError):
    """A job's worker died, and died again when the job was run alone."""


@contextmanager
def running(jobs: Sequence[Job], executor: Any) -> Iterator[Results]:
    """Run the jobs on the user's `executor=`, and provide their results as they finish.

    Leaving the block early cancels the remaining jobs. The user's own pool or client stays open.
    """
    numbered = dict(enumerate(jobs))
    with ExitStack() as cleanup:
        if isinstance(executor, str):
            executor = cleanup.enter_context(_connect(executor))
        if executor is None:
            results = ((position, job()) for position, job in numbered.items())
        elif isinstance(executor, Integral):
            check_count("executor", executor)
            results = _on_processes(numbered, int(executor))
        elif hasattr(executor, "get_executor"):
            results = _on_dask(numbered, executor, cleanup)
        elif isinstance(executor, Executor):
            results = _on_executor(numbered, executor, cleanup)
        else:
            raise TypeError(
                "executor takes a number of processes, a concurrent.futures executor, a Dask "
                f"Client or a scheduler's address, not {executor!r}."
            )
        cleanup.callback(results.close)
        yield results


def _on_processes(jobs: Jobs, size: int) -> Results:
    """Run the jobs on `size` local processes. loky replaces its pool whenever a worker has died."""
    from loky import get_reusable_executor

    def submit(job: Job) -> Future:
        return get_reusable_executor(size).submit(job)

    try:
        while jobs:
            lost = yield from _run_once(jobs, submit, BrokenProcessPool)
            # Jobs start in order, so only the first few of the lost ones had begun.
            yield from _run_alone({i: jobs[i] for i in lost[:size]}, submit, BrokenProcessPool)
            jobs = {i: jobs[i] for i in lost[size:]}
    except BaseException:
        # Python would otherwise wait for the running jobs before it exits.
        get_reusable_executor(size).shutdown(kill_workers=True)
        raise


def _on_executor(jobs: Jobs, executor: Executor, cleanup: ExitStack) -> Results:
    """Run the jobs on the user's executor, and finish them on loky if a death breaks it."""
    lost = yield from _run_once(
        jobs, partial(_submit_cancellable, executor, cleanup), BrokenProcessPool
    )
    if lost:
        # A spawned worker runs an unguarded script again, and dies before it takes a job.
        guard = (
            ' If a script makes the pool, put its work under `if __name__ == "__main__":`.'
            if len(lost) == len(jobs)
            else ""
        )
        warnings.warn(
            f"A worker died, which broke the pool.{guard} The remaining work runs in one new "
            "process. To keep all processes after a death, give their number, as in executor=4.",
            stacklevel=2,
        )
        # A pool does not tell its size, and one process is the only size that is surely allowed.
        yield from _on_processes({i: jobs[i] for i in lost}, 1)


def _on_dask(jobs: Jobs, client: Any, cleanup: ExitStack) -> Results:
    """Run the jobs on a Dask cluster, whose scheduler retries those of a dead worker."""
    from distributed import KilledWorker

    for worker, info in client.get_versions(packages=["bayesmort"])["workers"].items():
        _check_version(worker, info["packages"]["bayesmort"], bayesmort.__version__)
    submit = partial(_submit_cancellable, client.get_executor(pure=False), cleanup)
    lost = yield from _run_once(jobs, submit, KilledWorker)
    # Dask also gives up on the jobs that waited behind one that kept killing workers.
    yield from _run_alone({i: jobs[i] for i in lost}, submit, KilledWorker)


def _submit_cancellable(executor: Executor, cleanup: ExitStack, job: Job) -> Future:
    """Submit a job that is cancelled if it is still waiting when `cleanup` closes."""
    future = executor.submit(job)
    cleanup.callback(future.cancel)
    return future


def _run_once(
    jobs: Jobs, submit: Submit, death: type[Exception]
) -> Generator[tuple[int, Any], None, list[int]]:
    """Yield the jobs' results, and return the sorted positions of those that raised `death`."""
    positions = {}
    lost = []
    for position, job in jobs.items():
        try:
            positions[submit(partial(_run_on_worker, job, bayesmort.__version__))] = position
        except death:
            lost.append(position)
    for future in as_completed(positions):
        try:
            result = future.result()
        except death:
            lost.append(positions[future])
        except Exception as error:
            yield positions[future], error
        else:
            yield positions[future], result
    return sorted(lost)


def _run_alone(jobs: Jobs, submit: Submit, death: type[Exception]) -> Results:
    """Run the jobs one at a time, so that only a job that kills its worker fails."""
    for position, job in jobs.items():
        lost = yield from _run_once({position: job}, submit, death)
        if lost:
            error = WorkerDied(
                "The worker died, and died again when this job ran alone. It may have run out of "
                "memory, or the model's code may have crashed or be missing on that machine. See "
                "what the worker printed."
            )
            yield position, error


def _run_on_worker(job: Job, callers_version: str) -> Any:
    worker = f"on {platform.node()}, process {os.getpid()},"
    _check_version(worker, bayesmort.__version__, callers_version)
    return job()


def _check_version(worker: str, version: str | None, callers_version: str) -> None:
    if version != callers_version:
        installed = f"bayesmort {version}" if version else "no bayesmort"
        raise ValueError(
            f"The worker {worker} has {installed}, but the caller has {callers_version}. Install "
            "the same version everywhere, and restart the workers."
        )


def _connect(address: str) -> Any:
    """Return a new Dask client for the scheduler at this address."""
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
