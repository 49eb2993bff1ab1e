"""Exported fits as input to PyMC's and ArviZ's functions."""

import math
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile.mode import Mode
from support import SAMPLE, changed

import bayesmort as bm
from bayesmort.evaluation.criteria import quiet_loo
from bayesmort.plotting.selection import with_fewer_draws

SAVED = Path(__file__).parents[1] / "saved"
UNCOMPILED = {"mode": Mode(linker="py", optimizer=None)}


def predicted(model, trace, **options):
    options |= {"random_seed": 1, "progressbar": False, "compile_kwargs": dict(UNCOMPILED)}
    return pm.sample_posterior_predictive(trace, model=model, **options)["posterior_predictive"]


def assert_predicts_as_the_fit_does(fit):
    repeats = math.ceil(240 / (fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]))
    fit = with_fewer_draws(fit, 240, repeats)
    theirs = predicted(*fit.to_pymc())["deaths"]
    ours = fit.deaths(seed=2)
    assert (theirs.dims, theirs.shape) == (ours.dims, ours.shape)
    theirs, ours = (deaths.where(fit.data.observed) for deaths in (theirs, ours))
    spread = ours.std(SAMPLE)
    assert float((theirs.std(SAMPLE) / spread).mean()) == pytest.approx(1, abs=0.05)
    assert (abs(theirs.mean(SAMPLE) - ours.mean(SAMPLE)) / spread).max() < 0.4


def short_fit(model, data):
    with pytest.warns(bm.ConvergenceWarning):
        return model.fit(data, seed=1, draws=20, chains=2, tune=50, progress=False)


@pytest.fixture(scope="module")
def both_sexes(denmark):
    return denmark.sel(age=slice(70, 74), year=slice(2003, 2012))


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_pymc_predicts_the_deaths_of_every_kind_of_fit(path):
    assert_predicts_as_the_fit_does(bm.load(path))


def test_pymc_predicts_deaths_from_a_model_of_observed_changes(both_sexes):
    assert_predicts_as_the_fit_does(short_fit(bm.MortalityChange(observe="changes"), both_sexes))


def test_pymc_predicts_populations_whose_shock_years_differ(both_sexes):
    deaths = both_sexes.deaths
    deaths.loc[{"sex": "male", "year": 2006}] *= 2
    deaths.loc[{"sex": "female", "year": 2009}] *= 2
    fit = short_fit(bm.AgePeriod(shocks="auto"), bm.MortalityData(deaths, both_sexes.exposure))
    likely = (fit.posterior["shock"] != 0).mean(("chain", "draw", "age")) > 0.5
    years = [
        likely["shock_year"][likely.sel(sex=sex)].values.tolist() for sex in ("male", "female")
    ]
    assert years == [[2006], [2009]]
    assert_predicts_as_the_fit_does(fit)


def test_the_full_model_is_exported_if_the_posterior_holds_its_free_variables():
    fit = bm.load(SAVED / "1-lee-carter.nc")
    model, trace = fit.to_pymc()
    assert set(model.named_vars) == {*fit.model.build(fit.data).named_vars, "deaths"}
    np.testing.assert_array_equal(trace["posterior"]["male::k"], fit.posterior["k"].sel(sex="male"))


def test_a_model_of_the_likelihood_alone_refuses_to_draw_from_a_prior():
    model, trace = bm.load(SAVED / "1-dynamic-trend.nc").to_pymc()
    posterior = xr.Dataset(trace["posterior"].data_vars)
    with pytest.raises(NotImplementedError, match="flat"):
        predicted(model, posterior.drop_vars("overdispersion"))


def test_arviz_scores_a_fit_with_a_missing_cell_as_bayesmort_does(small):
    data = changed(small.sel(age=slice(70, 73)), deaths=({"age": 72, "year": 2000}, np.nan))
    fit = bm.LeeCarter(likelihood="binomial").fit(data, seed=1, progress=False)
    theirs = az.loo(fit.to_arviz(), pointwise=True, reff=1.0)
    pointwise = theirs.loo_i if hasattr(theirs, "loo_i") else theirs.elpd_i
    ours = quiet_loo(fit)
    observed = data.observed.values
    # Releases of ArviZ smooth a tail that is too heavy in different ways.
    valid = ours.pareto_k.values[observed] < 0.7
    assert valid.sum() > 75
    np.testing.assert_allclose(pointwise[valid], ours.pointwise.values[observed][valid], atol=0.005)


@pytest.mark.parametrize(
    ("name", "variable"), [("lee-carter", "k_drift"), ("dynamic-trend", "overdispersion")]
)
def test_arviz_summarises_and_plots_several_populations(name, variable):
    fit = bm.load(SAVED / f"1-{name}.nc")
    draws = fit.to_arviz()
    means = az.summary(draws, var_names=variable, kind="stats", round_to=6)["mean"]
    np.testing.assert_allclose(means.astype(float), fit.posterior[variable].mean(SAMPLE), atol=1e-5)
    az.plot_trace(draws, var_names=[variable])
    assert plt.gcf().axes[0].lines
    plt.close("all")
    assert isinstance(fit.idata, xr.DataTree) and "log_likelihood" not in fit.idata
