"""Period files from the Human Mortality Database."""

import re
from pathlib import Path

import pandas as pd

from bayesmort.data.mortality import MortalityData
from bayesmort.data.records import Source, assemble, parse_counts
from bayesmort.data.text import FilePath, read_lines
from bayesmort.errors import DataError

_COLUMNS = ["year", "age", "female", "male", "total"]
_KEYS = ["year", "age", "sex"]
_TITLE = re.compile(r"(.*?)[,\s]*(death rates|deaths|exposure|population size)(.*)", re.IGNORECASE)


def read_hmd(deaths: FilePath, exposures: FilePath) -> MortalityData:
    """Read HMD's period deaths and exposures, such as Deaths_1x1.txt and Exposures_1x1.txt."""
    country, died = _read(deaths, "deaths")
    other_country, exposed = _read(exposures, "exposure")
    names = Path(deaths).name, Path(exposures).name
    if country and other_country and country.lower() != other_country.lower():
        raise DataError(
            f"{names[0]} is for {country} but {names[1]} is for {other_country}. "
            "Give two files of one country."
        )
    rows = died.merge(exposed, on=_KEYS, how="outer", suffixes=("", "_exposure"))
    for line, has, lacks in (("line_exposure", *names), ("line", *reversed(names))):
        if (alone := rows[line].isna()).any():
            row = rows[alone].iloc[0]
            raise DataError(
                f"{has} has age {row['age']} in {row['year']} but {lacks} does not. "
                "Download both files again, with the same age groups and periods."
            )
    if rows["deaths"].sum() >= rows["exposure"].sum() > 0:
        raise DataError(
            f"{names[0]} holds no less than {names[1]} in all. "
            "Give the deaths first and the exposures second."
        )
    return assemble(rows.set_index("line").sort_index(), Source(names[0]))


def _read(path: FilePath, measure: str) -> tuple[str, pd.DataFrame]:
    """Return the country in the title, if any, and a row for each year, age and sex."""
    source, lines = Source(Path(path).name), read_lines(path)
    start = next((i for i, line in enumerate(lines) if line.lower().split() == _COLUMNS), None)
    if start is None:
        raise DataError(
            f"{source.name} lacks the line 'Year Age Female Male Total' of an HMD deaths or "
            "exposures file. Give such a file, or read one table with read_table."
        )
    country = _check_title(" ".join(lines[:start]).strip(), measure, source)
    rows = {i: line.split() for i, line in enumerate(lines[start + 1 :], start + 2) if line.strip()}
    for line, cells in rows.items():
        if len(cells) != len(_COLUMNS):
            raise source.error(
                line, f"{len(cells)} values where 5 belong. Download the file again."
            )
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=_COLUMNS, dtype=object)
    by_sex = [
        table[["year", "age"]].assign(sex=sex, **{measure: parse_counts(table[sex], source)})
        for sex in _COLUMNS[2:]
    ]
    return country, pd.concat(by_sex).rename_axis("line").reset_index()


def _check_title(title: str, measure: str, source: Source) -> str:
    match = _TITLE.match(title)
    if match is None:
        return ""
    country, holds, rest = match.groups()
    if holds.lower() != measure:
        raise DataError(
            f"{source.name} holds {holds.lower()}, not {measure}. "
            "Give the deaths file first and the exposures file second."
        )
    if "cohort" in rest.lower():
        raise DataError(f"{source.name} is by cohort. Download the period file instead.")
    return country
