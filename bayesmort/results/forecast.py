"""Simulated futures, and what actuaries read off them."""

import warnings
from collections.abc import Sequence
from copy import copy
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.actuarial import lifetimes
from bayesmort.actuarial.exports import scenarios, xtbml
from bayesmort.actuarial.exports.projection import Projection
from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.summary import INTERVALS, named_view
from bayesmort.actuarial.sweep import Reader, sweep
from bayesmort.actuarial.tables import life_table, sex_axis
from bayesmort.actuarial.views import MedianFalls, View, long_term, scaling, yearly_fall
from bayesmort.data.draws import generator, in_chunks, on_grid
from bayesmort.data.labels import year_step
from bayesmort.data.mortality import MortalityData
from bayesmort.data.validity import first_cell
from bayesmort.display import as_html
from bayesmort.errors import JumpOffWarning, check_choice
from bayesmort.io import spreadsheets
from bayesmort.io.files import check_target
from bayesmort.io.text import FilePath
from bayesmort.likelihoods.families import Poisson
from bayesmort.results.exposure import future_exposure
from bayesmort.results.forecaster import Forecaster, Predictor, draw_deaths
from bayesmort.results.jump_off import doubt

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
_STATISTICS = ("median", "mean", "lower_80", "upper_80", "lower_95", "upper_95")


class Forecast:
    """What the `forecast()` of a fit or an estimate returns: paths, and their rates on demand.

    Attributes:
        model, data: What was fitted.
        paths: The parameters, with each index continued through the future.
        years: The future years.
        known: The fit's constant data.
        doubt: The words of its `JumpOffWarning`, if it gave one.
        views: Your own views that it is under, in words. Its results have them as `attrs["view"]`.
    """

    views: tuple[str, ...] = ()
    # What the views multiply the future rates by.
    _factor: xr.DataArray | None = None
    # Whether nobody outlives the last age, as in a standard table.
    _final = False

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

        deaths = in_chunks(self.paths, self._cells(years), compute, random=True)
        return self._marked(deaths.rename("deaths"))

    def improvement(self) -> xr.DataArray:
        """Yearly improvements (chain, draw, ..., age, year): 1 - m over the last year's m."""
        years = self._all_years[len(self.data.years) - 1 :]

        def compute(draws: xr.Dataset) -> xr.DataArray:
            rates = self.model.observation.rate(self._predictor(draws, years))
            later = rates[..., 1:]
            ratio = later.values / rates.values[..., :-1]
            return later.copy(data=yearly_fall(ratio, year_step(years)))

        falls = in_chunks(self.paths, self._cells(years), compute).rename("improvement")
        return self._marked(falls.assign_attrs(long_name="Yearly improvement"))

    def scaled(self, factor: float) -> "Forecast":
        """The same paths, with every future rate multiplied: 0.8 is a lasting fall of 20%."""
        return self._under(scaling(factor, self.years))

    def life_expectancy(self, age: float = 0, kind: str = "period") -> xr.DataArray:
        """Years left at `age`, (chain, draw, ..., year), over past and future years.

        With `kind="cohort"`, for those who reach `age` in each year that the horizon sees out.
        """
        return lifetimes.life_expectancy(self, age, kind)

    def annuity(
        self,
        age: float,
        interest: Any,
        *,
        timing: str = "advance",
        deferred: float = 0,
        term: float | None = None,
        kind: str = "cohort",
        frequency: int = 1,
        increase: float = 0,
        guarantee: float = 0,
        spouse_age: float | None = None,
        spouse_share: float | None = None,
        spouse_sex: str | None = None,
        joint: bool = False,
    ) -> xr.DataArray:
        """The value of 1 a year for life, bought at `age`, (chain, draw, ..., year).

        Args:
            interest: The effective yearly rate, such as 0.03. Or spot rates: a list for the terms
                1, 2, ..., or a dictionary or Series by term.
            timing: Payment at the start of each period, "advance", or its end, "arrears".
            deferred: Years before the first year of payment.
            term: The most years of payment.
            frequency: Payments in a year, such as 12.
            increase: By how much they grow at each anniversary of the purchase, such as 0.02.
            guarantee: The first years of payment that do not depend on survival.
            spouse_age: At the purchase.
            spouse_share: What the spouse gets after the annuitant's death; 1 for a last survivor.
            spouse_sex: By default the other one.
            joint: Pay only while both are alive, in place of a share.
        """
        terms = lifetimes.Terms(frequency, timing, increase, deferred, term, guarantee)
        spouse = lifetimes.Spouse.of(spouse_age, spouse_share, spouse_sex, joint)
        return lifetimes.annuity(self, Curve.of(interest), age, kind, terms, spouse)

    def assurance(
        self, age: float, interest: Any, *, term: float | None = None, kind: str = "cohort"
    ) -> xr.DataArray:
        """The value of 1 at the end of the year of death, (chain, draw, ..., year).

        Args:
            interest: As for `annuity`.
            term: The years of cover; by default the whole life.
        """
        return lifetimes.assurance(self, Curve.of(interest), age, kind, term)

    def life_table(self, year: int, kind: str = "period", age: int | None = None) -> xr.Dataset:
        """Each draw's life table for one year, or for those who reach `age` in that year.

        `age` is where the table starts: by default, the youngest.
        """
        start = self.data.ages[0] if age is None else lifetimes.whole("age", age)
        lines = lifetimes.lines_of(self, start, kind, year=year)
        sexes = sex_axis((*self.data.population_dims, "year"))

        def compute(draws: xr.Dataset) -> xr.DataArray:
            surface = self.model.observation.rate(self._predictor(draws, lines.crossed))
            template, followed = (
                surface.isel(age=0, year=0, drop=True),
                lines.follow(surface.values, sexes),
            )
            return template.expand_dims(age=lines.ages, axis=-1).copy(data=followed)

        rates = in_chunks(self.paths, self._cells(lines.crossed), compute)
        rates = rates.assign_coords(year=year).assign_attrs(closure=lines.closure)
        return self._marked(life_table(rates))

    def to_frame(self, measure: str = "m", intervals: Sequence[float] = INTERVALS) -> pd.DataFrame:
        """A row for each population, age and future year, with the columns of `summarize`.

        Args:
            measure: "m" for central death rates, or "q" for the life table's death probabilities.
        """
        check_choice("measure", measure, ("m", "q"))
        return self._projection(measure, self.years, intervals).frame(measure)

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
        self._projection("q", self.years).to_excel(path, statistic, self.model)

    def to_scenarios(
        self, path: FilePath | None = None, draws: int | None = None
    ) -> pd.DataFrame | None:
        """Whole paths: a row for each `draw`, population, age and future year, with its `rate`.

        Args:
            path: Write them there, a few at a time, and return nothing. It is Parquet if the name
                ends in .parquet, and otherwise CSV.
            draws: Only so many paths, spread evenly over all.
        """
        return scenarios.frame(self, draws) if path is None else scenarios.write(self, path, draws)

    def to_xtbml(self, path: FilePath, measure: str = "q", **population: Any) -> None:
        """Write one population's median table from the last fitted year, by single ages to 120.

        Args:
            measure: "q", or "improvement" for the scale that leads from that year to the others.
            population: Labels that choose it, such as `sex="male"`.
        """
        check_choice("measure", measure, ("q", "improvement"))
        xtbml.write(self, check_target(path), measure, population)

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

    def _surface(self, draws: xr.Dataset) -> Predictor:
        own, factor, likelihood = self._jumped_off(draws), self._factor, self.model.observation
        if factor is None:
            return own

        @np.errstate(divide="ignore")  # A rate of 0, or a binomial's of 2, has an infinite link.
        def viewed(years: np.ndarray) -> xr.DataArray:
            rates = likelihood.rate(own(years)) * factor.reindex(year=years, fill_value=1)
            return on_grid(likelihood.link(rates), self.data)

        return viewed

    def _under(self, view: View) -> "Forecast":
        future = copy(self)
        future.views = (*self.views, view.words)
        future._factor = view.factor if self._factor is None else view.factor * self._factor
        return future

    def _with_long_term(self, rate: float) -> "Forecast":
        years = self._all_years[len(self.data.years) - 1 :]
        self._read(reader := MedianFalls(self.data, years))
        return self._under(long_term(rate, reader.falls, year_step(years)))

    def _marked(self, values: Labelled) -> Labelled:
        parts: Any = values.data_vars.values() if isinstance(values, xr.Dataset) else ()
        for one in (values, *parts):
            one.attrs.update(named_view(self.views))
        return values

    def _projection(
        self, measure: str, years: np.ndarray, intervals: Sequence[float] = INTERVALS
    ) -> Projection:
        reader = Projection(self.paths, self.data, years, [measure], self.views, intervals)
        self._read(reader)
        return reader

    def _jumped_off(self, draws: xr.Dataset) -> Predictor:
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
        rates.attrs = {"long_name": "Central death rate", "last_observed": self.data.years[-1]}
        return self._marked(rates)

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
        lines += [f"Under your view: {view}" for view in self.views]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html(repr(self))
