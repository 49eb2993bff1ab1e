"""Mitchell et al. (2011): factors for the changes in log rates, with heavy tails."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.deferred import pm, pt
from bayesmort.errors import ConvergenceWarning, check_choice, check_count
from bayesmort.likelihoods.families import LIKELIHOODS, Likelihood, LogChanges
from bayesmort.models import shock_option
from bayesmort.models.base import Model
from bayesmort.models.description import Priors
from bayesmort.models.shock_option import Shocks
from bayesmort.papers.mortality_change import walks
from bayesmort.papers.mortality_change.estimate import ChangeEstimate, estimate_changes
from bayesmort.papers.mortality_change.forecast import IndependentChanges
from bayesmort.papers.mortality_change.start import Start, starting_values
from bayesmort.priors.builder import Builder, Tensor, constant
from bayesmort.priors.curves import ROUGHNESS, add_curve, add_roughness, stretched
from bayesmort.priors.dynamics.arima import RandomWalk
from bayesmort.priors.prior import Parameter
from bayesmort.terms.base import ForecastRequest
from bayesmort.terms.bilinear.loadings import Free
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.shocks import shock_curves

# The standard deviation of a log rate that a draw fixes.
_KNOWN = 1e-6
_SECOND_MODE = (
    "The posterior seems to have two modes: k2 can follow k in two ways, which fit about equally "
    "well. The chains may all stay in one, and R-hat would not show it. Name the extreme years in "
    'shocks, or use factors=1 or innovations="normal".'
)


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
        counts = ["poisson", "negative_binomial"]
        check_choice("likelihood", self.likelihood, counts if self._latent else counts[:1])
        self._check_options()
        if self.shocks and not self._latent:
            raise ValueError('Shocks need a latent rate to depart from. Use observe="counts".')

    @property
    def observation(self) -> Likelihood:
        return LIKELIHOODS[self.likelihood] if self._latent else LogChanges()

    @property
    def _latent(self) -> bool:
        return self.observe == "counts"

    @property
    def _terms(self) -> list[Period]:
        walk = RandomWalk(innovations=self.innovations)
        return [Period(f"K{n}", Free(f"beta{n}"), walk) for n in ("", "2")[: self.factors]]

    def _own_parameters(self) -> dict[str, Parameter]:
        found = {"alpha_roughness": ROUGHNESS, "sigma_roughness": ROUGHNESS}
        for i, term in enumerate(self._terms):
            found |= term.parameters([leader.name for leader in self._terms[:i]], has_level=False)
        return found | (dict(self.observation.parameters) if self._latent else {})

    def declare(self, builder: Builder) -> None:
        years = shock_option.years(self.shocks, builder.observations)
        ordinary = builder.observations.without(years)
        start, time = (
            starting_values(self._terms, ordinary, self._latent),
            np.arange(len(ordinary.years)),
        )
        builder.second_mode = start.second_mode
        if start.second_mode and builder.tuned:
            warnings.warn(_SECOND_MODE, ConvergenceWarning, stacklevel=2)
        alpha, sigma = _add_age_curves(builder, start)
        mean = alpha[:, None] * constant(time)
        for i, term in enumerate(self._terms):
            mean += term.add(builder, start.initials[i], start.blur(i, sigma))
        if not self._latent:
            return _observe_changes(builder, mean, sigma)
        factors = (t.start(ordinary, a) for t, a in zip(self._terms, start.initials, strict=True))
        rough = sum(factors, np.outer(start.alpha, time))
        likelihood, parameters = self.observation, self.observation.add_parameters(builder)
        usual = walks.smooth(ordinary, likelihood, rough, np.maximum(start.sigma, 0.03))
        near = walks.pseudo_data(ordinary, likelihood, usual, *parameters)
        log_rate = walks.add_walks(builder, "log_rate", mean, sigma, usual, *near)
        return likelihood.add(
            builder, shock_curves.add(builder, years, log_rate, usual), parameters
        )

    def predictor(self, draws: xr.Dataset, years: np.ndarray) -> xr.DataArray:
        return draws["log_rate"].sel(year=years) + shock_curves.effect(draws, years)

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        observations, past = request.observations, draws["log_rate"]
        paths = self._extended(draws, self._terms, request)
        whole = past.reindex(year=np.append(observations.years, request.years))

        def mean(year: int) -> np.ndarray:
            total = paths["alpha"] * (year - observations.years[-1]) / observations.step
            total = total + sum(term.effect(paths, np.array([year])) for term in self._terms)
            return total.transpose(*past.dims).values[..., 0]

        if self._latent:
            strayed = past.values[..., -1] - mean(observations.years[-1])
        else:
            strayed = np.log(observations.deaths / observations.exposure)[..., -1] - mean(
                observations.years[-1]
            )
        for t, year in enumerate(request.years, len(observations.years)):
            strayed += request.rng.normal(0, draws["sigma"].values)
            whole.values[..., t] = mean(year) + strayed
        return paths.assign(log_rate=whole)

    def left_out(self, draws: xr.Dataset, data: MortalityData) -> tuple[np.ndarray, ...] | None:
        if not self._latent:
            return None
        log_rate, years = draws["log_rate"], data.years
        trend = draws["alpha"] * xr.DataArray(np.arange(len(years)), {"year": years})
        trend = trend + sum(term.effect(draws, years) for term in self._terms)
        strayed = (log_rate - trend).transpose(*log_rate.dims).values
        mean, deviation = walks.bridge(strayed, draws["sigma"].values)
        # A shock year's deaths see their own curve, and not the walks.
        shock = (xr.zeros_like(log_rate) + shock_curves.effect(draws, years)).values
        return (
            log_rate.values + np.where(shock == 0, mean - strayed, shock),
            np.where(shock == 0, deviation, _KNOWN),
        )

    def model_of_deaths(self, data: MortalityData) -> "pm.Model | None":
        return super().model_of_deaths(data) if self._latent else None

    def mle(self, data: MortalityData) -> ChangeEstimate:
        """The paper's estimate: a singular value decomposition of the observed changes."""
        if self.shocks:
            raise ValueError("The paper's estimate has no shocks. Leave shocks out, or use fit().")
        classical = MortalityChange(
            factors=self.factors, innovations=self.innovations, observe="changes"
        )
        procedure = IndependentChanges(self.innovations)
        data = classical._prepared(self._reviewed(data))
        return estimate_changes(classical, self.factors, data, procedure)

    def _fewest_ages_and_years(self) -> tuple[int, int]:
        return self.factors + 2, self.factors + 3

    def _equations(self) -> list[str]:
        factors = " + ".join(
            f"{term.loading.symbol} {term.name.lower()}[t]" for term in self._terms
        )
        rate = "(log m - shock)" if self.shocks else "log m"
        return [
            f"change in {rate}[x, t] = alpha[x] + {factors} + sigma[x] Normal(0, 1)",
            *(f"{t.name}, the running sum of {t.name.lower()}: {t.dynamics}" for t in self._terms),
        ]

    def _constraints(self) -> list[str]:
        second = ["beta2 keeps its starting scale, and its overlap with beta"] * (self.factors > 1)
        return ["beta sums to 1", *second, *(f"{t.name.lower()} sums to 0" for t in self._terms)]


def _add_age_curves(builder: Builder, start: Start) -> tuple[Tensor, Tensor]:
    positions, step = stretched(builder.observations.ages), builder.observations.step
    alpha = add_curve(
        "alpha",
        ("age",),
        positions,
        start=start.alpha,
        size=0.02 * step,
        roughness=add_roughness(builder, "alpha", ()),
        mean=(0, 0.05 * step),
    )
    log_sigma = add_curve(
        "log_sigma",
        ("age",),
        positions,
        start=np.full(len(positions), np.log(np.median(start.sigma) + 0.01)),
        size=1,
        roughness=add_roughness(builder, "sigma", ()),
        mean=(np.log(0.02 * np.sqrt(step)), 1),
    )
    return alpha, pm.Deterministic("sigma", pt.exp(log_sigma), dims="age")


def _observe_changes(builder: Builder, mean: Tensor, sigma: Tensor) -> None:
    observations, expected = builder.observations, mean[:, 1:] - mean[:, :-1]
    observed = np.log(observations.deaths / observations.exposure)
    builder.model.add_coord("change_year", observations.years[1:])
    dims = ("age", "change_year")
    pm.Normal("change", expected, sigma[:, None], observed=np.diff(observed), dims=dims)
    fitted = constant(observed)[:, 1:].set(observed[:, :-1] + expected)
    pm.Deterministic("log_rate", fitted, dims=("age", "year"))
