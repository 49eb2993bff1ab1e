import re

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import SAMPLE, changed, from_rates, lee_carter_rates

import bayesmort as bm
from bayesmort.inference.laplace import engine
from bayesmort.inference.laplace.hyperparameters import importance
from bayesmort.inference.laplace.hyperparameters.coordinates import Coordinates
from bayesmort.inference.laplace.hyperparameters.importance import HyperPosterior
from bayesmort.inference.laplace.hyperparameters.surrogate import Derivatives
from bayesmort.inference.nuts import sampler
from bayesmort.inference.nuts.density import Density
from bayesmort.inference.run import Settings
from bayesmort.priors.prior import POSITIVE, Parameter, lognormal

MODEL = bm.DynamicTrend()


@pytest.fixture(scope="module")
def grouped(denmark):
    data = denmark.regroup_ages([0, 1, *range(5, 100, 10), 99])
    return changed(data, deaths=({"year": 1990}, np.nan))


@pytest.fixture(scope="module")
def fit(grouped):
    return MODEL.fit(grouped, seed=1)


@pytest.fixture(scope="module")
def both(denmark):
    return denmark.sel(age=slice(70, 74), year=slice(2003, 2012))


@pytest.fixture(scope="module")
def pooled(both):
    return MODEL.fit(both, seed=1)


def test_importance_sampling_finds_a_known_posterior(small):
    hyper = HyperPosterior(
        Coordinates.of_scalars(dict.fromkeys("xy", Parameter.of(lognormal(1, 1), POSITIVE)), {})
    )

    def log_likelihood(values):
        return stats.norm(2, 0.2).logpdf(np.log(values["x"] * values["y"]))

    hyper.maximise(log_likelihood)
    logs, weights, _ = hyper.sample(log_likelihood, 4000, np.random.default_rng(0))
    covariance = np.linalg.inv(np.eye(2) + 25)
    np.testing.assert_allclose(logs.mean(0), covariance @ [50, 50], atol=0.12)
    np.testing.assert_allclose(np.cov(logs.T), covariance, rtol=0.2)
    assert weights["importance_ess"] >= 400
    assert weights["pareto_k"] < 0.5


def test_an_interpolated_posterior_follows_a_curved_ridge():
    """Two variances of which only the sum is known, as with a field and its nugget."""
    scale = Parameter.of(lognormal(1, 0.7), POSITIVE)
    hyper = HyperPosterior(Coordinates.of_scalars(dict.fromkeys("xy", scale), {}))

    def log_total(values):
        return np.log(values["x"] ** 2 + values["y"] ** 2)

    def log_likelihood(values):
        return stats.norm.logpdf(log_total(values), 1, 0.3)

    hyper.maximise(log_likelihood)
    points, measures, _ = hyper.sample(log_likelihood, 4000, np.random.default_rng(0))
    assert measures["surrogate_misfit"] < 0.1
    prior = np.random.default_rng(1).standard_normal((200_000, 2))
    weights = np.exp(log_likelihood(hyper.coordinates.values(prior)))
    # Over seeds, each mean has a standard deviation of about 0.05.
    np.testing.assert_allclose(points.mean(0), np.average(prior, 0, weights), atol=0.15)
    ours, exact = (log_total(hyper.coordinates.values(some)) for some in (points, prior))
    assert ours.mean() == pytest.approx(np.average(exact, 0, weights), abs=0.04)
    assert ours.var() == pytest.approx(np.cov(exact, aweights=weights), rel=0.2)


def test_poor_weights_fail_the_diagnostics(fit):
    idata = fit.idata.copy(deep=True)
    idata["sample_stats"]["pareto_k"] = 0.9
    diagnostics = bm.Fit(MODEL, fit.data, idata).diagnostics
    assert not diagnostics.ok
    assert "importance weights" in repr(diagnostics)


def test_it_fits_grouped_ages_and_missing_years(fit, grouped):
    assert 0.6 < fit.residuals("pearson").std() < 1.1
    spread = np.log(fit.rates).sel(age=75).std(SAMPLE)
    assert (spread.sel(year=1990) > 1.3 * spread.sel(year=1995)).all()
    assert "Laplace" in fit.idata.attrs["method"]


def test_at_50_years_the_profile_is_plausible_and_the_sexes_stay_together(fit):
    future = fit.forecast(50, seed=1)
    last = np.log(future.rates).isel(year=-1)
    assert (last.median(SAMPLE).sel(age=slice(25, None)).diff("age") > 0).all()
    low, high = future.life_expectancy(0).isel(year=-1).quantile([0.025, 0.975], SAMPLE)
    assert ((high - low > 4) & (high - low < 16)).all()
    assert xr.corr(last.sel(sex="male"), last.sel(sex="female"), SAMPLE).min() > 0.7


def test_a_saved_fit_gives_the_same_forecast(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bm.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(*(one.forecast(3, seed=1).rates for one in (fit, loaded)))
    assert repr(loaded.diagnostics) == repr(fit.diagnostics)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.ShockWarning")
@pytest.mark.parametrize("shocks", ["auto", None])
def test_a_last_bad_year_does_not_move_the_trend(shocks):
    rates = lee_carter_rates(k=-0.2 * np.arange(20))
    data = from_rates(rates * (1 + 0.25 * (rates["year"] == 2009)))
    fit = bm.DynamicTrend(shocks=shocks).fit(data, seed=1)
    expected = rates.isel(year=-1) ** 2 / rates.isel(year=-2)
    future = fit.forecast(1, seed=1, aftermath=shocks and bm.Aftermath(half_life=0))
    assert np.log(future.rates / expected).mean() == pytest.approx(0, abs=0.04)
    if shocks:
        excess = fit.excess_deaths().sum("age").mean()
        assert excess == pytest.approx(0.25e5 * float(rates.isel(year=-1).sum()), rel=0.15)


@pytest.mark.slow
def test_without_pooling_the_futures_are_independent(grouped):
    model = bm.DynamicTrend(pool=False, priors={"level_volatility": lognormal(0.05, 0.01)})
    fit = model.fit(grouped.sel(age=slice(65, None), year=slice(2000, None)), seed=1)
    assert fit.posterior["level_volatility"].mean() == pytest.approx(0.05, rel=0.02)
    last = np.log(fit.forecast(20, seed=1).rates).isel(age=1, year=-1)
    assert abs(xr.corr(last.sel(sex="male"), last.sel(sex="female"))) < 0.06


def test_the_pymc_model_observes_counts(grouped):
    for data in (grouped, grouped.sel(sex="male")):
        model = bm.DynamicTrend(shocks=[1993]).build(data)
        assert [variable.name for variable in model.observed_RVs] == ["deaths"]
        terms = model.compile_logp(sum=False, mode="FAST_COMPILE")(model.initial_point())
        assert all(np.isfinite(term).all() for term in terms)


@pytest.mark.parametrize("model", [bm.DynamicTrend(pool=False), bm.AgePeriod(shocks="auto")])
def test_separate_populations_may_differ_in_their_shock_years(both, model):
    deaths = both.deaths
    deaths.loc[{"sex": "male", "year": 2006}] *= 2
    deaths.loc[{"sex": "female", "year": 2009}] *= 2
    built = model.build(bm.MortalityData(deaths, both.exposure))
    dims = (built.named_vars_to_dims[f"{sex}::shock"][0] for sex in ("male", "female"))
    assert [list(built.coords[dim]) for dim in dims] == [[2006], [2009]]


@pytest.mark.slow
def test_errors_in_the_data_of_the_oldest_ages_do_not_reach_the_others(country):
    # The French rates from age 105 double after 2014, and no others do.
    data = country("FRA").sel(age=slice(50, None), year=slice(1980, 2023))
    future = MODEL.fit(data, seed=1, draws=100).forecast(1, seed=1)
    ratios = future.rates.median(SAMPLE).isel(year=0) / data.rates.sel(year=2023)
    np.testing.assert_allclose(ratios.sel(age=slice(60, 95)), 1, atol=0.12)


def test_unsupported_options_are_refused(fit, grouped):
    with pytest.raises(TypeError, match="no classical estimate"):
        MODEL.mle(grouped)
    with pytest.raises(ValueError, match="drift_years"):
        fit.forecast(5, drift_years=10)


@pytest.mark.filterwarnings("error:The data span")
def test_a_very_long_record_is_warned_of_before_a_fit_and_only_then():
    data = from_rates(lee_carter_rates(years=range(1860, 2010)))
    MODEL.compile(data)  # This must not warn, since build, sample_prior and to_pymc call it too.
    with pytest.raises(UserWarning, match="span 149 years"):
        MODEL.fit(data)


def test_its_terms_in_the_grammar_are_the_same_model(both, pooled):
    listed = bm.AgePeriodCohort(MODEL.terms, likelihood="negative_binomial").fit(both, seed=1)
    xr.testing.assert_equal(*(one.forecast(5, seed=1).rates for one in (listed, pooled)))
    assert all(getattr(bm, type(term).__name__) is type(term) for term in MODEL.terms)


@pytest.mark.parametrize("options", [{"draws": 200}, {"chains": 1}, {"draws": 50, "chains": 1}])
def test_independent_draws_are_judged_by_their_weights_alone(both, options):
    fit = MODEL.fit(both.sel(sex="male"), seed=1, **options)
    assert fit.diagnostics.ok
    assert fit.diagnostics.table.empty
    assert "Pareto k" in repr(fit)
    assert not re.search("R-hat|diverg", repr(fit))
    assert "diverging" not in fit.idata["sample_stats"]


def test_pooling_narrows_the_fitted_rates_and_fits_no_worse(denmark):
    data = denmark.sel(age=slice(50, 64), year=slice(1998, None))
    joint, separate = (bm.DynamicTrend(pool=pool).fit(data, seed=1) for pool in (True, False))
    widths = [np.log(fit.rates).std(SAMPLE).mean(("age", "year")) for fit in (joint, separate)]
    assert (widths[0] < 0.97 * widths[1]).all()
    assert bm.waic(joint).elpd > bm.waic(separate).elpd - 1


@pytest.mark.slow
@pytest.mark.long
def test_the_pooled_posterior_is_that_of_exact_nuts(both, pooled):
    # This samples the model of engine="pymc" with our NUTS, since PyMC's compiling is very slow.
    plan = MODEL.compile(both)
    run = sampler.sample(
        Density(plan.parts[0].problem.builder()),
        Settings(500, progress=False),
        np.random.SeedSequence(1),
    )
    assert run.diagnostics.min_ess > 400 and not run.diagnostics.divergences
    exact = bm.Fit(MODEL, both, pooled.idata.copy())
    exact.idata["posterior"] = plan.gather_draws(
        [run.without_noise().posterior.drop_vars("predictor")]
    )
    assert set(exact.posterior) == set(pooled.posterior)
    for result in (lambda fit: fit.rates, lambda fit: fit.forecast(10, seed=1).rates):
        ours, theirs = (np.log(result(fit)) for fit in (pooled, exact))
        assert (abs(ours.mean(SAMPLE) - theirs.mean(SAMPLE)) < 0.2 * theirs.std(SAMPLE)).all()
        np.testing.assert_allclose(ours.std(SAMPLE), theirs.std(SAMPLE), rtol=0.12)


def test_with_few_deaths_the_fitted_total_is_not_biased(denmark):
    data = denmark.sel(sex="male", age=slice(60, 89), year=slice(2003, 2012))
    share = 230 / float(data.deaths.sum())
    deaths = np.random.default_rng(0).binomial(data.deaths.astype(int), share)
    thinned = bm.MortalityData(data.deaths.copy(data=deaths), data.exposure * share)
    model = bm.AgePeriodCohort([bm.Age(), *MODEL.terms[1:]], "negative_binomial")
    fit = model.fit(thinned, seed=1)
    # In the exact posterior the log density's slope in each a[x] has a mean of zero. So expected
    # deaths are the observed ones plus the gradient of that standard normal prior.
    priors = model.compile(thinned).parts[0].problem.gaussian_part().assembly().values
    gradient = ([*priors.values()][-1].mean[0] - fit.posterior["a"].mean(SAMPLE)).sum()
    total = (fit.mean_rates() * thinned.exposure).sum()
    assert float(total) == pytest.approx(deaths.sum() + float(gradient), rel=0.01)


@pytest.mark.slow
@pytest.mark.long
def test_loo_agrees_with_refits_without_the_cells(country):
    data = country("USA").sel(sex="male", age=slice(70, 79), year=slice(2003, 2012))
    loo = bm.loo(MODEL.fit(data, seed=1))
    rng = np.random.default_rng(0)
    exact = []
    assert loo.pareto_k.max() < 0.7
    cells = [0, 9, 90, 99, *rng.choice(np.r_[1:9, 10:90, 91:99], 16, replace=False)]
    for age, year in zip(*np.unravel_index(cells, (10, 10)), strict=True):
        cell = {"age": data.ages[age], "year": data.years[year]}
        refit = MODEL.fit(changed(data, deaths=(cell, np.nan)), seed=1, draws=300)
        mean = refit.rates.sel(cell) * data.exposure.sel(cell)
        arguments = data.deaths.sel(cell), np.log(mean), 1, refit.posterior["overdispersion"]
        exact.append(float(np.log(np.exp(MODEL.observation.log_density(*arguments)).mean())))
    np.testing.assert_allclose(loo.pointwise.values.flat[cells], exact, atol=0.2)


@pytest.fixture(scope="module")
def exactly_weighted(both):
    """Return a fit with exact weights, as when no interpolation passes its cross-validation."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importance, "interpolate", lambda points, known: (None, np.inf))
        return MODEL.fit(both, seed=1)


def test_weights_that_cannot_be_interpolated_are_all_computed(exactly_weighted):
    assert "interpolated" not in exactly_weighted.idata.attrs["method"]
    assert exactly_weighted.diagnostics.surrogate_misfit is None
    assert exactly_weighted.diagnostics.importance_ess > 400


def with_biased_surrogate(centres):
    """Return a posterior whose surrogate is centred on 0, the true likelihood, and its calls."""
    hyper = HyperPosterior(
        Coordinates.of_scalars(dict.fromkeys("xyz", Parameter.of(lognormal(1, 1), POSITIVE)), {})
    )
    hyper.step(Derivatives(np.zeros(3), 3 * np.eye(3), np.zeros(3)))
    calls = []

    def log_likelihood(values):
        calls.append(values)
        return -4 * ((np.log([*values.values()]) - centres) ** 2).sum() / 2

    return hyper, log_likelihood, calls


def test_weights_correct_a_surrogate_that_is_off():
    centres = np.array([0.3, 0, -0.2])
    hyper, log_likelihood, calls = with_biased_surrogate(centres)
    rng = np.random.default_rng(0)
    proposal = importance.Proposal(hyper.surrogate.draw(4000, rng))
    logs, measures, _ = hyper.sample(log_likelihood, 4000, rng, proposal=proposal)
    assert len(calls) == 32
    assert 1000 < measures["importance_ess"] < 3500
    np.testing.assert_allclose(logs.mean(0), 0.8 * centres, atol=0.03)
    np.testing.assert_allclose(logs.var(0), 0.2, rtol=0.1)


def test_the_surrogate_has_the_upper_tail_of_a_weakly_determined_scale():
    # Twenty values have the variance scale² + noise², and noises from 5 to 100.
    noises = np.geomspace(5, 100, 20) ** 2

    def log_likelihood(values):
        variances = np.add.outer(values["scale"] ** 2, noises)
        return -(np.log(variances) + noises / variances).sum(-1) / 2

    scale = Parameter.of(lognormal(1, 1.3), POSITIVE)
    hyper = HyperPosterior(Coordinates.of_scalars({"scale": scale}, {}))
    slopes = 2 * 1.3 / (1 + noises)  # Those of the log variances in the normal score, at zero.
    signal = (slopes * noises / (1 + noises)).sum(keepdims=True) / 2
    information = (slopes**2).sum().reshape(1, 1) / 2
    hyper.step(Derivatives(signal - slopes.sum() / 2, information, signal))

    def mean_square():
        points = hyper.surrogate.draw(20_000, np.random.default_rng(0))
        return np.mean(hyper.coordinates.values(points)["scale"] ** 2)

    scores = np.linspace(-6, 6, 1201)
    values = {"scale": np.exp(1.3 * scores)}
    exact = np.average(values["scale"] ** 2, weights=np.exp(log_likelihood(values) - scores**2 / 2))
    assert mean_square() > 1.5 * exact
    hyper.correct_tails(log_likelihood)
    assert mean_square() == pytest.approx(exact, rel=0.15)


def test_the_surrogate_follows_two_scales_of_which_only_the_total_variance_is_known():
    # Two hundred values have the variance x² + y², and the mean square 2.
    scale = Parameter.of(lognormal(1, 0.7), POSITIVE)
    hyper = HyperPosterior(Coordinates.of_scalars(dict.fromkeys("xy", scale), {}))
    hyper.step(Derivatives(np.zeros(2), np.full((2, 2), 100 * 0.7**2), np.full(2, 100 * 0.7)))
    drawn = np.exp(0.7 * hyper.surrogate.draw(20_000, np.random.default_rng(0)))

    scores = np.stack(np.meshgrid(*2 * [np.linspace(-5, 3, 801)])).reshape(2, -1)
    variance = (np.exp(0.7 * scores) ** 2).sum(0)
    weights = np.exp(100 * (2 - np.log(variance) - 2 / variance) - (scores**2).sum(0) / 2)
    for statistic in (lambda xy: (xy**2).sum(0), lambda xy: abs(xy[0] - xy[1])):
        exact = np.average(statistic(np.exp(0.7 * scores)), weights=weights)
        assert statistic(drawn.T).mean() == pytest.approx(exact, rel=0.05)


def test_uneven_weights_get_more_points_and_no_more_evaluations():
    centres = np.array([0.5, 0, -0.4])
    hyper, log_likelihood, calls = with_biased_surrogate(centres)
    logs, measures, _ = hyper.sample(log_likelihood, 4000, np.random.default_rng(0))
    assert len(calls) == 32
    assert measures["importance_ess"] > importance.FEWEST_POINTS
    np.testing.assert_allclose(logs.mean(0), 0.8 * centres, atol=0.05)
    np.testing.assert_allclose(logs.var(0), 0.2, rtol=0.15)


def test_interpolation_estimates_its_error():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((2000, 4))
    truth = np.sin(points[:, 0]) + points[:, 1] * points[:, 2] / 4
    values, error = importance.interpolate(points, truth[:128])
    assert error < truth.var() / 20
    assert error / 3 < np.var(values - truth) < 3 * error
    values, error = importance.interpolate(points, rng.standard_normal(128))
    assert error == pytest.approx(1, rel=0.3)
    assert values.var() < 0.1


@pytest.mark.parametrize("costly", [np.inf, 0], ids=["weights first", "terms first"])
def test_interpolated_weights_match_exact_ones_and_are_reported(
    both, exactly_weighted, costly, monkeypatch
):
    monkeypatch.setattr(engine, "_COSTLY", costly)
    quick = MODEL.fit(both, seed=1)
    assert "interpolated" in quick.idata.attrs["method"]
    assert 0 < quick.diagnostics.surrogate_misfit < 0.02
    pairs = [
        (quick.posterior[k], exactly_weighted.posterior[k]) for k in MODEL.priors_in_posterior(both)
    ]
    for ours, exact in (
        map(np.log, pair) for pair in [*pairs, (quick.rates, exactly_weighted.rates)]
    ):
        assert (abs(ours.mean(SAMPLE) - exact.mean(SAMPLE)) < 0.2 * ours.std(SAMPLE)).all()
        np.testing.assert_allclose(ours.std(SAMPLE), exact.std(SAMPLE), rtol=0.15)
    quick.idata["sample_stats"]["surrogate_misfit"] = 0.3
    assert "interpolated poorly" in repr(bm.Fit(MODEL, both, quick.idata).diagnostics)
