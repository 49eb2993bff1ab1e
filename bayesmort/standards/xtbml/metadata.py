"""What an XTbML file's name, descriptions and kind of content say about its values."""

import re
from collections.abc import Iterable

import xarray as xr

from bayesmort.data.labels import sexes_in
from bayesmort.errors import DataError
from bayesmort.standards.xtbml.document import Document

# The format's codes for kinds of content.
_SCALE = "22"
_ACCIDENTS = "77"
_POPULATIONS = {"57", "84"}
_INSURED_LIVES = {"4", "83", "85"}
_LAPSES_AND_CLAIMS = {"5", "8", "14", "18", "50", "80", "82", "86"}

_OTHER_EVENTS = re.compile(r"(?i)\b(remarriage|plus waiver|plus disability|factors)\b")
_BY_BIRTH = re.compile(r"(?i)\b(generation|cohort)( life)? table|\byears? of birth|\bbirth year")
_FALLS = r"(?i)\b{}\b[^.]{{0,80}}\b(decrease|reduction|fall|decline)"
_FORMULA = re.compile(r"\be\^|\bexp ?[(\[]")
# Published scales have up to a quarter of their rates negative, in years when mortality rose.
_MOST_NEGATIVE = 0.5


def is_scale(document: Document) -> bool:
    return document.code == _SCALE or document.kind == "projection scale"


def check_content(document: Document) -> None:
    """Refuse a file that holds neither deaths from all causes nor yearly improvements."""
    if is_scale(document):
        if _FORMULA.search(document.comments):
            raise DataError(
                f"{document.file} holds the trend of an exponential formula, and not yearly falls "
                "in q. Work out q by age and year with the formula in its comments, and give that "
                "to bm.MortalityTable."
            )
        return
    if document.code == _ACCIDENTS:
        content = "accidental deaths only"
    elif document.code in _LAPSES_AND_CLAIMS:
        content = document.kind
    elif named := _OTHER_EVENTS.search(document.name):
        content = f"more or less than deaths: its name says {named[0]!r}"
    else:
        return
    raise DataError(
        f"{document.file} is a table of {content}. Give one of mortality from all causes, or a "
        "scale."
    )


def sex_in(texts: Iterable[str]) -> str | None:
    """Return the sex in the first of the texts that names any, or None if that names both."""
    sexes = next(filter(None, map(sexes_in, texts)), set())
    return sexes.pop() if len(sexes) == 1 else None


def is_by_year_of_birth(document: Document) -> bool:
    return bool(_BY_BIRTH.search(f"{document.name} {document.description}"))


def age_basis(document: Document) -> str:
    """Return what the table's ages mean: "exact", "last" birthday or "next" birthday.

    Insurers' tables by age last birthday follow policy years, which start on average half a year
    after the birthday. Pension and population tables use the same words for the year from one
    birthday to the next, which starts at the exact age. So does age nearest birthday, on average.
    """
    if document.code in _POPULATIONS:
        return "exact"
    if re.search(r"\bALB\b|(?i:last birthday)", document.name):
        return "last"
    if re.search(r"\bA(XB|NX)\b|(?i:next birthday)", f"{document.name} {document.description}"):
        return "next"
    if document.code in _INSURED_LIVES and "last birthday" in document.description.lower():
        raise DataError(
            f"{document.file} is an insurer's table by age last birthday, which can mean two "
            "things. Give age_basis='last' if its q are for policy years, or age_basis='exact' if "
            "they run from one birthday to the next."
        )
    return "exact"


def sign_of_improvement(document: Document, rates: xr.DataArray) -> str:
    """Return whether a fall in mortality is "positive" or "negative" in this scale."""
    if (rates < 0).sum() <= _MOST_NEGATIVE * (rates != 0).sum():
        return "positive"
    stated = [s for s in ("positive", "negative") if re.search(_FALLS.format(s), document.comments)]
    if len(stated) != 1:
        raise DataError(
            f"{document.file} is a scale whose rates are mostly negative, and it does not say what "
            "that means. Give improvement='negative' if they are falls in mortality, or "
            "improvement='positive' if mortality really rises."
        )
    return stated[0]
