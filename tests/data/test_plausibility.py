import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import grid

import bayesmort as bm
from bayesmort.data.review import drop_empty_ages, with_plausibility_notes

pytestmark = pytest.mark.filterwarnings("error::bayesmort.DataWarning")

MISTAKES = {
    "per_1000": (lambda d, e: (1e3 * d / e, e), "rates per 1,000"),
    "per_100000": (lambda d, e: (1e5 * d / e, e), "rates per (1,000 or )?100,000"),
    "rounded_per_1000": (lambda d, e: ((1e3 * d / e).round(), e), "rates per 1,000"),
    "rates": (lambda d, e: (d / e, e), "look like rates"),
    "months": (lambda d, e: (d, 12 * e), "months"),
    "swapped": (lambda d, e: (e, d), "swapped"),
    "zeros_above": (lambda d, e: (d * (d.age < 85), e), "at ages 85-89 in 1993-2012.*missing"),
    "zeros_early": (lambda d, e: (d * ((d.age < 85) | (d.year > 1994)), e), "85-89 in 1993-1994"),
    "zero_year": (lambda d, e: (d * (d.year != 2000), e), "no deaths.*60-89 in 2000"),
    "zero_cells": (lambda d, e: (d * ((d.age != 70) | (d.year % 10 > 0)), e), "2 cells at age 70"),
    "nine_months": (lambda d, e: (d.where(d.year < 2012, d * 3 // 4), e), "2012 .* partial"),
    "no_population": (lambda d, e: (d, e.where(e.age < 85)), "no population at ages 85-89"),
    "amounts": (lambda d, e: (1e4 * d, 1e4 * e), "amounts.*unit="),
}


@pytest.fixture(scope="module")
def men(denmark):
    return denmark.sel(sex="male", age=slice(60, 89), year=slice(1993, None))


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named_once_and_kept_among_the_notes(men, mistake):
    change, words = MISTAKES[mistake]
    with pytest.warns(bm.DataWarning, match=words) as caught:
        data = bm.MortalityData(*change(men.deaths, men.exposure))
    assert [(str(one.message), one.filename) for one in caught] == [(*data.notes, __file__)]
    joined = bm.concat({"DNK": data.sel(age=slice(60, 80)).regroup_ages([60, 70])})
    assert joined.notes == (f"DNK: {data.notes[0]}",)


def test_one_wrong_population_among_sound_ones_is_named(men):
    both = bm.concat({"DNK": men, "other": men})
    with pytest.warns(bm.DataWarning, match="^For other, .*months"):
        bm.MortalityData(both.deaths, both.exposure * xr.DataArray([1, 12], dims="country"))


def test_swapped_columns_that_cannot_be_held_are_named(denmark):
    with pytest.raises(bm.DataError, match="swapped"):
        bm.MortalityData(denmark.exposure, denmark.deaths.where(denmark.deaths > 5, 0))


def test_icelandic_amounts_point_to_the_unit(country):
    men = country("ISL").sel(sex="male", age=slice(30, 39), year=slice(2005, 2019))
    with pytest.warns(bm.DataWarning, match="weighted by amounts.*unit=10000"):
        bm.MortalityData(men.deaths * 1e4, men.exposure * 1e4)


def test_amounts_with_their_unit_get_the_interval_of_the_counts(country):
    men = country("ISL").sel(sex="male", age=slice(30, 39), year=slice(2005, 2019))
    amounts = 1e4 * xr.Dataset({"deaths": men.deaths, "exposure": men.exposure})
    data = bm.read_table(amounts.to_dataframe().reset_index(), unit=10_000)
    rates = bm.LeeCarter().fit(data, seed=1).forecast(10, seed=1).rates.sel(age=35, year=2029)
    np.testing.assert_allclose(rates.quantile([0.025, 0.975]), [0.0009, 0.0032], rtol=0.15)


def test_small_counts_that_are_all_missing_seem_suppressed(denmark):
    young = denmark.sel(sex="male", age=slice(0, 30))
    few = young.deaths < 10
    with pytest.warns(bm.DataWarning, match="seem suppressed.*suppressed=10"):
        bm.MortalityData(young.deaths.where(~few), young.exposure)
    bounds = (9 * few).where(few)
    assert not bm.MortalityData(young.deaths.where(~few), young.exposure, censored=bounds).notes


@pytest.mark.parametrize(
    "twin", ["Côte d'Ivoire.", "cote d ivoire", " CÔTE  D'IVOIRE", "Côte\u2013d/Ivoire"]
)
def test_labels_that_differ_only_in_typing_raise_a_warning(men, twin):
    with pytest.warns(bm.DataWarning, match="differ only in how they are typed"):
        both = bm.concat({"Côte d'Ivoire": men, twin: men})
    with pytest.warns(bm.DataWarning, match="differ only in how they are typed"):
        assert bm.MortalityData(both.deaths, both.exposure).notes == both.notes


def test_labels_whose_signs_have_a_meaning_raise_no_warning(men):
    labels = [
        "<5",
        ">5",
        "A",
        "A+",
        "A-",
        "1.5",
        "15",
        "1-50",
        "15-0",
        "Niger",
        "Nigeria",
        "?",
        "*",
    ]
    assert not bm.concat(dict.fromkeys(labels, men)).notes


def test_a_fit_checks_the_selected_data_and_keeps_the_note(men, tmp_path):
    halved = men.deaths.where(men.deaths.year != 2005, men.deaths // 2)
    data = bm.MortalityData(halved, men.exposure).sel(age=slice(70, 74), year=slice(2000, 2005))
    with pytest.warns(bm.DataWarning, match="2005 .* partial") as caught:
        fit = bm.DynamicTrend().fit(data, seed=1, draws=100, chains=1)
    assert [(str(one.message), one.filename) for one in caught] == [(*fit.data.notes, __file__)]
    fit.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").data.notes == fit.data.notes
    for model in (bm.LeeCarter(), bm.MortalityChange()):
        with pytest.warns(bm.DataWarning, match="partial"):
            assert model.mle(data).data.notes == fit.data.notes


def test_a_categorical_label_is_saved_with_the_fit(men, tmp_path):
    few = men.sel(age=slice(70, 73), year=slice(2007, None))
    counts = (
        values.expand_dims(country=pd.CategoricalIndex(["DNK"]))
        for values in (few.deaths, few.exposure)
    )
    fit = bm.DynamicTrend().fit(bm.MortalityData(*counts), seed=1, draws=100, chains=1)
    fit.save(tmp_path / "fit.nc")
    assert bm.load(tmp_path / "fit.nc").data == fit.data


def test_data_with_no_observed_cell_are_refused(men):
    empty = bm.MortalityData(men.deaths * np.nan, men.exposure)
    for run in (bm.LeeCarter().fit, bm.LeeCarter().mle, bm.Relational().fit):
        with pytest.raises(bm.DataError, match="No cell has both deaths and exposure"):
            run(bm.concat({"A": empty, "B": empty}))


@pytest.fixture(scope="module")
def hispanic(shared):
    file = shared / "data/formats/cdc_wonder/age_year_hispanic_2018_2022_jul2022download.txt"
    with warnings.catch_warnings(action="ignore", category=bm.DataWarning):
        return bm.read_table(file).sel(year=slice(2018, 2021))


@pytest.mark.filterwarnings("ignore::bayesmort.JumpOffWarning")
@pytest.mark.parametrize("way", ["fit", "mle"])
def test_ages_without_a_population_are_closed_from_the_last_with_data(hispanic, way):
    with pytest.warns(bm.DataWarning, match="no data at ages 85-100.*extrapolate"):
        if way == "fit":
            result = bm.DynamicTrend().fit(hispanic, seed=1, draws=200, chains=1)
        else:
            result = bm.LeeCarter().mle(hispanic)
    assert "no data at ages 85-100" in result.data.notes[-1]
    expectancy = result.forecast(1, seed=1).life_expectancy(65).sel(year=2018)
    if way == "mle":
        assert float(expectancy.median()) == pytest.approx(22.2, abs=0.4)
    # Were the last rate to continue, it would be over 25 years.
    assert 21 < expectancy.median() < 23


@pytest.mark.parametrize(
    "model",
    [bm.LeeCarter(), bm.LiLee(), bm.MortalityChange(), bm.ShapeInvariant()],
    ids=lambda model: type(model).__name__,
)
def test_a_population_that_lacks_ages_gets_no_flat_rates(denmark, men, model):
    women = denmark.sel(sex="female", age=slice(62, 84), year=slice(1993, None))
    with pytest.warns(bm.DataWarning, match="no data for B at ages 60-61 and 85-89") as caught:
        found = model.mle(bm.concat({"A": _unlabelled(men), "B": _unlabelled(women)}))
    assert found.rates["age"].values.tolist() == list(range(62, 85)) and len(caught) == 1


def _unlabelled(data):
    return bm.MortalityData(data.deaths.drop_vars("sex"), data.exposure.drop_vars("sex"))


@pytest.mark.parametrize("reference", ["nation", None])
def test_a_reference_without_a_population_is_closed_and_the_scheme_keeps_its_ages(men, reference):
    whole = men.sel(age=slice(78, None), year=slice(2008, None))
    scheme = bm.MortalityData(whole.deaths // 20, whole.exposure / 20).sel(age=slice(80, 83))
    with pytest.warns(bm.DataWarning, match="no population at ages 86-89"):
        nation = bm.MortalityData(whole.deaths, whole.exposure.where(whole.deaths.age < 86))
        data = bm.concat({"nation": nation, "scheme": scheme})
        fit = bm.Relational(reference).fit(data, seed=1, draws=200, chains=1)
    rates = fit.mean_rates().sel(country="nation").mean("year")
    np.testing.assert_allclose(rates, whole.rates.mean("year"), rtol=0.12)


@given(st.data())
def test_sound_counts_of_any_size_raise_no_warning(denmark, choices):
    youngest = choices.draw(st.integers(0, 95))
    first = choices.draw(st.integers(1974, 2010))
    part = denmark.sel(age=slice(youngest, youngest + 30), year=slice(first, None))
    share = 10 ** choices.draw(st.floats(-4, 0))
    deaths = np.random.default_rng(0).binomial(part.deaths.astype(int), share)
    assert not bm.MortalityData(part.deaths.copy(data=deaths), part.exposure * share).notes


def test_made_up_round_numbers_raise_no_warning():
    ages = range(60, 90)
    years = range(2000, 2010)
    assert not bm.MortalityData(grid(12.5, ages, years), grid(1000, ages, years)).notes


@pytest.mark.slow
def test_no_country_raises_a_false_alarm(shared, country):
    spans = [(0, 110), (0, 90), (20, 89), (30, 39), (60, 69), (60, 89), (65, 110)]
    files = sorted((shared / "data/tidy").glob("*.csv.gz"))
    for file in files:
        data = country(file.name.removesuffix(".csv.gz")).sel(year=slice(1950, None))
        parts = [data.sel(age=slice(*ages)) for ages in spans] + [data.sel(year=slice(2005, None))]
        parts += [data.sum_sexes()] if data.deaths.sizes.get("sex") == 2 else []
        parts += [data.sel(year=data.years[-5:]).regroup_ages([0, 1, *range(5, 90, 5)])]
        assert all(with_plausibility_notes(drop_empty_ages(part)) is part for part in parts), (
            file.name
        )
    assert len(files) > 30


def test_regions_and_pensioners_raise_no_false_alarm(shared):
    for name in ("sweden_counties", "uk_pensioners"):
        table = pd.read_csv(shared / f"data/small/{name}.csv.gz")
        counts = table.set_index([c for c in table if c not in ("deaths", "exposure")]).to_xarray()
        data = bm.MortalityData(counts["deaths"], counts["exposure"].where(counts["exposure"] > 0))
        assert not with_plausibility_notes(drop_empty_ages(data)).notes


def test_a_healthy_schemes_deaths_by_amounts_are_not_taken_for_rates():
    labels = {"age": np.arange(60, 90), "year": np.arange(2014, 2022)}
    exposure = xr.DataArray(np.full((30, 8), 20.0), labels).assign_coords(sex="male")
    rates = 0.006 * np.exp(0.1 * (exposure["age"] - 65))
    deaths = exposure * rates * np.random.default_rng(0).exponential(size=exposure.shape)
    with warnings.catch_warnings(action="error", category=bm.DataWarning):
        bm.MortalityData(deaths, exposure)
