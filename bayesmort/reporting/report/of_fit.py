"""The report of one fit."""

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import xarray as xr

from bayesmort import plot, progress
from bayesmort.actuarial.summary import summarize
from bayesmort.data.plausibility import doubts
from bayesmort.errors import ShockWarning
from bayesmort.models.relational.model import Relational
from bayesmort.models.shock_option import warn_of_an_outlying_end
from bayesmort.papers.geometric.model import GeometricDifferences
from bayesmort.papers.shape_invariant.model import ShapeInvariant
from bayesmort.plotting.page import Block, Finding, Level, Page, code, picture, table, text, worst
from bayesmort.reporting.field_plots import has_field
from bayesmort.reporting.report import convergence, experience, outlook, priors, record, valuation
from bayesmort.reporting.report.predictive import Checks
from bayesmort.reporting.study import Study
from bayesmort.results.fit import Fit
from bayesmort.valuation.capital import Capital

_VERDICTS = {
    Level.GOOD: "This fit converged, and passed its checks.",
    Level.CAUTION: "This fit converged, but use its forecast with care.",
    Level.BAD: "This is a bad fit. Do not rely on its forecast.",
}


def page(study: Study, book: xr.Dataset | None = None, capital: Capital | None = None) -> Page:
    with progress.step("Checking the fit"):
        fit, checks = study.fit, Checks(study)
    findings = [*convergence.findings(fit), *checks.findings(), *_data_findings(fit)]
    findings += outlook.findings(study)
    # The answer comes first, and then the evidence for it.
    sections: dict[str, Iterable[Block]] = {"Forecast": outlook.section(study)}
    if book is not None:
        findings += valuation.findings(book)
        sections["Valuation"] = valuation.section(book, capital)
    if isinstance(fit.model, Relational):
        findings += experience.findings(study, fit.model)
        sections["Experience"] = experience.section(study, fit.model)
    sections |= {
        "Data": _data(study),
        "Model": [code(str(fit.model)), text(f"Method: {fit.idata.attrs['method']}.")],
        "What the model found": _pictures(study),
        "Predictive checks": checks.section(),
        "Convergence": convergence.section(fit),
        "Prior and posterior": priors.section(study),
        "Record": record.of_study(study),
    }
    title = f"Mortality forecast: {str(fit.model).splitlines()[0]}"
    return Page(title, _VERDICTS[worst(findings)], findings, sections)


def _data_findings(fit: Fit) -> Iterator[Finding]:
    if "shock_probability" not in fit.idata["constant_data"]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ShockWarning)
            warn_of_an_outlying_end(fit.data, fit.model.observation)
        yield from (Finding(Level.CAUTION, str(warning.message)) for warning in caught)
    if isinstance(fit.model, ShapeInvariant) and len(outliers := fit.model.outliers(fit)):
        names = "; ".join(", ".join(map(str, row)) for row in outliers.index.to_frame().values)
        advice = "They count for little in the curve. Forecast them with another model as well."
        yield Finding(Level.CAUTION, f"These hardly follow the common curve: {names}.", (advice,))
    for doubt in doubts(fit.data.deaths, fit.data.exposure):
        yield Finding(Level.CAUTION, f"In the data, {doubt}")


def _data(study: Study) -> Iterator[Block]:
    data = study.fit.data
    yield from record.of_data(data)
    if data.sel(**study.show).deaths.size < data.deaths.size:
        labels = "; ".join(f"{k} {', '.join(map(str, v))}" for k, v in study.show.items())
        yield text(
            f"Pictures of single populations, and the priors' table, are of: {labels}. Choose "
            "others with the report's show=. The verdict and the other tables cover all."
        )


def _pictures(study: Study) -> Iterator[Block]:
    fit, future, show = study.fit, study.future, study.show
    yield picture(plot.parameters(fit, **show), "The parameters, with 95% intervals.")
    if has_field(fit.model):
        caption = "The field. After the dashed line its mean fades, while its simulations go on."
        yield picture(plot.field(future, **show), caption)
    if isinstance(fit.model, GeometricDifferences):
        caption = "Differences from the group: observed up to the dashed line, then their mean."
        yield picture(plot.differences(future, **show), caption)
        cohort = plot.cohort(future, study.age, int(fit.data.years[-1]), **show)
        yield picture(cohort, "One cohort's difference from the group. Dots are observed.")
        yield picture(plot.transform(fit, **show), "On the right, dots should follow the line.")
    if has_field(fit.model) or isinstance(fit.model, GeometricDifferences):
        caption = "The residuals' covariance. The kernel suits them if dots keep to their bands."
        yield picture(plot.covariance(fit, **show), caption)
    if isinstance(fit.model, ShapeInvariant):
        yield from _shapes(study, fit.model)
    yield from _shocks(fit)


def _shapes(study: Study, model: ShapeInvariant) -> Iterator[Block]:
    others: dict[str, Any] = {k: v for k, v in study.show.items() if k != "country"}
    yield picture(plot.alignment(study.fit, **others), "The countries' indices, and their curve.")
    yield picture(plot.theta(study.fit, **others), "How each country travels the curve.")
    for country in study.show["country"]:
        caption = f"The index of {country} against the common curve."
        yield picture(plot.curve(study.future, country, **others), caption)
    if len(outliers := model.outliers(study.fit)):
        caption = "Outlying countries, with their median weight and scale. Both are usually near 1."
        yield table(outliers.reset_index(), caption, "{:.2f}")
    else:
        yield text("No country is an outlier: all follow the common curve.")


def _shocks(fit: Fit) -> Iterator[Block]:
    if "shock" not in fit.posterior:
        sought = "shock_probability" in fit.idata["constant_data"]
        yield text("No year was found to be a shock." if sought else "The model has no shocks.")
        return
    excess = summarize(fit.excess_deaths().sum("age"), [0.95]).drop(columns="mean")
    names = {"median": "excess deaths", "lower_95": "2.5%", "upper_95": "97.5%"}
    caption = (
        "Shock years, whose effect is kept out of the trend. A doubtful one has none in some draws."
    )
    yield table(excess.rename(columns=names), caption, "{:,.0f}")
