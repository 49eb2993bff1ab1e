import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import SAMPLE, from_rates, lee_carter_rates

import bayesmort as bm
from bayesmort.evaluation.criteria import loo_with_pit
from bayesmort.inference.nuts import sampler
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.run import Settings
from bayesmort.likelihoods.censoring import with_bounds
from bayesmort.likelihoods.families import LIKELIHOODS

# The two counties' mean rate before censoring, within two standard errors.
TRUE_RATE = pytest.approx(0.0077, abs=0.0004)
QUICK = {"seed": 1, "draws": 200, "chains": 1}
# So few draws do not pass for converged; the tests compare them with the truth instead.
few_draws = pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning")


def suppressed(data, below=10):
    few = data.deaths < below
    most = xr.full_like(data.deaths, below - 1).where(few)
    return bm.MortalityData(data.deaths.where(~few), data.exposure, data.age_widths, censored=most)


@pytest.fixture(scope="module")
def truth():
    return lee_carter_rates(range(70, 76), range(2000, 2012))


@pytest.fixture(scope="module")
def censored(truth):
    return suppressed(from_rates(truth, exposure=440))


@pytest.fixture(scope="module")
def lightly_censored(truth):
    """Censored data in which every age and every year has an exact count."""
    return suppressed(from_rates(truth, exposure=600))


@pytest.fixture(scope="module")
def counties(shared):
    table = pd.read_csv(shared / "data/small/sweden_counties.csv.gz").query(
        "region in ('Blekinge', 'Kalmar') and sex == 'female' and 60 <= age < 70 and year > 1995"
    )
    counts = table.set_index(["region", "age", "year"]).to_xarray().rename(region="country")
    return suppressed(bm.MortalityData(counts["deaths"], counts["exposure"]))


def _cell(name, method, least, most, predictor, exposure):
    parameters = [0.3] * len(LIKELIHOODS[name].parameters)
    arguments = (
        np.array([value], float) for value in (least, most, predictor, exposure, *parameters)
    )
    return np.ravel(with_bounds(LIKELIHOODS[name], method)(*arguments))


@given(st.integers(0, 30), st.integers(1, 300), st.floats(-8, -2))
def test_the_probability_of_a_range_is_scipys(least, width, predictor):
    exposure = 2000
    counts = np.arange(least, least + width + 1)
    mean = exposure * np.exp(predictor)
    shape = 0.3**-2
    terms = {
        "poisson": stats.poisson.logpmf(counts, mean),
        "negative_binomial": stats.nbinom.logpmf(counts, shape, shape / (shape + mean)),
        # The trials are E + D/2, and this density takes fractional ones.
        "binomial": stats.beta.logpdf(
            special.expit(predictor), counts + 1, exposure - counts / 2 + 1
        )
        - np.log(exposure + counts / 2 + 1),
    }
    for name, logs in terms.items():
        actual = _cell(name, "log_density", least, least + width, predictor, exposure)
        assert actual == pytest.approx(special.logsumexp(logs), abs=1e-8)


def test_a_binomial_range_ends_where_all_have_died():
    assert _cell("binomial", "log_density", 0, 9, -1, 1.2) == _cell(
        "binomial", "log_density", 0, 2, -1, 1.2
    )


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize("least", [0, 5])
@pytest.mark.parametrize("predictor", [-5.2, -4.6, -3.5])
def test_the_score_and_the_weight_are_its_derivatives(name, least, predictor):
    below, at, above = (
        _cell(name, "log_density", least, 9, predictor + step, 1000)[0] for step in (-1e-3, 0, 1e-3)
    )
    score, weight = _cell(name, "score_and_weight", least, 9, predictor, 1000)
    assert score == pytest.approx((above - below) / 2e-3, rel=1e-4)
    if name != "negative_binomial":  # Its weight is the expected curvature, not the observed.
        assert weight == pytest.approx((2 * at - above - below) / 1e-6, rel=1e-3)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_the_tape_and_pymc_have_that_density(censored, likelihood):
    model = bm.LeeCarter(likelihood=likelihood)
    builder = model.compile(censored).parts[0].problem.builder()
    built = builder.model
    density = Density(builder)
    point = built.initial_point()
    values = built.replace_rvs_by_values([builder.predictor, *built.free_RVs])
    run = built.compile_fn(
        [built.logp(), built.datalogp, *values], inputs=built.value_vars, mode="FAST_COMPILE"
    )
    joint, of_deaths, predictor, *free = run(point)
    mean = censored.exposure.values * np.exp(predictor)
    counts = stats.poisson(mean)
    if likelihood != "poisson":
        shape = free[built.free_RVs.index(built["overdispersion"])] ** -2
        counts = stats.nbinom(shape, shape / (shape + mean))
    exact = np.where(censored.observed, counts.logpmf(censored.deaths), counts.logcdf(9)).sum()
    assert of_deaths == pytest.approx(exact)
    assert not density.unsupported_ops
    assert density(np.concatenate([np.ravel(v) for v in point.values()]))[0] == pytest.approx(joint)
    steps = 1e-5 * np.eye(len(density.start))
    differences = (density(density.start + steps)[0] - density(density.start - steps)[0]) / 2e-5
    np.testing.assert_allclose(density(density.start)[1], differences, rtol=1e-4, atol=1e-4)


def test_the_estimate_is_the_maximum_that_scipy_finds(lightly_censored):
    data = lightly_censored
    deaths = data.deaths.values
    exposure = data.exposure.values
    ages, years = deaths.shape

    def loss(x):
        counts = stats.poisson(exposure * np.exp(x[:ages, None] + np.append(0, x[ages:])))
        return -np.where(np.isnan(deaths), counts.logcdf(9), counts.logpmf(deaths)).sum()

    best = optimize.minimize(loss, np.r_[np.full(ages, -4.0), np.zeros(years - 1)])
    assert float(bm.AgePeriod().mle(data).loglik) == pytest.approx(-best.fun, abs=1e-4)


@few_draws
@pytest.mark.parametrize(
    "model",
    [
        bm.LeeCarter(),
        bm.DynamicTrend(),
        bm.Relational(),
        *(
            pytest.param(model, marks=[pytest.mark.slow, pytest.mark.long])
            for model in (
                bm.CBD(),
                bm.Relational("Kalmar"),
                bm.LeeCarter(robust=True),
                bm.LeeCarter(field=bm.Field()),
                bm.LiLee(),
                bm.MortalityChange(),
                bm.GeometricDifferences(bumps=1),
                bm.ShapeInvariant(),
            )
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_two_counties_have_their_true_mean_rate(counties, model, tmp_path):
    assert float(counties.rates.mean()) == pytest.approx(0.0104, abs=1e-4)
    fit = model.fit(counties, **QUICK)
    assert float(fit.mean_rates().mean()) == TRUE_RATE
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    assert loaded.data == counties
    assert loaded.forecast(2, seed=1).rates.equals(fit.forecast(2, seed=1).rates)


def test_an_estimate_that_has_no_maximum_keeps_its_penalties(counties):
    with pytest.warns(bm.DataWarning, match="no maximum"):
        assert float(bm.LeeCarter().mle(counties).rates.mean()) == TRUE_RATE


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        bm.AgePeriodCohort([bm.Age(), bm.Drift(), bm.LocalTrend()], "negative_binomial"),
        pytest.param(
            bm.DynamicTrend(shocks=None),
            marks=pytest.mark.xfail(
                reason="The last year is all censored, and fixed weights lack its long tail.",
                raises=AssertionError,
                strict=True,
            ),
        ),
    ],
    ids=["normal", "heavy-tails"],
)
def test_laplace_agrees_with_exact_nuts(censored, model):
    settings = Settings(1000, progress=False)
    seed = np.random.SeedSequence(1)
    exact = sampler.sample(
        Density(model.compile(censored).parts[0].problem.builder()), settings, seed
    )
    if not exact.diagnostics.ok:
        pytest.fail(str(exact.diagnostics))
    laplace = np.log(model.fit(censored, seed=1).rates)
    # A model of single ages has another name for the data's ages.
    nuts = laplace.copy(data=exact.posterior["predictor"].values)
    widths = laplace.std(SAMPLE) / nuts.std(SAMPLE)
    print(f"widths by year {widths.mean('age').values.round(2)}")
    assert abs((laplace.mean(SAMPLE) - nuts.mean(SAMPLE)) / nuts.std(SAMPLE)).max() < 0.25
    np.testing.assert_allclose(laplace.std(SAMPLE), nuts.std(SAMPLE), rtol=0.15)


@pytest.mark.slow
@pytest.mark.long
def test_the_truth_is_recovered_and_censored_cells_are_scored():
    pattern = lee_carter_rates(range(70, 80), range(1980, 2010), k=np.zeros(30))
    walks = np.random.default_rng(0).normal(-0.02, 0.015, (6, 30)).cumsum(1)
    truths = [pattern * np.exp(walk - walk.mean()) for walk in walks]
    parts = {seed: from_rates(one, exposure=400, seed=seed) for seed, one in enumerate(truths)}
    data = suppressed(bm.concat(parts))
    truth = xr.concat(truths, "country")
    assert 0.3 < data.censored.notnull().mean() < 0.5
    fit = bm.DynamicTrend(pool=False).fit(data, seed=1, draws=400, chains=1)
    low, high = fit.rates.quantile([0.025, 0.975], SAMPLE)
    assert ((low < truth) & (truth < high)).mean() > 0.9
    assert float((fit.mean_rates() / truth).mean()) == pytest.approx(1, abs=0.04)
    score, pit = loo_with_pit(fit, 1)
    assert score.pointwise.notnull().all()
    assert stats.kstest(pit.values.ravel(), "uniform").pvalue > 0.05
    assert abs(fit.residuals("pearson").mean(skipna=False)) < 0.05
    assert not fit.forecast(1, seed=1).doubt


@few_draws
@pytest.mark.parametrize("model", [bm.AgePeriod(), bm.DynamicTrend()], ids=["nuts", "laplace"])
def test_the_log_likelihood_has_the_censored_cells(censored, model):
    fit = model.fit(censored, **QUICK)
    actual = fit.log_likelihood()
    assert actual.notnull().all()
    counts = stats.poisson(fit.rates * censored.exposure)
    expected = np.where(censored.observed, counts.logpmf(censored.deaths), counts.logcdf(9))
    if model.observation.parameters:  # Little overdispersion, and one cell says little.
        np.testing.assert_allclose(actual.mean(SAMPLE), expected.mean((0, 1)), atol=0.1, rtol=0.2)
    else:
        np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.long
def test_the_report_names_the_censored_cells_and_the_notes(censored, tmp_path):
    data = bm.MortalityData(
        censored.deaths, censored.exposure, notes="A note.", censored=censored.censored
    )
    bm.report(bm.DynamicTrend().fit(data, seed=1), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Cells fitted as censored" in page and "A note." in page
    assert "Cells left out of the fit" not in page


def test_the_experience_counts_censored_cells(counties):
    fit = bm.Relational("Kalmar").fit(counties, **QUICK)
    with pytest.warns(bm.DataWarning, match="158 counts are censored"):
        table = bm.experience(fit)
    assert table["ratio"].item() == pytest.approx(1.01, abs=0.04)
    assert fit.model.reference_fit(fit).data.censored.count() == 83


def test_what_cannot_use_censored_cells_says_so(truth, lightly_censored, counties):
    data = lightly_censored
    for run in (
        lambda: bm.LeeCarter().mle(data, method="svd"),
        lambda: bm.AgePeriod(robust=True).mle(data),
        lambda: bm.AgePeriod().mle(data).forecast(bootstrap="parametric"),
        lambda: bm.AgePeriod(field=bm.Field()).mle(data).forecast(),
        lambda: bm.MortalityChange().mle(data),
        lambda: bm.MortalityChange(observe="changes").fit(data),
        lambda: bm.GeometricDifferences().mle(counties),
    ):
        with pytest.raises(bm.DataError, match=r"needs every count, but \d+ are censored"):
            run()
    with pytest.warns(bm.DataWarning, match="censored. They are left out"):
        bm.accuracy(truth, data)
    wide = bm.MortalityData(data.deaths, data.exposure, censored=data.censored * 1000)
    with pytest.raises(bm.DataError, match="range of more than 1,000"):
        bm.LeeCarter().fit(wide)


def test_ages_whose_counts_are_all_censored_follow_a_standard_pattern(denmark):
    men = denmark.sel(sex="male", age=slice(20, 70), year=slice(2005, None))
    county = from_rates(men.rates, exposure=1500)
    with pytest.warns(bm.DataWarning, match="every count is censored"):
        fit = bm.DynamicTrend().fit(suppressed(county), **QUICK)
    fitted, true = (r.sel(age=slice(20, 45)).mean(("age", "year")) for r in (fit.rates, men.rates))
    low, median, high = (fitted / true).quantile([0.05, 0.5, 0.95]).values
    assert median == pytest.approx(1, abs=0.25) and low < 1 < high
