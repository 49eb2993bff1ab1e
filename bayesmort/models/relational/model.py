"""Pension schemes and regions: each a smooth ratio to a reference."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from bayesmort.data.draws import in_chunks, on_grid
from bayesmort.data.mortality import (
    MortalityData,
    check_data,
    from_dataset,
    to_dataset,
    with_all_years,
)
from bayesmort.data.observations import Observations
from bayesmort.data.review import to_oldest_with_data, with_some
from bayesmort.deferred import pm
from bayesmort.errors import DataError
from bayesmort.inference import pymc_engine
from bayesmort.inference.laplace.engine import METHOD
from bayesmort.inference.run import Run, Settings
from bayesmort.likelihoods.families import LIKELIHOODS, Likelihood
from bayesmort.models import groups
from bayesmort.models.base import Model
from bayesmort.models.description import Priors
from bayesmort.models.dynamic_trend import DynamicTrend
from bayesmort.models.gaussian_part import GaussianPart, in_columns
from bayesmort.models.relational import ages, exact, layout, populations, ratios
from bayesmort.models.relational.given_fit import GivenFit
from bayesmort.models.relational.table import StandardTable, is_table
from bayesmort.models.term_lists import check_populations, check_terms, sharing_in_words
from bayesmort.priors.builder import Builder
from bayesmort.priors.prior import Parameter, Prior
from bayesmort.results.fit import Fit
from bayesmort.results.forecast import Forecast
from bayesmort.results.forecaster import Predictor
from bayesmort.terms.assembly import futures, surfaces
from bayesmort.terms.assembly.effects import Effect, parameters_of
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.gaussian import Cells, DynamicTerm, GaussianTerm
from bayesmort.terms.ratios.covariate import Covariate, with_further_values
from bayesmort.terms.ratios.divergence import Divergence
from bayesmort.terms.ratios.factor import Factor, as_label
from bayesmort.terms.ratios.ratio import FADE, Ratio
from bayesmort.terms.shocks.aftermath import Aftermath

_FEW_POPULATIONS = 5
# The standard deviation of a log rate that a draw fixes.
_KNOWN = 1e-4


@dataclass(frozen=True, repr=False)
class Relational(Model):
    """Small populations, each as a smooth ratio to a reference.

    They lie along the data's dimensions other than `sex`, and each sex has its own reference.
    Results hold every population of the data, at the reference's ages and years as well as theirs.

    Args:
        reference: The label of one of the populations; None for their sum; a `Fit`; or a standard
            table: a `MortalityTable`, its projection, or a pandas or xarray object of q by age,
            and by year and sex if it has them.
        common: The model of a label or of the sum; by default `DynamicTrend()`.
        terms: Gaussian terms that add up to the log ratio. To the default ones, add rating
            factors such as `Covariate`, `RandomEffect`, `Nested` and `Neighbours`.
        priors: Priors by parameter name; `print(model)` lists the names.
    """

    reference: Any = None
    common: Model | None = None
    _: KW_ONLY
    terms: Sequence[GaussianTerm] = (Ratio(), Divergence())
    priors: Priors = ()

    name = "Relational model"
    shocks = None

    def __post_init__(self) -> None:
        given = self.reference
        if (isinstance(given, Fit) or is_table(given)) and self.common:
            raise ValueError("A fit or a table needs no model. Leave common out.")
        if isinstance(given, Fit):
            self.set_fields(reference=GivenFit.of(given), common=given.model)
        elif is_table(given):
            self.set_fields(reference=StandardTable.of(given))
        elif isinstance(given, str | int | np.generic | None):
            label = None if given is None else as_label("reference", given)
            self.set_fields(reference=label, common=self.common or DynamicTrend())
        elif not isinstance(given, GivenFit | StandardTable):
            raise TypeError(
                "reference takes a population's label, None, a Fit or a standard table; not this "
                f"{type(given).__name__}. Fit data first, or join them to the rest with bm.concat."
            )
        if not (isinstance(self._common, Model) and self._common.observation.of_counts):
            raise TypeError("The reference needs a model of deaths, such as bm.DynamicTrend().")
        if isinstance(self.common, Relational):
            raise TypeError("A reference cannot be relational itself. For levels, use bm.Nested.")
        terms = tuple(self.terms) if isinstance(self.terms, Sequence) else ()
        if not terms or not all(isinstance(term, GaussianTerm) for term in terms):
            raise TypeError("terms takes a list of Gaussian terms, such as [bm.Ratio()].")
        self.set_fields(terms=tuple(map(_fading, terms)))
        check_terms(self.terms)
        self._check_options()

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS["negative_binomial"]

    @property
    def aftermath(self) -> Aftermath | None:
        return self._common.aftermath

    @property
    def joint(self) -> bool:
        return True

    @property
    def method(self) -> str:
        own = "the same" if self._common.method == METHOD else METHOD
        return (
            f"stages. The reference: {self._common.method}. The ratios, given each of its draws: "
            f"{own}. Their hyperparameters come from at most {ratios.MOST_LEARNT_FROM} "
            "populations, unless those share a term"
        )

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
        executor: Any = None,
    ) -> Fit:
        """As every model's.

        Args:
            executor: As in `bm.backtest`. Populations that share no term are spread over it, and
                the draws are the same with it or without.
        """
        settings = Settings(draws, chains, tune, target_accept, cores, progress, engine, executor)
        return self._fit(self._prepared(self._reviewed(data)), settings, seed)

    def ratio(self, result: Fit | Forecast, years: Any = None) -> xr.DataArray:
        """Draws of each population's rate over the reference's, in all or some of a result's years.

        Args:
            result: A fit of this model, or its forecast.
        """
        draws = result.posterior if isinstance(result, Fit) else result.paths
        own = result.data.years if isinstance(result, Fit) else result.years
        years = own if years is None else np.atleast_1d(years)
        if strays := set(years.tolist()) - set(draws["year"].values.tolist()):
            raise ValueError(f"The result has no year {min(strays)}. Forecast further, or omit it.")

        def compute(some: xr.Dataset) -> xr.DataArray:
            logs = self.log_ratio(some)(years).broadcast_like(result.data.deaths[..., 0, 0])
            return on_grid(self.observation.rate(logs), result.data)

        found = in_chunks(draws, result.data.deaths[..., 0].size * len(years), compute)
        return found.rename("ratio").assign_attrs(long_name="Ratio to the reference")

    def reference_fit(self, fit: Fit) -> Fit:
        """The reference's own fit, for its forecast and its report."""
        if self.common is None:
            raise ValueError("The reference is a standard table, which has no fit.")
        idata, widths = fit.idata.copy(), layout.reference_widths(fit.posterior)
        known, group = populations.reference_in(idata["constant_data"].to_dataset(), widths)
        draws = self._of_reference(fit.posterior).drop_vars(populations.along(fit.data))
        idata["posterior"], idata["constant_data"] = draws, known
        idata["observed_data"] = group.deaths.to_dataset()
        idata.attrs = idata.attrs | {"method": self.common.method}
        return Fit(self.common, group, idata)

    def build(self, data: MortalityData) -> "pm.Model":
        """The reference's model is the sub-model `reference`. A fit's is built again from its data.

        The ratios to a sum are set against its observed rates, so that no death counts twice.
        """
        data = self._prepared(data)
        group, small = self._group(data), populations.small(data, self.label)
        if len(group.ages) < len(data.ages):
            raise DataError(
                f"The PyMC model needs a reference at every age, and this ends at {group.ages[-1]}."
                f" Select the data with data.sel(age=slice(None, {group.ages[-1]}))."
            )
        with pm.Model() as model:
            if self.common is None:
                logs = self.log_reference(layout.on_ages(xr.Dataset(), data, group))(data.years)
                reference = on_grid(logs, group).values
            else:
                reference = exact.add_reference(self.common, group, model)
                reference = exact.observed(group) if self.reference is None else reference
            declare = partial(exact.add_ratios, self._part(small), reference)
            self._builder(small, "", model, declare=declare)
        return model

    def declare(self, builder: Builder) -> NoReturn:
        raise TypeError("The ratios need their reference. Use build(data).")

    def model_of_deaths(self, data: MortalityData) -> None:
        """`build` has the reference's deaths apart from the others'."""

    def mle(self, data: MortalityData) -> NoReturn:
        raise TypeError("Relational has no classical estimate: its priors smooth it. Use fit().")

    def sample_prior(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "Relational's prior is of ratios and not of rates. For draws of it, give "
            "model.build(data) to pm.sample_prior_predictive."
        )

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        return self.surface(draws)(years)

    def surface(self, draws: xr.Dataset) -> Predictor:
        ratio, reference = self.log_ratio(draws), self.log_reference(draws)
        return lambda years: ratio(years) + reference(years)

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        reference = self._common.extend(self._of_reference(draws), self._request(draws, request))
        own, observations, dim = (
            self._of_ratios(draws),
            request.observations,
            self._dimension(draws),
        )
        if dim:
            observations = observations.among(
                dim, np.flatnonzero(observations.populations[dim] != self.label)
            )
        moved = xr.Dataset(
            futures.extend(self.terms, own, replace(request, observations=observations))
        )
        moved = layout.padded(moved, dim, draws[dim].values) if dim else moved
        names = *self._names, layout.NOISE
        kept = [name for name in names if name in draws and name not in moved]
        return layout.beside(reference, draws).assign(draws[kept].data_vars).assign(moved.data_vars)

    def with_aftermath(self, paths: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        before = self._of_reference(paths)
        after = self._common.with_aftermath(before, self._request(paths, request))
        added = [name for name in after.data_vars if name not in before]
        return paths.assign(layout.beside(after[added], paths).data_vars) if added else paths

    def left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...] | None:
        """A reference's cells pull hard on its surface, so its own model leaves them out.

        The small populations' need no such help. Where they are most of the cells, none get it.
        """
        dim, common = self._dimension(draws), self._common
        has_logs = common.observation.link_name == self.observation.link_name
        if dim is None or draws.sizes[dim] > _FEW_POPULATIONS or not has_logs:
            return None
        known = [name for name, values in draws.data_vars.items() if "draw" not in values.dims]
        own, group = populations.reference_in(draws[known], layout.reference_widths(draws))
        posterior = draws.drop_vars(known)
        found = common.left_out(self._of_reference(posterior).assign(own.data_vars), group)
        if found is None:
            return None
        means = in_chunks(
            posterior,
            data.deaths.size,
            lambda some: on_grid(self.predictor(some, data.years), data).astype(np.float32),
        )
        arrays = means, xr.full_like(means, _KNOWN)
        for whole, part in zip(arrays, found, strict=True):
            whole.loc[{dim: self.label, "age": group.ages}] = part
        return tuple(whole.values for whole in arrays)

    def with_covariates(self, covariates: Mapping[str, Any]) -> Model:
        names = {term.name for term in self.terms if isinstance(term, Covariate)}
        own = {name: values for name, values in covariates.items() if name in names}
        rest = {name: values for name, values in covariates.items() if name not in names}
        common = self._common.with_covariates(rest) if rest else self.common
        return replace(self, common=common, terms=with_further_values(self.terms, own))

    def priors_in_posterior(self, data: MortalityData) -> dict[str, Prior]:
        priors = self._part(populations.small(data, self.label)).assembly().priors
        coefficients = {
            term.name: dict(self.priors).get(term.name, Prior("Normal", sigma=term.spread))
            for term in self.terms
            if isinstance(term, Covariate)
        }
        return {name: prior for name, (prior, _) in priors.items()} | coefficients

    @property
    def _common(self) -> Model:
        return self.common or self.reference

    @property
    def label(self) -> Any:
        return None if isinstance(self.reference, GivenFit | StandardTable) else self.reference

    @property
    def _names(self) -> list[str]:
        """That the terms may have in a posterior."""
        effects = [Effect(term, common=common) for term in self.terms for common in (False, True)]
        variables = [one.name(variable) for one in effects for variable in one.term.variables]
        return variables + [name for one in effects for name in one.hyperparameters.values()]

    def _dimension(self, draws: xr.Dataset) -> str | None:
        return None if self.label is None else layout.dimension(draws)

    def _of_reference(self, draws: xr.Dataset) -> xr.Dataset:
        own = layout.of_reference(draws, self._names)
        return own if self.common else own.assign_coords({ages.WIDTH: draws[ages.WIDTH].variable})

    def _of_ratios(self, draws: xr.Dataset) -> xr.Dataset:
        others = [name for name in draws.data_vars if name not in self._names]
        own, dim = draws.drop_vars([*others, ages.WIDTH, ages.IN_REFERENCE]), self._dimension(draws)
        return own.drop_sel({dim: self.label}, errors="ignore") if dim else own

    def log_reference(self, draws: xr.Dataset) -> Predictor:
        predictor = self._common.surface(self._of_reference(draws))
        log_rate = self._common.observation.plain.log_rate
        return lambda years: ages.extended(log_rate(predictor(years)), draws["age"])

    def log_ratio(self, draws: xr.Dataset) -> Predictor:
        total, dim = surfaces.Sum(self.terms, self._of_ratios(draws)), self._dimension(draws)
        if dim is None:
            return total
        return lambda years: total(years).reindex({dim: draws[dim].values}, fill_value=0)

    def _request(self, draws: xr.Dataset, request: ForecastRequest) -> ForecastRequest:
        """As the reference's own forecast would have it."""
        known, group = populations.reference_in(request.known, layout.reference_widths(draws))
        return replace(request, observations=Observations.of(group), known=known)

    def _covered(self, data: MortalityData) -> MortalityData:
        """All ages stay: the reference is closed beyond its own, and the ratios fade."""
        check_data("data", data)
        return data if isinstance(self.reference, GivenFit | StandardTable) else with_some(data)

    def _prepared(self, data: MortalityData) -> MortalityData:
        check_data("data", data)
        data = with_all_years(data)
        if isinstance(self.reference, GivenFit):
            data = self.reference.widened(data)
        elif self.common:
            populations.check(data, self.label)
        group = self._group(data)
        populations.check_youngest(data, group)
        if not self._is_fitted(data):
            self._common._prepared(group)
        apart = [dim for dim in data.population_dims if dim not in group.population_dims]
        check_populations(self.terms, apart)
        # So that a term which does not suit the data is refused before the reference is fitted.
        self._part(populations.small(data, self.label)).assembly()
        return data

    def _group(self, data: MortalityData) -> MortalityData:
        """The reference's data. A table has none, and takes only its labels from them."""
        if isinstance(self.reference, GivenFit):
            return self.reference.data_beside(data)
        if self.label is None:
            group = populations.summed(data)
            return (
                group if isinstance(self.reference, StandardTable) else to_oldest_with_data(group)
            )
        return to_oldest_with_data(populations.labelled(data, self.label))

    def _is_fitted(self, data: MortalityData) -> bool:
        """A fit that lacks some of the data's years is made again, with those as missing."""
        return isinstance(self.reference, GivenFit) and self.reference.covers(data)

    def _part(self, small: MortalityData) -> GaussianPart:
        chosen, noise = dict(self.priors), self.observation.parameters[layout.NOISE].prior
        assert noise
        of_likelihood = {layout.NOISE: (chosen.get(layout.NOISE, noise), ())}
        return GaussianPart(
            self.terms, Observations.of(small), self.observation, chosen, of_likelihood
        )

    def _known(self, data: MortalityData) -> xr.Dataset:
        group = self._group(data)
        own = self.reference.known(group) if self._is_fitted(data) else self._common._known(group)
        return populations.with_reference(own, group, data)

    def _sample_all(
        self, data: MortalityData, settings: Settings, seeds: np.random.SeedSequence
    ) -> Run:
        group, (first, second) = self._group(data), seeds.spawn(2)
        if settings.engine == "pymc":
            run = pymc_engine.sample(self.build(data), settings, first)
            reference, own = exact.separated(run.posterior, self._common, group)
            layout.check_names(reference, self._names)
            reference = layout.on_ages(reference, data, group)
            return Run(layout.joined(reference, own, data, self.label), run.statistics)
        if self._is_fitted(data):
            common = self.reference.run(group, settings)
        else:
            common = self._common._sample_all(group, replace(settings, executor=None), first)
        layout.check_names(common.posterior, self._names)
        reference = layout.on_ages(common.posterior, data, group)
        like = from_dataset(to_dataset(group).reindex(age=data.ages))
        logs = in_columns(lambda some: self.log_reference(some)(data.years), reference, like)
        part = self._part(populations.small(data, self.label))
        run = ratios.sample(part, ratios.Reference.of(logs), settings, second)
        posterior = layout.joined(reference, run.posterior, data, self.label)
        return Run(posterior, groups.worst_weights(common.statistics, run.statistics))

    def _values_in_a_draw(self, data: MortalityData) -> int:
        cells = Cells(data.ages, data.years)
        moving = [term for term in self.terms if isinstance(term, DynamicTerm)]
        each = sum(term.observation(cells).shape[1] // len(term.variables) for term in moving)
        reference = self._common._values_in_a_draw(self._group(data))
        return each * data.deaths.size // len(data.ages) + reference

    def _own_parameters(self) -> dict[str, Parameter]:
        found = {name: one for term in self.terms for name, one in parameters_of(term).items()}
        return found | dict(self.observation.parameters)

    def _fewest_ages_and_years(self) -> tuple[int, int]:
        return self._common._fewest_ages_and_years()

    def _equations(self) -> list[str]:
        if isinstance(self.reference, GivenFit):
            whose = f"a given fit of {self._common.name}"
        elif self.common:
            fitted = "the populations' sum" if self.label is None else self.label
            whose = f"{self.common.name}, fitted to {fitted}"
        else:
            whose = "; ".join([self._common.name, *self._common._equations()])
        return [
            f"log m[x, t] = log(reference's m[x, t]) + {' + '.join(map(str, self.terms))}",
            f"reference: {whose}",
            *(line for term in self.terms for line in term.definition()),
            *sharing_in_words(self.terms),
        ]

    def _constraints(self) -> list[str]:
        return ["the small populations' deaths do not move the reference"]


def _fading(term: GaussianTerm) -> GaussianTerm:
    return replace(term, profile=FADE) if isinstance(term, Factor) and not term.profile else term
