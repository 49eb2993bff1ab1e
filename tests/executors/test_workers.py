"""Workers that die, and workers with another bayesmort. Their tasks are trifles, for speed."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import pytest

from bayesmort import executors
from bayesmort.executors import Task

SPAWN = multiprocessing.get_context("spawn")
DIE = partial(os._exit, 1)
# Run where this file cannot be imported.
OTHER_VERSION = partial(exec, "import bayesmort; bayesmort.__version__ = '0.0.1'", {})
OTHER_SOURCE = partial(
    exec, "from bayesmort.executors import release; release.IMPORTED = 'edited'", {}
)


def run(jobs, executor):
    """Each job's value, or the kind of its error."""
    outcomes = executors.run([Task(str(job), job) for job in jobs], executor, progress=False)
    return [outcome.error.partition(":")[0] or outcome.value for outcome in outcomes]


def sound(count):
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
    jobs = [partial(time.sleep, 0.2), DIE, *sound(3), DIE, partial(os.getenv, "PREPARED")]
    prepare = partial(exec, "import os; os.environ['PREPARED'] = 'yes'", {})
    with ProcessPoolExecutor(size, SPAWN, prepare) as pool:
        assert run(jobs, pool) == [None, "WorkerDied", 0, 1, 2, "WorkerDied", "yes"]
        assert run(sound(2), pool) == [0, 1]
        with pytest.raises(RuntimeError, match="worker died"):
            executors.each("Parts", [*sound(2), DIE], pool)


def test_a_pool_whose_processes_cannot_start_is_not_tried_for_each_task(tmp_path):
    crash = f"import os; open('{tmp_path}/' + str(os.getpid()), 'w'); os._exit(1)"
    with ProcessPoolExecutor(1, SPAWN, partial(exec, crash, {})) as pool:
        assert run(sound(20), pool) == ["BrokenProcessPool"] * 20
    assert len(list(tmp_path.iterdir())) == 2


def test_a_task_that_exits_ends_no_other():
    assert run([sys.exit, *sound(2)], None) == ["SystemExit", 0, 1]


@pytest.mark.parametrize(
    ("change", "words"), [(OTHER_VERSION, "0.0.1"), (OTHER_SOURCE, "with other source code")]
)
def test_a_process_with_another_bayesmort_does_nothing(change, words, tmp_path):
    with ProcessPoolExecutor(1, SPAWN, change) as pool:
        (outcome,) = executors.run([Task("a", (tmp_path / "ran").touch)], pool, progress=False)
        assert f"process {pool.submit(os.getpid).result()}, has bayesmort" in outcome.error
    assert words in outcome.error and not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_on_dask_a_killer_fails_alone_and_another_version_is_refused(tmp_path):
    with dask_client(1) as client:
        die = partial(exec, f"import os; os.mkdir('{tmp_path}/%d' % os.getpid()); os._exit(1)", {})
        assert run([die, *sound(3)], client) == ["WorkerDied", 0, 1, 2]
        assert len(list(tmp_path.iterdir())) == 2
        # Now the scheduler fails the task that waits behind the killer, too.
        client.cluster.scheduler.allowed_failures = 0
        assert run([DIE, *sound(3)], client) == ["WorkerDied", 0, 1, 2]
        (worker,) = client.run(OTHER_VERSION)
        for executor in (client, client.scheduler.address, client.get_executor()):
            with pytest.raises(ValueError, match=f"worker {worker} has bayesmort 0.0.1"):
                run([(tmp_path / "ran").touch], executor)
        with pytest.raises(ValueError, match=worker):
            executors.each("Parts", sound(2), client)
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
@pytest.mark.long
def test_dask_workers_that_join_late_are_checked_too(tmp_path, capsys):
    # The first to start has another version.
    first = f"import os, bayesmort\ntry: os.mkdir('{tmp_path}/first')\nexcept OSError: pass\n"
    first += "else: bayesmort.__version__ = '0.0.1'"
    with dask_client(0, preload=[first]) as client, ThreadPoolExecutor(1) as background:
        running = background.submit(run, sound(2), client)
        while not client.cluster.scheduler.tasks:
            assert not running.done()
            time.sleep(0.01)
        client.cluster.scale(1)
        client.wait_for_workers(1)
        (stranger,) = client.nthreads()
        with pytest.raises(ValueError, match=f"worker {stranger} has bayesmort 0.0.1"):
            running.result(timeout=60)

        # Now it seems to join a cluster that has a right one.
        client.cluster.scale(2)
        client.wait_for_workers(2)
        client.run(exec, "import bayesmort; del bayesmort.__version__", {}, workers=[stranger])
        with executors.opened(client) as workers:
            client.run(OTHER_VERSION, workers=[stranger])
            done = dict(workers.finished([os.getpid] * 30))
        (right,) = (pid for name, pid in client.run(os.getpid).items() if name != stranger)
        assert done == dict.fromkeys(range(30), right)
        assert f"worker {stranger} has" in capsys.readouterr().err
