"""What every model does: build, fit and draw from its prior."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.mode import Mode

from bayesmort.components.builder import Builder
from bayesmort.components.grid import Grid
from bayesmort.components.likelihoods import Likelihood
from bayesmort.components.priors import Parameter, Prior
from bayesmort.components.spec import Spec
from bayesmort.components.terms import Outlook
from bayesmort.data.mortality import MortalityData, population_name, populations, with_all_years
from bayesmort.errors import ConvergenceWarning, DataError, check_choice, check_count
from bayesmort.inference.density import Density, as_dataset
from bayesmort.inference.sampler import Settings, sample
from bayesmort.results.draws import SAMPLE, on_grid
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit

Priors = Mapping[str, Prior] | tuple[tuple[str, Prior], ...]


class Model(Spec, ABC):
    """An immutable description, with no data in it.

    Unless it is joint, a model that is given several populations fits each on its own.
    """

    priors: Priors

    @property
    @abstractmethod
    def observation(self) -> Likelihood:
        """How deaths scatter around the rates."""

    @property
    def joint(self) -> bool:
        """Whether populations have parameters in common."""
        return False

    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """The parameters whose priors can be replaced through `priors`."""

    @abstractmethod
    def declare(self, builder: Builder) -> None:
        """Add the variables and the likelihood to the builder's PyMC model."""

    @abstractmethod
    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        """The link of the rates in the given years."""

    @abstractmethod
    def extend(self, draws: xr.Dataset, outlook: Outlook) -> xr.Dataset:
        """The draws, with whatever moves through time continued into the future."""

    @abstractmethod
    def mle(self, data: MortalityData) -> Estimate:
        """The classical estimate."""

    def build(self, data: MortalityData) -> pm.Model:
        """The PyMC model. Separately fitted populations become sub-models, as in `male::k`."""
        parts = self._parts(self._prepared(data))
        if len(parts) == 1:
            return self._builder(parts[0]).model
        with pm.Model() as model:
            for part in parts:
                self._builder(part, population_name(part.deaths).replace("/", "-"), model)
        return model

    def fit(
        self,
        data: MortalityData,
        seed: int | None = None,
        draws: int = 1000,
        chains: int = 4,
        *,
        tune: int = 200,
        target_accept: float = 0.8,
        cores: int | None = None,
        progress: bool = True,
    ) -> Fit:
        """Sample the posterior by NUTS. A poor fit raises a `ConvergenceWarning`.

        Args:
            seed: The same seed gives the same draws. If None, one is chosen and recorded.
            tune: Warm-up draws for each chain.
            target_accept: Where the sampler starts; it raises this itself after divergences.
            cores: How many chains run at once; by default, as many as there are processors.
            progress: Whether to show a progress bar.
        """
        settings = Settings(draws, chains, tune, target_accept, cores, progress)
        data, seeds = self._prepared(data), _seeds(seed)
        parts, runs = self._parts(data), []
        for part, own_seed in zip(parts, seeds.spawn(len(parts)), strict=True):
            runs.append(sample(Density(self._builder(part)), settings, own_seed))
        posteriors, statistics, diagnostics = zip(*runs, strict=True)
        groups = {
            "/": xr.Dataset(attrs=_provenance(seeds)),
            "posterior": self._gathered(posteriors, data),
            "sample_stats": self._gathered(statistics, data),
            "observed_data": data.deaths.to_dataset(),
            "constant_data": data.exposure.to_dataset(),
        }
        known = diagnostics[0] if len(parts) == 1 else None
        fit = Fit(self, data, xr.DataTree.from_dict(groups), known)
        if not fit.diagnostics.ok:
            warnings.warn(str(fit.diagnostics), ConvergenceWarning, stacklevel=2)
        return fit

    def sample_prior(
        self, data: MortalityData, draws: int = 500, seed: int | None = None
    ) -> xr.Dataset:
        """Prior draws of the parameters, the `rate`, and `deaths` at the data's exposures."""
        check_count("draws", draws)
        data, rng, samples = self._prepared(data), np.random.default_rng(seed), []
        for part in self._parts(data):
            model = self._builder(part).model
            variables = [*model.basic_RVs, *model.deterministics]
            values = pm.draw(variables, draws, rng, mode=Mode(linker="py", optimizer=None))
            named = {
                variable.name: value[None] if draws > 1 else value[None, None]
                for variable, value in zip(variables, values, strict=True)
            }
            samples.append(as_dataset(model, named))
        prior = self._gathered(samples, data)
        rates = self.observation.rate(on_grid(self.predictor(prior, data.years), data))
        return prior.assign(rate=rates, deaths=prior["deaths"].where(data.deaths.notnull()))

    def _check_priors(self) -> None:
        parameters, priors = self.parameters(), dict(self.priors or {})
        for name, prior in priors.items():
            check_choice("prior name", name, parameters)
            parameters[name].check(name, prior)
        self._settle(priors=tuple(sorted(priors.items())))

    def _describe_priors(self) -> list[str]:
        chosen = dict(self.priors)
        return [
            f"{name} ~ {chosen.get(name, parameter.default)}"
            for name, parameter in self.parameters().items()
        ]

    def _prepared(self, data: MortalityData) -> MortalityData:
        if not isinstance(data, MortalityData):
            raise TypeError(
                f"A model takes MortalityData, not {type(data).__name__}. "
                "Read it with bm.read_table or bm.read_hmd."
            )
        data = with_all_years(data)
        parts = [part for _, part in populations(data)]
        if self.joint and len(parts) < 2:
            raise DataError(
                "A joint model needs two or more populations. Keep both sexes, "
                "or join countries with bm.concat."
            )
        for part in parts:
            _check_enough(part)
        self.observation.check(data)
        return data

    def _parts(self, data: MortalityData) -> list[MortalityData]:
        """The data of each separate fit."""
        return [data] if self.joint else [part for _, part in populations(data)]

    def _builder(
        self, data: MortalityData, name: str = "", parent: pm.Model | None = None
    ) -> Builder:
        with pm.Model(name, model=parent):
            builder = Builder(Grid.of(data), dict(self.priors))
            self.declare(builder)
        return builder

    def _gathered(self, results: Any, data: MortalityData) -> xr.Dataset:
        return results[0] if self.joint else by_population(results, data)


def by_population(results: Any, data: MortalityData) -> xr.Dataset:
    """Stack each population's Dataset, putting the population dimensions after chain and draw."""
    dims, first = data.population_dims, results[0]
    shape, variables = data.deaths.shape[:-2], {}
    for name, values in first.data_vars.items():
        stacked = np.reshape([result[name].values for result in results], (*shape, *values.shape))
        variables[name] = (*dims, *values.dims), stacked
    labels = {dim: data.deaths[dim].values for dim in dims}
    gathered = xr.Dataset(variables, {**first.coords, **labels})
    return gathered.assign({name: _samples_first(gathered[name]) for name in variables})


def _samples_first(values: xr.DataArray) -> xr.DataArray:
    return values.transpose(*SAMPLE, ..., missing_dims="ignore")


def _check_enough(data: MortalityData) -> None:
    observed, name = data.observed, population_name(data.deaths)
    ages, years = int(observed.any("year").sum()), int(observed.any("age").sum())
    deaths = float(data.deaths.where(observed).sum())
    if ages < 2 or years < 3 or not deaths:
        raise DataError(
            f"The data{f' for {name}' * bool(name)} have {deaths:g} deaths at {ages} ages in "
            f"{years} years. A fit needs some deaths, 2 ages and 3 years: select more."
        )


def _seeds(seed: int | None) -> np.random.SeedSequence:
    if seed is not None:
        check_count("seed", seed, 0)
    return np.random.SeedSequence(
        int(np.random.default_rng().integers(2**31)) if seed is None else seed
    )


def _provenance(seeds: np.random.SeedSequence) -> dict[str, str]:
    versions = {f"{name}_version": version(name) for name in ("bayesmort", "pymc", "nutpie")}
    return {"method": "NUTS on the exact posterior", "seed": str(seeds.entropy), **versions}
