"""A/E without a fit, and the percentage of a table that a fit is worth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import SAMPLE, from_rates, grid

import bayesmort as bm
from bayesmort import experience, table_factor

FEW = {"seed": 1, "draws": 100, "chains": 2}
AGES = np.arange(50, 121)
M = pd.Series(0.01 * np.exp(0.09 * (AGES - 65)), pd.Index(AGES, name="age"), name="m").clip(upper=1)
TABLE = bm.MortalityTable(M)
LIVES = pd.DataFrame(
    {
        "sex": ["F", "M", "M"],
        "birth": [1945.0, 1940.5, 1950.0],
        "entry": [2010.0, 2010.25, 2007.5],
        "exit": [2011.5, 2011.0, 2012.0],
        "died": [1, 1, 0],
        "pension": [1000, 3000, 500],
        "Region": ["north", "south", None],
    }
)
# Each life's years at each age from 2010 on, times the rate there.
EXPECTED = np.array([M[65] + 0.5 * M[66], 0.25 * M[69] + 0.5 * M[70], M[60] + M[61]])


def read(lives=LIVES, **options):
    return bm.read_records(lives, window=(2010, 2011), **options)


def simulated_lives(count, ratio, spread=1.0, seed=0):
    """Return lives that are followed through 2010-2014, and die at `ratio` times the table."""
    rng = np.random.default_rng(seed)
    age = rng.integers(60, 90, count)
    hazards = ratio * M.to_numpy()[age[:, None] - 50 + np.arange(5)]
    waits = rng.exponential(1 / hazards)
    died = (waits < 1).any(1)
    year = (waits < 1).argmax(1)
    exit = np.where(died, year + waits[np.arange(count), year], 5)
    amount = 5000 * rng.lognormal(0, spread, count)
    columns = {"birth": 2010.25 - age, "entry": 2010.25, "exit": 2010.25 + exit, "died": died}
    return pd.DataFrame(columns | {"amount": amount})


def test_lives_and_amounts_match_sums_over_the_lives():
    row = experience(read(), [], reference=TABLE).iloc[0]
    limits = stats.chi2.ppf([0.025, 0.975], [4, 6]) / 2
    np.testing.assert_allclose(
        row[:"upper_95"], [2, EXPECTED.sum(), *[2, *limits] / EXPECTED.sum()]
    )
    assert row["amounts_actual"] == 4000
    assert row["amounts_expected"] == pytest.approx(EXPECTED @ LIVES["pension"])
    weighted = experience(read(weights="amount"), [], reference=TABLE).iloc[0]
    np.testing.assert_allclose(weighted, [*row["amounts_actual":], *row[:"upper_95"]])
    assert weighted["lives_actual"] == 2


def test_equal_amounts_have_the_interval_of_lives():
    row = experience(read(LIVES.assign(pension=700)), [], reference=TABLE).iloc[0]
    np.testing.assert_allclose(row["amounts_ratio":], row["ratio":"upper_95"])


def test_any_column_is_a_factor_and_blanks_have_a_row():
    rows = experience(read(), "Region", reference=TABLE)
    assert rows["Region"].tolist() == ["north", "south", "(blank)"]
    np.testing.assert_allclose(rows["expected"], EXPECTED)
    with pytest.raises(ValueError, match="Did you mean 'Region'"):
        experience(read(), "region", reference=TABLE)


def test_duration_counts_from_the_entry_and_not_from_the_window():
    rows = experience(read(), "duration", reference=TABLE).set_index("duration")
    third = [M[60] / 2, (M[60] + M[61]) / 2, M[61] / 2]
    np.testing.assert_allclose(rows["expected"], [M[65] + EXPECTED[1], M[66] / 2, *third])
    assert rows["actual"].tolist() == [1, 1, 0, 0, 0]


def test_duration_runs_through_the_unbroken_spells_of_one_life():
    spells = pd.DataFrame(
        {
            "id": [1, 1, 2],
            "birth": "1940-06-15",
            "entry": ["2011-02-01", "2008-02-29", "2011-02-01"],
            "exit": ["2011-03-01", "2011-02-01", "2011-02-28"],
            "died": [1, 0, 1],
        }
    )
    rows = experience(read(spells), "duration", reference=TABLE).set_index("duration")
    assert rows["actual"].to_dict() == {0: 1, 1: 0, 2: 0, 3: 1}


def test_a_selection_keeps_only_its_lives():
    data = read().sel(sex="male").sel(age=slice(61, None))
    rows = experience(data, ["Region", "year"], reference=TABLE)
    np.testing.assert_allclose(rows["expected"], [EXPECTED[1], 0, M[61]])
    assert rows["amounts_actual"].tolist() == [0, 3000, 0]


def test_unusable_amounts_leave_a_study_by_lives():
    for lives, words in [
        (LIVES.assign(pension=[None, 1, 2]), "no usable amount in 1 row"),
        (LIVES.assign(amount=1), "'pension', 'amount' could be the amounts"),
    ]:
        with pytest.warns(bm.DataWarning, match=words):
            assert "amounts_ratio" not in experience(read(lives), reference=TABLE)
    chosen = read(LIVES.assign(amount=1), columns={"amount": "pension"})
    assert experience(chosen, [], reference=TABLE)["amounts_actual"].item() == 4000


def test_the_lives_do_not_travel_with_the_counts():
    copy = pickle.loads(pickle.dumps(read()))
    assert copy == read()
    with pytest.raises(ValueError, match="needs the lives"):
        experience(copy, "duration", reference=TABLE)


@pytest.mark.parametrize("lives, spread", [(60, 1.0), (300, 1.5)])
def test_the_intervals_hold_the_truth(lives, spread):
    schemes = 600
    book = simulated_lives(schemes * lives, 0.8, spread)
    data = bm.read_records(book.assign(scheme=np.arange(len(book)) % schemes))
    rows = experience(data, "scheme", reference=TABLE)
    for prefix in ("", "amounts_"):
        cover = ((rows[f"{prefix}lower_95"] <= 0.8) & (rows[f"{prefix}upper_95"] >= 0.8)).mean()
        assert 0.95 - 3 * np.sqrt(0.95 * 0.05 / schemes) < cover < 0.99


def test_a_fit_against_the_same_table_has_the_same_raw_columns(denmark):
    data = denmark.sel(age=slice(60, None), year=slice(2010, None)).regroup_ages([60, 70, 85])
    rows = experience(data, ["sex", "age"], reference=TABLE)
    fitted = experience(bm.Relational(TABLE).fit(data, **FEW), ["sex", "age"])
    pd.testing.assert_frame_equal(rows, fitted[rows.columns])


def test_a_projected_table_is_improved_to_each_year():
    data = from_rates(grid(M.loc[60:69].to_numpy()[:, None], range(60, 70), [2010, 2011, 2012]))
    rows = experience(data, "year", reference=TABLE.project(0.05, 2010))
    q = TABLE.q.sel(age=slice(60, 69)).values * 0.95 ** np.arange(3)[:, None]
    np.testing.assert_allclose(rows["expected"], 1e5 * (q / (1 - q / 2)).sum(1))
    plain = experience(data, reference=TABLE.project())
    assert plain["expected"].item() == pytest.approx(3 * rows["expected"][0])
    with pytest.raises(bm.DataError, match=r"year 2010\..*data.sel\(year=slice\(2011, 2012\)\)"):
        experience(data, reference=TABLE.project(0.05, 2011))


def test_a_nation_is_at_its_own_rates_in_any_age_groups(denmark):
    data = denmark.sel(age=slice(60, None), year=slice(2005, None))
    grouped = data.regroup_ages([60, 70, 80])
    for study, reference in [(grouped, denmark), (data, grouped), (data.sel(sex="male"), denmark)]:
        rows = experience(study, ["age", "year"], band=20, reference=reference)
        np.testing.assert_allclose(rows["ratio"], 1)
    with pytest.raises(bm.DataError, match="is for male lives, but the data's sex is female"):
        experience(data, reference=denmark.sel(sex="male"))
    with pytest.raises(bm.DataError, match="differs by sex"):
        experience(data.sum_sexes(), reference=denmark)
    with pytest.raises(bm.DataError, match="no rates for the age 60"):
        experience(grouped, reference=denmark.sel(age=slice(65, None)))


def test_a_forecast_gives_its_mean_rates(small, small_fit):
    future = small_fit.forecast(3, seed=1)
    later = from_rates(future.rates.mean(SAMPLE), noise=False)
    np.testing.assert_allclose(experience(later, "year", reference=future)["ratio"], 1)
    assert experience(small, reference=small_fit)["ratio"].item() == pytest.approx(1, abs=0.01)
    grouped = later.regroup_ages([70, 72, 74, 76, 78])
    assert experience(grouped, reference=future)["ratio"].item() == pytest.approx(1, abs=0.005)


def test_a_study_needs_one_reference(small, small_fit):
    with pytest.raises(TypeError, match="needs a reference"):
        experience(small)
    with pytest.raises(TypeError, match="not this str"):
        experience(small, reference="t3400.xml")
    with pytest.raises(TypeError, match=r"fit\.data"):
        experience(small_fit, reference=TABLE)


@pytest.fixture(scope="module")
def banded_fit():
    """A fit of two bands, whose q are 70% and 120% of a table that improves from 2000."""
    years = np.arange(2010, 2015)
    factors = xr.DataArray([0.7, 1.2], {"band": ["high", "low"]})
    falls = xr.DataArray(0.98 ** (years - 2000), {"year": years})
    q = factors * TABLE.q.sel(age=slice(60, 104)) * falls
    exposure = 2000 * (1 - q).cumprod("age")
    data = bm.MortalityData(exposure * q / (1 - q / 2), exposure)
    return bm.Relational(TABLE.project(0.02, 2000)).fit(data, **FEW)


def test_the_factor_of_the_base_table_is_found(banded_fit):
    rows = table_factor(banded_fit, TABLE.project(0.02, 2000))
    truth = pd.Series({"high": 0.7, "low": 1.2})
    assert (rows["lower_95"] < truth).all() and (truth < rows["upper_95"]).all()
    np.testing.assert_allclose(rows["factor"], truth, rtol=0.02)
    assert (rows["upper_95"] - rows["lower_95"] < 0.08).all()
    # A table with no years describes the middle of the study.
    plain = table_factor(banded_fit, TABLE)
    assert plain["year"].tolist() == [2012, 2012]
    np.testing.assert_allclose(plain["factor"], rows["factor"] * 0.98**12, rtol=0.003)


def test_the_factors_make_a_table_that_expects_the_deaths(banded_fit):
    table = TABLE.scaled(table_factor(banded_fit, TABLE.project(0.02, 2000))["factor"])
    rows = experience(banded_fit.data, reference=table.project(0.02, 2000))
    np.testing.assert_allclose(rows["ratio"], 1, atol=0.01)
    rows = experience(banded_fit.data, reference=table)
    np.testing.assert_allclose(rows["ratio"], 0.98**12, atol=0.015)


def test_the_factor_gives_the_same_annuities_on_a_table_of_another_shape(banded_fit):
    steeper = bm.MortalityTable((M * np.exp(0.02 * (AGES - 80))).clip(upper=1))
    factor = table_factor(banded_fit, steeper.project(0.01, 2014), 0.04).loc["high", "factor"]
    scaled = bm.MortalityTable((factor * steeper.q).clip(max=1)).project(0.01, 2014)
    lives = banded_fit.data.exposure.sel(band="high", year=2014, drop=True)[1::3].to_series()
    totals = [
        sum(n * future.annuity(x, 0.04, kind="period").sel(year=2014) for x, n in lives.items())
        for future in (banded_fit.forecast(1, seed=1), scaled)
    ]
    assert totals[0].sel(band="high").median() == pytest.approx(totals[1].item(), rel=0.004)


def test_a_pandemic_in_the_factor_is_named():
    data = from_rates(grid(M.loc[60:79].to_numpy()[:, None], range(60, 80), [2019, 2020]))
    with pytest.warns(bm.ShockWarning, match="2020"):
        rows = table_factor(bm.Relational(TABLE).fit(data, **FEW), TABLE)
    assert rows["factor"].item() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("truth", [0.7, 1.3])
def test_a_small_scheme_is_not_drawn_out_of_its_own_interval(truth):
    q = truth * TABLE.q.sel(age=slice(60, 99)).expand_dims(year=[2010, 2011, 2012], axis=-1)
    exposure = 150 * (1 - q).cumprod("age")
    data = bm.MortalityData(exposure * q / (1 - q / 2), exposure)
    rows = table_factor(bm.Relational(TABLE).fit(data, **FEW), TABLE)
    # These deaths are the expected ones, so the truth should lie near the interval's middle.
    error = 1.96 / np.sqrt(data.deaths.sum().item())
    assert np.log(truth / rows["lower_95"].item()) > 0.85 * error
    assert np.log(rows["upper_95"].item() / truth) > 0.85 * error
    for factors in (rows, rows["factor"]):
        assert TABLE.scaled(factors).q.equals(TABLE.scaled(rows["factor"].item()).q)
