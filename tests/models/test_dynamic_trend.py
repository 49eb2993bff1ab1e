import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import SAMPLE, changed, from_rates, lee_carter_rates

import bayesmort as bm
from bayesmort.components.priors import POSITIVE, Parameter, around

MODEL = bm.DynamicTrend()


@pytest.fixture(scope="module")
def grouped(denmark):
    data = denmark.regroup_ages([0, 1, *range(5, 100, 10), 99])
    return changed(data, deaths=({"year": 1990}, np.nan))


@pytest.fixture(scope="module")
def fit(grouped):
    return MODEL.fit(grouped, seed=1)


def test_importance_sampling_finds_a_known_posterior(small):
    hyper = MODEL._hyperparameters(dict.fromkeys("xy", Parameter.of(around(1, 1), POSITIVE)))

    def log_likelihood(values):
        return stats.norm(2, 0.2).logpdf(np.log(values["x"] * values["y"]))

    hyper.maximise(log_likelihood)
    logs, weights = hyper.sample(log_likelihood, 4000, np.random.default_rng(0))
    covariance = np.linalg.inv(np.eye(2) + 25)
    np.testing.assert_allclose(logs.mean(0), covariance @ [50, 50], atol=0.12)
    np.testing.assert_allclose(np.cov(logs.T), covariance, rtol=0.2)
    assert weights["importance_ess"] >= 400
    assert weights["pareto_k"] < 0.5


def test_poor_weights_fail_the_diagnostics(fit):
    idata = fit.idata.copy(deep=True)
    idata["sample_stats"]["pareto_k"] = 0.9
    diagnostics = bm.Fit(MODEL, fit.data, idata).diagnostics
    assert not diagnostics.ok
    assert "importance weights" in repr(diagnostics)


def test_it_fits_grouped_ages_and_missing_years(fit, grouped):
    assert 0.6 < fit.residuals("pearson").std() < 1.1
    spread = np.log(fit.rates).sel(age=75).std(SAMPLE)
    assert (spread.sel(year=1990) > 1.3 * spread.sel(year=1995)).all()
    assert "Laplace" in fit.idata.attrs["method"]


def test_at_50_years_the_profile_is_plausible_and_the_sexes_stay_together(fit):
    future = fit.forecast(50, seed=1)
    last = np.log(future.rates).isel(year=-1)
    assert (last.median(SAMPLE).sel(age=slice(25, None)).diff("age") > 0).all()
    low, high = future.life_expectancy(0).isel(year=-1).quantile([0.025, 0.975], SAMPLE)
    assert ((high - low > 4) & (high - low < 16)).all()
    assert xr.corr(last.sel(sex="male"), last.sel(sex="female"), SAMPLE).min() > 0.7


def test_a_saved_fit_forecasts_alike(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(*(one.forecast(3, seed=1).rates for one in (fit, loaded)))
    assert repr(loaded.diagnostics) == repr(fit.diagnostics)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.ShockWarning")
@pytest.mark.parametrize("shocks", ["auto", None])
def test_a_last_bad_year_does_not_move_the_trend(shocks):
    rates = lee_carter_rates(k=-0.2 * np.arange(20))
    data = from_rates(rates * (1 + 0.25 * (rates["year"] == 2009)))
    fit = bm.DynamicTrend(shocks=shocks).fit(data, seed=1)
    expected = rates.isel(year=-1) ** 2 / rates.isel(year=-2)
    assert np.log(fit.forecast(1, seed=1).rates / expected).mean() == pytest.approx(0, abs=0.04)
    if shocks:
        excess = fit.excess_deaths().sum("age").mean()
        assert excess == pytest.approx(0.25e5 * float(rates.isel(year=-1).sum()), rel=0.15)


@pytest.mark.slow
def test_without_pooling_the_futures_are_independent(grouped):
    model = bm.DynamicTrend(pool=False, priors={"level_volatility": around(0.05, 0.01)})
    fit = model.fit(grouped.sel(age=slice(65, None), year=slice(2000, None)), seed=1)
    assert fit.posterior["level_volatility"].mean() == pytest.approx(0.05, rel=0.02)
    last = np.log(fit.forecast(20, seed=1).rates).isel(age=1, year=-1)
    assert abs(xr.corr(last.sel(sex="male"), last.sel(sex="female"))) < 0.06


def test_the_pymc_model_observes_counts(grouped):
    for data in (grouped, grouped.sel(sex="male")):
        model = bm.DynamicTrend(shocks=[1993]).build(data)
        assert [variable.name for variable in model.observed_RVs] == ["deaths"]
        terms = model.compile_logp(sum=False, mode="FAST_COMPILE")(model.initial_point())
        assert all(np.isfinite(term).all() for term in terms)


def test_what_it_cannot_do_is_said(fit, grouped):
    with pytest.raises(TypeError, match="no classical estimate"):
        MODEL.mle(grouped)
    with pytest.raises(ValueError, match="drift_years"):
        fit.forecast(5, drift_years=10)


@pytest.mark.filterwarnings("error:The data span")
def test_a_very_long_record_is_warned_of_before_the_fit():
    with pytest.raises(UserWarning, match="span 149 years"):
        MODEL.fit(from_rates(lee_carter_rates(years=range(1860, 2010))))
