"""The report of a comparison between fits of the same data."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bayesmort.plotting import style
from bayesmort.plotting.labels import escape_label
from bayesmort.plotting.page import (
    Element,
    Finding,
    Level,
    Page,
    code,
    facts,
    picture,
    table,
    text,
    worst,
)
from bayesmort.reporting import pandemic
from bayesmort.reporting.sections import convergence, record
from bayesmort.results.fit import Fit

# A model is clearly behind the best beyond this many standard errors, or points of BIC.
_CLEAR_ERRORS = 2
_CLEAR_BIC = 10
_SCOPE = (
    "These scores describe only the fitted years. A flexible model can score best here and still "
    "forecast badly, so use a backtest to choose a model for forecasting."
)
_MEANINGS = {
    "elpd": (
        "elpd measures how well a model predicts each cell from the others, and higher is better. "
        "se is its standard error. elpd_diff is the shortfall from the best model, and dse is the "
        "standard error of that. p is the effective number of parameters, weight is the model's "
        "share in the best mixture, and unreliable counts the cells whose score is too optimistic."
    ),
    "bic": (
        "bic is the Bayesian information criterion, and lower is better. It weighs the "
        "log-likelihood, loglik, against the number of parameters. bic_diff is the excess over the "
        "best model, and weight is the model's approximate probability among these."
    ),
}


def page(scores: pd.DataFrame, fits: Mapping[str, Any]) -> Page:
    """Return the report of `scores`, a result of `compare`. The `fits` by name may be empty."""
    score = next((name for name in _MEANINGS if f"{name}_diff" in scores), None)
    if score is None or scores.empty:
        raise ValueError("This table is not a result of bm.compare, so it has no report.")
    scores = scores.sort_values(f"{score}_diff", kind="stable")
    members = [
        (str(name), result)
        for name, group in fits.items()
        for result in (group if isinstance(group, Sequence) else [group])
    ]
    findings = list(_findings(scores, members))
    verdict = f"{scores.index[0]} describes these data best."
    if worst(findings) == Level.BAD:
        verdict = "Do not rely on this ranking: it includes a bad fit."
    elif _close_to_best(scores):
        verdict = f"{scores.index[0]} ranks first, but not clearly."
    sections = {"Ranking": _ranking(scores, score), "Data": _data(members)}
    if members:
        sections["Models"] = _models(members)
    return Page(
        "Comparison of models",
        verdict,
        findings,
        {**sections, "Record": [facts(record.software())]},
    )


def _close_to_best(scores: pd.DataFrame) -> list[str]:
    """Return the names of the models that are not clearly behind the best."""
    rest = scores.iloc[1:]
    near = (
        rest["elpd_diff"] <= _CLEAR_ERRORS * rest["dse"]
        if "dse" in rest
        else rest["bic_diff"] < _CLEAR_BIC
    )
    return [str(name) for name in rest.index[near]]


def _findings(scores: pd.DataFrame, members: list[tuple[str, Any]]) -> Iterator[Finding]:
    margin = f"{_CLEAR_ERRORS} standard errors" if "dse" in scores else f"{_CLEAR_BIC} BIC points"
    if close := _close_to_best(scores):
        fact = f"These models are within {margin} of the best: {', '.join(close)}."
        yield Finding(Level.CAUTION, fact, ("Prefer the simpler model, or run a backtest.",))
    else:
        yield Finding(Level.GOOD, f"No other model comes within {margin} of the best.")
    for name, result in members:
        if isinstance(result, Fit):
            found = [*convergence.findings(result), *pandemic.findings(result)]
        else:
            found = list(pandemic.model_findings(result.model, result.data))
        for finding in found:
            yield finding._replace(fact=f"{name}: {finding.fact}")
    if not members:
        fact = (
            "This page was made from the scores alone. So it does not check that the fits "
            "converged, or that they keep the pandemic out of their trends."
        )
        yield Finding(Level.CAUTION, fact, ("Give the report the fits by name instead.",))
    if "unreliable" in scores and (counts := scores["unreliable"]).any():
        listed = ", ".join(f"{count} for {name}" for name, count in counts[counts > 0].items())
        fact = f"The score is too optimistic in some cells: {listed}."
        yield Finding(
            Level.CAUTION, fact, ("Trust only differences far larger than their errors.",)
        )


def _ranking(scores: pd.DataFrame, score: str) -> Iterator[Element]:
    yield table(scores.rename_axis("model").reset_index(), _MEANINGS[score], "{:.2f}")
    bars = f", with {_CLEAR_ERRORS} standard errors either way" if "dse" in scores else ""
    yield picture(_shortfalls(scores, score), f"How far each model lies behind the best{bars}.")
    yield text(_SCOPE)


def _shortfalls(scores: pd.DataFrame, score: str) -> Figure:
    figure, ax = style.panel(None)
    figure.set_figheight(1.2 + 0.4 * len(scores))
    rows = range(len(scores))
    errors = _CLEAR_ERRORS * scores["dse"] if "dse" in scores else None
    ax.errorbar(scores[f"{score}_diff"], rows, xerr=errors, fmt="o", color=style.colour(0))
    ax.axvline(0, color="0.6", lw=0.8)
    ax.set_yticks(rows, [escape_label(str(name)) for name in scores.index])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    style.finish(ax, f"Behind the best, in {'BIC' if score == 'bic' else score}", "")
    return figure


def _data(members: list[tuple[str, Any]]) -> Iterator[Element]:
    if not members:
        yield text("The scores alone do not say which data or models they describe.")
    for name, result in members:
        if name == members[0][0]:
            yield from record.describe_data(result.data)


def _models(members: list[tuple[str, Any]]) -> Iterator[Element]:
    for name, result in members:
        hashed = {
            "Method": "classical estimate",
            "SHA-256 of the data": record.data_hash(result.data),
        }
        yield facts(
            {"Name": name} | (record.fit_facts(result) if isinstance(result, Fit) else hashed)
        )
        yield code(str(result.model))
