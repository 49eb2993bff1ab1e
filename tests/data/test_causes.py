"""Deaths by cause in MortalityData."""

import warnings

import numpy as np
import pytest
import xarray as xr
from by_cause import moved, observed, true_rates

import bayesmort as bm
from bayesmort.data.causes.jumps import reclassification_warnings
from bayesmort.data.mortality import plausibility_warnings

CAUSES = ["heart", "cancer", "other"]


def arrays(years=range(2000, 2010), seed=0):
    coords = {"sex": ["female", "male"], "age": np.arange(60, 70), "year": list(years)}
    exposure = xr.DataArray(np.full([len(v) for v in coords.values()], 1e5), coords)
    shares = xr.DataArray([0.5, 0.3, 0.2], {"cause": CAUSES})
    mean = exposure * 0.01 * np.exp(0.1 * (exposure["age"] - 60)) * shares
    return mean.copy(data=np.random.default_rng(seed).poisson(mean)), exposure


@pytest.fixture(scope="module")
def data():
    return bm.MortalityData(*arrays())


def test_causes_share_one_exposure_and_are_no_population(data):
    deaths, exposure = arrays()
    assert data.causes == tuple(CAUSES)
    assert data.population_dims == ("sex",)
    assert data.cause_deaths.dims == ("cause", "sex", "age", "year")
    np.testing.assert_array_equal(data.deaths, deaths.sum("cause"))
    np.testing.assert_array_equal(data.exposure, exposure)
    np.testing.assert_allclose(data.cause_rates.sum("cause"), data.rates)
    assert "heart, cancer, other" in repr(data)
    assert data == bm.MortalityData(deaths, exposure.broadcast_like(deaths))
    assert data == bm.MortalityData.from_dataset(data.to_dataset())
    assert data.sum_causes() == bm.MortalityData(deaths.sum("cause"), exposure) != data


def test_impossible_causes_are_refused(data):
    deaths, exposure = arrays()
    with pytest.raises(bm.DataError, match="exposures differ at age 60 in 2000"):
        bm.MortalityData(deaths, exposure * xr.DataArray([1, 1, 2], {"cause": CAUSES}))
    with pytest.raises(bm.DataError, match="'All causes' is a total"):
        bm.MortalityData(deaths.assign_coords(cause=["a", "b", "All causes"]), exposure)
    with pytest.raises(bm.DataError, match=r"negative count .*cancer"):
        bm.MortalityData(deaths.where(deaths["cause"] != "cancer", -1), exposure)
    with pytest.raises(bm.DataError, match="causes add up to"):
        bm.MortalityData.from_dataset(data.to_dataset().assign(deaths=2 * data.deaths))
    with pytest.raises(bm.DataError, match="have none"):
        _ = data.sum_causes().cause_deaths


def test_selecting_causes_keeps_the_whole_exposure(data):
    deaths, exposure = arrays()
    some = data.sel(cause=["cancer", "other"], sex="male")
    assert some.causes == ("cancer", "other")
    np.testing.assert_array_equal(some.deaths, deaths.sel(sex="male")[..., 1:].sum("cause"))
    one = data.sel(cause="heart")
    assert not one.causes
    assert "heart, female" in repr(one)
    np.testing.assert_array_equal(one.rates, deaths.sel(cause="heart") / exposure)
    with pytest.raises(bm.DataError, match="have cause heart, cancer, other"):
        data.sel(cause="stroke")
    with pytest.raises(bm.DataError, match="twice"):
        data.sel(cause=["heart", "heart"])


def test_sums_keep_the_causes_and_the_named_years(data):
    deaths, _ = arrays()
    added = data.with_reclassification(2004).regroup_ages([60, 65]).sum_sexes()
    expected = deaths.sum("sex").coarsen(age=5).sum().transpose("cause", ...)
    np.testing.assert_array_equal(added.cause_deaths, expected)
    assert (added.exposure == 1e6).all()
    assert added.reclassified == (2004,)
    assert added.sel(year=slice(2003)).reclassified == ()
    with pytest.raises(bm.DataError, match="cannot change in 1990"):
        data.with_reclassification([1990])


def test_a_censored_cause_censors_the_total():
    deaths, exposure = arrays()
    hidden = (deaths["cause"] == "other") & (deaths["age"] == 60) & (deaths["year"] == 2003)
    censored = xr.full_like(deaths, 300.0, float).where(hidden)
    data = bm.MortalityData(deaths.where(~hidden), exposure, censored=censored, at_least=1)
    cell = {"sex": "male", "age": 60, "year": 2003}
    known = deaths.sel(cell)[:2].sum()
    assert (data.at_least.sel(cell), data.censored.sel(cell)) == (known + 1, known + 300)
    assert data.sel(cause="other").censored.sel(cell) == 300
    assert data.sel(cause=["heart", "cancer"]).deaths.sel(cell) == known
    assert data.sum_sexes().sel(cause="other").censored.max() == 600


def test_concat_joins_populations_with_the_same_causes(data):
    other = data.sel(cause=CAUSES[::-1], year=slice(2002, None)).with_reclassification(2005)
    joined = bm.concat({"A": data, "B": other})
    assert joined.population_dims == ("country", "sex")
    assert joined.reclassified == (2005,)
    cells = {"cause": CAUSES, "year": slice(2002, None)}
    np.testing.assert_array_equal(
        joined.cause_deaths.sel(country="B", **cells), data.cause_deaths.sel(cells)
    )
    with pytest.raises(bm.DataError, match="same causes"):
        bm.concat({"A": data, "B": data.sum_causes()})
    assert bm.concat({name: data.sel(cause=name) for name in CAUSES}, "cause") == data


@pytest.mark.filterwarnings("ignore:The two sources share no year")
def test_extend_keeps_the_causes_that_the_later_data_have(data):
    later = bm.MortalityData(*arrays(range(2010, 2012), 1))
    both = data.extend(later)
    np.testing.assert_array_equal(both.cause_deaths[..., -2:], later.cause_deaths)
    for total in (later.sum_causes(), later.regroup_ages([60, 65])):
        extended = data.extend(total)
        assert extended.cause_deaths[..., -2:].isnull().all()
        assert extended.sum_causes() == data.sum_causes().extend(total)
        assert any("After 2009 only" in note for note in extended.notes)
    with pytest.raises(bm.DataError, match="Extend first"):
        data.sel(cause="heart").extend(later)


def jump_warnings(rates, **options):
    with warnings.catch_warnings(action="ignore"):
        return [note for note in observed(rates, **options).notes if "classification" in note]


def test_a_change_of_classification_is_named_with_its_year():
    rates = moved(true_rates(), 2006)
    with pytest.warns(bm.DataWarning, match=r"jump in 2006 \(heart -3\d%, other \+\d\d%"):
        data = observed(rates)
    assert not plausibility_warnings(data.with_reclassification(2006))
    assert not data.with_reclassification(2006).notes
    assert "[2001, 2006]" in plausibility_warnings(data.with_reclassification(2001))[0]
    assert "2014" in jump_warnings(moved(true_rates(), 2014))[0]


@pytest.mark.parametrize("years", [[2006], [2006, 2007, 2008], range(2006, 2015), [2014]])
@pytest.mark.parametrize("factors", [[1, 1, 1.3], [1, 1, 3], [1.2, 1, 1.6], [0.85, 0.9, 2]])
def test_a_war_or_a_pandemic_is_no_change_of_classification(years, factors):
    rates = true_rates()
    crisis = rates * xr.DataArray(factors, {"cause": rates["cause"]})
    assert not jump_warnings(crisis.where(rates["year"].isin(list(years)), rates))


@pytest.mark.parametrize("exposure", [100, 1e3, 1e4, 1e7])
def test_noise_is_no_change_of_classification(exposure):
    assert not any(jump_warnings(true_rates(), exposure=exposure, seed=s) for s in range(10))


@pytest.mark.parametrize("code", ["RUS", "UKR", "USA"])
def test_series_of_one_classification_have_no_jump(shared, code):
    with warnings.catch_warnings(action="ignore"):
        data = bm.read_table(shared / f"data/causes/{code}.csv.gz")
    assert not reclassification_warnings(data.to_dataset())
