"""The Bayesian fit of the mortality-change model, and its starting values."""

import numpy as np
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import optimize, stats
from support import SAMPLE, changed, from_rates, grid, held_out_scores, largest_gap_from_pymc

import bayesmort as bm
from bayesmort.data.observations import Observations
from bayesmort.evaluation.criteria import quiet_loo
from bayesmort.inference.nuts.tape import run
from bayesmort.inference.nuts.tape.lowering import evaluate, lower
from bayesmort.likelihoods.base import NUMPY
from bayesmort.papers.mortality_change.evidence import log_evidence
from bayesmort.papers.mortality_change.start import starting_values
from bayesmort.papers.mortality_change.walks import leave_one_out

# Country, years, the oldest group's last age; RSSE of one and two factors; BIC, normal and NIG.
RECOMPUTED = [
    ("FRA", 1900, 2009, 104, (3.794, 3.054), (486.7, 283.5)),
    ("ITA", 1900, 2008, 104, (4.292, 3.375), (459.2, 354.1)),
    ("SWE", 1900, 2010, 99, (3.351, 2.875), (341.1, 237.9)),
    ("CHE", 1900, 2009, 99, (3.465, 3.032), (362.6, 210.8)),
    ("DNK", 1900, 2009, 99, (4.008, 3.396), (199.3, 175.2)),
    ("GBR", 1922, 2009, 104, (1.973, 1.486), (255.1, 233.3)),
]
ALPHA = np.linspace(-0.02, -0.01, 8)
BETA = np.linspace(1.5, 0.5, 8) / 8
SIGMA = np.linspace(0.02, 0.01, 8)


def truth(years=60, seed=0):
    rng = np.random.default_rng(seed)
    k = rng.normal(0, 0.25, years)
    changes = (
        ALPHA[:, None] + np.outer(BETA, k - k.mean()) + rng.normal(0, SIGMA[:, None], (8, years))
    )
    start = np.linspace(-4, -2, 8)[:, None]
    return grid(np.exp(start + changes.cumsum(1)), range(50, 90, 5), range(2020 - years, 2020))


@pytest.fixture(scope="module")
def data():
    return from_rates(truth(), 1e6)


@pytest.fixture(scope="module")
def fits(data):
    return {way: bm.MortalityChange(observe=way).fit(data, seed=1) for way in ("counts", "changes")}


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize(("code", "first", "last", "oldest", "rsse", "bic"), RECOMPUTED)
def test_the_estimate_matches_the_recomputed_tables(country, code, first, last, oldest, rsse, bic):
    both = country(code).sel(age=slice(0, oldest), year=slice(first, last)).sum_sexes()
    data = both.regroup_ages([0, 1, *range(5, oldest, 5)])
    one, two = (bm.MortalityChange(factors=n).mle(data) for n in (1, 2))
    np.testing.assert_allclose([one.rsse, two.rsse], rsse, rtol=0, atol=5e-4)
    np.testing.assert_allclose(one.index_bic.sel(index="k"), bic, rtol=0, atol=0.05)


def test_the_classical_scores_follow_from_the_errors(data):
    estimate = bm.MortalityChange().mle(bm.concat({"A": data, "B": data}))
    params = estimate.params.sel(country="A")
    observed = np.log(data.rates)
    errors = observed.diff("year") - params["alpha"] - params["beta"] * params["k"]
    np.testing.assert_allclose(estimate.rsse, np.sqrt((errors**2).sum()).item())
    expected = errors.var("year") / observed.var("year")
    np.testing.assert_allclose(estimate.unexplained_variance.sel(country="B"), expected)
    np.testing.assert_allclose(
        estimate.loglik, stats.norm.logpdf(errors.T, 0, params["sigma"]).sum()
    )
    assert float(params["beta"].sum()) == pytest.approx(1)


@pytest.mark.parametrize("way", ["counts", "changes"])
def test_the_truth_is_recovered(fits, way):
    posterior = fits[way].posterior
    for name, value in {"alpha": ALPHA, "beta": BETA, "sigma": SIGMA}.items():
        scores = (posterior[name].mean(SAMPLE) - value) / posterior[name].std(SAMPLE)
        assert abs(scores).max() < (3 if way == "counts" or name != "sigma" else 6), name
    np.testing.assert_allclose(posterior["beta"].sum("age"), 1)
    np.testing.assert_allclose(posterior["K"][..., 0], posterior["K"][..., -1], atol=1e-9)


@pytest.mark.parametrize("way", ["counts", "changes"])
def test_forecast_changes_follow_the_equation(data, fits, way, tmp_path):
    fits[way].save(tmp_path / "fit.nc")
    future = bm.load(tmp_path / "fit.nc").forecast(4, seed=1)
    xr.testing.assert_identical(future.rates, fits[way].forecast(4, seed=1).rates)
    paths = future.paths
    start = (fits[way] if way == "counts" else data).rates.sel(year=2019)
    moved = np.log(future.rates.sel(year=2023) / start)
    common = paths["beta"] * (paths["K"].sel(year=2023) - paths["K"].sel(year=2019))
    errors = (moved - 4 * paths["alpha"] - common) / (2 * paths["sigma"])
    assert stats.kstest(errors.values.ravel(), "norm").pvalue > 0.001
    assert future.deaths(1e4, seed=1).std() > 0


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("gap", [[], [1990, 1991]])
def test_the_start_finds_a_slow_swing_under_sampling_noise(seed, gap):
    """Each year's share of the swing is well below the noise of the young ages that have it."""
    ages, years = np.arange(20, 80), np.arange(1980, 2020)
    swing = np.outer(ages < 60, 0.25 * np.sin(np.linspace(0, 2 * np.pi, len(years))))
    winters = np.outer(ages >= 72, np.random.default_rng(seed).normal(0, 0.02, len(years)))
    rates = grid(np.exp(-7 + 0.09 * (ages[:, None] - 20) + swing + winters), ages, years)
    data = changed(from_rates(rates, 2e4, seed), deaths=({"year": gap}, np.nan))
    start = starting_values(bm.MortalityChange().factor_terms, Observations.of(data), latent=True)
    estimated = np.outer(start.initials[0].loading, start.initials[0].index)
    assert np.sqrt(((estimated - swing) ** 2).mean()) < 0.3 * swing.std()
    assert np.median(start.sigma) < 0.01


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("factors", [1, 2])
@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("latent", [False, True])
def test_the_start_finds_no_factor_in_constant_rates(factors, noise, latent):
    data = from_rates(grid(0.02, range(70, 74), range(2000, 2005)), 1e8, noise=noise)
    start = starting_values(
        bm.MortalityChange(factors=factors).factor_terms, Observations.of(data), latent
    )
    for factor in start.initials:
        assert np.abs(np.outer(factor.loading, factor.index)).max() < 0.002


def test_two_factors_start_with_distinct_loadings_on_a_small_grid(denmark):
    data = denmark.sel(sex="male", age=slice(80, 85), year=slice(2001, 2012))
    start = starting_values(bm.MortalityChange(factors=2).factor_terms, Observations.of(data), True)
    assert np.linalg.matrix_rank([factor.loading for factor in start.initials], 1e-3) == 2


@pytest.mark.slow
@pytest.mark.long
def test_sampling_noise_is_not_projected_as_a_walk():
    noisy = from_rates(truth(), 3e4)
    counts, changes = (
        np.log(
            bm.MortalityChange(observe=way, innovations="normal")
            .fit(noisy, seed=1)
            .forecast(25, 1)
            .rates
        )
        .sel(age=50, year=2044)
        .std()
        for way in ("counts", "changes")
    )
    true_spread = 5 * np.hypot(SIGMA[0], 0.25 * BETA[0])
    assert 0.7 * true_spread < counts < 1.6 * true_spread < changes


@pytest.mark.slow
@pytest.mark.long
def test_only_the_model_of_counts_accepts_zero_and_missing_cells():
    data = from_rates(truth(30), 1e6)
    few = from_rates(truth(30), 100).deaths.sel(age=50)
    data = changed(data, deaths=({"age": 50}, few), exposure=({"age": 50}, 100))
    assert (few == 0).sum() > 3
    data = changed(data, exposure=({"year": 2000}, np.nan))
    assert (bm.MortalityChange().fit(data, seed=1).rates > 0).all()
    for attempt in (bm.MortalityChange(observe="changes").fit, bm.MortalityChange().mle):
        with pytest.raises(bm.DataError, match="no data at age 50 in 19"):
            attempt(data)


def test_counts_compare_with_other_models_and_changes_do_not(data, fits):
    rival = bm.LeeCarter().fit(data, seed=1)
    assert bm.compare({"LC": rival, "change": fits["counts"]}).index[0] == "change"
    with pytest.raises(bm.DataError, match="paper is a likelihood of changes"):
        bm.compare({"LC": rival, "paper": fits["changes"]})
    with pytest.raises(bm.DataError, match="likelihood of changes"):
        bm.compare({"LC": bm.LeeCarter().mle(data), "paper": bm.MortalityChange().mle(data)})


def test_a_left_out_value_of_a_walk_is_its_normal_conditional():
    walk = np.random.default_rng(0).normal(size=(1, 5))
    steps = np.diff(np.eye(5), axis=0) / 0.3
    precision = steps.T @ steps
    mean, deviation = leave_one_out(walk, np.array([0.3]))
    np.testing.assert_allclose(mean, walk - walk @ precision / precision.diagonal())
    np.testing.assert_allclose(deviation[0], precision.diagonal() ** -0.5)


@pytest.mark.slow
@pytest.mark.long
def test_loo_agrees_with_a_refit_without_the_cells(data, fits):
    held = {"age": np.resize(data.ages, 20), "year": [*data.years[:57:3], data.years[-1]]}
    cells = {dim: xr.DataArray(labels, dims="cell") for dim, labels in held.items()}
    # With the default draws, the score of the most outlying cell has a standard error of 0.1.
    exact = held_out_scores(bm.MortalityChange(), data, cells, draws=4000)
    loo = quiet_loo(fits["counts"])
    np.testing.assert_allclose(loo.pointwise.sel(cells), exact, atol=0.25)
    assert loo.unreliable <= 0.01 * data.deaths.size


def test_a_shock_years_cells_are_scored_by_the_shock(data, fits):
    idata = fits["counts"].idata.copy()
    year = int(data.years[30])
    posterior = fits["counts"].posterior.isel(draw=slice(5))
    shock = xr.full_like(posterior["alpha"], 0.02).expand_dims(shock_year=[year], axis=2)
    idata["posterior"] = posterior.assign(shock=shock)
    fit = bm.Fit(bm.MortalityChange(shocks=[year]), data, idata)
    expected = stats.poisson.logpmf(data.deaths, fit.rates * data.exposure)[..., 30]
    np.testing.assert_allclose(fit.log_likelihood().sel(year=year), expected, atol=1e-3)


def test_the_likelihood_of_changes_is_scipys_normal_density(data, fits):
    posterior = fits["changes"].posterior.isel(chain=0, draw=0)
    mean = posterior["alpha"] + posterior["beta"] * posterior["K"].diff("year")
    expected = stats.norm.logpdf(np.log(data.rates).diff("year").T, mean.T, posterior["sigma"]).T
    pointwise = fits["changes"].log_likelihood()[0, 0]
    assert pointwise.isel(year=0).isnull().all()
    np.testing.assert_allclose(pointwise[:, 1:], expected)
    assert bm.waic(fits["changes"]).pointwise.count() == 8 * 59


@pytest.mark.slow
@pytest.mark.long
def test_a_second_factor_is_told_from_the_errors():
    tilt = np.outer(np.linspace(-1, 1, 8), np.random.default_rng(2).normal(0, 0.05, 60).cumsum())
    data = from_rates(truth() * np.exp(tilt), 1e6)
    fit = bm.MortalityChange(factors=2, innovations="normal").fit(data, seed=1)
    np.testing.assert_allclose(fit.posterior["sigma"].mean(SAMPLE), SIGMA, rtol=0.4)
    ends = np.log(fit.forecast(1, seed=1).joined_rates([50, 85])).diff("year")[..., -1]
    spread = (ends.sel(age=85) - ends.sel(age=50)).std()
    assert spread == pytest.approx(
        np.log(data.rates[-1] / data.rates[0]).diff("year").std().item(), rel=0.2
    )


@pytest.mark.slow
@pytest.mark.long
def test_noise_that_does_not_last_goes_to_the_overdispersion():
    rates = truth()
    noisy = from_rates(rates * np.random.default_rng(1).gamma(1000, 0.001, rates.shape), 1e6)
    model = bm.MortalityChange(likelihood="negative_binomial", innovations="normal")
    overdispersion = model.fit(noisy, seed=1).posterior["overdispersion"].mean()
    assert overdispersion == pytest.approx(1000**-0.5, rel=0.15)


@pytest.mark.parametrize("way", ["counts", "changes"])
def test_prior_draws_are_finite_and_every_scalar_prior_is_listed(data, way):
    model = bm.MortalityChange(observe=way)
    assert np.isfinite(model.sample_prior(data, 5, seed=1)["log_rate"]).all()
    scalars = {rv.name for rv in model.build(data).free_RVs if rv.owner.op.ndim_supp == 0}
    assert scalars == set(model.parameters())


def filtered_on_a_grid(deaths, exposure, first, changes, sigma):
    """Return one age's exact log-likelihood, and the mean of its last log rate."""
    levels = first + np.linspace(-3, 3, 1201)
    mass = stats.norm.pdf(levels, first, 1) * stats.poisson.pmf(
        deaths[0], exposure * np.exp(levels)
    )
    for count, change in zip(deaths[1:], changes, strict=True):
        step = stats.norm.pdf(levels[:, None] - levels, change, sigma) * (levels[1] - levels[0])
        mass = step @ mass * stats.poisson.pmf(count, exposure * np.exp(levels))
    return np.log(mass.sum()), mass @ levels / mass.sum()


def test_the_walks_are_integrated_out_accurately_with_few_deaths():
    data = from_rates(truth(8).isel(age=slice(3)), 200)
    assert data.deaths.mean() < 6
    problem = bm.MortalityChange().compile(data).parts[0].problem
    coords = {"chain": [0], "draw": [0], "age": data.ages}

    def draws(alpha, sigma):
        curves = {"alpha": alpha, "sigma": sigma, "beta": 0.0}
        named = {name: xr.DataArray(value, coords, list(coords)) for name, value in curves.items()}
        return xr.Dataset(named).assign(K=0.0 * data.deaths["year"])

    moments = problem._settled(problem._first_moments(), draws(-0.02, 0.1))
    errors = []
    for alpha, sigma in [(-0.02, 0.1), (0.01, 0.15), (-0.04, 0.04)]:
        given = problem._given_draws(moments, draws(alpha, sigma))
        exact = [
            filtered_on_a_grid(deaths, 200, first, np.full(7, alpha), sigma)
            for deaths, first in zip(data.deaths.values, problem._smoothed[:, 0], strict=True)
        ]
        log_likelihoods, last_means = np.transpose(exact)
        _, score, weight = problem._quadratic(moments, [], NUMPY)
        graph = log_evidence(np.full(3, sigma), given.gap[0, 0], score, weight)
        errors.append(evaluate([graph])[0] - log_likelihoods.sum())
        last = (given.level + given.steps.path(0.0))[0, 0, -1]
        np.testing.assert_allclose(last, last_means, atol=0.02)
    assert np.ptp(errors) < 0.05


@pytest.mark.parametrize(("years", "ages"), [(2, 1), (7, 3), (5, 37)])
def test_the_compiled_evidence_and_its_gradient_match_dense_algebra(years, ages):
    rng = np.random.default_rng(years)
    steps = np.diff(np.eye(years), axis=0)

    def dense(point):
        total = 0
        for sigma, gap, score, weight in zip(
            point[:ages], *point[ages:].reshape(3, years, ages).mT, strict=True
        ):
            precision = steps.T @ steps / sigma**2 + np.diag(weight + np.eye(years)[0])
            slope = score - weight * gap
            total += slope @ np.linalg.solve(precision, slope) - np.linalg.slogdet(precision)[1]
            total += gap @ (score + slope) - 2 * (years - 1) * np.log(sigma)
        return total / 2

    weight = rng.exponential(3, (years, ages)) * (rng.random((years, ages)) < 0.8)
    values = [rng.uniform(0.1, 2, ages), *rng.standard_normal((2, years, ages)), weight]
    inputs = [pt.dvector(), *pt.dmatrices(3)]
    tape = lower(inputs, [v.shape for v in values], [3 * log_evidence(*inputs)], gradient=True)
    point = np.concatenate([v.ravel() for v in values])
    value, *gradient = run(tape, point) / 3
    assert value == pytest.approx(dense(point), abs=1e-9)
    np.testing.assert_allclose(gradient, optimize.approx_fprime(point, dense), atol=1e-3)


@pytest.mark.slow
@pytest.mark.long
def test_walks_that_the_deaths_hardly_show_are_sampled_without_divergences(country):
    data = country("SWE").sel(sex="female", age=slice(0, 95), year=slice(1960, 1989))
    assert bm.MortalityChange().fit(data, seed=1).diagnostics.ok


@pytest.mark.slow
@pytest.mark.long
def test_a_few_ages_need_no_second_run(country):
    data = country("FIN").sel(sex="male", age=slice(60, 89), year=slice(1960, 2019))
    fit = bm.MortalityChange().fit(data, seed=1)
    assert fit.diagnostics.ok
    assert fit.idata["sample_stats"]["runs"] == 1


@pytest.mark.slow
@pytest.mark.long
def test_the_collapsed_sampler_agrees_with_pymcs():
    data = from_rates(truth(10).isel(age=slice(4)), 2e6)
    # The scales have tight priors, because PyMC's sampler diverges in their funnels.
    priors = {
        f"{n}_roughness": bm.Prior("LogNormal", sigma=0.2) for n in ("alpha", "beta", "sigma")
    }
    priors["K_volatility"] = bm.Prior("LogNormal", mu=-2, sigma=0.2)
    model = bm.MortalityChange(innovations="normal", priors=priors)
    assert largest_gap_from_pymc(model, data) < 4
