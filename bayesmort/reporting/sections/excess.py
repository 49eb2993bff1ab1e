"""The section on excess deaths."""

from collections.abc import Iterator

import pandas as pd

from bayesmort.plotting.labels import intervals
from bayesmort.plotting.page import Element, picture, table, text
from bayesmort.reporting.excess import DRAWS, Excess
from bayesmort.reporting.figures.excess import share_figure
from bayesmort.reporting.pandemic import trend_model
from bayesmort.reporting.study import Study


def section(study: Study, excess: Excess) -> Iterator[Element]:
    yield text(
        "Excess deaths are the observed deaths less those that the model expects without shocks or "
        "bad winters. They are given for the shock years, which are kept out of the trend. A "
        "negative excess means fewer deaths than expected. If a year is only possibly a shock, or "
        "you gave it a weight, some of its extra deaths count as trend and not as excess. Ages "
        "whose deaths are not known are left out of both counts."
    )
    if trend_model(study.fit.model) is not study.fit.model:
        yield text(
            "The shocks are the reference's. Where a population fared better or worse than its "
            "reference in these years, the model counts some or all of that as expected."
        )
    data = study.fit.data
    if later := data.later:
        yield text(
            f"From {later.years[0]} on, the deaths are the later counts. They may cover only some "
            "ages or a part of a year, as the section on the data says, and the expected deaths "
            "cover the same."
        )
    totals = excess.with_totals(data)
    dims = [*data.population_dims, "year"]
    observed = totals.observed.sum("ages", min_count=1).transpose(*dims).to_series().dropna()
    columns = {
        "excess deaths": intervals(totals.deaths("ages"), dims, "z,.0f", " to "),
        "share of the expected": intervals(totals.share("ages"), dims, "z.1%", " to "),
    }
    rows = pd.DataFrame({"observed deaths": observed}).assign(**columns)
    caption = f"All ages together: medians with 95% intervals, from at most {DRAWS} of the draws."
    yield table(rows.reset_index(), caption, "{:,.0f}")
    caption = (
        "The excess by age: medians with 95% intervals. The intervals show only the uncertainty of "
        "the expected deaths, so an age band with few deaths can lie far from zero by chance."
    )
    yield picture(share_figure(study.select_shown(excess.share())), caption)
