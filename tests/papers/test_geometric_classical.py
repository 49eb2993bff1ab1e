"""The classical estimate and forecast of Christiansen et al. (2015)."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from simulations import counts
from support import changed

import bayesmort as bm
from bayesmort.papers.geometric import bumps
from bayesmort.papers.geometric.simulation import CirculantEmbedding, conditional_draws

AGES, YEARS = np.arange(60, 70), np.arange(1990, 2010)
WEST = "AUT BEL CHE DEUW DNK ESP FIN FRA GBR IRL ISL ITA LUX NLD NOR PRT SWE"
MODEL = bm.GeometricDifferences(target=["A", "B"], bumps=0)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    common = np.add.outer(-4 + 0.09 * (AGES - 70), rng.normal(-0.01, 0.01, len(YEARS)).cumsum())
    parts = {
        name: counts(common + departure, AGES, YEARS, size, rng)
        for name, departure, size in (("A", -0.2, 1e5), ("B", 0.1, 1e5), ("rest", 0, 1e7))
    }
    return changed(bm.concat(parts), deaths=({"country": "A", "age": 65, "year": 2000}, np.nan))


@pytest.fixture(scope="module")
def estimate(data):
    return MODEL.mle(data)


def test_conditional_simulations_are_those_of_dense_kriging():
    def covariance(distance):
        return 0.7 * np.exp(-0.1 * distance**1.3) + 0.3 * (distance == 0)

    rng = np.random.default_rng(0)
    ages = np.array([0, 1, 5])
    years = np.arange(2000, 2012, 2)
    values = np.c_[rng.standard_normal((3, 3)), np.full((3, 3), np.nan)]
    values[1, 1] = np.nan
    field = CirculantEmbedding(ages, years, covariance)
    draws = conditional_draws(field, values, rng, 20_000).reshape(-1, 18)
    observed = np.isfinite(values).ravel()
    cells = np.reshape(np.meshgrid(ages, years, indexing="ij"), (2, -1))
    joint = covariance(np.hypot(*(cells[:, :, None] - cells[:, None])))
    gain = joint[:, observed] @ np.linalg.inv(joint[observed][:, observed])
    assert field.exact
    np.testing.assert_allclose(draws.mean(0), gain @ values.ravel()[observed], atol=0.025)
    np.testing.assert_allclose(np.cov(draws.T), joint - gain @ joint[observed], atol=0.03)


def test_the_forecast_continues_the_observed_differences(estimate, data):
    future = pickle.loads(pickle.dumps(estimate)).forecast(30, seed=1, draws=400)
    rates = data.deaths.sum("country") / data.exposure.where(data.observed).sum("country")
    observed = (data.rates / (1 + data.rates / 2) - rates / (1 + rates / 2)).sel(country="B")
    paths = MODEL.simulate(future).sel(country="B")
    assert np.abs(paths - observed).drop_sel(year=2000).max() < 1e-7
    params = estimate.params.sel(country="B")
    trend = (params["trend"] * params["age_scale"]).isel(year=0, drop=True)  # It has no bumps.
    past, late = (
        (some - trend) / observed.std("year")
        for some in (observed, paths.sel(year=slice(2020, None)))
    )
    assert late.mean() == pytest.approx(float(past.mean()), abs=0.03)
    assert late.std() == pytest.approx(float(past.std()), rel=0.03)
    assert "simple kriging" in repr(future)
    assert len(bm.plot.differences(future, country="A").axes) == 4


def test_the_forecast_adds_the_differences_to_the_groups(estimate, data):
    future = estimate.forecast(5, seed=1, draws=50)
    group = bm.MortalityData(
        data.deaths.sum("country"), data.exposure.where(data.observed).sum("country")
    )
    common = bm.LeeCarter().mle(group).forecast(5, seed=1, draws=50).rates
    gaps = future.rates / (1 + future.rates / 2) - common / (1 + common / 2) - future.differences
    assert np.abs(gaps).max() < 1e-6
    xr.testing.assert_equal(future.rates, estimate.forecast(5, seed=1, draws=50).rates)


def test_what_has_no_classical_answer_is_refused(data):
    with pytest.raises(bm.DataError, match="fewer than 3 years at age 61"):
        MODEL.mle(changed(data, deaths=({"country": "A", "age": 61}, np.nan)))
    model = bm.GeometricDifferences(common=bm.DynamicTrend(), bumps=0, age_term=False)
    with pytest.raises(TypeError, match="no classical estimate"):
        model.mle(data).forecast(5)


def test_parameters_in_the_papers_terms_give_the_same_trend():
    script = runpy.run_path(Path(__file__).parents[2] / "models/christiansen-2015/reproduce.py")
    rng = np.random.default_rng(0)
    geometry = bumps.Geometry(AGES, YEARS, 3, True, 5)
    shapes = np.append(rng.uniform([60, 1990, -4, 5, 5], [70, 2010, 4, 30, 30], (3, 5)), [-20, 3])
    parameters = {
        name: v for name, (_, v) in geometry.named(shapes, rng.standard_normal(5)).items()
    }
    ours = script["in_papers_terms"](parameters, AGES)
    papers = script["TABLE_2"]["NLD", "male"]
    row = script["matched"](ours, papers, AGES, YEARS)
    converted = script["terms"](row[:18].reshape(3, 6), row[18:], AGES, YEARS).sum(0)
    np.testing.assert_allclose(converted, bumps.surface(parameters, AGES, YEARS))


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    ("code", "sex", "least"), [("NLD", "male", 0.82), ("FRA", "female", 0.915)]
)
def test_least_squares_reaches_the_recomputed_r_squared(country, code, sex, least):
    grid = {"sex": sex, "age": slice(5, 85), "year": slice(1960, 2009)}
    data = bm.concat({one: country(one).sel(**grid) for one in WEST.split()})
    estimate = bm.GeometricDifferences(target=code).mle(data)
    params = estimate.params
    explained = (
        1 - ((params["normalised"] - params["trend"]) ** 2).mean() / params["normalised"].var()
    )
    assert least <= estimate.r_squared == pytest.approx(float(explained))
    assert estimate.n_parameters == 22
    assert (params["bump_year"] <= 2014).all()
    assert params["sill"] + params["nugget"] == pytest.approx(1, abs=0.01)
