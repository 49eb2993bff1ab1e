"""What the names of causes of death say: that they are causes, totals, or parts of another."""

import re

from bayesmort.data import labels
from bayesmort.data.cells import canonical, title_words, words

_ALL = re.compile(
    r"(total |all )*(all[ -]?causes?( of deaths?)?|(number of )?deaths)( total| deaths| mortality)?"
    r"( ?\(.*)?|total ?\(?all.*|alle (todes)?ursachen|toutes causes|todas las causas|tutte le cause"
)
_DISEASES = re.compile(
    r"cancer|neoplas|tumou?r|leuk|heart|cardi|circulat|vascul|stroke|hypertens|respirat|pneumon"
    r"|influenza|infect|tubercul|covid|external|accident|injur|suicid|homicid|violen|poison|overdose"
    r"|diabet|endocrin|dementia|alzheim|mental|nervous|digestiv|\bliver|kidney|\brenal|genitourin"
    r"|perinatal|congenital|maternal|disease|krebs|kreislauf|\b(cvd|ihd|chd|copd|hiv|aids|flu)\b"
)
_REST = re.compile(
    r"\b(others?|rest|remainder|remaining|residual|unknown|unspecified|ill defined|not stated)\b"
)
_EXCLUDING = re.compile(r"\b(non|not|than|except|excl|excluding|without|remainder|rest|residual)\b")
_CODE = r"([A-Z]\d\d(?:\.?\d)?)"
_CODES = re.compile(
    rf"(?<![A-Za-z\d]){_CODE}(?: ?[-\u2013] ?([A-Z]?\d\d(?:\.?\d)?))?(?![A-Za-z\d])"
)
# Eurostat's code for whole chapters, such as A_B or A-R_V-Y.
_CHAPTERS = re.compile(r"[A-Z]([-_][A-Z])*")


def is_total(name: str) -> bool:
    """Whether a name says that it is that of all causes together."""
    text = canonical(name)
    is_subtotal = text.startswith("sub")
    return not is_subtotal and bool(labels.TOTAL.fullmatch(text) or _ALL.fullmatch(text))


def is_worded_as_cause(name: str) -> bool:
    """Whether a name has a word for a disease, an injury or the remaining causes."""
    return names_a_disease(name) or bool(_REST.search(title_words(name)))


def names_a_disease(name: str) -> bool:
    return bool(_DISEASES.search(title_words(name)))


def code_ranges(name: str) -> list[tuple[str, str]]:
    """Return the first and last ICD-10 code of each range in a name, as text that sorts."""
    if _CHAPTERS.fullmatch(name):
        return [(f"{run[0]}000", f"{run[-1]}999") for run in name.split("_")]
    ranges = []
    for first, last in _CODES.findall(name):
        end = first[0] + last if last[:1].isdigit() else last or first
        ranges.append((first.replace(".", "").ljust(4, "0"), end.replace(".", "").ljust(4, "9")))
    return ranges


def named_parts(names: list[str]) -> dict[int, set[int]]:
    """Return, for each name, the positions of those whose codes or words say that they are in it.

    I20-I25 is in I00-I99, and lung cancer is in cancer.
    """
    usable = [i for i, name in enumerate(names) if not _EXCLUDING.search(words(name))]
    codes = {i: code_ranges(names[i]) for i in usable}
    wording = {i: set(words(names[i]).split()) for i in usable}
    parts = {}
    for whole in usable:
        if codes[whole]:
            parts[whole] = {i for i in usable if codes[i] and _covers(codes[whole], codes[i])}
        elif names_a_disease(names[whole]):
            bare = wording[whole] - {"all", "total"}
            parts[whole] = {i for i in usable if bare < wording[i] - {"all", "total"}}
    return {whole: found - {whole} for whole, found in parts.items() if found - {whole}}


def _covers(outer: list[tuple[str, str]], inner: list[tuple[str, str]]) -> bool:
    return all(any(low <= first and last <= high for low, high in outer) for first, last in inner)
