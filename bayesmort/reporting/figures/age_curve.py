"""One year's death rates by single age, against the observed rates of the data's groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmort.actuarial.surfaces.single_ages import by_single_ages
from bayesmort.actuarial.surfaces.thinning import thinned
from bayesmort.data.draws import SAMPLE
from bayesmort.errors import DataError
from bayesmort.plotting import style
from bayesmort.plotting.selection import by_population, require, select_populations
from bayesmort.results.fit import Fit

_DRAWS = 1000


def age_curve(
    fit: Fit,
    year: int | None = None,
    quantiles: Sequence[float] = style.INTERVAL,
    *,
    ax: Axes | None = None,
    **population: Any,
) -> Figure:
    """Draw a year's fitted rates by single age to 120, against the observed rates.

    An observed single age is a dot, and a wider group is a bar across its ages. The bar of an open
    group is dotted.

    Args:
        year: One of the fitted years; by default the last.
    """
    require(fit, Fit, True, "a result of model.fit()")
    data = fit.data
    year = data.years[-1] if year is None else year
    if np.ndim(year) or year not in data.years:
        raise DataError(f"Choose one of the years {data.years[0]} to {data.years[-1]}, not {year}.")
    surface = by_single_ages(fit.surface.with_draws(thinned(fit.posterior, _DRAWS)))
    fitted, observed = (
        select_populations(rates, surface.domain, population).sel(year=year)
        for rates in (surface.rates(np.array([year])), data.rates.where(data.rates > 0))
    )
    figure, axes = style.panel(ax)
    single = data.age_widths == 1
    # A group's bar reaches half a year beyond its first and last ages.
    ends = np.minimum(data.ages + data.age_widths, surface.domain.ages[-1] + 1) - 0.5
    dashes: Any = np.where(np.isinf(data.age_widths[~single]), "dotted", "solid").tolist()
    curves = by_population(fitted, (*SAMPLE, "age"))
    groups = by_population(observed, ("age",))
    for i, ((name, draws), (_, crude)) in enumerate(zip(curves, groups, strict=True)):
        shade = style.colour(i)
        style.draw_fan(axes, draws, "age", quantiles, shade, name)
        axes.plot(data.ages[single], crude[single], ".", color=shade, ms=4)
        if not single.all():
            axes.hlines(crude[~single], data.ages[~single] - 0.5, ends[~single], shade, dashes)
    style.log_scale(axes)
    style.finish(axes, "Age", f"Central death rate in {year}")
    words = f"Dots and bars are observed. {style.describe(quantiles)}"
    style.note(axes, words)
    return figure
