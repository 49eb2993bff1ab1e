"""Removing a cause of death, and the chance of dying of each, against life tables built here."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from by_cause import observed, true_rates
from support import SAMPLE

import bayesmort as bm
from bayesmort.actuarial.causes import cause_rates
from bayesmort.actuarial.surfaces.single_ages import by_single_ages


def forecast(ages, open_age=True):
    data = observed(true_rates(ages, range(2005, 2015)), open_age=open_age)
    data = bm.MortalityData.from_dataset(data.to_dataset().assign_coords(sex="male"))
    return bm.DynamicTrend().fit(data, 1, 10, 2, progress=False).forecast(60, seed=1)


@pytest.fixture(scope="module")
def future():
    return forecast(range(60, 90, 5))


@pytest.fixture(scope="module")
def single():
    return forecast(range(80, 101), open_age=False)


def by_hand(rates):
    """Return the deaths and the life expectancy of one life at rates by single ages to 120."""
    alive, deaths, lived = 1.0, [], 0.0
    for rate in rates[:-1]:
        part = 0.5 if rate <= 1 else 1 / (1 + rate)
        deaths.append(alive * rate / (1 + (1 - part) * rate))
        alive -= deaths[-1]
        lived += alive + part * deaths[-1]
    return np.array([*deaths, alive]), lived + alive / 2


def test_a_removal_and_the_chances_agree_with_a_life_table_by_hand(single):
    path = {"chain": 1, "draw": 3}
    shares = (single.cause_rates / single.rates).sel(path)
    shares = shares.reindex(age=range(80, 121), method="ffill")
    total = single.single_age_rates().sel(path)
    left = total * (1 - 0.6 * shares.sel(cause="heart"))
    cured = single.without("heart", 0.6)
    _, expected = by_hand(left.sel(year=2030).values)
    assert cured.life_expectancy(80).sel(path).sel(year=2030) == pytest.approx(expected)

    deaths, _ = by_hand(np.diag(left.values))
    annuity = deaths @ np.cumsum(1.03 ** -np.arange(41))
    assert cured.annuity(80, 0.03).sel(path).sel(year=2015) == pytest.approx(annuity)

    deaths, _ = by_hand(np.diag(total.values)[5:])
    along = np.array([np.diag(one)[5:] for one in shares.transpose("cause", ...).values])
    chances = single.cause_probabilities(2020, "cohort", 85)
    np.testing.assert_allclose(chances.sel(path), along @ deaths)
    np.testing.assert_allclose(cured.cause_probabilities(2030).sum("cause"), 1)


def test_removals_chain_and_leave_the_other_causes_and_the_past(future):
    view = future.without("heart", 0.5).scaled(0.9).without(["heart", "cancer"], 0.2)
    kept = 0.9 * np.array([0.4, 0.8, 1])[:, None, None]
    np.testing.assert_allclose(view.cause_rates, future.cause_rates * kept)
    np.testing.assert_allclose(view.rates, view.cause_rates.sum("cause"))
    before, after = (cause_rates(by_single_ages(one.surface), one.years) for one in (future, view))
    np.testing.assert_allclose(after, before * kept)
    np.testing.assert_array_equal(view.single_age_rates(2014), future.single_age_rates(2014))
    assert view.views[0] == "heart reduced by 50%"
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(view)).rates, view.rates)
    assert (future.without("heart").without(["cancer", "other"]).cause_rates == 0).all()


def test_a_removal_at_some_ages_is_phased_in(future):
    view = future.without("cancer", 0.8, ages=slice(65, 72), phase_in=4)
    kept = (view.cause_rates / future.cause_rates).sel(cause="cancer").mean(SAMPLE)
    np.testing.assert_allclose(kept.sel(age=65)[:6], [0.8, 0.6, 0.4, 0.2, 0.2, 0.2])
    np.testing.assert_allclose(kept.sel(age=[60, 75]), 1)
    assert 0.5 < kept.sel(age=70, year=2030) < 0.6  # Three of the five ages, with fewer deaths.
    is_lower = (view.single_age_rates(2030) < future.single_age_rates(2030))[0, 0, :, 0]
    assert is_lower["age"][is_lower].values.tolist() == list(range(65, 73))
    assert view.views == ("cancer reduced by 80% at ages 65 to 72, phased in by 2018",)
    assert future.without("cancer", 0.8, ages=range(65, 73), phase_in=4).views == view.views


def test_single_ages_lose_what_their_group_does(future):
    cured = future.without("cancer")
    deaths = future.life_table(2015)["dx"]
    lost = deaths * (1 - cured.life_table(2015)["mx"] / future.life_table(2015)["mx"])
    groups = deaths["age"].clip(max=85) // 5
    share = lost.groupby(groups).sum() / deaths.groupby(groups).sum()
    expected = 1 - (cured.rates / future.rates).sel(year=2015)
    np.testing.assert_allclose(share, expected, rtol=0.02)
    assert (cured.single_age_rates(2015).mean(SAMPLE).sel(age=slice(100)).diff("age") > 0).all()


def test_values_and_projections_follow_a_removal(future):
    cured = future.without("heart")
    book = pd.DataFrame({"age": [70], "sex": ["M"], "amount": [1000]})
    before, after = (bm.value(one, book, 0.03).present_value for one in (future, cured))
    assert (after > 1.05 * before).all()
    table = bm.MortalityTable(future.life_table(2014)["qx"].mean(SAMPLE).drop_vars("year"))
    plain, lower = (table.project(one, base_year=2014).rates for one in (future, cured))
    kept = cured.single_age_rates() / future.single_age_rates()
    np.testing.assert_allclose((lower / plain).sel(age=80), kept.sel(age=80))
    plain, lower = (one.improvement_scale().at([80], [2015]).item() for one in (future, cured))
    assert lower > plain + 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cause": "Cancer"}, "Did you mean 'cancer'"),
        ({"cause": []}, "Unknown cause"),
        ({"cause": "heart", "share": 50}, "a fraction such as 0.5"),
        ({"cause": "heart", "ages": (60, 70)}, r"slice\(40, 69\)"),
        ({"cause": "heart", "ages": slice(20, 40)}, "none of the ages 60 to 120"),
        ({"cause": "heart", "phase_in": 2030}, "a number of years"),
    ],
)
def test_a_wrong_removal_is_refused(future, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        future.without(**arguments)


def test_the_parts_by_cause_add_up_to_the_gap_between_life_expectancies(future):
    cured = future.without("heart", 0.5).scaled(0.9)
    rates = [one.single_age_rates(2040, by_cause=True) for one in (future, cured)]
    np.testing.assert_allclose(rates[1].sum("cause"), cured.single_age_rates(2040))
    gap = (cured.life_expectancy(65) - future.life_expectancy(65)).sel(year=[2040])
    np.testing.assert_allclose(bm.decompose(*rates, age=65).sum(["cause", "age"]), gap)
    fitted = future.fit.single_age_rates(2010, by_cause=True)
    xr.testing.assert_allclose(fitted, future.single_age_rates(2010, by_cause=True))


def test_grouped_rates_give_the_forecasts_own_gap_to_the_cause_that_was_removed(future):
    cured = future.without("heart")
    parts = bm.decompose(*(one.cause_rates.sel(year=2040) for one in (future, cured)), age=65)
    gap = (cured.life_expectancy(65) - future.life_expectancy(65)).sel(year=2040)
    assert parts["age"].values.tolist() == [65, 70, 75, 80, 85]
    np.testing.assert_allclose(parts.sel(cause="heart").sum("age"), gap, atol=0.02)
    assert abs(parts.drop_sel(cause="heart")).max() < 1e-9


def test_a_forecast_or_its_averaged_rates_lead_to_its_single_ages(future):
    with pytest.raises(bm.DataError, match=r"this is a Forecast. Give its single_age_rates"):
        bm.decompose(future, future, 65)
    rates = future.cause_rates.sel(year=2040).mean(SAMPLE, keep_attrs=True)
    with pytest.warns(bm.DataWarning, match=r"single_age_rates\(year, by_cause=True\)"):
        bm.decompose(rates, rates, 65)
