"""The options that choose the data, and the commands `inspect` and `records`."""

import argparse
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import arguments, output, reading
from bayesmort.io.options.counts import CountOptions
from bayesmort.io.options.declaration import Option, declared
from bayesmort.io.options.files import TextOptions
from bayesmort.io.options.lists import RecordOptions

_R_FILES = (".rda", ".rdata", ".rds")
_SAMPLE_AGES = 5
_FOR_COUNTS = declared(CountOptions)
_FOR_LIVES = declared(RecordOptions) | {
    "by": Option("--by COLUMN", "A column that tells populations apart.", from_text=list)
}
_ONLY_FOR_LIVES = {name: one for name, one in _FOR_LIVES.items() if name not in _FOR_COUNTS}
_FOR_R = {"name": Option("--object NAME", "The object to take from an R file.")}
_OPTIONS = _FOR_COUNTS | _FOR_LIVES | _FOR_R
# In Python one argument does the work of two flags.
_ADVISED = _OPTIONS | {
    "open_age": Option("--open-age (for True), --open-from none (for False) or --open-from AGE", "")
}


def register(commands: Any) -> None:
    parser = commands.add_parser("inspect", help="say what a file holds, and how it was read")
    add_options(parser)
    parser.set_defaults(run=_inspect, out=None)
    parser = commands.add_parser("records", help="turn a list of lives into deaths and exposures")
    add_options(parser)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="write them as CSV, xlsx or Parquet"
    )
    parser.set_defaults(run=_inspect, records=True)


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        nargs="?",
        metavar="DATA",
        help="a table, an R file, or HMD's deaths, folder or zip file (default: Denmark)",
    )
    add(
        "exposures",
        nargs="?",
        metavar="EXPOSURES",
        help="the file of exposures, if DATA lacks them",
    )
    add(
        "--extend",
        nargs="+",
        metavar="FILE",
        help="later years in broader age groups, or weekly or monthly deaths: a table, or the "
        "deaths and then the exposures",
    )
    add(
        "--sex",
        type=str.lower,
        choices=["female", "male", "total"],
        help="the sex to use; total adds the two up (default: each)",
    )
    add("--ages", type=arguments.span, metavar="0-100", help="the ages to use (default: all)")
    add("--years", type=arguments.span, metavar="1960-2015", help="the years to use (default: all)")
    add(
        "--open-age",
        action="store_true",
        dest="is_open",
        help="the last age group has no upper end, such as 85+",
    )
    add("--records", action="store_true", help="DATA has a row for each life")
    reading.add_flags(parser, "how to read the data", _FOR_COUNTS | _FOR_R)
    reading.add_flags(parser, "how to read a list of lives", _ONLY_FOR_LIVES)


def input_files(options: argparse.Namespace) -> list[str | None]:
    """Return the name of each file of data, or None for one that was not given."""
    return [options.data, options.exposures, *(options.extend or ())]


def read(options: argparse.Namespace) -> Any:
    """Read the data that the options name, and select the requested sex, ages and years."""
    data = _read_whole(options)
    chosen = {"sex": options.sex, "age": options.ages, "year": options.years}
    if options.sex == "total" and data.deaths.sizes.get("sex") == 2:
        data = data.sum_sexes()
    elif options.sex and "sex" not in data.deaths.coords:
        # The table has no sex column, so the option supplies the label.
        data = bm.MortalityData.from_dataset(data.to_dataset().assign_coords(sex=options.sex))
    if options.extend:
        # The later files may have only the chosen sex. Ages come last, so that all are compared.
        data = data.sel(sex=options.sex) if options.sex else data
        data = _extended(data, options.extend)
    return data.sel(**{dim: labels for dim, labels in chosen.items() if labels is not None})


@contextmanager
def advising_a_sum_of_causes() -> Iterator[None]:
    """Replace an error's advice on causes of death, which is for Python, by the flags."""
    try:
        yield
    except ValueError as error:
        if "sum_causes()" in str(error):
            refusal = str(error).partition(" Fit bm.")[0]
            error.args = (f"{refusal} Use --model dynamic-trend, or give --sum-over cause.",)
        raise


def _extended(data: Any, files: list[str]) -> Any:
    """Add the files of `--extend`, to which the options for reading DATA do not apply."""
    if len(files) > 2:
        raise ValueError(
            "--extend takes one table, or the deaths and the exposures. Put DATA before it."
        )
    reader: Callable[..., Any] = bm.read_hmd if _is_hmd(*map(Path, files)) else bm.read_table
    try:
        return data.extend(reader(*files))
    except bm.DataError as error:
        if "=" in str(error):
            limit = "No flag applies to the files of --extend: change those files, or use Python."
            error.args = (f"{error} {limit}",)
        raise


def _inspect(options: argparse.Namespace) -> None:
    with warnings.catch_warnings():
        # Each warning is printed among the notes.
        warnings.simplefilter("ignore", bm.DataWarning)
        try:
            data = read(options)
        except bm.DataError as error:
            if understood := getattr(error, "__notes__", None):
                lines = "\n".join(understood).splitlines()
                advised = (reading.with_flags(line, _ADVISED) for line in lines)
                print("Understood before it was refused", *advised, sep="\n")
            raise
    print(data, "Some cells, to compare with the file", _sample_cells(data), sep="\n")
    if data.notes:
        notes = (f"  - {reading.with_flags(note, _ADVISED)}" for note in data.notes)
        print("Notes", *notes, sep="\n")
    if options.out:
        _write(data, options)


def _sample_cells(data: Any) -> str:
    """Format a few ages of the first population that has counts, in its last year with counts."""
    from bayesmort.data.labels import Span

    cells = data.deaths.to_dataset().assign(exposure=data.exposure, rate=data.rates)
    complete = cells.reset_coords(drop=True).to_dataframe().dropna().reset_index()
    for dim in (*data.population_dims, "year") if len(complete) else ():
        complete = complete[
            complete[dim] == (complete[dim].max() if dim == "year" else complete[dim].iloc[0])
        ]
    groups = {
        age: str(Span(age, width)) for age, width in zip(data.ages, data.age_widths, strict=True)
    }
    step = max(math.ceil(len(complete) / _SAMPLE_AGES), 1)
    shown = complete.iloc[::step].assign(age=lambda rows: rows["age"].map(groups))
    return textwrap.indent(shown.to_string(index=False, float_format="{:.8g}".format), "  ")


def _write(data: Any, options: argparse.Namespace) -> None:
    from bayesmort.data.refusals import refuse_later
    from bayesmort.io.files import check_target
    from bayesmort.io.spreadsheets import write_csv

    refuse_later(data, "A table of one set of age groups", "Leave --extend out")
    if check_target(options.out).exists() and options.out.samefile(options.data):
        raise ValueError("--out is the list of lives itself. Choose another name.")
    table = data.deaths.to_dataset().assign(exposure=data.exposure).to_dataframe()
    wrote = output.describe_file(options.out)
    write_csv(table.reset_index(), options.out)
    print(wrote)


def _read_whole(options: argparse.Namespace) -> Any:
    """Choose the reader that suits the files and options, and read all of the data."""
    keywords: dict[str, Any] = {"open_age": True} if options.is_open else {}
    keywords |= reading.keywords(options, _OPTIONS)
    files = list(filter(None, (options.data, options.exposures)))
    # The bundled data and HMD's files end in an open group already, so they ignore --open-age.
    ignored_option = "" if options.open_age else "open_age"
    reader: Callable[..., Any]
    if options.records:
        if len(files) != 1:
            raise ValueError("A list of lives is one file. Give it, and no other.")
        kind = "a list of lives"
        reader = bm.read_records
        accepted = set(_FOR_LIVES)
        if "name" in keywords:
            keywords["sheet"] = keywords.pop("name")
    elif not files:
        kind = "the bundled data"
        reader = bm.datasets.denmark
        accepted = set()
        keywords.pop(ignored_option, None)
    elif len(files) == 1 and set(keywords) <= {"name", "open_age"} and _is_r_object(Path(files[0])):
        kind = "an R file"
        reader = bm.read_r
        accepted = {"name", "open_age"}
    elif set(keywords) <= {"open_age", *declared(TextOptions)} and _is_hmd(*map(Path, files)):
        kind = "HMD's files"
        reader = bm.read_hmd
        accepted = set(declared(TextOptions))
        keywords.pop(ignored_option, None)
    else:
        if "name" in keywords and Path(files[0]).suffix.lower() in _R_FILES:
            keywords["sheet"] = keywords.pop("name")
        kind = "a table"
        reader = bm.read_table
        accepted = set(_FOR_COUNTS)
    if inapplicable := [name for name in keywords if name not in accepted]:
        name = inapplicable[0]
        is_bare_flag = name == "open_age" and options.is_open
        flag = "--open-age" if is_bare_flag else reading.flag_of(_OPTIONS[name])
        fix = "Add --records, or leave it out." if name in _ONLY_FOR_LIVES else "Leave it out."
        raise ValueError(f"{flag} does not apply to {kind}. {fix}")
    with reading.advising_flags(_ADVISED):
        return reader(*files, **keywords)


def _is_r_object(path: Path) -> bool:
    from bayesmort.io import text
    from bayesmort.io.frames.rtables import has_package_object

    return path.suffix.lower() in _R_FILES and has_package_object(text.read_bytes(path), path.name)


def _is_hmd(first: Path, second: Path | None = None) -> bool:
    from bayesmort.io.readers.hmd import is_hmd

    # A pipe can be read only once, so there is no looking inside it first.
    return is_hmd(first) if first.is_file() or first.is_dir() else second is not None
