"""DynamicTrend on deaths by cause."""

import numpy as np
import pytest
import xarray as xr
from by_cause import NAMES, moved, observed, true_rates
from support import SAMPLE

import bayesmort as bm
from bayesmort import catalog
from bayesmort.inference.nuts import sampler
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.run import Settings
from bayesmort.models.causes.plan import joined

pytestmark = pytest.mark.slow

QUICK = {"seed": 1, "draws": 100, "chains": 2, "progress": False}


def fitted(data, **options):
    return bm.DynamicTrend().fit(data, **QUICK | options)


def median_shares(result):
    return (result.cause_rates / result.rates).median(SAMPLE)


def true_shares(rates):
    return rates / rates.sum("cause")


@pytest.fixture(scope="module")
def fit():
    return fitted(observed(true_rates()))


def test_causes_add_up_to_the_all_cause_forecast(fit):
    alone = fitted(fit.data.sum_causes())
    xr.testing.assert_identical(fit.rates, alone.rates)
    xr.testing.assert_identical(fit.sum_causes().posterior, alone.posterior)
    future = fit.forecast(50, seed=2)
    xr.testing.assert_identical(future.rates, alone.forecast(50, seed=2).rates)
    views = fit.forecast(5, jump_off="observed", long_term_rate=0.01).scaled(0.9)
    for result in (fit, future, views):
        assert result.cause_rates.dims == (*SAMPLE, "cause", "age", "year")
        np.testing.assert_allclose(result.cause_rates.sum("cause"), result.rates, rtol=1e-12)


def test_shares_are_recovered_and_continued(fit):
    truth = true_shares(true_rates(years=range(1995, 2065)))
    assert abs(median_shares(fit) / truth - 1).max() < 0.04
    future = fit.forecast(50, seed=2)
    shares = future.cause_rates / future.rates
    low, high = shares.quantile([0.025, 0.975], SAMPLE)
    assert ((low < truth) & (truth < high)).all()
    assert low.min() > 0.01
    # The true shares move in straight lines. The forecast follows them, ever more slowly.
    last = median_shares(fit).sel(year=2014, drop=True)
    moves = (
        np.log(one.sel(year=2019) / last).mean("age") for one in (median_shares(future), truth)
    )
    followed = np.divide(*moves).sel(cause=["heart", "cancer"])
    assert ((followed > 0.3) & (followed < 1)).all()


def test_rare_and_absent_causes_in_two_sexes():
    ages = [0, 1, *range(5, 90, 10)]
    common = true_rates(ages, range(2003, 2015)) * xr.DataArray(
        [1, 1.5], {"sex": ["female", "male"]}
    )
    other = common.sel(cause="other", drop=True)
    extra = {
        "rare": 2e-4 * other,
        "prostate": 0.1 * other * (other["sex"] == "male"),
        "perinatal": 0 * other + 0.003 * (other["age"] == 0),
    }
    extra = xr.concat(extra.values(), "cause").assign_coords(cause=list(extra))
    rates = xr.concat([common.sel(cause=["heart", "other"]), extra], "cause")
    data = observed(rates, 5e4)
    assert (data.cause_deaths.sel(cause="rare") == 0).mean() > 0.8
    fit = fitted(data)
    future = fit.forecast(50, seed=1)
    by_cause = future.cause_rates
    assert by_cause.dims == (*SAMPLE, "cause", "sex", "age", "year")
    assert ((by_cause > 0) & np.isfinite(by_cause)).all()
    expected = (fit.cause_rates.mean(SAMPLE) * data.exposure).sum(["age", "year"])
    actual = data.cause_deaths.sum(["age", "year"])
    assert (abs(expected - actual) < 3 + 2 * actual**0.5).all()
    shares = median_shares(future)
    assert shares.sel(cause="prostate", sex="female", age=slice(45, None)).max() < 1e-4
    assert shares.sel(cause="perinatal", age=slice(45, None)).max() < 1e-3
    assert shares.sel(cause="perinatal", age=0).min() > 0.8


@pytest.mark.filterwarnings("ignore:Causes of death jump")
@pytest.mark.parametrize(("share", "tolerance"), [(0.3, 0.15), (1, 0.3)])
def test_a_named_reclassification_moves_the_shares_and_not_the_total(share, tolerance):
    rates = moved(true_rates(years=range(1995, 2025)), 2012, share)
    data = observed(rates.sel(year=slice(2014)))
    named = fitted(data.with_reclassification(2012))
    xr.testing.assert_identical(named.rates, fitted(data.sum_causes()).rates)
    assert abs(median_shares(named) - true_shares(rates)).max() < 0.015
    future = named.forecast(10, seed=1)
    assert abs(median_shares(future) - true_shares(rates)).max() < 0.04
    # The forecast is as certain as if the new classification had always been in use.
    always = fitted(observed(moved(true_rates(), 1995, share))).forecast(10, seed=1)
    spreads = [np.log(one.cause_rates).sel(cause="other").std(SAMPLE) for one in (future, always)]
    assert abs((spreads[0] / spreads[1]).mean() - 1) < tolerance


@pytest.mark.parametrize("last", [2021, 2024])
def test_a_pandemic_is_a_cause_that_fades(last):
    rates = true_rates(years=range(2005, last + 1))
    sizes = xr.DataArray([0.12, 0.14, 0.07, 0.02, 0.01], {"year": range(2020, 2025)})
    covid = rates.sum("cause") * sizes.reindex(year=rates["year"], fill_value=0)
    rates = xr.concat([rates, covid.expand_dims(cause=["covid"])], "cause")
    fit = fitted(observed(rates))
    assert abs(median_shares(fit) - true_shares(rates)).max() < 0.015
    future = fit.forecast(20, seed=1)
    covid = (future.cause_rates / future.rates).sel(cause="covid")
    assert covid.isel(year=slice(9, None)).quantile(0.9, SAMPLE).max() < 0.005
    later = true_shares(true_rates(years=range(2025, 2031)))
    assert abs(median_shares(future) - later).sel(year=2030).max() < 0.04
    again = fit.forecast(20, seed=1, shocks=True)
    assert (again.cause_rates / again.rates).sel(cause="covid", year=2040).max() > 0.05


@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
def test_censored_causes_and_later_years_without_causes():
    rates = true_rates(years=range(1995, 2017))
    table = observed(rates, 2000).to_dataset()
    deaths = table["cause_deaths"].sel(year=slice(2014))
    censored = xr.full_like(deaths, 5).where(deaths < 6)
    assert censored.notnull().sum() > 15
    exposure = table["exposure"].sel(year=slice(2014))
    data = bm.MortalityData(
        deaths.where(deaths > 5), exposure, table["age_width"], censored=censored
    )
    later = bm.MortalityData.from_dataset(table).sum_causes().regroup_ages([60, 75])
    fit = fitted(data.extend(later.sel(year=slice(2015, None))))
    assert abs(median_shares(fit) - true_shares(rates)).max() < 0.07
    assert np.isfinite(fit.forecast(3).cause_rates).all()


def test_a_fit_is_saved_and_exported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.data) == (fit.model, fit.data)
    xr.testing.assert_identical(loaded.cause_rates, fit.cause_rates)
    futures = (one.forecast(3, seed=1).cause_rates for one in (fit, loaded))
    xr.testing.assert_identical(*futures)
    exported = fit.to_arviz(prior_draws=10)
    for group in ("prior", "log_prior"):
        assert exported[group]["cause_level_volatility"].sizes["cause"] == 3


def test_countries_and_sexes_keep_their_own_shares():
    rates = true_rates([60, 70, 80], range(2012, 2023))
    rates = rates * xr.DataArray([1, 1.3], {"sex": ["female", "male"]})
    both = {"A": rates, "B": moved(rates, 2012, 0.5)}
    data = bm.concat({name: observed(one) for name, one in both.items()})
    model = bm.DynamicTrend(pool=False)
    fit = model.fit(data.with_reclassification(2016), **QUICK | {"draws": 20})
    for name, one in both.items():
        assert abs(median_shares(fit).sel(country=name) - true_shares(one)).max() < 0.02
    cured = fit.forecast(3, seed=1).without("heart", 0.5)
    np.testing.assert_allclose(cured.cause_probabilities(2024).sum("cause"), 1)


def test_a_fit_of_only_some_causes_is_refused():
    data = observed(true_rates())
    apart = bm.concat({name: data.sel(cause=name) for name in NAMES}, "group")
    for some in (data.sel(cause="heart"), data.sel(cause=["heart", "other"]), apart):
        with pytest.raises(bm.DataError, match=r"only the deaths from .*heart.*cause_rates"):
            fitted(some)


def test_causes_may_be_populations_under_another_name():
    data = observed(true_rates())
    parts = {name: data.sel(cause=name) for name in NAMES}
    with pytest.raises(bm.DataError, match='another name than "cause"'):
        bm.LeeCarter().mle(bm.concat(parts, "cause"))
    rates = bm.LeeCarter().mle(bm.concat(parts, "group")).rates
    assert abs(rates / true_rates().rename(cause="group") - 1).max() < 0.1


@pytest.mark.filterwarnings("ignore::bayesmort.DataWarning")
@pytest.mark.parametrize("recorded", [range(2009, 2025), range(1995, 2009)], ids=["begins", "ends"])
def test_a_cause_that_begins_or_ends_at_once_is_not_taken_for_a_trend(recorded):
    rates = true_rates(years=range(1995, 2025))
    new = 0.05 * rates.sum("cause") * rates["year"].isin(recorded)
    rates = xr.concat([rates, new.expand_dims(cause=["new"])], "cause")
    future = fitted(observed(rates.sel(year=slice(2014)))).forecast(10, seed=1)
    assert abs(median_shares(future) - true_shares(rates)).sel(cause="new").max() < 0.01
    shares = (future.cause_rates / future.rates).sel(cause="new")
    assert (shares.quantile(0.975, SAMPLE) < 2 * true_shares(rates).sel(cause="new") + 1e-3).all()


def test_loo_scores_all_causes_together(fit):
    assert bm.loo(fit).elpd == bm.loo(fit.sum_causes()).elpd


@pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning")
def test_a_backtest_scores_the_total_and_each_cause(fit):
    trend = bm.AgePeriodCohort([bm.Age(), bm.Drift()])
    models = {"causes": bm.DynamicTrend(), "trend": trend}
    result = bm.backtest(models, fit.data, 2009, 5, draws=100, chains=2, progress=False)
    assert (result.scores["error"] == "").all()
    assert result.by_cause.index.tolist() == [("causes", name) for name in sorted(NAMES)]
    assert len(result.cause_cells) == 3 * 6 * 5
    assert (result.by_cause["crps"] < 0.04).all()
    assert result.cause_cells["cover_95"].mean() > 0.9


def test_accuracy_compares_each_cause_with_its_own_deaths(fit):
    mape = bm.accuracy(fit.cause_rates, fit.data)["mape"]
    assert mape.sizes["cause"] == 3
    assert mape.max() < 5


def test_a_stack_has_causes_if_all_its_members_do(fit):
    future = fit.forecast(5, seed=1)
    weights = {"a": 1, "b": 1}
    both = bm.stack({"a": future, "b": future.without("heart")}, weights, seed=1)
    np.testing.assert_allclose(both.cause_rates.sum("cause"), both.rates)
    is_zero = (both.cause_rates.sel(cause="heart") == 0).all(["age", "year"])
    np.testing.assert_array_equal(is_zero, both.paths["member"] == "b")
    mixed = bm.stack({"a": future, "b": fit.sum_causes().forecast(5)}, weights)
    with pytest.raises(bm.DataError, match="needs causes of death"):
        _ = mixed.cause_rates


def test_a_fit_with_causes_is_a_reference_as_their_sum(fit):
    assert bm.Relational(fit) == bm.Relational(fit.sum_causes())
    scheme = observed(0.8 * true_rates(), 3000).sum_causes()
    assert np.isfinite(bm.Relational(fit).fit(scheme, **QUICK).forecast(2).rates).all()


@pytest.mark.parametrize("name", sorted(catalog.BY_NAME.keys() - {"dynamic-trend"}))
def test_other_models_say_how_to_add_causes_up(fit, name):
    with pytest.raises(bm.DataError, match=r"data\.sum_causes\(\)"):
        catalog.by_name(name).fit(fit.data)


@pytest.mark.long
def test_the_shares_are_those_of_exact_nuts():
    # This samples the model of engine="pymc" with our NUTS, since PyMC's compiling is very slow.
    rates = true_rates([60, 70, 80], range(2008, 2014)).sel(cause=["heart", "cancer"])
    data = observed(rates * xr.DataArray([2, 0.1], {"cause": rates["cause"]}), 3000)
    ours = fitted(data, draws=500, chains=4)
    plan = ours.model.compile(data).shares
    runs = [
        sampler.sample(
            Density(part.problem.builder()),
            Settings(500, progress=False),
            np.random.SeedSequence(i),
        )
        for i, part in enumerate(plan.parts)
    ]
    assert all(run.diagnostics.min_ess > 400 for run in runs)
    draws = [run.without_noise().posterior.drop_vars("predictor") for run in runs]
    exact = bm.Fit(ours.model, data, ours.idata.copy())
    exact.idata["posterior"] = joined(ours.sum_causes().posterior, plan.gather_draws(draws))
    for results in ((ours, exact), [fit.forecast(5, seed=1) for fit in (ours, exact)]):
        first, second = (np.log(one.cause_rates / one.rates).sel(cause="cancer") for one in results)
        assert (abs(first.mean(SAMPLE) - second.mean(SAMPLE)) < 0.2 * second.std(SAMPLE)).all()
        np.testing.assert_allclose(first.std(SAMPLE), second.std(SAMPLE), rtol=0.12)
