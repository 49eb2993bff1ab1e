import numpy as np
import pandas as pd
import pytest

import bayesmort as bm
from bayesmort.valuation.analysis.change import explain_change

AGES = pd.Index(range(60, 111), name="age")
Q = pd.Series(np.minimum(0.008 * 1.105 ** (AGES - 60), 1), AGES)
STEPS = ["time", "members", "base table", "improvements", "interest"]


def valued(factor=1, fall=0.01, amounts=(100, 50), interest=0.03, date="2026-01-01", **terms):
    """Build every input afresh, and value two members."""
    members = pd.DataFrame({"birth": ["1956-01-01", "1946-01-01"], "amount": amounts})
    future = bm.MortalityTable(Q).scaled(factor).project(fall, 2015)
    return bm.value(future, members, interest, date=date, **terms)


def mean(result):
    return result["present_value"].mean().item()


def changes(old, new):
    table = explain_change(old, new)
    assert table["change"].sum() == pytest.approx(mean(new) - mean(old), abs=1e-10)
    assert table["value"].iloc[-1] == mean(new)
    return table.set_index("step")["change"]


def test_nothing_changed():
    steps = changes(valued(), valued())
    assert steps.to_dict() == dict.fromkeys(STEPS, 0)


@pytest.mark.parametrize(
    ("step", "change"),
    [
        ("time", {"date": "2027-03-31"}),
        ("members", {"amounts": (100, 60)}),
        ("base table", {"factor": 0.9}),
        ("improvements", {"fall": 0.02}),
        ("interest", {"interest": {1: 0.02, 20: 0.04}}),
        ("inflation", {"inflation": 0.03}),
        ("benefit terms", {"increase": "CPI max 1%"}),
        ("simulation", {"own_deaths": True, "seed": 1}),
    ],
)
def test_one_input_moves_one_step(step, change):
    terms = {"increase": "CPI", "inflation": 0.02}
    steps = changes(valued(**terms), valued(**terms | change))
    assert steps[steps != 0].index.tolist() == [step]


def test_each_step_keeps_those_before_it():
    inputs = {"amounts": (100, 60), "factor": 0.9, "fall": 0.02, "interest": 0.04, "increase": 0.01}
    values = [mean(valued(**dict(list(inputs.items())[:count]))) for count in range(6)]
    steps = changes(valued(), valued(**inputs))
    assert steps.index.tolist() == [*STEPS, "benefit terms"]
    np.testing.assert_allclose(steps, [0, *np.diff(values)])


@pytest.mark.parametrize(("frequency", "timing"), [(1, "advance"), (1, "arrears"), (12, "advance")])
def test_a_year_as_expected_leaves_nothing_to_the_members(frequency, timing):
    terms = {"frequency": frequency, "timing": timing, "increase": 0.02}
    q = Q[[70, 80]].to_numpy() * 0.99**11
    old = valued(**terms)
    new = valued(amounts=1.02 * (1 - q) * [100, 50], date="2027-01-01", **terms)
    steps = changes(old, new)
    assert steps["members"] == pytest.approx(0, abs=1e-9)
    times = (np.arange(frequency) + (timing == "arrears")) / frequency
    paid = (1 - times[:, None] * q) @ [100, 50] / frequency * 1.02 ** np.floor(times)
    assert steps["time"] == pytest.approx(0.03 * mean(old) - paid @ 1.03 ** (1 - times))


def test_curves_that_stay_as_they_are_leave_nothing_to_the_members():
    terms = {"interest": {1: 0.01, 10: 0.04}, "inflation": {1: 0.05, 10: 0.02}, "increase": "CPI"}
    survivors = 1.05 * (1 - Q[[70, 80]].to_numpy() * 0.99**11) * [100, 50]
    steps = changes(valued(**terms), valued(amounts=survivors, date="2027-01-01", **terms))
    assert steps["members"] == pytest.approx(0, abs=1e-6)
    assert steps["interest"] == 0


def test_a_quarter_as_expected_leaves_little_to_the_members():
    survivors = (1 - Q[[70, 80]].to_numpy() * 0.99**11 / 4) * [100, 50]
    steps = changes(valued(), valued(amounts=survivors, date="2026-04-02"))
    # Counting the whole year's payment as past would leave 6% to them.
    assert abs(steps["members"]) < 0.001 * mean(valued())


def test_fits(small, small_fit):
    members = pd.DataFrame({"age": [75], "amount": 1})

    def moved(old, new):
        steps = changes(*(bm.value(future, members, 0.03, year=2010) for future in (old, new)))
        return steps[steps != 0]

    future = small_fit.thinned(200).forecast(40, 1)
    for other, expected in [
        (future.recipe.build(), []),
        (future.scaled(0.9), ["base table"]),
        (future.recipe.changed(long_term_rate=0.0).build(), ["improvements"]),
        (future.recipe.changed(seed=2).build(), ["simulation"]),
    ]:
        assert moved(future, other).index.tolist() == expected
    # With 10% fewer deaths in every year, the level changes and the improvements hardly do.
    lighter = bm.MortalityData(0.9 * small.deaths, small.exposure)
    old, new = (bm.LeeCarter().mle(data).forecast(40, 1, draws=100) for data in (small, lighter))
    steps = moved(old, new)
    assert abs(steps["improvements"]) < 0.05 * steps["base table"]


def test_steps_on_a_few_of_many_paths(small_fit):
    future = small_fit.thinned(1000).forecast(40, 1)

    def result(amount, interest):
        return bm.value(future, pd.DataFrame({"age": [75, 85], "amount": [1, amount]}), interest)

    steps = changes(result(1, 0.03), result(2, 0.04))
    assert steps[steps != 0].index.tolist() == ["members", "interest"]
    assert steps["members"] == pytest.approx(mean(result(2, 0.03)) - mean(result(1, 0.03)), 0.002)


def test_a_new_table_that_the_old_forecast_cannot_improve(small):
    old, new = (
        bm.LeeCarter().mle(small.sel(year=slice(last))).forecast(horizon, 1, draws=50)
        for last, horizon in ((2008, 38), (2009, 45))
    )
    results = [
        bm.value(bm.MortalityTable(Q).project(future, year), members, 0.03)
        for future, year, members in [
            (old, 2005, pd.DataFrame({"age": [75], "amount": 1})),
            (new, 2009, pd.DataFrame({"age": [76, 65], "amount": 1})),
        ]
    ]
    # The same rates four years later are heavier mortality.
    assert changes(*results)["base table"] < 0


def test_the_earlier_valuation_comes_first():
    with pytest.raises(ValueError, match="Give the earlier one first"):
        explain_change(valued(date="2027-01-01"), valued())
    with pytest.raises(TypeError, match=r"result of bm\.value"):
        explain_change(valued(), 100)


def test_an_old_basis_by_band_reads_a_column_that_the_new_valuation_ignored():
    members = pd.DataFrame({"age": [70, 80], "amount": [100, 50], "Band": ["low", "high"]})
    table = bm.MortalityTable(Q)
    banded = table.scaled(band={"low": 1.1, "high": 0.8}).project(0.01, 2015)
    old = bm.value(banded, members, 0.03, year=2026)
    for unused in ({"ignore": ["Band"]}, {"by": "Band"}):
        new = bm.value(table.project(0.01, 2015), members, 0.03, year=2026, **unused)
        steps = explain_change(old, new).set_index("step")["change"]
        assert steps[steps != 0].index.tolist() == ["base table"]
    assert "play no part" not in new.attrs["notes"]


def test_the_members_step_gives_the_amounts_and_any_terms_that_it_includes():
    members = pd.DataFrame({"age": [70], "Monthly pension": [100]})
    future = bm.MortalityTable(Q).project(0.01, 2015)
    new = bm.value(future, members, 0.03, year=2026, frequency=12)
    detail = explain_change(valued(), new).set_index("step")["detail"]["members"]
    assert detail.startswith("From 2 members with 150 a year to 1 member with 1,200 a year.")
    assert "includes the new benefit terms" in detail


def test_the_details_round_curves_and_factors():
    new = valued(factor=0.9123456, interest={1: 0.0407613, 20: 0.05})
    details = explain_change(valued(interest=0.03125), new).set_index("step")["detail"]
    assert details["interest"] == "From 3.125% to a curve from 4.08% to 5%."
    assert "91.2% of" in details["base table"]
