"""Uncertainty about shocks: whether a year was one, and how long the last one will last."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from support import SAMPLE, changed, from_rates, lee_carter_rates

import bayesmort as bm
from bayesmort.data.observations import Observations
from bayesmort.evaluation.cases import without_later_shocks
from bayesmort.inference.shock_years import shock_probability
from bayesmort.models import shock_option
from bayesmort.terms.shocks import aftermath

CALM = lee_carter_rates(years=range(1992, 2012), k=-0.2 * np.arange(20))
GONE = bm.Aftermath(half_life=0)


def ending_in(size, exposure=1e6, seed=0):
    return from_rates(CALM * np.exp(size * (CALM["year"] == 2011)), exposure, seed)


def excess(fit, view, horizon=6):
    """Return each path's log ratio to the same path with a shock that ends at once."""
    both = [fit.forecast(horizon, seed=1, aftermath=one).rates for one in (view, GONE)]
    return np.log(both[0] / both[1])


@pytest.fixture(scope="module")
def fit():
    return bm.DynamicTrend().fit(ending_in(0.3), seed=1)


@pytest.mark.parametrize(("half_life", "lasting"), [(2, 0), (0, 0.5), (1, 0.25), (None, 1)])
def test_a_stated_view_is_followed(fit, half_life, lasting):
    fading = 0.5 ** (np.arange(1, 7) / half_life) if half_life else np.zeros(6)
    actual = excess(fit, bm.Aftermath(half_life, lasting)).mean((*SAMPLE, "age"))
    size = float(fit.posterior["shock"].sel(age=CALM["age"]).mean())
    assert size == pytest.approx(0.3, abs=0.02)
    np.testing.assert_allclose(actual, size * (lasting + (1 - lasting) * fading), atol=0.002)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesmort.ConvergenceWarning")
def test_views_share_the_noise_that_is_drawn_after_the_indices():
    fit = bm.MortalityChange(shocks=[2011]).fit(ending_in(0.3), seed=1, draws=50, chains=1)
    one, other = (fit.forecast(3, seed=1, aftermath=v).paths for v in (bm.Aftermath(), GONE))
    assert "aftermath" in one
    xr.testing.assert_equal(one["log_rate"], other["log_rate"])


def test_by_default_the_excess_may_fade_persist_or_become_a_deficit(fit):
    shares = excess(fit, None, 50).mean("age") / fit.posterior["shock"].sel(age=CALM["age"]).mean()
    # These are the means of the powers of a uniform damping factor. After a shock of this size,
    # half the paths keep only a quarter of the excess.
    powers = np.arange(2, 6)
    means = (0.95**powers - 0.3**powers) / (0.65 * powers) * (1 + 0.25) / 2
    np.testing.assert_allclose(shares.mean(SAMPLE)[:4], means, atol=0.03)
    assert 0.05 < (shares[..., 0] < 0).mean() < 0.2 and (shares[..., 0] > 0.9).mean() > 0.1
    assert np.abs(shares[..., -1]).quantile(0.95) < 0.05


def test_a_classical_model_ends_a_shock_unless_told_otherwise():
    fit = bm.AgePeriod(shocks=[2011]).fit(ending_in(0.3), seed=1)
    assert not excess(fit, None).any()
    assert excess(fit, bm.Aftermath(1))[..., 0].mean() == pytest.approx(0.15, abs=0.01)


def test_each_population_continues_from_its_own_last_year():
    early = from_rates(CALM * np.exp(0.4 * (CALM["year"] == 2010)), 1e6)
    early = changed(early, deaths=({"year": 2011}, np.nan))
    data = bm.concat({"A": ending_in(0.2), "B": early, "C": ending_in(0)})
    fit = bm.DynamicTrend(pool=False).fit(data, seed=1, draws=100)
    actual = excess(fit, bm.Aftermath(1))[..., 0].mean((*SAMPLE, "age"))
    np.testing.assert_allclose(actual, [0.1, 0.1, 0], atol=0.015)


def test_the_noise_of_ages_with_few_deaths_does_not_enter_the_aftermath():
    deaths = np.array([2, 1e4, 1e4])
    noisy = np.array([[0.9, 0.1, 0.2]])
    smoothed, _ = aftermath._smoothed(noisy, deaths, np.eye(3) / 2 + 0.5)
    np.testing.assert_allclose(smoothed, [[0.12, 0.1, 0.2]], atol=0.015)


def test_a_weight_puts_the_forecast_between_ignoring_and_counting_a_year(tmp_path):
    walk = np.random.default_rng(1).normal(0, 0.02, 20).cumsum()
    walk[-1] = walk[-2] + 0.04
    data = from_rates(CALM * np.exp(walk), 1e6)

    def fitted(weight):
        return bm.AgePeriod(shocks=bm.YearWeights({2011: weight})).fit(data, seed=1)

    fitted(0.25).save(tmp_path / "fit.nc")
    fits = fitted(0), bm.load(tmp_path / "fit.nc"), fitted(1)
    ignored, weighted, counted = (np.log(f.forecast(1, seed=1).rates).mean() for f in fits)
    assert counted - ignored > 0.035
    # The share is not exact, since the volatility is estimated and an ordinary year could raise it.
    assert (weighted - ignored) / (counted - ignored) == pytest.approx(0.25, abs=0.1)
    assert fits[1].shock_probability.sel(year=2011) == 0.75 and fits[1].diagnostics.ok


def test_weights_leave_no_aftermath_and_a_backtest_drops_later_ones():
    model = bm.DynamicTrend(shocks=bm.YearWeights({2010: 0, 2012: 0.25}))
    assert model.aftermath is None and "2012 (weight 0.25)" in str(model)
    assert without_later_shocks(model, 2011).shocks == bm.YearWeights({2010: 0})
    assert without_later_shocks(model, 2009).shocks is None


def test_a_shock_in_one_sex_makes_a_faint_one_in_the_other_likely():
    walk = np.exp(np.random.default_rng(1).normal(0, 0.02, 20).cumsum())
    last = CALM["year"] == 2011
    sizes = {"female": 0.06, "male": 0.3}
    sexes = {sex: from_rates(CALM * walk * np.exp(size * last), 1e6) for sex, size in sizes.items()}
    data = bm.concat(sexes, "sex")
    assert shock_probability(Observations.of(data.sel(sex="female")))[-1] < 0.5
    assert shock_option.probability("auto", data).sel(sex="female", year=2011) > 0.7


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda fit: bm.Aftermath(half_life=-1), "half_life must be"),
        (lambda fit: bm.Aftermath(lasting=25), "lasting must be"),
        (lambda fit: bm.YearWeights({2020: 25}), "weight of 2020"),
        (lambda fit: bm.YearWeights([2020]), "weights by year"),
        (lambda fit: fit.forecast(aftermath="gone"), "bm.Aftermath"),
        (lambda fit: fit.forecast(aftermath=GONE), "this model has none"),
        (lambda fit: bm.AgePeriodCohort([bm.Drift(), GONE, GONE]), "one Aftermath"),
    ],
)
def test_mistakes_are_explained(small_fit, attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(small_fit)


def test_forecasts_with_an_aftermath_are_plotted_and_stacked(fit):
    futures = {str(view): fit.forecast(3, seed=1, aftermath=view) for view in (None, GONE)}
    plt.close(bm.plot.parameters(futures["None"]))
    mixed = bm.stack(futures, dict.fromkeys(futures, 0.5), seed=1)
    mean = sum(np.log(future.rates).mean() for future in futures.values()) / 2
    assert np.log(mixed.rates).mean() == pytest.approx(float(mean), abs=0.01)


def test_a_weighted_year_of_gaussian_terms_has_loo_and_a_pymc_model():
    fit = bm.DynamicTrend(shocks=bm.YearWeights({2011: 0.25})).fit(ending_in(0.1), seed=1)
    assert fit.shock_years.tolist() == [2011]
    assert fit.diagnostics.ok and fit.diagnostics.independent_draws == 4000
    assert np.isfinite(bm.loo(fit).elpd) and "deaths" in fit.to_pymc()[0].named_vars
