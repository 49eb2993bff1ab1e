"""The `experience` command."""

import argparse
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import arguments, output, reading, standard
from bayesmort.cli.value import mortality
from bayesmort.io.options.declaration import declared
from bayesmort.io.options.lists import RecordOptions

_OF_LIVES = declared(RecordOptions)


def register(commands: Any) -> None:
    parser = commands.add_parser("experience", help="compare a scheme's deaths with a table's")
    parser.set_defaults(run=_experience)
    mortality.add_options(parser)
    add = parser.add_argument
    add("lives", metavar="LIVES", help="a file with birth, entry, exit and died")
    add(
        "--by",
        action="append",
        metavar="FACTOR",
        help="sex, age, year, duration, or any column; repeatable (default: sex)",
    )
    add("--band", type=int, default=5, metavar="YEARS", help="of age in a row (default: 5)")
    add("--ages", type=arguments.span, metavar="60-95", help="default: all")
    add("--out", type=Path, metavar="FILE", help="write the table as CSV, xlsx or Parquet")
    reading.add_flags(parser, "how to read the lives", _OF_LIVES)


def _experience(flags: argparse.Namespace) -> None:
    from bayesmort.io import spreadsheets

    mortality.check(flags)
    if flags.out:
        spreadsheets.table_format(flags.out)
        inputs = *standard.files(flags), flags.improvements, flags.lives
        output.check_folder(flags.out.parent, [flags.out.name], inputs)
    with reading.advising_flags(_OF_LIVES):
        data: Any = bm.read_records(flags.lives, **reading.keywords(flags, _OF_LIVES))
    data = data.sel(age=flags.ages) if flags.ages else data
    reference, _ = mortality.read(flags, int(data.years[-1]))
    try:
        table = bm.experience(data, flags.by, flags.band, reference=reference)
    except bm.DataError as error:
        if "data.sel(" in str(error):
            error.args = (f"{error} On the command line: --ages FIRST-LAST, --window FIRST LAST",)
        raise
    skipped = data.records.notes_on_unused_columns
    notes = [reading.with_flags(note, _OF_LIVES) for note in data.notes if note not in skipped]
    basis = str(reference.recipe).splitlines()
    print("Understood", *(f"  - {line}" for line in [*notes, *basis]), sep="\n")
    print(table.to_string(index=False, formatters={name: _format(name) for name in table}))
    if flags.out:
        wrote = output.describe_file(flags.out)
        flags.out.parent.mkdir(parents=True, exist_ok=True)
        spreadsheets.write_csv(table, flags.out)
        print(wrote)


def _format(column: str) -> Any:
    if column.endswith(("ratio", "_95")):
        return "{:.1%}".format
    return "{:,.1f}".format if column.endswith(("actual", "expected")) else str
