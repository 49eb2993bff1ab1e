"""The recommended forecaster: a state-space model of the whole age profile."""

import dataclasses
from typing import Any

from bayesmort.data.mortality import MortalityData
from bayesmort.models.base import Priors
from bayesmort.models.fitting.separate import SeparateFits
from bayesmort.models.grammar.model import AgePeriodCohort
from bayesmort.models.shock_option import Shocks
from bayesmort.priors.dynamics.arima import ARIMA, RandomWalk
from bayesmort.terms.field import Field
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.terms.smooth_age import SmoothAge
from bayesmort.terms.trends.breaks import Breaks
from bayesmort.terms.trends.drift import Drift
from bayesmort.terms.trends.local_trend import LocalTrend
from bayesmort.terms.trends.smooth_cohort import SmoothCohort
from bayesmort.terms.trends.transient import Transient

# The priors suit records of at most this many years.
_LONGEST_SUITED = 100


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class SmoothPreset(AgePeriodCohort):
    """The base of the presets that describe single ages by a fixed list of Gaussian terms."""

    pool: bool = True
    shocks: Shocks = None
    priors: Priors = ()

    # The grammar's other arguments, which such a preset does not take.
    terms: Any = dataclasses.field(default=(), init=False)
    likelihood: str = dataclasses.field(default="negative_binomial", init=False)
    index: ARIMA = dataclasses.field(default_factory=RandomWalk, init=False)
    field: Field | None = dataclasses.field(default=None, init=False)
    robust: bool = dataclasses.field(default=False, init=False)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class DynamicTrend(SmoothPreset):
    """Log rates whose level and slope change at random, smoothly over age, with cohort effects.

    It describes single ages up to 120, whatever the data's groups. To change or add a term, give
    its `terms` to `AgePeriodCohort`.

    Args:
        pool: Whether several populations share a trend, each with a departure from it that does
            not grow for ever. Otherwise each is fitted separately.
        shocks: Years of temporary excess mortality, or `YearWeights`. "auto" allows for COVID-19
            and infers any others. A shock in the last year continues as an `Aftermath`.
        priors: Priors by parameter name; `print(model)` lists the names.
    """

    shocks: Shocks = "auto"
    name: str = dataclasses.field(default="Dynamic trend", init=False)

    def __post_init__(self) -> None:
        kinds = Drift, LocalTrend, Transient, SmoothCohort, Breaks
        self.set_fields(terms=(SmoothAge(), *(kind(pool=self.pool) for kind in kinds), Aftermath()))
        super().__post_init__()

    def compile(self, data: MortalityData) -> SeparateFits:
        plan = super().compile(data)
        span = data.years[-1] - data.years[0]
        if span <= _LONGEST_SUITED:
            return plan
        warning = (
            f"The data span {span} years. DynamicTrend's priors describe recent decades, and so "
            "long a record can take many minutes for each population. Select the years from about "
            "1950."
        )
        return dataclasses.replace(plan, warning=warning)
