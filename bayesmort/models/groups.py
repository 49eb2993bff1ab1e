"""Checking and pooling data that hold several populations."""

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData, from_counts, with_all_years
from bayesmort.data.observations import Observations
from bayesmort.errors import DataError


def with_countries(data: MortalityData, model: str) -> MortalityData:
    """Return the data with any skipped years as missing, or refuse fewer than two countries."""
    if not isinstance(data, MortalityData) or data.deaths.sizes.get("country", 0) < 2:
        raise DataError(
            f"{model} needs MortalityData with two or more countries. Join them with "
            'bm.concat({"NLD": dutch, "BEL": belgian}, dim="country").'
        )
    return with_all_years(data)


def pool(data: MortalityData, *dims: str) -> MortalityData:
    """Add up the populations along `dims`.

    Where some are missing, the others are scaled to the level of the whole pool. A censored count
    adds its imputed value, which is far more informative than a sum of many bounds. The sum's
    deaths and exposure are then scaled down together, so that it is no more precise than its terms.
    """
    template = data.deaths.isel(dict.fromkeys(dims, 0), drop=True)
    observations = Observations.of(data)
    pools = observations.pools([str(dim) for dim in template.dims[:-2]])
    share = observations.information_share(dims)

    def stacked(counts: list[np.ndarray]) -> xr.DataArray:
        observed = [total.observed for total in pools]
        return template.copy(data=np.where(observed, counts, np.nan).reshape(share.shape) * share)

    deaths = stacked([total.deaths for total in pools])
    exposure = stacked([total.exposure for total in pools])
    return from_counts(deaths, exposure, data.age_widths)
