import numpy as np
import pytest
from scipy import stats

from bayesmort.likelihoods.families import LIKELIHOODS

DEATHS = np.array([0.0, 4, 10, 60])
PREDICTOR = -2.0
EXPOSURE = 100.0
CASES = {"poisson": (), "negative_binomial": (0.2,), "binomial": ()}


def test_densities_match_scipy():
    mean = EXPOSURE * np.exp(PREDICTOR)
    expected = {
        "poisson": stats.poisson.logpmf(DEATHS, mean),
        "negative_binomial": stats.nbinom.logpmf(DEATHS, 25, 25 / (25 + mean)),
        "binomial": stats.binom.logpmf(DEATHS, EXPOSURE + DEATHS / 2, 1 / (1 + np.exp(2))),
    }
    for name, arguments in CASES.items():
        actual = LIKELIHOODS[name].log_density(DEATHS, PREDICTOR, EXPOSURE, *arguments)
        np.testing.assert_allclose(actual, expected[name])


def test_fractional_deaths_are_not_truncated():
    assert LIKELIHOODS["poisson"].log_density(2.5, 0, 2.0) == pytest.approx(-1.4681, abs=5e-5)


@pytest.mark.parametrize("name", CASES)
def test_a_cell_without_exposure_counts_for_nothing(name):
    assert LIKELIHOODS[name].log_density(0.0, -3.0, 0.0, *CASES[name]) == pytest.approx(0)


@pytest.mark.parametrize("name", CASES)
def test_with_its_normalising_constant_each_is_a_distribution_with_the_rates_mean(name):
    likelihood = LIKELIHOODS[name]
    deaths = np.arange(150.0)
    rate = likelihood.rate(PREDICTOR)
    density = likelihood.log_density(deaths, PREDICTOR, EXPOSURE, *CASES[name])
    probability = np.exp(density + likelihood.normalising_constant(rate))
    assert probability.sum() == pytest.approx(1)
    assert probability @ deaths == pytest.approx(EXPOSURE * rate, rel=0.005)
    assert likelihood.link(rate) == pytest.approx(PREDICTOR)


@pytest.mark.parametrize("name", CASES)
def test_draws_have_the_stated_moments(name):
    likelihood = LIKELIHOODS[name]
    size = 200_000
    arguments = [np.full(size, value) for value in (PREDICTOR, EXPOSURE, *CASES[name])]
    draws = likelihood.draw(np.random.default_rng(0), *arguments)
    typical = EXPOSURE * likelihood.rate(PREDICTOR)
    mean, variance, _ = likelihood.moments(typical, PREDICTOR, EXPOSURE, *CASES[name])
    assert draws.mean() == pytest.approx(mean, rel=0.003)
    assert draws.var() == pytest.approx(variance, rel=0.015)
