"""The tables that the command line prints and writes."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd

from bayesmort.actuarial.surface import ShortHorizonError
from bayesmort.results.forecast import Forecast
from bayesmort.results.summary import summarize

_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe, and so stays text."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_STARTS_A_FORMULA) else cell

    text = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    safe = table.assign(**{str(name): table[name].map(as_text) for name in text})
    safe.to_csv(path, index=False, float_format="%.7g")


def life_measures(future: Forecast, age: int, interest: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Life expectancy at the youngest age and at `age`, and the annuity in advance at `age`.

    Each is by period, and also by cohort where the horizon sees one out.
    """
    ages = sorted({int(future.data.ages[0]), age})
    return (
        _by_kind(future.life_expectancy, ages),
        _by_kind(partial(future.annuity, interest=interest), [age], interest=interest),
    )


def _by_kind(measure: Callable, ages: list[int], **labels: float) -> pd.DataFrame:
    tables = []
    for kind, age in product(("period", "cohort"), ages):
        with suppress(ShortHorizonError):
            tables.append(
                summarize(measure(age, kind=kind).assign_coords(kind=kind, age=age, **labels))
            )
    return pd.concat(tables, ignore_index=True)


def headline(future: Forecast, expectancies: pd.DataFrame, annuities: pd.DataFrame) -> str:
    """Medians and 95% intervals, for the last observed year and every tenth period after it."""
    years = [future.data.years[-1], *future.years[9::10], future.years[-1]]
    keys, columns = [*future.data.population_dims, "year"], {}
    for symbol, table in (("e", expectancies), ("annuity ", annuities)):
        for (kind, age), rows in table.groupby(["kind", "age"], sort=False):
            rows = rows[rows["year"].isin(years)].set_index(keys)
            if len(rows) and (kind == "period" or symbol != "e"):
                cells = "{median:.2f} ({lower_95:.2f}-{upper_95:.2f})".format_map
                columns[f"{kind} {symbol}{age}"] = rows.apply(cells, axis="columns")
    title = (
        f"Medians with 95% intervals; annuities in advance at {annuities['interest'].iloc[0]:.2%}"
    )
    return f"{title}\n{pd.DataFrame(columns).to_string(na_rep='')}"
