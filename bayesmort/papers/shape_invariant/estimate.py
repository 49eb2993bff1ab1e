"""The estimate of Fang et al. (2016): Lee-Carter, smoothing, and alternating least squares."""

from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.models.base import Model
from bayesmort.models.fitting.separate import by_population
from bayesmort.models.presets import LeeCarter
from bayesmort.papers.shape_invariant import bootstrap
from bayesmort.papers.shape_invariant.least_squares import NEUTRAL, THETA, Curve, align, alternate
from bayesmort.results.estimate import Estimate

# The starting curve and its first updates are kept, as in the paper's Figure 12.
_ROUNDS_KEPT = 5
# The curve's axis has at least so many years on either side of the data.
_REACH = 60


class _Estimate(Estimate):
    def residuals(self, kind: str = "deviance") -> xr.DataArray:
        """Return the residuals of the countries' Lee-Carter estimates, without overdispersion."""
        return Estimate.residuals(replace(self, model=LeeCarter()), kind)


@progress.step("Estimating")
def estimate_shapes(
    model: Model, reference: str | None, free: np.ndarray, data: MortalityData
) -> Estimate:
    """Estimate Lee-Carter for each country, and align the countries' indices on one curve.

    The result's rates, deviance and likelihood are those of the Lee-Carter estimates. `free` says
    which of the parameters in `THETA` are estimated.
    """
    lee_carter = LeeCarter().mle(data)
    dims = [dim for dim in data.population_dims if dim != "country"]
    alignments = [
        _align_indices(
            lee_carter.params["k"].sel(labels).transpose("country", "year"), reference, free
        )
        for labels, _ in populations(data, dims)
    ]
    # Each sex's curve may reach other years.
    aligned = by_population(xr.align(*alignments, join="outer"), data, dims)
    params = lee_carter.params.merge(aligned, compat="override", join="exact")
    procedure = partial(bootstrap.futures, reference, free)
    scores = lee_carter.deviance, lee_carter.loglik, lee_carter.n_parameters
    return _Estimate(model, lee_carter.data, lee_carter.rates, params, *scores, procedure=procedure)


def _align_indices(index: xr.DataArray, reference: str | None, free: np.ndarray) -> xr.Dataset:
    """Return the common curve and each country's alignment, from indices (country, year)."""
    years = index["year"].values
    countries = index["country"].values.tolist()
    indices = [Curve.without_gaps(years, values).smoothed() for values in index.values]
    if reference is None:
        thetas, curves = alternate(indices, free)
    else:
        curves = [indices[countries.index(reference)]]
        thetas = np.array([align(smooth, curves[0], free) for smooth in indices])
        thetas[countries.index(reference)] = NEUTRAL
    reached = np.concatenate([years - _REACH, years + _REACH, *(curve.years for curve in curves)])
    grid = np.arange(int(reached.min()), int(reached.max()) + 1)
    on_grid = np.array([np.interp(grid, *curve, left=np.nan, right=np.nan) for curve in curves])
    smoothed = np.where(index.notnull(), [np.interp(years, *smooth) for smooth in indices], np.nan)
    variables = {name: ("country", values) for name, values in zip(THETA, thetas.T, strict=True)}
    first_rounds = on_grid.take(range(_ROUNDS_KEPT), 0, mode="clip")
    return xr.Dataset(
        variables
        | {
            "middle": ("country", [smooth.middle for smooth in indices]),
            "k_smooth": (index.dims, smoothed),
            "curve": ("curve_year", on_grid[-1]),
            "curve_by_round": (("round", "curve_year"), first_rounds),
        },
        {"country": countries, "year": years, "curve_year": grid, "round": range(_ROUNDS_KEPT)},
    )
