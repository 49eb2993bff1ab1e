"""A fit, with the one forecast and the settings that all sections of its report share."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np

from bayesmort.actuarial.exports import cause_rates
from bayesmort.actuarial.exports.projection import Projection
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.actuarial.surfaces.sweep import Reader, sweep
from bayesmort.actuarial.surfaces.thinning import thinned
from bayesmort.data.domain import Domain
from bayesmort.data.labels import year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.plotting.selection import select_populations
from bayesmort.reporting.excess import Excess
from bayesmort.reporting.measures import Measures, checked_age
from bayesmort.reporting.model_reports import report_for
from bayesmort.reporting.past_trend import PastTrend
from bayesmort.reporting.uncertainty import uncertainty
from bayesmort.results.fit import Fit

_MOST_SHOWN = 4
_PATHS_DRAWN = 500
_YEARS_AHEAD = 50
# Below this age rates hardly rise, and a table that is closed from them has lives of centuries.
_YOUNGEST_END = 50


class Study:
    """A fit and the forecast results that its report shows, which are computed once, here.

    Args:
        exports: Whether to compute the tables that the command line writes, too.
        show: The labels of the populations to draw.
        options: Further arguments of `fit.forecast`.

    Attributes:
        future: The forecast, with only as many paths as its pictures need.
        measures: The life expectancies and annuities, or None for the reason in `why_no_table`.
        cause_table: The causes' future rates, if there are causes and `exports` is true.
        headline_ages: The ages of the life expectancies: the data's first, and `age`.
        excess: The excess deaths of the shock years, or None if the fit has none.
        past_trend: The forecast under each population's own past trend. It is None unless the
            model's long-run fall has a prior, and the data allow a life table and a trend.
        first_age: The start of the age group that holds `age`.
        uncertainty: The sources of variance of the years lived from `first_age`, if there is a
            life table.
    """

    def __init__(
        self,
        fit: Fit,
        exports: bool = False,
        /,
        *,
        age: int | None = None,
        interest: float = 0.03,
        show: Mapping[str, Any] | None = None,
        horizon: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        data = fit.data
        # Exported tables are used without the report's cautions.
        fit = fit if exports else report_for(fit.model).to_show(fit)
        self.fit = fit
        self.age = checked_age(data, age, interest)
        self.show = _shown(data, show or {})
        self.seed = int(fit.idata.attrs.get("seed", 0)) if seed is None else seed
        if horizon is None:
            horizon = ceil(_YEARS_AHEAD / year_step(data.years))
        self.options: dict[str, Any] = {"horizon": horizon, "seed": self.seed, **options}
        self.future = fit.forecast(**self.options)
        self._read(self.future.surface, interest, exports)
        # A deep copy lets the memory of the other paths be freed.
        self.future.paths = thinned(self.future.paths, _PATHS_DRAWN).copy(deep=True)
        self.first_age = int(data.ages[data.ages <= self.age][-1])
        self.headline_ages = sorted({int(data.ages[0]), self.age})
        self.excess = Excess.of(fit)
        self.past_trend = None
        if not self.why_no_table:
            self.uncertainty = uncertainty(fit, self.first_age, self.options)
            if report_for(fit.model).has_long_run_prior():
                self.past_trend = PastTrend.of(fit, self.future.years)

    def _read(self, surface: Surface, interest: float, exports: bool) -> None:
        """Compute all results that need every path, in one pass over the surface."""
        self.projection = Projection(surface, surface.future_years, ("m", "q"))
        readers: list[Reader] = [self.projection] if exports else []
        self.measures = None
        if exports or not self.why_no_table:
            self.measures = Measures(surface, self.age, interest)
            readers += self.measures.readers
        sweep(surface, readers)
        self.cause_table = cause_rates.frame(surface) if exports and surface.causes else None

    @property
    def why_no_table(self) -> str:
        """Why the data allow no life table, to follow the words "The data"; or "" if they do."""
        data = self.fit.data
        ends = data.ages + data.age_widths
        if (ends[:-1] != data.ages[1:]).any():
            return "skip some ages"
        if self.future.surface.missing:
            return "are set against a table of working ages"
        return f"end before age {_YOUNGEST_END}" if ends[-1] < _YOUNGEST_END else ""

    def select_shown(self, values: Any) -> Any:
        """Return the values of the populations that the report draws."""
        return select_populations(values, self.fit.surface.domain, self.show)


def _shown(data: MortalityData, wanted: Mapping[str, Any]) -> dict[str, Any]:
    """Return the labels to draw: those asked for, and the first few along other dimensions."""
    if not isinstance(wanted, Mapping):
        raise TypeError(f'show takes labels by name, such as {{"sex": "male"}}, not {wanted!r}.')
    select_populations(data.deaths, Domain.of(data), wanted)
    show = {k: np.atleast_1d(v).tolist() for k, v in wanted.items() if k in data.population_dims}
    for dim in sorted(
        set(data.population_dims) - set(show), key=lambda d: (data.deaths[d].size, d)
    ):
        room = _MOST_SHOWN // int(np.prod([len(labels) for labels in show.values()]))
        show[dim] = data.deaths[dim].values[: max(room, 1)].tolist()
    return show
