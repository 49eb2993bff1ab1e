"""The `forecast` command."""

import argparse
import re
import tempfile
from pathlib import Path
from typing import Any

import bayesmort as bm
from bayesmort.cli import source
from bayesmort.errors import check_count

_OUTPUTS = ("rates.csv", "life_expectancy.csv", "annuities.csv", "fit.nc", "fan.png")


def register(commands: Any) -> None:
    parser = commands.add_parser("forecast", help="fit, forecast and export")
    parser.set_defaults(run=_forecast)
    source.add_options(parser)
    add = parser.add_argument
    add("--model", default="lee-carter", help="such as lee-carter (default), apc, m7 or li-lee")
    add("--likelihood", help="poisson, negative_binomial or binomial (default: the model's)")
    add("--innovations", help="normal, student_t or nig (default: the model's)")
    add("--shocks", type=_shocks, metavar="2020,2021", help="years with a passing effect, or auto")
    add("--future-shocks", action="store_true", help="let the fitted shocks recur")
    add("--horizon", type=int, default=50, help="periods ahead (default: 50)")
    add("--jump-off", choices=["fitted", "observed"], default="fitted", help="default: fitted")
    add("--drift-years", type=int, metavar="N", help="take the drift from the last N years")
    add("--age", type=int, help="for the annuity and the chart (default: 65, if in the data)")
    add("--interest", type=float, default=0.03, help="for the annuity (default: 0.03)")
    add("--draws", type=int, default=1000, help="for each chain (default: 1000)")
    add("--chains", type=int, default=4, help="default: 4")
    add("--seed", type=int, help="makes the run repeatable")
    add("--out", type=Path, default=Path("forecast"), metavar="DIR", help="default: forecast")


def _shocks(text: str) -> str | list[int]:
    if text == "auto":
        return text
    spans = [
        source.span(part if "-" in part else f"{part}-{part}")
        for part in text.split(",")
        if re.fullmatch(r"\d{1,4}(-\d{1,4})?", part)
    ]
    if len(spans) <= text.count(","):
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, or years such as 1918,2020-2021.")
    return [year for span in spans for year in range(span.start, span.stop + 1)]


def _forecast(options: argparse.Namespace) -> None:
    data = source.read(options)
    youngest, oldest = int(data.ages[0]), int(data.ages[-1])
    age = (65 if youngest <= 65 <= oldest else youngest) if options.age is None else options.age
    _check_before_fitting(options, age, youngest, oldest)

    from bayesmort.models.loading import by_name

    chosen = {name: getattr(options, name) for name in ("likelihood", "innovations", "shocks")}
    model = by_name(options.model, **{name: value for name, value in chosen.items() if value})
    fit = model.fit(data, options.seed, options.draws, options.chains)
    seed = int(fit.idata.attrs["seed"])
    future = fit.forecast(
        options.horizon,
        seed,
        jump_off=options.jump_off,
        drift_years=options.drift_years,
        shocks=options.future_shocks,
    )
    options.out.mkdir(parents=True, exist_ok=True)
    # Everything is written aside first, so that a failure leaves earlier results whole.
    with tempfile.TemporaryDirectory(dir=options.out, prefix=".partial-") as draft:
        headline = _write(Path(draft), fit, future, age, options.interest)
        for name in _OUTPUTS:
            (Path(draft) / name).replace(options.out / name)
    print(f"{fit}\n\n{headline}\n\nSeed {seed}. Wrote {', '.join(_OUTPUTS)} to {options.out}")


def _check_before_fitting(
    options: argparse.Namespace, age: int, youngest: int, oldest: int
) -> None:
    check_count("--horizon", options.horizon, 1, 1000)
    check_count("--age", age, youngest, oldest)
    if not -1 < options.interest < 1:
        raise ValueError(
            f"--interest is a fraction, such as 0.03 for 3%, not {options.interest:g}."
        )
    if options.future_shocks and not options.shocks:
        raise ValueError("--future-shocks repeats fitted shocks. Give --shocks as well.")
    nearest = next(folder for folder in [options.out, *options.out.parents] if folder.exists())
    if not nearest.is_dir():
        raise ValueError(f"--out needs a folder, but {nearest} is a file. Choose another name.")


def _write(folder: Path, fit: Any, future: Any, age: int, interest: float) -> str:
    import matplotlib

    matplotlib.use("agg")
    from bayesmort.reporting.export import headline, life_measures, write_csv

    expectancies, annuities = life_measures(future, age, interest)
    write_csv(bm.summarize(future.rates), folder / "rates.csv")
    write_csv(expectancies, folder / "life_expectancy.csv")
    write_csv(annuities, folder / "annuities.csv")
    fit.save(folder / "fit.nc")
    bm.plot.fan(future.life_expectancy(age)).savefig(folder / "fan.png", dpi=150)
    return headline(future, expectancies, annuities)
