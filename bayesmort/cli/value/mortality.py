"""The flags that make a mortality basis: a fit's forecast, or a table with its improvements."""

import argparse
import math
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import aftermath, reading, standard
from bayesmort.errors import check_between, check_count
from bayesmort.io.options.declaration import Option

# The flags for the arguments that an error may name.
ADVISED = {
    name: Option(usage, "")
    for name, usage in {
        "base_year": "--base-year YEAR",
        "long_term_rate": "--long-term-rate RATE",
        "followed_by": "--followed-by FILE --followed-by-age AGE",
    }.items()
}
_OF_A_FIT = ("jump_off", "shock_half_life", "shock_lasting", "paths")
_OF_A_CONVERGENCE = ("converge", "converge_from")
_OF_A_TABLE = ("scale", "improvements", "percent", "base_year", "followed_by", "followed_by_age")
_PERCENTAGES = 10, 1000
# With this many paths, the Monte Carlo error of a mean value is under 0.1% of it.
_PATHS = 1000


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "basis",
        nargs="+",
        metavar="MORTALITY",
        help="a saved fit, XTbML, or a plain table of q; or a table for each sex, as [SEX=]FILE",
    )
    add = parser.add_argument_group("the mortality").add_argument
    add(
        "--percent",
        action="append",
        metavar="PERCENT",
        help="the percentage of the table, such as 95; or repeat it, as male=95 or band:high=85",
    )
    add("--improvements", metavar="FIT", help="improve the table by a saved fit's forecast")
    add(
        "--long-term-rate",
        type=float,
        metavar="RATE",
        help="your long-term rate of improvement, such as 0.015",
    )
    add(
        "--converge",
        choices=["mp", "cmi"],
        help="converge a smooth scale by Scale MP's method, or in the CMI's manner",
    )
    add("--converge-from", type=int, metavar="YEAR", help="the last year of the scale to keep")
    add(
        "--jump-off",
        choices=["fitted", "observed"],
        help="the last year's rates that a fit's forecast starts from (default: fitted)",
    )
    aftermath.add_options(add)
    add(
        "--scaled",
        type=float,
        metavar="FACTOR",
        help="multiply all future rates by this, such as 0.8",
    )
    add(
        "--paths",
        type=int,
        metavar="NUMBER",
        help=f"the most futures (default: {_PATHS} with --improvements, else one for each draw)",
    )
    add("--seed", type=int, help="the random seed (default: the fit's)")
    standard.add_options(parser)


def is_fit(flags: argparse.Namespace) -> bool:
    return any(map(_is_saved_fit, flags.basis))


def check(flags: argparse.Namespace) -> None:
    """Refuse flags that do not go together, before anything is read."""
    aftermath.check(flags)
    if is_fit(flags):
        refuse(flags, (*_OF_A_TABLE, *_OF_A_CONVERGENCE), "to a fit. It needs a base table")
        if len(flags.basis) > 1:
            raise ValueError("A fit holds all of its populations. Give it alone, before MEMBERS.")
        for prefix, group in standard.GROUPS.items():
            reading.refuse_flags(flags, group, prefix, "to a fit")
        return
    if any(map(_is_saved_fit, flags.scale or ())):
        raise ValueError("--scale takes a published scale. Give a fit as --improvements FIT.")
    if flags.improvements:
        refuse(flags, ("scale", "jump_off"), "with --improvements")
        if not flags.converge:
            refuse(flags, _OF_A_CONVERGENCE, "without --converge")
    else:
        refuse(flags, _OF_A_FIT, "to a table")
        if not flags.scale:
            refuse(flags, ("long_term_rate", *_OF_A_CONVERGENCE), "to a table with no --scale")
    if flags.long_term_rate is None:
        refuse(flags, _OF_A_CONVERGENCE, "without --long-term-rate")
    elif flags.scale and flags.converge_from is None:
        raise ValueError(
            "Say after which year the scale converges to --long-term-rate, with --converge-from "
            "YEAR. That is usually the last year of the data behind the scale."
        )


def refuse(flags: argparse.Namespace, names: tuple[str, ...], reason: str) -> None:
    """Refuse any of these flags that was typed. The reason follows the words "not apply"."""
    for name in names:
        if getattr(flags, name) is not None and getattr(flags, name) is not False:
            raise ValueError(f"--{name.replace('_', '-')} does not apply {reason}. Leave it out.")


def read(flags: argparse.Namespace, year: int | None) -> tuple[Any, int]:
    """Return the mortality, long enough for the lives of this year, and the seed."""
    if is_fit(flags):
        future, seed = _forecast(flags.basis[0], flags, year)
    else:
        future, seed = _projection(flags, year)
    return future if flags.scaled is None else future.scaled(flags.scaled), seed


def _is_saved_fit(text: str) -> bool:
    return Path(text).suffix.lower() == ".nc"


def _projection(flags: argparse.Namespace, year: int | None) -> tuple[Any, int]:
    from bayesmort.data.limits import LONGEST_HORIZON, OLDEST_AGE
    from bayesmort.valuation.inputs import NEEDS_A_YEAR

    table, scale = standard.read(flags)
    if flags.percent:
        table = _scaled(table, flags.percent)
    seed = flags.seed or 0
    base_year = flags.base_year
    start = flags.converge_from
    with reading.advising_flags(ADVISED):
        if flags.improvements:
            future, seed = _forecast(flags.improvements, flags, year, int(table.q["age"][0]))
            if not flags.converge:
                return table.project(future, base_year), seed
            scale = future.improvement_scale()
            start = start or int(future.data.years[-1])
        if year is None:
            raise ValueError(f"{NEEDS_A_YEAR} On the command line: --year YEAR, --date DATE")
        if flags.long_term_rate is not None:
            scale = scale.converge(start, flags.long_term_rate, flags.converge or "mp")
        years = table.q.indexes.get("year", [year - 1])
        if base_year is None and scale is None:
            # With no scale the base year changes no rate. It only says where the future starts.
            base_year = int(min(max(year - 1, years[0]), years[-1]))
        horizon = min(max(year - (base_year or years[-1]), 0) + OLDEST_AGE, LONGEST_HORIZON)
        return table.project(scale, base_year, horizon=int(horizon)), seed


def _forecast(
    path: str, flags: argparse.Namespace, year: int | None, youngest: int | None = None
) -> tuple[Any, int]:
    """Return a saved fit's forecast, which follows lives from its first age or the `youngest`."""
    fit = bm.load(path)
    paths = _PATHS if flags.paths is None and flags.improvements else flags.paths
    if paths is not None:
        check_count("--paths", paths, 100)
        _ = fit.diagnostics  # The thinned fit keeps those of all the draws.
        fit = fit.thinned(paths)
    data = fit.data
    seed = int(fit.idata.attrs.get("seed", 0)) if flags.seed is None else flags.seed
    view: dict[str, Any] = {"jump_off": flags.jump_off or "fitted"}
    if not flags.converge:
        view["long_term_rate"] = flags.long_term_rate
    view |= aftermath.keywords(flags)
    horizon = _horizon(data, year, data.ages[0] if youngest is None else youngest)
    with reading.advising_flags(ADVISED):
        return fit.forecast(horizon, seed, **view), seed


def _horizon(data: Any, year: int | None, youngest: int) -> int:
    """Return a horizon for the youngest life, and for the report's later life expectancy.

    It grows only by decades, so that year-ends on the same fit have the same paths.
    """
    from bayesmort.actuarial.annuities.lifetimes import horizon_for
    from bayesmort.data.labels import year_step
    from bayesmort.valuation.year_end import EXPECTANCY_AGE, YEARS_LATER

    decades = max(math.ceil(((year or 0) - data.years[-1]) / 10), 1)
    ahead = math.ceil(10 * decades / year_step(data.years))
    return horizon_for(data, min(youngest, EXPECTANCY_AGE - YEARS_LATER), ahead)


def _scaled(table: Any, texts: list[str]) -> Any:
    """Apply each `[[COLUMN:]LABEL=]PERCENT` to the table. A label with no column is a sex."""
    factors: dict[str, dict[Any, float]] = {}
    for text in texts:
        whom, _, number = text.rpartition("=")
        column, colon, label = whom.partition(":")
        column, label = (column, label) if colon else ("sex" if whom else "", whom)
        key = int(label) if label.isdecimal() else label
        if key in factors.setdefault(column, {}):
            raise ValueError(f"--percent is given twice for {whom or 'all lives'}. Give it once.")
        factors[column][key] = _percentage(number) / 100
    if "" in factors and len(factors) > 1:
        raise ValueError("Give --percent for all lives, or for each sex or band, but not both.")
    if "" in factors:
        return table.scaled(factors[""][""])
    return table.scaled(factors.pop("sex", None), **factors)


def _percentage(text: str) -> float:
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        raise ValueError(f"--percent takes a number, as in 95 or male=95; not {text!r}.") from None
    check_between("--percent, such as 95 for 95% of the table,", number, *_PERCENTAGES)
    return number
