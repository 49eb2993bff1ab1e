"""The banded algebra, the field's kernels and the Laplace engine's helpers, against references."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, special, stats

import bayesmort as bm
from bayesmort.data.domain import Domain
from bayesmort.data.observations import Observations
from bayesmort.inference.covariogram import covariogram
from bayesmort.inference.laplace.cholesky.banded import States
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.inference.laplace.hyperparameters.importance import HyperPosterior
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.terms.assembly import futures
from bayesmort.terms.assembly.draw_groups import nearby
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.gaussian import Cells

AGES = np.array([0, 1, 5, 10])
YEARS = np.arange(2000, 2005)
OBSERVATIONS = Observations(
    np.full((4, 5), 30.0), np.full((4, 5), 3000.0), Domain(AGES, np.ones(4), YEARS)
)
VALUES = {"scale": 0.3, "age_range": 6.0, "year_range": 3.0}
VALUES |= {"alpha": 0.7, "beta": 0.8, "delta": 0.6, "power": 1.3, "nugget": 0.1}
KERNELS = ["exponential", "matern", "gneiting", "stable"]


def dense_covariance(kernel, years=YEARS, values=VALUES):
    """Return the kernel's covariance matrix, with the cells ordered period by period."""
    year, age = (axis.ravel() for axis in np.meshgrid(years, AGES, indexing="ij"))
    return kernel.at(*(np.abs(np.subtract.outer(a, a)) for a in (age, year)), values)


def draws_of(field, count, /, **variables):
    """Return a posterior of these variables, with the field's hyperparameters at `VALUES`."""
    shape = 1, count
    named = {f"field_{k}": np.full(shape, VALUES[k]) for k in field.kernel.priors()}
    scalars = {name: (("chain", "draw"), values) for name, values in named.items()}
    return xr.Dataset(scalars | variables, {"age": AGES, "year": YEARS})


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_banded_factor_equals_the_dense_one(kernel):
    field = bm.Field(kernel, lags=4)
    rng = np.random.default_rng(0)
    weight = rng.uniform(0, 30, (5, 4)) * (rng.random((5, 4)) > 0.2)
    states = States(field.process(Cells(AGES, YEARS), VALUES), weight)
    prior = dense_covariance(field.kernel)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(weight.ravel()))
    actual = states.backward(states.forward(np.eye(20).reshape(5, 4, 20))).reshape(20, 20)
    np.testing.assert_allclose(actual, covariance, atol=1e-10)
    np.testing.assert_allclose(states.variances().ravel(), covariance.diagonal())
    shrinkage = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(prior)[1]
    assert states.log_shrinkage == pytest.approx(shrinkage / 2)


@pytest.mark.parametrize("lags", [1, 2])
def test_vecchia_keeps_the_covariance_up_to_its_order(lags):
    field = bm.Field("gneiting", lags)
    states = States(field.process(Cells(AGES, YEARS), VALUES), np.zeros((5, 4)))
    actual = states.backward(states.forward(np.eye(20).reshape(5, 4, 20))).reshape(20, 20)
    near = np.abs(np.subtract.outer(*[np.arange(20) // 4] * 2)) <= lags
    np.testing.assert_allclose(actual[near], dense_covariance(field.kernel)[near])
    np.testing.assert_allclose(states.variances(), actual.diagonal().reshape(5, 4))
    assert not np.allclose(actual, dense_covariance(field.kernel))


@pytest.mark.parametrize("kernel", KERNELS)
def test_simulations_have_the_kriging_mean_and_covariance(kernel):
    field = bm.Field(kernel, lags=7)
    rng = np.random.default_rng(2)
    count = 40_000
    past = rng.normal(0, 0.3, (4, 5))
    surfaces = ("chain", "draw", "age", "year"), np.tile(past, (1, count, 1, 1))
    request = ForecastRequest(OBSERVATIONS, np.arange(2005, 2008), rng)
    extended = futures.extend([field], draws_of(field, count, field=surfaces), request)
    paths = extended["field"].values[0]
    assert (paths[..., :5] == past).all()
    future = paths[..., 5:].mT.reshape(count, -1)
    joint = dense_covariance(field.kernel, np.arange(2000, 2008))
    gain = linalg.solve(joint[:20, :20], joint[:20, 20:]).T
    np.testing.assert_allclose(future.mean(0), gain @ past.T.ravel(), atol=4 * 0.32 / count**0.5)
    covariance = joint[20:, 20:] - gain @ joint[:20, 20:]
    np.testing.assert_allclose(np.cov(future.T), covariance, atol=4 * 0.1 * (2 / count) ** 0.5)


def test_a_distant_forecast_reverts_to_the_prior():
    field = bm.Field()
    rng = np.random.default_rng(3)
    surfaces = ("chain", "draw", "age", "year"), np.ones((1, 8000, 4, 5))
    request = ForecastRequest(OBSERVATIONS, np.arange(2005, 2045), rng)
    extended = futures.extend([field], draws_of(field, 8000, field=surfaces), request)
    last = extended["field"].values[..., -1]
    assert last.mean() == pytest.approx(0, abs=0.015)
    assert last.std() == pytest.approx(0.3, rel=0.03)


@pytest.mark.parametrize(("deaths", "exposure"), [(0, 50), (2.5, 200), (900, 1e5), (5e4, 4e6)])
def test_a_likelihood_averaged_over_a_normal_equals_its_integral(deaths, exposure):
    poisson = LIKELIHOODS["poisson"]
    mean = np.log(0.01)
    at = np.linspace(mean - 1, mean + 1, 20001)
    density = np.exp(poisson.log_density(deaths, at, exposure)) * stats.norm(mean, 0.1).pdf(at)
    expected = np.log(integrate.trapezoid(density, at))
    assert poisson.averaged(deaths, mean, 0.1, exposure) == pytest.approx(expected, abs=1e-4)


FRACTION = st.floats(0.01, 1)
RANGE = st.floats(0.3, 100)


@given(FRACTION, st.floats(0, 1), st.floats(0, 5), RANGE, RANGE, st.sampled_from([0.5, 1.5, 2.5]))
def test_gneitings_kernel_is_positive_definite(alpha, beta, delta, over_age, over_time, smoothness):
    values = {"alpha": alpha, "beta": beta, "delta": delta, "scale": 1}
    values |= {"age_range": over_age, "year_range": over_time}
    matrix = dense_covariance(bm.Gneiting(smoothness), np.arange(12), values)
    assert np.linalg.eigvalsh(matrix).min() > -1e-10


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_gneitings_kernel_matches_the_paper_and_is_separable_when_beta_is_zero(smoothness):
    kernel = bm.Gneiting(smoothness)
    h, u = np.meshgrid([1.0, 4, 9], [0.0, 2, 7])
    psi = (u / 3) ** 1.4 + 1
    x = np.sqrt(2 * smoothness) / 6 * h / psi**0.4
    matern = (
        x**smoothness
        * special.kv(smoothness, x)
        / 2 ** (smoothness - 1)
        / special.gamma(smoothness)
    )
    np.testing.assert_allclose(kernel.at(h, u, VALUES), 0.09 * matern / psi)
    assert np.linalg.matrix_rank(kernel.at(h, u, VALUES), 1e-9) == 3
    assert np.linalg.matrix_rank(kernel.at(h, u, VALUES | {"beta": 0}), 1e-9) == 1


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_is_a_pymc_covariance_function(name):
    kernel = bm.Field(name).kernel
    function = kernel.covariance(**{role: VALUES[role] for role in kernel.priors()})
    cells = np.array([(age, year) for year in YEARS for age in AGES], float)
    np.testing.assert_allclose(
        function(cells).eval(mode="FAST_COMPILE"), dense_covariance(kernel), rtol=1e-6
    )
    diagonal = function(cells, diag=True).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(diagonal, dense_covariance(kernel).diagonal(), rtol=1e-6)


def test_draws_share_the_factorisations_of_a_few_nearby_draws():
    values = dict(zip("ab", np.random.default_rng(5).lognormal(0, 0.2, (2, 4000)), strict=True))
    groups = list(nearby(values))
    shared = np.full(4000, np.nan)
    for chosen, rows in groups:
        shared[rows] = chosen["a"]
    assert len(groups) == 64
    assert np.corrcoef(shared, values["a"])[0, 1] > 0.9


def test_the_covariogram_is_the_mean_product_of_pairs():
    values = np.random.default_rng(6).normal(size=(4, 5))
    values[1, 2] = np.nan
    centred = values - np.nanmean(values)
    row = covariogram(values, AGES, YEARS).set_index(["ages", "years"]).loc[4, 1]
    products = np.append(centred[1, 1:] * centred[2, :-1], centred[2, 1:] * centred[1, :-1])
    assert (row["covariance"], row["pairs"]) == pytest.approx((np.nanmean(products), 6))


def test_the_search_for_the_mode_stays_in_its_trust_region():
    def log_likelihood(values):
        """Peak at 1, with a false higher value beyond 5."""
        return 1e6 if values["x"] > 5 else -50 * (values["x"] - 1) ** 2

    hyper = HyperPosterior(Coordinates({"x": (bm.Prior("Normal"), ())}, {}))
    assert hyper.maximise(log_likelihood, radius=3)["x"] == pytest.approx(100 / 101, abs=0.02)
    assert hyper.maximise(lambda values: 100 * values["x"], 3)["x"] == pytest.approx(4, abs=0.05)
