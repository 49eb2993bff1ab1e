"""Fitting, priors and diagnostics, with Lee-Carter as the example."""

import dataclasses
import subprocess
import sys

import arviz_stats
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from arviz_stats.base import array_stats
from scipy import signal, stats
from support import SAMPLE, changed, lee_carter_rates, simulate

import bayesmort as bm
from bayesmort.inference.convergence import rhat_and_ess


def test_the_posterior_satisfies_the_lee_carter_constraints(small_fit):
    posterior = small_fit.idata["posterior"]
    assert posterior["b"].shape == (4, 1000, 10)
    np.testing.assert_allclose(posterior["b"].sum("age"), 1)
    np.testing.assert_allclose(posterior["k"].sum("year"), 0, atol=1e-10)
    expected = np.exp(posterior["a"] + posterior["b"] * posterior["k"])
    np.testing.assert_allclose(small_fit.rates, expected)


def test_the_truth_is_recovered(small_fit):
    rates = np.log(small_fit.rates)
    scores = (rates.mean(SAMPLE) - np.log(lee_carter_rates())) / rates.std(SAMPLE)
    assert 0.6 < scores.std() < 1.4


def test_the_same_seed_gives_the_same_draws(small, small_fit):
    again = bm.LeeCarter().fit(small, seed=1, cores=1)
    xr.testing.assert_identical(again.posterior, small_fit.posterior)
    assert not bm.LeeCarter().fit(small, seed=2).posterior["k"].equals(again.posterior["k"])


def test_arviz_takes_the_draws_and_agrees_on_diagnostics(small_fit):
    rhat = arviz_stats.rhat(small_fit.idata)
    ess = arviz_stats.ess(small_fit.idata)
    diagnostics = small_fit.diagnostics
    assert diagnostics.max_rhat == pytest.approx(max(float(v.max()) for v in rhat.values()))
    assert diagnostics.min_ess == pytest.approx(min(float(v.min()) for v in ess.values()))
    assert diagnostics.ok


@pytest.mark.parametrize(("size", "persistence"), [(1000, 0), (1000, 0.95), (101, -0.5), (20, 0.3)])
def test_rhat_and_ess_agree_with_arviz_on_autocorrelated_chains(size, persistence):
    noise = np.random.default_rng(0).normal(size=(5, 3, size))
    draws = signal.lfilter([1], [1, -persistence], noise).round(1)
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(rhat, array_stats.rhat(draws))
    np.testing.assert_allclose(ess, array_stats.ess(draws), rtol=1e-3)


def test_a_poor_fit_warns_with_names_and_advice(small):
    with pytest.warns(bm.ConvergenceWarning, match=r"effective draws of .*\[.*more draws"):
        fit = bm.LeeCarter().fit(small, seed=1, draws=10)
    assert not fit.diagnostics.ok


def test_divergences_that_remain_are_reported(small_fit):
    idata = small_fit.idata.copy(deep=True)
    idata["sample_stats"]["diverging"][0, :3] = True
    diagnostics = bm.Fit(small_fit.model, small_fit.data, idata).diagnostics
    assert (diagnostics.ok, diagnostics.divergences) == (False, 3)
    assert "target_accept" in str(diagnostics)


def test_zero_missing_and_empty_cells_get_finite_rates():
    data = simulate(500)
    data = changed(data, deaths=({"age": 70, "year": 2000}, 0), exposure=({"year": 1995}, np.nan))
    data = changed(data, deaths=({"age": 75}, 0), exposure=({"age": 75}, 0))
    fit = bm.LeeCarter().fit(data, seed=1)
    assert (np.isfinite(fit.rates) & (fit.rates > 0)).all()
    np.testing.assert_array_equal(fit.log_likelihood().notnull().all(SAMPLE), data.observed)
    assert fit.posterior["a"].sel(age=75).std() == pytest.approx(1, abs=0.05)


def test_deaths_in_a_missing_cell_do_not_affect_the_fit(small):
    cell = {"age": 72, "year": 2001}
    fits = [
        bm.LeeCarter().fit(changed(small, deaths=(cell, d), exposure=(cell, np.nan)), seed=1)
        for d in (0, 1e6)
    ]
    xr.testing.assert_identical(fits[0].posterior, fits[1].posterior)


def test_the_pymc_model_keeps_fractional_deaths(small):
    model = bm.LeeCarter().build(changed(small, deaths=({"age": 70, "year": 1990}, 2.5)))
    assert model.named_vars_to_dims["deaths"] == ("age", "year")
    assert model.rvs_to_values[model["deaths"]].get_value()[0, 0] == 2.5


def test_populations_are_fitted_separately(danish_fit, denmark):
    assert danish_fit.rates.dims == ("chain", "draw", "sex", "age", "year")
    drift = danish_fit.posterior["k_drift"]
    assert abs(xr.corr(drift.sel(sex="male"), drift.sel(sex="female"))) < 0.06
    classical = bm.LeeCarter().mle(danish_fit.data.sel(sex="male")).rates
    ratio = danish_fit.mean_rates().sel(sex="male") / classical
    np.testing.assert_allclose(ratio.sel(age=slice(60, 90)), 1, atol=0.02)
    assert {"female::k", "male::k"} <= set(bm.LeeCarter().build(denmark).named_vars)


@pytest.mark.slow
@pytest.mark.long
def test_an_untouched_hmd_download_fits(belgium):
    fit = bm.LeeCarter().fit(belgium.sel(sex="male"), seed=1)
    expectancy = fit.forecast(10, seed=1).life_expectancy(65)
    assert np.isfinite(expectancy).all()
    assert 13 < expectancy.sel(year=2015).median() < 19


def test_posterior_predictive_deaths_are_calibrated(small, small_fit):
    below = (small_fit.deaths(seed=1) < small.deaths).mean(SAMPLE)
    assert 0.93 < (abs(below - 0.5) < 0.475).mean() <= 1
    spread = small_fit.deaths(seed=1).var(SAMPLE) / small.deaths
    assert 1 < spread.mean() < 1.3


def test_a_prior_is_replaced_by_name(small):
    model = bm.LeeCarter(priors={"k_drift": bm.Prior("Normal", mu=1, sigma=0.001)})
    assert "k_drift ~ Normal(mu=1, sigma=0.001)" in str(model)
    assert model.fit(small, seed=1).posterior["k_drift"].mean() == pytest.approx(1, abs=0.002)


def test_prior_draws_follow_the_priors(small):
    priors = {
        "k_drift": bm.Prior("Normal", mu=-1, sigma=0.1),
        "k_volatility": bm.Prior("Uniform", lower=0.1999, upper=0.2001),
    }
    prior = bm.LeeCarter(priors=priors).sample_prior(small, 300, seed=1)
    steps = (prior["k"].diff("year") - prior["k_drift"]).values.ravel()
    assert stats.kstest(steps / 0.2, "norm").pvalue > 0.001
    np.testing.assert_allclose(prior["b"].sum("age"), 1)
    assert prior["deaths"].shape == prior["rate"].shape == (1, 300, 10, 20)


def test_prior_draws_have_no_jump_where_a_constraint_ends(small):
    """Lee-Carter's index sums to 0 over the observed years; `MortalityChange`'s has equal ends."""
    data = changed(small, deaths=({"year": 2009}, np.nan))
    priors = {"k_volatility": bm.Prior("Uniform", lower=0.1999, upper=0.2001)}
    prior = bm.LeeCarter(priors=priors).sample_prior(data, 200, seed=1)
    np.testing.assert_allclose(prior["k"].sel(year=slice(2008)).sum("year"), 0, atol=1e-6)
    last = prior["k"].diff("year").sel(year=2009) - prior["k_drift"]
    assert stats.kstest(last.values.ravel() / 0.2, "norm").pvalue > 0.001
    model = bm.MortalityChange(
        innovations="normal", priors={"K_volatility": priors["k_volatility"]}
    )
    steps = model.sample_prior(small, 200, seed=1)["K"].diff("year")
    # This is the standard deviation of each step in a Brownian bridge of 19 steps.
    np.testing.assert_allclose(steps.std(SAMPLE), 0.2 * np.sqrt(18 / 19), rtol=0.2)


@pytest.mark.slow
def test_pymc_draws_from_the_prior_and_posterior_predictive(small, small_fit):
    with bm.LeeCarter().build(small):
        prior = pm.sample_prior_predictive(20, random_seed=1)
        some = small_fit.posterior.isel(draw=slice(50))
        after = pm.sample_posterior_predictive(some, random_seed=1, progressbar=False)
    assert prior["prior_predictive"]["deaths"].shape == (1, 20, 10, 20)
    np.testing.assert_allclose(
        after["posterior_predictive"]["deaths"].mean(SAMPLE), small.deaths, rtol=0.1
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bm.LeeCarter(priors={"k_drfit": bm.Prior("Normal")}), "Did you mean 'k_drift'"),
        (lambda: bm.LeeCarter(priors={"k_volatility": bm.Prior("Normal")}), "between 0 and inf"),
        (lambda: bm.Prior("Normal", sd=1), "mu, sigma"),
        (lambda: bm.Prior("Normal", sigma=-1), "positive"),
        (lambda: bm.LeeCarter(likelihood="poison"), "Did you mean 'poisson'"),
        (lambda: bm.LeeCarter(factors=0), "factors"),
        (lambda: bm.LeeCarter().fit(simulate(years=range(2000, 2002))), "3 years"),
        (lambda: bm.LeeCarter().fit(simulate(), draws=0), "draws"),
        (
            lambda: bm.LeeCarter(priors={"a": bm.Prior("Normal", mu=[1, 2])}).fit(simulate()),
            "one for each age",
        ),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_model_is_an_immutable_description():
    assert bm.LeeCarter() == bm.LeeCarter() != bm.LeeCarter(factors=2)
    with pytest.raises(dataclasses.FrozenInstanceError):
        bm.LeeCarter().likelihood = "binomial"
    for line in ("log m[x, t] = a[x] + b[x] k[t]", "b sums to 1", "k sums to 0", "k_drift ~"):
        assert line in str(bm.LeeCarter())


def test_data_and_life_tables_do_not_import_pymc():
    code = (
        "import sys, bayesmort as bm, bayesmort.cli;"
        "bm.life_table(bm.datasets.denmark().rates); sys.exit('pymc' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_every_public_name_resolves():
    assert all(getattr(bm, name) is not None for name in bm.__all__)
