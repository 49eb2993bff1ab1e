"""Residuals of a fitted surface."""

import numpy as np
import xarray as xr

from bayesmort.components.likelihoods import Likelihood
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import check_choice
from bayesmort.results.draws import with_likelihood


def residuals(
    kind: str, likelihood: Likelihood, data: MortalityData, rates: xr.DataArray, point: xr.Dataset
) -> xr.DataArray:
    """`point` holds one value of each of the likelihood's parameters."""
    check_choice("kind of residual", kind, ("deviance", "pearson"))

    def residual(deaths: np.ndarray, *rest: np.ndarray) -> np.ndarray:
        mean, variance, _ = likelihood.moments(deaths, *rest)
        if kind == "pearson":
            return (deaths - mean) / np.sqrt(variance)
        return np.sign(deaths - mean) * np.sqrt(likelihood.deviance(deaths, *rest))

    arrays = data.deaths, likelihood.link(rates), data.exposure.where(likelihood.scored(data))
    values = with_likelihood(residual, likelihood, point, *arrays)
    return values.rename("residual").assign_attrs(long_name=f"{kind.capitalize()} residual")
