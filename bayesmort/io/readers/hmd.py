"""Period files from the Human Mortality Database, and from databases that follow its layout."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Unpack

import xarray as xr

from bayesmort import progress
from bayesmort.data.cells import canonical, map_distinct
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import DataError
from bayesmort.io import text
from bayesmort.io.frames.reader import read_frames
from bayesmort.io.options.declaration import takes
from bayesmort.io.options.files import TextOptions
from bayesmort.io.source import Source
from bayesmort.io.tables.exposure import finish, mean_population
from bayesmort.io.tables.grids import to_grid
from bayesmort.io.tables.headers import CountsHeader
from bayesmort.io.tables.layout import Table, to_table
from bayesmort.io.tables.options import AT_RISK, EVENTS, Options
from bayesmort.io.tables.pairs import join
from bayesmort.io.tables.records import to_records
from bayesmort.io.tables.sums.adding import leave_out
from bayesmort.io.text import FilePath
from bayesmort.words import listed

_COLUMNS = {"year", "age", "female", "male"}
_MEASURES = {
    "death rates": "rate",
    "deaths": "deaths",
    "exposure": "exposure",
    "population size": "population",
}
_TITLE = re.compile(rf"(.*?)[,\s]*({'|'.join(_MEASURES)})(.*)", re.IGNORECASE)
_FILE = re.compile(
    r"(?<![a-z])(c?(?:deaths|exposures|mx)_(?:\dx\d+|lexis)|population5?)(?![a-z\d])", re.IGNORECASE
)
_STEMS = {"deaths": "deaths", "mx": "rate", "exposures": "exposure", "population": "population"}
# The pairs of files that give data, best first.
_PAIRS = [
    ("deaths_1x1", "exposures_1x1"),
    ("deaths_lexis", "exposures_1x1"),
    ("mx_1x1", "exposures_1x1"),
    ("deaths_1x1", "population"),
    ("deaths_5x1", "exposures_5x1"),
    ("mx_5x1", "exposures_5x1"),
    ("deaths_5x1", "population5"),
    ("deaths_1x5", "exposures_1x5"),
    ("mx_1x5", "exposures_1x5"),
    ("deaths_1x5", "population"),
    ("deaths_5x5", "exposures_5x5"),
    ("mx_5x5", "exposures_5x5"),
    ("deaths_5x5", "population5"),
    ("deaths_lexis", "exposures_lexis"),
    ("deaths_lexis", "population"),
]


class _File(NamedTuple):
    table: Table
    country: str


@takes(TextOptions)
def read_hmd(
    deaths: FilePath, exposures: FilePath | None = None, **given: Unpack[TextOptions]
) -> MortalityData:
    """Read HMD's period deaths and exposures, such as Deaths_1x1.txt and Exposures_1x1.txt.

    Args:
        deaths: Deaths, by any grid or by Lexis triangle, or death rates. On its own: a country's
            folder or zip file, of which the finest pair of files is read.
        exposures: Exposures, or populations on 1 January.
    """
    options = Options(**given)
    notes = list[str]()
    if exposures is None:
        contents = _pair_within(text.as_path(deaths), notes)
    else:
        contents = [(Path(path).name, text.read_bytes(path)) for path in (deaths, exposures)]
    first, second = (
        _read(raw, Source(name, notes), side, options)
        for (name, raw), side in zip(contents, (EVENTS, AT_RISK), strict=True)
    )
    sources = first.table.source, second.table.source
    if first.country and second.country and canonical(first.country) != canonical(second.country):
        raise DataError(
            f"{sources[0].name} is for {first.country} but {sources[1].name} is for "
            f"{second.country}. Give two files of one country."
        )
    events = _grid(first.table, options)
    sexes = events["sex"].values.tolist()
    if "population" in second.table.measures:
        at_risk = _from_populations(second.table, options, sexes)
    else:
        _check_same_rows(first.table, second.table)
        at_risk = _grid(second.table, options, sexes)
    grid = join(events, at_risk, sources)
    return finish(grid, sources[0], "january" if "population" in grid else None)


def is_hmd(path: FilePath) -> bool:
    """Whether this is a folder, a zip file of HMD files, or a file with HMD's columns."""
    if text.as_path(path).is_dir():
        return True
    raw = text.read_bytes(path)
    if raw.startswith(text.ZIP):
        return any(_FILE.search(member) for member in text.zip_members(raw, Path(path).name))
    head = raw[:4000].replace(b"\0", b"").lower()
    return bool(re.search(rb"year\W+age\W+(cohort\W+)?female\W+male\W+total", head))


def _pair_within(place: Path, notes: list[str]) -> list[tuple[str, bytes]]:
    """Return the name and content of the best pair of files in a folder or zip file."""
    readers: dict[str, Callable[[], bytes]]
    if place.is_dir():
        files = [*place.glob("*"), *place.glob("STATS/*"), *place.glob("*/STATS/*")]
        readers = {str(f.relative_to(place)): partial(text.read_bytes, f) for f in sorted(files)}
    elif (raw := text.read_bytes(place)).startswith(text.ZIP):
        members = text.zip_members(raw, place.name)
        readers = {name: partial(text.read_member, raw, place.name, name) for name in members}
    else:
        held = _read(raw, Source(place.name), EVENTS | AT_RISK, Options()).table.measures[0]
        raise DataError(
            f"{place.name} holds only the {held}. Give the deaths file and the exposures file, "
            "or the country's folder or zip file."
        )
    kinds: dict[str, list[str]] = {}
    for name in readers:
        file = Path(name).name.lower()
        if (match := _FILE.search(file)) and re.fullmatch(r"[^.].*\.txt(\.gz)?", file):
            kinds.setdefault(match[1], []).append(name)
    pair = next((pair for pair in _PAIRS if set(pair) <= set(kinds)), None)
    if pair is None:
        raise DataError(
            f"{place.name} lacks deaths or exposures: no pair such as Deaths_1x1.txt and "
            f"Exposures_1x1.txt is among {listed(readers) or 'its files'}. Download both."
        )
    names = [name for kind in pair for name in kinds[kind]]
    if len(names) > 2:
        raise DataError(f"{place.name} holds {listed(names)}. Give the two files of one country.")
    notes.append(f"{place.name}: read {names[0]} and {names[1]}.")
    return [(Path(name).name, readers[name]()) for name in names]


@progress.step("Reading the data")
def _read(raw: bytes, source: Source, side: set[str], options: Options) -> _File:
    """Read one HMD file, which must hold one of the measures in `side`."""
    sheets = read_frames(raw, source, CountsHeader(options), encoding=options.encoding)
    frames = [frame for sheet in sheets for frame in sheet]
    names = {canonical(name) for name in frames[0].names}
    table = to_table(frames[0], options) if names >= _COLUMNS or "qx" in names else None
    if table is None or len(frames) > 1 or table.measures != ["value"]:
        raise DataError(
            f"{source.name} is not one table under the line 'Year Age Female Male Total' of an "
            "HMD deaths or exposures file. Give such a file, or read a table with read_table."
        )
    title = _TITLE.match(" ".join(filter(None, (c for row in frames[0].above for c in row)))[:1000])
    file = _FILE.search(source.name.lower())
    stem = re.split(r"[_5]", file[1])[0] if file else ""
    if "cohort" in title[3].lower() if title else stem.startswith("c"):
        raise DataError(f"{source.name} is by cohort. Download the period file instead.")
    if title:
        measure = _MEASURES[title[2].lower()]
    else:
        changes = table.rows["year"].str.endswith("+").any()
        named = "population" if changes else _STEMS.get(stem)
        measure = named if named in side else min(side)
        source.note(f"it has no title, and is taken as {measure}.")
    if measure not in side:
        raise DataError(
            f"{source.name} holds {title[2].lower() if title else measure}, not {min(side)}. "
            "Give the deaths file first and the exposures file second."
        )
    rows = table.rows.rename(columns={"value": measure})
    return _File(replace(table, rows=rows), title[1].strip(", ") if title else "")


def _check_same_rows(first: Table, second: Table) -> None:
    def cells(table: Table) -> dict[tuple[str, str], None]:
        rows = table.rows[["age", "year"]].drop_duplicates()
        pairs = zip(
            map_distinct(rows["age"], canonical), map_distinct(rows["year"], canonical), strict=True
        )
        return dict.fromkeys(pair for pair in pairs if pair[0] and pair[1][:1].isdigit())

    held = cells(first), cells(second)
    for has, lacks in ((0, 1), (1, 0)):
        if alone := next((cell for cell in held[has] if cell not in held[lacks]), None):
            names = first.source.name, second.source.name
            raise DataError(
                f"{names[has]} has age {alone[0]} in {alone[1]} but {names[lacks]} does not. "
                "Download both files again, with the same age groups and periods."
            )


def _grid(table: Table, options: Options, sexes: list[str] | None = None) -> xr.Dataset:
    rows = to_records(table, options)
    # Totals are in every file, so leaving them out needs no note.
    by_sex = rows[rows["sex"].isin(sexes or ["female", "male"])]
    rows = by_sex if by_sex[table.measures[0]].notna().any() else rows
    if "(cohort)" in rows:
        raise table.source.error(
            rows.index[0], "this age and year lack their two triangles. Download it again."
        )
    years = sorted(set(rows["year"]), key=lambda span: span.start)
    longest = max(span.width or 1 for span in years)
    short = [span for span in (years[0], years[-1]) if (span.width or 1) < longest]
    is_short = map_distinct(rows["year"], short.__contains__).astype(bool)
    rows = leave_out(rows, is_short, f"of the short periods {listed(short)}", table.source)
    return to_grid(rows, table.source, options)


def _from_populations(table: Table, options: Options, sexes: list[str]) -> xr.Dataset:
    """Return the mean populations of each year, from the head counts on 1 January.

    When a territory changes, `1959-` ends the old year and `1959+` starts the new one.
    """
    years = table.rows["year"]
    if len(changed := years[years.str.endswith("+")].str[:-1]):
        table.source.note(
            f"the territory changed in {listed(changed.unique())}. Each year's exposure is for "
            "its own territory."
        )
    rows = table.rows.assign(year=map_distinct(years, lambda year: year.rstrip("+-")))
    start, end = (
        _grid(replace(table, rows=rows[~years.str.endswith(other).to_numpy(bool)]), options, sexes)
        for other in "-+"
    )
    return mean_population(start, end, "january", table.source)
