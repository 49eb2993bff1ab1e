"""The report: one HTML file about a fit, a comparison, a backtest or a valuation."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort.evaluation.backtesting import Backtest
from bayesmort.evaluation.comparison import compare
from bayesmort.io.files import check_target
from bayesmort.io.text import FilePath
from bayesmort.plotting.page import Page
from bayesmort.progress import quiet, step
from bayesmort.reporting.report import of_backtest, of_comparison, of_fit, of_valuation
from bayesmort.reporting.sections import valuation
from bayesmort.reporting.study import Study
from bayesmort.results.fit import Fit
from bayesmort.valuation.year_end import YearEnd


def report(
    subject: Fit | Mapping[str, Any] | pd.DataFrame | Backtest | xr.Dataset,
    path: FilePath,
    *,
    progress: bool = True,
    **options: Any,
) -> Path:
    """Write a self-contained HTML page that opens with a verdict, and return its path.

    Args:
        subject: A fit; fits by name, or the table that `bm.compare` made of them; a backtest; or a
            result of `bm.value`, whose report is for trustees. If `path` ends in .xlsx, a
            valuation's tables are written as a workbook instead.
        progress: Whether to show progress.
        options: For a fit, `age` (65) and `interest` (0.03) for the annuity; `show`, the
            populations to draw, as in `{"country": ["NLD"]}`; and the arguments of `fit.forecast`,
            whose `seed` is by default the fit's. For fits by name, the `method` of `bm.compare`.
            A fit's report gets a further section from `valuation`, a result of `bm.value`. Any
            report with a valuation also takes `capital`, a result of `bm.capital`.
            A valuation's own report takes `previous`, last year's result of `bm.value`;
            `sensitivities`, False or a result of `bm.sensitivities`; the `long_term_rate` of the
            bases that it is compared with; the name of the `scheme`; and a `currency`, such as "£".
    """
    target = check_target(path)
    with quiet(not progress), step("Reporting"):
        if isinstance(subject, xr.Dataset):
            _write_valuation(subject, target, options)
        else:
            _page(subject, options).write(target)
    return target


def _write_valuation(book: xr.Dataset, target: Path, options: dict[str, Any]) -> None:
    valuation.check(book, options.get("capital"))
    names = {name: str(options.pop(name, None) or "") for name in ("scheme", "currency")}
    if unknown := options.keys() - {"capital", "previous", "sensitivities", "long_term_rate"}:
        raise TypeError(f"{min(unknown)}= does not apply to a valuation. Leave it out.")
    year_end = YearEnd.of(book, **options)
    if target.suffix.lower() == ".xlsx":
        year_end.to_excel(target)
    else:
        of_valuation.page(year_end, **names).write(target)


def _page(subject: Any, options: dict[str, Any]) -> Page:
    if isinstance(subject, Fit):
        book = options.pop("valuation", None)
        capital = options.pop("capital", None)
        if book is not None or capital is not None:
            valuation.check(book, capital)
        page = of_fit.page(Study(subject, **options), book, capital)
    elif isinstance(subject, Mapping):
        page = of_comparison.page(compare(subject, **options), subject)
    elif not isinstance(subject, Backtest | pd.DataFrame):
        raise TypeError(
            "report takes a result of model.fit(), fits by name, or a result of bm.compare, "
            f"bm.backtest or bm.value; not this {type(subject).__name__}."
        )
    elif options:
        raise TypeError(f"{next(iter(options))}= does not apply to finished scores. Leave it out.")
    elif isinstance(subject, Backtest):
        page = of_backtest.page(subject)
    else:
        page = of_comparison.page(subject, {})
    return page
