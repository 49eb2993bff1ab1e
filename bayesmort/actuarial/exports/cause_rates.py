"""The table of each cause's future rates."""

import pandas as pd

from bayesmort import progress
from bayesmort.actuarial.causes import cause_rates
from bayesmort.actuarial.summary import summarize
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.data.causes.counts import CAUSE
from bayesmort.data.draws import year_blocks


def frame(surface: Surface) -> pd.DataFrame:
    """Return a row for each cause, population, age group and future year, as `summarize` does."""
    assert surface.causes is not None
    cells = surface.n_draws * len(surface.causes.names) * surface.domain.cells_per_year
    # A block costs some time whatever its size, so these hold a few times the usual numbers.
    blocks = year_blocks(surface.future_years, max(cells // 5, 1))
    tables = []
    with progress.step("Summarising the causes", len(blocks)) as step, progress.quiet():
        for years in blocks:
            tables.append(summarize(cause_rates(surface, years)))
            step.done += 1
    table = pd.concat(tables, ignore_index=True)
    series = table.groupby([CAUSE, *surface.domain.populations, "age"], sort=False).ngroup()
    return table.iloc[series.argsort(kind="stable")].reset_index(drop=True)
