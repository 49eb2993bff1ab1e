import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayesmort as bm


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_fan_shows_the_asked_quantiles(danish_fit):
    values = danish_fit.forecast(5, seed=1).life_expectancy(65)
    figure, ax = plt.subplots()
    assert bm.plot.fan(values, (0.005, 0.5, 0.995), ax=ax) is figure
    men = values.sel(sex="male")
    np.testing.assert_allclose(ax.lines[1].get_ydata(), men.median(("chain", "draw")))
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(float(men.quantile(0.995, ("chain", "draw")).max()))
    assert [text.get_text() for text in ax.get_legend().texts] == ["female", "male"]
    assert ax.get_ylabel() == "Period life expectancy at 65 (years)"


def test_rates_show_observed_probabilities(small, small_fit):
    figure = bm.plot.rates(small_fit.forecast(5, seed=1), [70, 75], measure="q")
    assert [ax.get_title() for ax in figure.axes] == ["Age 70", "Age 75"]
    rates = small.rates.sel(age=75)
    fitted, dots = figure.axes[1].lines[:2]
    np.testing.assert_allclose(dots.get_ydata(), rates / (1 + rates / 2))
    assert fitted.get_xdata()[[0, -1]].tolist() == [1990, 2014]


def test_parameters_of_a_fit_a_forecast_and_an_estimate(small, small_fit):
    for result in (small_fit, small_fit.forecast(3), bm.LeeCarter().mle(small)):
        assert {ax.get_ylabel() for ax in bm.plot.parameters(result).axes} == {"a", "b", "k"}


def test_a_heat_map_for_each_population(danish_fit):
    figure = bm.plot.residuals(danish_fit, "pearson")
    assert [ax.get_title() for ax in figure.axes[:2]] == ["female", "male"]
    expected = danish_fit.residuals("pearson").sel(sex="male")
    np.testing.assert_allclose(figure.axes[1].collections[0].get_array(), expected)
