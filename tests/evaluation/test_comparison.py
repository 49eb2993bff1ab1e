import warnings

import arviz
import numpy as np
import pytest
import xarray as xr
from scipy import special, stats
from support import changed, from_rates, lee_carter_rates, simulate

import bayesmort as bm
from bayesmort.evaluation.comparison import stacking_weights


@pytest.fixture(scope="module")
def oracle(small, small_fit):
    if not hasattr(arviz, "waic"):
        pytest.skip("ArviZ 0.23 is the oracle, and only Python 3.11 installs it")
    mean = small_fit.rates.values * small.exposure.values
    deaths = stats.poisson.logpmf(small.deaths.values, mean)
    return arviz.from_dict(
        {"k": small_fit.posterior["k"].values}, log_likelihood={"deaths": deaths}
    )


@pytest.mark.parametrize(("method", "tolerance"), [("waic", 1e-6), ("loo", 0.05)])
def test_against_arviz(small_fit, oracle, method, tolerance):
    ours = getattr(bm, method)(small_fit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        theirs = getattr(arviz, method)(oracle, pointwise=True)
    expected = [theirs[f"elpd_{method}"], theirs["se"], theirs[f"p_{method}"]]
    np.testing.assert_allclose([ours.elpd, ours.se, ours.p], expected, atol=tolerance, rtol=0)
    np.testing.assert_allclose(ours.pointwise, theirs[f"{method}_i"], atol=tolerance, rtol=0)


@pytest.mark.slow
@pytest.mark.long
def test_loo_agrees_with_exact_refits():
    data = simulate(2e4, ages=range(70, 75), years=range(2000, 2008))
    model = bm.LeeCarter()
    approximate = bm.loo(model.fit(data, seed=1)).pointwise
    exact = approximate.copy()
    for age in data.ages:
        for year in data.years:
            cell = {"age": age, "year": year}
            rates = model.fit(changed(data, deaths=(cell, np.nan)), seed=1).rates.loc[cell]
            mass = stats.poisson.pmf(data.deaths.loc[cell].item(), 2e4 * rates.values)
            exact.loc[cell] = np.log(mass.mean())
    print(f"exact {float(exact.sum()):.2f}, PSIS {float(approximate.sum()):.2f}")
    assert float(approximate.sum()) == pytest.approx(float(exact.sum()), abs=0.5)
    np.testing.assert_allclose(approximate, exact, atol=0.2)


def test_fractional_deaths_and_missing_years_in_loo(small):
    data = changed(small, deaths=({"year": 1995}, np.nan))
    data = changed(
        data, deaths=({"age": 72, "year": 2000}, 2.5), exposure=({"age": 72, "year": 2000}, 1)
    )
    rate = float(lee_carter_rates().loc[72, 2000])
    data = changed(data, exposure=({"age": 72, "year": 2000}, 2 / rate))
    result = bm.loo(bm.LeeCarter().fit(data, seed=1))
    assert result.pointwise.loc[72, 2000] == pytest.approx(-1.4681, abs=0.01)
    np.testing.assert_array_equal(result.pareto_k.notnull(), data.observed)


@pytest.mark.parametrize("truth", ["LC", "APC", "NB"])
@pytest.mark.slow
@pytest.mark.long
def test_the_generating_model_wins(truth):
    rng = np.random.default_rng(0)
    rates = lee_carter_rates(range(65, 80))
    rates = rates * np.exp(
        0.05 * np.sin(rates.age) + 0.003 * np.cos(rates.age) * (rates.year - 2000) * (truth == "LC")
    )
    if truth == "APC":
        cohorts = rng.normal(0, 0.03, 40)[(rates.year - rates.age - 1911).T]
        rates = rates.mean("year") * np.exp(0 * rates - 0.02 * (rates.year - 2000) + cohorts)
    if truth == "NB":
        rates = rates * rng.gamma(400, 1 / 400, rates.shape)
    data = from_rates(rates, 2e5)
    models = {"LC": bm.LeeCarter(), "APC": bm.APC(), "CBD": bm.CBD()}
    if truth != "LC":
        models["NB"] = bm.LeeCarter(likelihood="negative_binomial")
    fits = {name: model.fit(data, seed=1) for name, model in models.items()}
    for method in ("loo", "waic"):
        table = bm.compare(fits, method)
        assert table.index[0] == table["weight"].idxmax() == truth
        assert table["elpd_diff"].iloc[1] > 2 * table["dse"].iloc[1] > 0
        assert table["weight"].sum() == pytest.approx(1)
    assert bm.compare({name: model.mle(data) for name, model in models.items()}).index[0] == truth


def test_the_binomial_gains_nothing_from_its_other_exposure():
    """The raw binomial score is ahead by log(1 + m/2) in every cell."""
    data = from_rates(15 * lee_carter_rates(), 300)
    fits = {
        name: bm.LeeCarter(likelihood=name).fit(data, seed=1) for name in ("poisson", "binomial")
    }
    raw = {
        name: float(special.logsumexp(fit.log_likelihood(), (0, 1)).sum())
        for name, fit in fits.items()
    }
    table = bm.compare(fits)
    shift = float(np.log1p(fits["binomial"].mean_rates() / 2).sum())
    p = table["p"]
    elpd = table["elpd"]
    expected = raw["binomial"] - raw["poisson"] - shift - (p["binomial"] - p["poisson"])
    assert elpd["binomial"] - elpd["poisson"] == pytest.approx(expected)
    assert abs(elpd["poisson"] - elpd["binomial"]) < shift / 10


@pytest.mark.slow
@pytest.mark.long
def test_a_joint_fit_compares_against_separate_ones(denmark):
    data = denmark.sel(age=slice(50, 89)).regroup_ages(range(50, 90, 5))
    separate = [bm.LeeCarter().fit(data.sel(sex=sex), seed=1) for sex in ("male", "female")]
    fits = {
        "joint": bm.LiLee().fit(data, seed=1),
        "list": separate,
        "one": bm.LeeCarter().fit(data, seed=1),
    }
    table = bm.compare(fits, "waic")
    assert table.loc["list", "elpd"] == pytest.approx(sum(bm.waic(fit).elpd for fit in separate))
    # Were the cells matched wrongly, the difference would be as noisy as the score itself.
    same = bm.compare({k: fits[k] for k in ("list", "one")}, "waic")
    assert same["dse"].max() < same["se"].min() / 10
    assert table.loc["joint", "elpd"] == pytest.approx(bm.waic(fits["joint"]).elpd)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_a_score_that_is_not_valid_is_warned_of_with_advice_that_fits(small, small_fit, likelihood):
    """The fit has not seen the outlier, so that cell's importance weights are degenerate."""
    outlier = changed(small, deaths=({"age": 72, "year": 2000}, 0))
    idata = small_fit.idata.copy()
    spread = xr.full_like(small_fit.posterior["k_drift"], 1e-3)
    idata["posterior"] = small_fit.posterior.assign(overdispersion=spread)
    fit = bm.Fit(bm.LeeCarter(likelihood=likelihood), outlier, idata, small_fit.diagnostics)
    with pytest.warns(UserWarning, match="of 200 cells Pareto k is too high") as caught:
        bm.loo(fit)
    assert ("negative_binomial" in str(caught[0].message)) == (likelihood == "poisson")
    with pytest.warns(UserWarning, match="WAIC is not valid.*Use LOO"):
        bm.waic(fit)
    with pytest.warns(UserWarning, match="^mine: In .* LOO is not valid"):
        bm.compare({"mine": fit})


def test_a_valid_score_is_not_warned_of():
    fit = bm.AgePeriod().fit(simulate(2e3), seed=1)
    with warnings.catch_warnings(action="error"):
        assert not bm.compare({"AP": fit})["unreliable"].any()
        assert not bm.loo(fit).caveat


def test_other_cells_are_refused(small):
    def estimates(other):
        return {"one": bm.LeeCarter().mle(small), "two": bm.LeeCarter().mle(other)}

    with pytest.raises(bm.DataError, match=r"200 cells at ages 70-79.*100 cells at ages 70-74"):
        bm.compare(estimates(small.sel(age=slice(70, 74))))
    with pytest.raises(bm.DataError, match="other deaths or exposures"):
        bm.compare(estimates(simulate(seed=1)))
    with pytest.raises(TypeError, match=r"model\.fit"):
        bm.compare(estimates(small), "loo")


def test_stacking_finds_a_known_mixture():
    rng = np.random.default_rng(0)
    points = rng.normal(np.where(rng.random(20_000) < 0.3, -2, 2))
    scores = stats.norm.logpdf(points[:, None], [-2, 2, 9])
    np.testing.assert_allclose(stacking_weights(scores), [0.3, 0.7, 0], atol=0.01)


@pytest.mark.parametrize("criterion", [bm.loo, bm.waic])
def test_a_criterion_needs_draws(criterion, small):
    with pytest.raises(TypeError, match="not this Estimate"):
        criterion(bm.LeeCarter().mle(small))
