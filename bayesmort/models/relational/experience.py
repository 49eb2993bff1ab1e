"""The experience study: actual deaths against those expected at a reference's rates."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesmort.data.draws import SAMPLE, in_chunks
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import censored_cells, informative, warn_if_censored
from bayesmort.errors import check_choice, check_count
from bayesmort.io.options.declaration import several
from bayesmort.models.relational import populations
from bayesmort.models.relational.model import Relational
from bayesmort.results.fit import Fit
from bayesmort.results.residuals import completed_deaths

_TAIL = 0.025


def experience(fit: Fit, by: str | Iterable[str] | None = None, band: int = 5) -> pd.DataFrame:
    """Return actual over expected deaths for a fit of `Relational`, in the cells that have data.

    `ratio` is the raw A/E, with Poisson's exact 95% interval, and `fitted` is the posterior median
    with its interval. `weight` is the credibility of a row's deaths: the share of a small change in
    them that its fitted total would follow.

    Args:
        by: Any of "age", "year" and the dimensions of populations; by default the last. The rest
            are added up. A reference among the populations is left out.
        band: The years of age in a row, which is labelled by the first of them.
    """
    model = getattr(fit, "model", None)
    if not (isinstance(fit, Fit) and isinstance(model, Relational)):
        raise TypeError(
            "experience takes a fit of bm.Relational, whose reference gives the expected deaths."
        )
    check_count("band", band)
    data = populations.without_reference(fit.data, model.label)
    kept = list(dict.fromkeys(data.population_dims if by is None else several(by)))
    for dim in kept:
        check_choice("dimension", dim, [*data.population_dims, *GRID])
    has_data = informative(data)
    deaths = data.deaths
    if censored_cells(data).any():
        warn_if_censored(data, "Each counts at its expected value within its range, given the fit.")
        point = fit.posterior["overdispersion"].mean().to_dataset()
        rates = fit.mean_rates()
        deaths = completed_deaths(model.observation, data, rates.reindex_like(deaths), point)
    years = data.years[has_data.any([*data.population_dims, "age"]).values]
    if not len(years):
        raise ValueError("The small populations have no exposure, so no deaths are expected.")
    actual = deaths.where(has_data, 0).sel(year=years).reset_coords(drop=True)
    exposure = data.exposure.where(has_data, 0).sel(year=years).reset_coords(drop=True)
    rate = model.observation.rate

    def row_totals(values: xr.DataArray) -> xr.DataArray:
        """Add up the cells that belong to each row of the table."""
        total = values.sum([dim for dim in actual.dims if dim not in kept], skipna=False)
        if "age" in kept:
            total = total.assign_coords(age=data.ages // band * band).groupby("age").sum()
        return total.reset_coords(drop=True).transpose(..., *kept)

    def totals(draws: xr.Dataset) -> xr.DataArray:
        expected = rate(model.log_reference(draws)(years)) * exposure
        fitted = expected * rate(model.log_ratio(draws)(years))
        variance = fitted + (draws["overdispersion"] * fitted) ** 2
        stacked = xr.concat([row_totals(values) for values in (expected, fitted, variance)], "sum")
        return stacked.transpose(*SAMPLE, "sum", *kept)

    sums = in_chunks(fit.posterior, 4 * actual.size, totals)
    return _table(row_totals(actual), *sums.transpose("sum", ...))


@np.errstate(divide="ignore", invalid="ignore")  # Rows without exposure are dropped.
def _table(
    actual: xr.DataArray, expected: xr.DataArray, fitted: xr.DataArray, variance: xr.DataArray
) -> pd.DataFrame:
    """Return the study's table from the row totals. All but `actual` are (chain, draw, ...)."""
    deaths = actual.values
    mean_expected = expected.mean(SAMPLE).values
    low, median, high = np.quantile(fitted.values / mean_expected, [_TAIL, 0.5, 1 - _TAIL], (0, 1))
    # As in Bühlmann's model, the weight is the posterior variance over that of the raw estimate.
    weight = np.log(fitted.values).var((0, 1)) * fitted.mean(SAMPLE) ** 2 / variance.mean(SAMPLE)
    columns = {
        "actual": deaths,
        "expected": mean_expected,
        "ratio": deaths / mean_expected,
        "lower_95": np.where(deaths > 0, special.gammaincinv(deaths, _TAIL), 0) / mean_expected,
        "upper_95": special.gammaincinv(deaths + 1, 1 - _TAIL) / mean_expected,
        "fitted": median,
        "fitted_lower_95": low,
        "fitted_upper_95": high,
        "weight": np.minimum(weight.values, 1),
    }
    labels = {dim: actual[dim].broadcast_like(actual).values for dim in actual.dims}
    table = pd.DataFrame({name: np.ravel(values) for name, values in (labels | columns).items()})
    return table[table["expected"] > 0].reset_index(drop=True)


def ranks(draws: xr.DataArray, dim: str = "country") -> xr.DataArray:
    """Return each population's rank along `dim` in each draw, with 1 for the highest value.

    `bm.summarize` of the ranks shows how uncertain a league table is.
    """
    if not isinstance(draws, xr.DataArray):
        raise TypeError("ranks takes draws, such as future.life_expectancy().sel(year=2020).")
    check_choice("dimension", dim, [str(name) for name in draws.dims if name not in SAMPLE])
    axis = draws.get_axis_num(dim)
    rank = draws.copy(data=(-draws.values).argsort(axis).argsort(axis) + 1.0)
    return rank.where(draws.notnull()).rename("rank").drop_attrs().assign_attrs(long_name="Rank")
