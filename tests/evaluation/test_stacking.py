import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import SAMPLE, from_rates, lee_carter_rates

import bayesmort as bm

WEIGHTS = {"CBD": 1, "NB": 3}


@pytest.fixture(scope="module")
def fits():
    """Members that differ in likelihood, link and number of chains."""
    rates = lee_carter_rates(ages=range(90, 95), years=range(1990, 2005))
    noisy = rates * np.random.default_rng(0).lognormal(0, 0.05, rates.shape)
    data = bm.concat({"female": from_rates(noisy), "male": from_rates(1.2 * noisy)}, "sex")
    models = {"CBD": bm.CBD(), "NB": bm.AgePeriod(likelihood="negative_binomial")}
    with pytest.warns(bm.ConvergenceWarning):
        return {
            name: model.fit(data, 1, draws=100, chains=chains, tune=50, progress=False)
            for chains, (name, model) in enumerate(models.items(), 2)
        }


@pytest.fixture(scope="module")
def futures(fits):
    return {
        "CBD": fits["CBD"].forecast(35, seed=1, jump_off="observed"),
        "NB": fits["NB"].forecast(35, seed=1),
    }


def backtest_of(log_scores, years):
    wide = pd.DataFrame(log_scores).assign(population="all", origin=1990, year=years)
    cells = wide.assign(age=wide.index).melt(
        ["population", "origin", "age", "year"], var_name="model", value_name="log_score"
    )
    return bm.Backtest(pd.DataFrame({"model": list(log_scores)}), cells, pd.DataFrame(), 0)


@pytest.mark.parametrize(
    "measure",
    [
        lambda future: future.joined_rates(),
        lambda future: future.life_expectancy(90, "cohort"),
        lambda future: future.annuity(90, 0.03),
        lambda future: future.life_table(2010)["ex"],
    ],
    ids=["rates", "expectancy", "annuity", "table"],
)
def test_each_path_is_a_whole_path_of_one_member(measure, futures):
    mixed = bm.stack(futures, WEIGHTS, seed=1)
    stacked = measure(mixed)
    member = mixed.paths["member"].values[0]
    assert isinstance(mixed, bm.Forecast)
    for name, count in {"CBD": 50, "NB": 150}.items():
        of_member = measure(futures[name])
        source = mixed.paths["source"].values[0, member == name]
        assert stacked.dims == of_member.dims and len(set(source)) == count
        expected = of_member.values.reshape(-1, *of_member.shape[2:])[source]
        np.testing.assert_allclose(stacked.values[0, member == name], expected, rtol=1e-10)


def test_each_path_keeps_its_members_noise(futures):
    mixed = bm.stack(futures, WEIGHTS, seed=1)
    mean = 1e5 * mixed.rates
    member = mixed.paths["member"].values[0]
    squared = ((mixed.deaths(1e5, seed=1) - mean) ** 2).values[0]
    mean = mean.values[0]
    binomial = member == "CBD"
    rate = mean[binomial] / 1e5
    variance = mean[binomial] * (1 - rate / (1 + rate / 2))
    assert (squared[binomial] / variance).mean() == pytest.approx(1, abs=0.04)
    spread = futures["NB"].paths["overdispersion"].values.reshape(-1, 2, 1, 1)
    spread = spread[mixed.paths["source"].values[0, ~binomial]]
    variance = mean[~binomial] + (spread * mean[~binomial]) ** 2
    assert (variance > 3 * mean[~binomial]).mean() > 0.9
    assert (squared[~binomial] / variance).mean() == pytest.approx(1, abs=0.03)


def test_a_stack_repeats_and_can_be_a_member(futures):
    first, second = (bm.stack(futures, WEIGHTS, seed=1) for _ in range(2))
    assert first.deaths(100, seed=2).identical(second.deaths(100, seed=2))
    assert "CBD (25%), NB (75%): 200 paths from 2005 to 2039" in repr(first)
    nested = bm.stack({"inner": first, "NB": futures["NB"]}, {"inner": 1, "NB": 0})
    np.testing.assert_allclose(nested.rates.mean(SAMPLE), first.rates.mean(SAMPLE))


def test_weights_find_the_true_mixture_and_use_nothing_later_than_the_data(futures):
    rng = np.random.default_rng(0)
    outcomes = rng.normal(np.append(np.where(rng.random(4000) < 0.3, 0, 4), np.zeros(4000)))
    scores = {name: stats.norm.logpdf(outcomes, mean) for name, mean in {"CBD": 0, "NB": 4}.items()}
    past = backtest_of(
        scores | {"far": stats.norm.logpdf(outcomes, 9)}, np.repeat([2004, 2005], 4000)
    )
    assert past.weights().tolist() == pytest.approx([0.65, 0.35, 0], abs=0.02)
    assert bm.stack(futures, past).weights.tolist() == pytest.approx([0.3, 0.7], abs=0.025)
    with pytest.raises(bm.DataError, match="no cell up to 2004"):
        bm.stack(futures, backtest_of(scores, 2005))
    with pytest.raises(ValueError, match="Unknown backtested model 'NB'"):
        bm.stack(futures, backtest_of({"CBD": scores["CBD"]}, 2000))


def test_mistakes_are_named(fits, futures):
    with pytest.raises(bm.DataError, match="CBD runs to 2039 but NB to 2006"):
        bm.stack(futures | {"NB": fits["NB"].forecast(2)}, WEIGHTS)
    one = futures["NB"]
    men = bm.Forecast(one.model, one.data.sel(sex="male"), one.paths.sel(sex="male"), one.years)
    with pytest.raises(bm.DataError, match="different data"):
        bm.stack(futures | {"NB": men}, WEIGHTS)
    with pytest.raises(TypeError, match=r"fit\.forecast"):
        bm.stack(fits, WEIGHTS)
    for weights in ({"CBD": 1}, [1, 1], {"CBD": -1, "NB": 2}, {"CBD": 0, "NB": 0}):
        with pytest.raises(ValueError, match="weights must be"):
            bm.stack(futures, weights)
