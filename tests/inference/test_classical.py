"""Maximum likelihood against StMoMo 0.4.1 and Huybrechts, Pijls and Du Bois (2018)."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats
from support import changed, grid, lee_carter_rates

import bayesmort as bm

STMOMO = [
    ("LC_0_100", "log", bm.LeeCarter(), 28750.31, 251),
    ("LC", "log", bm.LeeCarter(), 11196.50, 119),
    ("LC", "logit", bm.LeeCarter(likelihood="binomial"), 11085.57, 119),
    ("APC", "log", bm.APC(), 6194.49, 162),
    ("H1", "log", bm.RenshawHaberman(), 2884.86, 197),
    ("Plat", "log", bm.Plat(), 2670.91, 211),
    ("CBD", "logit", bm.CBD(), 15951.08, 102),
    ("M6", "logit", bm.M6(), 3689.52, 179),
    ("M7", "logit", bm.M7(), 2405.44, 229),
    ("M8", "logit", bm.M8(), 3993.17, 180),
]


@pytest.fixture(scope="module")
def study(belgium):
    return belgium.sel(age=slice(0, 101), year=slice(1960, 2015), sex=["male", "female"])


@pytest.mark.parametrize(
    ("name", "link", "model", "deviance", "count"), STMOMO, ids=[r[0] for r in STMOMO]
)
def test_the_estimate_matches_stmomo(shared, country, name, link, model, deviance, count):
    fits = pd.read_csv(shared / "reference/stmomo_fits.csv.gz")
    rows = fits[(fits["model"].str.lower() == name.lower()) & (fits["link"] == link)]
    theirs = rows.set_index(["age", "year"]).to_xarray()
    included = theirs["included"] == 1
    men = country("ENW_male").sel(sex="male", age=theirs["age"].values)
    estimate = model.mle(bm.MortalityData(men.deaths.where(included), men.exposure))
    assert float(estimate.deviance) == pytest.approx(deviance, abs=0.01)
    assert estimate.n_parameters == count
    ours = estimate.rates if link == "log" else estimate.rates / (1 + estimate.rates / 2)
    np.testing.assert_allclose(ours.values[included], theirs["fitted"].values[included], rtol=1e-4)


def test_lee_carter_matches_the_belgian_study(study):
    estimate = bm.LeeCarter().mle(study)
    params = estimate.params
    np.testing.assert_allclose(estimate.loglik, [-27351.60, -23909.94], atol=0.005, rtol=0)
    np.testing.assert_allclose(estimate.bic, [56934.99, 50051.67], atol=0.005, rtol=0)
    np.testing.assert_allclose(params["a"].sel(age=65), [-3.70215, -4.43855], atol=5e-6, rtol=0)
    np.testing.assert_allclose(params["b"].sel(age=65), [0.011338, 0.010431], atol=5e-7, rtol=0)
    ends = params["k"].sel(year=[1960, 2015])
    np.testing.assert_allclose(ends, [[37.098, -56.289], [46.177, -47.099]], atol=5e-4, rtol=0)


def test_li_lee_matches_the_belgian_study(study):
    estimate = bm.LiLee().mle(study)
    np.testing.assert_allclose(estimate.loglik, [-25743.45, -24325.59], atol=0.005, rtol=0)
    np.testing.assert_allclose(estimate.bic, [55950.46, 53114.74], atol=0.005, rtol=0)


def test_a_fractional_count_is_not_truncated():
    data = bm.MortalityData(grid(2.5, [0, 1], [1, 2, 3]), grid(10, [0, 1], [1, 2, 3]))
    each = 2.5 * np.log(2.5) - 2.5 - np.log(3.3233509704478426)
    assert float(bm.AgePeriod().mle(data).loglik) == pytest.approx(6 * each)


def test_a_missing_year_has_no_estimate(small):
    estimate = bm.LeeCarter().mle(changed(small, deaths=({"year": 2000}, np.nan)))
    assert estimate.params["k"].isnull().values.tolist() == [year == 2000 for year in small.years]
    assert estimate.n_parameters == 10 + 10 + 19 - 2
    assert float(estimate.params["k"].sum()) == pytest.approx(0, abs=1e-8)


def test_the_negative_binomial_maximises_scipys_likelihood():
    rates = lee_carter_rates()
    rng = np.random.default_rng(0)
    exposure = xr.full_like(rates, 1e5)
    deaths = rates.copy(data=rng.poisson(exposure * rates * rng.gamma(100, 0.01, rates.shape)))
    estimate = bm.LeeCarter(likelihood="negative_binomial").mle(bm.MortalityData(deaths, exposure))
    mean = (exposure * estimate.rates).values

    def loss(spread):
        return -stats.nbinom.logpmf(deaths, spread**-2, 1 / (1 + mean * spread**2)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.01, 1))
    assert float(estimate.params["overdispersion"]) == pytest.approx(best.x, rel=1e-3)
    assert float(estimate.loglik) == pytest.approx(-best.fun)
    assert best.x == pytest.approx(0.1, abs=0.02)


def test_five_year_ages_share_cohorts_only_five_years_apart():
    ages, years = np.array([60, 65, 70]), np.arange(2000, 2008)
    positions = grid(bm.Cohort().axis(ages, years)[1], ages, years)
    assert positions.loc[60, 2000] == positions.loc[65, 2005]
    assert positions.loc[60, 2000] != positions.loc[65, 2001]


@pytest.mark.parametrize("model", [bm.LeeCarter(), bm.CBD()], ids=["poisson", "binomial"])
def test_residuals_add_up_to_the_deviance_and_have_the_sign_of_the_excess(small, model):
    estimate = model.mle(small)
    assert float((estimate.residuals() ** 2).sum()) == pytest.approx(float(estimate.deviance))
    np.testing.assert_allclose(estimate.residuals("pearson"), estimate.residuals(), atol=0.1)
    excess = small.deaths - small.exposure * estimate.rates
    assert (np.sign(estimate.residuals()) == np.sign(excess)).all()
