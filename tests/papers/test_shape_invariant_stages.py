"""Tests that the stages of `fit` add up to the model of `build`, in any order of the countries."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg
from support import SAMPLE, changed, simulate, standard_scores

import bayesmort as bm
from bayesmort.data.observations import Observations
from bayesmort.inference.nuts import chains, pilot
from bayesmort.inference.nuts.density import Density
from bayesmort.papers.shape_invariant import stages
from bayesmort.papers.shape_invariant.loading import Loading

SCALES = ["level_volatility", "slope_volatility", "passing_size", "overdispersion"]


class Stopped(Exception):
    """Raised to stop a fit early. It holds the arguments of the function that it stopped at."""


def stopped(monkeypatch, module, name, model, data):
    """Start a fit, and return the arguments of its first call to the named function."""

    def stop(*arguments):
        raise Stopped(*arguments)

    monkeypatch.setattr(module, name, stop)
    with pytest.raises(Stopped) as caught:
        model.fit(data, seed=1, draws=10)
    return caught.value.args


def men(country, codes, ages, years):
    grid = {"sex": "male", "age": slice(*ages), "year": slice(*years)}
    return bm.concat({code: country(code).sel(**grid) for code in codes})


def test_no_country_inherits_anothers_mode(country, monkeypatch):
    data = men(country, ["RUS", "DNK"], (60, 64), (2000, 2009))
    forwards, backwards = (
        stopped(monkeypatch, stages.registration, "log_evidence", bm.ShapeInvariant(), one)[0]
        for one in (data, data.sel(country=["DNK", "RUS"]))
    )
    np.testing.assert_allclose(forwards.values, backwards.values[::-1], rtol=1e-9)
    np.testing.assert_allclose(forwards.precision, backwards.precision[::-1], rtol=1e-6)


def test_a_shock_year_reaches_neither_the_fit_nor_the_pymc_model(monkeypatch):
    calm = bm.concat({name: simulate(seed=i, ages=range(70, 73)) for i, name in enumerate("AB")})
    data = changed(calm, deaths=({"year": 2008, "age": 70}, 9e3))
    model = bm.ShapeInvariant
    grid, _, loading, *_ = stopped(monkeypatch, stages, "sample", model(shocks=[2008]), data)
    built = model(shocks=[2008]).build(data)
    np.testing.assert_array_equal(built["exposure"].get_value(), grid.exposure)
    assert not grid.exposure[..., grid.years == 2008].any()
    expected = Loading.of(Observations.of(calm).without(np.array([2008])))
    for name, role in {"age_weight": "weights", "b_crude": "crude"}.items():
        np.testing.assert_allclose(getattr(loading, role), getattr(expected, role))
        np.testing.assert_allclose(built[name].eval(mode="FAST_COMPILE"), getattr(expected, role))


def test_the_loadings_draws_are_those_of_a_normal_regression():
    rng = np.random.default_rng(1)
    loading = Loading.of(Observations.of(bm.concat({"A": simulate()})))
    designs = rng.normal(0, 5, (2, 6, 10))
    responses = rng.normal(size=(2, 6))
    pairs = zip(designs @ loading.factor, responses, strict=True)
    draws = loading.draw([(x.T @ y, x.T @ x) for x, y in pairs], 20_000, rng)
    prior = loading.factor @ loading.factor.T
    design = designs.reshape(12, 10)
    gain = linalg.solve(design @ prior @ design.T + np.eye(12), design @ prior).T
    np.testing.assert_allclose(draws @ loading.weights, 1)
    np.testing.assert_allclose(draws.mean(0), 1 + gain @ responses.ravel(), atol=2e-3)
    np.testing.assert_allclose(np.cov(draws.T), prior - gain @ design @ prior, atol=1e-4)


@pytest.mark.slow
@pytest.mark.long
def test_the_order_of_the_countries_does_not_matter(country):
    data = men(country, ["RUS", "DNK", "JPN"], (60, 69), (1990, 2009))
    fits = [
        bm.ShapeInvariant().fit(one, seed=seed, cores=1)
        for seed, one in enumerate((data, data.sel(country=["JPN", "DNK", "RUS"])))
    ]
    first, second = (fit.posterior.assign(rate=fit.rates).sortby("country") for fit in fits)
    for name in ["delay", "scale", "stretch", "k", "b", "rate"]:
        gaps = [standard_scores(first[name], second[name], m).max() for m in ("mean", "variance")]
        print(name, np.round(gaps, 2))
        assert max(gaps) < 4.5
    # The scales are importance resampled, so their error follows from the weights' ESS.
    error = np.sqrt(sum(1 / fit.diagnostics.importance_ess for fit in fits))
    logs = np.log(xr.concat([first[SCALES], second[SCALES]], "order").to_dataarray())
    gaps = np.abs(logs.mean(SAMPLE).diff("order")) / logs.std(SAMPLE).mean("order") / error
    print(gaps.values.round(2), np.exp(logs.median(SAMPLE)).sel(variable="overdispersion").values)
    assert gaps.max() < 4


@pytest.mark.slow
@pytest.mark.long
def test_the_pymc_engine_gives_an_ordinary_fit(monkeypatch, tmp_path):
    """The run is far too short to converge, so this checks only the form of the result."""
    grid = {"ages": range(70, 73), "years": range(2000, 2006)}
    data = bm.concat({name: simulate(seed=i, **grid) for i, name in enumerate("AB")})
    model = bm.ShapeInvariant(shift=True, shocks=[2003])
    depths = {"max_treedepth": 2, "early_max_treedepth": 2}
    monkeypatch.setattr(pm, "sample", partial(pm.sample, nuts_sampler="pymc", nuts=depths))
    short = {"seed": 1, "draws": 6, "tune": 10, "chains": 2, "cores": 1}
    with pytest.warns(bm.ConvergenceWarning):
        staged = model.fit(data, **short)
    with pytest.warns(bm.ConvergenceWarning):
        model.fit(data, engine="pymc", **short).save(tmp_path / "fit.nc")
    fit = bm.load(tmp_path / "fit.nc")
    ours, pymcs = ({k: v.sizes for k, v in one.posterior.items()} for one in (staged, fit))
    assert pymcs == ours
    assert fit.idata.attrs["method"] == "exact NUTS by pm.sample"
    assert np.isfinite(fit.forecast(3, seed=1).rates).all()


@pytest.mark.slow
@pytest.mark.long
def test_exact_nuts_on_the_pymc_model_gives_the_same_posterior(country):
    data = men(country, ["ISL", "LUX", "EST"], (75, 77), (2002, 2009))
    model = bm.ShapeInvariant(shocks=[2008])
    ours = model.fit(data, seed=1, cores=1)
    # The tape runs the density of `build` without compiling it.
    density = Density(model.compile(data).parts[0].problem.builder())
    target = pilot._linear(density, density.start, 0.01 * np.eye(len(density.start)))
    options = {"chains": 2, "cores": 1, "maxdepth": 7, "seed": 1, "progress_bar": False}
    points, statistics = chains.run(
        target, draws=1500, tune=500, thin=1, target_accept=0.95, **options
    )
    draws = density.draws(points)
    groups = {"posterior": draws, "sample_stats": statistics, "constant_data": xr.Dataset()}
    exact_fit = bm.Fit(model, data, xr.DataTree.from_dict(groups))
    print(exact_fit.diagnostics)
    assert not exact_fit.diagnostics.divergences and exact_fit.diagnostics.min_ess > 400
    np.testing.assert_allclose(np.log(exact_fit.rates), draws["predictor"], atol=1e-5)

    def compared(fit):
        logs = {"fitted": fit.rates, "forecast": fit.forecast(10, seed=1).rates}
        logs |= {name: fit.posterior[name] for name in [*SCALES, "scale"]}
        others = {name: fit.posterior[name] for name in ("a", "b", "k", "delay")}
        return {name: np.log(values) for name, values in logs.items()} | others

    for (name, mine), exact in zip(
        compared(ours).items(), compared(exact_fit).values(), strict=True
    ):
        gap = np.abs(mine.mean(SAMPLE) - exact.mean(SAMPLE)) / exact.std(SAMPLE)
        width = mine.std(SAMPLE) / exact.std(SAMPLE)
        print(f"{name}: {gap.max().item():.2f}, {width.min().item():.2f}-{width.max().item():.2f}")
        assert gap.max() < 0.3
        assert 0.8 < width.min() <= width.max() < 1.25
