"""A smooth life table from one year of data, or a few."""

import dataclasses
from typing import Any

from bayesmort.models.dynamic_trend import SmoothPreset
from bayesmort.terms.smooth_age import SmoothAge
from bayesmort.terms.trends.drift import Drift
from bayesmort.terms.trends.local_trend import LocalTrend
from bayesmort.terms.trends.transient import Transient


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Graduation(SmoothPreset):
    """Smooth death rates by single age up to 120, from any age groups in one year or a few.

    Use it for a life table with intervals: `bm.life_table(fit.single_age_rates())`. It is
    `DynamicTrend` without the cohort effects and breaks, which a short record cannot show.

    Args:
        pool: Whether several populations borrow strength from each other. Otherwise each is fitted
            separately.
        shocks: Years of temporary excess mortality, or `YearWeights`.
        priors: Priors by parameter name; `print(model)` lists the names.
    """

    name: str = dataclasses.field(default="Graduation", init=False)

    fewest_years = 1

    def __post_init__(self) -> None:
        kinds: list[Any] = [Drift, LocalTrend, Transient]
        self.set_fields(terms=(SmoothAge(), *(kind(pool=self.pool) for kind in kinds)))
        super().__post_init__()
