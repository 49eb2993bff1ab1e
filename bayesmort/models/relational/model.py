"""Pension schemes and regions: each a smooth ratio to a reference."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.actuarial.surfaces.surface import with_ages
from bayesmort.data.draws import SAMPLE, in_chunks, on_grid
from bayesmort.data.mortality import MortalityData, with_all_years
from bayesmort.data.observations import Observations
from bayesmort.data.refusals import refuse_later
from bayesmort.data.review import require_observations, to_oldest_with_data
from bayesmort.deferred import pm
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.inference.laplace.engine import METHOD
from bayesmort.inference.run import Settings
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.families import LIKELIHOODS
from bayesmort.models.base import Model, Priors, reviewed_for
from bayesmort.models.composite import IN_REFERENCE, Composite
from bayesmort.models.dynamic_trend import DynamicTrend
from bayesmort.models.fitting.plan import FitPlan, run_plan
from bayesmort.models.gaussian_part import GaussianPart
from bayesmort.models.grammar.term_checks import check_populations, check_terms, sharing_in_words
from bayesmort.models.relational import ages, populations, ratios
from bayesmort.models.relational.given_fit import FittedAlready, GivenFit
from bayesmort.models.relational.plan import RelationalPlan
from bayesmort.models.relational.table import StandardTable, is_table
from bayesmort.priors.prior import Parameter, Prior
from bayesmort.results.fit import Fit
from bayesmort.results.forecaster import Predictor
from bayesmort.results.forecasting.forecast import LAST_AGE, Forecast
from bayesmort.terms.age import Age
from bayesmort.terms.assembly import futures, surfaces
from bayesmort.terms.assembly.effects import Effect
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.gaussian import GaussianTerm
from bayesmort.terms.ratios.covariate import Covariate, with_further_values
from bayesmort.terms.ratios.divergence import Divergence
from bayesmort.terms.ratios.factor import Factor, as_label
from bayesmort.terms.ratios.ratio import FADE, Ratio

# With more populations than this, LOO treats the reference's cells like the others.
_FEW_POPULATIONS = 5
# The standard deviation that LOO gives to a log rate which each draw determines exactly.
_NEGLIGIBLE_SD = 1e-4


@dataclass(frozen=True, repr=False)
class Relational(Composite):
    """Small populations, each as a smooth ratio to a reference.

    They lie along the data's dimensions other than `sex`, and each sex has its own reference.
    Results hold every population of the data, at the reference's ages and years as well as theirs.

    Args:
        reference: The label of one of the populations; None for their sum; a `Fit`; or a standard
            table: a `MortalityTable`, its projection, or a pandas or xarray object of q by age,
            and by year and sex if it has them. A forecast needs the projection, which says how
            the table improves.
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
    counts_prefix = "reference_"

    def __post_init__(self) -> None:
        self._set_reference(self.reference)
        model = self.reference_model
        if not (isinstance(model, Model) and model.observation.of_counts):
            raise TypeError("The reference needs a model of deaths, such as bm.DynamicTrend().")
        if isinstance(model, Relational):
            raise TypeError("A reference cannot be relational itself. For levels, use bm.Nested.")
        self.set_fields(terms=_checked_terms(self.terms))
        super().__post_init__()

    def _set_reference(self, reference: Any) -> None:
        """Store the user's reference in a form that can be saved, with its model as `common`."""
        if (isinstance(reference, Fit) or is_table(reference)) and self.common:
            raise ValueError("A fit or a table needs no model. Leave common out.")
        if isinstance(reference, Fit):
            self.set_fields(reference=GivenFit.of(reference), common=reference.model)
        elif is_table(reference):
            self.set_fields(reference=StandardTable.of(reference))
        elif isinstance(reference, str | int | np.generic | None):
            label = None if reference is None else as_label("reference", reference)
            self.set_fields(reference=label, common=self.common or DynamicTrend())
        elif isinstance(reference, Forecast):
            raise TypeError(
                "A reference cannot be a forecast with many paths. Give its fit; or a table with "
                "its smooth scale, as table.project(future.improvement_scale(), base_year=2013)."
            )
        elif not isinstance(reference, GivenFit | StandardTable):
            raise TypeError(
                "reference takes a population's label, None, a Fit or a standard table; not this "
                f"{type(reference).__name__}. Fit data first, or join them to the rest with "
                "bm.concat."
            )

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS["negative_binomial"]

    @property
    def reference_model(self) -> Model:
        return self.common or self.reference

    @property
    def label(self) -> Any:
        """The reference's label, if it is one of the data's populations; otherwise None."""
        return None if isinstance(self.reference, GivenFit | StandardTable) else self.reference

    @property
    def departure_names(self) -> list[str]:
        effects = [Effect(term, common=common) for term in self.terms for common in (False, True)]
        variables = [one.name(variable) for one in effects for variable in one.term.variables]
        hyperparameters = [name for one in effects for name in one.hyperparameters.values()]
        return [*variables, *hyperparameters, *self.observation.parameters]

    @property
    def method(self) -> str:
        reference = self.reference_model.method
        ratio = "in the same way" if reference == METHOD else METHOD
        return (
            f"first the reference ({reference}), and then the ratios given each of its draws "
            f"({ratio}). The ratios' hyperparameters come from at most "
            f"{ratios.MOST_LEARNT_FROM} populations, unless those share a term"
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
        """Sample the posterior. The arguments are those of `AgePeriodCohort.fit`, and one more.

        Args:
            executor: As in `bm.backtest`. Populations that share no term are spread over it, and
                the draws are the same with it or without.
        """
        settings = Settings(draws, chains, tune, target_accept, cores, progress, engine, executor)
        return run_plan(self, self.compile(reviewed_for(self, data)), settings, seed)

    def ratio(self, result: Fit | Forecast, years: Any = None) -> xr.DataArray:
        """Return draws of each population's rate divided by the reference's.

        Args:
            result: A fit of this model, or its forecast.
            years: By default, all the result's years.
        """
        draws = result.posterior if isinstance(result, Fit) else result.paths
        if years is None:
            years = result.data.years if isinstance(result, Fit) else result.years
        years = np.atleast_1d(years)
        if missing := set(years.tolist()) - set(draws["year"].values.tolist()):
            raise ValueError(
                f"The result has no year {min(missing)}. Forecast further, or omit it."
            )

        def compute(chunk: xr.Dataset) -> xr.DataArray:
            logs = self.log_ratio(chunk)(years).broadcast_like(result.data.deaths[..., 0, 0])
            return on_grid(self.observation.rate(logs), result.data)

        values = in_chunks(draws, result.data.deaths[..., 0].size * len(years), compute)
        return values.rename("ratio").assign_attrs(long_name="Ratio to the reference")

    def reference_fit(self, fit: Fit) -> Fit:
        """Return the reference's own fit, for its forecast and its report."""
        if self.common is None:
            raise ValueError("The reference is a standard table, which has no fit.")
        idata = fit.idata.copy()
        data, constant_data = self.reference_data(
            fit.posterior, fit.constant_data, fit.data.age_widths
        )
        idata["posterior"] = self.reference_draws(fit.posterior)
        idata["constant_data"] = constant_data
        idata["observed_data"] = data.deaths.to_dataset()
        idata.attrs = idata.attrs | {"method": self.common.method}
        return Fit(self.common, data, idata)

    def build(self, data: MortalityData) -> "pm.Model":
        """Return the PyMC model, in which the reference's model is the sub-model `reference`.

        A given fit's model is built again from its data. The ratios to a sum are set against its
        observed rates, so that no death counts twice.
        """
        return super().build(data)

    def parameters(self) -> dict[str, Parameter]:
        parameters: dict[str, Parameter] = {}
        for term in self.terms:
            parameters |= term.parameters()
        return parameters | dict(self.observation.parameters)

    def equations(self) -> list[str]:
        model = self.reference_model
        if isinstance(self.reference, GivenFit):
            reference = f"a given fit of {model.name}"
        elif self.common:
            fitted = "the populations' sum" if self.label is None else self.label
            reference = f"{model.name}, fitted to {fitted}"
        else:
            reference = "; ".join([model.name, *model.equations()])
        return [
            f"log m[x, t] = log(reference's m[x, t]) + {' + '.join(map(str, self.terms))}",
            f"reference: {reference}",
            *(line for term in self.terms for line in term.definition()),
            *sharing_in_words(self.terms),
        ]

    def constraints(self) -> list[str]:
        return ["the small populations' deaths do not move the reference"]

    def priors_in_posterior(self, data: MortalityData) -> dict[str, Prior]:
        priors = self._ratio_terms(data).assembly().priors
        coefficients = {
            term.name: dict(self.priors).get(term.name, Prior("Normal", sigma=term.spread))
            for term in self.terms
            if isinstance(term, Covariate)
        }
        return {name: prior for name, (prior, _) in priors.items()} | coefficients

    def check_later_counts(self, data: MortalityData) -> None:
        instead = "Fit the extended reference on its own and give that Fit as the reference"
        refuse_later(data, self.name, instead)

    def without_empty_ages(self, data: MortalityData) -> MortalityData:
        # All ages stay: the reference is closed beyond its own, and the ratios fade.
        if isinstance(self.reference, GivenFit | StandardTable):
            return data
        return require_observations(data)

    def compile(self, data: MortalityData) -> RelationalPlan:
        data = with_all_years(data)
        if isinstance(self.reference, GivenFit):
            data = self.reference.widened(data)
        elif self.common:
            populations.check_reference(data, self.label)
        group = self._reference_counts(data)
        populations.check_youngest(data, group)
        reference: FitPlan
        if isinstance(self.reference, GivenFit) and self.reference.covers(data):
            reference = FittedAlready(group, self.reference.fit)
        else:
            reference = self.reference_model.compile(group)
        others = [dim for dim in data.population_dims if dim not in group.population_dims]
        check_populations(self.terms, others)
        ratio = self._ratio_terms(data)
        ratio.assembly()  # It refuses a term that does not suit the data, before the first stage.
        return RelationalPlan(
            data,
            self,
            reference,
            ratio,
            self.label,
            is_sum=self.reference is None,
            log_reference=self.log_reference,
        )

    def prior_of_fit(self, data: MortalityData, idata: xr.DataTree) -> JointPrior:
        model = self
        if isinstance(self.reference, GivenFit):  # A loaded model lacks that fit.
            model = replace(self, reference=self.reference_fit(Fit(self, data, idata)), common=None)
        return model.compile(data).prior()

    def predictor(self, draws: xr.Dataset) -> Predictor:
        ratio = self.log_ratio(draws)
        reference = self.log_reference(draws)
        return lambda years: ratio(years) + reference(years)

    def single_age_predictor(self, draws: xr.Dataset) -> Predictor | None:
        reference = self.reference_model.single_age_predictor(self.reference_draws(draws))
        if reference is None:
            return None
        ratio = self.log_ratio(draws)
        weights = ages.interpolation(draws["age"])

        def log_rates(years: np.ndarray) -> xr.DataArray:
            by_group = ratio(years)
            ordered = by_group.variable.transpose("year", "age", ...)
            values = weights.values @ ordered.values.reshape(*ordered.shape[:2], -1)
            single = xr.Variable(ordered.dims, values.reshape(len(years), -1, *ordered.shape[2:]))
            return with_ages(by_group, single, weights["age"].values) + reference(years)

        return log_rates

    def log_reference(self, draws: xr.Dataset) -> Predictor:
        """Return a function that gives the reference's log rates at all the draws' ages."""
        model = self.reference_model
        reference = self.reference_draws(draws)
        predictor = model.predictor(reference)
        log_rate = model.observation.without_parameters.log_rate
        if draws[IN_REFERENCE].all():
            return lambda years: log_rate(predictor(years))
        single = model.single_age_predictor(reference)
        return lambda years: ages.extended(
            log_rate(predictor(years)), draws["age"], single(years) if single else None
        )

    def log_ratio(self, draws: xr.Dataset) -> Predictor:
        """Return a function that gives each population's log ratio to the reference."""
        total = surfaces.TermSum(self.terms, self._ratio_draws(draws))
        if (dim := self._labelled_dimension(draws)) is None:
            return total
        return lambda years: total(years).reindex({dim: draws[dim].values}, fill_value=0)

    def reference_draws(self, draws: xr.Dataset) -> xr.Dataset:
        # Only a table needs the age groups' widths, to average its single ages over them.
        unneeded = [IN_REFERENCE, ages.WIDTH] if self.common else [IN_REFERENCE]
        return super().reference_draws(draws).drop_vars(unneeded, errors="ignore")

    def extend_departure(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        observations = request.observations
        if dim := self._labelled_dimension(draws):
            small = np.flatnonzero(observations.populations[dim] != self.label)
            request = replace(request, observations=observations.among(dim, small))
        continued = xr.Dataset(futures.extend(self.terms, self._ratio_draws(draws), request))
        if dim:
            continued = populations.padded(continued, dim, draws[dim].values)
        kept = [name for name in self.departure_names if name in draws and name not in continued]
        # A covariate needs the populations' labels, though none of its variables lies along them.
        paths = draws[kept].assign_coords(observations.populations)
        if isinstance(self.reference, StandardTable) and self.reference.last_age:
            paths = paths.assign_attrs({LAST_AGE: self.reference.last_age})
        return paths.assign_coords(draws["age"].coords).assign(continued.data_vars)

    def with_covariates(self, covariates: Mapping[str, Any]) -> Model:
        names = {term.name for term in self.terms if isinstance(term, Covariate)}
        of_ratio = {name: values for name, values in covariates.items() if name in names}
        rest = {name: values for name, values in covariates.items() if name not in names}
        common = self.reference_model.with_covariates(rest) if rest else self.common
        return replace(self, common=common, terms=with_further_values(self.terms, of_ratio))

    def left_out(
        self, draws: xr.Dataset, data: MortalityData, constant_data: xr.Dataset
    ) -> tuple[np.ndarray, ...] | None:
        """Return leave-one-out moments, if the reference is one of only a few populations.

        Each of the reference's cells strongly influences its fit, so its own model supplies their
        moments. The small populations' cells have little influence, and keep their fitted rates.
        """
        dim = self._labelled_dimension(draws)
        model = self.reference_model
        same_link = model.observation.link_name == self.observation.link_name
        if dim is None or draws.sizes[dim] > _FEW_POPULATIONS or not same_link:
            return None
        reference = self.reference_data(draws, constant_data, data.age_widths)
        of_reference = model.left_out(self.reference_draws(draws), *reference)
        if of_reference is None:
            return None
        means = in_chunks(
            draws,
            data.deaths.size,
            lambda chunk: on_grid(self.predictor(chunk)(data.years), data).astype(np.float32),
        )
        arrays = means, xr.full_like(means, _NEGLIGIBLE_SD)
        for array, values in zip(arrays, of_reference, strict=True):
            array.loc[{dim: self.label, "age": reference.data.ages}] = values
        return tuple(array.values for array in arrays)

    def _labelled_dimension(self, draws: xr.Dataset) -> str | None:
        """Return the dimension on which the reference has its label, if it has one."""
        if self.label is None:
            return None
        return next(str(dim) for dim in draws["overdispersion"].dims if dim not in (*SAMPLE, "sex"))

    def _ratio_draws(self, draws: xr.Dataset) -> xr.Dataset:
        """Return the terms' draws, for the populations other than the reference."""
        names = set(self.departure_names) - set(self.observation.parameters)
        others = [name for name in draws.data_vars if name not in names]
        ratio = draws.drop_vars([*others, ages.WIDTH, IN_REFERENCE])
        dim = self._labelled_dimension(draws)
        return ratio.drop_sel({dim: self.label}, errors="ignore") if dim else ratio

    def _reference_counts(self, data: MortalityData) -> MortalityData:
        """Return the reference's data. A table has none, and takes only its labels from them."""
        if isinstance(self.reference, GivenFit):
            return self.reference.data_matching(data)
        if isinstance(self.reference, StandardTable):
            return populations.summed(data)
        if self.label is None:
            return to_oldest_with_data(populations.summed(data))
        return to_oldest_with_data(populations.labelled(data, self.label))

    def _ratio_terms(self, data: MortalityData) -> GaussianPart:
        """Set the terms up on the populations other than the reference."""
        chosen = dict(self.priors)
        prior = chosen.get("overdispersion") or self.observation.parameters["overdispersion"].prior
        assert prior
        small = Observations.of(populations.without_reference(data, self.label))
        return GaussianPart(
            self.terms, small, self.observation, chosen, {"overdispersion": (prior, ())}
        )


def _checked_terms(terms: Any) -> tuple[GaussianTerm, ...]:
    """Check a user's terms. A rating factor with no profile fades at old ages, as a ratio does."""
    terms = terms if isinstance(terms, Sequence) else ()
    if not terms or any(not isinstance(t, GaussianTerm) or isinstance(t, Age) for t in terms):
        raise TypeError("terms takes a list of Gaussian terms, such as [bm.Ratio()].")
    faded = tuple(
        replace(term, profile=FADE) if isinstance(term, Factor) and not term.profile else term
        for term in terms
    )
    check_terms(faded)
    return faded
