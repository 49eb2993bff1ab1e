from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from support import SAMPLE, changed, from_rates, grid, lee_carter_rates, simulate, standard_scores

import bayesmort as bm
from bayesmort.catalog import BY_NAME, PRESETS


@pytest.fixture(scope="module")
def men(denmark):
    return denmark.sel(sex="male", age=slice(65, 84), year=slice(1988, 2012))


# One preset of each kind is tested by default, and the others among the long tests.
REPRESENTATIVE = ("lee-carter", "renshaw-haberman", "cbd", "m6")
OTHERS = [name for name in PRESETS if name not in (*REPRESENTATIVE, "li-lee")]


@pytest.mark.parametrize(
    "name", [*REPRESENTATIVE, *(pytest.param(name, marks=pytest.mark.long) for name in OTHERS)]
)
@pytest.mark.slow
def test_every_preset_converges_near_its_classical_estimate_and_forecasts(men, name, tmp_path):
    model = BY_NAME[name]()
    fit = model.fit(men, seed=1)
    gap = np.log(fit.mean_rates() / men.rates) * np.sqrt(men.deaths)
    assert float((gap**2).mean()) < (4 if name == "age-period" else 2)
    fit.save(tmp_path / "fit.nc")
    future = bm.load(tmp_path / "fit.nc").forecast(30, seed=1)
    xr.testing.assert_identical(future.rates, fit.forecast(30, seed=1).rates)
    step = future.rates.isel(year=0).median(SAMPLE) / fit.mean_rates().isel(year=-1)
    np.testing.assert_allclose(step, 1, atol=0.15)
    spread = np.log(future.rates).std(SAMPLE).mean("age")
    assert spread[-1] > 1.5 * spread[0]


def test_overdispersion_is_recovered():
    rates = lee_carter_rates(range(60, 80))
    noisy = rates * np.random.default_rng(0).gamma(100, 0.01, rates.shape)
    fit = bm.LeeCarter(likelihood="negative_binomial").fit(from_rates(noisy), seed=1)
    assert fit.posterior["overdispersion"].mean() == pytest.approx(0.1, abs=0.012)
    future = fit.forecast(1, seed=1)
    extra = future.deaths(1e9, seed=1) / (1e9 * future.rates)
    assert extra.std() == pytest.approx(0.1, abs=0.012)


@pytest.mark.parametrize("likelihood", ["negative_binomial", "binomial"])
def test_fractional_deaths_under_each_likelihood(likelihood):
    rates = lee_carter_rates()
    fit = bm.LeeCarter(likelihood=likelihood).fit(from_rates(rates, 1e4, noise=False), seed=1)
    np.testing.assert_allclose(fit.mean_rates(), rates, rtol=0.04)


def test_the_binomial_refuses_more_deaths_than_lives(small):
    with pytest.raises(bm.DataError, match="age 79 in 2000"):
        bm.CBD().fit(changed(small, exposure=({"age": 79, "year": 2000}, 1)))


@pytest.mark.slow
@pytest.mark.long
def test_correlated_indices_are_recovered_and_forecast():
    rng = np.random.default_rng(0)
    ages = np.arange(60, 80)
    first, other = rng.normal(size=(2, 120))
    level = (0.02 * first).cumsum() - 4
    slope = (0.001 * (0.8 * first + 0.6 * other)).cumsum() + 0.1
    rates = grid(np.exp(level + np.outer(ages - ages.mean(), slope)), ages, range(1900, 2020))
    paths = bm.CBD(likelihood="poisson").fit(from_rates(rates, 1e7), seed=1).forecast(1, 1).paths
    steps = paths[["level", "slope"]].diff("year").isel(year=-1)
    truth = np.corrcoef(np.diff(level), np.diff(slope))[0, 1]
    assert xr.corr(steps["level"], steps["slope"]) == pytest.approx(truth, abs=0.04)


@pytest.mark.slow
@pytest.mark.long
def test_arima_parameters_are_recovered():
    steps = lfilter([1, 0.5], [1, -0.6], np.random.default_rng(0).normal(0, 0.05, 150))
    data = simulate(1e8, ages=range(70, 74), years=range(1850, 2000), k=(steps - 0.02).cumsum())
    posterior = bm.LeeCarter(index=bm.ARIMA(1, 1, 1)).fit(data, seed=1).posterior
    for name, truth in {"k_ar": 0.6, "k_ma": 0.5, "k_volatility": 0.05}.items():
        assert abs(posterior[name].mean() - truth) < 3 * posterior[name].std() < 0.7 * truth


def test_rare_cohorts_are_shrunk_and_new_ones_forecast(men):
    fit = bm.APC().fit(men, seed=1)
    estimate = bm.APC().mle(men)
    gamma = fit.posterior["gamma"]
    roughness = [
        abs(g.diff("cohort")).mean() for g in (gamma.mean(SAMPLE), estimate.params["gamma"])
    ]
    assert roughness[0] < 0.7 * roughness[1]
    np.testing.assert_allclose(gamma.sum("cohort"), 0, atol=1e-9)
    np.testing.assert_allclose((gamma * gamma["cohort"]).sum("cohort"), 0, atol=1e-6)
    spread = fit.forecast(10, seed=1).paths["gamma"].std(SAMPLE)
    assert spread.sel(cohort=2022 - 65) > spread.sel(cohort=2012 - 65) > spread.sel(cohort=1925)


@pytest.mark.slow
@pytest.mark.long
def test_a_cohort_model_gives_the_same_rates_under_three_seeds(men):
    first, *others = (bm.RenshawHaberman().fit(men, seed=s).rates[..., ::4, ::4] for s in (1, 2, 3))
    for other in others:
        assert standard_scores(first, other).max() < 4


def test_grouped_ages_with_a_cohort_term(men):
    fit = bm.APC().fit(men.regroup_ages(range(65, 85, 5)), seed=1)
    assert fit.forecast(3, seed=1).paths["gamma"]["cohort"].values.tolist() == list(
        range(1908, 1951)
    )


def test_a_loading_that_sums_to_zero_is_still_identified():
    ages = range(70, 80)
    years = range(1990, 2010)
    rates = grid(
        np.exp(-4 + np.outer(np.linspace(-1, 1, 10), np.linspace(-0.3, 0.3, 20))), ages, years
    )
    np.testing.assert_allclose(
        bm.LeeCarter().fit(from_rates(rates), seed=1).mean_rates(), rates, rtol=0.04
    )


@dataclass(frozen=True)
class Hump(bm.Shape):
    peak: float

    def values(self, ages):
        return np.exp(-(((ages - self.peak) / 5) ** 2))


@pytest.mark.slow
@pytest.mark.long
def test_a_users_own_model_needs_no_more_code(men, tmp_path):
    terms = [
        bm.Age(),
        bm.Period("trend", bm.Smooth("pace", knots=4)),
        bm.Period("bump", Hump(70), bm.AR()),
        bm.Cohort("birth"),
    ]
    model = bm.AgePeriodCohort(terms, name="Mine")
    assert "a[x] + pace[x] trend[t] + Hump(x) bump[t] + birth[t - x]" in str(model)
    model.fit(men.sel(age=slice(None, 78), year=slice(1995, None)), seed=1).save(
        tmp_path / "fit.nc"
    )
    fit = bm.load(tmp_path / "fit.nc")
    assert fit.model == model
    assert np.isfinite(fit.forecast(5).life_expectancy(65)).all()
    assert set(model.parameters()) <= set(fit.posterior)


@pytest.mark.parametrize("name", [*PRESETS, "mortality-change", "mortality-change-2"])
def test_the_printed_priors_are_the_models_own(name, denmark):
    model = BY_NAME[name]()
    data = denmark.sel(age=slice(60, 89))
    built = model.build(data if model.joint else data.sel(sex="male"))
    scalar_priors = {rv.name for rv in built.free_RVs if rv.owner.op.ndim_supp == 0}
    assert scalar_priors == set(model.parameters())


def test_prior_deaths_are_missing_just_where_the_data_are(denmark):
    """The model stacks its separate fits by sex, whereas the data lead with the country."""
    both = denmark.sel(age=slice(70, 74), year=slice(2001, None))
    data = bm.concat({"long": both, "short": both.sel(year=slice(2004, None))})
    missing = bm.ShapeInvariant().sample_prior(data, 2, seed=1)["deaths"].isnull()
    assert (missing == data.deaths.isnull()).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([bm.Age()], "cannot forecast"),
        ([bm.Period("k", bm.Free()), bm.Period("k2", bm.Free())], "'b' is taken"),
        ([bm.Period("year")], "'year' is taken"),
        ([bm.Age(), bm.Period("k"), bm.Period("K", shared=True)], "shared period terms before"),
    ],
)
def test_a_faulty_composition_is_explained(terms, message):
    with pytest.raises(ValueError, match=message):
        bm.AgePeriodCohort(terms)
