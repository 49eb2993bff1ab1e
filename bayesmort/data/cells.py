"""Single cells, whatever their type, as text."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd


def text_of(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip()
    return "" if pd.isna(cell) is True else str(cell).strip()


def normalised(text: str) -> str:
    """Wide letters and odd spaces made ordinary. A footnote's raised digit must not become one."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", re.sub("[²³¹⁰-⁹₀-₉]", "?", text))


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list]:
    """The distinct cells of a column, and for each row the position of its cell among them."""
    # Arrow's strings and categories are told apart without an object for every cell.
    is_packed = isinstance(column.dtype, pd.ArrowDtype | pd.CategoricalDtype)
    cells: Any = column if is_packed else column.to_numpy(object)
    try:
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    except (TypeError, NotImplementedError):  # a cell holds a list
        codes, distinct = pd.factorize(column.map(str).to_numpy(object))
    return codes, distinct.tolist()


def each(column: pd.Series, function: Callable[[Any], Any]) -> np.ndarray:
    """Apply a function once to each distinct cell."""
    codes, distinct = distinct_cells(column)
    return np.fromiter(map(function, distinct), object, len(distinct))[codes]


def alike(names: Iterable[object]) -> list:
    """The names that differ from another only in letter case, accents, spaces or punctuation."""

    def unless_punctuation(mark: re.Match) -> str:
        return "" if unicodedata.category(mark[0])[0] in "PZ" else mark[0]

    def bare(name: object) -> str:
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", plain(name)))
        # Beside a digit, or as in "A-", a mark may carry a meaning.
        return re.sub(r"[ '\u2019\"*()]|(?!-\W*$)\W(?!\d)", unless_punctuation, text) or text

    written = list(names)
    return list(compress(written, pd.Index(map(bare, written)).duplicated(keep=False)))


def plain(cell: object) -> str:
    """A name or label without its letter case, underscores and spacing. 1.0 is 1."""
    text = normalised(text_of(cell)).casefold().replace("_", " ")
    return re.sub(r"^(\d+)\.0$", r"\1", " ".join(text.split()))
