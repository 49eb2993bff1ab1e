"""From rows of text to MortalityData. Every reader ends here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.data import labels
from bayesmort.data.mortality import MortalityData, impossible_counts
from bayesmort.errors import DataError

POPULATION_COLUMNS = ("country", "sex")
_MISSING = ("", ".", "na", "nan", "n/a")


@dataclass(frozen=True)
class Source:
    """Where rows came from, so that an error can point at one."""

    name: str
    unit: str = "line"

    def error(self, row: object, message: object) -> DataError:
        return DataError(f"{self.name}, {self.unit} {row}: {message}")


def parse_counts(column: pd.Series, source: Source) -> pd.Series:
    """Numbers as they are written; an empty cell or a mark for missing becomes NaN."""

    def count(text: str) -> float:
        try:
            return np.nan if text.lower() in _MISSING else float(text.replace("_", "?"))
        except ValueError:
            raise DataError(
                f"{text!r} in the {column.name} column is not a number. Use a decimal point and "
                "no thousands separator, or leave the cell empty to treat it as missing."
            ) from None

    return pd.Series(_parse_each(column, count, source), column.index, dtype=float)


def assemble(rows: pd.DataFrame, source: Source, open_age: bool | None = None) -> MortalityData:
    """Lay rows out on the grid. Labels are text, counts are numbers, the index names each row."""
    if rows.empty:
        raise DataError(f"{source.name} has no rows of data below its header.")
    ages = _parse_each(rows["age"], labels.parse_age, source)
    years = _parse_each(rows["year"], labels.parse_year, source)
    try:
        age_bounds, widths = labels.age_grid(ages, open_age)
        grid = {"age": age_bounds, "year": labels.year_grid(years)}
    except DataError as error:
        raise DataError(f"{source.name}: {error}") from None
    rows = rows.assign(age=[age.start for age in ages], year=[year.start for year in years])
    rows, coords = _with_populations(rows, source)
    coords |= grid
    rows = rows.drop_duplicates([*coords, "deaths", "exposure"])
    _check_rows(rows, list(coords), source)

    cells = tuple(pd.Index(values).get_indexer(rows[dim]) for dim, values in coords.items())
    counts = np.full((2, *map(len, coords.values())), np.nan)
    counts[0][cells], counts[1][cells] = rows["deaths"], rows["exposure"]
    deaths, exposure = (xr.DataArray(values, coords, list(coords)) for values in counts)
    return MortalityData(deaths, exposure, widths)


def _with_populations(
    rows: pd.DataFrame, source: Source
) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
    coords = {}
    if "country" in rows:
        if (unnamed := rows["country"] == "").any():
            raise source.error(rows.index[unnamed][0], "the country is empty. Fill it in.")
        coords["country"] = np.array(list(rows["country"].unique()))
    if "sex" in rows:
        rows = rows.assign(sex=_parse_each(rows["sex"], labels.parse_sex, source))
        by_sex = rows[rows["sex"] != "total"]
        if by_sex["deaths"].notna().any():
            _check_totals_are_spare(rows, by_sex, source)
            rows = by_sex
        elif len(by_sex) < len(rows):
            rows = rows[rows["sex"] == "total"]
        coords["sex"] = np.array(sorted(rows["sex"].unique()))
    return rows, coords


def _check_totals_are_spare(rows: pd.DataFrame, by_sex: pd.DataFrame, source: Source) -> None:
    """Totals may be left out only where the sexes carry the same information."""
    keys = [key for key in ("country", "year") if key in rows]
    covered = pd.MultiIndex.from_frame(rows[keys]).isin(pd.MultiIndex.from_frame(by_sex[keys]))
    if not covered.all():
        raise source.error(
            rows.index[~covered][0],
            "this year has only a total, where others have each sex. Keep the rows of one kind.",
        )


def _check_rows(rows: pd.DataFrame, dims: list[str], source: Source) -> None:
    repeated = rows.duplicated(dims), "a second row with other counts", "Keep one, or add them up."
    for mask, fault, fix in [*impossible_counts(rows["deaths"], rows["exposure"]), repeated]:
        if mask.any():
            row = rows[mask.to_numpy()].iloc[0]
            name = ", ".join(row[dim] for dim in dims[:-2])
            place = f"at age {int(row['age'])} in {int(row['year'])}" + f" ({name})" * bool(name)
            found = f"deaths {row['deaths']:g}, exposure {row['exposure']:g}"
            raise source.error(row.name, f"{fault} {place}: {found}. {fix}")


def _parse_each(column: pd.Series, parse: Callable[[str], object], source: Source) -> list:
    parsed = {}
    for row, text in column.drop_duplicates().items():
        try:
            parsed[text] = parse(text)
        except DataError as error:
            raise source.error(row, error) from None
    return [parsed[text] for text in column.tolist()]
