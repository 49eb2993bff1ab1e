import numpy as np
import pytest
import xarray as xr
from support import SAMPLE, from_rates, lee_carter_rates

import bayesmort as bm


def log_ratio(future, dim, first, second):
    rates = np.log(future.rates).mean("age")
    return rates.sel({dim: first}) - rates.sel({dim: second})


@pytest.mark.slow
@pytest.mark.long
def test_a_constant_ratio_stays_and_its_interval_stops_widening():
    rates = lee_carter_rates(years=range(1970, 2010))
    data = bm.concat({"low": from_rates(rates), "high": from_rates(1.5 * rates, seed=1)})
    # The true kappa is exactly zero. Under the default prior its volatility sinks so low that the
    # fit warns of a rare divergence, so this takes the warning's advice and tightens that prior.
    model = bm.LiLee(priors={"kappa_volatility": bm.Prior("LogNormal", mu=-3, sigma=0.3)})
    ratio = log_ratio(model.fit(data, seed=1).forecast(100, seed=1), "country", "high", "low")
    np.testing.assert_allclose(ratio.median(SAMPLE), 0.405, atol=0.01)
    width = ratio.quantile(0.95, SAMPLE) - ratio.quantile(0.05, SAMPLE)
    assert width[-10:].mean() < 1.15 * width[40:50].mean()


@pytest.mark.slow
@pytest.mark.long
def test_the_sex_ratio_settles_where_separate_fits_drift_apart(belgium):
    data = belgium.sel(age=slice(40, 89), year=slice(1960, None)).regroup_ages(range(40, 90, 5))
    late = {}
    width = {}
    for name, model in {"joint": bm.LiLee(), "separate": bm.LeeCarter()}.items():
        ratio = log_ratio(model.fit(data, seed=1).forecast(150, seed=1), "sex", "male", "female")
        late[name] = abs(ratio.median(SAMPLE)[-1] - ratio.median(SAMPLE)[-51])
        width[name] = ratio.std(SAMPLE)[-1]
    assert late["joint"] < min(0.01, late["separate"] / 3)
    assert width["joint"] < width["separate"] / 4


@pytest.fixture(scope="module")
def four(denmark):
    old = denmark.sel(age=slice(60, 89)).regroup_ages(range(60, 90, 5))
    shorter = old.sel(year=slice(1990, 2008))
    scaled = from_rates(1.2 * shorter.rates, 2e5)
    return bm.concat({"long": old, "short": scaled})


@pytest.mark.slow
@pytest.mark.long
def test_countries_and_sexes_with_histories_of_different_lengths(four, tmp_path):
    fit = bm.LiLee().fit(four, seed=1)
    assert fit.posterior["K"].dims == ("chain", "draw", "year")
    assert fit.posterior["kappa"].dims == ("chain", "draw", "country", "sex", "year")
    assert float(abs(np.log(fit.mean_rates() / four.rates)).mean()) < 0.025
    fit.save(tmp_path / "fit.nc")
    future = bm.load(tmp_path / "fit.nc").forecast(20, seed=1)
    last = np.log(future.rates).mean("age").sel(sex="male", year=2032)
    assert xr.corr(last.sel(country="long"), last.sel(country="short")) > 0.5
    assert bm.LiLee().mle(four).bic.dims == ("country", "sex")


def test_a_population_that_joins_late_makes_no_step_in_the_common_index():
    rates = lee_carter_rates(k=np.linspace(2, -2, 20))
    late = from_rates(2 * rates, noise=False).sel(year=slice(2000, None))
    estimate = bm.LiLee().mle(
        bm.concat({"A": from_rates(rates, 1e7), "B": from_rates(late.rates, 1e7)})
    )
    np.testing.assert_allclose(np.diff(estimate.params["K"]), -4 / 19, atol=0.1)


@pytest.mark.slow
def test_the_common_factor_keeps_the_pooled_trend(denmark):
    data = denmark.sel(age=slice(40, 89)).regroup_ages(range(40, 90, 5))
    posterior = bm.LiLee().fit(data, seed=1).posterior
    pooled = bm.LeeCarter().mle(data.sum_sexes())
    common = (posterior["B"] * posterior["K"]).mean(SAMPLE)
    expected = np.log(pooled.rates)
    slopes = [np.polyfit(data.years, surface.T, 1)[0].mean() for surface in (common, expected)]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.05)


def test_one_population_is_refused(small):
    with pytest.raises(bm.DataError, match="two or more populations"):
        bm.LiLee().fit(small)
