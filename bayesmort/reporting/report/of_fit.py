"""The report of one fit."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import chain

import xarray as xr

from bayesmort import progress
from bayesmort.data.plausibility import count_warnings
from bayesmort.errors import ShockWarning
from bayesmort.models.shock_option import warn_of_an_outlying_end
from bayesmort.plotting.model_report import ModelReport, ReportInputs
from bayesmort.plotting.page import Element, Finding, Level, Page, code, picture, text, worst
from bayesmort.reporting import pandemic
from bayesmort.reporting.figures.field import covariance, field
from bayesmort.reporting.figures.fit import parameter_curves, parameters
from bayesmort.reporting.model_reports import report_for
from bayesmort.reporting.sections import (
    causes,
    convergence,
    excess,
    life_table,
    outlook,
    priors,
    record,
    valuation,
)
from bayesmort.reporting.sections.predictive import PredictiveChecks
from bayesmort.reporting.study import Study
from bayesmort.results.fit import Fit
from bayesmort.valuation.capital import Capital

_VERDICTS = {
    Level.GOOD: "This fit converged, and passed its checks.",
    Level.CAUTION: "This fit converged, but use its forecast with care.",
    Level.BAD: "This is a bad fit. Do not rely on its forecast.",
}


def page(study: Study, book: xr.Dataset | None = None, capital: Capital | None = None) -> Page:
    """Return the report of the study's fit. `book` is a result of `bm.value` to include."""
    fit = study.fit
    model_report = report_for(fit.model)
    inputs = _inputs(study)
    with progress.step("Checking the fit"):
        checks = PredictiveChecks(study)
    findings = [
        *convergence.findings(fit),
        *checks.findings(),
        *(list(pandemic.findings(fit)) or _outlying_end(fit)),
        *_data_findings(fit),
        *causes.findings(study),
        *outlook.findings(study),
        *model_report.findings(fit),
    ]
    # The answer comes first, and then the evidence for it.
    sections: dict[str, Iterable[Element]] = {}
    estimates: Iterable[Element] = _estimates_section(model_report, inputs)
    subject = "Mortality forecast"
    if not study.why_no_table:
        if model_report.leads_with_life_table:
            subject = "Life table"
            sections[subject] = life_table.section(study)
        else:
            estimates = chain(life_table.curve(study), estimates)
    sections["Forecast"] = outlook.section(study)
    if fit.data.causes:
        sections["Causes of death"] = causes.section(study)
    if study.excess:
        sections["Excess deaths"] = excess.section(study, study.excess)
    if book is not None:
        findings += valuation.findings(book)
        # A life table needs no caution about the pandemic, but a value rests on its forecast.
        findings += [one for one in pandemic.forecast_findings(fit) if one not in findings]
        sections["Valuation"] = valuation.section(book, capital)
    sections |= {
        **model_report.sections(inputs),
        "Data": _data_section(study),
        "Model": [code(str(fit.model)), text(f"Method: {fit.idata.attrs['method']}.")],
        "What the model found": estimates,
        "Predictive checks": checks.section(),
        "Convergence": convergence.section(fit),
        "Prior and posterior": priors.section(study),
        "Record": record.section(study),
    }
    title = f"{subject}: {str(fit.model).splitlines()[0]}"
    return Page(title, _VERDICTS[worst(findings)], findings, sections)


def _inputs(study: Study) -> ReportInputs:
    life_expectancy = study.measures.period_expectancies()[0] if study.measures else None
    return ReportInputs(study.fit, study.future, study.show, study.age, life_expectancy)


def _outlying_end(fit: Fit) -> Iterator[Finding]:
    """Yield a caution if the data end in a shock that the model ignores."""
    if "shock_probability" not in fit.idata["constant_data"]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ShockWarning)
            warn_of_an_outlying_end(fit.data, fit.model.observation)
        yield from (Finding(Level.CAUTION, str(warning.message)) for warning in caught)


def _data_findings(fit: Fit) -> Iterator[Finding]:
    for message in count_warnings(fit.data.deaths, fit.data.exposure):
        yield Finding(Level.CAUTION, f"In the data, {message}")


def _data_section(study: Study) -> Iterator[Element]:
    data = study.fit.data
    yield from record.describe_data(data)
    if data.sel(**study.show).deaths.size < data.deaths.size:
        labels = "; ".join(f"{k}: {', '.join(map(str, v))}" for k, v in study.show.items())
        yield text(
            f"Most pictures, and the table of priors, show only some populations ({labels}). To "
            "choose others, give bm.report the option show=. The verdict and the other tables "
            "cover all of them."
        )


def _estimates_section(model_report: ModelReport, inputs: ReportInputs) -> Iterator[Element]:
    if curves := parameter_curves(inputs.fit.posterior):
        figure = parameters(inputs.fit.sum_causes(), **inputs.show)
        caption = (
            "The model's terms over age, year or cohort, with 95% intervals. The section "
            '"Model" has the equation that they belong to.'
        )
        if any(str(name).startswith("common_") for name in curves):
            caption += (
                " A term whose name starts with common_ is shared by the populations, and the same "
                "name without it is each population's departure from that."
            )
        yield picture(figure, caption)
    if model_report.field():
        caption = (
            "The residual field, which is the pattern that the trend leaves over. After the dashed "
            "line its mean mostly fades, while each simulated future has new patches."
        )
        yield picture(field(inputs.future, **inputs.show), caption)
    yield from model_report.figures(inputs)
    if model_report.field_covariance():
        caption = (
            "The covariance of residuals that are some ages or years apart. The model describes it "
            "well if the dots lie in their bands."
        )
        yield picture(covariance(inputs.fit, **inputs.show), caption)
    if not len(inputs.fit.shock_years):
        searched = "shock_probability" in inputs.fit.constant_data
        yield text("No year was found to be a shock." if searched else "The model has no shocks.")
