"""The populations from which a joint model's classical estimate takes its shared terms."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmort.data.labels import year_step
from bayesmort.data.masks import informative
from bayesmort.data.mortality import MortalityData, check_data, with_all_years
from bayesmort.data.refusals import refuse_later
from bayesmort.errors import DataError
from bayesmort.inference.classical.systems import estimate_system
from bayesmort.inference.classical.time_series import Equation
from bayesmort.models import groups, shock_option
from bayesmort.models.shock_option import Shocks
from bayesmort.terms.bilinear.base import BilinearTerm
from bayesmort.terms.bilinear.indexed import Indexed


def pooled_group(group: MortalityData, data: MortalityData, shocks: Shocks) -> MortalityData:
    """Check a user's group, and sum it over countries and over dimensions that the data lack."""
    check_data("group", group)
    refuse_later(group, "A classical estimate", "Give the group as it was before extend")
    group = with_all_years(group)
    _check_alike(group, data)
    kept = [d for d in group.population_dims if d != "country" and d in data.population_dims]
    group = group.sel(**{dim: data.deaths[dim].values.tolist() for dim in kept})
    group = groups.pool(group, *(dim for dim in group.population_dims if dim not in kept))
    if not (reached := group.observed.any("year")).all():
        age = group.ages[np.argwhere(~reached.values)[0, -1]]
        raise DataError(f"The group has no data at age {age}. Select the ages that it covers.")
    return shock_option.without_shock_years(
        shock_option.restricted_to(shocks, group.years), group, joint=True
    )


def fill_indices(
    params: xr.Dataset, terms: Sequence[BilinearTerm], data: MortalityData
) -> xr.Dataset:
    """Fill in each index wherever the data need a value, by interpolation or by its dynamics."""
    informative_years = data.years[informative(data).any([*data.population_dims, "age"]).values]
    for term in (term for term in terms if isinstance(term, Indexed)):
        cells = term.coordinate(*np.meshgrid(data.ages, informative_years))
        labels = np.union1d(params[term.dim], term.axis(data.ages, data.years)[0])
        params = params.reindex({term.dim: labels})
        values = params[term.name].values
        needed = np.isin(labels, cells)
        if np.isnan(values[needed]).any():
            (series,) = estimate_system([Equation(values, term.dynamics)]).series
            ahead = series.continued(np.zeros(len(values) - len(series.values)))
            params[term.name] = term.dim, np.where(needed, np.append(series.past, ahead), values)
    return params


def _check_alike(group: MortalityData, data: MortalityData) -> None:
    if not np.array_equal(
        np.append(group.ages, group.age_widths), np.append(data.ages, data.age_widths)
    ):
        raise DataError(
            "The group and the data have different age groups. Make them agree with sel, "
            "regroup_ages or with_open_age."
        )
    step = year_step(data.years)
    if len(group.years) < 3 or year_step(group.years) != step or data.years[0] not in group.years:
        raise DataError(
            f"The group's periods run from {group.years[0]} to {group.years[-1]}. There must be "
            "three or more, of the same length as the data's, and they must include the data's "
            f"first, {data.years[0]}. Select data that start within the group's years."
        )
