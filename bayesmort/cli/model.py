"""The options that choose the model."""

import argparse
import re
from dataclasses import fields
from typing import Any

from bayesmort.cli import arguments

_DEFAULT = "dynamic-trend"
# With no --model, these choose Lee-Carter, since the default model has none of them.
_OF_LEE_CARTER = ("likelihood", "innovations", "drift_years", "field", "robust")
_OTHERS = {"shocks": _DEFAULT, "target": "geometric-differences", "reference": "shape-invariant"}


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--model", help=f"such as {_DEFAULT} (default), lee-carter, apc, m7 or li-lee")
    add("--likelihood", help="poisson, negative_binomial or binomial (default: the model's)")
    add("--innovations", help="normal, student_t or nig (default: the model's)")
    add("--shocks", type=_shocks, metavar="2020,2021", help="years with a passing effect, or auto")
    kernels = "correlated residuals: exponential (default), matern, gneiting or stable"
    add("--field", nargs="?", const="exponential", metavar="KERNEL", help=kernels)
    add("--robust", action="store_true", default=None, help="keep wild cells from moving the fit")
    add("--target", action="append", metavar="COUNTRY", help="of geometric-differences; repeatable")
    whose = (
        "of shape-invariant or relational (default: all); for relational, a saved fit's file too"
    )
    add("--reference", metavar="COUNTRY", help=whose)


def build(options: argparse.Namespace) -> tuple[str, Any]:
    """The model, and words that say which it is."""
    from bayesmort.catalog import by_name, load
    from bayesmort.models.relational.model import Relational
    from bayesmort.terms.field import Field

    given = {name: getattr(options, name) for name in (*_OF_LEE_CARTER, *_OTHERS)}
    given = {name: value for name, value in given.items() if value not in (None, "")}
    reasons = [_flag(name) for name in _OF_LEE_CARTER if name in given]
    name = options.model or ("lee-carter" if reasons else _DEFAULT)
    for option in given:
        if not _takes(by_name(name), option):
            raise ValueError(
                f"The model {name} has no {_flag(option)}. Leave it out, or choose a model that "
                f"has, such as --model {_OTHERS.get(option, 'lee-carter')}."
            )
    given.pop("drift_years", None)  # which is the forecast's
    if "field" in given:
        given["field"] = Field(given["field"])
    if len(given.get("target", ())) == 1:
        (given["target"],) = given["target"]
    if given.get("reference", "").endswith(".nc") and isinstance(by_name(name), Relational):
        given["reference"] = load(given["reference"])
    why = f", since the default, {_DEFAULT}, has no {reasons[0]}" if reasons else " (the default)"
    return name + why * (not options.model), by_name(name, **given)


def _takes(model: Any, option: str) -> bool:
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
