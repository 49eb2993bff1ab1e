"""Mitchell et al. (2011): factors for the changes in log rates, with heavy tails."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.deferred import pm
from bayesmort.errors import check_choice, check_count
from bayesmort.likelihoods.base import Likelihood
from bayesmort.likelihoods.families import LIKELIHOODS, LogChanges
from bayesmort.models import shock_option
from bayesmort.models.base import Model, Priors, reviewed_for
from bayesmort.models.fitting.preparation import usable
from bayesmort.models.fitting.separate import SeparateFits
from bayesmort.models.grammar.term_list import extend_indices
from bayesmort.models.shock_option import Shocks
from bayesmort.papers.mortality_change import counts, walks
from bayesmort.papers.mortality_change.estimate import ChangeEstimate, estimate_changes
from bayesmort.papers.mortality_change.forecast import IndependentChanges
from bayesmort.papers.mortality_change.problem import ChangeProblem
from bayesmort.priors.curves import ROUGHNESS
from bayesmort.priors.dynamics.arima import RandomWalk
from bayesmort.priors.prior import Parameter
from bayesmort.results.forecaster import Predictor
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.bilinear.loadings import Free
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.shocks import draws as shock_draws

# The standard deviation that LOO gives to a log rate which each draw determines exactly.
_NEGLIGIBLE_SD = 1e-6


@dataclass(frozen=True, repr=False, kw_only=True)
class MortalityChange(Model):
    """log m[x, t] - log m[x, t - 1] = alpha[x] + beta[x] k[t] + sigma[x] e[x, t].

    The posterior holds the running sum of k as `K`, and the log rates, less any shock, as
    `log_rate`.

    Args:
        factors: 1, or 2 for a further beta2 k2. If the data have extreme years, k takes them.
        innovations: The distribution of k: "nig", "student_t" or "normal".
        observe: "counts" takes deaths as counts around a latent rate. "changes" is the paper's
            model of the observed rates themselves, which needs deaths in every cell.
        likelihood: For counts, "poisson" or "negative_binomial".
        shocks: For counts, years with a passing effect, or "auto".
        priors: Priors by parameter name; `print(model)` lists the names.
    """

    factors: int = 1
    innovations: str = "nig"
    observe: str = "counts"
    likelihood: str = "poisson"
    shocks: Shocks = None
    priors: Priors = ()

    name = "Mortality change"

    def __post_init__(self) -> None:
        check_count("factors", self.factors, 1, 2)
        check_choice("way to observe", self.observe, ("counts", "changes"))
        choices = ["poisson", "negative_binomial"]
        check_choice("likelihood", self.likelihood, choices if self._latent else choices[:1])
        super().__post_init__()
        if self.shocks and not self._latent:
            raise ValueError('Shocks need a latent rate to depart from. Use observe="counts".')

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS[self.likelihood] if self._latent else LogChanges()

    @property
    def method(self) -> str:
        return counts.METHOD if self._latent else super().method

    @property
    def _latent(self) -> bool:
        return self.observe == "counts"

    @property
    def factor_terms(self) -> list[Period]:
        """The factors as period terms, whose indices K are the running sums of k."""
        walk = RandomWalk(innovations=self.innovations)
        return [Period(f"K{n}", Free(f"beta{n}"), walk) for n in ("", "2")[: self.factors]]

    def parameters(self) -> dict[str, Parameter]:
        parameters = {"alpha_roughness": ROUGHNESS, "sigma_roughness": ROUGHNESS}
        for i, term in enumerate(self.factor_terms):
            earlier = [leader.name for leader in self.factor_terms[:i]]
            parameters |= term.sampled_parameters(earlier, has_level=False)
        if self._latent:
            parameters |= self.observation.parameters
        return parameters

    def compile(self, data: MortalityData) -> SeparateFits:
        data = usable(data, self.observation, self.factors + 2, self.factors + 3, self.shocks)
        probability = shock_option.probability(self.shocks, data)
        return SeparateFits(
            data, data.population_dims, self._problem, self.observation, self.shocks, probability
        )

    def _problem(self, data: MortalityData, probabilities: np.ndarray) -> ChangeProblem:
        problem = counts.CountsProblem if self._latent else ChangeProblem
        return problem(
            Observations.of(data),
            dict(self.priors),
            self.factor_terms,
            self.observation,
            shock_option.term(self.shocks, probabilities, data, gaussian=False),
        )

    def predictor(self, draws: xr.Dataset) -> Predictor:
        return lambda years: draws["log_rate"].sel(year=years) + shock_draws.effect(draws, years)

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        observations = request.observations
        past = draws["log_rate"]
        paths = extend_indices(self.factor_terms, draws, request)
        # `pad` copies the past once, where `reindex` would hold three copies.
        log_rate = past.pad(year=(0, len(request.years)))
        log_rate["year"] = np.append(observations.years, request.years)

        def mean(year: int) -> np.ndarray:
            total = paths["alpha"] * (year - observations.years[-1]) / observations.step
            total = total + sum(term.effect(paths, np.array([year])) for term in self.factor_terms)
            return total.transpose(*past.dims).values[..., 0]

        if self._latent:
            last = past.values[..., -1]
        else:
            last = np.log(observations.deaths / observations.exposure)[..., -1]
        walk = last - mean(observations.years[-1])
        for t, year in enumerate(request.years, len(observations.years)):
            walk += request.rng.normal(0, draws["sigma"].values)
            log_rate.values[..., t] = mean(year) + walk
        return paths.assign(log_rate=log_rate)

    def left_out(
        self, draws: xr.Dataset, data: MortalityData, constant_data: xr.Dataset
    ) -> tuple[np.ndarray, ...] | None:
        if not self._latent:
            return None
        log_rate = draws["log_rate"]
        years = data.years
        trend = walks.mean_surface(self.factor_terms, draws, years)
        walk = (log_rate - trend).transpose(*log_rate.dims).values
        mean, deviation = walks.leave_one_out(walk, draws["sigma"].values)
        # A shock year's deaths depend on that year's shock, and hardly on the random walks.
        shock = (xr.zeros_like(log_rate) + shock_draws.effect(draws, years)).values
        return (
            log_rate.values + np.where(shock == 0, mean - walk, shock),
            np.where(shock == 0, deviation, _NEGLIGIBLE_SD),
        )

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None":
        return self.compile(data).model_of_deaths() if self._latent else None

    def mle(self, data: MortalityData) -> ChangeEstimate:
        """Return the paper's estimate: a singular value decomposition of the observed changes."""
        if self.shocks:
            raise ValueError("The paper's estimate has no shocks. Leave shocks out, or use fit().")
        classical = MortalityChange(
            factors=self.factors, innovations=self.innovations, observe="changes"
        )
        procedure = IndependentChanges(self.innovations)
        data = classical.compile(reviewed_for(self, data)).data
        return estimate_changes(classical, self.factors, data, procedure)

    def equations(self) -> list[str]:
        factors = " + ".join(
            f"{term.loading.symbol} {term.name.lower()}[t]" for term in self.factor_terms
        )
        rate = "(log m - shock)" if self.shocks else "log m"
        return [
            f"change in {rate}[x, t] = alpha[x] + {factors} + sigma[x] Normal(0, 1)",
            *(
                f"{t.name}, the running sum of {t.name.lower()}: {t.dynamics}"
                for t in self.factor_terms
            ),
        ]

    def constraints(self) -> list[str]:
        lines = ["beta sums to 1"]
        if self.factors > 1:
            lines.append("beta2 keeps its starting scale and its starting inner product with beta")
        return [*lines, *(f"{t.name.lower()} sums to 0" for t in self.factor_terms)]
