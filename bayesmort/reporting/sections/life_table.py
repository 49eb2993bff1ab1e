"""The section on the last fitted year: its rates by single age, and its life table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmort.actuarial.annuities import lifetimes
from bayesmort.actuarial.surfaces.single_ages import reading_of
from bayesmort.plotting.labels import intervals
from bayesmort.plotting.page import Element, picture, table
from bayesmort.reporting.figures.age_curve import age_curve
from bayesmort.reporting.study import Study

_OLDEST_ROW = 110


def section(study: Study) -> Iterator[Element]:
    yield from curve(study)
    surface = study.fit.surface
    year = surface.last_past_year
    draws = study.select_shown(lifetimes.life_table(surface, year, "period", None))
    ages = draws["age"].values
    shown = (ages % 5 == 0) | (ages == 1) | (ages == ages[0])
    rows = draws.isel(age=shown & (ages <= max(_OLDEST_ROW, ages[0])))
    dims = [*surface.domain.populations, "age"]
    columns = {
        "q per 1,000": intervals(1000 * rows["qx"], dims, ".3f"),
        "survivors": intervals(rows["lx"], dims, ",.0f"),
        "life expectancy": intervals(rows["ex"], dims),
    }
    caption = (
        f"The period life table of {year} at every fifth age: medians with 95% intervals. q is the "
        "probability of dying within one year. For all ages, use "
        f"bm.summarize(bm.life_table(fit.single_age_rates({year})))."
    )
    yield table(pd.DataFrame(columns).reset_index(), caption)


def curve(study: Study) -> Iterator[Element]:
    """Yield the picture of the last fitted year's rates by single age."""
    data = study.fit.data
    caption = f"The death rates of {data.years[-1]} by single age, with 95% intervals. "
    if np.isinf(data.age_widths[-1]):
        caption += (
            "The dotted bar is the open age group's observed rate, which mostly reflects its "
            "youngest ages. "
        )
    caption += closure_sentence(study)
    yield picture(age_curve(study.fit, **study.show), caption)


def closure_sentence(study: Study) -> str:
    """Return the sentence that says where the single ages and the oldest ones come from."""
    reading = reading_of(study.future.surface)
    if reading.modelled:
        return "The model itself describes single ages to 120."
    return f"After the fit, the rates were extended to single ages up to 120 ({reading.closure})."
