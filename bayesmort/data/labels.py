"""Labels of age groups, periods and sexes, and the grids that they imply."""

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayesmort.data.cells import canonical, title_words
from bayesmort.data.limits import LONGEST_RECORD, OLDEST_AGE
from bayesmort.errors import DataError

GRID = ("age", "year")
# What to add to a whole age for the mean exact age, if it is the age at the last or next birthday.
AGE_OFFSETS = {"exact": 0.0, "last": 0.5, "next": -0.5}
_SPAN = re.compile(r"(\d{1,9})(?:\.0*)?(?:\s*(\+)|\s*[-\u2013]\s*(\d{1,9}))?", re.ASCII)
# Applied in turn, these rewrite statistical offices' age labels to the form 5, 5-9 or 85+.
_AGE_WORDING = [
    (r"^(?:infants?|(?:(?:in|on) )?(?:the )?(?:1st|first) year(?: of life)?)$", "0"),
    (r" ?-? ?j.hrige$| \Wr$| a\Wos?$", ""),  # A file saved again may have lost its accents.
    (r"^(?:y(?=[ \d])|x(?=\d)|aged?s?|from) ?", ""),
    (r" ?(?<![a-z])(?:years?|yrs?|y|år|ans?|años?|anni|jahre?|jaar)\b(?: old| of age)?", ""),
    (r"(?<=\d) ?(?:to|t|--|[\u2010-\u2015\u2212]) ?(?=\d)", "-"),
    (r"^(\d\d?) (\d\d?)$|^(1\d\d) (1\d\d)$", r"\1\3-\2\4"),  # 5_9, after normalising
    (r" ?(?:(?:and|or|&) (?:over|older|above|more|up)|plus|et plus|ou plus|und .lter|y m.s)$", "+"),
    (r" ?(?:und mehr|oder mehr|e pi.|e oltre|of ouder|en ouder|o m.s)$", "+"),
    (r"^(?:>=|≥|ge) ?(\d+)$|^\[(\d+), ?inf[)\]]$", r"\1\2+"),
    (
        r"^(?:<|under|less than|lt|unter|moins de?|menos de) ?(\d{1,3})$",
        lambda found: f"0-{int(found[1]) - 1}",
    ),
    (r"^(\d+) (?:to under|bis unter|tot) (\d+)$", r"[\1,\2)"),
    (r"^\[(\d+), ?(\d{1,3})\)$", lambda found: f"{found[1]}-{int(found[2]) - 1}"),
]
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d+/\d+/\d+|\d+[-. ]+[a-z]{3}|[a-z]{3}[-. ]+\d+")
SEXES = {
    name: sex
    for sex, names in {
        "female": "female,females,f,w,women,woman,girls,femmes,mujeres,weiblich,frauen,kvinnor,"
        "vrouwen",
        "male": "male,males,m,men,man,boys,hommes,hombres,männlich,männer,män,mannen",
        "total": "total,t,b,both,both sexes,all,persons,all persons,insgesamt,totalt,totaal",
    }.items()
    for name in names.split(",")
}
_BOTH_SEXES = re.compile(r"(?i)\bblend|\bunisex|\bboth sexes|\d ?% ?(fe)?male")
# One letter is a sex only at the end of a name such as `mxM.txt`.
_SEX_AS_A_LETTER = re.compile(r"\b(?:deaths|mx|exposures?|pop|population) ([fm])(?: [a-z]{2,4})?$")
TOTAL = re.compile(
    r"(grand |sub)?totals?:?|tot|sum|all( ages| years| races| causes( of death)?)?|both sexes"
    r"|(ins)?gesamt|zusammen|totalt|totaal|totale|ensemble|i alt"
)
NOT_STATED = re.compile(
    r"(age )?(not (stated|known|specified|reported)|unk(nown)?( age)?|unspecified|ns)"
    r"|(alter )?unbekannt"
)
# Eurostat's oldest group, which starts wherever the single ages stop.
OPEN_ENDED = re.compile(r"y open|open-ended age class")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Beside a year, these say that its counts are not final, or are for a part of it.
UNFINISHED = re.compile(
    r"\*+|\b(?:prov(?:isional)?|prelim(?:inary)?|partial|incomplete|vorläufig|p|ytd"
    r"|(?:year )?to date|h[12]|(?:q1 ?[-\u2013] ?)?q[1-3]"
    rf"|(?:{_MONTH} ?[-\u2013] ?|(?:{_MONTH} )?(?:to|through) ){_MONTH}|\d+ (?:months|weeks))\b"
)
_YEAR_MARK = re.compile(rf"(?<=\d) ?(\(.{{1,60}}\)|\[.{{1,20}}\]|p|(?:{UNFINISHED.pattern})\.?)$")
# The days on which populations are counted, and the basis of each.
_DAYS = {
    "january": r"0?1[./-]0?1|1(?:st|\.)? jan[a-z]*|jan[a-z]* 1(?:st)?",
    "december": r"31[./-]12|12[./-]31|31(?:st|\.)? de[cz][a-z]*|dec[a-z]* 31(?:st)?",
    "central": r"30[./-]0?6|0?6[./-]30|0?1[./-]0?7|0?7[./-]0?1|30 june?|june? 30|1 july?|july? 1",
}
_DATED = {
    basis: re.compile(rf"(?:{day})[./, -]+(\d{{4}})|(\d{{4}})[./ -](?:{day})(?: 00:00:00)?")
    for basis, day in _DAYS.items()
}


class Span(NamedTuple):
    """An age group or a period. Its width is None if the label is a bare number."""

    start: int
    width: float | None

    def __str__(self) -> str:
        if self.width == np.inf:
            return f"{self.start}+"
        if self.width is None or self.width == 1:
            return str(self.start)
        return f"{self.start}-{self.start + int(self.width) - 1}"


def parse_age(label: str) -> Span:
    if (span := _age_span(label)) is not None:
        return span
    if _DATE.fullmatch(canonical(label)):
        raise DataError(
            f"{label!r} is not an age: a spreadsheet may have turned a range such as 1-4 into a "
            "date. Write it again as text, or map it with labels=."
        )
    raise DataError(
        f"{label!r} is not an age. Write a whole number up to {OLDEST_AGE}, "
        "a range such as 1-4, or an open group such as 85+, or map it with labels=."
    )


def is_age(label: str) -> bool:
    return _age_span(label) is not None


def _age_span(label: str) -> Span | None:
    text = canonical(label)
    if len(text) > 60:
        return None
    if not text.isdigit():
        for wording, form in _AGE_WORDING:
            text = re.sub(wording, form, text)  # type: ignore[call-overload]
    span = _parse_span(text)
    return span if span and span.start <= OLDEST_AGE else None


def parse_year(label: str) -> Span:
    if (span := _year_span(label)) is None:
        raise DataError(
            f"{label!r} is not a year. Write one such as 1990, or 1990-1994, or map it with "
            "labels=."
        )
    return span


def is_year(label: str) -> bool:
    """Whether the label is clearly a calendar year or period, and not an age or a small count."""
    return (span := _year_span(label)) is not None and 1000 <= span.start < 3000


def _year_span(label: str) -> Span | None:
    text = canonical(label)[:100]
    if not text.isdigit():
        dated = next(filter(None, (day.fullmatch(text) for day in _DATED.values())), None)
        text = (dated[1] or dated[2]) if dated else _YEAR_MARK.sub("", text)
        text = re.sub(r"^(\d{4}) (?:to )?(\d{4})$", r"\1-\2", text)
    span = _parse_span(text)
    return span if span and span.width != np.inf else None


def year_mark(label: str) -> str:
    """Return the remark that follows a year, as in `2022 (provisional)`, or an empty string."""
    return found[1] if (found := _YEAR_MARK.search(canonical(label)[:100])) else ""


def day_of(label: str) -> str | None:
    """Return the exposure basis that a date implies, such as "january", or None."""
    text = canonical(label)
    # Programs write a bare year as this date, so it says nothing about the basis.
    if re.match(r"\d{4}-01-01", text):
        return None
    return next((basis for basis, day in _DATED.items() if day.fullmatch(text)), None)


def without_shared_ends(spans: Iterable[Span]) -> dict[Span, Span]:
    """Map ranges that share their ends, such as 1950-1955 and 1955-1960, to disjoint ranges.

    The result is empty unless every range ends where the next one starts.
    """
    ends = {s.start: s.start + s.width - 1 for s in spans if s.width and 1 < s.width < np.inf}
    starts = sorted(ends)
    # Ranges of two years that overlap are as likely to be moving sums.
    if len(starts) < 2 or all(end - start < 2 for start, end in ends.items()):
        return {}
    if any(ends[start] != following for start, following in pairwise(starts)):
        return {}
    return {Span(start, end - start + 1): Span(start, end - start) for start, end in ends.items()}


def parse_sex(label: str) -> str:
    if (sex := find_sex(label)) is None:
        raise DataError(
            f"{label!r} is not a sex. Write female, male or total, or say what the codes mean, "
            "as in labels={'sex': {1: 'male', 2: 'female'}}."
        )
    return sex


def find_sex(label: object) -> str | None:
    """Return the sex that a label names, or None. A file saved again may have lost its umlauts."""
    return SEXES.get(re.sub("(?<=m)[\ufffd?]", "ä", canonical(label)).removesuffix("."))


def sexes_in(title: str) -> set[str]:
    """Return the sexes that a title or a description names. A blend names both."""
    if _BOTH_SEXES.search(title):
        return {"female", "male"}
    text = title_words(title).replace("isle of man", "")
    named = [*re.findall(r"[^\W\d]{3,}", text), *_SEX_AS_A_LETTER.findall(text)]
    return {SEXES[word] for word in named if word in SEXES} - {"total"}


def sex_in_titles(titles: Iterable[str]) -> str | None:
    """Return the sex in the first title that names exactly one, or None."""
    return next((sexes.pop() for sexes in map(sexes_in, titles) if len(sexes) == 1), None)


def _parse_span(label: str) -> Span | None:
    match = _SPAN.fullmatch(label)
    if match is None:
        return None
    start, is_open, end = match.groups()
    if end is not None:
        return Span(int(start), int(end) - int(start) + 1) if int(end) >= int(start) else None
    return Span(int(start), np.inf if is_open else None)


def age_grid(groups: Iterable[Span], open_age: bool | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each age group's lower bound and width, with groups added to fill any gaps."""
    spans = sorted(set(groups), key=lambda span: (span.start, span.width or 0))
    widths = _age_widths(spans)
    if open_age is False and widths[-1] == np.inf:
        raise DataError(f"The last age group is {spans[-1]}, but open_age=False. Leave it out.")
    if open_age:
        widths[-1] = np.inf
    grid = {span.start: width for span, width in zip(spans, widths, strict=True)}
    for (span, following), width in zip(pairwise(spans), widths, strict=False):
        end = span.start + width
        if end > following.start:
            raise DataError(
                f"The age groups {span} and {following} overlap. "
                "Use one set of groups for all years and populations."
            )
        if width == 1:
            grid |= dict.fromkeys(range(int(end), following.start), 1)
        elif end < following.start:
            grid[int(end)] = following.start - end
    ages = np.array(sorted(grid))
    return ages, np.array([grid[age] for age in ages], dtype=float)


def _age_widths(spans: list[Span]) -> list[float]:
    if any(span.width not in (None, np.inf) for span in spans):
        # Beside labels such as 1-4, a bare number is one year of age.
        return [span.width or 1 for span in spans]
    steps = [following.start - span.start for span, following in pairwise(spans)]
    # Groups widen with age, so a long step before a single year is a row that was left out.
    single = max((i + 1 for i, step in enumerate(steps) if step == 1), default=0)
    steps = [1] * single + steps[single:]
    steps.append(steps[-1] if steps else 1)
    return [span.width or max(step, 1) for span, step in zip(spans, steps, strict=True)]


def open_age_attribute(ages: np.ndarray, widths: np.ndarray) -> dict[str, int]:
    """Return the attribute `open_age` of rates: the age at which their closed groups end.

    Their last group is open only if it starts there, which stays true after any selection of ages.
    """
    return {"open_age": int(ages[-1] + np.nan_to_num(widths[-1], posinf=0))}


def year_step(years: np.ndarray) -> int:
    """Return the spacing of the coarsest regular grid that contains these years."""
    return int(np.gcd.reduce(np.diff(years))) if len(years) > 1 else 1


def year_grid(periods: Iterable[Span]) -> np.ndarray:
    """Return the first year of each period, including any periods that the labels skip."""
    spans = sorted(set(periods), key=lambda span: (span.start, span.width or 0))
    first = spans[0]
    last = spans[-1]
    if last.start - first.start > LONGEST_RECORD:
        raise DataError(
            f"The years run from {first} to {last}, more than {LONGEST_RECORD} apart. "
            "Look for a mistyped year."
        )
    step = int(max(span.width or 0 for span in spans))
    for span in spans if step else []:
        if (span.width or 1) != step or (span.start - first.start) % step:
            raise DataError(
                f"The period {span} does not fit a run of {step}-year periods from {first.start}. "
                "Remove partial or overlapping periods."
            )
    step = step or year_step(np.array([span.start for span in spans]))
    return np.arange(first.start, last.start + 1, step)


def sex_of(values: xr.DataArray) -> np.ndarray:
    """Return the sex of each element, in a shape that broadcasts against the array."""
    if "sex" not in values.coords:
        return np.array("total")
    return np.vectorize(sex_named, [str])(values["sex"].variable.set_dims(values.dims).values)


def sex_named(label: object) -> str:
    """Return "female" or "male" for any label that the readers know, and otherwise "total"."""
    return find_sex(label) or "total"
