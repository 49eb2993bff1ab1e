"""The experience study: actual deaths against those expected at a reference's rates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.experience import Rows, actual_over_expected
from bayesmort.data.mortality import MortalityData
from bayesmort.data.refusals import refuse_censored, refuse_later
from bayesmort.evaluation.experience.expected import reference_rates
from bayesmort.io.lives.records import DURATION, CountedLives, Counts
from bayesmort.io.options.declaration import several
from bayesmort.models.relational.experience import fitted_experience
from bayesmort.results.fit import Fit

_NAME = "A study without a fit"


def experience(
    fit: MortalityData | Fit,
    by: str | Iterable[str] | None = None,
    band: int = 5,
    *,
    reference: Any = None,
) -> pd.DataFrame:
    """Return actual over expected deaths, for data against a reference or for a `Relational` fit.

    `ratio` is the A/E, with Poisson's exact 95% interval. Data from `read_records` are studied by
    amounts too, if the list has them, in columns that start with `amounts_`. If they were read by
    amounts, the main columns are by amounts, and those by lives start with `lives_`.

    For a fit, `fitted` is the posterior median with its interval. `weight` is the credibility of a
    row's deaths: the share of a small change in them that its fitted total would follow.

    Args:
        fit: The data, or a fit of `Relational`, which has its own reference.
        by: Any of "age", "year" and the dimensions of populations; by default the last. The rest
            are added up. Data from `read_records` also take "duration", the completed years since
            entry, and any other column of the list.
        band: The years of age in a row, which is labelled by the first of them.
        reference: What gives the expected deaths: a standard table, its projection, a fit, a
            forecast, or a nation's data. It is taken as known.
    """
    if isinstance(fit, MortalityData):
        return _of_data(fit, by, band, reference)
    if reference is not None:
        raise TypeError(
            f"A study against a reference takes data, and not this {type(fit).__name__}. Give "
            "the result of bm.read_records or bm.read_table, or a fit's fit.data."
        )
    return fitted_experience(fit, by, band)


def _of_data(
    data: MortalityData, by: str | Iterable[str] | None, band: int, reference: Any
) -> pd.DataFrame:
    if reference is None:
        raise TypeError(
            "A study of data needs a reference, as in bm.experience(data, reference=table)."
        )
    refuse_censored(data, _NAME, "Fit bm.Relational(reference), and study that fit.")
    refuse_later(data, _NAME, "Study data.later on its own")
    records = data.records if isinstance(data, CountedLives) else None
    by = None if by is None else several(by)
    if not records and DURATION in set(by or ()) - set(data.population_dims):
        raise ValueError(
            "A study by duration needs the lives. Give the data as bm.read_records returned them, "
            "or a selection with data.sel()."
        )
    rows = Rows.of(data, by, band, records.factors if records else ())
    has_data = data.observed.reset_coords(drop=True)
    if not has_data.any():
        raise ValueError("The data have no exposure, so no deaths are expected.")
    rates = reference_rates(reference, data, data.observed)
    if records:
        measures = records.counts(data, [name for name in rows.by if name in records.factors])
    else:
        counts = (one.where(has_data, 0) for one in (data.deaths, data.exposure))
        measures = {"lives": Counts(*counts)}
    columns: dict[str, np.ndarray] = {}
    for measure, (deaths, exposure, squares) in measures.items():
        actual = rows.totals(deaths)
        variance = None if squares is None else _expected(rows, squares, rates)
        ratios = actual_over_expected(actual.values, _expected(rows, exposure, rates), variance)
        prefix = f"{measure}_" if columns else ""
        columns |= {prefix + name: values for name, values in ratios.items()}
    return rows.table(actual, columns)


def _expected(rows: Rows, exposure: xr.DataArray, rates: xr.DataArray) -> np.ndarray:
    return rows.totals(exposure.reset_coords(drop=True) * rates).values
