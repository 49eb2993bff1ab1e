import gc
import os
from functools import cache
from pathlib import Path

import matplotlib
import pytensor
import pytest
from hypothesis import settings
from support import simulate

import bayesmort as bm
from bayesmort import progress

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# A graph is very many small objects. Tracing and collecting them is a quarter of a small fit.
pytensor.config.traceback__limit = 0
gc.set_threshold(50_000, 20, 20)

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(autouse=True)
def _no_progress(monkeypatch):
    """What a test prints must not depend on how long it takes."""
    monkeypatch.setattr(progress, "_DELAY_SECONDS", float("inf"))


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        reason = "needs the real data and reference results in ../shared"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return SHARED


@pytest.fixture(scope="session")
def country(shared):
    return cache(lambda code: bm.read_table(shared / f"data/tidy/{code}.csv.gz"))


@pytest.fixture(scope="session")
def belgium(shared):
    folder = shared / "data/formats/hmd_belgium_2018"
    return bm.read_hmd(folder / "Deaths_1x1_BE.txt", folder / "Exposures_1x1_BE.txt")


@pytest.fixture(scope="session")
def denmark():
    return bm.datasets.denmark()


@pytest.fixture(scope="session")
def small():
    return simulate()


@pytest.fixture(scope="session")
def small_fit(small):
    return bm.LeeCarter().fit(small, seed=1)


@pytest.fixture(scope="session")
def danish_fit(denmark):
    """A Lee-Carter fit of each sex separately, on data whose last age group is open."""
    return bm.LeeCarter().fit(denmark.sel(age=slice(60, None)), seed=1)
