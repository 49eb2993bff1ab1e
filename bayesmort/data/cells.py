"""Helpers that turn table cells of any type into text that can be compared."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

# What programs and people write for an empty cell, in canonical form.
EMPTY_MARKS = frozenset({"", ".", "na", "n.a.", "n/a", "<na>", "nan", "nat", "null", "none"})


def text_of(cell: Any) -> str:
    """Return a cell as stripped text. A missing value becomes the empty string."""
    if isinstance(cell, str):
        return cell.strip()
    return "" if pd.isna(cell) is True else str(cell).strip()


def normalised(text: str) -> str:
    """Apply Unicode's NFKC form, except that a footnote's raised digit does not become a digit."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", re.sub("[²³¹⁰-⁹₀-₉]", "?", text))


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list]:
    """Return each row's position among the column's distinct cells, and those cells."""
    # Arrow strings and categories can be factorised without a Python object for every cell.
    is_packed = isinstance(column.dtype, pd.ArrowDtype | pd.CategoricalDtype)
    cells: Any = column if is_packed else column.to_numpy(object)
    try:
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # a cell holds a list
        codes, distinct = pd.factorize(column.map(str).to_numpy(object))
    return codes, distinct.tolist()


def map_distinct(column: pd.Series, function: Callable[[Any], Any]) -> np.ndarray:
    """Apply a function once to each distinct cell."""
    codes, distinct = distinct_cells(column)
    return np.fromiter(map(function, distinct), object, len(distinct))[codes]


def alike(names: Iterable[object]) -> list:
    """Return the names that differ from another only in case, accents, spaces or punctuation."""

    def unless_punctuation(mark: re.Match) -> str:
        return "" if unicodedata.category(mark[0])[0] in "PZ" else mark[0]

    def bare(name: object) -> str:
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", canonical(name)))
        # Beside a digit, or as in "A-", a mark may carry a meaning.
        return re.sub(r"[ '\u2019\"*()]|(?!-\W*$)\W(?!\d)", unless_punctuation, text) or text

    written = list(names)
    return list(compress(written, pd.Index(map(bare, written)).duplicated(keep=False)))


def canonical(cell: object) -> str:
    """Return a label in lower case, with single spaces for underscores and gaps, and 1.0 as 1."""
    text = normalised(text_of(cell)).casefold().replace("_", " ")
    return re.sub(r"^(\d+)\.0$", r"\1", " ".join(text.split()))


def words(text: object) -> str:
    """Return a text in lower case, with one space for whatever stands between its words."""
    return " ".join(re.findall(r"[^\W_]+", canonical(text)))


def title_words(title: str) -> str:
    """Return a title's words, with joined ones such as `FRMaleData` separated."""
    return words(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", title))
