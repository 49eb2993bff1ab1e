"""The life expectancies and annuities that the report and the command line give."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.actuarial import lifetimes
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.lifelines import ShortHorizonError
from bayesmort.actuarial.summary import summarize
from bayesmort.actuarial.sweep import Lifetime
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import check_count
from bayesmort.results.forecast import Forecast

_USUAL_AGE = 65
_INTERVAL = "{median:.2f} ({lower_95:.2f}-{upper_95:.2f})"


def checked_age(data: MortalityData, age: int | None, interest: float, prefix: str = "") -> int:
    """Check the terms of the measures, and choose an age if none is given.

    `prefix` goes before their names in a message.
    """
    youngest, oldest = int(data.ages[0]), int(data.ages[-1])
    if age is None:
        age = _USUAL_AGE if youngest <= _USUAL_AGE <= oldest else youngest
    check_count(f"{prefix}age", age, youngest, oldest)
    Curve.of(interest, f"{prefix}interest")
    return age


class Measures:
    """Each is by period, and also by cohort where the horizon sees one out.

    They have their values once the forecast has gone through the `readers`.
    """

    def __init__(self, future: Forecast, age: int, interest: Any) -> None:
        self._data, self._years, self.curve = future.data, future.years, Curve.of(interest)
        self._views = future.views
        ages, self.readers = sorted({int(future.data.ages[0]), age}), list[Lifetime]()
        annuity, words = partial(lifetimes.annuity_reader, future, self.curve), str(self.curve)
        wanted: list[tuple[Callable, str, int]] = []
        for kind in ("period", "cohort"):
            wanted += [(partial(lifetimes.expectancy, future), kind, one) for one in ages]
            wanted.append((annuity, kind, age))
        for measure, kind, start in wanted:
            with suppress(ShortHorizonError):
                self.readers.append(reader := measure(start, kind))
                reader.draws.coords.update({"kind": kind, "age": start})
                if measure is annuity:
                    reader.draws.coords["interest"] = interest if np.isscalar(interest) else words
        self._all = [reader.draws for reader in self.readers]

    @property
    def expectancies(self) -> list[xr.DataArray]:
        """At the youngest age and at `age`."""
        return [draws for draws in self._all if draws.name == "life_expectancy"]

    @property
    def annuities(self) -> list[xr.DataArray]:
        """In advance, at `age`."""
        return [draws for draws in self._all if draws.name == "annuity"]

    def period_expectancies(self) -> list[xr.DataArray]:
        return [
            draws.drop_vars(["kind", "age"])
            for draws in self.expectancies
            if draws["kind"] == "period"
        ]

    def digest(self, measures: list[xr.DataArray], symbol: str) -> pd.DataFrame:
        """Medians with 95% intervals, for the last observed year and every tenth period after."""
        data, future, columns = self._data, self._years, {}
        years = np.array([data.years[-1], *future[9::10], future[-1]])
        for draws in measures:
            if (shown := draws["year"].isin(years)).any():
                name = f"{draws['kind'].item()} {symbol}{draws['age'].item()}"
                columns[name] = intervals(draws.isel(year=shown), [*data.population_dims, "year"])
        return pd.DataFrame(columns)

    def __str__(self) -> str:
        periods = [draws for draws in self.expectancies if draws["kind"] == "period"]
        table = self.digest(periods, "e").join(self.digest(self.annuities, "annuity "))
        title = f"Medians with 95% intervals; annuities in advance at {self.curve}"
        title += f"\nUnder your view: {'; '.join(self._views)}" if self._views else ""
        return f"{title}\n{table.to_string(na_rep='')}"


def intervals(draws: xr.DataArray, dims: list[str]) -> pd.Series:
    """Each median with its 95% interval, as text."""
    return summarize(draws).set_index(dims).apply(_INTERVAL.format_map, axis="columns")


def tidy(measures: list[xr.DataArray]) -> pd.DataFrame:
    return pd.concat([summarize(draws) for draws in measures], ignore_index=True)
