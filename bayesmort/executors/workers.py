"""Other processes that do our jobs. They must run the same bayesmort, and they may die."""

import os
import platform
import sys
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any

import bayesmort
from bayesmort.executors import release

Job = Callable[[], Any]
# A job's position, and its result or else the exception that came in its place.
Finished = Generator[tuple[int, Any], None, None]
# The version, and the digest of the source.
Identity = tuple[str, str]

_DIED = (
    "Its worker died, with no other fit to blame. It may have run out of memory, or the model's "
    "own code may crash or be unknown there. See what the worker printed."
)


class WorkerDied(RuntimeError):
    pass


class WorkerRefused(ValueError):
    pass


class Workers:
    """Those of any executor."""

    def __init__(self, executor: Any) -> None:
        self.executor, self.identity = executor, _identity()

    def finished(self, jobs: Sequence[Job]) -> Finished:
        """As they finish. A worker's death takes others along, so those are run again, alone."""
        waiting = dict(enumerate(jobs))
        while waiting:
            together = len(waiting) > 1
            with closing(self._round(dict(waiting))) as results:
                for position, result in results:
                    if not (together and self._was_lost(result)):
                        del waiting[position]
                        yield position, self._explained(result)
            for position in self._suspects(list(waiting)):
                ((_, result),) = self._round({position: waiting.pop(position)})
                yield position, self._explained(result)

    def _round(self, jobs: Mapping[int, Job]) -> Finished:
        positions = {}
        try:
            for position, job in jobs.items():
                try:
                    # Dask would take arguments apart, in search of its own collections.
                    positions[self._submit(partial(_if_same, self.identity, job))] = position
                except BrokenExecutor as error:
                    yield position, error
            for future in self._as_completed(list(positions)):
                try:
                    result = future.result()
                except Exception as error:
                    result = error
                yield positions.pop(future), result
                self._release(future)
        finally:
            for future in positions:
                future.cancel()

    def _submit(self, job: Job) -> Any:
        return self.executor.submit(job)

    def _as_completed(self, futures: list[Any]) -> Iterator[Any]:
        return as_completed(futures)

    def _release(self, future: Any) -> None:
        """Its result has arrived."""

    def _was_lost(self, result: Any) -> bool:
        """Whether it failed in a way that may be another job's fault, and can be tried again."""
        return False

    def _suspects(self, lost: list[int]) -> list[int]:
        return lost

    def _explained(self, result: Any) -> Any:
        if not self._was_lost(result):
            return result
        return WorkerDied(_DIED)


class Processes(Workers):
    """A process pool is broken for good by one death, so a like one takes its place."""

    def __init__(self, pool: Any, cleanup: ExitStack) -> None:
        super().__init__(pool)
        self._cleanup, self._can_start = cleanup, True
        # A pool has no public way to tell how it was made.
        self._size = pool._max_workers
        self._new_pool = partial(
            ProcessPoolExecutor,
            self._size,
            pool._mp_context,
            pool._initializer,
            pool._initargs,
            max_tasks_per_child=pool._max_tasks_per_child,
        )

    def _round(self, jobs: Mapping[int, Job]) -> Finished:
        if self.executor._broken and self._can_start:
            self.executor = self._cleanup.enter_context(self._new_pool())
            self._can_start = self.executor.submit(int).exception() is None
        return super()._round(jobs)

    def _was_lost(self, result: Any) -> bool:
        return isinstance(result, BrokenExecutor) and self._can_start

    def _suspects(self, lost: list[int]) -> list[int]:
        """Jobs start in order, so the rest had not begun."""
        return lost[: self._size]


class Cluster(Workers):
    """Dask's. It blames a death on all tasks that the worker had, begun or not."""

    def __init__(self, client: Any, **options: Any) -> None:
        super().__init__(client)
        self._options = options | {"pure": False}
        self._accepted: list[str] = []
        if refusal := self._refusal():
            raise refusal

    def finished(self, jobs: Sequence[Job]) -> Finished:
        """A worker may join after the check. What it fails to do goes to those that pass it."""
        waiting = list(range(len(jobs)))
        refusal: WorkerRefused | None = None
        while True:
            failed = {}
            with closing(super().finished([jobs[position] for position in waiting])) as results:
                for index, result in results:
                    if isinstance(result, Exception) and not isinstance(result, WorkerDied):
                        failed[waiting[index]] = result
                    else:
                        yield waiting[index], result
            is_stuck = refusal and len(failed) == len(waiting)
            earlier, refusal = refusal, self._refusal() if failed else None
            if is_stuck or not (refusal and self._accepted):
                break
            if not earlier:
                print(refusal, file=sys.stderr)
            waiting = sorted(failed)
        if refusal and len(failed) == len(jobs):
            raise refusal
        yield from ((position, refusal or error) for position, error in failed.items())

    def _refusal(self) -> WorkerRefused | None:
        """Ask every worker what it runs. If any is refused, prefer the others from now on."""

        # A local function is sent whole, so it runs where this module is missing too.
        def identity() -> tuple[str, str]:
            from importlib import import_module

            version, source = "missing", ""
            try:
                version = import_module("bayesmort").__version__
                source = import_module("bayesmort.executors.release").IMPORTED
            except ImportError:
                pass
            return version, source

        # One that does not answer is dying, and each job checks its own worker anyway.
        found = self.executor.run(identity, on_error="ignore")
        others = {name: tuple(one) for name, one in found.items() if tuple(one) != self.identity}
        if not others:
            return None
        self._accepted = [name for name in found if name not in others]
        return _refused(others, self.identity)

    def _submit(self, job: Job) -> Any:
        # Only a preference, since a worker that restarts gets a new address.
        among = {"workers": self._accepted, "allow_other_workers": True} if self._accepted else {}
        limited = partial(_at_most_twice, uuid.uuid4().hex, job)
        return self.executor.submit(limited, **among | self._options)

    def _as_completed(self, futures: list[Any]) -> Iterator[Any]:
        from distributed import as_completed

        return as_completed(futures, loop=self.executor.loop)

    def _release(self, future: Any) -> None:
        """Or else Dask would make it again when its worker dies."""
        future.release()

    def _was_lost(self, result: Any) -> bool:
        from distributed import KilledWorker

        return isinstance(result, KilledWorker)


@contextmanager
def opened(executor: Any) -> Iterator[Workers | None]:
    """Only a connection or a pool that is made here is closed here."""
    with ExitStack() as cleanup:
        if executor is None:
            yield None
        elif isinstance(executor, ProcessPoolExecutor):
            yield Processes(executor, cleanup)
        elif isinstance(executor, str):
            yield Cluster(cleanup.enter_context(_connected(executor)))
        elif hasattr(executor, "get_executor"):
            yield Cluster(executor)
        elif type(executor).__name__ == "ClientExecutor":
            yield Cluster(executor._client, **executor._kwargs)
        elif isinstance(executor, Executor):
            yield Workers(executor)
        else:
            raise TypeError(
                "executor takes a concurrent.futures executor, a Dask Client or a scheduler's "
                f"address, not {executor!r}. For local processes give ProcessPoolExecutor(4)."
            )


def _identity() -> Identity:
    return bayesmort.__version__, release.IMPORTED


def _if_same(wanted: Identity, job: Job) -> Any:
    if (found := _identity()) != wanted:
        raise _refused({f"{platform.node()}, process {os.getpid()},": found}, wanted)
    return job()


def _at_most_twice(name: str, job: Job) -> Any:
    """Dask would let a job kill four workers, and a worker does not always come back."""
    from distributed import Event, get_worker

    # With more threads, the deaths may have been the fault of a job that ran beside this one.
    if get_worker().state.nthreads > 1:
        return job()
    # The scheduler keeps these, so they outlive a worker.
    starts = [Event(f"bayesmort-{name}-{number}") for number in (1, 2)]
    try:
        for start in starts:
            if not start.is_set():
                start.set()
                return job()
        raise WorkerDied(_DIED)
    finally:
        for start in starts:
            start.clear()


def _refused(workers: Mapping[str, Identity], wanted: Identity) -> WorkerRefused:
    def has(version: str) -> str:
        if version == "missing":
            return "no bayesmort"
        return f"bayesmort {version}" + (" with other source code" if version == wanted[0] else "")

    each = [f"The worker {name} has {has(found[0])}." for name, found in sorted(workers.items())]
    return WorkerRefused(
        f"{' '.join(each)} This process runs version {wanted[0]}. Install the same everywhere, "
        "and restart whatever was running before that."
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
