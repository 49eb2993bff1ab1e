"""The heat map of yearly improvements."""

from typing import Any

from matplotlib.figure import Figure

from bayesmort.actuarial.views import MedianFalls
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, chosen, require
from bayesmort.results.forecast import Forecast


def improvement(future: Forecast, **population: Any) -> Figure:
    """The median yearly fall of the rates by age and year, fitted and then forecast."""
    require(future, Forecast, True, "a result of fit.forecast()")
    future._read(reader := MedianFalls(future.data, future._all_years))
    percent = 100 * chosen(reader.falls, future.data, population)
    # Past years swing far more than the median of future ones, and would leave those pale.
    look = style.diverging(1.5 * percent.sel(year=future.years), 0.5)
    look["cmap"] = "RdBu"
    figure = style.heat_maps(
        list(by_population(percent, ("age", "year"))),
        "Improvement (% a year)",
        boundary=future.data.years[-1],
        **look,
    )
    if future.views:
        figure.suptitle(style.under("; ".join(future.views)).lstrip(), fontsize="small")
    return figure
