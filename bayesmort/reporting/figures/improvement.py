"""The heat map of yearly improvements."""

from typing import Any

from matplotlib.figure import Figure

from bayesmort.actuarial.surfaces.single_ages import reading_of
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, require, select_populations
from bayesmort.results.forecasting.forecast import Forecast
from bayesmort.results.forecasting.trend import falls, rates_of, yearly_q


def improvement(future: Forecast, **population: Any) -> Figure:
    """Plot the smooth yearly improvements of `future.improvement_scale()`, by age and year.

    It shows single ages to 120 if the model describes them, and otherwise to the data's last age.
    """
    require(future, Forecast, True, "a result of fit.forecast()")
    surface = future.surface
    trend = future.trend()
    # Ages with gaps between them have no life table, so their central rates stand in for q.
    rates = falls(yearly_q(trend)) if trend.terminal else falls(rates_of(trend), trend.domain.step)
    if not reading_of(surface).modelled:
        rates = rates.sel(age=slice(surface.domain.ages[-1]))
    percent = 100 * select_populations(rates, trend.domain, population)
    # The future sets the colour scale: past years vary more, and would leave it pale.
    colours = style.diverging(1.5 * percent.sel(year=slice(future.years[0], None)), 0.5)
    colours["cmap"] = "RdBu"
    figure = style.heat_maps(
        list(by_population(percent, ("age", "year"))),
        "Improvement (% a year)",
        boundary=surface.last_past_year,
        **colours,
    )
    if future.views:
        figure.suptitle(style.view_caption("; ".join(future.views)).lstrip(), fontsize="small")
    return figure
