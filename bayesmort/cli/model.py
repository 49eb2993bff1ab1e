"""The options that choose the model."""

import argparse
import re
from dataclasses import fields
from typing import Any

from bayesmort.cli import arguments

_DEFAULT = "dynamic-trend"
# Without --model, any of these options selects Lee-Carter, since the default model lacks them.
_LEE_CARTER_OPTIONS = ("likelihood", "innovations", "drift_years", "field", "robust")
# For each remaining option, the model that an error message suggests.
_SUGGESTED_MODEL = {
    "shocks": _DEFAULT,
    "target": "geometric-differences",
    "reference": "shape-invariant",
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--model", help=f"a model such as {_DEFAULT} (default), lee-carter, apc, m7 or li-lee")
    add(
        "--likelihood",
        help="how deaths vary: poisson, negative_binomial or binomial (default: the model's)",
    )
    add(
        "--innovations",
        help="the distribution of yearly changes: normal, student_t or nig (default: the model's)",
    )
    add(
        "--shocks",
        type=_shocks,
        metavar="2020,2021",
        help="years of temporary excess mortality, or auto",
    )
    kernels = "correlated residuals: exponential (default), matern, gneiting or stable"
    add("--field", nargs="?", const="exponential", metavar="KERNEL", help=kernels)
    add("--robust", action="store_true", default=None, help="downweight outlying cells")
    add(
        "--target",
        action="append",
        metavar="COUNTRY",
        help="a country for geometric-differences to forecast; repeatable",
    )
    reference_help = (
        "the reference country of shape-invariant or relational (default: all together); "
        "relational also takes a saved fit"
    )
    add("--reference", metavar="COUNTRY", help=reference_help)


def build(options: argparse.Namespace) -> tuple[str, Any]:
    """Return the model's name, with the reason for a default choice, and the model."""
    from bayesmort.catalog import by_name, load
    from bayesmort.models.relational.model import Relational
    from bayesmort.terms.field import Field

    settings = {name: getattr(options, name) for name in (*_LEE_CARTER_OPTIONS, *_SUGGESTED_MODEL)}
    settings = {name: value for name, value in settings.items() if value not in (None, "")}
    reasons = [_flag(name) for name in _LEE_CARTER_OPTIONS if name in settings]
    name = options.model or ("lee-carter" if reasons else _DEFAULT)
    for option in settings:
        if not _takes(by_name(name), option):
            raise ValueError(
                f"The model {name} has no {_flag(option)}. Leave it out, or choose a model that "
                f"has, such as --model {_SUGGESTED_MODEL.get(option, 'lee-carter')}."
            )
    settings.pop("drift_years", None)  # This option belongs to the forecast, not the model.
    if "field" in settings:
        settings["field"] = Field(settings["field"])
    if len(settings.get("target", ())) == 1:
        (settings["target"],) = settings["target"]
    if settings.get("reference", "").endswith(".nc") and isinstance(by_name(name), Relational):
        settings["reference"] = load(settings["reference"])
    model = by_name(name, **settings)
    if options.model:
        return name, model
    if reasons:
        return f"{name}, since the default, {_DEFAULT}, has no {reasons[0]}", model
    return f"{name} (the default)", model


def _takes(model: Any, option: str) -> bool:
    """Whether a command-line option applies to the model."""
    names = {field.name for field in fields(model) if field.init}
    if option == "drift_years" and "common" in names:
        return _takes(model.common, option)
    if option in ("innovations", "drift_years"):
        return not names.isdisjoint({"index", "innovations"})
    return option in names


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _shocks(text: str) -> str | list[int]:
    if text == "auto":
        return text
    spans = [
        arguments.span(part if "-" in part else f"{part}-{part}")
        for part in text.split(",")
        if re.fullmatch(r"\d{1,4}(-\d{1,4})?", part)
    ]
    if len(spans) <= text.count(","):
        raise argparse.ArgumentTypeError(f"{text!r} is not auto, or years such as 1918,2020-2021.")
    return [year for span in spans for year in range(span.start, span.stop + 1)]
