"""The surface that every result gives, and the steps that wrap it."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from futures import table_of
from scipy.special import expit

import bayesmort as bm
from bayesmort.actuarial.annuities import lifetimes
from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.surface import Surface


def surface_of(rates, first_age, last_width):
    """Return a surface for men whose rates are the same in 2000 and 2001."""
    by_age = xr.DataArray(rates, {"age": first_age + np.arange(len(rates))})
    grid = by_age.expand_dims(year=[2000, 2001], axis=-1).assign_coords(sex="male")
    return Surface.of_rates(grid, np.append(np.ones(len(rates) - 1), last_width), "Made up")


def test_a_surface_needs_no_model_and_no_data():
    expectancy = lifetimes.life_expectancy(surface_of([0.02] * 61, 60, np.inf), 60, "period")
    lived = (0.99 / 1.01) ** np.arange(61)
    np.testing.assert_allclose(expectancy, np.full((1, 1, 2), lived.sum() - 0.5))
    assert expectancy["sex"] == "male"


def test_the_closure_wraps_a_surface_once():
    logistic = expit(-2 + 0.1 * np.arange(41))
    closed = pickle.loads(pickle.dumps(by_single_ages(surface_of(logistic[:20], 80, 1))))
    np.testing.assert_allclose(closed.rates().sel(year=2001).squeeze(), logistic)
    assert closed.domain.ages.tolist() == list(range(80, 121))
    assert closed.domain.widths.tolist() == [1] * 40 + [np.inf]
    assert by_single_ages(closed) is closed


def test_a_fit_and_an_estimate_give_the_rates_of_their_parameters(small, small_fit):
    estimate = bm.LeeCarter().mle(small)
    for surface, values in [
        (small_fit.surface, small_fit.posterior),
        (estimate.surface, estimate.params.expand_dims(chain=[0], draw=[0])),
    ]:
        expected = np.exp(values["a"] + values["b"] * values["k"])
        xr.testing.assert_allclose(surface.rates(), expected)
        assert not len(surface.future_years)


def test_ages_are_selected_in_order_and_an_unknown_one_is_named():
    surface = surface_of([0.1, 0.2, 0.3], 60, 1)
    assert surface.rates(ages=[62, 60]).sel(year=2000).values.ravel().tolist() == [0.1, 0.3]
    with pytest.raises(bm.DataError, match=r"Nothing matches age=70.* age 60 to 62"):
        surface.rates(ages=70)
    with pytest.raises(bm.DataError, match="Cannot select sex='female'"):
        surface.domain.sel(sex="female")


def test_a_tables_projection_can_be_plotted_and_stacked():
    future = table_of([0.5, 0.5, 1])
    for figure in (bm.plot.rates(future), bm.plot.improvement(future.scaled(0.9))):
        assert figure.axes
        plt.close(figure)
    stacked = bm.stack({"a": future, "b": future}, {"a": 1, "b": 1})
    assert stacked.annuity(60, 0).sel(year=2020).item() == pytest.approx(1.75)
