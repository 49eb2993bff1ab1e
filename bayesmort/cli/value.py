"""The `value` command."""

import argparse
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import output, reading
from bayesmort.io.options import typed
from bayesmort.io.options.declaration import declared
from bayesmort.io.options.lists import MemberOptions

_WORKBOOK = "valuation.xlsx"
_PAGE = "valuation.html"
_FILES = (_WORKBOOK, _PAGE)
_FREQUENCIES = {"yearly": 1, "half-yearly": 2, "quarterly": 4, "monthly": 12}


def register(commands: Any) -> None:
    parser = commands.add_parser("value", help="value a book of pensions, and its capital")
    parser.set_defaults(run=_value)
    add = parser.add_argument
    add("basis", type=Path, metavar="MORTALITY", help="a saved fit, XTbML, or a plain table of q")
    add("members", type=Path, metavar="MEMBERS", help="a file with age, sex and amount")
    add("--out", type=Path, default=Path("valuation"), metavar="DIR", help="default: valuation")
    add("--seed", type=int, help="default: the fit's")
    add("--own-deaths", action="store_true", help="simulate each member's time of death")
    add("--capital", action="store_true", help="give the capital too; needs a fit")
    rates = parser.add_mutually_exclusive_group(required=True).add_argument
    rates("--interest", type=float, metavar="RATE", help="such as 0.03")
    rates("--curve", type=Path, metavar="FILE", help="spot rates, in the columns term and rate")
    add = parser.add_argument_group("the payments").add_argument
    add("--year", type=int, help="value at its start (default: the first forecast year)")
    add("--frequency", choices=_FREQUENCIES, default="yearly", help="default: yearly")
    add("--timing", choices=["advance", "arrears"], default="advance", help="default: advance")
    add("--increase", type=float, default=0, metavar="RATE", help="each year (default: 0)")
    add = parser.add_argument_group("the mortality").add_argument
    add("--jump-off", choices=["fitted", "observed"], help="of a fit (default: fitted)")
    add("--long-term-rate", type=float, metavar="RATE", help="your view of a fit's yearly fall")
    add("--scaled", type=float, metavar="FACTOR", help="multiply all future rates, as by 0.8")
    add("--scale", type=Path, metavar="FILE", help="a table's improvement scale, in XTbML")
    add("--base-year", type=int, metavar="YEAR", help="the year that the table describes")
    reading.add_flags(parser, "how to read the members", declared(MemberOptions))
    parser.add_argument(
        "--population",
        action="append",
        metavar="country=NAME",
        help="a label that all members have; repeatable",
    )


def _value(options: argparse.Namespace) -> None:
    import matplotlib

    matplotlib.use("agg")
    from bayesmort.actuarial.lifetimes import Terms
    from bayesmort.io.files import drafts
    from bayesmort.reporting import pandemic
    from bayesmort.reporting.report import valuation
    from bayesmort.reporting.sections import convergence
    from bayesmort.valuation import curves, workbook
    from bayesmort.valuation.capital import of_book
    from bayesmort.valuation.value import Valuation

    if options.capital and (options.scaled is not None or options.year is not None):
        raise ValueError(
            "--capital uses the unscaled rates from the first forecast year. "
            "Leave out --scaled and --year."
        )
    inputs = options.basis, options.members, options.curve, options.scale
    output.check_folder(options.out, _FILES, inputs)
    interest = curves.read_curve(options.curve) if options.curve else options.interest
    fit, future, seed = _mortality(options)
    future = future if options.scaled is None else future.scaled(options.scaled)
    terms = Terms(_FREQUENCIES[options.frequency], options.timing, options.increase)
    keywords = _reading(options, future.surface.domain.populations)
    book = Valuation.of(future, options.members, interest, terms, options.year, keywords)
    result, outcome = book.on(future, options.own_deaths, seed)
    capital = of_book(fit, book, future, _view(options), seed) if options.capital else None
    of_fit = []
    if fit:
        cautions = list(pandemic.forecast_findings(fit))
        output.warn_of_pandemic(cautions)
        of_fit = [*convergence.findings(fit), *cautions]
    page = valuation.page(result, capital, of_fit)
    options.out.mkdir(parents=True, exist_ok=True)
    wrote = output.describe(options.out, _FILES)
    with drafts(options.out, _FILES) as files:
        table = capital and capital.to_frame()
        workbook.write(files[_WORKBOOK], result, book.members, outcome.by_member, table)
        page.write(files[_PAGE])
    lines = [page.verdict, *(one.fact for one in page.findings if one.level), capital or ""]
    print(*filter(None, lines), sep="\n")
    print(f"Seed {seed}. {wrote}")


def _mortality(options: argparse.Namespace) -> tuple[Any, Any, int]:
    """Return the fit (None for a standard table), the projected mortality, and the seed."""
    from bayesmort.actuarial.lifetimes import horizon_for
    from bayesmort.data.labels import year_step

    is_fit = options.basis.suffix.lower() == ".nc"
    inapplicable = ("scale", "base_year") if is_fit else ("jump_off", "long_term_rate", "capital")
    for name in inapplicable:
        if getattr(options, name) is not None and getattr(options, name) is not False:
            kind = "a fit" if is_fit else "a table"
            raise ValueError(f"--{name.replace('_', '-')} does not apply to {kind}. Leave it out.")
    if not is_fit:
        is_xml = options.basis.suffix.lower() == ".xml"
        table = (bm.read_xtbml if is_xml else bm.read_life_table)(options.basis)
        scale = options.scale and bm.read_xtbml(options.scale)
        if not isinstance(table, bm.MortalityTable) or isinstance(scale, bm.MortalityTable):
            raise ValueError("Give the table of mortality first, and its scale with --scale.")
        return None, table.project(scale, options.base_year), options.seed or 0
    fit = bm.load(options.basis)
    seed = options.seed
    data = fit.data
    seed = int(fit.idata.attrs.get("seed", 0)) if seed is None else seed
    ahead = max(((options.year or 0) - data.years[-1]) // year_step(data.years), 1)
    return fit, fit.forecast(horizon_for(data, data.ages[0], ahead), seed, **_view(options)), seed


def _view(options: argparse.Namespace) -> dict[str, Any]:
    return {"jump_off": options.jump_off or "fitted", "long_term_rate": options.long_term_rate}


def _reading(options: argparse.Namespace, populations: dict[str, Any]) -> dict[str, Any]:
    """Return the keyword arguments with which the members' file is read."""
    keywords = reading.keywords(options, declared(MemberOptions))
    for dim, text in typed.mapping(options.population or []).items():
        available = populations[dim].tolist() if dim in populations else []
        keywords[dim] = next((label for label in available if str(label) == text), text)
    return keywords
