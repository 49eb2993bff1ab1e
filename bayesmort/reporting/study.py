"""A fit, with the one forecast and the settings that all sections of its report share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmort.actuarial.exports.projection import Projection
from bayesmort.actuarial.sweep import AtAges, Reader
from bayesmort.data.labels import year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.plotting.selection import chosen, spanning_ages, thinned
from bayesmort.reporting.measures import Measures, checked_age
from bayesmort.reporting.uncertainty import uncertainty
from bayesmort.results.fit import Fit

_MOST_SHOWN = 4
_PATHS_DRAWN = 500
_YEARS_AHEAD = 50
# Below this age rates hardly rise, and a table that is closed from them has lives of centuries.
_YOUNGEST_END = 50


class Study:
    """`show` labels the populations to draw, and `options` are those of `fit.forecast`.

    The forecast's surface is built once, here. With `exports` it gives the command's tables too.

    Attributes:
        future: The forecast, with only as many paths as its pictures need.
        measures: None if the data allow no life table, for the reason in `why_no_table`.
        first_age: The start of the age group that holds `age`.
        uncertainty: Of the years lived from there, if there is a life table.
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
        self.age, self.show = checked_age(fit.data, age, interest), _shown(fit.data, show or {})
        if horizon is None:
            horizon = -(-_YEARS_AHEAD // year_step(fit.data.years))
        self.fit, self.seed = fit, int(fit.idata.attrs.get("seed", 0)) if seed is None else seed
        self.options: dict[str, Any] = {"horizon": horizon, "seed": self.seed, **options}
        future, data = fit.forecast(**self.options), fit.data
        self.rates = AtAges(future.paths, data, future._all_years, spanning_ages(data))
        self.projection = Projection(future.paths, data, future.years, ("m", "q"), future.views)
        readers: list[Reader] = [self.rates, self.projection] if exports else [self.rates]
        self.measures = None
        if exports or not self.why_no_table:
            self.measures = Measures(future, self.age, interest)
            readers += self.measures.readers
        future._read(*readers)
        future._marked(self.rates.draws)
        future.paths, self.future = thinned(future.paths, _PATHS_DRAWN).copy(deep=True), future
        self.first_age = int(data.ages[data.ages <= self.age][-1])
        if not self.why_no_table:
            self.uncertainty = uncertainty(fit, self.first_age, self.options)

    @property
    def why_no_table(self) -> str:
        data = self.fit.data
        ends = data.ages + data.age_widths
        if (ends[:-1] != data.ages[1:]).any():
            return "skip some ages"
        return f"end before age {_YOUNGEST_END}" if ends[-1] < _YOUNGEST_END else ""

    def shown(self, values: Any) -> Any:
        return chosen(values, self.fit.data, self.show)


def _shown(data: MortalityData, wanted: Mapping[str, Any]) -> dict[str, Any]:
    """What was asked for; and along other dimensions, the first few."""
    if not isinstance(wanted, Mapping):
        raise TypeError(f'show takes labels by name, such as {{"sex": "male"}}, not {wanted!r}.')
    chosen(data.deaths, data, wanted)
    show = {k: np.atleast_1d(v).tolist() for k, v in wanted.items() if k in data.population_dims}
    for dim in sorted(
        set(data.population_dims) - set(show), key=lambda d: (data.deaths[d].size, d)
    ):
        room = _MOST_SHOWN // int(np.prod([len(labels) for labels in show.values()]))
        show[dim] = data.deaths[dim].values[: max(room, 1)].tolist()
    return show
