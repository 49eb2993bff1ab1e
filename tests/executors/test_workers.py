"""Workers that die, interrupts, and workers with another version. The tasks are trivial."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest

import bayesmort
from bayesmort import executors
from bayesmort.executors import Task

SPAWN = multiprocessing.get_context("spawn")
DIE = partial(os._exit, 1)
# Workers cannot import this file, so their code is sent as text.
OTHER_VERSION = partial(exec, "import bayesmort; bayesmort.__version__ = '0.0.1'", {})


def run(jobs, executor):
    """Return each job's value, or the name of its error's class."""
    outcomes = executors.run([Task(str(job), job) for job in jobs], executor, progress=False)
    return [outcome.error.partition(":")[0] or outcome.value for outcome in outcomes]


def harmless_jobs(count):
    return [partial(abs, -number) for number in range(count)]


@contextmanager
def dask_client(workers, **options):
    distributed = pytest.importorskip("distributed")
    options |= {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=workers, threads_per_worker=1, scheduler_kwargs=scheduler, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize("size", [1, 2])
def test_a_task_that_kills_its_process_fails_alone(size):
    jobs = [partial(time.sleep, 0.2), DIE, *harmless_jobs(3), DIE]
    assert run(jobs, size) == [None, "WorkerDied", 0, 1, 2, "WorkerDied"]
    with pytest.raises(RuntimeError, match="worker died"):
        executors.each("Batches", [*harmless_jobs(2), DIE], size)


def test_a_process_that_is_killed_once_loses_nothing(tmp_path):
    def killed_the_first_time():
        if not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return "done"

    assert run([killed_the_first_time, *harmless_jobs(3)], 2) == ["done", 0, 1, 2]


def test_the_work_goes_on_when_the_users_pool_breaks():
    with ProcessPoolExecutor(2, SPAWN) as pool, pytest.warns(UserWarning, match="broke the pool"):
        assert run([DIE, *harmless_jobs(3)], pool) == ["WorkerDied", 0, 1, 2]
        assert executors.each("Batches", harmless_jobs(2), pool) == [0, 1]


UNGUARDED = """
import multiprocessing, warnings
from concurrent.futures import ProcessPoolExecutor
from bayesmort import executors

with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
    with warnings.catch_warnings(record=True) as caught:
        outcomes = executors.run([executors.Task("task", int)] * 2, pool, progress=False)
print([outcome.value for outcome in outcomes], caught[0].message)
"""


def test_a_script_without_a_guard_is_told_so_and_still_gets_its_results(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    child = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert child.stdout.startswith("[0, 0] A worker died"), child.stderr
    assert 'if __name__ == "__main__"' in child.stdout and "memory" not in child.stdout


INTERRUPTED = """
import signal, time
from functools import partial
from bayesmort import executors

signal.signal(signal.SIGINT, signal.default_int_handler)
jobs = [int] + [partial(time.sleep, 600)] * 20
try:
    executors.run([executors.Task("task", job) for job in jobs], 2, progress=True)
except KeyboardInterrupt:
    print(executors.each("Again", [int], 2))
"""


def test_an_interrupt_stops_the_processes_at_once_and_a_new_run_works():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED], **pipes) as process:
        try:
            assert any("[1/21]" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            # The pipes close only when the workers have gone too.
            printed, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert printed == "[0]\n"
    assert "Traceback" not in errors


def test_a_failure_cancels_the_jobs_that_wait_on_the_users_executor():
    started = []

    def slow():
        started.append(True)
        time.sleep(0.1)

    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="invalid literal"):
        executors.each("Batches", [partial(int, "x"), *[slow] * 50], pool)
    assert len(started) < 50


def test_a_task_that_exits_ends_no_other():
    assert run([sys.exit, *harmless_jobs(2)], None) == ["SystemExit", 0, 1]


def test_a_process_with_another_version_does_nothing(tmp_path):
    with ProcessPoolExecutor(1, SPAWN, OTHER_VERSION) as pool:
        (outcome,) = executors.run([Task("a", (tmp_path / "ran").touch)], pool, progress=False)
        assert f"process {pool.submit(os.getpid).result()}, has bayesmort 0.0.1" in outcome.error
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_on_dask_a_killer_fails_alone_and_another_version_is_refused(tmp_path, monkeypatch):
    with dask_client(1) as client:
        client.cluster.scheduler.allowed_failures = 0
        assert run([DIE, *harmless_jobs(3)], client) == ["WorkerDied", 0, 1, 2]
        (worker,) = client.nthreads()
        monkeypatch.setattr(bayesmort, "__version__", "0.0.1")
        for executor in (client, client.scheduler.address):
            with pytest.raises(ValueError, match=f"worker {worker} has .* the caller has 0.0.1"):
                run([(tmp_path / "ran").touch], executor)
        assert run([(tmp_path / "ran").touch], client.get_executor()) == ["ValueError"]
    assert not (tmp_path / "ran").exists()
