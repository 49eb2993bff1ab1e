"""An estimated cohort loading: its curved ridge, and its separate optima."""

import numpy as np
import pytest
from support import check_transport, from_rates, grid

import bayesmort as bm
from bayesmort.data.observations import Observations
from bayesmort.inference.classical import estimation, modes
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.nuts.whitening import standardise


def men(country, code):
    return country(code).sel(sex="male", age=slice(0, 95), year=slice(1960, 1989))


@pytest.mark.slow
@pytest.mark.long
def test_bends_bring_the_ridge_nearer_to_a_normal(country):
    model = bm.RenshawHaberman(cohort_loading=True)
    bent = standardise(
        Density(model.compile(men(country, "USA")).parts[0].problem.builder(preconditioned=True))
    )
    straight = bent.replace(bends=0 * bent.transport.bends)
    points = np.random.default_rng(1).standard_normal((200, bent.size))

    def misfit(target):
        return np.std([target(z)[0] + z @ z / 2 for z in points])

    assert misfit(bent) < misfit(straight) / 2


def test_bends_keep_the_jacobian_and_the_gradient_exact():
    ages, years = np.arange(40), np.arange(8)
    index = np.random.default_rng(0).normal(-0.02, 0.03, 47).cumsum()[years - ages[:, None] + 39]
    logs = -4 + 0.05 * ages[:, None] + np.linspace(1.3, 0.7, 40)[:, None] * index
    data = from_rates(grid(np.exp(logs), 50 + ages, 2000 + years), 1e6)
    density = Density(bm.AgeCohort().compile(data).parts[0].problem.builder(preconditioned=True))
    target = standardise(density)
    assert np.abs(target.transport.bends).max() > 0
    check_transport(density, target)


def test_other_starts_find_a_better_optimum_than_a_flat_loading_does(country, monkeypatch):
    def deviance():
        return float(bm.AgeCohort().mle(men(country, "ESP"), method="penalised").deviance)

    searched = deviance()
    monkeypatch.setattr(modes, "search", lambda problem, current, *_: modes.Search(current, False))
    assert searched < deviance() - 500


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(("code", "has_second_mode"), [("NLD", True), ("GBR", False)])
def test_an_optimum_that_is_about_as_good_is_noticed(country, code, has_second_mode):
    model = bm.RenshawHaberman(cohort_loading=True)
    data = men(country, code)
    starts = estimation.starting_values(
        model.term_list.bilinear, model.observation, Observations.of(data)
    )
    assert bool(starts[-1].second_mode) is has_second_mode


def test_a_second_mode_fails_the_diagnostics_of_a_saved_fit_too(monkeypatch, small, tmp_path):
    monkeypatch.setattr(modes, "search", lambda problem, current, *_: modes.Search(current, True))
    with pytest.warns(bm.ConvergenceWarning, match="second mode"):
        fit = bm.AgeCohort().fit(small, seed=1, draws=50, chains=2)
    fit.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").diagnostics.second_mode
