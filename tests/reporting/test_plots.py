from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import SAMPLE

import bayesmort as bm
from bayesmort.papers.shape_invariant.alignment import aligned

SAVED = Path(__file__).parents[1] / "saved"


def saved(name):
    return bm.load(SAVED / f"1-{name}.nc")


def with_draws(fit, model=None, **variables):
    idata = fit.idata.copy()
    idata["posterior"] = fit.posterior.assign(variables)
    return bm.Fit(model or fit.model, fit.data, idata)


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


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("field", {"a", "b", "k"}),
        ("geometric", {"k", "age_scale"}),
        ("shape-invariant", {"curve", "k", "level\n(median of each spline)"}),
        ("dynamic-trend", {"common_pace", "gamma", "shock\n(median of each year)"}),
        ("mortality-change", {"alpha", "K"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_parameters_of_other_models(name, expected):
    assert expected <= {
        ax.get_ylabel() for ax in bm.plot.parameters(saved(name).forecast(2, 1)).axes
    }


def test_a_field_runs_through_its_boundary():
    future = saved("field").forecast(5, seed=1)
    mean, simulation = bm.plot.field(future).axes[:2]
    values = future.paths["field"].values
    np.testing.assert_allclose(mean.collections[0].get_array(), values.mean((0, 1)), atol=1e-7)
    np.testing.assert_allclose(simulation.collections[0].get_array(), values[0, 0])
    assert mean.lines[0].get_xdata()[0] == 2012.5


def test_covariance_against_products_of_residuals_and_the_kernels_formula():
    fit = saved("field")
    draws = fit.posterior
    kernel, dots = bm.plot.covariance(fit).axes[1].lines[:2]
    lags = xr.DataArray(kernel.get_xdata(), dims="lag")
    psi = 1 + (lags / draws["field_year_range"]) ** (2 * draws["field_alpha"])
    fitted = draws["field_scale"] ** 2 / psi ** (draws["field_delta"] + draws["field_beta"] / 2)
    np.testing.assert_allclose(kernel.get_ydata(), fitted.median(SAMPLE), rtol=1e-4)
    residuals = np.log(fit.data.rates) - draws["a"] - draws["b"] * draws["k"]
    products = [(residuals * residuals.shift(year=int(lag))).mean() for lag in dots.get_xdata()]
    # The plot centres each surface and then adds its mean back, which differs at the edges.
    np.testing.assert_allclose(dots.get_ydata(), products, atol=0.1 * float((residuals**2).mean()))


def test_covariance_of_a_chosen_population():
    fit = saved("field")
    data = bm.concat({"first": fit.data, "second": fit.data})
    idata = fit.idata.copy()
    draws = fit.posterior.expand_dims(country=["first", "second"], axis=2)
    idata["posterior"] = draws.assign(a=draws["a"] + xr.DataArray([0, 1], dims="country"))
    both = bm.Fit(fit.model, data, idata)
    alone = bm.plot.covariance(fit).axes[0].lines[1].get_ydata()
    for country in ("first", ["first"]):
        _, dots, _ = bm.plot.covariance(both, country=country).axes[0].lines
        np.testing.assert_allclose(dots.get_ydata(), alone)


def test_differences_are_the_trend_plus_the_residuals():
    future = saved("geometric").forecast(5, seed=1)
    axes = bm.plot.differences(future).axes[:3]
    differences, trend, residuals = (ax.collections[0].get_array() for ax in axes)
    np.testing.assert_allclose(differences, trend + residuals, atol=1e-6)
    scale = future.paths["age_scale"].values[0, 0, :, None]
    np.testing.assert_allclose(differences[:, :12] * scale, future.known["observed_difference"])
    np.testing.assert_allclose(
        differences[:, 12:] * scale, future.differences.mean(SAMPLE), rtol=1e-5
    )


def test_a_cohort_moves_through_the_age_groups():
    future = saved("geometric").forecast(10, seed=1)
    figure, ax = plt.subplots()
    assert bm.plot.cohort(future, 65, 2008, ax=ax) is figure
    median, dots = (dict(line.get_xydata()) for line in ax.lines[:2])
    assert (min(median), max(median)) == (2003, 2022)
    assert median[2013] == pytest.approx(future.differences.sel(age=70, year=2013).median().item())
    assert dots[2012] == future.known["observed_difference"].sel(age=60, year=2012)


def test_the_transform_is_box_cox():
    fit = saved("geometric")
    one = xr.ones_like(fit.posterior["box_cox"])
    before, after = (
        ax.lines[0].get_ydata() for ax in bm.plot.transform(with_draws(fit, box_cox=one)).axes
    )
    np.testing.assert_allclose(before, after, atol=1e-9)
    transformed = bm.plot.transform(with_draws(fit, box_cox=0.2 * one)).axes[1].lines[0].get_ydata()
    assert stats.skew(transformed) < stats.skew(before) - 0.1


def test_exact_copies_align_with_the_curve():
    fit = saved("shape-invariant")
    draws = fit.posterior.isel(chain=[0], draw=[0])
    arrays = {name: values.values for name, values in draws.items()}
    copies = aligned(arrays, draws["curve_year"].values, fit.data.years)
    fit.idata["posterior"] = draws.assign(k=draws["k"].copy(data=copies))
    *countries, common = bm.plot.alignment(fit).axes[1].lines
    assert len(countries) == 2
    for line in countries:
        expected = np.interp(line.get_xdata(), *common.get_xydata().T)
        np.testing.assert_allclose(line.get_ydata(), expected, atol=1e-4)


def test_the_estimate_aligns_a_delayed_copy(denmark):
    men = denmark.sel(sex="male", age=slice(70, 75))
    late = [a.assign_coords(year=men.years + 6) for a in (men.deaths, men.exposure)]
    both = bm.concat({"first": men, "late": bm.MortalityData(*late)})
    before, after = bm.plot.alignment(bm.ShapeInvariant(reference="first").mle(both)).axes
    first, second = (line.get_xydata() for line in after.lines[:2])
    np.testing.assert_allclose(second[6:], first[:-6], atol=0.02)
    assert [text.get_text() for text in before.get_legend().texts] == ["first", "late"]


def test_theta_shows_the_ridge_only_with_a_shift():
    fit = saved("shape-invariant")
    _, delay, _ = bm.plot.theta(fit).axes
    np.testing.assert_allclose(delay.lines[1].get_xdata(), fit.posterior["delay"].median(SAMPLE))
    shifted = with_draws(fit, replace(fit.model, shift=True), shift=-fit.posterior["delay"] / 50)
    delays, shifts = bm.plot.theta(shifted).axes[-1].lines[0].get_xydata().T
    np.testing.assert_allclose(shifts, -delays / 50)


def test_a_countrys_forecast_against_the_curve():
    future = saved("shape-invariant").forecast(5, seed=1)
    index = bm.plot.curve(future, "male").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(index, future.paths["k"].sel(country="male").median(SAMPLE))
    with pytest.raises(bm.DataError, match="female, male"):
        bm.plot.curve(future, "Atlantis")


def test_choosing_a_population():
    fit = saved("li-lee")
    assert [ax.get_title() for ax in bm.plot.residuals(fit, sex="male").axes] == ["male", ""]
    with pytest.raises(ValueError, match="Did you mean 'sex'"):
        bm.plot.residuals(fit, sexe="male")


@pytest.mark.parametrize(
    "name", ["covariance", "field", "differences", "transform", "alignment", "theta"]
)
def test_a_plot_of_another_model_says_what_it_takes(name):
    with pytest.raises(TypeError, match=r"This plot takes .*, not this Fit of M7"):
        getattr(bm.plot, name)(saved("m7"))
