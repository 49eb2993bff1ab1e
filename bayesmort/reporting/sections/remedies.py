"""What to try when a check fails. Only options that the model takes, and lacks, are offered."""

from typing import Any

from bayesmort.reporting.model_reports import report_for

_LAST_RESORT = "Look for faults in the data on the map of residuals, and run a backtest."


def for_pattern(model: Any) -> str:
    """Return the advice for residuals that are correlated."""
    return _advice(report_for(model).remedies())


def for_scatter(model: Any) -> str:
    """Return the advice for deaths that scatter more than the model allows."""
    model_report = report_for(model)
    options = model_report.remedies()
    lacks_dispersion = model.observation.of_counts and not model.observation.parameters
    if model_report.has_likelihood_option and lacks_dispersion:
        options = ['likelihood="negative_binomial"', *options]
    return _advice(options)


def _advice(options: list[str]) -> str:
    return f"Try {', or '.join(options)}." if options else _LAST_RESORT
