"""Counts that are sums over the single ages that a model describes."""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesmort as bm
from bayesmort.data.age_sums import AgeSums
from bayesmort.data.observations import Observations
from bayesmort.inference.nuts import sampler
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.run import Settings

SAMPLE = ("chain", "draw")
AGES, YEARS, GROUPS = np.arange(60, 72), np.arange(2000, 2010), [60, 63, 68]
SIZES = np.exp(-0.05 * (AGES - 60))[:, None] * (1 + 0.3 * np.sin(AGES[:, None] - YEARS))


@dataclass(frozen=True)
class GompertzCurve(bm.StaticTerm):
    """A smooth age pattern about Gompertz's law."""

    name: str = "curve"

    def labels(self, cells):
        return {"age": cells.ages}

    def design(self, cells):
        return np.eye(len(cells.ages))[:, None]

    def mean(self, cells):
        return -4.4 + 0.1 * (cells.ages - 60)

    def covariance(self, cells, given):
        gaps = cells.ages[:, None] - cells.ages
        return 0.3**2 + 0.1**2 * np.exp(-((gaps / 5) ** 2)) + 1e-4 * np.eye(len(gaps))


@dataclass(frozen=True)
class LevelAndTilt(bm.DynamicTerm):
    """A level and a tilt over age that each wander."""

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


@dataclass(frozen=True, repr=False)
class BySingleAges(bm.AgePeriodCohort):
    def cell_exposure(self, data):
        sizes = xr.DataArray(SIZES, {"cell_age": AGES, "year": YEARS})
        return sizes * xr.ones_like(data.exposure.isel(age=0, drop=True))


MODEL = BySingleAges([GompertzCurve(), LevelAndTilt()], "negative_binomial")


def truth(seed):
    rng = np.random.default_rng(seed)
    walk = rng.normal(0, 0.03, (2, len(YEARS))).cumsum(1)
    return -4.5 + 0.11 * (AGES[:, None] - 60) + walk[0] + (AGES[:, None] - 66) / 6 * walk[1]


def grouped(people, seed=1):
    labels = {"age": AGES, "year": YEARS}
    deaths = np.random.default_rng(seed).poisson(people * SIZES * np.exp(truth(seed)))
    arrays = xr.DataArray(deaths, labels), xr.DataArray(people * SIZES, labels)
    return bm.MortalityData(*arrays).regroup_ages(GROUPS)


def by_hand(rates):
    """Each group's rate, from (..., age, year), as a mean weighted by exposure."""
    starts = np.searchsorted(AGES, GROUPS)
    return np.add.reduceat(rates * SIZES, starts, -2) / np.add.reduceat(SIZES, starts, 0)


def cell_log_rates(model, draws, years=YEARS):
    return model.predictor(draws)(years).transpose(*SAMPLE, ..., "age", "year").values


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(grouped(20_000), seed=1)


@given(st.integers(0, 2**31))
def test_shares_are_the_gradient_of_a_counts_log_rate(seed):
    rng = np.random.default_rng(seed)
    sums = AgeSums(np.eye(3)[:, np.sort(np.r_[0:3, rng.integers(3, size=9)])], SIZES)
    logs, change = rng.normal(-4, 1, SIZES.shape), rng.normal(0, 1e-6, SIZES.shape)
    slope = np.einsum("yca,ay->cy", sums.shares(logs), change)
    moved = sums.log_rates(logs + change / 2) - sums.log_rates(logs - change / 2)
    np.testing.assert_allclose(moved, slope, atol=1e-13)


def test_the_rough_counts_by_cell_add_up_to_the_data():
    data = grouped(20_000)
    cells = Observations.of(data, MODEL.cell_exposure(data)).by_cell
    starts = np.searchsorted(AGES, GROUPS)
    np.testing.assert_allclose(np.add.reduceat(cells.deaths, starts), data.deaths)
    np.testing.assert_allclose(cells.exposure, 20_000 * SIZES)


def test_the_pymc_model_has_the_likelihood_of_the_sums():
    data = grouped(20_000)
    model = replace(MODEL, likelihood="poisson").build(data)
    names = [variable.name for variable in model.free_RVs]
    *values, logs = pm.draw([*model.free_RVs, model["predictor"]], random_seed=1)
    fixed = pm.do(model, dict(zip(names, values, strict=True)))
    means = by_hand(np.exp(logs)) * data.exposure.values
    expected = stats.poisson.logpmf(data.deaths.values, means).sum()
    assert fixed.compile_logp(mode="FAST_COMPILE")({}) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("people", [100, 20_000])
@pytest.mark.parametrize("pool", [False, True])
def test_laplace_agrees_with_exact_nuts(people, pool):
    data, model = grouped(people), MODEL
    if pool:
        data = bm.concat({"female": data, "male": grouped(people, seed=2)}, "sex")
        model = replace(MODEL, terms=[GompertzCurve(), LevelAndTilt(pool=True)])
    density = Density(model.compile(data).parts[0].problem.builder())
    run = sampler.sample(density, Settings(1000, progress=False), np.random.SeedSequence(1))
    assert run.diagnostics.ok
    quick = model.fit(data, seed=1).posterior
    exact, ours = (cell_log_rates(model, draws) for draws in (run.posterior, quick))
    pairs = [(exact, ours), (by_hand(np.exp(exact)), by_hand(np.exp(ours)))]
    # Scales are compared as logarithms, since a few draws in the tail decide their own spread.
    for scale in ("walk_size", "overdispersion"):
        pairs.append((np.log(run.posterior[scale].values), np.log(quick[scale].values)))
    for right, found in pairs:
        spread = right.std((0, 1))
        gap = np.abs(found.mean((0, 1)) - right.mean((0, 1))) / spread
        ratio = found.std((0, 1)) / spread
        print(f"means within {gap.max():.3f} sd; sd ratios {ratio.min():.3f} to {ratio.max():.3f}")
        assert gap.max() < 0.15
        np.testing.assert_allclose(ratio, 1, atol=0.12)


def test_the_posterior_is_by_single_ages_and_holds_the_truth(fit):
    logs = cell_log_rates(MODEL, fit.posterior)
    assert np.abs((logs.mean((0, 1)) - truth(1)) / logs.std((0, 1))).max() < 3
    assert logs.std((0, 1)).max() < 0.08


def test_results_are_on_the_datas_groups(fit):
    rates = by_hand(np.exp(cell_log_rates(MODEL, fit.posterior)))
    np.testing.assert_allclose(fit.rates, rates, rtol=1e-6)
    assert fit.rates["age"].values.tolist() == GROUPS
    means = rates.mean((0, 1)) * fit.data.exposure
    np.testing.assert_allclose(fit.deaths(seed=1).mean(SAMPLE), means, rtol=0.01)
    variances = means + (float(fit.posterior["overdispersion"].mean()) * means) ** 2
    pearson = (fit.data.deaths - means) / np.sqrt(variances)
    np.testing.assert_allclose(fit.residuals("pearson"), pearson, atol=1e-4)


def test_a_forecast_weighs_ages_as_the_last_year_did_and_survives_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    future = bm.load(tmp_path / "fit.nc").forecast(3, seed=1)
    rates = np.exp(cell_log_rates(MODEL, future.paths, future.years))
    oldest = np.average(rates[..., 8:, :], -2, SIZES[8:, -1])
    np.testing.assert_allclose(future.rates.sel(age=68), oldest, rtol=1e-6)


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


def test_the_default_terms_fit_two_sexes_with_a_shock():
    both = bm.concat({"female": grouped(20_000), "male": grouped(20_000, seed=2)}, "sex")
    terms = [GompertzCurve(), *bm.DynamicTrend().terms[1:]]
    fit = BySingleAges(terms, "negative_binomial", shocks=[2009]).fit(both, seed=1, draws=250)
    expected = (fit.mean_rates() * both.exposure).sum("year")
    np.testing.assert_allclose(expected, both.deaths.sum("year"), rtol=0.01)
    assert fit.excess_deaths().shape == (4, 250, 2, 3, 1)
    assert np.isfinite(fit.forecast(3, seed=1).life_expectancy(60)).all()


@pytest.mark.parametrize(
    ("model", "groups", "message"),
    [
        (BySingleAges(bm.LeeCarter().terms), GROUPS, "Gaussian terms alone"),
        (replace(MODEL, likelihood="binomial"), GROUPS, "log link"),
        (MODEL, [55, 63, 68], "starts at 55"),
    ],
)
def test_what_cannot_be_summed_is_refused(model, groups, message):
    data = grouped(20_000)
    arrays = (values.assign_coords(age=groups) for values in (data.deaths, data.exposure))
    with pytest.raises(ValueError, match=message):
        model.fit(bm.MortalityData(*arrays, np.diff([*groups, 72])))
