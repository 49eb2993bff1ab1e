"""The life expectancies and annuities that the report and the command line give."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial.annuities import lifetimes
from bayesmort.actuarial.annuities.interest import Curve
from bayesmort.actuarial.summary import summarize
from bayesmort.actuarial.surfaces.lifelines import ShortHorizonError
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.actuarial.surfaces.sweep import LifetimeSum
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import check_count
from bayesmort.plotting.labels import intervals

_DEFAULT_AGE = 65


def checked_age(data: MortalityData, age: int | None, interest: float, prefix: str = "") -> int:
    """Check the age and the interest, and return the age, or a default if none is given.

    `prefix` goes before the arguments' names in a message.
    """
    youngest = int(data.ages[0])
    oldest = int(data.ages[-1])
    if age is None:
        age = _DEFAULT_AGE if youngest <= _DEFAULT_AGE <= oldest else youngest
    check_count(f"{prefix}age", age, youngest, oldest)
    Curve.of(interest, f"{prefix}interest")
    return age


class Measures:
    """Life expectancies and annuities by period, and by cohort where the horizon is long enough.

    They have their values once a sweep of the surface has served the `readers`.
    """

    def __init__(self, surface: Surface, age: int, interest: Any) -> None:
        self.curve = Curve.of(interest)
        self.readers: list[LifetimeSum] = []
        self._population_dims = list(surface.domain.populations)
        self._views = surface.views
        future = surface.future_years
        self._table_years = np.array([surface.last_past_year, *future[9::10], future[-1]])
        interest_label = interest if np.isscalar(interest) else str(self.curve)
        for kind in ("period", "cohort"):
            for start in sorted({int(surface.domain.ages[0]), age}):
                with suppress(ShortHorizonError):
                    self._add(
                        lifetimes.expectancy_reader(surface, start, kind), kind=kind, age=start
                    )
            with suppress(ShortHorizonError):
                reader = lifetimes.annuity_reader(surface, self.curve, age, kind)
                self._add(reader, kind=kind, age=age, interest=interest_label)

    def _add(self, reader: LifetimeSum, **labels: Any) -> None:
        reader.draws.coords.update(labels)
        self.readers.append(reader)

    @property
    def expectancies(self) -> list[xr.DataArray]:
        """The life expectancies at the youngest age and at `age`."""
        return [reader.draws for reader in self.readers if reader.draws.name == "life_expectancy"]

    @property
    def annuities(self) -> list[xr.DataArray]:
        """The annuities at `age`, paid yearly in advance."""
        return [reader.draws for reader in self.readers if reader.draws.name == "annuity"]

    def period_expectancies(self) -> list[xr.DataArray]:
        """Return the period life expectancies, without their labels of kind and age."""
        return [
            draws.drop_vars(["kind", "age"])
            for draws in self.expectancies
            if draws["kind"] == "period"
        ]

    def table(self, measures: list[xr.DataArray], symbol: str) -> pd.DataFrame:
        """Return medians with 95% intervals, for the last observed year and every tenth period."""
        dims = [*self._population_dims, "year"]
        columns = {}
        for draws in measures:
            if (shown := draws["year"].isin(self._table_years)).any():
                name = f"{draws['kind'].item()} {symbol}{draws['age'].item()}"
                columns[name] = intervals(draws.isel(year=shown), dims)
        return pd.DataFrame(columns)

    def __str__(self) -> str:
        periods = [draws for draws in self.expectancies if draws["kind"] == "period"]
        table = self.table(periods, "e").join(self.table(self.annuities, "annuity "))
        title = f"Medians with 95% intervals; annuities in advance at {self.curve}"
        if self._views:
            title += f"\nUnder your view: {'; '.join(self._views)}"
        return f"{title}\n{table.to_string(na_rep='')}"


def tidy(measures: list[xr.DataArray]) -> pd.DataFrame:
    """Return the summaries of several measures as one table."""
    return pd.concat([summarize(draws) for draws in measures], ignore_index=True)
