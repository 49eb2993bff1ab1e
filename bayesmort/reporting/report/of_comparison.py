"""The report of a comparison between fits of the same data."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from bayesmort.plotting import style
from bayesmort.plotting.page import (
    Block,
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
from bayesmort.plotting.selection import literal
from bayesmort.reporting.report import convergence, record
from bayesmort.results.fit import Fit

_CLEAR = 2  # standard errors
_CLEAR_BIC = 10
_SCOPE = (
    "These scores are of the fitted years, and a flexible model can win them and forecast badly. "
    "Choose a forecaster by a backtest."
)
_MEANINGS = {
    "elpd": (
        "elpd is the log score of a cell that was left out, summed; higher is better. elpd_diff "
        "is the shortfall from the best, and dse its standard error. p counts effective "
        "parameters, and weight is the model's share in the best mixture."
    ),
    "bic": "A lower BIC is better. bic_diff is the excess over the best.",
}


def page(scores: pd.DataFrame, fits: Mapping[str, Any]) -> Page:
    """`scores` is what `compare` gave. Without the `fits` the page cannot describe them."""
    score = next((name for name in _MEANINGS if f"{name}_diff" in scores), None)
    if score is None or scores.empty:
        raise ValueError("This table is not a result of bm.compare, so it has no report.")
    scores = scores.sort_values(f"{score}_diff", kind="stable")
    members = [
        (str(name), one)
        for name, group in fits.items()
        for one in (group if isinstance(group, Sequence) else [group])
    ]
    findings = list(_findings(scores, members))
    verdict = f"{scores.index[0]} describes these data best."
    if worst(findings) == Level.BAD:
        verdict = "Do not rely on this ranking: it includes a bad fit."
    elif _close(scores):
        verdict = f"{scores.index[0]} ranks first, but not clearly."
    sections = {"Ranking": _ranking(scores, score), "Data": _data(members)}
    sections |= {"Models": _models(members)} if members else {}
    return Page(
        "Comparison of models",
        verdict,
        findings,
        {**sections, "Record": [facts(record.software())]},
    )


def _close(scores: pd.DataFrame) -> list[str]:
    rest = scores.iloc[1:]
    near = (
        rest["elpd_diff"] <= _CLEAR * rest["dse"]
        if "dse" in rest
        else rest["bic_diff"] < _CLEAR_BIC
    )
    return [str(name) for name in rest.index[near]]


def _findings(scores: pd.DataFrame, members: list[tuple[str, Any]]) -> Iterator[Finding]:
    margin = f"{_CLEAR} standard errors" if "dse" in scores else f"{_CLEAR_BIC} points of BIC"
    if close := _close(scores):
        fact = f"Within {margin} of the best: {', '.join(close)}."
        yield Finding(Level.CAUTION, fact, ("Prefer the simpler model, or run a backtest.",))
    else:
        yield Finding(Level.GOOD, f"No other model comes within {margin} of {scores.index[0]}.")
    for name, one in members:
        for found in convergence.findings(one) if isinstance(one, Fit) else ():
            yield found._replace(fact=f"{name}: {found.fact}")
    if not members:
        fact = "This page was made from the scores alone, so convergence was not checked."
        yield Finding(Level.CAUTION, fact, ("Give the report the fits by name instead.",))
    if "unreliable" in scores and (counts := scores["unreliable"]).any():
        listed = ", ".join(f"{name} {count}" for name, count in counts[counts > 0].items())
        fact = f"The score is too optimistic in some cells. Their numbers are: {listed}."
        yield Finding(Level.CAUTION, fact, ("Trust only differences that are far larger.",))


def _ranking(scores: pd.DataFrame, score: str) -> Iterator[Block]:
    yield table(scores.rename_axis("model").reset_index(), _MEANINGS[score], "{:.2f}")
    bars = f", with {_CLEAR} standard errors either way" * ("dse" in scores)
    yield picture(_shortfalls(scores, score), f"How far each model lies behind the best{bars}.")
    yield text(_SCOPE)


def _shortfalls(scores: pd.DataFrame, score: str) -> Figure:
    figure, ax = style.panel(None)
    figure.set_figheight(1.2 + 0.4 * len(scores))
    rows, errors = range(len(scores)), _CLEAR * scores["dse"] if "dse" in scores else None
    ax.errorbar(scores[f"{score}_diff"], rows, xerr=errors, fmt="o", color=style.colour(0))
    ax.axvline(0, color="0.6", lw=0.8)
    ax.set_yticks(rows, [literal(str(name)) for name in scores.index])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    style.finish(ax, f"Behind the best, in {'BIC' if score == 'bic' else score}", "")
    return figure


def _data(members: list[tuple[str, Any]]) -> Iterator[Block]:
    if not members:
        yield text("The scores alone do not say what data or models they are of.")
    for name, one in members:
        if name == members[0][0]:
            yield from record.of_data(one.data)


def _models(members: list[tuple[str, Any]]) -> Iterator[Block]:
    for name, one in members:
        hashed = {"Method": "classical estimate", "SHA-256 of the data": record.data_hash(one.data)}
        yield facts({"Name": name} | (record.of_fit(one) if isinstance(one, Fit) else hashed))
        yield code(str(one.model))
