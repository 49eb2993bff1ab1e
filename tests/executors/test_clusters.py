"""Executors, Dask and the cache of fits."""

import multiprocessing
import os
import signal
import socket
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pandas as pd
import pytest
import xarray as xr
from support import changed, simulate

import bayesmort as bm

# Short runs keep these tests quick.
pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ of \d+ fits did not converge")
QUICK = {"draws": 50, "chains": 2, "tune": 50, "progress": False}
ONE = simulate(ages=range(70, 75), years=range(1990, 2004))
DATA = bm.concat({"../A": ONE, "B": simulate(seed=1, ages=ONE.ages, years=ONE.years)})


def backtest(**options):
    return bm.backtest({"APCI": bm.APCI()}, DATA, [1998, 2000], 3, **QUICK | options)


def assert_same(first, second):
    for table in ("scores", "cells", "life"):
        pd.testing.assert_frame_equal(
            getattr(first, table), getattr(second, table), check_exact=True
        )


@pytest.fixture(scope="module")
def local():
    return backtest()


class Sampler:
    """Counts the fits that are sampled in this process, and interrupts after `limit` of them."""

    count = 0
    limit = None


@pytest.fixture
def sampler(monkeypatch):
    state = Sampler()
    original = bm.AgePeriodCohort.fit

    def fit(*arguments, **options):
        if state.count == state.limit:
            raise KeyboardInterrupt
        state.count += 1
        return original(*arguments, **options)

    monkeypatch.setattr(bm.AgePeriodCohort, "fit", fit)
    return state


def test_an_interrupted_run_refits_only_what_is_unfinished_or_damaged(local, sampler, tmp_path):
    sampler.limit = 3
    with pytest.raises(KeyboardInterrupt):
        backtest(cache=tmp_path)
    sampler.count = 0
    sampler.limit = None
    assert_same(backtest(cache=tmp_path), local)
    assert sampler.count == 1

    cut, flipped, *_ = tmp_path.iterdir()
    cut.write_bytes(cut.read_bytes()[:1000])
    content = bytearray(flipped.read_bytes())
    content[content.index(bm.load(flipped).posterior["a"].values[0, 0].tobytes()) + 6] ^= 1
    flipped.write_bytes(content)
    assert_same(backtest(cache=tmp_path), local)
    assert sampler.count == 3 and len(list(tmp_path.iterdir())) == 4


def test_the_cache_is_keyed_by_data_model_seed_and_sampler(sampler, tmp_path):
    defaults = {"model": bm.APCI(), "data": {"../x": ONE}, "cache": tmp_path / "fits", **QUICK}
    other_data = {"../x": changed(ONE, deaths=({"age": 70, "year": 1995}, 2000))}
    changes = [{}, {"data": other_data}, {"model": bm.DynamicTrend()}, {"seed": 1}, {"draws": 51}]
    for count, change in enumerate(changes, 1):
        first, again = (bm.fit_each(**defaults | change)["../x"] for _ in range(2))
        assert sampler.count == count
        xr.testing.assert_equal(first.posterior, again.posterior)
    assert [path.name for path in tmp_path.iterdir()] == ["fits"]


def test_a_fit_that_cannot_be_kept_is_still_returned(monkeypatch, tmp_path):
    def save(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(bm.Fit, "save", save)
    with pytest.warns(UserWarning, match="could not be kept .* No space"):
        assert bm.fit_each(bm.APCI(), ONE, cache=tmp_path, **QUICK)["all"].data == ONE


def test_a_batch_keeps_the_fits_beside_a_failure():
    data = bm.concat({"A": ONE, "short": ONE.sel(year=2003), "B": DATA.sel(country="B")})
    with pytest.warns(UserWarning, match="1 of 3 fits failed"), ThreadPoolExecutor(3) as threads:
        fits = bm.fit_each(bm.LeeCarter(), data, executor=threads, **QUICK)
    assert list(fits) == ["A", "B"] and list(fits.errors) == ["short"]
    assert "needs some deaths" in fits.errors["short"]
    alone = bm.fit_each(bm.LeeCarter(), data.sel(country="B"), **QUICK)["B"]
    xr.testing.assert_equal(fits["B"].posterior, alone.posterior)


class LosesItsSecondTask(Executor):
    submitted = 0

    def submit(self, work):
        future, self.submitted = Future(), self.submitted + 1
        if self.submitted == 2:
            future.set_exception(ConnectionError("the worker is gone"))
        else:
            future.set_result(work())
        return future


def test_a_lost_task_loses_no_other(local):
    with pytest.warns(UserWarning, match="1 of 4 fits failed"):
        scores = backtest(executor=LosesItsSecondTask()).scores
    assert scores.loc[1, "error"] == "ConnectionError: the worker is gone"
    assert scores["crps"].drop(1).equals(local.scores["crps"].drop(1))


def test_an_address_needs_dask_and_a_scheduler(monkeypatch):
    # Imported first, or else leaving `config.set` would delete its default settings.
    pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ConnectionError, match="No Dask scheduler answers"):
            backtest(executor=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(ValueError, match=r"bayesmort\[dask\]"):
            backtest(executor=address)


@pytest.mark.slow
@pytest.mark.long
def test_a_process_pool_gives_the_local_scores(local):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(backtest(executor=pool), local)
    assert_same(backtest(executor=2), local)


@pytest.mark.slow
@pytest.mark.long
def test_dask_gives_the_local_scores_also_when_a_worker_is_killed(local, sampler, tmp_path):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        distributed.Client(cluster) as client,
        ThreadPoolExecutor(1) as background,
    ):
        processes = client.run(os.getpid)
        assert len({*processes.values(), os.getpid()}) == 3
        assert_same(backtest(executor=cluster.scheduler_address), local)
        fits = bm.fit_each(bm.LeeCarter(), DATA, executor=client, **QUICK)
        assert fits["B"].data == DATA.sel(country="B") and fits["B"].rates.sizes["draw"] == 50

        running = background.submit(backtest, executor=client, cache=tmp_path)
        busy = []
        while not (busy and any(tmp_path.glob("*.nc"))):
            assert not running.done()
            time.sleep(0.01)
            busy = [worker for worker, tasks in client.processing().items() if tasks]
        os.kill(processes[busy[0]], signal.SIGKILL)
        assert_same(running.result(timeout=300), local)
        assert busy[0] not in client.nthreads()
    assert_same(backtest(cache=tmp_path), local)
    assert sampler.count == 0
