"""The parts of a gap in life expectancy, and the measures of lifespan inequality."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bayesmort as bm
from bayesmort import decompose, lifespan_inequality
from bayesmort.actuarial.life_tables import user_rates

SINGLE = np.arange(101)
ABRIDGED = np.array([0, 1, *range(5, 90, 5)])
CAUSES = ["cancer", "heart", "other"]
each_grid = pytest.mark.parametrize("ages", [SINGLE, ABRIDGED], ids=["single", "abridged"])


def flat(rate, ages=SINGLE):
    return xr.DataArray(np.full(len(ages), rate), {"age": ages})


def by_cause(ages, seed, **sizes):
    """Return rough rates of three causes around a Gompertz curve."""
    coords = {dim: range(size) for dim, size in sizes.items()} | {"cause": CAUSES, "age": ages}
    noise = np.random.default_rng(seed).lognormal(0, 0.3, [*sizes.values(), 3, len(ages)])
    return xr.DataArray(noise * (2e-4 + 1e-5 * np.exp(0.1 * ages) + 0.01 * (ages == 0)), coords)


def expectancy(rates, age=0):
    return bm.life_table(rates.sum("cause"))["ex"].sel(age=age, drop=True)


@pytest.fixture(scope="module")
def france(country):
    return country("FRA").sel(year=2019).with_open_age(100).rates.squeeze()


def test_frances_gap_between_the_sexes_is_demodecomps(france):
    parts = decompose(france.sel(sex="male"), france.sel(sex="female"))
    expected = [0.0688, 0.0332, 0.5595, 1.1276, 2.6090, 1.4430]
    assert np.add.reduceat(parts.values, [0, 1, 15, 40, 60, 80]) == pytest.approx(
        expected, abs=0.01
    )
    assert parts.sum() == pytest.approx(5.8412, abs=0.001)


def test_frances_inequality_is_lifeineqs(france):
    found = lifespan_inequality(france).sel(sex=["female", "male"])
    assert found["e_dagger"].values == pytest.approx([9.2189, 10.8728], abs=0.01)
    assert found["sd"].values == pytest.approx([13.5334, 15.2552], abs=0.01)
    assert found["iqr"].values == pytest.approx([12.8776, 17.3355], abs=0.01)
    assert found["gini"].values == pytest.approx([0.07817, 0.09888], abs=0.0002)


@each_grid
@pytest.mark.parametrize("age", [0, 65, 85])
def test_the_parts_add_up_and_swapping_changes_only_their_sign(ages, age):
    men = by_cause(ages, 0, draw=5).assign_coords(sex="male")
    women = by_cause(ages, 1, draw=5).assign_coords(sex="female")
    parts = decompose(men, women, age)
    assert parts.dims == ("draw", "cause", "age") and parts["age"][0] == age
    gap = expectancy(women, age) - expectancy(men, age)
    np.testing.assert_allclose(parts.sum(["cause", "age"]), gap, atol=1e-11)
    np.testing.assert_allclose(decompose(women, men, age), -parts, atol=1e-12)
    by_age = decompose(men.sum("cause"), women.sum("cause"), age)
    np.testing.assert_allclose(parts.sum("cause"), by_age, atol=1e-12)


def test_constant_rates_have_the_closed_form():
    parts = decompose(flat(0.04), flat(0.02), 20)
    years = np.arange(81)
    alive = (np.exp(-0.04 * years) + np.exp(-0.02 * years)) / 2
    np.testing.assert_allclose(parts, -np.diff(25 * alive, append=0), rtol=1e-3)


def test_the_parts_are_those_of_many_small_steps():
    first = by_cause(SINGLE, 0)
    second = by_cause(SINGLE, 1)
    steps = xr.DataArray((np.arange(10) + 0.5) / 10, dims="step")
    between = first + steps * (second - first)
    parts = decompose(first, second)
    for cell in ({"cause": "heart", "age": 0}, {"cause": "other", "age": 70}):
        nudge = xr.zeros_like(first)
        nudge.loc[cell] = (second - first).loc[cell] / 20
        effect = (expectancy(between + nudge) - expectancy(between - nudge)).sum()
        assert parts.sel(cell).item() == pytest.approx(effect.item(), rel=0.01)


@each_grid
def test_only_what_differs_has_a_part(ages):
    first = by_cause(ages, 0)
    second = first.copy()
    second.loc["heart", 60] = 0
    parts = decompose(first, second)
    assert parts.loc["heart", 60] == pytest.approx(expectancy(second) - expectancy(first))
    assert (abs(parts) > 1e-12).sum() == 1


@each_grid
def test_causes_that_cancel_keep_their_parts(ages):
    first = by_cause(ages, 0)
    moved = first.loc["heart", 60].item() / 2

    def parts(excess):
        second = first * xr.where(first["age"] == 60, 1, 0.8)
        second.loc["heart", 60] -= moved
        second.loc["cancer", 60] += moved * (1 + excess)
        return decompose(first, second).sel(age=60).values

    assert parts(0)[1] > 0.01
    assert parts(0)[0] == pytest.approx(-parts(0)[1])
    for excess in (-1e-6, 1e-12, 1e-6):
        assert parts(excess) == pytest.approx(parts(0), abs=1e-5)


def test_years_of_data_are_compared_as_they_are_selected(denmark):
    early, late = (denmark.sel(year=year).rates for year in (1980, 2010))
    ex = bm.life_table(denmark.rates)["ex"].sel(age=0)
    parts = decompose(early, late)
    assert parts.dims == ("sex", "age")
    np.testing.assert_allclose(parts.sum("age"), ex.sel(year=2010) - ex.sel(year=1980))
    since = decompose(early, denmark.rates.sel(sex=["male", "female"])).sum("age")
    np.testing.assert_allclose(since, ex - ex.sel(year=1980), atol=1e-11)


def test_a_forecasts_parts_have_intervals_and_name_its_view(danish_fit):
    future = danish_fit.forecast(horizon=2, seed=1)
    lower = future.scaled(0.8)
    parts = decompose(*(f.single_age_rates(future.years[-1]) for f in (future, lower)), age=65)
    gap = (lower.life_expectancy(65) - future.life_expectancy(65)).isel(year=[-1])
    np.testing.assert_allclose(parts.sum("age"), gap)
    table = bm.summarize(parts.sel(age=70))
    assert ((table["lower_95"] > 0) & (table["lower_95"] < table["upper_95"])).all()
    assert set(table["view"]) == set(lower.views)


def test_large_arrays_give_the_same_in_parts(monkeypatch):
    first = by_cause(ABRIDGED, 0)
    second = by_cause(ABRIDGED, 1, chain=2, draw=7)
    whole = decompose(first, second), lifespan_inequality(second)
    monkeypatch.setattr(user_rates, "CHUNK_CELLS", 150)
    xr.testing.assert_allclose(decompose(first, second), whole[0])
    xr.testing.assert_allclose(lifespan_inequality(second), whole[1])


def test_a_missing_rate_matters_only_from_its_age_down():
    first = by_cause(SINGLE, 0)
    second = by_cause(SINGLE, 1)
    second.loc["heart", 30] = np.nan
    assert decompose(first, second).isnull().all()
    assert lifespan_inequality(second).to_dataarray().isnull().all()
    assert decompose(first, second, 31).notnull().all()
    assert lifespan_inequality(second, 31).to_dataarray().notnull().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.sum("cause"), 'Only the first rates are by cause.*sum\\("cause"\\)'),
        (lambda r: r.sel(cause=["heart"]), "first rates have cause cancer, other, and the second"),
        (lambda r: r.sel(age=ABRIDGED), "first rates have age 2, 3, 4.*regroup_ages"),
        (lambda r: r.sel(age=slice(65, None)), "rates start at age 65"),
        (lambda r: r.isel(draw=slice(2)), "have 3 draws and the second 2"),
        (lambda r: r.assign_coords(year=[1, 5]), "first rates have year 0, and the second do not"),
        (np.log, "not their logs"),
        (lambda r: r.values, "xarray.DataArray"),
    ],
)
def test_labels_that_do_not_match_are_refused(change, message):
    rates = by_cause(SINGLE, 0, draw=3, year=2)
    with pytest.raises(bm.DataError, match=message):
        decompose(rates, change(rates))


def test_ages_that_stop_short_are_warned_of(denmark):
    rates = denmark.sel(age=slice(0, 79), year=2010).rates
    with pytest.warns(bm.DataWarning, match="stop at age 79"):
        decompose(rates, rates)
    with pytest.warns(bm.DataWarning, match="stop at age 79"):
        lifespan_inequality(rates)


@pytest.mark.parametrize("ages", [np.arange(20, 111), np.arange(20, 60), np.arange(20, 90, 5)])
def test_a_constant_rate_has_exponential_lifetimes(ages):
    found = lifespan_inequality(flat(0.02, ages), 20).to_dataarray().values
    assert found == pytest.approx([50, 50, 0.5, 50 * np.log(3)], rel=0.002)


@pytest.mark.parametrize(
    ("width", "last", "within"), [(1, 110, 0.003), (5, 100, 0.01), (5, 85, 0.03)]
)
def test_gompertz_lifetimes_have_their_distributions_measures(width, last, within):
    lifetime = stats.gompertz(c=0.003, scale=10)
    times = np.arange(0.005, 100, 0.01)
    alive = lifetime.sf(times)
    starts = np.arange(0, last - 30 + 1, width)
    deaths = -np.diff(lifetime.sf(starts), append=0)
    rates = xr.DataArray(deaths / np.add.reduceat(alive / 100, 100 * starts), {"age": 30 + starts})
    expected = [
        -(alive * lifetime.logsf(times)).sum() / 100,
        lifetime.std(),
        1 - (alive**2).sum() / alive.sum(),
        lifetime.ppf(0.75) - lifetime.ppf(0.25),
    ]
    assert lifespan_inequality(rates, 30).to_dataarray().values == pytest.approx(
        expected, rel=within
    )


def test_e_dagger_is_what_a_small_fall_in_all_rates_gains():
    rates = by_cause(SINGLE, 0, chain=1, draw=4)
    gain = (expectancy(0.999 * rates) - expectancy(1.001 * rates)) / 0.002
    found = lifespan_inequality(rates)
    np.testing.assert_allclose(found["e_dagger"], gain, rtol=0.003)
    assert list(bm.summarize(found)["measure"]) == ["e_dagger", "sd", "gini", "iqr"]
