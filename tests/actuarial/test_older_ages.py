"""A model's grouped rates give its own life table, and changed ones are taken as they are."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import SAMPLE

import bayesmort as bm
from bayesmort.actuarial.life_tables import user_rates

pytestmark = pytest.mark.filterwarnings("error::bayesmort.DataWarning")
# The years by which the manual says that five-year groups can miss single ages.
GROUPING = 0.05


@pytest.fixture(scope="module", params=["abridged", "closed"])
def future(request, denmark):
    data = denmark.sel(age=slice(60, 89), year=slice(1995, None))
    if request.param == "abridged":
        data = denmark.sel(age=slice(60, None), year=slice(1995, None))
        data = data.with_open_age(85).regroup_ages(range(60, 90, 5))
    with warnings.catch_warnings(action="ignore", category=bm.JumpOffWarning):
        return bm.LeeCarter().mle(data).forecast(40, 1, draws=6)


def test_the_life_table_has_the_forecasts_life_expectancy(future, monkeypatch):
    monkeypatch.setattr(user_rates, "CHUNK_CELLS", 10_000)
    rates = future.rates
    table = bm.life_table(rates)
    assert table["ex"].dims == rates.dims and table["age"].equals(rates["age"])
    for age, within in ((60, GROUPING), (int(rates["age"][-1]), 1e-9)):
        expected = future.life_expectancy(age).sel(year=future.years)
        np.testing.assert_allclose(table["ex"].sel(age=age), expected, atol=within)
    np.testing.assert_allclose(table["dx"] / table["Lx"], table["mx"])
    np.testing.assert_allclose(table["Lx"].sum("age"), table["Tx"].sel(age=60))
    np.testing.assert_allclose(table["mx"][..., :-1, :], rates[..., :-1, :])


@pytest.mark.parametrize(
    "labels", [{"sex": "male", "year": 2050}, {"draw": [4, 1], "chain": 0, "year": [2052, 2013]}]
)
def test_a_selection_has_the_same_table(future, labels):
    rates = future.rates.sel(year=[2013, 2050, 2052])
    xr.testing.assert_allclose(
        bm.life_table(rates.sel(labels).copy().T), bm.life_table(rates).sel(labels).transpose()
    )


def test_the_gap_and_the_inequality_are_those_of_the_single_ages(future):
    grouped = [future.rates.sel(year=year) for year in (2013, 2052)]
    single = [future.single_age_rates(year).squeeze("year") for year in (2013, 2052)]
    gap = bm.decompose(*grouped, age=60).sum("age")
    first, second = (bm.life_table(rates)["ex"].sel(age=60) for rates in grouped)
    np.testing.assert_allclose(gap, second - first)
    np.testing.assert_allclose(gap, bm.decompose(*single, age=60).sum("age"), atol=GROUPING)
    found, expected = (bm.lifespan_inequality(rates[1], 60) for rates in (grouped, single))
    np.testing.assert_allclose(found["e_dagger"], expected["e_dagger"], atol=0.03)


@pytest.mark.parametrize(
    "change",
    [
        lambda rates: rates.copy(data=0.8 * rates.values),
        lambda rates: rates.median(SAMPLE, keep_attrs=True),
        lambda rates: rates.sel(sex="male", drop=True),
        lambda rates: rates.assign_coords(year=1066),
        lambda rates: rates.assign_coords(sex=["a", "b"]),
        lambda rates: rates.stack(path=SAMPLE),
        lambda rates: pickle.loads(pickle.dumps(rates)),
    ],
)
def test_changed_rates_keep_their_last_rate_with_a_warning(future, change):
    rates = change(future.rates.sel(year=2050))
    with pytest.warns(bm.DataWarning, match="single_age_rates"):
        table = bm.life_table(rates)
    np.testing.assert_allclose(table["ex"].isel(age=-1), 1 / rates.isel(age=-1))


def test_the_rates_can_still_be_saved(future, tmp_path):
    future.rates.to_netcdf(tmp_path / "rates.nc")
    xr.testing.assert_equal(xr.load_dataarray(tmp_path / "rates.nc"), future.rates)


@pytest.mark.filterwarnings("ignore::bayesmort.JumpOffWarning")
def test_a_table_follows_a_forecast_beyond_a_low_open_age(future):
    ages = pd.RangeIndex(60, 111, name="age")
    table = bm.MortalityTable(pd.Series(np.minimum(0.006 * 1.11 ** (ages - 60), 1), ages))
    members = pd.DataFrame({"age": [65], "sex": "F", "amount": 1})
    short = future.recipe.changed(horizon=21).build()
    assert "simulated again" in bm.value(table.project(short, 2012), members, 0.03).notes
