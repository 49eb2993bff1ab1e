"""Populations taken together."""

import numpy as np

from bayesmort.data.mortality import MortalityData, from_counts, with_all_years
from bayesmort.data.observations import Observations
from bayesmort.errors import DataError


def with_countries(data: MortalityData, model: str) -> MortalityData:
    """The data with every year in place, if they hold two or more countries."""
    if not isinstance(data, MortalityData) or data.deaths.sizes.get("country", 0) < 2:
        raise DataError(
            f"{model} needs MortalityData with two or more countries. Join them with "
            'bm.concat({"NLD": dutch, "BEL": belgian}, dim="country").'
        )
    return with_all_years(data)


def pool(data: MortalityData, *dims: str) -> MortalityData:
    """Add populations up. Where some are missing, the rest stand in at the pool's level.

    A censored count adds its stand-in, which says far more than the sum of many bounds would.
    """
    template = data.deaths.isel(dict.fromkeys(dims, 0), drop=True)
    pools = Observations.of(data).pools([str(dim) for dim in template.dims[:-2]])
    totals = [np.where(one.observed, [one.deaths, one.exposure], np.nan) for one in pools]
    deaths, exposure = (
        template.copy(data=counts.reshape(template.shape)) for counts in np.stack(totals, 1)
    )
    return from_counts(deaths, exposure, data.age_widths)
