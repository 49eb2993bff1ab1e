"""The `value` command: a scheme's year-end, from its files to a report and a workbook."""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any, NoReturn

from bayesmort.cli import output
from bayesmort.cli.value import book, mortality, saved

_WORKBOOK = "valuation.xlsx"
_PAGE = "valuation.html"
_FILES = (_WORKBOOK, _PAGE, saved.NAME)
# A smaller share of the value than this is an error of rounding.
_ROUNDING = 1e-6


def register(commands: Any) -> None:
    parser = commands.add_parser("value", help="value a book of pensions, and report to trustees")
    parser.set_defaults(run=_value)
    _add_options(parser)


def _add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the report and the workbook").add_argument
    add("--previous", metavar="DIR", help="last year's --out, to explain the change since")
    add(
        "--sensitivities",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="vary each assumption (default: yes)",
    )
    add(
        "--compare-rate",
        type=float,
        metavar="RATE",
        help="the long-term rate of the bases shown beside yours (default: yours, or 0.015)",
    )
    add("--capital", action="store_true", help="give the capital too; needs a fit's paths")
    add("--scheme", default="", metavar="NAME", help="the scheme's name, for the report's title")
    add(
        "--currency",
        default="",
        metavar="SYMBOL",
        help="the symbol or code for amounts, such as EUR",
    )
    output.add_option(parser, "valuation", "DIR")
    book.add_options(parser)


def _value(flags: argparse.Namespace) -> None:
    import matplotlib

    matplotlib.use("agg")
    from bayesmort.io.files import drafts
    from bayesmort.reporting.report import of_valuation
    from bayesmort.valuation.capital import of_book
    from bayesmort.valuation.inputs import inputs_of
    from bayesmort.valuation.year_end import YearEnd

    book.check(flags)
    if not (mortality.is_fit(flags) or (flags.improvements and not flags.converge)):
        mortality.refuse(flags, ("capital",), "to a table without a fit's paths")
    earlier = None if flags.previous is None else saved.path_of(flags.previous)
    output.check_folder(flags.out, _FILES, [*book.files(flags), earlier])
    result, seed = book.value(flags)
    previous, cautions = _valued_again(earlier) if earlier else (None, [])
    inputs = inputs_of(result)
    capital = of_book(inputs.valuation, inputs.future, seed) if flags.capital else None
    year_end = YearEnd.of(result, capital, previous, flags.sensitivities, flags.compare_rate)
    year_end.cautions += cautions
    for caution in year_end.cautions:
        if caution not in result.attrs["cautions"]:  # `bm.value` has warned of those.
            warnings.warn(caution, stacklevel=1)
    flags.out.mkdir(parents=True, exist_ok=True)
    wrote = output.describe(flags.out, _FILES)
    with drafts(flags.out, _FILES) as files:
        year_end.to_excel(files[_WORKBOOK])
        of_valuation.page(year_end, flags.scheme, flags.currency).write(files[_PAGE])
        saved.write(files[saved.NAME], flags.arguments, book.files(flags), year_end.mean)
    _print(year_end)
    print(f"Seed {seed}. {wrote}")


class _SavedArguments(argparse.ArgumentParser):
    """A parser whose errors are about a file, and not about what was just typed."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(message)


def _valued_again(path: Path) -> tuple[Any, list[str]]:
    """Return an earlier run's result, and a caution if it is not what that run gave."""
    from bayesmort.valuation.result import total_of

    parser = _SavedArguments(add_help=False)
    _add_options(parser)
    parser.add_argument("--quiet", action="store_true")
    # That run has given its own warnings.
    with saved.opened(path) as run, warnings.catch_warnings(action="ignore"):
        try:
            flags = parser.parse_args(run.arguments)
            book.check(flags)
            if lacking := [name for name in book.files(flags) if name not in run.files]:
                raise ValueError(f"It has no copy of {lacking[0]}.")
            result, _ = book.value(book.moved(flags, run.files))
        except ValueError as error:
            raise ValueError(f"The earlier run in {path} cannot be valued again. {error}") from None
    mean = float(total_of(result).mean())
    if math.isclose(mean, run.mean_value, rel_tol=_ROUNDING):
        return result, []
    caution = (
        f"The valuation on {result.attrs['valued_at']} gave {run.mean_value:,.0f} at the time, and "
        f"its inputs now give {mean:,.0f}, from which the change is measured. The software or the "
        "saved files have changed."
    )
    return result, [caution]


def _print(year_end: Any) -> None:
    """Print what was understood, and the results. The cautions have been printed as warnings."""
    from bayesmort.reporting.report import of_valuation
    from bayesmort.reporting.sections import valuation
    from bayesmort.reporting.trustees.basis import in_words

    result = year_end.result
    basis = [f"{heading}: {words}" for heading, words in in_words(year_end).items()]
    views = [f"Under your view: {result.attrs['view']}."] if "view" in result.attrs else []
    lines = [*book.notes(result), *basis, *views, *year_end.omissions]
    print("Understood", *(f"  - {line}" for line in lines), sep="\n")
    print(valuation.headline(result) + of_valuation.remark(year_end))
    if result["duration"].size > 1:
        print(f"Its mean value, which the report rounds, is {year_end.mean:,.0f}.")
    if year_end.change is not None:
        opening = year_end.change.attrs["opening"]
        print(f"The change from {opening:,.0f} on {year_end.previous.attrs['valued_at']}")
        steps = year_end.change.set_index("step")["change"].map("{:+,.0f}".format)
        print(*(f"  - {step}: {amount}" for step, amount in steps.items()), sep="\n")
    if year_end.capital:
        print(year_end.capital)
