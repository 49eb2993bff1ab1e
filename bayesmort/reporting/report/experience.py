"""The experience study of a relational fit, and the league table of its regions."""

from collections.abc import Iterator

import pandas as pd

from bayesmort import plot
from bayesmort.actuarial.summary import summarize
from bayesmort.data.draws import SAMPLE
from bayesmort.evaluation.experience import experience, ranks
from bayesmort.models.relational import populations
from bayesmort.models.relational.model import Relational
from bayesmort.plotting.page import Block, Finding, Level, picture, table, text
from bayesmort.plotting.selection import by_population, with_fewer_draws
from bayesmort.reporting.measures import intervals
from bayesmort.reporting.study import Study

_DRAWS = 1000
_FEWEST_RANKED = 3


def findings(study: Study, model: Relational) -> Iterator[Finding]:
    if model.common is None:
        yield Finding(
            Level.CAUTION,
            f"The reference is a standard table, and {model.reference.improvement}. The intervals "
            "hold none of the doubt about the general trend.",
            ("For that, give a fit of a nation as the reference.",),
        )


def section(study: Study, model: Relational) -> Iterator[Block]:
    fit = with_fewer_draws(study.fit, _DRAWS)
    small = populations.small(fit.data, model.label)
    caption = "Medians with 95% intervals. At ages without deaths the ratio is the prior's."
    yield picture(plot.ratio(fit, **study.show), caption)
    if not small.observed.any():
        yield text("There is no exposure to study.")
        return
    yield text(
        "Expected deaths are the exposures at the reference's rates. Raw A/E has Poisson's 95% "
        "interval, and the fitted one the posterior's. The weight is the credibility that a row's "
        "own deaths earned; the rest comes from the reference and from the other rows."
    )
    sexes = [dim for dim in small.population_dims if dim == "sex"]
    tables = {"In all": sexes, "By band of five years of age": [*sexes, "age"]}
    tables["By year"] = [*sexes, "year"]
    tables |= {f"By {dim}": [*sexes, dim] for dim in populations.along(small)}
    for title, by in tables.items():
        yield table(_shown(experience(fit, by), by), f"{title}.", "{:,.1f}")
    yield from _league(study, model)


def _shown(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    forms = {
        "A/E": "{ratio:.1%} ({lower_95:.1%} to {upper_95:.1%})",
        "fitted A/E": "{fitted:.1%} ({fitted_lower_95:.1%} to {fitted_upper_95:.1%})",
        "weight": "{weight:.0%}",
    }
    words = {name: rows.apply(form.format_map, axis="columns") for name, form in forms.items()}
    return rows[[*by, "actual", "expected"]].assign(**words)


def _league(study: Study, model: Relational) -> Iterator[Block]:
    small = populations.small(study.fit.data, model.label)
    dims = populations.along(small)
    if not study.measures or len(dims) != 1 or small.deaths.sizes[dims[0]] < _FEWEST_RANKED:
        return
    (dim,), year = dims, small.years[-1]
    draws = study.measures.period_expectancies()[0].sel(
        {"year": year, dim: small.deaths[dim].values}
    )
    title = f"{draws.attrs['long_name']} in {year}"
    for name, part in by_population(draws.drop_vars("year"), (*SAMPLE, dim)):
        caption = f"{title}{f' ({name})' if name else ''}: medians, with 80% and 95% intervals."
        yield picture(plot.league(part, dim), caption)
        places = summarize(ranks(part, dim), [0.95]).set_index(dim)
        form = "{median:.0f} ({lower_95:.0f} to {upper_95:.0f})"
        rows = {"years": intervals(part, [dim]), "rank": places.apply(form.format_map, axis=1)}
        ordered = pd.DataFrame(rows).loc[places["mean"].sort_values().index]
        yield table(ordered.reset_index(), "The same with their ranks, and 95% intervals of both.")
