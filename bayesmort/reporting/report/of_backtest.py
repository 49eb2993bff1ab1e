"""The report of a backtest."""

from collections.abc import Iterator

import pandas as pd

from bayesmort.evaluation.backtesting import CASE, CELL, Backtest
from bayesmort.plotting.page import Element, Finding, Level, Page, facts, picture, table, text
from bayesmort.reporting.figures.backtest import calibration, skill
from bayesmort.reporting.sections import record

# Outcomes are so correlated that a calibrated model's coverage strays far from 95%.
_LEAST_COVERAGE = 0.85
_COLUMNS = {
    "crps": "CRPS",
    "log_score": "log score",
    "cover_80": "inside 80%",
    "cover_95": "inside 95%",
    "bias": "bias",
    "life_crps": "life CRPS",
    "life_cover_95": "life inside 95%",
}
_MEANINGS = (
    "Each model was fitted up to a past year, called the origin, and its forecast was compared "
    "with what followed. The continuous ranked probability score (CRPS) is the error in log death "
    "rates, so 0.05 is like an error of 5%, and lower is better. The log score is the log "
    'probability of the observed deaths, and higher is better. "Inside 95%" is the share of '
    "outcomes that lay within the 95% interval. A positive bias means that too many deaths were "
    'forecast. The columns that start with "life" score life expectancy, whose CRPS is in years.'
)


def page(backtest: Backtest) -> Page:
    scores = backtest.scores
    setting = {
        "Populations": "; ".join(scores["population"].unique()),
        "Last fitted years": ", ".join(map(str, scores["origin"].unique())),
        "Cells scored": f"{len(backtest.cells[CELL].drop_duplicates()):,}",
        "Seed": backtest.seed,
    }
    sections = {
        "Scores": _scores(backtest),
        "Each forecast": _cases(backtest),
        "Record": [facts(setting | record.software())],
    }
    findings = list(_findings(backtest))
    return Page("Backtest of mortality forecasts", _verdict(backtest), findings, sections)


def _verdict(backtest: Backtest) -> str:
    crps = backtest.cells.pivot(index=CELL, columns="model", values="crps").dropna()
    if backtest.cells.empty:
        return "Every fit failed, so this backtest shows nothing."
    if crps.empty:
        return "The models share no forecast, so they cannot be ranked."
    if len(crps.columns) == 1:
        return f"Only {crps.columns[0]} was scored, so there is no ranking."
    # Only forecasts that all models made count, so a model gains nothing by failing a hard case.
    means = crps.groupby(["population", "origin"]).mean().mean()
    return f"{means.idxmin()} had the smallest error on the forecasts that all models made."


def _findings(backtest: Backtest) -> Iterator[Finding]:
    for name, row in backtest.summary.iterrows():
        if row["failed"]:
            fact = f"{name}: {row['failed']:.0f} of its forecasts failed, and are not in its means."
            advice = 'The section "Each forecast" gives the reasons.'
            yield Finding(Level.CAUTION if row["cases"] else Level.BAD, fact, (advice,))
        if unconverged := row["cases"] - row["converged"]:
            fact = f"{name}: the fit did not converge for {unconverged:.0f} of its forecasts."
            yield Finding(Level.CAUTION, fact, ("Run the backtest again with more draws.",))
        if row["cases"]:
            fact = f"{name}: its 95% intervals held {row['cover_95']:.0%} of the outcomes."
            if row["cover_95"] >= _LEAST_COVERAGE:
                yield Finding(Level.GOOD, fact)
            else:
                yield Finding(Level.CAUTION, fact, ("They are too narrow for measuring risk.",))


def _scores(backtest: Backtest) -> Iterator[Element]:
    if backtest.cells.empty:
        yield text("There are no scores.")
        return
    yield text(_MEANINGS)
    yield _score_table(
        backtest.summary, "Each model's mean scores over the populations and origins."
    )
    caption = "How often intervals held the outcome. Below the diagonal they are too narrow."
    yield picture(calibration(backtest), caption)
    yield picture(skill(backtest), "The error by horizon and by age.")
    if not backtest.cause_cells.empty:
        caption = "The scores of each cause of death. The other tables score all causes together."
        yield _score_table(backtest.by_cause, caption)


def _score_table(scores: pd.DataFrame, caption: str) -> Element:
    """Return a table of the main scores, without those that the data did not allow."""
    shown = scores.reindex(columns=list(_COLUMNS)).dropna(axis="columns", how="all")
    return _table(shown.reset_index(), caption)


def _table(rows: pd.DataFrame, caption: str) -> Element:
    """Return a table with the scores' names in words, and the coverages as percentages."""
    coverages = rows.filter(like="cover_").map("{:.1%}".format, na_action="ignore")
    return table(rows.assign(**coverages).rename(columns=_COLUMNS), caption, "{:.4f}")


def _cases(backtest: Backtest) -> Iterator[Element]:
    scores = backtest.scores
    failed = scores["error"] != ""
    if not failed.all():
        rows = scores.loc[~failed, [*CASE, "crps", "cover_95"]]
        rows["converged"] = scores["ok"].map({True: "yes", False: "no"})
        yield _table(rows, "The scores of each forecast. The origin is its last fitted year.")
    if failed.any():
        yield table(scores.loc[failed, [*CASE, "error"]], "The forecasts that failed.")
