"""The `forecast` command."""

import argparse
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from bayesmort import progress
from bayesmort.cli import aftermath, model, output, source
from bayesmort.data.limits import LONGEST_HORIZON
from bayesmort.errors import check_count

_FILES = (
    "annuities.csv",
    "fan.png",
    "fit.nc",
    "life_expectancy.csv",
    "projection.xlsx",
    "rates.csv",
    "report.html",
)
_EXCESS = "excess_deaths.csv"
_CAUSES = "cause_rates.csv"
# The tables that only some fits have: the last of their labels, and what the other fits lack.
_OCCASIONAL = {_EXCESS: (b"year,ages", "shock years"), _CAUSES: (b"age,year", "causes")}
_STATISTICS = b",median,mean,lower_80,upper_80,lower_95,upper_95"


def register(commands: Any) -> None:
    parser = commands.add_parser("forecast", help="fit a model, and write its forecast and report")
    parser.set_defaults(run=_forecast)
    source.add_options(parser)
    model.add_options(parser)
    add_outlook(parser)
    add = parser.add_argument
    add("--draws", type=int, default=1000, help="posterior draws in each chain (default: 1000)")
    add("--chains", type=int, default=4, help="the number of chains (default: 4)")
    add("--seed", type=int, help="a number that makes the run repeatable")
    output.add_option(parser, "forecast", "DIR")


def add_outlook(parser: argparse.ArgumentParser) -> None:
    """Add the options that describe the forecast, which `report` shares."""
    add = parser.add_argument_group("the forecast").add_argument
    add("--horizon", type=int, default=50, help="years or periods to forecast (default: 50)")
    add(
        "--jump-off",
        choices=["fitted", "observed"],
        default="fitted",
        help="the last year's rates that the forecast starts from (default: fitted)",
    )
    add("--drift-years", type=int, metavar="N", help="take the drift from the last N years")
    add(
        "--long-term-rate",
        type=float,
        metavar="RATE",
        help="your long-term rate of improvement, such as 0.015",
    )
    add("--future-shocks", action="store_true", help="let shocks like the fitted ones recur")
    aftermath.add_options(add)
    add(
        "--age", type=int, help="the age of the annuity and the chart (default: 65, if in the data)"
    )
    add("--interest", type=float, default=0.03, help="the annuity's interest rate (default: 0.03)")


def check_outlook(options: argparse.Namespace, data: Any) -> None:
    """Raise ValueError for a forecast option that is out of range for these data."""
    from bayesmort.actuarial.views import check_long_term_rate
    from bayesmort.data.labels import year_step
    from bayesmort.reporting.measures import checked_age

    check_count("--horizon", options.horizon, 1, LONGEST_HORIZON)
    checked_age(data, options.age, options.interest, "--")
    aftermath.check(options)
    if options.long_term_rate is not None:
        check_long_term_rate("--long-term-rate", options.long_term_rate)
    if options.drift_years is not None:
        span = data.years[-1] - data.years[0]
        check_count("--drift-years", options.drift_years, year_step(data.years), span)


def outlook(options: argparse.Namespace) -> dict[str, Any]:
    """Return the forecast options as keyword arguments of `bm.report`."""
    names = ("horizon", "jump_off", "drift_years", "long_term_rate", "age", "interest")
    chosen = {name: getattr(options, name) for name in names} | {"shocks": options.future_shocks}
    return chosen | aftermath.keywords(options)


def _forecast(options: argparse.Namespace) -> None:
    from bayesmort.plotting.png import drawing_in_parallel

    data = source.read(options)
    _check_before_fitting(options, data)
    with drawing_in_parallel():
        _fit_and_write(options, data)


def _fit_and_write(options: argparse.Namespace, data: Any) -> None:
    from bayesmort.io.files import drafts
    from bayesmort.reporting import pandemic

    name, chosen = model.build(options)
    with source.advising_a_sum_of_causes():
        fit = chosen.fit(data, options.seed, options.draws, options.chains)
    output.warn_of_pandemic(pandemic.findings(fit))

    options.out.mkdir(parents=True, exist_ok=True)
    study = _study(fit, options)
    applies = {_EXCESS: study.excess, _CAUSES: data.causes}
    names = [*_FILES, *(file for file in _OCCASIONAL if applies[file])]
    wrote = output.describe(options.out, names)
    outdated = []
    for file, (labels, lacking) in _OCCASIONAL.items():
        if file not in names:
            reason = f"this fit has no {lacking}"
            removed, line = output.earlier_table(options.out / file, labels + _STATISTICS, reason)
            outdated += removed
            wrote += line
    with drafts(options.out, names, outdated) as files:
        verdict = _write(files, study)
    print(f"Model: {name}\n{fit}\n\n{study.measures}\n\n{verdict} See report.html.")
    print(f"Seed {study.seed}. {wrote}")


def _check_before_fitting(options: argparse.Namespace, data: Any) -> None:
    check_outlook(options, data)
    if options.future_shocks and not options.shocks:
        raise ValueError("--future-shocks repeats fitted shocks. Give --shocks as well.")
    inputs = [*source.input_files(options), options.reference]
    output.check_folder(options.out, [*_FILES, *_OCCASIONAL], inputs)


def _study(fit: Any, options: argparse.Namespace) -> Any:
    """Forecast from the fit. If an option turns out to be invalid, save the fit before failing."""
    from bayesmort.reporting.study import Study

    try:
        return Study(fit, True, **outlook(options))
    except ValueError as error:
        # The name fit.nc is avoided, because it may belong to the tables of an earlier run.
        names = (options.out / f"kept-fit-{number}.nc" for number in count(1))
        kept = next(name for name in names if not name.exists())
        fit.save(kept)
        raise ValueError(
            f"{error} The fit is kept as {kept}, for `bayesmort report` or bm.load."
        ) from None


@progress.step("Writing the results")
def _write(files: dict[str, Path], study: Any) -> str:
    """Write each result to its path in `files`, and return the report's verdict."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    from bayesmort import plot
    from bayesmort.io.spreadsheets import write_csv
    from bayesmort.reporting.measures import tidy
    from bayesmort.reporting.report import of_fit

    # The report's figures come first, so that they are drawn while the tables are written.
    page = of_fit.page(study)
    with progress.step("Drawing the report"):
        sections = {heading: list(elements) for heading, elements in page.sections.items()}
    write_csv(tidy(study.measures.expectancies), files["life_expectancy.csv"])
    write_csv(tidy(study.measures.annuities), files["annuities.csv"])
    write_csv(study.projection.frame("m"), files["rates.csv"])
    if study.excess:
        write_csv(study.excess.with_totals(study.fit.data).frame(), files[_EXCESS])
    if study.cause_table is not None:
        write_csv(study.cause_table, files[_CAUSES])
    study.projection.to_excel(files["projection.xlsx"], "median")
    study.fit.save(files["fit.nc"])
    fan = plot.fan(study.measures.period_expectancies()[-1])
    fan.savefig(files["fan.png"], dpi=150)
    plt.close(fan)
    replace(page, sections=sections).write(files["report.html"])
    return page.verdict
