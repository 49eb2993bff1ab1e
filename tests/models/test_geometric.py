from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from simulations import counts, exponential_field
from support import SAMPLE, changed, held_out_scores

import bayesmort as bm
from bayesmort.evaluation.criteria import quiet_loo
from bayesmort.inference.mixing import rhat_and_ess
from bayesmort.models.geometric import box_cox, differences
from bayesmort.models.geometric.bumps import Geometry
from bayesmort.models.geometric.tempering import Ladders
from bayesmort.reporting.selection import with_fewer_draws

AGES, YEARS = np.arange(60, 78), np.arange(1985, 2010)
WEST = "AUT BEL CHE DEUW DNK ESP FIN FRA GBR IRL ISL ITA LUX NLD NOR PRT SWE"
BUMP = 0.2 * np.exp(-(((AGES[:, None] - 70) / 6) ** 2 + ((YEARS - 2000) / 7) ** 2) / 2)
MODEL = bm.GeometricDifferences(target=["A", "B"], bumps=1, age_term=False)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    common = np.add.outer(-4 + 0.09 * (AGES - 70), rng.normal(-0.02, 0.015, len(YEARS)).cumsum())
    own = {"A": BUMP - 0.1, "B": 0.1 + exponential_field(AGES, YEARS, 0.03, 8, 5, rng), "rest": 0}
    sizes = {"A": 2e5, "B": 2e5, "rest": 1e8}
    parts = {name: counts(common + own[name], AGES, YEARS, sizes[name], rng) for name in own}
    return changed(bm.concat(parts), deaths=({"country": "A", "age": 65, "year": 1990}, np.nan))


@pytest.fixture(scope="module")
def fit(data):
    return MODEL.fit(data, seed=1)


@pytest.fixture(scope="module")
def future(fit):
    return fit.forecast(60, seed=1)


@given(st.floats(-50, 50), st.floats(0.2, 3), st.floats(2, 20))
def test_the_transform_inverts_exactly(value, power, shift):
    back = box_cox.inverse(box_cox.forward(np.array(value), power, shift), power, shift)
    assert back == pytest.approx(value, abs=1e-3 if abs(value + shift) < 0.1 else 1e-7)


def test_the_transform_is_box_and_coxs():
    values = np.linspace(-3, 3, 7)
    transformed = box_cox.forward(values, 1.4, 6)
    np.testing.assert_allclose(transformed, 6 * special.boxcox(1 + values / 6, 1.4))
    slope = (box_cox.forward(values + 1e-7, 1.4, 6) - transformed) / 1e-7
    np.testing.assert_allclose(np.exp(box_cox.log_slope(values, 1.4, 6)), slope, rtol=1e-6)


@given(st.floats(1e-9, 1.5), st.floats(-5, 5))
def test_any_difference_in_probability_gives_a_valid_rate(common, difference):
    assert 0 < np.exp(differences.log_rate(common, difference, "probability")) < 2


def test_a_small_difference_in_probability_is_added():
    for difference in (-1e-5, 1e-5):
        rate = np.exp(differences.log_rate(0.02 / 0.99, difference, "probability"))
        assert rate / (1 + rate / 2) - 0.02 == pytest.approx(difference, rel=1e-3)


def test_tempering_agrees_with_weighted_draws_of_the_prior():
    rng, ages, years = np.random.default_rng(0), AGES[::4], YEARS[::6]
    geometry = Geometry(ages, years, 1, True, 5)
    seen, ladders = 10 * BUMP[::4, ::6].ravel(), Ladders(geometry, (ages, years), 4, rng)
    ladders.observe(2 * np.eye(25), 2 * seen)
    shapes, heights = ladders.run(2000, 5)
    found = (heights[..., None] * geometry.columns(shapes, ages, years)).sum(-2).mean((0, 1))
    columns = geometry.columns(rng.uniform(*geometry.bounds(), (20_000, 7)), ages, years)
    signal = columns.mT * geometry.height_spreads**2 @ columns
    solved = np.linalg.solve(signal + np.eye(25) / 2, seen[:, None])
    weights = special.softmax(
        -(solved[..., 0] @ seen + np.linalg.slogdet(signal + np.eye(25) / 2)[1]) / 2
    )
    np.testing.assert_allclose(found, weights @ (signal @ solved)[..., 0], atol=0.06)


def test_a_simulated_surface_is_recovered(fit):
    error = fit.posterior["difference"].sel(country="A") - (BUMP - 0.1)
    assert np.sqrt((error.mean(SAMPLE) ** 2).mean()) < 0.008
    assert (np.abs(error.mean(SAMPLE)) < 2 * error.std(SAMPLE)).mean() > 0.85
    assert fit.posterior["bump_year"].sel(country="A").median() == pytest.approx(2000, abs=3)


def test_the_bumps_are_judged_by_their_surface(fit):
    names = {label.split("[")[0] for label in fit.diagnostics.table.index}
    assert "trend_surface" in names
    assert "bump_age" not in names
    apart = fit.idata.copy(deep=True)
    apart["posterior"]["trend_surface"][0] += 1
    assert "modes that disagree" in repr(bm.Fit(MODEL, fit.data, apart).diagnostics)


def test_simulations_equal_the_data_where_there_are_any(future, data):
    simulated = MODEL.simulate(future, seed=1).sel(country="A")
    own = data.sel(country="A")
    group = data.deaths.sum("country") / data.exposure.where(data.observed).sum("country")
    observed = np.log((own.deaths + 0.5) / (own.exposure * group + 0.5))
    assert np.abs(simulated - observed).max() < 1e-3
    spread = simulated.std(SAMPLE)
    assert int((spread.sel(year=YEARS) > 1e-6).sum()) == 1


def test_far_simulations_have_the_models_covariance(future):
    draws = future.paths.sel(country="B")
    late = MODEL.simulate(future, seed=1).sel(country="B", year=slice(2060, None))
    field = MODEL.field(draws, late)
    for ages, years in ((0, 0), (3, 0), (0, 2), (2, 3)):
        square = (ages / draws["residual_age_range"]) ** 2 + (
            years / draws["residual_year_range"]
        ) ** 2
        expected = draws["residual_scale"] ** 2 * np.exp(-(square ** (draws["residual_power"] / 2)))
        expected += draws["residual_nugget"] ** 2 * (ages + years == 0)
        found = (field * field.shift(age=ages, year=years)).mean()
        assert found == pytest.approx(float(expected.mean()), rel=0.1)


def test_forecasts_are_valid_and_their_differences_bounded(future):
    rates = future.rates
    assert rates.dims == (*SAMPLE, "country", "age", "year")
    assert ((rates > 0) & (rates < 1)).all()
    some = rates.isel(age=[0, 9], year=[0, 9, 59]).stack(cell=["country", "age", "year"])
    assert rhat_and_ess(some.transpose("cell", ...).values)[0].max() < 1.02
    spread = future.differences.std((*SAMPLE, "age"))
    assert (spread.isel(year=59) < 1.1 * spread.isel(year=39)).all()
    with pytest.warns(bm.DataWarning, match="end at age 77"):
        assert np.isfinite(future.annuity(65, 0.03)).all()


def test_targets_share_each_draw_of_the_common_trend(future):
    common = np.log(future.rates) - future.differences
    np.testing.assert_allclose(common.sel(country="A"), common.sel(country="B"), atol=1e-6)
    last = np.log(future.rates).isel(age=5, year=-1)
    assert xr.corr(last.sel(country="A"), last.sel(country="B")) > 0.9


@pytest.mark.slow
def test_another_common_model_on_the_papers_scale_saves_and_loads(data, tmp_path):
    common = bm.DynamicTrend()
    model = bm.GeometricDifferences(target="B", common=common, scale="probability", bumps=0)
    fit = with_fewer_draws(model.fit(data.sel(age=slice(72, None)), seed=1), 100)
    fit.save(tmp_path / "fit.nc")
    rates = [one.forecast(100, seed=1).rates for one in (fit, bm.load(tmp_path / "fit.nc"))]
    xr.testing.assert_equal(*rates)
    assert rates[0].dims == (*SAMPLE, "age", "year")
    assert (rates[0] > 0).all()


@pytest.mark.slow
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


@pytest.mark.slow
def test_loo_agrees_with_a_refit_without_the_cells(data, fit):
    # One at each age, because an age's own cells set its units.
    years = YEARS[7 * np.arange(len(AGES)) % len(YEARS)]
    cells = {"country": "B", "age": xr.DataArray(AGES), "year": xr.DataArray(years)}
    exact, loo = held_out_scores(replace(MODEL, target="B"), data, cells), quiet_loo(fit)
    # LOO holds those units fixed, so it does not answer for a cell that moves them.
    observed = fit.idata["constant_data"]["observed_difference"].sel(country="B")
    without = observed.where(years[:, None] != YEARS)
    steady = (without.std("year") > 0.9 * observed.std("year")).values
    assert steady.sum() >= 16
    np.testing.assert_allclose(loo.pointwise.sel(cells)[steady], exact[steady], atol=0.25)
    assert loo.unreliable <= 0.01 * loo.pointwise.count()


def test_the_pymc_model_holds_the_group_and_each_target(data):
    model = MODEL.build(data.sel(age=slice(70, 73), year=slice(2004, None)))
    assert {"common::k", "A::bump_year", "B::box_cox"} <= set(model.named_vars)
    terms = model.compile_logp(sum=False, mode="FAST_COMPILE")(model.initial_point())
    assert all(np.isfinite(term).all() for term in terms)


def test_unusable_data_are_refused_with_the_reason(data):
    with pytest.raises(bm.DataError, match="two or more countries"):
        MODEL.fit(data.sel(country="A"))
    with pytest.raises(bm.DataError, match="Nothing matches country='NLD'"):
        bm.GeometricDifferences(target="NLD").fit(data)
    with pytest.raises(bm.DataError, match="fewer than 3 years at age 61"):
        MODEL.mle(changed(data, deaths=({"country": "A", "age": 61}, np.nan)))
