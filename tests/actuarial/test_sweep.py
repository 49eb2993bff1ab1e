"""Results that are read from a surface a few years at a time agree with whole life tables."""

import numpy as np
import pytest
import xarray as xr
from futures import future_of
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SAMPLE

import bayesmort as bm
from bayesmort.data import draws
from bayesmort.reporting.study import Study


def forecast_of(ages, widths, step, seed):
    years = 1900 + step * np.arange(130 // step)
    labels = {"sex": ["female", "male"], "age": ages, "year": years}
    labels = {"chain": [0, 1], "draw": [0, 1, 2], **labels}
    noise = np.random.default_rng(seed).normal(0, 0.3, [*map(len, labels.values())])
    logs = xr.DataArray(noise + (np.array(ages)[:, None] - 100) / 15, labels)
    return future_of(logs, 3, widths)


AGES = [
    ([0, 1, *range(5, 100, 5)], [1, 4, *[5] * 19]),
    ([*range(90, 106)], [*[1] * 15, np.inf]),
    ([*range(80, 92)], [1] * 12),
]


@settings(max_examples=12)
@given(
    st.sampled_from(AGES),
    st.sampled_from([1, 5]),
    st.sampled_from(["period", "cohort"]),
    st.sampled_from([7, 30, 1000]),
    st.integers(0, 9),
)
def test_sums_over_lifetimes_are_the_life_tables(groups, step, kind, years_at_once, seed):
    future = forecast_of(*groups, step, seed)
    age = groups[0][0] + seed % 2
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(draws, "CHUNK_CELLS", 24 * len(groups[0]) * years_at_once)
        patch.setattr(draws, "_CACHED_CELLS", 24 * 5 * years_at_once)
        expectancy = future.life_expectancy(age, kind)
        annuity = future.annuity(age, 0.03, deferred=2, term=8)
    for year in expectancy["year"].values[[0, seed % 3, -1]]:
        table = future.life_table(year, kind, age)
        np.testing.assert_allclose(expectancy.sel(year=year), table["ex"].isel(age=0))
    alive = future.life_table(1900 + step, "cohort", age)["lx"].values / 1e5
    paid = alive[..., 2:10] @ 1.03 ** -np.arange(2, 10)
    np.testing.assert_allclose(annuity.sel(year=1900 + step), paid)
    assert expectancy.dims == (*SAMPLE, "sex", "year")


def test_the_commands_results_come_from_one_pass(small_fit, monkeypatch):
    built = []
    predictor_of = bm.AgePeriodCohort.predictor

    def counting_predictor_of(model, paths):
        predictor_in = predictor_of(model, paths)

        def counted(years):
            if paths.sizes["draw"] == small_fit.posterior.sizes["draw"]:
                built.extend(years)
            return predictor_in(years)

        return counted

    monkeypatch.setattr(bm.AgePeriodCohort, "predictor", counting_predictor_of)
    study = Study(small_fit, True, age=75, horizon=40, seed=1)
    assert sorted(built) == list(range(1990, 2050))
    future = small_fit.forecast(40, seed=1)
    for measure in "mq":
        assert study.projection.frame(measure).equals(future.to_frame(measure))
    np.testing.assert_allclose(study.measures.annuities[-1], future.annuity(75, 0.03))
