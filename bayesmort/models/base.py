"""What every model does: build, fit and draw from its prior."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayesmort.components import shocks
from bayesmort.components.builder import Builder, double_precision
from bayesmort.components.grid import Grid
from bayesmort.components.priors import Parameter, Prior
from bayesmort.components.terms.base import ForecastRequest, Term
from bayesmort.components.terms.period import Period
from bayesmort.data.limits import MOST_DRAWS, check_draws_size
from bayesmort.data.mortality import (
    MortalityData,
    check_data,
    count_bounds,
    hidden_cells,
    informative,
    population_name,
    populations,
    with_all_years,
)
from bayesmort.data.review import covered, reviewed
from bayesmort.deferred import pm, pytensor
from bayesmort.errors import ConvergenceWarning, DataError, check_count
from bayesmort.inference import plain
from bayesmort.inference.laplace.hyperparameters import Coordinates
from bayesmort.inference.laplace.importance import HyperPosterior
from bayesmort.inference.run import Run, Settings
from bayesmort.models import averaging, record, shock_option
from bayesmort.models.description import Description
from bayesmort.models.separate import by_population
from bayesmort.progress import quiet, step
from bayesmort.results.draws import Surface, generator, on_grid, submodel_name
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit

Sample = Callable[[MortalityData, Settings, np.random.SeedSequence], Run]


class Model(Description):
    """An immutable description, with no data in it.

    Unless it is joint, a model that is given several populations fits each on its own.
    """

    @property
    def fewest_populations(self) -> int:
        """How many a joint model needs."""
        return 2

    @property
    def joint(self) -> bool:
        """Whether populations have parameters in common."""
        return False

    @abstractmethod
    def declare(self, builder: Builder) -> None:
        """Add the variables and the likelihood to the builder's PyMC model."""

    @abstractmethod
    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """The link of the rates in the given years."""

    @abstractmethod
    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        """The draws, with whatever moves through time continued into the future."""

    @abstractmethod
    def mle(self, data: MortalityData) -> Estimate:
        """The classical estimate."""

    def surface(self, draws: xr.Dataset) -> Surface:
        """`predictor` for those draws, with whatever all years share done once."""
        return partial(self.predictor, draws)

    def with_aftermath(self, paths: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        """What `extend` gave, with the last year's shock carried on.

        It is drawn after all else, so that forecasts under different views share their other draws.
        """
        view = request.aftermath or self.aftermath
        if not view or "shock" not in paths:
            return paths
        return paths.assign(view.extend(paths["shock"], request))

    def build(self, data: MortalityData) -> "pm.Model":
        """The PyMC model. Separately fitted populations become sub-models, as in `male::k`."""
        return self._build(self._prepared(self._covered(data)))

    def fit(
        self,
        data: MortalityData,
        seed: int | None = None,
        draws: int = Settings.draws,
        chains: int = Settings.chains,
        *,
        tune: int = Settings.tune,
        target_accept: float = Settings.target_accept,
        cores: int | None = None,
        progress: bool = True,
        engine: str = Settings.engine,
    ) -> Fit:
        """Sample the posterior, as `method` says. A poor fit raises a `ConvergenceWarning`.

        Args:
            seed: The same seed gives the same draws. If None, one is chosen and recorded.
            tune: Warm-up draws for each chain.
            target_accept: Where the sampler starts; it raises this itself after divergences.
            cores: How many processors to use; by default all.
            progress: Whether to show progress.
            engine: "auto" is the model's own method. "pymc" runs `pm.sample` on `build(data)`:
                it makes no approximation, is far slower, and needs a `tune` of about 1000.
        """
        settings = Settings(draws, chains, tune, target_accept, cores, progress, engine)
        return self._fit(self._prepared(self._reviewed(data)), settings, seed)

    def sample_prior(
        self, data: MortalityData, draws: int = 500, seed: int | None = None
    ) -> xr.Dataset:
        """Prior draws of the parameters, the `rate`, and `deaths` at the data's exposures."""
        from bayesmort.inference.nuts.density import as_dataset

        check_count("draws", draws, 1, MOST_DRAWS)
        data, rng, samples = self._prepared(data), generator(seed), []
        for own, part in self._separately(data):
            model = own._builder(part).model
            variables = [*model.basic_RVs, *model.deterministics]
            with step("Drawing from the prior"):
                values = pm.draw(
                    variables, draws, rng, mode=pytensor.compile.Mode(linker="py", optimizer=None)
                )
            named = {
                variable.name: value[None] if draws > 1 else value[None, None]
                for variable, value in zip(variables, values, strict=True)
            }
            samples.append(as_dataset(model, named))
        prior = self._gathered(samples, data)
        # A model whose fit has other variables than its PyMC model says what its predictor is.
        predictor = (
            prior["predictor"] if "predictor" in prior else self.predictor(prior, data.years)
        )
        rates = self.observation.rate(on_grid(predictor, data))
        if "deaths" in prior:
            prior["deaths"] = prior["deaths"].where(count_bounds(data)[0].notnull())
        return prior.assign(rate=rates)

    def priors_in_posterior(self, data: MortalityData) -> dict[str, Prior]:
        """By their names in the posterior, the priors that `parameters` may call otherwise."""
        return {}

    def with_covariates(self, covariates: Mapping[str, Any]) -> "Model":
        """The same model, with further values of its covariates."""
        raise ValueError(f"{self.name} has no covariates. Leave covariates out.")

    def left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...] | None:
        """For a model with a latent value in each cell: the predictor's mean and standard
        deviation given the other cells' deaths, (chain, draw, ..., age, year).

        `draws` holds the fit's constant data too.
        """
        return None

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None":
        """The PyMC model of a fit's deaths, if `build` gives one from the fit's own data."""
        years = {one.years for part in self._arrangements(data) for one in part}
        # Otherwise the posterior has shock years that a sub-model lacks.
        return self._build(self._prepared(data)) if len(years) == 1 else None

    @property
    def method(self) -> str:
        """How `fit` works, with any approximation named."""
        return "exact NUTS"

    def _build(
        self, data: MortalityData, name: str = "", parent: "pm.Model | None" = None
    ) -> "pm.Model":
        parts = self._separately(data)
        if len(parts) == 1:
            ((own, whole),) = parts
            return own._builder(whole, name, parent).model
        with pm.Model(name, model=parent) as model:
            for own, part in parts:
                own._builder(part, submodel_name(part), model)
        return model

    def _values_in_a_draw(self, data: MortalityData) -> int:
        """About as many as the posterior holds; by default, one for each cell."""
        return self._subject(data).deaths.size

    @property
    def _shares_shocks(self) -> bool:
        """Whether one population's shock year is every population's."""
        return self.joint

    def _subject(self, data: MortalityData) -> MortalityData:
        """The populations that a fit is about."""
        return data

    def _known(self, data: MortalityData) -> xr.Dataset:
        """A fit's constant data."""
        each = [own._constants(Grid.of(part)) for own, part in self._separately(data)]
        known = data.exposure.to_dataset().assign(self._gathered(each, data).data_vars)
        if self.shocks:
            return known.assign(shock_probability=shock_option.labelled(self.shocks, data))
        shock_option.warn_of_an_outlying_end(data, self.observation)
        return known

    def _constants(self, grid: Grid) -> xr.Dataset:
        """What else a separate fit takes from its data, and a forecast needs again."""
        return xr.Dataset()

    def _fit(
        self, data: MortalityData, settings: Settings, seed: int | None, one: Sample | None = None
    ) -> Fit:
        """`one` samples a separately fitted part, in place of `_sample`."""
        check_draws_size("The fit", settings.chains, settings.draws, self._values_in_a_draw(data))
        seeds = np.random.SeedSequence(record.chosen_seed(seed))
        known, subject = self._known(data), self._subject(data)
        with quiet(not settings.progress), step("Fitting"):
            run = (
                self._sample_parts(data, settings, seeds, one)
                if one
                else self._sample_all(data, settings, seeds)
            )
        method = plain.METHOD if settings.engine == "pymc" else self.method
        if self.shocks == "auto":
            method = f"two stages: shock years, then {method.removeprefix('exact ')} given them"
        if any(len(part) > 1 for part in self._arrangements(data)):
            method += "; averaged over the doubtful shock years"
        idata = record.as_tree(run, subject, known, method, seeds)
        fit = Fit(self, subject, idata, run.diagnostics)
        if not fit.diagnostics.ok:
            warnings.warn(str(fit.diagnostics), ConvergenceWarning, stacklevel=3)
        return fit

    def _sample_all(
        self, data: MortalityData, settings: Settings, seeds: np.random.SeedSequence
    ) -> Run:
        return self._sample_parts(data, settings, seeds)

    def _sample_parts(
        self,
        data: MortalityData,
        settings: Settings,
        seeds: np.random.SeedSequence,
        one: Sample | None = None,
    ) -> Run:
        def given(part: MortalityData, years: tuple[int, ...], *arguments: Any) -> Run:
            own = self._given_shocks(years)
            usual = own._sample_plainly if settings.engine == "pymc" else own._sample
            return (one or usual)(part, *arguments)

        parts = self._parts(data)
        each = zip(parts, self._arrangements(data), seeds.spawn(len(parts)), strict=True)
        runs = [
            averaging.averaged(partial(given, part), arrangements, settings, seed)
            for part, arrangements, seed in each
        ]
        posteriors, statistics, diagnostics = zip(*runs, strict=True)
        known = diagnostics[0] if len(parts) == 1 else None
        return Run(self._gathered(posteriors, data), self._gathered(statistics, data), known)

    def _sample(self, data: MortalityData, settings: Settings, seed: np.random.SeedSequence) -> Run:
        from bayesmort.inference.nuts.density import Density
        from bayesmort.inference.nuts.sampler import sample

        return sample(Density(self._builder(data, tuned=True)), settings, seed)

    def _sample_plainly(
        self, data: MortalityData, settings: Settings, seed: np.random.SeedSequence
    ) -> Run:
        return plain.sample(self._build(data), settings, seed)

    @abstractmethod
    def _fewest_ages_and_years(self) -> tuple[int, int]: ...

    def _extended(
        self, draws: xr.Dataset, terms: Sequence[Term], request: ForecastRequest
    ) -> xr.Dataset:
        """The draws with the terms' indices, and any shocks, continued."""
        periods = [term.dynamics for term in terms if isinstance(term, Period)]
        if request.drift_years and not any(index.drift and index.d == 1 for index in periods):
            raise ValueError(
                "drift_years needs a period index with drift and one difference, and this model "
                "has none. Leave drift_years out."
            )
        ordinary = replace(request, grid=shocks.as_missing(draws, request.grid))
        moved = {k: v for term in terms for k, v in term.extend(draws, ordinary).items()}
        moved |= shocks.extend(draws, request)
        return draws.drop_dims(["year", "cohort"], errors="ignore").assign(moved)

    def _reviewed(self, data: MortalityData) -> MortalityData:
        """The user's data, once for each fit or estimate: it warns of what looks wrong in them."""
        return reviewed(self._covered(data))

    def _covered(self, data: MortalityData) -> MortalityData:
        check_data("data", data)
        return covered(data, by_each=not self._lends_ages)

    @property
    def _lends_ages(self) -> bool:
        """Whether a population takes its rates from the others at ages where it has no data."""
        return False

    def _prepared(self, data: MortalityData) -> MortalityData:
        check_data("data", data)
        if self.joint and len(list(populations(data))) < self.fewest_populations:
            raise DataError(
                "A joint model needs two or more populations. Keep both sexes, "
                "or join countries with bm.concat."
            )
        return self._usable(data)

    def _usable(self, data: MortalityData) -> MortalityData:
        """With every year in place, if each population has enough to estimate from."""
        check_data("data", data)
        data = with_all_years(data)
        ordinary = (
            shock_option.left_out(self.shocks, data, self._shares_shocks) if self.shocks else data
        )
        for _, part in populations(ordinary):
            _check_enough(part, *self._fewest_ages_and_years())
        self.observation.check(data)
        return data

    def _parts(self, data: MortalityData) -> list[MortalityData]:
        """The data of each separate fit."""
        return [data] if self.joint else [part for _, part in populations(data)]

    def _separately(
        self, data: MortalityData, chances: xr.DataArray | None = None
    ) -> list[tuple[Self, MortalityData]]:
        """Those, each with the model that names its likeliest shock years."""
        return [
            (self._given_shocks(shock_option.likeliest(own, data.years)), part)
            for part, own in self._shock_chances(data, chances)
        ]

    def _arrangements(self, data: MortalityData) -> list[list[shock_option.Arrangement]]:
        """The sets of shock years that each separate fit averages over."""
        return [
            shock_option.arrangements(self.shocks, chances, Grid.of(part))
            for part, chances in self._shock_chances(data)
        ]

    def _shock_chances(
        self, data: MortalityData, chances: xr.DataArray | None = None
    ) -> Iterator[tuple[MortalityData, np.ndarray]]:
        """They are inferred from all the data, since one sex says something of the other."""
        chances = shock_option.labelled(self.shocks, data) if chances is None else chances
        for part in self._parts(data):
            labels = {dim: part.deaths[dim] for dim in data.population_dims}
            yield part, chances.sel(labels).values

    def _given_shocks(self, years: tuple[int, ...]) -> Self:
        """Unlike `replace` this keeps a saved preset's terms, and priors that now have no use."""
        model = copy(self)
        model._settle(shocks=years or None)
        return model

    @double_precision()
    def _builder(
        self,
        data: MortalityData,
        name: str = "",
        parent: "pm.Model | None" = None,
        tuned: bool = False,
        declare: Callable[[Builder], object] | None = None,
    ) -> Builder:
        with pm.Model(name, model=parent), threadpool_limits(1), step("Building the model"):
            builder = Builder(Grid.of(data), dict(self.priors), tuned)
            (declare or self.declare)(builder)
        return builder

    def _hyperparameters(self, parameters: Mapping[str, Parameter]) -> HyperPosterior:
        """Scalar parameters, with the user's priors."""
        return HyperPosterior(Coordinates.of_scalars(parameters, dict(self.priors)))

    def _gathered(self, results: Any, data: MortalityData) -> xr.Dataset:
        return results[0] if self.joint else by_population(results, data)


def _check_enough(data: MortalityData, fewest_ages: int, fewest_years: int) -> None:
    observed, name = informative(data), population_name(data.deaths)
    ages, years = int(observed.any("year").sum()), int(observed.any("age").sum())
    deaths = float(count_bounds(data)[0].where(observed).sum())
    if ages < fewest_ages or years < fewest_years or not deaths:
        known = " known" if hidden_cells(data).any() else ""
        raise DataError(
            f"The data{f' for {name}' * bool(name)} have {deaths:g}{known} deaths at {ages} "
            f"ages in {years} years without shocks. This model needs some deaths, {fewest_ages} "
            f"ages and {fewest_years} years: select more, or use fewer terms."
        )
