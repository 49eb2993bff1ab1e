"""Each kind of benefit, on any day, agrees with a sum over the months of a member's life."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from futures import future_of
from support import SAMPLE

import bayesmort as bm
from bayesmort.valuation.inputs import Valuation, inputs_of

MONTHS = np.arange(12 * 90)
INTEREST = 0.04
FORWARD_INFLATION = np.append([0.08, 0.06, 0.01, -0.02, 0.04], np.full(95, 0.03))
INFLATION = np.cumprod(1 + FORWARD_INFLATION) ** (1 / np.arange(1, 101)) - 1
RISES = {
    0: np.zeros(100),
    0.01: np.full(100, 0.01),
    0.05: np.full(100, 0.05),
    "CPI": FORWARD_INFLATION,
    "CPI max 2.5%": np.minimum(FORWARD_INFLATION, 0.025),
    "LPI": np.clip(FORWARD_INFLATION, 0, 0.05),
    "CPI + 1%, min 3.5%": np.maximum(FORWARD_INFLATION + 0.01, 0.035),
}


def force(age, year, sex):
    """Return the death rate in a year of age and a calendar year. It falls fast, by 3% a year."""
    return np.exp((age - 108) / 10 - 0.03 * (year - 2024) + 0.4 * (sex == "male"))


def future_with(draws=1, step=1):
    labels = {"chain": [0], "draw": range(draws), "sex": ["female", "male"], "age": range(35, 121)}
    labels["year"] = range(2015, 2125, step)
    cells = xr.DataArray(0.0, [(dim, list(values)) for dim, values in labels.items()])
    logs = cells + 0.05 * cells.draw + np.log(force(cells.age, cells.year, cells.sex))
    return future_of(logs, past=1)


FUTURE = future_with()


def alive(birth, date, sex, step=1):
    """Return the chance of being alive after each month, from the force of mortality day by day."""
    days = pd.date_range(date, periods=366 * 90)
    born = pd.Timestamp(birth)
    age = days.year - born.year - (100 * days.month + days.day < 100 * born.month + born.day)
    rates = force(age.to_numpy(), days.year.to_numpy() // step * step, sex)
    hazard = np.append(0, np.where(age > 120, 1e4, rates).cumsum() / 365.25)
    return np.exp(-np.interp(MONTHS * 365.25 / 12, np.arange(len(hazard)), hazard))


def by_months(
    date,
    birth,
    deferred=0,
    term=99,
    guarantee=0,
    increase=0,
    revaluation=None,
    spouse_birth=None,
    spouse_share=0,
    proportion_married=1,
    death_in_deferment=None,
    timing="advance",
    step=1,
):
    """Return the expected payment in each month, of a man's pension of 1 a year."""
    member = alive(birth, date, "male", step)
    spouse = proportion_married * alive(spouse_birth or birth, date, "female", step)
    rises, revaluations = RISES[increase], RISES[increase if revaluation is None else revaluation]
    retires = round(12 * deferred)
    pension = 1
    widows = 0  # The pension that is due to widows of deaths in deferment, if they are alive.
    payments = np.zeros(len(MONTHS))
    for month in MONTHS:
        if month and month % 12 == 0:
            year = month // 12 - 1
            waiting = np.clip(deferred - year, 0, 1)
            pension *= (1 + revaluations[year]) ** waiting * (1 + rises[year]) ** (1 - waiting)
            widows *= 1 + rises[year]
        number = month - retires - (timing == "arrears")
        if number < 12 * term and month >= (timing == "arrears"):
            payments[month] = widows * spouse[month]
        if 0 <= number < 12 * term:
            payments[month] += pension * member[retires if number < 12 * guarantee else month]
            covered = 1 if death_in_deferment is None else member[retires]
            payments[month] += pension * spouse_share * (covered - member[month]) * spouse[month]
        if month < retires and death_in_deferment:
            widows += death_in_deferment * pension * (member[month] - member[month + 1])
    return payments / 12


def discounted(payments):
    return payments @ (1 + INTEREST) ** (-MONTHS / 12)


def valued(date, timing="advance", future=FUTURE, **member):
    row = pd.DataFrame([{"sex": "M", "amount": 1, **member}])
    paid = {"frequency": 12, "timing": timing}
    return bm.value(future, row, INTEREST, date=date, inflation=INFLATION, **paid)


PENSIONER = {"birth": "1955-08-17"}
DEFERRED = {"birth": "1973-11-05", "deferred": 12 + 7 / 12}
WIFE = {"spouse_birth": "1976-02-29", "spouse_share": 0.5}
RISING = {"increase": 0.01, "revaluation": 0.05}
BENEFITS = [
    PENSIONER,
    {"birth": "1952-02-29", "increase": "LPI"},
    PENSIONER | {"increase": "CPI + 1%, min 3.5%", "guarantee": 3.25},
    PENSIONER | {"spouse_birth": "1960-02-29", "spouse_share": 2 / 3, "proportion_married": 0.8},
    DEFERRED | {"increase": 0.05},
    DEFERRED | RISING,
    DEFERRED | {"increase": "CPI max 2.5%", "revaluation": "CPI", "guarantee": 10},
    DEFERRED | RISING | WIFE,
    DEFERRED | RISING | WIFE | {"death_in_deferment": 0},
    DEFERRED | RISING | WIFE | {"death_in_deferment": 1, "proportion_married": 0.7},
    DEFERRED | WIFE | {"death_in_deferment": 0.5, "increase": "LPI", "revaluation": 0, "term": 20},
]


@pytest.mark.parametrize(
    ("date", "timing"),
    [("2026-03-31", "advance"), ("2028-02-29", "arrears"), ("2025-12-31", "advance")],
)
@pytest.mark.parametrize("member", BENEFITS)
def test_the_value_is_the_sum_over_the_months(member, date, timing):
    result = valued(date, timing, **member)
    payments = by_months(date, timing=timing, **member)
    # Interpolation between whole ages and years costs up to 0.07%.
    assert result["present_value"].item() == pytest.approx(discounted(payments), rel=1e-3)
    duration = discounted(payments * MONTHS / 12) / discounted(payments)
    assert result["duration"].item() == pytest.approx(duration, rel=1e-3)
    assert inputs_of(result).by_member.item() == pytest.approx(result["present_value"].item())
    flows = result["cash_flow"].squeeze()
    assert flows["year"][0] == int(date[:4])
    # In arrears, it can also move a part of a payment at an anniversary into the year before.
    error = flows[:45] - payments.reshape(-1, 12).sum(1)[:45]
    assert abs(error).max() < (0.02 if timing == "advance" else payments.max())


@pytest.mark.parametrize("timing", ["advance", "arrears"])
def test_the_pension_on_death_in_deferment_by_itself(timing):
    """It is a small part of the whole value, in which an error in it would not show."""
    values = []
    sums = []
    for share in (0, 1):
        member = DEFERRED | RISING | WIFE | {"death_in_deferment": share}
        values.append(valued("2026-03-31", timing, **member)["present_value"].item())
        sums.append(discounted(by_months("2026-03-31", timing=timing, **member)))
    assert np.diff(values) == pytest.approx(np.diff(sums), rel=3e-3)


def test_a_day_within_a_period_of_five_years():
    result = valued("2033-09-30", future=future_with(step=5), **PENSIONER)
    expected = discounted(by_months("2033-09-30", step=5, **PENSIONER))
    assert result["present_value"].item() == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize("year", [2026, 2028])
@pytest.mark.parametrize("day", ["01-01", "02-28", "03-01", "03-31", "12-31"])
def test_an_age_is_whole_on_a_birthday(year, day):
    born = np.array([1955, 1956])
    members = pd.DataFrame({"birth": [f"{one}-{day}" for one in born], "sex": "M", "amount": 1})
    valuation = Valuation.read(FUTURE, members, INTEREST, date=f"{year}-{day}")
    assert valuation.members.terms["age"].tolist() == (year - born).tolist()


def test_the_ways_to_give_a_day():
    row = pd.DataFrame([{"sex": "M", "amount": 1, **PENSIONER}])
    by_year = bm.value(FUTURE, row, INTEREST, year=2026)
    for day in (
        "2026-01-01",
        datetime.date(2026, 1, 1),
        pd.Timestamp(2026, 1, 1, 9),
        np.datetime64("2026-01-01"),
    ):
        assert bm.value(FUTURE, row, INTEREST, date=day).identical(by_year)
    for day in "31/03/2026", "2026-02-29", 2026, pd.NaT:
        with pytest.raises(ValueError, match="written as in '2026-03-31'"):
            bm.value(FUTURE, row, INTEREST, date=day)
    with pytest.raises(ValueError, match="not both"):
        bm.value(FUTURE, row, INTEREST, date="2026-03-31", year=2026)
    with pytest.raises(ValueError, match="from 2015 to 2124"):
        bm.value(FUTURE, row, INTEREST, date="2014-03-31")


def mixed_book(count, seed=0):
    rng = np.random.default_rng(seed)
    ages = rng.uniform(45, 90, count)
    rises = np.array(list(RISES), object)
    columns = {
        "age": ages,
        "sex": rng.choice(["F", "M"], count),
        "amount": rng.uniform(1, 10, count),
        "status": np.where(ages < 62, "Deferred", "Pensioner"),
        "pension_age": 65,
        "guarantee": rng.choice([0, 4.5], count),
        "term": rng.choice([np.nan, 15.5], count),
        "increase": rng.choice(rises, count),
        "revaluation": rng.choice(rises, count),
        "spouse_age": np.where(rng.random(count) < 0.5, ages + rng.uniform(-8, 8, count), np.nan),
        "spouse_sex": rng.choice(["", "M"], count),
        "death_in_deferment": rng.choice([np.nan, 0, 0.6], count),
        "Section": rng.choice(["A", "B", ""], count),
    }
    return pd.DataFrame(columns)


BASIS = {
    "interest": INTEREST,
    "date": "2026-03-31",
    "inflation": INFLATION,
    "frequency": 12,
    "spouse_share": 0.5,
    "proportion_married": 0.75,
    "age_difference": 3,
}


def test_groups_have_their_own_members_values_and_add_up_on_every_path():
    future = future_with(draws=3)
    members = mixed_book(40)
    result = bm.value(future, members, by=["status", "Section"], **BASIS)
    whole = bm.value(future, members, ignore="Section", **BASIS)
    groups = result["present_value"]
    assert groups.dims == (*SAMPLE, "status", "Section")
    xr.testing.assert_allclose(
        groups.sum(["status", "Section"]), whole["present_value"], rtol=1e-12
    )
    xr.testing.assert_allclose(result["total"], whole["present_value"], rtol=1e-12)
    xr.testing.assert_allclose(result["cash_flow"], whole["cash_flow"])
    by_member = inputs_of(result).by_member
    for (status, section), rows in members.groupby(["status", "Section"]):
        alone = bm.value(future, rows.drop(columns="Section"), **BASIS)["present_value"]
        np.testing.assert_allclose(groups.sel(status=status, Section=section or "(blank)"), alone)
        assert by_member[rows.index].sum() == pytest.approx(alone.mean().item())


def test_drawn_deaths_have_the_expected_values_as_their_mean():
    members = pd.concat([mixed_book(6).assign(age=80.5, status="Deferred", pension_age=92)] * 20)
    members = members.assign(spouse_age=75.25, death_in_deferment=[1, 0, np.nan] * 40)
    basis = BASIS | {"by": "death_in_deferment", "ignore": "Section", "proportion_married": None}
    expected = bm.value(FUTURE, members, **basis)
    same_rates = FUTURE.paths["log_rate"].isel(draw=[0] * 150).assign_coords(draw=range(150))
    drawn = bm.value(future_of(same_rates), members, own_deaths=True, seed=1, **basis)
    values = drawn["present_value"]
    xr.testing.assert_allclose(values.sum("death_in_deferment"), drawn["total"])
    errors = (values.mean(SAMPLE) - expected["present_value"].mean(SAMPLE)) / values.std(SAMPLE)
    assert (abs(errors) * 150**0.5 < 3.5).all()
