"""A fit, with the one forecast and the settings that all sections of its report share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesmort.data.labels import year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.reporting.fit_plots import spanning_ages
from bayesmort.reporting.measures import Measures, checked_age
from bayesmort.reporting.selection import chosen, thinned
from bayesmort.results.fit import Fit
from bayesmort.results.sweep import AtAges, Reader

_MOST_SHOWN = 4
_YEARS_AHEAD = 50
# Below this age rates hardly rise, and a table that is closed from them has lives of centuries.
_YOUNGEST_END = 50


class Study:
    """`show` labels the populations to draw, and `options` are those of `fit.forecast`."""

    def __init__(
        self,
        fit: Fit,
        *,
        age: int | None = None,
        interest: float = 0.03,
        show: Mapping[str, Any] | None = None,
        horizon: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        age, self.show = checked_age(fit.data, age, interest), _shown(fit.data, show or {})
        if horizon is None:
            horizon = -(-_YEARS_AHEAD // year_step(fit.data.years))
        self.fit, self.seed = fit, int(fit.idata.attrs.get("seed", 0)) if seed is None else seed
        self.options: dict[str, Any] = {"horizon": horizon, "seed": self.seed, **options}
        self.future = fit.forecast(**self.options)
        self.measures = Measures(self.future, age, interest)
        years = np.append(fit.data.years, self.future.years)
        self.rates = AtAges(self.future.paths, fit.data, years, spanning_ages(fit.data))

    @property
    def why_no_table(self) -> str:
        data = self.fit.data
        ends = data.ages + data.age_widths
        if (ends[:-1] != data.ages[1:]).any():
            return "skip some ages"
        return f"end before age {_YOUNGEST_END}" if ends[-1] < _YOUNGEST_END else ""

    def read(self, *further: Reader) -> None:
        """Build the forecast's surface once, for the report and for any further readers."""
        self.future._read(
            self.rates, *([] if self.why_no_table else self.measures.readers), *further
        )

    def shown(self, values: Any) -> Any:
        return chosen(values, self.fit.data, self.show)


def with_fewer_draws(fit: Fit, most: int, repeats: int = 1) -> Fit:
    """The fit with about `most` of its draws, each of them so many times in a row."""
    kept = np.repeat(thinned(fit.posterior, most)["draw"].values, repeats)
    idata = fit.idata.copy()
    idata["posterior"] = fit.posterior.sel(draw=kept).assign_coords(draw=np.arange(len(kept)))
    return Fit(fit.model, fit.data, idata)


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
