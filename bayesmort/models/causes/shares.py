"""The model of each cause's share of the deaths, given the deaths of all causes.

Each cause of each population is fitted on its own, with the deaths of all causes as its exposure.
The fitted shares are then scaled to add up to one. Nothing here changes the all-cause forecast.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from bayesmort.data.causes.counts import CAUSE, COUNTS
from bayesmort.data.draws import SAMPLE
from bayesmort.data.masks import informative
from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.models import shock_option
from bayesmort.models.base import Priors
from bayesmort.models.causes.terms import Elasticity, Reclassification, SharePattern
from bayesmort.models.fitting.separate import SeparateFits
from bayesmort.models.grammar.model import AgePeriodCohort
from bayesmort.models.grammar.problem import TermsProblem
from bayesmort.models.grammar.term_list import TermList
from bayesmort.models.shock_option import Shocks
from bayesmort.priors.prior import lognormal
from bayesmort.priors.splines import AgeCovariance
from bayesmort.results.forecaster import Predictor
from bayesmort.terms.base import ForecastRequest, Term
from bayesmort.terms.trends.breaks import Breaks
from bayesmort.terms.trends.drift import Drift
from bayesmort.terms.trends.local_trend import LocalTrend
from bayesmort.terms.trends.smooth_cohort import SmoothCohort
from bayesmort.terms.trends.transient import Transient

# In this model's own data and draws the causes are fitted as populations, along this dimension.
NAME = "cause_name"
# Coordinates of the draws: each age's mean exposure and deaths of all causes in the fitted years.
_EXPOSURE = "mean_exposure"
_DEATHS = "mean_deaths"
# All-cause mortality is averaged over ages with this standard deviation, to take out its noise.
_AGE_SPREAD = 7
# A cause with a larger share than this has its future steps widened as if it had this one.
_LARGEST_SHARE = 0.75
# A cause's future steps differ in size from its past ones by a log-normal factor, with this median
# and this standard deviation of its log.
_LATER_SCALE = 1.2, 0.4
# No log share lies further than this below the largest, so that every cause's rate is positive.
_WIDEST_GAP = 40
# A cause cannot go from no deaths to this many in one year by chance, or back.
_SUDDEN_DEATHS = 20

_TERMS = (
    SharePattern(),
    Drift(
        improvement=0,
        spread=AgeCovariance({25: 0.6}, constant=0.8, profile=0.006),
        knots=(25, 55),
        plateau=None,
    ),
    LocalTrend(
        level_damping=1,
        slope_damping=0.88,
        knots=(10, 20, 30, 40, 50, 60, 70, 80),
        level_steps=AgeCovariance({4: 0.2, 12: 0.85}, constant=0.5),
        slope_steps=AgeCovariance({13: 0.8}, constant=0.6),
        plateau=None,
    ),
    Transient(centres=(25, 55, 85), width=18),
    # Epidemics, drugs and violence move young adults' shares far more than those of other ages.
    Breaks(
        "young",
        centres=(25, 40),
        width=10,
        level_damping=0.98,
        slope_damping=0.88,
        improvement=None,
        degrees_of_freedom=None,
    ),
    SmoothCohort(),
)
_PRIORS = (
    ("level_volatility", lognormal(0.02, 0.5)),
    ("slope_volatility", lognormal(0.007, 0.25)),
    ("young_size", lognormal(0.015, 1)),
    ("cohort_size", lognormal(0.025, 0.5)),
    ("overdispersion", lognormal(0.015, 0.6)),
    # A pandemic hardly moves some causes' shares, and creates others.
    ("shock_size", lognormal(0.1, 1.2)),
)


@dataclass(frozen=True, repr=False)
class CauseShares(AgePeriodCohort):
    """A small drift and a damped local trend in each cause's log share, on the data's age groups.

    The drift's prior is centred on zero, so only a long and steady change continues for ever.
    """

    terms: Sequence[Term] = _TERMS
    likelihood: str = "negative_binomial"
    shocks: Shocks = field(default="auto", init=False)
    priors: Priors = _PRIORS
    name: str = "Shares of the causes"

    def plan(self, data: MortalityData, total: SeparateFits) -> SeparateFits:
        """Set up the fits of the data's causes, which have the shock years of their `total`."""
        counts = _as_populations(data)
        means = _means(data)
        usual = means[_DEATHS] / means[_EXPOSURE].where(means[_EXPOSURE] > 0)
        observed = counts.exposure.isel({NAME: 0}, drop=True) / data.exposure
        log_total = _log_total(observed.fillna(usual).fillna(0), means)
        probability = total.shock_probability
        if not total.dims:  # In a joint fit, one population's shock year is that of all.
            probability = probability.max(data.population_dims)
        probability = probability.broadcast_like(counts.deaths.isel(age=0, drop=True))
        plan = self._plan(counts, probability, None)
        reclassified = tuple(sorted({*data.reclassified, *_sudden_years(counts, probability)}))

        def problem(part: MortalityData, probabilities: np.ndarray) -> TermsProblem:
            general = plan.compile_part(part, probabilities)
            assert isinstance(general, TermsProblem)
            seen = general.observations
            level = float(np.log((seen.deaths.sum() + 0.5) / (seen.exposure.sum() + 1)))
            terms = [
                replace(term, level=level) if isinstance(term, SharePattern) else term
                for term in self.term_list.gaussian
            ]
            labels = {dim: part.deaths[dim] for dim in data.population_dims}
            by_age = log_total.sel(labels).transpose("age", "year").values
            terms.append(Elasticity(log_total=tuple(map(tuple, by_age))))
            if reclassified:
                terms.append(Reclassification(years=reclassified))
            shock = shock_option.term(total.shocks, probabilities, part, gaussian=True)
            return replace(general, terms=TermList([], terms), shock=shock)

        coordinates = xr.Coordinates({name: means[name].variable for name in (_EXPOSURE, _DEATHS)})
        return replace(plan, compile_part=problem, coordinates=coordinates)

    def shares(self, draws: xr.Dataset, total: Predictor) -> Predictor:
        """Return a function from years to the shares, given the draws' all-cause log rates."""
        trend = self.predictor(draws)

        def shares_in(years: np.ndarray) -> xr.DataArray:
            logs = trend(years).reset_coords(drop=True)
            log_total = _log_total(xr.ufuncs.exp(total(years)), draws)
            rest = draws.variables[Elasticity.name] * log_total.variable
            logs.values += rest.set_dims(logs.dims).values
            if Reclassification.name in draws:
                is_before = logs["year"] < draws["reclassified"]
                jumps = xr.dot(draws[Reclassification.name], is_before, dim="reclassified")
                logs.values += jumps.variable.set_dims(logs.dims).values
            axis = logs.get_axis_num(NAME)
            gaps = logs.values - logs.values.max(axis, keepdims=True)
            shares = np.exp(np.maximum(gaps, -_WIDEST_GAP))
            shares /= shares.sum(axis, keepdims=True)
            return logs.copy(data=shares).transpose(*SAMPLE, NAME, ...).rename({NAME: CAUSE})

        return shares_in

    def extend(self, draws: xr.Dataset, request: ForecastRequest) -> xr.Dataset:
        """Continue the draws. `request` is that of all causes together."""
        total = request.observations
        domain = replace(total.domain, populations={NAME: draws[NAME].values, **total.populations})
        deaths = np.broadcast_to(total.deaths, (draws.sizes[NAME], *total.deaths.shape))
        request = replace(request, observations=Observations(deaths, np.ones_like(deaths), domain))
        # Scaling independent shares to add up to one takes the part `share` of their variance away.
        widening = (1 - self._last_shares(draws).clip(max=_LARGEST_SHARE)) ** -0.5
        median, spread = _LATER_SCALE
        terms = [term for term in self.term_list.gaussian if term.priors()]
        scales = [name for term in terms for name in term.parameters()]
        paths = draws.variables[scales[0]]
        factors = median * np.exp(request.rng.normal(0, spread, paths.shape))
        widening = widening * paths.copy(data=factors)
        widened = draws.assign({name: draws.variables[name] * widening for name in scales})
        return super().extend(widened, request).assign(draws[scales].data_vars)

    def _last_shares(self, draws: xr.Dataset) -> xr.Variable:
        """Return roughly each cause's share of the deaths at all ages in the last fitted year."""
        logs = self.predictor(draws)(draws["year"].values[-1:]).mean((*SAMPLE, "year")).variable
        deaths = (xr.ufuncs.exp(logs) * (draws.variables[_DEATHS] + 1e-9)).sum("age")
        return deaths / deaths.sum(NAME)


def _as_populations(data: MortalityData) -> MortalityData:
    """Return the deaths by cause, each with the deaths of all causes as its exposure."""
    table = data.to_dataset()
    counts = xr.Dataset({name: table[key] for name, key in COUNTS.items() if key in table})
    total = data.deaths.copy(data=Observations.of(data).deaths).where(informative(data))
    counts = counts.assign(exposure=total.broadcast_like(counts["deaths"]))
    return MortalityData.from_dataset(
        counts.rename({CAUSE: NAME}).assign(age_width=table["age_width"])
    )


def _sudden_years(counts: MortalityData, shock_probability: xr.DataArray) -> list[int]:
    """Return the years in which a cause begins or ends all at once, other than with a shock.

    Such a cause has gained or lost a code. A trend through its years without deaths would be steep,
    and would go on in the forecast.
    """
    deaths = counts.deaths.sum("age", min_count=1).transpose(..., "year")
    is_shock = shock_probability.broadcast_like(deaths).transpose(*deaths.dims).values > 0.5
    years = []
    for population in np.ndindex(deaths.shape[:-1]):
        known = np.flatnonzero(np.isfinite(deaths.values[population]))
        totals = deaths.values[population][known]
        is_sudden = (totals >= _SUDDEN_DEATHS) & ~is_shock[population][known]
        if not totals.any():
            continue
        first, last = np.flatnonzero(totals)[[0, -1]]
        if first > 0 and is_sudden[first]:
            years.append(int(counts.years[known[first]]))
        if last + 1 < len(known) and is_sudden[last]:
            years.append(int(counts.years[known[last + 1]]))
    return years


def _means(data: MortalityData) -> xr.Dataset:
    """Return each age's mean exposure and deaths over the years that have them, (..., age)."""
    seen = Observations.of(data)
    years = np.maximum(seen.observed.sum(-1), 1)
    dims = data.deaths.dims[:-1]
    totals = {_EXPOSURE: seen.exposure.sum(-1), _DEATHS: seen.deaths.sum(-1)}
    labels = {dim: data.deaths[dim].values for dim in dims}
    return xr.Dataset({name: (dims, total / years) for name, total in totals.items()}, labels)


def _log_total(rates: xr.DataArray, means: xr.Dataset) -> xr.DataArray:
    """Return the log of all-cause rates relative to their means, averaged over nearby ages."""
    ages = means["age"].values
    nearness = np.exp(-((np.subtract.outer(ages, ages) / _AGE_SPREAD) ** 2) / 2)

    def nearby(deaths: xr.Variable) -> xr.Variable:
        by_age = deaths.transpose("age", ...)
        return by_age.copy(data=np.tensordot(nearness, by_age.values, 1) + 0.5)

    ratio = nearby(rates.variable * means.variables[_EXPOSURE]) / nearby(means.variables[_DEATHS])
    return rates.copy(data=np.log(ratio.transpose(*rates.dims).values))
