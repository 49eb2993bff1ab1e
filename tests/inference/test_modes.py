"""Chains that sit in different modes, and the sampler's rules for trying again."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal
from support import SAMPLE, simulate

import bayesmort as bm
from bayesmort.inference.diagnostics import diagnose
from bayesmort.inference.nuts import chains, sampler


def autoregressive_chains(persistence, seed=0):
    noise = np.random.default_rng(seed).standard_normal((4, 3000))
    return signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], noise)[:, 2000:]


def diagnosed(draws):
    return diagnose(xr.Dataset({"b": (SAMPLE, draws)}), xr.Dataset())


@pytest.mark.parametrize("gap", [2, 50])
def test_steady_chains_that_disagree_are_in_different_modes(gap):
    diagnostics = diagnosed(autoregressive_chains(0.5) + np.array([[0], [0], [0], [gap]]))
    assert diagnostics.separated == ("b",)
    assert "different modes" in repr(diagnostics)
    assert "more draws" not in repr(diagnostics)


def test_a_chain_that_changes_its_mode_is_detected():
    draws = autoregressive_chains(0.5)
    draws[0, 400:] += 10
    assert diagnosed(draws).separated == ("b",)


@pytest.mark.parametrize("seed", range(5))
def test_slow_chains_are_not_taken_for_different_modes(seed):
    diagnostics = diagnosed(autoregressive_chains(0.998, seed))
    assert diagnostics.max_rhat > 1.1
    assert not diagnostics.separated
    assert "more draws" in repr(diagnostics)


@pytest.fixture
def runs(monkeypatch):
    """Record the settings of each NUTS run. A test can set `runs.spoil` to alter the results."""

    class Runs(list):
        def spoil(self, points, statistics):
            pass

    made = Runs()
    run = chains.run

    def recorded(target, **settings):
        made.append(settings)
        results = run(target, **settings)
        made.spoil(*results)
        return results

    monkeypatch.setattr(chains, "run", recorded)
    return made


@pytest.mark.parametrize(("lower", "expected"), [(0, 1), (1000, 2)], ids=["equal", "trapped"])
def test_the_sampler_stops_at_different_modes_and_says_so(runs, small, lower, expected):
    def spoil(points, statistics):
        points[0, :, 0] += 1
        statistics["lp"][0] -= lower

    runs.spoil = spoil
    with pytest.warns(bm.ConvergenceWarning, match="different modes"):
        fit = bm.LeeCarter().fit(small, seed=1, draws=500)
    assert [run["thin"] for run in runs] == [1] * expected
    assert bm.Fit(fit.model, fit.data, fit.idata).diagnostics.separated


def test_a_large_model_is_thinned_only_if_short_trajectories_fail(runs, small, monkeypatch):
    monkeypatch.setattr(sampler, "_MANY_PARAMETERS", 0)
    monkeypatch.setattr(sampler, "_SHORTEST_TRAJECTORY", np.inf)
    bm.LeeCarter().fit(small, seed=1, draws=500)
    assert [(run["maxdepth"], run["thin"]) for run in runs[:2]] == [(3, 1), (8, 2)]


@pytest.mark.slow
def test_many_populations_take_short_paths_unless_those_are_too_short(runs, monkeypatch):
    grid = {"ages": range(70, 74), "years": range(2000, 2010), "k": np.linspace(0.5, -0.5, 10)}
    data = bm.concat({str(i): simulate(seed=i, **grid) for i in range(6)})
    monkeypatch.setattr(sampler, "_SHORTEST_TRAJECTORY", np.inf)
    with pytest.warns(bm.ConvergenceWarning):
        bm.LiLee().fit(data, seed=1, draws=20, chains=2, tune=50)
    assert [run["maxdepth"] for run in runs[:2]] == [4, 8]
