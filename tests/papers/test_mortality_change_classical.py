"""The classical estimate of the NIG and the classical forecast of Mitchell et al. (2011)."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import SAMPLE, from_rates, grid

import bayesmort as bm
from bayesmort.priors.dynamics import nig
from bayesmort.priors.dynamics.nig_estimate import maximum_likelihood

HEAVY = stats.norminvgauss(0.4, 0.15, -0.05, 0.1)


def scipy_nig(mu, delta, theta, lam):
    width = np.sqrt(lam)
    return stats.norminvgauss(width * np.sqrt(lam / theta**2 + mu**2), mu * width, delta, width)


def fitted_nig(params, index="k"):
    return [float(params[f"{index}_{role}"]) for role in nig.PARAMETERS]


def population(seed, size=1):
    rng = np.random.default_rng(seed)
    k, k2 = size * HEAVY.rvs((2, 100), rng)
    changes = np.outer(np.linspace(0.4, 0.1, 5), k) + np.outer(np.linspace(-0.1, 0.1, 5), k2)
    changes += rng.normal(-0.01, 0.01, changes.shape)
    return from_rates(grid(np.exp(changes.cumsum(1) - 5), range(50, 75, 5), range(1920, 2020)), 1e7)


@pytest.fixture(scope="module")
def pair():
    return bm.concat({"A": population(0), "B": population(1, size=0.3)})


@pytest.fixture(scope="module")
def estimate(pair):
    return bm.MortalityChange(factors=2).mle(pair)


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_the_nig_is_scipys_maximum(unit):
    sample = HEAVY.rvs(200, np.random.default_rng(0)) + 1
    ours = scipy_nig(*maximum_likelihood(unit * sample))
    theirs = stats.norminvgauss.fit(sample)
    np.testing.assert_allclose(np.divide(ours.args, [1, 1, unit, unit]), theirs, rtol=2e-3)


def test_a_light_tailed_sample_gets_a_nearly_normal_nig():
    sample = np.linspace(-1, 1, 50)
    draws = nig.draw(np.random.default_rng(0), *maximum_likelihood(sample), 5000)
    assert stats.kstest(draws, stats.norm(0, sample.std()).cdf).pvalue > 0.001


@pytest.mark.parametrize("index", ["k", "k2"])
def test_the_estimate_keeps_each_indexs_nig(estimate, index):
    params = estimate.params.sel(country="B")
    k = params[index].values[1:]
    kept = scipy_nig(*fitted_nig(params, index)).logpdf(k).sum()
    # SciPy's search can stop short of the maximum.
    assert kept > stats.norminvgauss.logpdf(k, *stats.norminvgauss.fit(k)).sum() - 1e-6
    expected = stats.norm.logpdf(k, *stats.norm.fit(k)).sum(), kept
    np.testing.assert_allclose(estimate.index_loglik.sel(index=index, country="B"), expected)


@pytest.mark.parametrize("country", ["A", "B"])
def test_ten_years_on_the_forecast_is_the_papers_sum_of_nigs_and_normals(estimate, country):
    future = estimate.forecast(10, seed=1, draws=4000)
    params = estimate.params.sel(country=country)
    moved = np.log(future.rates.sel(year=2029) / estimate.data.rates.sel(year=2019))
    errors = moved.sel(country=country) - 10 * params["alpha"]
    sums = []
    for index, loading in (("k", "beta"), ("k2", "beta2")):
        total = future.paths[index].sel(country=country, year=future.years).sum("year")
        mu, delta, theta, lam = fitted_nig(params, index)
        exact = scipy_nig(mu, 10 * delta, 10 * theta, 100 * lam).rvs(40_000, 0)
        assert stats.ks_2samp(total.values.ravel(), exact).pvalue > 0.001
        errors = errors - params[loading] * total
        sums.append(total.values.ravel())
    scores = errors / (np.sqrt(10) * params["sigma"])
    assert stats.kstest(scores.values.ravel(), "norm").pvalue > 0.001
    assert stats.spearmanr(*sums).pvalue > 0.001


@pytest.mark.parametrize(
    ("code", "origin", "age", "published"),
    [("DNK", 1989, 55, (-5.04, -4.35)), ("SWE", 1990, 65, (-4.53, -3.91))],
)
def test_the_papers_two_factor_intervals(country, code, origin, age, published):
    both = country(code).sel(age=slice(0, 99), year=slice(1900, origin)).sum_sexes()
    estimate = bm.MortalityChange(factors=2).mle(both.regroup_ages([0, 1, *range(5, 100, 5)]))
    rates = estimate.forecast(20, seed=1, draws=4000).rates.sel(age=age, year=origin + 20)
    # Table 6. The Monte Carlo error of a bound is about 0.007.
    np.testing.assert_allclose(np.log(rates.quantile([0.025, 0.975])), published, atol=0.025)


def test_a_normal_index_gives_a_lognormal_rate():
    data = population(0)
    estimate = bm.MortalityChange(innovations="normal").mle(data)
    future = estimate.forecast(4, seed=1, draws=4000)
    changes = np.log(data.rates).diff("year")
    # The decomposition only splits each age's variance between the index and the error.
    centre = np.log(data.rates.sel(year=2019)) + 4 * changes.mean("year")
    scores = (np.log(future.rates.sel(year=2023)) - centre) / (2 * changes.std("year"))
    for age in data.ages:
        assert stats.kstest(scores.sel(age=age).values.ravel(), "norm").pvalue > 0.001
    assert "independent normal indices" in repr(future)


def test_the_forecast_is_like_any_other(estimate):
    future = pickle.loads(pickle.dumps(estimate)).forecast(3, seed=1, draws=20)
    xr.testing.assert_identical(future.rates, estimate.forecast(3, seed=1, draws=20).rates)
    assert future.rates.dims == (*SAMPLE, "country", "age", "year")
    np.testing.assert_allclose(future.joined_rates()[0, 0, ..., :-3], estimate.rates)
    assert np.isfinite(future.annuity(50, 0.03, term=3)).all()


def test_constant_rates_stay_constant():
    data = from_rates(grid(0.02, range(70, 74), range(2000, 2005)), noise=False)
    with np.errstate(divide="ignore"):  # A perfect fit has an infinite likelihood.
        estimate = bm.MortalityChange().mle(data)
    np.testing.assert_allclose(estimate.forecast(5, seed=1).rates, 0.02)


def test_what_the_paper_lacks_is_refused(estimate):
    for option in ({"bootstrap": "parametric"}, {"orders": "auto"}, {"intercept": True}):
        with pytest.raises(ValueError, match=f"Leave .*{next(iter(option))}"):
            estimate.forecast(**option)
    with pytest.raises(ValueError, match='"nig" or "normal"'):
        bm.MortalityChange(innovations="student_t").mle(population(0)).forecast()
