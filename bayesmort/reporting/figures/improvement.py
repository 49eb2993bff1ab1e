"""The heat map of yearly improvements."""

from typing import Any

from matplotlib.figure import Figure

from bayesmort.actuarial.single_ages import by_single_ages, reading_of
from bayesmort.actuarial.views import median_improvement
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, require, select_populations
from bayesmort.results.forecast import Forecast


def improvement(future: Forecast, **population: Any) -> Figure:
    """Plot the median yearly improvement by age and year, fitted and then forecast.

    It shows single ages to 120 if the model describes them, and otherwise the data's age groups.
    """
    require(future, Forecast, True, "a result of fit.forecast()")
    surface = future.surface
    # An open group's rate also changes as its people grow older, which is no improvement.
    if reading_of(surface).modelled:
        surface = by_single_ages(surface)
    percent = 100 * select_populations(
        median_improvement(surface, surface.domain.years), future.surface.domain, population
    )
    # The future sets the colour scale: past years vary far more, and would leave it pale.
    colours = style.diverging(1.5 * percent.sel(year=future.years), 0.5)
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
