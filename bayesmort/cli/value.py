"""The `value` command."""

import argparse
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import output, reading, standard
from bayesmort.io.options import typed
from bayesmort.io.options.declaration import Option, declared
from bayesmort.io.options.files import FileOptions
from bayesmort.io.options.lists import MemberOptions

_WORKBOOK = "valuation.xlsx"
_PAGE = "valuation.html"
_FILES = (_WORKBOOK, _PAGE)
_FREQUENCIES = {"yearly": 1, "half-yearly": 2, "quarterly": 4, "monthly": 12}
_OF_MEMBERS = declared(MemberOptions)
_OF_CURVES = declared(FileOptions)
# The flags for the other arguments that an error may name.
_ADVISED = {
    name: Option(usage, "")
    for name, usage in {
        "year": "--year YEAR",
        "frequency": "--frequency TIMES",
        "base_year": "--base-year YEAR",
        "long_term_rate": "--long-term-rate RATE",
        "followed_by": "--followed-by FILE --followed-by-age AGE",
    }.items()
}
_ONLY_FOR_FITS = ("jump_off", "long_term_rate", "capital")
_ONLY_FOR_TABLES = ("scale", "base_year", "followed_by", "followed_by_age")
_YEARS = range(1500, 2200)


def register(commands: Any) -> None:
    parser = commands.add_parser("value", help="value a book of pensions, and its capital")
    parser.set_defaults(run=_value)
    add = parser.add_argument
    add(
        "basis",
        nargs="+",
        metavar="MORTALITY",
        help="a saved fit, XTbML, or a plain table of q; or a table for each sex, as [SEX=]FILE",
    )
    add("members", type=Path, metavar="MEMBERS", help="a file with age, sex and amount")
    add("--out", type=Path, default=Path("valuation"), metavar="DIR", help="default: valuation")
    add("--seed", type=int, help="default: the fit's")
    add("--own-deaths", action="store_true", help="simulate each member's time of death")
    add("--capital", action="store_true", help="give the capital too; needs a fit")
    rates = parser.add_mutually_exclusive_group(required=True).add_argument
    rates("--interest", type=float, metavar="RATE", help="such as 0.03")
    rates("--curve", type=Path, metavar="FILE", help="spot rates, in the columns term and rate")
    add = parser.add_argument_group("the payments").add_argument
    add("--year", type=int, help="value at its start (default for a fit: the first forecast year)")
    add(
        "--frequency",
        type=_frequency,
        default=1,
        metavar="TIMES",
        help=f"{', '.join(_FREQUENCIES)}, or the payments in a year (default: yearly)",
    )
    add("--timing", choices=["advance", "arrears"], default="advance", help="default: advance")
    add("--increase", type=float, default=0, metavar="RATE", help="each year (default: 0)")
    add = parser.add_argument_group("the mortality").add_argument
    add("--jump-off", choices=["fitted", "observed"], help="of a fit (default: fitted)")
    add("--long-term-rate", type=float, metavar="RATE", help="your view of a fit's yearly fall")
    add("--scaled", type=float, metavar="FACTOR", help="multiply all future rates, as by 0.8")
    add(
        "--population",
        action="append",
        metavar="country=NAME",
        help="a label that all members have; repeatable",
    )
    reading.add_flags(parser, "how to read the members", _OF_MEMBERS)
    standard.add_options(parser)
    reading.add_flags(parser, "how to read the curve", _OF_CURVES, "curve")


def _frequency(text: str) -> int:
    if not (text in _FREQUENCIES or text.isdecimal()):
        raise argparse.ArgumentTypeError(f"Give {', '.join(_FREQUENCIES)}, or a whole number.")
    return _FREQUENCIES.get(text) or int(text)


def _value(options: argparse.Namespace) -> None:
    import matplotlib

    matplotlib.use("agg")
    from bayesmort.actuarial.lifetimes import Terms
    from bayesmort.io.files import drafts
    from bayesmort.reporting.report import valuation
    from bayesmort.reporting.sections import convergence
    from bayesmort.valuation import workbook
    from bayesmort.valuation.capital import of_book
    from bayesmort.valuation.value import Valuation

    is_fit = any(Path(text).suffix.lower() == ".nc" for text in options.basis)
    _check_flags(options, is_fit)
    inputs = *standard.paths(options), options.members, options.curve
    output.check_folder(options.out, _FILES, inputs)
    interest = _interest(options)
    fit, future, seed = _forecast(options) if is_fit else (None, *_projection(options))
    future = future if options.scaled is None else future.scaled(options.scaled)
    terms = Terms(options.frequency, options.timing, options.increase)
    populations = future.surface.domain.populations
    keywords = reading.keywords(options, _OF_MEMBERS) | _shared_labels(options, populations)
    by_dim = {dim: Option(f"--population {dim}=NAME", "") for dim in populations if dim != "sex"}
    with reading.advising_flags(_OF_MEMBERS | _ADVISED | by_dim):
        book = Valuation.of(future, options.members, interest, terms, options.year, keywords)
        result, outcome = book.on(future, options.own_deaths, seed)
    capital = of_book(fit, book, future, _view(options), seed) if fit and options.capital else None
    page = valuation.page(result, capital, convergence.findings(fit) if fit else ())
    options.out.mkdir(parents=True, exist_ok=True)
    wrote = output.describe(options.out, _FILES)
    with drafts(options.out, _FILES) as files:
        table = capital and capital.to_frame()
        workbook.write(files[_WORKBOOK], result, book.members, outcome.by_member, table)
        page.write(files[_PAGE])
    notes = (f"  - {reading.with_flags(note, _OF_MEMBERS)}" for note in result.notes.splitlines())
    print("Understood", *notes, sep="\n")
    print(f"  - The mortality is {result.mortality}.")
    lines = [page.verdict, *(one.fact for one in page.findings if one.level), capital or ""]
    print(*filter(None, lines), sep="\n")
    print(f"Seed {seed}. {wrote}")


def _check_flags(options: argparse.Namespace, is_fit: bool) -> None:
    """Refuse flags that do not go together, before anything is read."""
    kind = "a fit" if is_fit else "a table"
    for name in _ONLY_FOR_TABLES if is_fit else _ONLY_FOR_FITS:
        if getattr(options, name) is not None and getattr(options, name) is not False:
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {kind}. Leave it out.")
    if is_fit:
        if len(options.basis) > 1:
            raise ValueError("A fit holds all of its populations. Give it alone, before MEMBERS.")
        for prefix, group in standard.GROUPS.items():
            reading.refuse_flags(options, group, prefix, f"to {kind}")
    if options.capital and (options.scaled is not None or options.year is not None):
        raise ValueError(
            "--capital uses the unscaled rates from the first forecast year. "
            "Leave out --scaled and --year."
        )
    if options.year is not None and options.year not in _YEARS:
        raise ValueError(f"--year takes a calendar year, such as 2026, and not {options.year}.")


def _interest(options: argparse.Namespace) -> Any:
    if options.curve is None:
        reading.refuse_flags(options, _OF_CURVES, "curve", "without --curve")
        return options.interest
    keywords = reading.keywords(options, _OF_CURVES, "curve")
    with reading.advising_flags(_OF_CURVES, "curve"):
        return bm.read_curve(options.curve, **keywords)


def _projection(options: argparse.Namespace) -> tuple[Any, int]:
    """Return a standard table's projection, and the seed."""
    from bayesmort.data.limits import LONGEST_HORIZON, OLDEST_AGE
    from bayesmort.valuation.value import NEEDS_A_YEAR

    table, scale = standard.read(options)
    years = table.q.indexes.get("year", _YEARS)
    base_year = options.base_year
    with reading.advising_flags(_ADVISED):
        if options.year is None:
            raise ValueError(NEEDS_A_YEAR)
        if base_year is None and scale is None:
            # With no scale the base year changes no rate. It only says where the future starts.
            base_year = int(min(max(options.year - 1, years[0]), years[-1]))
        ahead = options.year - (base_year or years[-1])
        horizon = int(min(max(ahead, 0) + OLDEST_AGE, LONGEST_HORIZON))
        return table.project(scale, base_year, horizon=horizon), options.seed or 0


def _forecast(options: argparse.Namespace) -> tuple[Any, Any, int]:
    """Return the saved fit, its forecast, and the seed."""
    from bayesmort.actuarial.lifetimes import horizon_for
    from bayesmort.data.labels import year_step

    fit = bm.load(options.basis[0])
    data = fit.data
    seed = int(fit.idata.attrs.get("seed", 0)) if options.seed is None else options.seed
    ahead = max(((options.year or 0) - data.years[-1]) // year_step(data.years), 1)
    with reading.advising_flags(_ADVISED):
        future = fit.forecast(horizon_for(data, data.ages[0], ahead), seed, **_view(options))
    return fit, future, seed


def _view(options: argparse.Namespace) -> dict[str, Any]:
    return {"jump_off": options.jump_off or "fitted", "long_term_rate": options.long_term_rate}


def _shared_labels(options: argparse.Namespace, populations: dict[str, Any]) -> dict[str, Any]:
    """Return the labels that `--population` gives to all members, by dimension."""
    labels = {}
    for dim, text in typed.mapping(options.population or []).items():
        if dim == "sex" or dim not in populations:
            raise ValueError(
                f"--population cannot set {dim!r}: the mortality's populations differ by "
                f"{' and '.join(populations) or 'nothing'}, and a sex needs a column. Leave it out."
            )
        labels[dim] = next((one for one in populations[dim].tolist() if str(one) == text), text)
    return labels
