"""Write api.md from the docstrings of the public names."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import bayesmort as bm

# Of a model's or a part's methods, users need these. The others serve the library.
USERS_METHODS = {"build", "covariance", "fit", "mle", "outliers", "place", "sample_prior"}
USERS_METHODS |= {"ratio", "reference_fit", "simulate", "sum_of"}
# What a term of one's own may define.
TERMS_METHODS = {"priors", "design", "covariance", "mean", "basis", "labels"}
TERMS_METHODS |= {"observation", "transition", "innovation", "start"}
BASES = (bm.StaticTerm, bm.DynamicTerm)
# Users get these from a call, and build the others themselves.
RETURNED = ("Backtest", "Capital", "Estimate", "Fit", "Forecast")
RESULTS = (*RETURNED, "MortalityData", "MortalityTable")


def arguments(function: object) -> str:
    """Without annotations, whose text differs between versions of Python."""
    shown, starred = [], False
    for one in inspect.signature(function).parameters.values():
        starred |= one.kind is one.VAR_POSITIONAL
        if one.kind is one.KEYWORD_ONLY and not starred:
            shown, starred = [*shown, "*"], True
        stars = {one.VAR_POSITIONAL: "*", one.VAR_KEYWORD: "**"}.get(one.kind, "")
        simple = isinstance(one.default, str | int | float | tuple | None)
        default = "" if one.default is one.empty else f"={one.default!r}" if simple else "=..."
        shown += [stars + one.name + default] * (one.name != "self")
    return f"({', '.join(shown)})"


def described(thing: object) -> str:
    """The docstring, with its lists of arguments and attributes as Markdown lists."""
    text = re.sub(r"\n {8,}", " ", inspect.getdoc(thing) or "")
    text = re.sub(r"^(Args|Attributes|Returns):\n", r"\1:\n\n", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}([\w, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    return re.sub(r"^ {4}", "", text, flags=re.MULTILINE)


def entries(name: str, thing: object, depth: int = 2) -> Iterator[str]:
    is_callable = inspect.isfunction(thing) or name.split(".")[-1] not in RETURNED
    plain = inspect.isclass(thing) and ("__init__" not in vars(thing))
    call = arguments(thing) if callable(thing) and is_callable and not plain else ""
    yield f"{'#' * depth} `{name}{call}`\n\n{described(thing)}".rstrip()
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from entries(f"{name}.{member}", getattr(thing, member), 3)
    elif inspect.isclass(thing):
        # The grammar's class stands for what all models inherit.
        owners = thing.__mro__ if thing in (bm.AgePeriodCohort, *BASES) else [thing]
        for member in sorted({key for owner in owners for key in vars(owner)}):
            value = inspect.getattr_static(thing, member)
            wanted = member in USERS_METHODS or (thing.__name__ in RESULTS and member[0] != "_")
            if issubclass(thing, BASES):
                wanted = thing in BASES and member in TERMS_METHODS
            if wanted and isinstance(value, property | cached_property):
                yield f"### `{thing.__name__}.{member}`\n\n{described(value)}".rstrip()
            elif wanted and callable(value):
                yield from entries(f"{thing.__name__}.{member}", getattr(thing, member), 3)


def page() -> str:
    names = sorted(bm.__all__, key=str.lower)
    parts = [entry for name in names for entry in entries(f"bm.{name}", getattr(bm, name))]
    preface = "Made from the docstrings by `python docs/api.py`. Only these names are public."
    return "\n\n".join(["# API reference", preface, *parts]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page())
