"""The benchmarks' scoring rules, cases and baselines agree with the reference implementations."""

import runpy
import shutil
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmort as bm

FOLDER = Path(__file__).parents[1] / "benchmarks"
# plain_pymc.py would start sampling if it were imported.
SCRIPTS = sorted({path.stem for path in FOLDER.glob("*.py")} - {"plain_pymc"})


@pytest.fixture
def ours(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return import_module


@pytest.fixture
def reference(shared, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(shared / "reference")])
    return lambda name: runpy.run_path(shared / f"reference/{name}.py")


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_imports_and_has_a_docstring(ours, name):
    assert ours(name).__doc__


def test_the_scoring_rules(ours, reference, country):
    data = country("SWE").sel(sex="male", age=slice(0, 95), year=slice(2000, 2004))
    deaths = data.deaths.values
    exposure = data.exposure.values
    paths = np.random.default_rng(0).poisson(1.02 * deaths + 1, (200, *deaths.shape)).astype(float)
    scoring = ours("scoring")
    actual = scoring.score_nation(paths, data)
    del actual["interval_score"]  # The reference has none.
    assert actual == pytest.approx(reference("score")["score"](paths, deaths, exposure))
    expected = reference("small_areas")["score"](paths, deaths, data.ages)
    assert scoring.score_small_population(paths, data) == pytest.approx(expected)


def test_the_plain_ratio(ours, reference):
    ages = np.arange(40, 96)
    rng = np.random.default_rng(1)
    expected = np.outer(np.exp((ages - 60) / 12), np.ones(6))
    deaths = rng.poisson(0.7 * expected).astype(float)
    deaths[3, 2] = np.nan
    theirs = reference("small_areas")["log_ratio"](deaths, expected, ages, 4, 8000, rng, 0.35)
    actual = ours("plain_ratio").log_ratios(deaths, expected, ages, 4, 8000, 0.35)
    assert (abs(actual.mean(0) - theirs.mean(0)) < 0.07 * theirs.std(0)).all()
    np.testing.assert_allclose(actual.std(0), theirs.std(0), rtol=0.05)


def test_the_cases(ours, reference):
    calm = reference("score")
    hard = reference("panels")
    rounds = ours("panels").rounds

    def origins(panel):
        by_country = rounds(panel, 10).items()
        return {code: tuple(one.origin for one in cases) for code, cases in by_country}

    assert origins("calm") == dict.fromkeys(calm["COUNTRIES"], calm["ORIGINS"])
    all_weather = rounds("all-weather", 10).items()
    names = [f"{code} {one.sexes[0]} {one.origin}" for code, cases in all_weather for one in cases]
    assert names == [name for name, *_ in hard["all_weather"]()]
    assert origins("break") == hard["TURBULENT"]
    assert tuple(origins("pandemic")) == hard["PANDEMIC"]
    for case, theirs in zip(ours("small_areas").schemes(), hard["schemes"](), strict=True):
        pd.testing.assert_frame_equal(case[1], theirs[1], check_like=True, check_dtype=False)
        assert case[2]["deaths"].equals(theirs[2]["deaths"])


def test_the_state_space_baseline(ours, reference, country):
    data = country("SWE").sel(sex="male", age=slice(0, 29), year=slice(1990, 1999))
    logs = np.log(data.rates.values + 1e-5)
    errors = 1 / (data.deaths.values + 0.5)
    theirs = reference("state_space")
    baselines = ours("baselines")
    shifts = np.linspace(-1, 1, 12)
    loss, *state = theirs["_filter"](theirs["_system"](theirs["CENTRE"] + shifts, 30), logs, errors)
    evidence, *actual = baselines.StateSpace(30, baselines.Scales.at(shifts)).filtered(logs, errors)
    assert evidence == pytest.approx(-loss)
    for pair in zip(actual, state, strict=True):
        np.testing.assert_allclose(*pair, atol=1e-9)


def test_hmds_downloads_become_the_benchmarks_tables(ours, shared, country, tmp_path):
    (tmp_path / "hmd/BEL").mkdir(parents=True)
    for name in ("Deaths", "Exposures"):
        file = shared / f"data/formats/hmd_belgium_2018/{name}_1x1_BE.txt"
        shutil.copyfile(file, tmp_path / f"hmd/BEL/{name}_1x1.txt")
    ours("prepare").main(tmp_path / "hmd", tmp_path / "tidy")
    written = bm.read_table(tmp_path / "tidy/BEL_2018.csv.gz")
    assert written == country("BEL_2018")
