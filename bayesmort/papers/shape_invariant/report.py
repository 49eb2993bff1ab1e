"""What `ShapeInvariant` adds to a report."""

from collections.abc import Iterator

from bayesmort.papers.shape_invariant import plots
from bayesmort.papers.shape_invariant.model import ShapeInvariant
from bayesmort.plotting.model_report import ModelReport, ReportInputs, report_for
from bayesmort.plotting.page import Element, Finding, Level, picture, table, text
from bayesmort.results.fit import Fit


@report_for.register(ShapeInvariant)
class ShapeInvariantReport(ModelReport[ShapeInvariant]):
    def findings(self, fit: Fit) -> Iterator[Finding]:
        outliers = self.model.outliers(fit)
        if len(outliers):
            names = "; ".join(", ".join(map(str, row)) for row in outliers.index.to_frame().values)
            fact = f"These countries hardly follow the common curve: {names}."
            advice = "They have little weight in the curve. Forecast them with another model too."
            yield Finding(Level.CAUTION, fact, (advice,))

    def figures(self, inputs: ReportInputs) -> Iterator[Element]:
        # The first two figures show every country.
        labels = {dim: shown for dim, shown in inputs.show.items() if dim != "country"}
        caption = "The countries' indices, before and after alignment with the common curve."
        yield picture(plots.alignment(inputs.fit, **labels), caption)
        caption = "The parameters that map the common curve to each country's index."
        yield picture(plots.theta(inputs.fit, **labels), caption)
        for country in inputs.show["country"]:
            caption = f"The index of {country} against the common curve."
            yield picture(plots.curve(inputs.future, country, **labels), caption)
        outliers = self.model.outliers(inputs.fit)
        if len(outliers):
            caption = (
                "Outlying countries, with their median weight and scale. Both are usually near 1."
            )
            yield table(outliers.reset_index(), caption, "{:.2f}")
        else:
            yield text("No country is an outlier: all follow the common curve.")
