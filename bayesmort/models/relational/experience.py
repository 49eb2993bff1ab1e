"""The experience study of a fit: the raw A/E beside the model's, and the ranks of populations."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.experience import TAIL, Rows, actual_over_expected
from bayesmort.data.draws import SAMPLE, in_chunks
from bayesmort.data.masks import censored_cells, informative
from bayesmort.data.refusals import warn_if_censored
from bayesmort.errors import check_choice
from bayesmort.models.relational import populations
from bayesmort.models.relational.model import Relational
from bayesmort.results.fit import Fit
from bayesmort.results.residuals import completed_deaths

# The dimension along which a row's three sums are stacked. No population's can have this name.
_SUMS = "expected/fitted/variance"


def fitted_experience(
    fit: Fit, by: str | Iterable[str] | None = None, band: int = 5
) -> pd.DataFrame:
    """Return the raw and the fitted A/E of a fit of `Relational`, in the cells that have data."""
    model = getattr(fit, "model", None)
    if not (isinstance(fit, Fit) and isinstance(model, Relational)):
        raise TypeError(
            "experience takes a fit of bm.Relational, whose reference gives the expected deaths; "
            "or data and a reference, as in bm.experience(data, reference=table)."
        )
    data = populations.without_reference(fit.data, model.label)
    rows = Rows.of(data, by, band)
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

    def totals(draws: xr.Dataset) -> xr.DataArray:
        expected = rate(model.log_reference(draws)(years)) * exposure
        fitted = expected * rate(model.log_ratio(draws)(years))
        variance = fitted + (draws["overdispersion"] * fitted) ** 2
        stacked = xr.concat([rows.totals(values) for values in (expected, fitted, variance)], _SUMS)
        return stacked.transpose(*SAMPLE, _SUMS, *rows.by)

    sums = in_chunks(fit.posterior, 4 * actual.size, totals)
    actual = rows.totals(actual)
    return rows.table(actual, _columns(actual, *sums.transpose(_SUMS, ...)))


@np.errstate(divide="ignore", invalid="ignore")  # Rows without exposure are dropped.
def _columns(
    actual: xr.DataArray, expected: xr.DataArray, fitted: xr.DataArray, variance: xr.DataArray
) -> dict[str, np.ndarray]:
    """Return the study's columns from the row totals. All but `actual` are (chain, draw, ...)."""
    mean_expected = expected.mean(SAMPLE).values
    low, median, high = np.quantile(fitted.values / mean_expected, [TAIL, 0.5, 1 - TAIL], (0, 1))
    # As in Bühlmann's model, the weight is the posterior variance over that of the raw estimate.
    weight = np.log(fitted.values).var((0, 1)) * fitted.mean(SAMPLE) ** 2 / variance.mean(SAMPLE)
    return actual_over_expected(actual.values, mean_expected) | {
        "fitted": median,
        "fitted_lower_95": low,
        "fitted_upper_95": high,
        "weight": np.minimum(weight.values, 1),
    }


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
