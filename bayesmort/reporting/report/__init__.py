"""The report: one HTML file about a fit, a comparison or a backtest."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from bayesmort.data.text import FilePath
from bayesmort.evaluation.backtesting import Backtest
from bayesmort.evaluation.comparison import compare
from bayesmort.progress import quiet, step
from bayesmort.reporting.report import of_backtest, of_comparison, of_fit
from bayesmort.reporting.report.page import Page
from bayesmort.reporting.study import Study
from bayesmort.results.files import check_target
from bayesmort.results.fit import Fit


def report(
    subject: Fit | Mapping[str, Any] | pd.DataFrame | Backtest,
    path: FilePath,
    *,
    progress: bool = True,
    **options: Any,
) -> Path:
    """Write a self-contained HTML page that opens with a verdict, and return its path.

    Args:
        subject: A fit; fits by name, or the table that `bm.compare` made of them; or a backtest.
        progress: Whether to show progress.
        options: For a fit, `age` (65) and `interest` (0.03) for the annuity; `show`, the
            populations to draw, as in `{"country": ["NLD"]}`; and the arguments of `fit.forecast`,
            whose `seed` is by default the fit's. For fits by name, the `method` of `bm.compare`.
    """
    target = check_target(path)
    with quiet(not progress), step("Reporting"):
        _page(subject, options).write(target)
    return target


def _page(subject: Any, options: dict[str, Any]) -> Page:
    if isinstance(subject, Fit):
        page = of_fit.page(Study(subject, **options))
    elif isinstance(subject, Mapping):
        page = of_comparison.page(compare(subject, **options), subject)
    elif not isinstance(subject, Backtest | pd.DataFrame):
        raise TypeError(
            "report takes a result of model.fit(), fits by name, or a result of bm.compare or "
            f"bm.backtest; not this {type(subject).__name__}."
        )
    elif options:
        raise TypeError(f"{next(iter(options))}= does not apply to finished scores. Leave it out.")
    elif isinstance(subject, Backtest):
        page = of_backtest.page(subject)
    else:
        page = of_comparison.page(subject, {})
    return page
