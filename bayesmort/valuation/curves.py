"""A yield curve from a file."""

from functools import partial

import pandas as pd

from bayesmort.data.cells import text_of
from bayesmort.io.lives import files
from bayesmort.io.lives.columns import count_column_names, find
from bayesmort.io.tables.counts import parse_counts
from bayesmort.io.tables.options import Options
from bayesmort.io.text import FilePath

_NAMES = {"term": "term maturity years", "rate": "rate spot spotrate yield"}


def read(path: FilePath) -> pd.Series:
    """Read spot rates by term from a file with a column of each."""
    table, source = files.read(
        path, partial(count_column_names, chosen={}, roles=_NAMES), None, None
    )
    positions = find([text_of(name) for name in table], {}, (), source, _NAMES, tuple(_NAMES))
    cells = (
        table.iloc[:, list(positions.values())].set_axis(list(positions), axis=1).dropna(how="all")
    )
    numbers = parse_counts(cells, source, Options(), is_standard=True)
    if (missing := numbers.isna().any(axis=1)).any():
        raise source.error(missing.idxmax(), "a term or its rate is missing. Fill it in.")
    return numbers.set_index("term")["rate"]
