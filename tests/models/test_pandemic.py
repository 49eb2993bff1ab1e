"""The default model through COVID-19, and excess deaths."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile import Mode
from support import SAMPLE, from_rates, lee_carter_rates

import bayesmort as bm
from bayesmort.terms.gaussian import Cells
from bayesmort.terms.shocks.shock import Shock

MODEL = bm.DynamicTrend()
FEW = {"seed": 1, "draws": 150}
PANDEMIC = [2020, 2021, 2022]
YEARS = np.arange(1995, 2024)
CALM = lee_carter_rates(years=YEARS, k=np.zeros(len(YEARS))) * np.exp(-0.018 * (YEARS - 2010))


def simulated(excess):
    """Return data whose log rates are raised by these amounts from 2020."""
    return from_rates(CALM * np.exp(np.append(np.zeros(25), excess)), 1e6)


def total(fit, years=None, **options):
    return fit.excess_deaths(years, sum_over=[*fit.data.population_dims, "age"], **options)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(simulated([0.15, 0.18, 0.12, 0.08]), seed=1, draws=500)


@pytest.fixture(scope="module")
def dutch(country):
    return country("NLD").sel(age=slice(60, None), year=slice(1970, 2023))


def test_the_excess_follows_an_autoregression_with_fading_surprises():
    cells = Cells(np.array([70]), np.arange(2018, 2025))
    given = {"size": 0.1, "persistence": 0.5}
    covariance = Shock(pandemic=(2020, 2021, 2022, 2023, 2024)).covariance(cells, given)
    variances = [1]
    for new in (1, 1, 0.4, 0.24):
        variances.append(0.5**2 * variances[-1] + new**2)
    np.testing.assert_allclose(covariance.diagonal() / covariance[0, 0], variances)
    assert np.sqrt(covariance[0, 0]) == pytest.approx(0.1, rel=0.02)
    assert covariance[1, 3] == pytest.approx(0.5**2 * covariance[1, 1])


def test_excess_deaths_are_the_observed_less_the_expected_and_cover_the_truth(fit):
    excess = fit.excess_deaths()
    assert excess["year"].values.tolist() == [*PANDEMIC, 2023]
    np.testing.assert_allclose(
        (excess + fit.expected_deaths()).mean(SAMPLE), fit.data.deaths[:, -4:]
    )
    true = (fit.data.deaths.sum("age") / (1e6 * CALM).sum("age") - 1).sel(year=excess["year"])
    low, high = total(fit, share=True).quantile([0.025, 0.975], SAMPLE)
    assert ((low < true) & (true < high) & (high - low < true + 0.05)).all()
    assert abs(total(fit, [2005, 2018], share=True).median(SAMPLE)).max() < 0.01


def test_the_forecast_continues_the_excess_at_its_estimated_persistence(fit):
    gone = bm.Aftermath(half_life=0)
    ours, without = (fit.forecast(30, seed=1, aftermath=view).rates for view in (None, gone))
    left = np.log(ours / without).mean("age")
    last = fit.posterior["shock"].sel(shock_year=2023, age=CALM["age"]).mean("age")
    for ahead in (1, 3):
        expected = (last * fit.posterior["shock_persistence"] ** ahead).mean()
        assert float(left.sel(year=2023 + ahead).mean()) == pytest.approx(
            float(expected), abs=0.003
        )
    assert abs(left.sel(year=2053)).quantile(0.9) < 0.01


def test_the_pandemic_may_be_a_deficit_or_nothing():
    for size in (-0.08, 0):
        share = total(
            MODEL.fit(simulated([size, size, size, size / 2]), **FEW), PANDEMIC, share=True
        )
        np.testing.assert_allclose(share.median(SAMPLE), np.expm1(size), atol=0.02)


def test_the_pandemics_priors_can_be_replaced_and_saved(tmp_path):
    prior = bm.Prior("Beta", alpha=900, beta=100)
    model = bm.DynamicTrend(priors={"shock_persistence": prior})
    model.fit(simulated([0.1] * 4), **FEW).save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert float(loaded.posterior["shock_persistence"].mean()) == pytest.approx(0.9, abs=0.01)
    assert "aftermath" in loaded.forecast(2, seed=1).paths


@pytest.mark.filterwarnings("ignore::bayesmort.ShockWarning")
def test_a_model_that_takes_the_pandemic_for_trend_gives_no_excess_for_it():
    fit = bm.DynamicTrend(shocks=[2020]).fit(simulated([0.1] * 4), **FEW)
    assert fit.excess_deaths()["year"].values.tolist() == [2020, 2023]
    with pytest.raises(ValueError, match="takes 2021 for trend"):
        fit.excess_deaths([2021])
    with pytest.raises(bm.DataError, match="no year 2030"):
        fit.excess_deaths(2030)


@pytest.mark.slow
def test_the_dutch_excess_is_near_that_over_the_trend(dutch):
    excess = total(MODEL.fit(dutch, **FEW)).median(SAMPLE)
    np.testing.assert_allclose(excess, [12_600, 12_600, 10_100, 7_900], rtol=0.45)


@pytest.mark.slow
def test_a_short_record_does_not_turn_the_pandemic_into_a_break(country):
    data = country("USA").sel(age=slice(55, 94), year=slice(2000, None))
    data = data.regroup_ages(range(55, 95, 5))
    lines = np.log(data.rates.sel(year=slice(2010, 2019))).polyfit("year", 1)
    during = data.sel(year=PANDEMIC)
    rates = np.exp(xr.polyval(during.deaths["year"], lines["polyfit_coefficients"]))
    over_the_trend = float((during.deaths - rates * during.exposure).sum())
    excess = total(MODEL.fit(data, **FEW), PANDEMIC).sum("year").median()
    assert float(excess) == pytest.approx(over_the_trend, rel=0.25)


@pytest.mark.parametrize(("shocks", "paused"), [("auto", PANDEMIC), (None, [])])
def test_the_prior_has_no_breaks_where_the_pandemic_is_estimated(shocks, paused):
    data = simulated(np.zeros(4)).sel(year=slice(2016, None))
    breaks = bm.Breaks(slope_share=1e-6, level_damping=1)
    model = bm.AgePeriodCohort([bm.Age(), breaks], shocks=shocks)
    in_numpy = model.sample_prior(data, 200, seed=1)["breaks"].values
    in_pymc = pm.draw(model.build(data)["breaks"], 200, 1, mode=Mode("py", None))
    for paths in (in_numpy, in_pymc):
        steps = np.median(abs(np.diff(paths.reshape(-1, len(data.years)))), 0)
        assert data.years[1:][steps < steps.max() / 20].tolist() == paused


@pytest.mark.slow
@pytest.mark.parametrize("code", ["FRA", "AUT", "PRT", "DNK", "JPN"])
def test_countries_with_a_faint_pandemic_have_an_excess(country, code):
    data = country(code).sel(age=slice(60, None), year=slice(1995, 2023))
    assert total(MODEL.fit(data, **FEW), 2022).quantile(0.05) > 0


@pytest.mark.slow
def test_australia_has_an_excess_in_2022(shared):
    data = bm.read_table(shared / "data/formats/hmd_weekly/AUSstmfout.csv")
    fit = MODEL.fit(data.sel(sex=["female", "male"], year=slice(2022)), **FEW)
    assert float(total(fit, 2022).median()) == pytest.approx(20_000, rel=0.45)


def test_one_more_year_revises_a_dutch_womans_pension_little(dutch):
    values = []
    for end in (2021, 2022):
        fit = MODEL.fit(dutch.sel(sex="female", year=slice(end)), seed=1, draws=500)
        assert fit.shock_probability.sel(year=2020) == 1
        values.append(fit.forecast(50, seed=1).annuity(65, 0.03).sel(year=2024).median())
    assert float(values[1] / values[0]) == pytest.approx(1, abs=0.007)


def test_swedens_mild_2019_is_no_shock(country):
    data = country("SWE").sel(year=slice(1995, None)).with_open_age(90)
    fit = MODEL.fit(data.regroup_ages([0, 1, *range(5, 95, 5)]), **FEW)
    assert fit.shock_years.min() == 2020
