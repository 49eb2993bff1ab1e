"""Counts that are sums over the single ages that a model describes."""

from dataclasses import dataclass, replace
from itertools import product

import arviz as az
import dense
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pytensor.compile.mode import Mode
from scipy import linalg, special, stats

import bayesmort as bm
from bayesmort.data.age_sums import AgeSums
from bayesmort.data.observations import Observations
from bayesmort.evaluation.criteria import quiet_loo
from bayesmort.inference.laplace import scoring
from bayesmort.inference.nuts import sampler
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.run import Settings
from bayesmort.plotting.selection import with_fewer_draws

SAMPLE = ("chain", "draw")
AGES = np.arange(60, 72)
YEARS = np.arange(2000, 2010)
GROUPS = [60, 63, 68]
# Each cell's relative exposure, (age, year).
SIZES = np.exp(-0.05 * (AGES - 60))[:, None] * (1 + 0.3 * np.sin(AGES[:, None] - YEARS))


@dataclass(frozen=True)
class GompertzCurve(bm.StaticTerm):
    """A smooth age pattern about Gompertz's law."""

    name: str = "curve"
    spread: float = 0.1

    def labels(self, cells):
        return {"age": cells.ages}

    def design(self, cells):
        return np.eye(len(cells.ages))[:, None]

    def mean(self, cells):
        return -4.4 + 0.1 * (cells.ages - 60)

    def covariance(self, cells, given):
        gaps = cells.ages[:, None] - cells.ages
        return 0.3**2 + self.spread**2 * np.exp(-((gaps / 5) ** 2)) + 1e-4 * np.eye(len(gaps))


@dataclass(frozen=True)
class LevelAndTilt(bm.DynamicTerm):
    """A level and a slope over age, each of which is a random walk."""

    name: str = "walk"
    scale = "size"

    def priors(self):
        return {"size": bm.Prior("LogNormal", mu=-3.5, sigma=0.4)}

    def observation(self, cells):
        return np.stack([np.ones(len(cells.ages)), (cells.ages - 66) / 6], 1)

    def transition(self, cells, given):
        return np.eye(2)

    def start(self, cells, given):
        return np.eye(2)


@dataclass(frozen=True)
class GompertzLine(bm.StaticTerm):
    """Gompertz's law, whose two coefficients are few enough to integrate on a grid."""

    name: str = "line"

    def labels(self, cells):
        return {"coefficient": np.array(["level", "slope"])}

    def design(self, cells):
        return np.stack([np.ones(len(cells.ages)), cells.ages - 66], 1)[:, None]

    def mean(self, cells):
        return np.array([-3.8, 0.1])

    def covariance(self, cells, given):
        return np.diag([0.3, 0.03]) ** 2


@dataclass(frozen=True, repr=False)
class BySingleAges(bm.AgePeriodCohort):
    def cell_exposure(self, data):
        sizes = xr.DataArray(SIZES, {"cell_age": AGES, "year": YEARS})
        return sizes * xr.ones_like(data.exposure.isel(age=0, drop=True))


@dataclass(frozen=True, repr=False)
class OlderMen(BySingleAges):
    """Within each age group, men's exposure lies at higher ages than women's."""

    def cell_exposure(self, data):
        exposure = super().cell_exposure(data)
        return exposure * np.exp(0.5 * (exposure["cell_age"] - 60) * (data.deaths["sex"] == "male"))


MODEL = BySingleAges([GompertzCurve(), LevelAndTilt()], "negative_binomial")


def true_log_rates(seed):
    rng = np.random.default_rng(seed)
    walk = rng.normal(0, 0.03, (2, len(YEARS))).cumsum(1)
    return -4.5 + 0.11 * (AGES[:, None] - 60) + walk[0] + (AGES[:, None] - 66) / 6 * walk[1]


def grouped(people, seed=1):
    labels = {"age": AGES, "year": YEARS}
    deaths = np.random.default_rng(seed).poisson(people * SIZES * np.exp(true_log_rates(seed)))
    arrays = xr.DataArray(deaths, labels), xr.DataArray(people * SIZES, labels)
    return bm.MortalityData(*arrays).regroup_ages(GROUPS)


def group_rates(rates):
    """Return each group's rate, from (..., age, year), as a mean weighted by exposure."""
    starts = np.searchsorted(AGES, GROUPS)
    return np.add.reduceat(rates * SIZES, starts, -2) / np.add.reduceat(SIZES, starts, 0)


def cell_log_rates(model, draws, years=YEARS):
    return model.term_list.predictor(draws)(years).transpose(*SAMPLE, ..., "age", "year").values


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(grouped(20_000), seed=1)


@pytest.fixture(scope="module")
def separate_fit():
    """A fit of two sexes that share nothing, and whose exposures by age differ."""
    deaths = xr.concat([grouped(20_000, seed).deaths for seed in (1, 2)], "sex")
    deaths["sex"] = ["female", "male"]
    data = bm.MortalityData(deaths, grouped(20_000).exposure.broadcast_like(deaths), [3, 5, 4])
    return OlderMen(MODEL.terms, "negative_binomial").fit(data, seed=1, draws=250)


@given(st.integers(0, 2**31))
def test_shares_are_the_gradient_of_a_counts_log_rate(seed):
    rng = np.random.default_rng(seed)
    sums = AgeSums(np.eye(3)[:, np.sort(np.r_[0:3, rng.integers(3, size=9)])], SIZES)
    logs = rng.normal(-4, 1, SIZES.shape)
    change = rng.normal(0, 1e-6, SIZES.shape)
    slope = sums.covers @ (sums.shares(logs) * change)
    moved = sums.log_rates(logs + change / 2) - sums.log_rates(logs - change / 2)
    np.testing.assert_allclose(moved, slope, atol=1e-13)


def test_the_counts_apportioned_to_cells_add_up_to_the_data():
    data = grouped(20_000)
    cells = Observations.of(data, MODEL.cell_exposure(data)).by_cell
    starts = np.searchsorted(AGES, GROUPS)
    np.testing.assert_allclose(np.add.reduceat(cells.deaths, starts), data.deaths)
    np.testing.assert_allclose(cells.exposure, 20_000 * SIZES)


def test_the_cells_exposure_is_matched_by_its_labels():
    data = grouped(20_000)
    backwards = MODEL.cell_exposure(data).isel(
        cell_age=slice(None, None, -1), year=slice(None, None, -1)
    )
    np.testing.assert_allclose(Observations.of(data, backwards).by_cell.exposure, 20_000 * SIZES)


def test_the_pymc_model_has_the_likelihood_of_the_sums():
    data = grouped(20_000)
    model = replace(MODEL, likelihood="poisson").build(data)
    names = [variable.name for variable in model.free_RVs]
    variables = [*model.free_RVs, model["curve"], model["walk"]]
    *values, curve, (level, tilt) = pm.draw(variables, random_seed=1)
    logs = curve[:, None] + level + (AGES[:, None] - 66) / 6 * tilt
    fixed = pm.do(model, dict(zip(names, values, strict=True)))
    means = group_rates(np.exp(logs)) * data.exposure.values
    expected = stats.poisson.logpmf(data.deaths.values, means).sum()
    assert fixed.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected)


POOLED = [GompertzLine(pool=True), bm.LocalTrend(pool=True), bm.SmoothCohort(pool=True)]
# The terms, the number of regions, and the number of diagonal blocks in the arrow.
LAYOUTS = {
    "static": ([GompertzLine()], 1, 1),
    "dynamic": ([bm.LocalTrend()], 1, 1),
    "stacked": (POOLED, 2, 1),
    "arrow": (POOLED, 4, 4),
}


@pytest.fixture(scope="module", params=LAYOUTS)
def settled(request):
    """A model's terms, its marginal once settled at a random point, and that point."""
    terms, regions, blocks = LAYOUTS[request.param]
    data = bm.concat({f"r{i}": grouped(2000, seed=i) for i in range(regions)}, "region")
    model = BySingleAges(terms, "negative_binomial")
    part = model.compile(data).parts[0].problem.gaussian_part()
    marginal = part.marginal([], 0.0 if isinstance(terms[0], GompertzLine) else -4.0)
    assert len(marginal.layout.groups) == blocks
    coordinates = part.hyperparameters().coordinates
    point = np.random.default_rng(0).normal(0, 0.7, coordinates.size)
    marginal.converge(coordinates.values(point))
    return terms, marginal, coordinates, point


def test_the_linearised_evidence_and_posterior_equal_dense_algebra(settled):
    terms, marginal, coordinates, point = settled
    conditional = marginal.given(coordinates.values(point))
    linear = marginal.linearisation

    # Vectors run by population, then year, then age.
    rates = np.exp(linear.cell_mean + linear.cell_variance / 2)
    covers = np.searchsorted(GROUPS, AGES, "right") - 1 == np.arange(3)[:, None]
    deaths = (rates * SIZES.T).reshape(-1, 1, len(AGES)) * covers
    jacobian = linalg.block_diag(*deaths / deaths.sum(-1, keepdims=True))
    at_mean = np.log(group_rates(rates.mT)).mT - linear.count_variance / 2
    offset = at_mean.ravel() + jacobian @ (linear.cell_offset - linear.cell_mean).ravel()

    value, score, weight = (values.ravel() for values in conditional.quadratic)
    pseudo_data = conditional.at.ravel() + score / weight - offset
    prior = dense.of_model(terms, marginal.expansion.observations.by_cell, conditional.values)
    total = jacobian @ prior @ jacobian.T + np.diag(1 / weight)
    constant = (value + score**2 / weight / 2 + np.log(2 * np.pi / weight) / 2).sum()
    evidence = constant + stats.multivariate_normal(None, total).logpdf(pseudo_data)
    assert conditional.log_evidence == pytest.approx(evidence, abs=1e-6)

    gain = np.linalg.solve(total, jacobian @ prior).T
    mean = gain @ pseudo_data
    covariance = prior - gain @ jacobian @ prior
    for ours, expected in [
        (conditional.cell_predictor - linear.cell_offset, mean),
        (conditional.cell_variance, covariance.diagonal()),
        (conditional.predictor, offset + jacobian @ mean),
        (conditional.variance, np.diag(jacobian @ covariance @ jacobian.T)),
    ]:
        np.testing.assert_allclose(ours.ravel(), expected, atol=1e-8)


def test_a_counts_expected_rate_is_the_mean_of_its_cells(settled):
    _, marginal, coordinates, point = settled
    conditional = marginal.given(coordinates.values(point))
    cells = np.exp(conditional.cell_predictor + conditional.cell_variance / 2)
    counts = np.exp(conditional.predictor + conditional.variance / 2)
    np.testing.assert_allclose(counts.mT, group_rates(cells.mT), rtol=1e-3)


def test_the_gradient_is_that_of_the_linearised_evidence(settled):
    _, marginal, coordinates, point = settled
    conditional = marginal.given(coordinates.values(point))
    gradient = scoring.derivatives(marginal, conditional, coordinates, point).gradient
    step = np.random.default_rng(1).normal(0, 1e-4, len(point))
    up, down = (marginal.log_evidence(coordinates.values(point + s * step)) for s in (1, -1))
    assert gradient @ step == pytest.approx((up - down) / 2, rel=1e-4)


def test_censored_sums_have_the_posterior_that_quadrature_gives():
    whole = grouped(100)
    censored = whole.deaths < 8
    assert 10 < censored.sum() < 25
    data = bm.MortalityData(
        whole.deaths.where(~censored),
        whole.exposure,
        whole.age_widths,
        censored=xr.where(censored, 7, np.nan),
    )
    draws = BySingleAges([GompertzLine()], "poisson").fit(data, seed=1).posterior["line"]

    grid = np.stack(np.meshgrid(np.linspace(-4.4, -3.4, 81), np.linspace(-0.05, 0.25, 81)), -1)
    grid = grid.reshape(-1, 2)
    log_rates = grid[:, :1] + grid[:, 1:] * (AGES - 66)
    counts = stats.poisson(group_rates(np.exp(log_rates)[..., None]) * whole.exposure.values)
    log_likelihood = np.where(censored, counts.logcdf(7), counts.logpmf(whole.deaths.values))
    log_prior = stats.norm([-3.8, 0.1], [0.3, 0.03]).logpdf(grid).sum(1)
    weights = special.softmax(log_likelihood.sum((1, 2)) + log_prior)
    mean = weights @ grid
    deviation = np.sqrt(weights @ (grid - mean) ** 2)
    np.testing.assert_allclose((draws.mean(SAMPLE) - mean) / deviation, 0, atol=0.1)
    np.testing.assert_allclose(draws.std(SAMPLE), deviation, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("people", "pool", "spread"),
    [*product([100, 20_000], [False, True], [0.1]), (200_000, False, 0.4)],
)
def test_laplace_agrees_with_exact_nuts(people, pool, spread):
    data = grouped(people)
    model = replace(MODEL, terms=[GompertzCurve(spread=spread), LevelAndTilt()])
    if pool:
        data = bm.concat({"female": data, "male": grouped(people, seed=2)}, "sex")
        model = replace(MODEL, terms=[GompertzCurve(), LevelAndTilt(pool=True)])
    density = Density(model.compile(data).parts[0].problem.builder())
    run = sampler.sample(density, Settings(1000, progress=False), np.random.SeedSequence(1))
    assert run.diagnostics.ok
    laplace = model.fit(data, seed=1).posterior
    exact, ours = (cell_log_rates(model, draws) for draws in (run.posterior, laplace))
    pairs = [(exact, ours), (group_rates(np.exp(exact)), group_rates(np.exp(ours)))]
    # Scales are compared as logarithms, since a few draws in the tail decide their own spread.
    for scale in ("walk_size", "overdispersion"):
        pairs.append((np.log(run.posterior[scale].values), np.log(laplace[scale].values)))
    for reference, estimate in pairs:
        spread = reference.std((0, 1))
        gap = np.abs(estimate.mean((0, 1)) - reference.mean((0, 1))) / spread
        ratio = estimate.std((0, 1)) / spread
        print(f"means within {gap.max():.3f} sd; sd ratios {ratio.min():.3f} to {ratio.max():.3f}")
        assert gap.max() < 0.15
        np.testing.assert_allclose(ratio, 1, atol=0.12)


def test_the_posterior_is_by_single_ages_and_holds_the_truth(fit):
    logs = cell_log_rates(MODEL, fit.posterior)
    assert np.abs((logs.mean((0, 1)) - true_log_rates(1)) / logs.std((0, 1))).max() < 3
    assert logs.std((0, 1)).max() < 0.08


def test_results_are_on_the_datas_groups(fit):
    rates = group_rates(np.exp(cell_log_rates(MODEL, fit.posterior)))
    np.testing.assert_allclose(fit.rates, rates, rtol=1e-6)
    assert fit.rates["age"].values.tolist() == GROUPS
    means = rates.mean((0, 1)) * fit.data.exposure
    np.testing.assert_allclose(fit.deaths(seed=1).mean(SAMPLE), means, rtol=0.01)
    variances = means + (float(fit.posterior["overdispersion"].mean()) * means) ** 2
    pearson = (fit.data.deaths - means) / np.sqrt(variances)
    np.testing.assert_allclose(fit.residuals("pearson"), pearson, atol=1e-4)


def test_a_forecast_follows_the_last_years_cohorts_and_survives_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    future = bm.load(tmp_path / "fit.nc").forecast(3, seed=1)
    rates = np.exp(cell_log_rates(MODEL, future.paths, future.years))
    # Three years on, those aged 68-71 are the survivors of those who were 65-68.
    hazards = rates.mean((0, 1, 3))
    crossed = [np.trapezoid(hazards[age : age + 4]) for age in range(5, 9)]
    oldest = np.average(rates[..., 8:, -1], -1, SIZES[5:9, -1] * np.exp(-np.array(crossed)))
    np.testing.assert_allclose(future.rates.sel(age=68).isel(year=-1), oldest, rtol=1e-4)


def test_loo_agrees_with_refits_without_a_count(fit):
    pointwise = bm.loo(fit).pointwise
    for age, year in [(60, 2000), (63, 2004), (68, 2009)]:
        deaths = fit.data.deaths.astype(float)
        deaths.loc[age, year] = np.nan
        refit = MODEL.fit(bm.MortalityData(deaths, fit.data.exposure, fit.data.age_widths), seed=2)
        means = (refit.rates * fit.data.exposure).sel(age=age, year=year)
        shape = refit.posterior["overdispersion"] ** -2
        chances = stats.nbinom.pmf(fit.data.deaths.loc[age, year], shape, shape / (shape + means))
        assert float(pointwise.loc[age, year]) == pytest.approx(np.log(chances.mean()), abs=0.1)


@pytest.mark.parametrize("sex", ["female", "male"])
def test_a_separately_fitted_population_has_the_results_of_its_own_fit(separate_fit, sex):
    alone = separate_fit.model.fit(separate_fit.data.sel(sex=sex), seed=2)
    ours = cell_log_rates(MODEL, separate_fit.posterior.sel(sex=sex))
    expected = cell_log_rates(MODEL, alone.posterior)
    assert np.abs((ours.mean((0, 1)) - expected.mean((0, 1))) / expected.std((0, 1))).max() < 0.2
    np.testing.assert_allclose(separate_fit.mean_rates().sel(sex=sex), alone.mean_rates(), 0.01)
    pointwise = quiet_loo(separate_fit).pointwise.sel(sex=sex)
    np.testing.assert_allclose(pointwise, quiet_loo(alone).pointwise, atol=0.15)


def test_pymc_predicts_the_deaths_of_the_datas_groups(separate_fit):
    fit = with_fewer_draws(separate_fit, 240)
    model, trace = fit.to_pymc()
    uncompiled = {"mode": Mode(linker="py", optimizer=None)}
    deaths = pm.sample_posterior_predictive(
        trace, model=model, random_seed=1, progressbar=False, compile_kwargs=uncompiled
    )["posterior_predictive"]["deaths"]
    assert deaths["age"].values.tolist() == GROUPS
    np.testing.assert_allclose(deaths.mean(SAMPLE), fit.mean_rates() * fit.data.exposure, rtol=0.02)


def test_arviz_has_one_log_likelihood_for_each_count(fit):
    exported = fit.to_arviz()
    assert exported["posterior"]["age"].values.tolist() == AGES.tolist()
    log_likelihood = exported["log_likelihood"]["deaths"]
    assert log_likelihood["age"].values.tolist() == np.repeat(GROUPS, len(YEARS)).tolist()
    np.testing.assert_array_equal(exported["observed_data"]["deaths"], fit.data.deaths.values.flat)
    elpd = az.loo(exported, pointwise=True, reff=1.0)
    pointwise = elpd.loo_i if hasattr(elpd, "loo_i") else elpd.elpd_i
    np.testing.assert_allclose(pointwise, bm.loo(fit).pointwise.values.ravel(), atol=0.005)


def test_a_free_level_at_each_age_is_too_uncertain_to_linearise():
    model = replace(MODEL, terms=[bm.Age(), LevelAndTilt()])
    with pytest.warns(bm.ConvergenceWarning, match="smoother age pattern"):
        model.fit(grouped(20_000), seed=1)


def test_the_default_terms_fit_two_sexes_with_a_shock():
    both = bm.concat({"female": grouped(20_000), "male": grouped(20_000, seed=2)}, "sex")
    fit = bm.DynamicTrend(shocks=[2009]).fit(both, seed=1, draws=250)
    expected = (fit.mean_rates() * both.exposure).sum("year")
    np.testing.assert_allclose(expected, both.deaths.sum("year"), rtol=0.01)
    assert fit.excess_deaths().shape == (4, 250, 2, 3, 1)
    with pytest.warns(bm.DataWarning, match="end at age 71"):
        assert np.isfinite(fit.forecast(3, seed=1).life_expectancy(60)).all()


@pytest.mark.parametrize(
    ("more_terms", "options"),
    [
        ([bm.Period("k")], {}),
        ([bm.Covariate("z", xr.DataArray([0.0, 1, 3], {"age": GROUPS}))], {}),
        ([], {"likelihood": "binomial"}),
        ([], {"priors": {"a": bm.Prior("Normal", mu=-4, sigma=1)}}),
    ],
)
def test_a_model_that_needs_the_datas_groups_keeps_them(more_terms, options):
    model = bm.AgePeriodCohort([bm.SmoothAge(), bm.Drift(), *more_terms], **options)
    assert list(model.build(grouped(20_000)).coords["age"]) == GROUPS
