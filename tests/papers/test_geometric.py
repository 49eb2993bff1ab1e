"""The Bayesian fit of geometric differences, and its parts against independent calculations."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from simulations import counts, exponential_field
from support import SAMPLE, changed, held_out_scores

import bayesmort as bm
from bayesmort.data.domain import Domain
from bayesmort.data.observations import Observations
from bayesmort.evaluation.criteria import quiet_loo
from bayesmort.inference.convergence import rhat_and_ess
from bayesmort.papers.geometric import box_cox, differences
from bayesmort.papers.geometric.bumps import Geometry
from bayesmort.papers.geometric.conditional import Conditional, Linearised
from bayesmort.papers.geometric.priors import SCORES, TrendPrior
from bayesmort.papers.geometric.target import PseudoData, Target, Units
from bayesmort.papers.geometric.tempering import Ladders
from bayesmort.plotting.selection import with_fewer_draws
from bayesmort.terms.gaussian import Cells

AGES, YEARS = np.arange(60, 78), np.arange(1985, 2010)
BUMP = 0.2 * np.exp(-(((AGES[:, None] - 70) / 6) ** 2 + ((YEARS - 2000) / 7) ** 2) / 2)
MODEL = bm.GeometricDifferences(target=["A", "B"], bumps=1, age_term=False)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    common = np.add.outer(-4 + 0.09 * (AGES - 70), rng.normal(-0.02, 0.015, len(YEARS)).cumsum())
    departures = {
        "A": BUMP - 0.1,
        "B": 0.1 + exponential_field(AGES, YEARS, 0.03, 8, 5, rng),
        "rest": 0,
    }
    sizes = {"A": 2e5, "B": 2e5, "rest": 1e8}
    parts = {
        name: counts(common + departures[name], AGES, YEARS, sizes[name], rng)
        for name in departures
    }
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


def test_the_transform_matches_scipys_box_cox():
    values = np.linspace(-3, 3, 7)
    transformed = box_cox.forward(values, 1.4, 6)
    np.testing.assert_allclose(transformed, 6 * special.boxcox(1 + values / 6, 1.4))
    slope = (box_cox.forward(values + 1e-7, 1.4, 6) - transformed) / 1e-7
    np.testing.assert_allclose(np.exp(box_cox.log_slope(values, 1.4, 6)), slope, rtol=1e-6)


@given(st.floats(1e-9, 1.5), st.floats(-5, 5))
def test_any_difference_in_probability_gives_a_valid_rate(common, difference):
    assert 0 < np.exp(differences.log_rate(common, difference, "probability")) < 2


@pytest.mark.parametrize("difference", [-0.009, 1e-5, 0.3])
def test_a_difference_in_probability_is_added(difference):
    rate = np.exp(differences.log_rate(0.02 / 0.99, difference, "probability"))
    assert rate / (1 + rate / 2) == pytest.approx(0.02 + difference)


def test_the_default_priors_cover_the_papers_table_2():
    prior = TrendPrior(Geometry(np.arange(5, 86), np.arange(1960, 2010), 1, True, 5), {})
    # Age, year, angle, length and width of a bump, then the pole and the power.
    ends = [23, 1962, -0.07, 5.8, 5.8, -178, 2.3], [111, 1991, np.pi / 2 - 1.26, 58, 58, -11, 8.7]
    for values in ends:
        scores = [np.interp(v, row, SCORES) for v, row in zip(values, prior.quantiles, strict=True)]
        assert np.abs(scores).max() < 2.7


def test_priors_that_cannot_be_used_are_refused(data):
    with pytest.raises(ValueError, match="bump_height must be Normal"):
        bm.GeometricDifferences(priors={"bump_height": bm.Prior("StudentT", nu=3)})
    with pytest.raises(ValueError, match="prior name"):
        replace(MODEL, priors={"age_pole": bm.Prior("Normal", mu=-50)})
    with pytest.raises(ValueError, match="reaches the ages 60 to 77"):
        bm.GeometricDifferences(priors={"age_pole": bm.Prior("Normal", mu=50, sigma=9)}).fit(data)
    with pytest.raises(ValueError, match="one for each bump"):
        replace(MODEL, priors={"bump_age": bm.Prior("Normal", mu=[60, 70])}).fit(data)


@pytest.mark.slow
@pytest.mark.long
def test_tempering_agrees_with_weighted_draws_of_the_prior():
    rng = np.random.default_rng(0)
    ages = AGES[::4]
    years = YEARS[::6]
    chosen = {
        "bump_width": bm.Prior("Gamma", alpha=8, beta=1),
        "bump_height": bm.Prior("Normal", mu=1, sigma=0.5),
    }
    prior = TrendPrior(Geometry(ages, years, 1, True, 5), chosen)
    observed = 10 * BUMP[::4, ::6].ravel()
    ladders = Ladders(prior, (ages, years), 4, rng)
    design = np.c_[np.eye(25), observed]
    ladders.observe(2 * design.T @ design)
    ladders.run(300, 2)
    tempered = ladders.run(1500, 3).reshape(-1, 7)
    shapes = np.transpose(
        [
            rng.uniform(52, 84, 40_000),
            rng.uniform(1973, 2014, 40_000),
            rng.uniform(-np.pi / 4, np.pi / 4, 40_000),
            stats.truncnorm(5 / 35, np.inf, 0, 35).rvs(40_000, rng),
            rng.gamma(8, 1, 40_000),
            rng.uniform(-190, 50, 40_000),
            rng.uniform(-3, 12, 40_000),
        ]
    )
    columns = prior.geometry.columns(shapes, ages, years)
    covariance = columns.mT * np.array([0.5, 5, 5]) ** 2 @ columns + np.eye(25) / 2
    gaps = observed - columns[:, 0]
    squares = (np.linalg.solve(covariance, gaps[..., None])[..., 0] * gaps).sum(1)
    weights = special.softmax(-(squares + np.linalg.slogdet(covariance)[1]) / 2)
    mean = weights @ shapes
    spread = np.sqrt(weights @ (shapes - mean) ** 2)
    np.testing.assert_allclose((tempered.mean(0) - mean) / spread, 0, atol=0.12)
    np.testing.assert_allclose(tempered.std(0), spread, rtol=0.1)


@pytest.mark.slow
@pytest.mark.long
def test_without_data_the_moves_of_several_bumps_keep_their_prior():
    rng = np.random.default_rng(0)
    nodes = (AGES[::9], YEARS[::15])
    chosen = {"bump_age": bm.Prior("Normal", mu=[60, 75], sigma=[5, 2])}
    ladders = Ladders(TrendPrior(Geometry(*nodes, 2, False, 5), chosen), nodes, 2, rng)
    # The proposals are fitted to other data, so only the Hastings ratios can correct for them.
    design = np.c_[np.eye(4), [3, 0, 0, -3]]
    ladders.observe(9 * design.T @ design)
    ladders.run(200, 2)
    ladders.observe(1e-9 * np.eye(5))
    shapes = ladders.run(1500, 3).reshape(-1, 2, 5)
    assert stats.kstest(((shapes[..., 0] - [60, 75]) / [5, 2]).ravel(), "norm").statistic < 0.03
    assert (
        stats.kstest(shapes[..., 3].ravel(), "truncnorm", (1 / 7, np.inf, 0, 35)).statistic < 0.03
    )


def test_the_conditional_posterior_is_that_of_dense_algebra():
    """Over three years Vecchia's approximation is exact."""
    rng = np.random.default_rng(0)
    ages = AGES[:3]
    years = YEARS[:3]
    units = Units(np.array([[0.1], [0.2], [0.3]]), np.array([[0.5], [0.4], [0.2]]), 6.0)
    trend, residuals = rng.standard_normal((2, 3, 3))
    values = units.age_scale * (trend + units.residual_size * residuals)
    data = PseudoData(values, rng.uniform(50, 500, (3, 3)), values)
    prior = TrendPrior(
        Geometry(ages, years, 0, False, 5), {"difference_level": bm.Prior("Normal", mu=1, sigma=2)}
    )
    cells = np.indices((3, 3)).reshape(2, 9)
    r = residuals.ravel()
    size = (units.age_scale * units.residual_size).repeat(3)

    def ours_and_dense(scale, nugget, power):
        parameters = {"scale": scale, "nugget": nugget, "age_range": 2, "year_range": 2, "power": 1}
        parameters = {f"residual_{role}": value for role, value in parameters.items()} | {
            "box_cox": power
        }
        slope = size / (1 + r / 6) ** (power - 1)
        unit = slope / units.residual_size.repeat(3)
        mean = values.ravel() + unit * (1 - trend.ravel())
        mean -= slope * 6 * special.boxcox(1 + r / 6, power)
        field = scale**2 * np.exp(-np.hypot(*(cells[:, :, None] - cells[:, None])) / 2)
        signal = 4 * np.outer(unit, unit) + np.outer(slope, slope) * field
        total = signal + np.diag((slope * nugget) ** 2 + 1 / data.precision.ravel())
        ours = Conditional(Linearised(Cells(ages, years), units, data, trend), parameters)
        density = stats.multivariate_normal(mean, total).logpdf(values.ravel())
        return ours, ours.log_evidence(np.ones((1, 9)), prior) - density, mean, signal, total

    ours, constant, mean, signal, total = ours_and_dense(1.5, 0.4, 1.6)
    assert ours_and_dense(0.3, 1.0, 0.5)[1] == pytest.approx(constant, abs=1e-4)
    draws = ours.draw(np.ones((20_000, 1, 9)), prior, rng).differences.reshape(-1, 9)
    gain = signal @ np.linalg.inv(total)
    np.testing.assert_allclose(draws.mean(0), mean + gain @ (values.ravel() - mean), atol=0.002)
    np.testing.assert_allclose(draws.var(0), (signal - gain @ signal).diagonal(), rtol=0.05)


@pytest.mark.parametrize("scale", differences.SCALES)
def test_the_likelihood_is_that_of_a_binomial_share_of_the_groups_deaths(scale):
    def grid(deaths, exposure):
        return Observations(
            np.array([[deaths]]), np.array([[exposure]]), Domain(AGES[:1], np.ones(1), YEARS[:1])
        )

    likelihood = Target(grid(410.0, 4e4), grid(1000.0, 1e5), scale).likelihood
    score, weight = likelihood.score_and_weight(410, 0.0, 4e4)
    slope = likelihood.elasticity(0.0).item()
    low, centre, high = stats.binom.logpmf(410, 1000, 0.4 * np.exp([-1e-4, 0, 1e-4]))
    assert score.item() / slope == pytest.approx((high - low) / 2e-4, rel=1e-3)
    assert weight.item() / slope**2 == pytest.approx((2 * centre - high - low) / 1e-8, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["log", pytest.param("probability", marks=pytest.mark.long)])
def test_cells_of_one_death_are_fitted_without_bias(scale):
    rng = np.random.default_rng(0)
    ages = np.arange(60, 70)
    years = np.arange(1980, 2010)
    log_rates = np.full((10, 30), np.log(0.01))
    sizes = {"small": 100.0, "large": 1e6}
    data = bm.concat({k: counts(log_rates, ages, years, size, rng) for k, size in sizes.items()})
    fit = bm.GeometricDifferences(
        target="small", common=bm.AgePeriod(), scale=scale, bumps=0, age_term=False
    ).fit(data, seed=1)
    deaths = float(fit.data.deaths.sum())
    assert float(100 * fit.mean_rates().sum()) == pytest.approx(deaths, rel=0.01)
    assert float(fit.forecast(10, seed=1).rates.mean()) == pytest.approx(deaths / 3e4, rel=0.02)


@pytest.mark.long
def test_fitted_child_deaths_match_the_observed_in_small_countries(country):
    grid = {"sex": "female", "age": slice(1, 14), "year": slice(1980, 2009)}
    data = bm.concat({one: country(one).sel(**grid) for one in ("ISL", "LUX", "NOR", "SWE", "NLD")})
    fit = bm.GeometricDifferences(target=["ISL", "LUX"]).fit(data, seed=1)
    expected = (fit.mean_rates() * fit.data.exposure).sum(["age", "year"])
    np.testing.assert_allclose(expected, fit.data.deaths.sum(["age", "year"]), rtol=0.025)


def test_a_simulated_surface_is_recovered(fit):
    error = fit.posterior["difference"].sel(country="A") - (BUMP - 0.1)
    assert np.sqrt((error.mean(SAMPLE) ** 2).mean()) < 0.008
    assert (np.abs(error.mean(SAMPLE)) < 2 * error.std(SAMPLE)).mean() > 0.85
    assert fit.posterior["bump_year"].sel(country="A").median() == pytest.approx(2000, abs=3)


def test_convergence_is_judged_on_the_trend_surface_and_not_on_the_bumps(fit):
    names = {label.split("[")[0] for label in fit.diagnostics.table.index}
    assert "trend_surface" in names
    assert "bump_age" not in names
    disagreeing = fit.idata.copy(deep=True)
    disagreeing["posterior"]["trend_surface"][0] += 1
    assert "modes that disagree" in repr(bm.Fit(MODEL, fit.data, disagreeing).diagnostics)


def test_simulations_equal_the_data_where_there_are_any(future, data):
    simulated = MODEL.simulate(future, seed=1).sel(country="A")
    target = data.sel(country="A")
    group = data.deaths.sum("country") / data.exposure.where(data.observed).sum("country")
    observed = np.log((target.deaths + 0.5) / (target.exposure * group + 0.5))
    assert np.abs(simulated - observed).max() < 1e-3
    spread = simulated.std(SAMPLE)
    assert int((spread.sel(year=YEARS) > 1e-6).sum()) == 1


def test_far_simulations_have_the_models_covariance(future):
    draws = future.paths.sel(country="B")
    late = MODEL.simulate(future, seed=1).sel(country="B", year=slice(2040, None))
    field = MODEL.field(draws, late)
    noise = future.known["sampling_error"].sel(country="B")
    noise = noise / draws["age_scale"] / draws["residual_size"]
    for ages, years in ((0, 0), (3, 0), (0, 2), (2, 3)):
        square = (ages / draws["residual_age_range"]) ** 2 + (
            years / draws["residual_year_range"]
        ) ** 2
        expected = draws["residual_scale"] ** 2 * np.exp(-(square ** (draws["residual_power"] / 2)))
        expected += (draws["residual_nugget"] ** 2 + (noise**2).mean("age")) * (ages + years == 0)
        empirical = (field * field.shift(age=ages, year=years)).mean()
        assert empirical == pytest.approx(float(expected.mean()), rel=0.1)


def test_forecasts_are_valid_and_their_differences_bounded(future):
    rates = future.rates
    assert rates.dims == (*SAMPLE, "country", "age", "year")
    assert ((rates > 0) & (rates < 1)).all()
    some = rates.isel(age=[0, 9], year=[0, 9, 59]).stack(cell=["country", "age", "year"])
    assert rhat_and_ess(some.transpose("cell", ...).values)[0].max() < 1.02
    far = MODEL.trend(future.paths, np.array([3000]))
    assert np.abs(far - future.paths["difference_level"]).max() < 1e-6
    with pytest.warns(bm.DataWarning, match="end at age 77"):
        assert np.isfinite(future.annuity(65, 0.03)).all()


def test_targets_share_each_draw_of_the_common_trend(future):
    common = np.log(future.rates) - future.differences
    np.testing.assert_allclose(common.sel(country="A"), common.sel(country="B"), atol=1e-6)
    last = np.log(future.rates).isel(age=5, year=-1)
    shared = float(common.isel(country=0, age=5, year=-1).var())
    assert xr.cov(last.sel(country="A"), last.sel(country="B")) == pytest.approx(shared, rel=0.1)


@pytest.mark.slow
@pytest.mark.long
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
@pytest.mark.long
def test_loo_agrees_with_a_refit_without_the_cells(data, fit):
    years = YEARS[7 * np.arange(len(AGES)) % len(YEARS)]
    cells = {"country": "B", "age": xr.DataArray(AGES), "year": xr.DataArray(years)}
    exact = held_out_scores(replace(MODEL, target="B"), data, cells)
    loo = quiet_loo(fit)
    np.testing.assert_allclose(loo.pointwise.sel(cells), exact, atol=0.25)
    assert loo.unreliable <= 0.01 * loo.pointwise.count()


def test_the_pymc_model_holds_the_group_and_each_target(data):
    model = MODEL.build(data.sel(age=slice(70, 73), year=slice(2004, None)))
    assert {"common::k", "A::bump_year", "B::box_cox"} <= set(model.named_vars)
    assert [one.name for one in model.observed_RVs] == ["common::deaths", "A::deaths", "B::deaths"]
    terms = model.compile_logp(sum=False, mode="FAST_COMPILE")(model.initial_point())
    assert all(np.isfinite(term).all() for term in terms)


def test_unusable_data_are_refused_with_the_reason(data):
    with pytest.raises(bm.DataError, match="two or more countries"):
        MODEL.fit(data.sel(country="A"))
    with pytest.raises(bm.DataError, match="Nothing matches country='NLD'"):
        bm.GeometricDifferences(target="NLD").fit(data)
    with pytest.raises(bm.DataError, match="A has no deaths"):
        MODEL.fit(changed(data, deaths=({"country": "A"}, 0)))
