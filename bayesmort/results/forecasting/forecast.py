"""A forecast: the user's interface to a surface of simulated future death rates."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesmort.actuarial import causes
from bayesmort.actuarial.annuities import lifetimes
from bayesmort.actuarial.annuities.interest import Curve
from bayesmort.actuarial.assumptions.scale import ImprovementScale
from bayesmort.actuarial.exports import scenarios, xtbml
from bayesmort.actuarial.exports.projection import Projection
from bayesmort.actuarial.summary import INTERVALS, view_attribute
from bayesmort.actuarial.surfaces import closure
from bayesmort.actuarial.surfaces.lifelines import age_range
from bayesmort.actuarial.surfaces.single_ages import single_age_rates, without_older_ages
from bayesmort.actuarial.surfaces.surface import Surface
from bayesmort.actuarial.views import Adjustment, View, improvement, scaling
from bayesmort.data.draws import generator
from bayesmort.data.labels import GRID, Span
from bayesmort.data.mortality import MortalityData
from bayesmort.data.selection import select
from bayesmort.display import as_html
from bayesmort.errors import DataError, JumpOffWarning, check_choice, warn_the_caller
from bayesmort.io import spreadsheets
from bayesmort.io.files import check_target
from bayesmort.io.text import FilePath
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.families import Poisson
from bayesmort.results.forecaster import Forecaster, draw_deaths
from bayesmort.results.forecasting.exposure import future_exposure
from bayesmort.results.forecasting.jump_off import from_observed_rates, jump_off_warning
from bayesmort.results.forecasting.recipe import Recipe
from bayesmort.results.forecasting.trend import falls, yearly_q
from bayesmort.results.model_surface import surface_of

# The attribute of the paths of a model that has no rates after a certain age.
LAST_AGE = "last_age"
_STATISTICS = ("median", "mean", "lower_80", "upper_80", "lower_95", "upper_95")


class Forecast:
    """Simulated futures, as the `forecast()` of a fit or an estimate returns them.

    Every method reads the `surface`, which computes the rates from the paths on demand.

    Attributes:
        surface: The death rates of each path, in past and future years.
        model: The model that was fitted; None for a stack or a standard table.
        data: The data that were fitted; None for a standard table.
        fit: The fit that was continued; None for an estimate, a stack or a standard table.
        recipe: How it was made. `print` gives its basis in words, and
            `recipe.changed(long_term_rate=0.01).build()` makes it again with one part changed.
        likelihood: The distribution of future deaths: the model's, or else Poisson.
        known: The values that the fit held fixed, which are its `constant_data`.
        doubt: The message of the forecast's `JumpOffWarning`, or "" if it gave none.
    """

    surface: Surface
    # A subclass that has no model sets only the surface, and keeps these defaults.
    model: Any = None
    data: Any = None
    fit: Any = None
    known = xr.Dataset()
    doubt = ""
    recipe = Recipe()
    likelihood: Likelihood = Poisson()

    def __init__(
        self,
        model: Forecaster,
        data: MortalityData,
        paths: xr.Dataset,
        years: np.ndarray,
        jump_off: str | None = "fitted",
        known: xr.Dataset | None = None,
    ) -> None:
        self.model = model
        self.data = data
        self.known = xr.Dataset() if known is None else known
        self.surface = surface_of(model, data, paths, years)
        likelihood = model.observation
        # A model of observed rates starts from them already, and has no likelihood for counts.
        if not likelihood.of_counts:
            return
        self.likelihood = likelihood
        if jump_off == "observed":
            self.surface = from_observed_rates(self.surface, likelihood, data)
        elif jump_off == "fitted":
            self.doubt = jump_off_warning(self.surface, likelihood, data, self.known)
        if LAST_AGE in paths.attrs:
            self.surface = without_older_ages(self.surface, paths.attrs[LAST_AGE])
        if self.doubt:
            warn_the_caller(self.doubt, JumpOffWarning)

    @property
    def paths(self) -> xr.Dataset:
        """The parameters of each path, with each index continued through the future."""
        return self.surface.draws

    @paths.setter
    def paths(self, paths: xr.Dataset) -> None:
        self.surface = self.surface.with_draws(paths)

    @property
    def years(self) -> np.ndarray:
        """The future years."""
        return self.surface.future_years

    @property
    def views(self) -> tuple[str, ...]:
        """Your own views that the forecast is under. Its results have them as `attrs["view"]`."""
        return self.surface.views

    @property
    def sources(self) -> "tuple[Forecast, ...]":
        """The models' own forecasts on which this one rests. A published basis has none."""
        return () if self.model is None else (self,)

    @property
    def rates(self) -> xr.DataArray:
        """Central death rates (chain, draw, ..., age, year) in the future years."""
        rates = self.surface.rates(self.years)
        return rates.assign_attrs(last_observed=self.surface.last_past_year)

    @property
    def cause_rates(self) -> xr.DataArray:
        """Future death rates (chain, draw, cause, ..., age, year), which add up to `rates`."""
        rates = causes.cause_rates(self.surface, self.years)
        return rates.assign_attrs(last_observed=self.surface.last_past_year)

    @property
    def differences(self) -> xr.DataArray:
        """Under `GeometricDifferences`, each target's future difference from the group."""
        if "difference" not in self.paths:
            raise AttributeError("Only a forecast by GeometricDifferences has differences.")
        values = self.surface.domain.arrange(self.paths["difference"].sel(year=self.years))
        return values.assign_attrs(long_name="Difference from the group")

    def joined_rates(self, ages: ArrayLike | None = None) -> xr.DataArray:
        """Return the fitted and then the forecast rates, at all or some ages."""
        return self.surface.rates(ages=ages).assign_attrs(last_observed=self.surface.last_past_year)

    def single_age_rates(
        self, years: ArrayLike | None = None, *, by_cause: bool = False
    ) -> xr.DataArray:
        """Return central death rates (chain, draw, ..., age, year) by single ages to 120.

        Args:
            years: One year or several, fitted or future. The default is all future years.
            by_cause: Whether to divide the rates among the causes of death, as `cause_rates` does.
        """
        read = causes.single_age_cause_rates if by_cause else single_age_rates
        rates = read(self.surface, self.years if years is None else years)
        return rates.assign_attrs(last_observed=self.surface.last_past_year)

    def deaths(self, exposure: Any, seed: int | None = None) -> xr.DataArray:
        """Draw future deaths, with the sampling noise of the model's likelihood.

        Args:
            exposure: Person-years: a number, or a DataArray whose labels choose the cells. Of its
                years, the forecast ones are used. NaN gives NaN.
        """
        domain = self.surface.domain
        likelihood = self.likelihood
        exposure = future_exposure(exposure, domain, self.years)
        rng = generator(seed)
        populations = {dim: exposure[dim] for dim in domain.populations if dim in exposure.coords}
        cells = populations | {dim: exposure[dim] for dim in GRID if dim in exposure.coords}

        def compute(draws: xr.Dataset, rates: xr.DataArray) -> xr.DataArray:
            # A rate of 0, or a binomial model's rate of 2, has an infinite link.
            with np.errstate(divide="ignore"):
                predictor = likelihood.link(rates.sel(cells))
            del rates  # Drawing needs several more arrays of this size.
            parameters = draws.sel(populations) if likelihood.parameters else draws
            return draw_deaths(likelihood, rng, parameters, predictor, exposure)

        deaths = self.surface.map_draws(compute, exposure["year"].values, random=True)
        return self.surface.annotate(deaths.rename("deaths"))

    def improvement(self) -> xr.DataArray:
        """Return yearly improvements (chain, draw, ..., age, year): 1 - m(t) / m(t - 1)."""
        return improvement(self.surface)

    def improvement_scale(self, **population: Any) -> ImprovementScale:
        """Return the smooth yearly falls of q, by single ages to 120, in fitted and future years.

        They are those of the `trend`, so they have no shocks, winters or Monte Carlo noise.

        Args:
            population: Labels that choose among the populations, such as `country="NLD"`.
        """
        surface = self.surface
        self._check_all_ages()
        rates = select(falls(yearly_q(self.trend())), population, "improvements")
        remarks = spreadsheets.provenance(view_attribute(self.views), surface.notes)
        name = f"the improvement scale of {surface.title}"
        return ImprovementScale.of_forecast(rates, name, self, remarks)

    def trend(self) -> Surface:
        """Return the one smooth path of the rates, under the forecast's views, for any seed."""
        return self.recipe.trend(self)

    def changes_since(self, year: int) -> Surface:
        """Return each path's rates at single ages, as multiples of its trend in a past year."""
        surface = self.surface
        past = surface.past_years
        last = int(past[-1]) + surface.domain.step - 1
        if not past[0] <= year <= last:
            raise DataError(
                f"{surface.title} covers the years {past[0]} to {last}, so it does not know the "
                f"improvements since {year}. Keep base_year at the year that the table describes, "
                f"and fit data that include {year}, or use a published scale that does."
            )
        self._check_all_ages()
        return self.recipe.changes_since(self, past[past <= year][-1])

    def _check_all_ages(self) -> None:
        """Refuse a forecast that cannot give improvements at every age, and warn of a weak one."""
        surface = self.surface
        age_range(surface)
        if surface.missing:
            raise DataError(f"{surface.title} lacks some ages' rates. {surface.missing.advice}")
        if not surface.terminal:
            closure.warn_if_unreliable(surface.domain.ages, surface.domain.widths[-1])

    def scaled(self, factor: float) -> "Forecast":
        """Return the same paths with every future rate multiplied: 0.8 is a lasting fall of 20%."""
        return self.with_view(scaling(self.surface, factor))

    def without(
        self,
        cause: str | Sequence[str],
        share: float = 1,
        *,
        ages: slice | range | None = None,
        phase_in: int = 0,
    ) -> "Forecast":
        """Return the same paths with a share of a cause of death removed from the future rates.

        The other causes keep their rates, which assumes that causes act independently.

        Args:
            cause: The name of a cause, or several.
            share: How much of it is removed: 0.5 halves its rates.
            ages: The single ages at which it is removed, such as `slice(40, 69)`; by default all.
            phase_in: The number of years over which the removal grows, in equal steps, to `share`.
        """
        change = partial(causes.without, cause=cause, share=share, ages=ages, phase_in=phase_in)
        return self.with_view(Adjustment.of(self.surface, change))

    def with_view(self, view: View | Adjustment) -> "Forecast":
        """Return the same paths under a further view, such as that which `scaled` applies."""
        future = copy(self)
        future.surface = view.apply(self.surface, self.likelihood.highest_rate)
        future.recipe = self.recipe.changed(views=(*self.recipe.views, view))
        return future

    def life_expectancy(self, age: float = 0, kind: str = "period") -> xr.DataArray:
        """Return the life expectancy at `age`, (chain, draw, ..., year), in past and future years.

        With `kind="cohort"` it follows those who reach `age` in each year, and has only the years
        whose cohort reaches the data's open age, or else 110, within the horizon. The rest of a
        life keeps the last forecast year's rates.
        """
        return lifetimes.life_expectancy(self.surface, age, kind)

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
        """Return the value of 1 a year for life, bought at `age`, (chain, draw, ..., year).

        Args:
            interest: The effective yearly rate, such as 0.03. Or spot rates: a list for the terms
                1, 2, ..., or a dictionary or Series by term.
            timing: Payment at the start of each period, "advance", or its end, "arrears".
            deferred: Years before the first year of payment.
            term: The most years of payment.
            frequency: Payments in a year, such as 12.
            increase: By how much payments grow at each anniversary of the purchase, such as 0.02.
            guarantee: The first years of payment that do not depend on survival.
            spouse_age: The spouse's age at the purchase.
            spouse_share: What the spouse gets after the annuitant's death; 1 for a last survivor.
            spouse_sex: The spouse's sex; by default, the opposite of the annuitant's.
            joint: Pay only while both are alive, in place of a share.
        """
        terms = lifetimes.Terms(frequency, timing, increase, deferred, term, guarantee)
        spouse = lifetimes.Spouse.of(spouse_age, spouse_share, spouse_sex, joint)
        return lifetimes.annuity(self.surface, Curve.of(interest), age, kind, terms, spouse)

    def assurance(
        self, age: float, interest: Any, *, term: float | None = None, kind: str = "cohort"
    ) -> xr.DataArray:
        """Return the value of 1 at the end of the year of death, (chain, draw, ..., year).

        Args:
            interest: A rate or a curve, as in `annuity`.
            term: The years of cover; by default the whole life.
        """
        return lifetimes.assurance(self.surface, Curve.of(interest), age, kind, term)

    def life_table(self, year: int, kind: str = "period", age: int | None = None) -> xr.Dataset:
        """Return each draw's life table for one year, or for those who reach `age` in that year.

        The table is by single ages to 120. `age` is where it starts: by default, the youngest.
        """
        return lifetimes.life_table(self.surface, year, kind, age)

    def cause_probabilities(
        self, year: int, kind: str = "period", age: int | None = None
    ) -> xr.DataArray:
        """Return each cause's probability (chain, draw, cause, ...) of being the cause of death.

        They are the shares of the deaths in `life_table(year, kind, age)`, and add up to 1.
        """
        return causes.probabilities(self.surface, year, kind, age)

    def to_frame(self, measure: str = "m", intervals: Sequence[float] = INTERVALS) -> pd.DataFrame:
        """Return a row for each population, age and future year, with the columns of `summarize`.

        Like the other exports, it is by single ages to 120. Data that skip ages, have only one, or
        end before age 80 keep their own ages.

        Args:
            measure: "m" for central death rates, or "q" for the life table's death probabilities.
        """
        check_choice("measure", measure, ("m", "q"))
        return Projection.of(self.surface, self.years, measure, intervals).frame(measure)

    def to_csv(
        self, path: FilePath, measure: str = "m", intervals: Sequence[float] = INTERVALS
    ) -> None:
        """Write `to_frame`. A name that a spreadsheet would run gets a leading apostrophe."""
        check_target(path)
        spreadsheets.write_csv(self.to_frame(measure, intervals), path)

    def to_excel(self, path: FilePath, statistic: str = "median") -> None:
        """Write an xlsx projection table of q by age and year, with a sheet for each population.

        Args:
            statistic: The summary of each cell: "median", "mean", or a bound such as "lower_95".
        """
        check_choice("statistic", statistic, _STATISTICS)
        check_target(path)
        Projection.of(self.surface, self.years, "q").to_excel(path, statistic)

    def to_scenarios(
        self, path: FilePath | None = None, draws: int | None = None
    ) -> pd.DataFrame | None:
        """Return whole paths: a row for each `draw`, population, age and year, with its `rate`.

        Args:
            path: Write them there, a few at a time, and return nothing. It is Parquet if the name
                ends in .parquet, and otherwise CSV.
            draws: The number of paths to give, spread evenly over all. By default, all.
        """
        if path is None:
            return scenarios.frame(self.surface, draws)
        scenarios.write(self.surface, path, draws)
        return None

    def to_xtbml(self, path: FilePath, measure: str = "q", **population: Any) -> None:
        """Write one population's median table from the last fitted year, by single ages to 120.

        Args:
            measure: "q", or "improvement" for the `improvement_scale`, which has all the years.
            population: Labels that choose the population, such as `sex="male"`.
        """
        check_choice("measure", measure, ("q", "improvement"))
        target = check_target(path)
        if measure == "q":
            xtbml.write_median_q(self.surface, target, population)
        else:
            self.improvement_scale().to_xtbml(target, **population)

    def __repr__(self) -> str:
        surface = self.surface
        domain = surface.domain
        populations = "; ".join(name or "one, unnamed" for name in domain.population_names())
        first, last = (Span(domain.ages[i], domain.widths[i]) for i in (0, -1))
        lines = [
            f"Forecast by {surface.title}: {surface.n_draws} paths "
            f"from {self.years[0]} to {self.years[-1]}",
            f"  populations:    {populations}",
            f"  ages:           {first} to {last} ({len(domain.ages)} groups)",
        ]
        if surface.causes:
            lines.append(f"  causes:         {', '.join(surface.causes.names)}")
        if "method" in self.paths.attrs:
            lines.append(f"Classical: {self.paths.attrs['method']}")
        lines += [f"Under your view: {view}" for view in self.views]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html(repr(self))
