"""Residuals of a fitted surface."""

import numpy as np
import xarray as xr

from bayesmort.data.masks import count_bounds
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import check_choice
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.censoring import with_bounds
from bayesmort.results.forecaster import with_likelihood


def residuals(
    kind: str, likelihood: Likelihood, data: MortalityData, rates: xr.DataArray, point: xr.Dataset
) -> xr.DataArray:
    """Return each cell's deviance or Pearson residual at these rates.

    `point` holds one value of each of the likelihood's parameters. A censored cell has its mean
    Pearson residual, and the deviance of its whole range.
    """
    check_choice("kind of residual", kind, ("deviance", "pearson"))

    def residual(least: np.ndarray, most: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        deaths = with_bounds(likelihood, "completed")(least, most, *arguments)
        mean, variance, _ = likelihood.moments(deaths, *arguments)
        if kind == "pearson":
            return (deaths - mean) / np.sqrt(variance)
        deviance = with_bounds(likelihood, "deviance")(least, most, *arguments)
        return np.sign(deaths - mean) * np.sqrt(deviance)

    values = with_likelihood(residual, likelihood, point, *_arrays(likelihood, data, rates))
    return values.rename("residual").assign_attrs(long_name=f"{kind.capitalize()} residual")


@np.errstate(invalid="ignore")  # Unobserved cells are NaN on purpose.
def completed_deaths(
    likelihood: Likelihood, data: MortalityData, rates: xr.DataArray, point: xr.Dataset
) -> xr.DataArray:
    """Return the deaths, with each censored count at its mean given its range and the rates.

    Leaving those cells out of a comparison with the rates would keep only the high counts.
    """
    arrays = _arrays(likelihood, data, rates)
    return with_likelihood(with_bounds(likelihood, "completed"), likelihood, point, *arrays)


def _arrays(
    likelihood: Likelihood, data: MortalityData, rates: xr.DataArray
) -> tuple[xr.DataArray, ...]:
    """Return the bounds of the counts, the predictor, and the exposure of the scored cells."""
    return *count_bounds(data), likelihood.link(rates), data.exposure.where(likelihood.scored(data))
