"""`fit.to_arviz()`: its groups, their values, and ArviZ's everyday checks on them."""

import tracemalloc
from pathlib import Path

import arviz as az
import arviz_plots
import arviz_stats
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats
from support import SAMPLE, changed, from_rates, grid, simulate

import bayesmort as bm
from bayesmort.catalog import BY_NAME
from bayesmort.evaluation.criteria import loo_with_pit
from bayesmort.priors.quantiles import log_density
from bayesmort.results.exports import arviz_export

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning"),  # The fits are tiny.
    pytest.mark.filterwarnings("ignore:.*Pareto"),
]
SAVED = Path(__file__).parents[1] / "saved"
OLD_ARVIZ = az.__version__.startswith("0.")
CELL_GROUPS = ("log_likelihood", "posterior_predictive", "prior_predictive")
QUICK = ("lee-carter", "dynamic-trend")


def group(draws, name):
    return draws[name] if OLD_ARVIZ else draws[name].to_dataset()


def check_groups(draws):
    """Check that every group has the labels of the posterior or of the observed cells."""
    posterior, observed, prior, log_prior = (
        group(draws, name) for name in ("posterior", "observed_data", "prior", "log_prior")
    )
    for name in CELL_GROUPS:
        deaths = group(draws, name)["deaths"]
        assert deaths.dims == (*SAMPLE, "cell") and np.isfinite(deaths).all()
        xr.testing.assert_equal(deaths[0, 0].drop_vars(SAMPLE)["cell"], observed["cell"])
    # Old files have parameters of shocks that no model has now.
    assert set(prior) == set(posterior) - {"shock_departure", "shock_roughness"}
    for name, values in prior.items():
        assert values.dims == posterior[name].dims and np.isfinite(values).all()
    xr.align(prior, posterior, join="exact", exclude=SAMPLE)
    xr.align(log_prior, posterior, group(draws, "log_likelihood")[["chain", "draw"]], join="exact")
    assert len(log_prior) and set(log_prior) <= set(posterior)
    assert np.isfinite(log_prior.to_dataarray()).all()


@pytest.mark.parametrize("path", sorted(SAVED.glob("2-*.nc")), ids=lambda path: path.stem)
def test_a_saved_fit_of_each_kind_has_matching_groups(path):
    check_groups(bm.load(path).to_arviz(prior_draws=3))


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.long) for name in BY_NAME],
)
def test_arvizs_checks_run_on_every_model(name, denmark):
    data = denmark.sel(age=slice(75, 82), year=slice(1997, None))
    if name in ("geometric-differences", "shape-invariant", "relational"):
        sexes = {sex: data.sel(sex=sex).to_dataset().drop_vars("sex") for sex in ("female", "male")}
        data = bm.concat({k: bm.MortalityData.from_dataset(v) for k, v in sexes.items()})
    elif name != "li-lee":
        data = data.sel(sex="male")
    draws = BY_NAME[name]().fit(data, 1, 100, 2, progress=False).to_arviz(prior_draws=50)
    check_groups(draws)
    posterior = group(draws, "posterior")
    names = [next(one for one in group(draws, "log_prior") if posterior[one][0, 0].size <= 2)]

    if OLD_ARVIZ:
        for kind in ("posterior", "prior"):
            assert az.plot_ppc(draws, group=kind, num_pp_samples=5).lines
        assert az.plot_loo_pit(draws, y="deaths", n_unif=5).lines
        assert az.plot_dist_comparison(draws, var_names=names)[0, -1].lines
        assert (az.psens(draws, var_names=names[0]) > 0).all()
    for kind in ("posterior_predictive", "prior_predictive"):
        arviz_plots.plot_ppc_dist(draws, group=kind, num_samples=5)
    arviz_plots.plot_loo_pit(draws)
    arviz_plots.plot_prior_posterior(draws, var_names=names)
    assert all(plt.figure(number).axes[0].lines for number in plt.get_fignums()[-4:])
    plt.close("all")
    table = arviz_stats.psense_summary(draws, var_names=names, round_to=9)
    assert (table[["prior", "likelihood"]] > 0).all(axis=None)


def test_shocks_and_age_groups_have_matching_groups(denmark):
    data = denmark.sel(age=slice(70, None), year=slice(2005, None)).regroup_ages([70, 75, 85])
    for model in (bm.LeeCarter(shocks=[2008]), bm.DynamicTrend(shocks=[2008], pool=False)):
        check_groups(model.fit(data, 1, 5, 1, progress=False).to_arviz(prior_draws=3))


def test_the_log_prior_is_pymcs_own(small):
    priors = {"k_drift": bm.Prior("Normal", mu=-0.2, sigma=0.1)}
    model = bm.LeeCarter(likelihood="negative_binomial", index=bm.ARIMA(1, 1, 0), priors=priors)
    data = bm.concat({"A": small, "B": simulate(seed=1)}).sel(age=slice(70, 73))
    fit = model.fit(data, 1, 5, 1, progress=False)
    ours = group(fit.to_arviz(prior_draws=0), "log_prior")
    assert set(ours) == set(model.parameters())
    graph = model.build(data)
    for country in "AB":
        for name, values in ours.sel(country=country).items():
            drawn = fit.posterior[name].sel(country=country).values
            theirs = pm.logp(graph[f"{country}::{name}"], drawn).eval(mode="FAST_COMPILE")
            np.testing.assert_allclose(values, theirs, rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        ("StudentT", {"nu": 4, "mu": 0.1, "sigma": 2}),
        ("TruncatedNormal", {"mu": 1, "sigma": 2, "upper": 0.8}),
        ("Uniform", {"lower": -1, "upper": 0.8}),
        ("Beta", {"alpha": 2, "beta": 3}),
        ("HalfNormal", {"sigma": 2}),
        ("HalfStudentT", {"nu": 3, "sigma": 2}),
        ("HalfCauchy", {"beta": 2}),
        ("Exponential", {"lam": 2}),
        ("Gamma", {"alpha": 2, "beta": 3}),
        ("InverseGamma", {"alpha": 2, "beta": 3}),
        ("LogNormal", {"mu": -1, "sigma": 2}),
    ],
)
def test_each_familys_density_is_pymcs(family, arguments):
    values = np.array([-0.5, 0.3, 0.9])
    theirs = pm.logp(getattr(pm, family).dist(**arguments), values).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(log_density(bm.Prior(family, **arguments), values), theirs, 1e-5)


def test_a_smooth_terms_log_prior_is_that_of_a_normal_on_its_splines():
    fit = bm.load(SAVED / "2-apci.nc")
    graph = fit.model.build(fit.data)
    # The PyMC model makes the term from standard normal noise, by a linear map.
    noise = graph["pace_noise"]
    size = len(graph.coords["pace_coefficient"])
    points = np.vstack([np.zeros(size), np.eye(size)])
    mean, *moved = (graph["pace"].eval({noise: point}, mode="FAST_COMPILE") for point in points)
    root = np.array(moved) - mean
    normal = stats.multivariate_normal(mean, root.T @ root, allow_singular=True)
    ours = group(fit.to_arviz(prior_draws=0), "log_prior")["pace"]
    np.testing.assert_allclose(ours[0], normal.logpdf(fit.posterior["pace"][0]), rtol=1e-6)


def test_a_shared_parameter_counts_once_and_a_references_keeps_its_own_prior():
    fit = bm.load(SAVED / "2-relational.nc")
    log_prior = group(fit.to_arviz(prior_draws=0), "log_prior")
    small = fit.posterior["overdispersion"].drop_sel(country=fit.model.label).isel(country=0)
    expected = stats.lognorm(1, scale=0.03).logpdf(small)
    np.testing.assert_allclose(log_prior["overdispersion"], expected)
    alone = group(fit.model.reference_fit(fit).to_arviz(prior_draws=0), "log_prior")
    np.testing.assert_allclose(log_prior["reference_overdispersion"], alone["overdispersion"])


def test_power_scaling_gives_the_conjugate_normal_answer():
    """With 10,000 deaths at an age, its log rate has a normal likelihood of precision 10,000."""
    data = from_rates(grid(0.02, [70, 71], range(2000, 2005)), exposure=1e5, noise=False)
    # The first prior weighs as much as the data and conflicts with them. The second is vague.
    precision = np.array([1e4, 1.0])
    centre = np.log(0.02) + 0.04
    prior = bm.Prior("Normal", mu=centre, sigma=precision**-0.5)
    no_trend = bm.Prior("Normal", sigma=1e-6)
    model = bm.AgePeriodCohort([bm.Age(), bm.Drift()], priors={"a": prior, "pace": no_trend})
    fit = model.fit(data, 1, 4000, progress=False)
    draws = fit.to_arviz(prior_draws=0, integrated=False)

    def exact(prior_power=1.0, likelihood_power=1.0):
        weights = prior_power * precision, likelihood_power * 1e4
        return np.log(0.02) + 0.04 * weights[0] / sum(weights), sum(weights) ** -0.5

    mean, spread = exact()
    a = fit.posterior["a"].values.reshape(-1, 2)
    for name, variable, scaled in (
        ("log_prior", "a", exact(prior_power=1.2)),
        ("log_likelihood", "deaths", exact(likelihood_power=1.2)),
    ):
        total = group(draws, name)[variable].values.reshape(len(a), -1).sum(1, float)
        shift = special.softmax(0.2 * total) @ a - a.mean(0)
        np.testing.assert_allclose(shift / spread, (scaled[0] - mean) / spread, atol=0.02)

    conjugate = np.random.default_rng(0).normal(mean, spread, (4, 4000, 2))
    dims = (*SAMPLE, "age")
    by_formula = {
        "posterior": conjugate,
        "log_prior": stats.norm.logpdf(conjugate, centre, precision**-0.5),
        "log_likelihood": stats.norm.logpdf(conjugate, np.log(0.02), 0.01),
    }
    known = xr.DataTree.from_dict(
        {name: xr.Dataset({"a": (dims, v)}, {"age": [70, 71]}) for name, v in by_formula.items()}
    )
    ours, theirs = (arviz_stats.psense_summary(one, var_names=["a"]) for one in (draws, known))
    columns = ["prior", "likelihood"]
    np.testing.assert_allclose(ours[columns], theirs[columns], rtol=0.1, atol=0.015)
    assert ours["diagnosis"].tolist() == ["potential prior-data conflict", "✓"]


@pytest.fixture(scope="module")
def field_fit(small):
    data = changed(small.sel(age=slice(70, 75)), deaths=({"age": 72, "year": 2000}, np.nan))
    wavy = np.exp(0.1 * np.sin(data.deaths["age"] + data.deaths["year"]))
    data = bm.MortalityData((data.deaths * wavy).round(), data.exposure)
    return bm.AgePeriodCohort([bm.Age(), bm.Field()]).fit(data, 1, 500, 2, progress=False)


def test_arvizs_loo_pit_is_ours_where_each_cell_has_a_latent_value(field_fit):
    draws = field_fit.to_arviz(prior_draws=0)
    theirs = az.loo_pit(draws, y="deaths") if OLD_ARVIZ else az.loo_pit(draws)["deaths"]
    ours = loo_with_pit(field_fit, 0)[1].values[field_fit.data.observed.values]
    np.testing.assert_allclose(theirs, ours, atol=0.1)
    assert np.abs(theirs - ours).mean() < 0.025


def test_without_integration_the_groups_follow_each_draws_own_rates(field_fit):
    draws = field_fit.to_arviz(prior_draws=0, integrated=False)
    observed = field_fit.data.observed.values
    means = (field_fit.rates * field_fit.data.exposure).values[..., observed]
    expected = stats.poisson.logpmf(field_fit.data.deaths.values[observed], means)
    np.testing.assert_allclose(draws["log_likelihood"]["deaths"], expected, rtol=1e-5)
    scores = (draws["posterior_predictive"]["deaths"].values - means) / np.sqrt(means)
    assert abs(scores.mean()) < 0.02 and scores.std() == pytest.approx(1, abs=0.02)


def test_a_large_fit_is_thinned_alike_in_every_group(field_fit, monkeypatch):
    monkeypatch.setattr(arviz_export, "MOST_VALUES", 2 * 50 * field_fit.data.deaths.size)
    with pytest.warns(UserWarning, match="keeps 50 of each chain's 500 draws"):
        draws = field_fit.to_arviz()
    check_groups(draws)
    assert all(draws[name]["deaths"].size <= arviz_export.MOST_VALUES for name in CELL_GROUPS)
    thinned = field_fit.posterior.isel(draw=slice(None, None, 10))
    xr.testing.assert_equal(group(draws, "posterior"), thinned)
    assert field_fit.to_arviz(draws=500, prior_draws=0)["posterior"].sizes["draw"] == 500
    with pytest.raises(ValueError, match="draws"):
        field_fit.to_arviz(draws=501)


def test_little_more_memory_is_used_than_the_groups_take(small_fit, monkeypatch):
    monkeypatch.setattr("bayesmort.data.draws.CHUNK_CELLS", 40_000)
    small_fit.to_arviz(draws=4, prior_draws=0)  # This does the imports.
    tracemalloc.start()
    draws = small_fit.to_arviz(prior_draws=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.5 * sum(draws[name]["deaths"].nbytes for name in CELL_GROUPS[:2])


def test_the_same_fit_gives_the_same_groups_unless_the_seed_changes():
    fit = bm.load(SAVED / "2-dynamic-trend.nc")
    first, again, other = (fit.to_arviz(prior_draws=2, seed=seed) for seed in (None, None, 9))
    for name in ("posterior_predictive", "prior_predictive"):
        assert first[name]["deaths"].equals(again[name]["deaths"])
        assert not first[name]["deaths"].equals(other[name]["deaths"])
