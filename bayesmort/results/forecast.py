"""Simulated futures, and what actuaries read off them."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.actuarial import closure, core
from bayesmort.actuarial.surface import Lifelines, lifelines
from bayesmort.actuarial.tables import life_table
from bayesmort.components.likelihoods import Poisson
from bayesmort.data.mortality import MortalityData, first_cell
from bayesmort.data.text import FilePath
from bayesmort.display import as_html
from bayesmort.errors import JumpOffWarning, check_choice, check_count, check_interest
from bayesmort.results import spreadsheets
from bayesmort.results.draws import (
    Forecaster,
    Surface,
    draw_deaths,
    generator,
    in_chunks,
    on_grid,
)
from bayesmort.results.exposure import future_exposure
from bayesmort.results.files import check_target
from bayesmort.results.jump_off import doubt
from bayesmort.results.projection import Projection
from bayesmort.results.summary import INTERVALS
from bayesmort.results.sweep import Lifetime, Reader, sweep

_STATISTICS = ("median", "mean", "lower_80", "upper_80", "lower_95", "upper_95")


class Forecast:
    """What the `forecast()` of a fit or an estimate returns: paths, and their rates on demand.

    Attributes:
        model, data: What was fitted.
        paths: The parameters, with each index continued through the future.
        years: The future years.
        known: The fit's constant data.
        doubt: The words of its `JumpOffWarning`, if it gave one.
    """

    def __init__(
        self,
        model: Forecaster,
        data: MortalityData,
        paths: xr.Dataset,
        years: np.ndarray,
        jump_off: str | None = "fitted",
        known: xr.Dataset | None = None,
    ) -> None:
        self.known = xr.Dataset() if known is None else known
        self.model, self.data, self.paths, self.years = model, data, paths, years
        # A model of observed rates starts from them already, and has no noise for counts.
        self._counts = model.observation if model.observation.of_counts else Poisson()
        moved = jump_off == "observed" and model.observation.of_counts
        self._start = self._observed_start() if moved else None
        self.doubt = ""
        if jump_off == "fitted" and model.observation.of_counts:
            self.doubt = doubt(
                model.observation, data, self.known, paths, self._predictor, years[0]
            )
        if self.doubt:
            warnings.warn(self.doubt, JumpOffWarning, stacklevel=3)

    @property
    def rates(self) -> xr.DataArray:
        """Central death rates (chain, draw, ..., age, year) in the future years."""
        return self._rates(self.years)

    @property
    def differences(self) -> xr.DataArray:
        """Under `GeometricDifferences`, each target's difference from the group in those years."""
        if "difference" not in self.paths:
            raise AttributeError("Only a forecast by GeometricDifferences has differences.")
        values = on_grid(self.paths["difference"].sel(year=self.years), self.data)
        return values.assign_attrs(long_name="Difference from the group")

    def joined_rates(self, ages: ArrayLike | None = None) -> xr.DataArray:
        """Fitted and then forecast rates, at all or some ages."""
        return self._rates(self._all_years, ages)

    def deaths(self, exposure: Any, seed: int | None = None) -> xr.DataArray:
        """Predictive deaths, with the likelihood's own noise.

        Args:
            exposure: Person-years: a number, or a DataArray whose labels choose the cells. Of its
                years, the forecast ones are used. NaN gives NaN.
        """
        exposure = future_exposure(exposure, self.data, self.years)
        rng = generator(seed)
        cells = {dim: exposure[dim] for dim in self.data.deaths.dims if dim in exposure.coords}
        years = exposure["year"].values

        def compute(draws: xr.Dataset) -> xr.DataArray:
            own = draws.sel({d: c for d, c in cells.items() if d in self.data.population_dims})
            predictor = self._predictor(draws, years).sel(cells)
            return draw_deaths(self._counts, rng, own, predictor, exposure)

        return in_chunks(self.paths, self._cells(years), compute, random=True).rename("deaths")

    def life_expectancy(self, age: int = 0, kind: str = "period") -> xr.DataArray:
        """Years left at `age`, (chain, draw, ..., year), over past and future years.

        With `kind="cohort"`, for those who reach `age` in each year that the horizon sees out.
        """
        self._read(reader := self._expectancy(age, kind))
        return reader.draws

    def annuity(
        self,
        age: int,
        interest: float,
        *,
        timing: str = "advance",
        deferred: int = 0,
        term: int | None = None,
        kind: str = "cohort",
    ) -> xr.DataArray:
        """The value of 1 a year for life, bought at `age`, (chain, draw, ..., year).

        Args:
            interest: The effective yearly rate, such as 0.03.
            timing: Payment at the start of each year, "advance", or its end, "arrears".
            deferred: Years before the first year of payment.
            term: The most payments that are made.
        """
        self._read(reader := self._annuity(age, interest, kind, timing, deferred, term))
        return reader.draws

    def life_table(self, year: int, kind: str = "period", age: int | None = None) -> xr.Dataset:
        """Each draw's life table for one year, or for those who reach `age` in that year.

        `age` is where the table starts: by default, the youngest.
        """
        lines = self._lifelines(int(self.data.ages[0]) if age is None else age, kind, year=year)

        def compute(draws: xr.Dataset) -> xr.DataArray:
            surface = self.model.observation.rate(self._predictor(draws, lines.crossed))
            template, followed = (
                surface.isel(age=0, year=0, drop=True),
                lines.follow(surface.values),
            )
            return template.expand_dims(age=lines.ages, axis=-1).copy(data=followed)

        rates = in_chunks(self.paths, self._cells(lines.crossed), compute)
        return life_table(rates.assign_coords(year=year).assign_attrs(closure=lines.closure))

    def to_frame(self, measure: str = "m", intervals: Sequence[float] = INTERVALS) -> pd.DataFrame:
        """A row for each population, age and future year, with the columns of `summarize`.

        Args:
            measure: "m" for central death rates, or "q" for the life table's death probabilities.
        """
        check_choice("measure", measure, ("m", "q"))
        self._read(reader := Projection(self.paths, self.data, self.years, [measure], intervals))
        return reader.frame(measure)

    def to_csv(
        self, path: FilePath, measure: str = "m", intervals: Sequence[float] = INTERVALS
    ) -> None:
        """Write `to_frame`. A name that a spreadsheet would run gets a leading apostrophe."""
        check_target(path)
        spreadsheets.write_csv(self.to_frame(measure, intervals), path)

    def to_excel(self, path: FilePath, statistic: str = "median") -> None:
        """Write an xlsx projection table of q by age and year, with a sheet for each population.

        Args:
            statistic: Of each cell's draws: "median", "mean", or a bound such as "lower_95".
        """
        check_choice("statistic", statistic, _STATISTICS)
        check_target(path)
        self._read(reader := Projection(self.paths, self.data, self.years, ["q"]))
        reader.to_excel(path, statistic, self.model)

    @property
    def _count(self) -> int:
        return self.paths.sizes["chain"] * self.paths.sizes["draw"]

    @property
    def _all_years(self) -> np.ndarray:
        return np.append(self.data.years, self.years)

    def _cells(self, years: np.ndarray) -> int:
        return self.data.deaths.size // len(self.data.years) * len(years)

    def _predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        return self._surface(draws)(years)

    def _surface(self, draws: xr.Dataset) -> Surface:
        fitted, last = self.model.surface(draws), self.data.years[-1:]
        if self._start is None:
            return lambda years: on_grid(fitted(years), self.data)
        gap = (self._start - fitted(last).isel(year=0, drop=True)).fillna(0)

        def moved(years: np.ndarray) -> xr.DataArray:
            predictor = fitted(years)
            return on_grid(predictor + gap * (predictor["year"] > last[0]), self.data)

        return moved

    def _read(self, *readers: Reader) -> None:
        """All in one pass over the surface."""
        surface, rate = self._surface(self.paths), self.model.observation.rate
        sweep(lambda years: rate(surface(years)), self.paths, self.data, readers)

    def _rates(self, years: np.ndarray, ages: ArrayLike | None = None) -> xr.DataArray:
        chosen = self.data.ages if ages is None else self.data.sel(age=ages).ages

        def compute(draws: xr.Dataset) -> xr.DataArray:
            return self.model.observation.rate(self._predictor(draws, years).sel(age=chosen))

        rates = in_chunks(self.paths, self._cells(years), compute).rename("rate")
        return rates.assign_attrs(long_name="Central death rate", last_observed=self.data.years[-1])

    def _lifelines(self, age: int, kind: str, stacklevel: int = 3, **options: Any) -> Lifelines:
        ages, widths, years = self.data.ages, self.data.age_widths, self._all_years
        lines = lifelines(ages, widths, years, len(self.years), age=age, kind=kind, **options)
        if lines.ages[-1] >= ages[-1] + widths[-1]:
            closure.warn_if_doubtful(ages, widths[-1], stacklevel=stacklevel)
        return lines

    def _expectancy(self, age: int, kind: str) -> Lifetime:
        lines = self._lifelines(age, kind, 4)
        return Lifetime(
            self.paths,
            self.data,
            lines,
            lambda table: core.Yields(table.lived, table.px),
            "life_expectancy",
            long_name=f"{kind.capitalize()} life expectancy at {age}",
            units="years",
        )

    def _annuity(
        self,
        age: int,
        interest: float,
        kind: str,
        timing: str = "advance",
        deferred: int = 0,
        term: int | None = None,
    ) -> Lifetime:
        check_choice("timing", timing, ("advance", "arrears"))
        check_count("deferred", deferred, 0)
        if term is not None:
            check_count("term", term)
        check_interest("interest", interest)
        first = deferred + (timing == "arrears")
        stop = first + (term or np.inf)
        lines = self._lifelines(age, kind, 4, single_years=True, span=stop)
        return Lifetime(
            self.paths,
            self.data,
            lines,
            lambda table: core.annuity(table.px, table.open_rate, interest, first, stop),
            "annuity",
            long_name=f"{kind.capitalize()} annuity at {age}, {100 * interest:g}%, in {timing}",
        )

    def _observed_start(self) -> xr.DataArray:
        rates = self.data.rates.isel(year=[-1])
        with np.errstate(divide="ignore"):
            start = self.model.observation.link(rates)
        if (unusable := ~np.isfinite(start)).any():
            warnings.warn(
                f"{int(unusable.sum())} cells of the last year have no deaths or no data, the "
                f"first {first_cell(unusable)[1]}. They jump off from their fitted rates instead.",
                stacklevel=4,
            )
        return start.where(~unusable).isel(year=0, drop=True)

    def __repr__(self) -> str:
        title, span = str(self.model).splitlines()[0], f"from {self.years[0]} to {self.years[-1]}"
        heading = f"Forecast by {title}: {self._count} paths {span}"
        lines = [heading, *repr(self.data).splitlines()[1:3]]
        if "method" in self.paths.attrs:
            lines.append(f"Classical: {self.paths.attrs['method']}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html(repr(self))
