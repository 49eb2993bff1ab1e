"""What `Relational` adds to a report: the experience study, and the league table of regions."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
import xarray as xr

from bayesmort.actuarial.summary import summarize
from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData
from bayesmort.models.relational import plots, populations
from bayesmort.models.relational.experience import fitted_experience, ranks
from bayesmort.models.relational.model import Relational
from bayesmort.plotting.labels import intervals
from bayesmort.plotting.model_report import ModelReport, ReportInputs, report_for
from bayesmort.plotting.page import Element, Finding, Level, picture, table, text
from bayesmort.plotting.selection import by_population, with_fewer_draws
from bayesmort.results.fit import Fit
from bayesmort.terms.field import Field

_DRAWS = 1000
_FEWEST_RANKED = 3


@report_for.register(Relational)
class RelationalReport(ModelReport[Relational]):
    def to_show(self, fit: Fit) -> Fit:
        """Let a study against a table with no scale be reported, with a caution that says so."""
        if self.model.common is not None or self.model.reference.projected:
            return fit
        model = replace(self.model, reference=replace(self.model.reference, projected=True))
        return Fit(model, fit.data, fit.idata, fit.diagnostics)

    def findings(self, fit: Fit) -> Iterator[Finding]:
        if self.model.common is None:
            yield Finding(
                Level.CAUTION,
                f"The reference is a standard table, and {self.model.reference.improvement}. The "
                "intervals leave out the uncertainty of the general trend.",
                ("To include it, give a fit of a national population as the reference.",),
            )

    def sections(self, inputs: ReportInputs) -> dict[str, Iterable[Element]]:
        return {"Experience": self._experience(inputs)}

    def remedies(self) -> list[str]:
        return ["a reference that is more like these populations", "further terms in the ratio"]

    def trend_fit(self, fit: Fit) -> Fit | None:
        """Return the reference's fit, since the small populations follow its trend."""
        return None if self.model.common is None else self.model.reference_fit(fit)

    def trend_terms(self) -> Sequence[Any]:
        return report_for(self.model.common).trend_terms()

    def field(self) -> Field | None:
        return next((term for term in self.model.terms if isinstance(term, Field)), None)

    def _experience(self, inputs: ReportInputs) -> Iterator[Element]:
        fit = with_fewer_draws(inputs.fit, _DRAWS)
        small = populations.without_reference(fit.data, self.model.label)
        caption = (
            "Each population's death rates as a ratio to the reference's: medians with 95% "
            "intervals. At ages without deaths the prior decides the ratio."
        )
        yield picture(plots.ratio(fit, **inputs.show), caption)
        if not small.observed.any():
            yield text("There is no exposure to study.")
            return
        yield text(
            "Expected deaths are the exposures times the reference's rates. Raw A/E has a Poisson "
            "95% interval, and fitted A/E a posterior one. The weight is the credibility of a "
            "row's deaths; the rest of its estimate comes from the reference and the other rows."
        )
        sex = [dim for dim in small.population_dims if dim == "sex"]
        groupings = {
            "In total": sex,
            "By band of five years of age": [*sex, "age"],
            "By year": [*sex, "year"],
            **{f"By {dim}": [*sex, dim] for dim in populations.dimensions(small)},
        }
        for title, by in groupings.items():
            yield table(_formatted(fitted_experience(fit, by), by), f"{title}.", "{:,.1f}")
        if inputs.life_expectancy is not None:
            yield from _league(inputs.life_expectancy, small)


def _formatted(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Return a result of `fitted_experience` with its ratios and their intervals as text."""
    formats = {
        "A/E": "{ratio:.1%} ({lower_95:.1%} to {upper_95:.1%})",
        "fitted A/E": "{fitted:.1%} ({fitted_lower_95:.1%} to {fitted_upper_95:.1%})",
        "weight": "{weight:.0%}",
    }
    columns = {name: rows.apply(form.format_map, axis="columns") for name, form in formats.items()}
    return rows[[*by, "actual", "expected"]].assign(**columns)


def _league(life_expectancy: xr.DataArray, small: MortalityData) -> Iterator[Element]:
    """Rank the small populations by their life expectancy in the last observed year."""
    dims = populations.dimensions(small)
    if len(dims) != 1 or small.deaths.sizes[dims[0]] < _FEWEST_RANKED:
        return
    dim = dims[0]
    year = small.years[-1]
    draws = life_expectancy.sel({"year": year, dim: small.deaths[dim].values})
    title = f"{draws.attrs['long_name']} in {year}"
    for sex, of_sex in by_population(draws.drop_vars("year"), (*SAMPLE, dim)):
        subject = f"{title} ({sex})" if sex else title
        yield picture(plots.league(of_sex, dim), f"{subject}: medians, with 80% and 95% intervals.")
        rank = summarize(ranks(of_sex, dim), [0.95]).set_index(dim)
        form = "{median:.0f} ({lower_95:.0f} to {upper_95:.0f})"
        columns = {"years": intervals(of_sex, [dim]), "rank": rank.apply(form.format_map, axis=1)}
        ordered = pd.DataFrame(columns).loc[rank["mean"].sort_values().index]
        yield table(ordered.reset_index(), "Life expectancies and ranks, with 95% intervals.")
