"""What the forecast assumes, where the data end in a shock or hold a break."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesmort.data.draws import SAMPLE
from bayesmort.data.mortality import MortalityData, populations
from bayesmort.data.observations import Observations
from bayesmort.data.validity import population_name
from bayesmort.inference.shock_years import shock_probability
from bayesmort.models.relational.model import Relational
from bayesmort.plotting.page import Block, Finding, Level, table, text
from bayesmort.plotting.selection import with_fewer_draws
from bayesmort.reporting.measures import intervals
from bayesmort.reporting.study import Study
from bayesmort.results.fit import Fit
from bayesmort.terms.shocks.aftermath import Aftermath
from bayesmort.terms.trends.breaks import Breaks
from bayesmort.words import first_few

_GONE = Aftermath(half_life=0)
_VIEWS = Aftermath(), _GONE, Aftermath(half_life=2), Aftermath(half_life=2, lasting=0.5)
_DRAWS = 1000
# A probability that is worth a word; and a stall, or a size of steps, that is.
_POSSIBLE, _LARGE = 0.1, 0.02


def findings(study: Study) -> Iterator[Finding]:
    if ends := _shocked_ends(_of_trend(study.fit)):
        advice = "See the other views under Forecast, and state your own with aftermath=."
        yield Finding(
            Level.CAUTION,
            f"The data end in a shock: {_listed(ends)}. The forecast assumes that {_view(study)}.",
            (advice,) if "shock" in study.fit.posterior else (),
        )
    if breaks := list(_breaks(_of_trend(study.fit))):
        assumed = "allows for steps and turns as large as the past's"
        if not _breaks_terms(study.fit):
            assumed = "does not widen its intervals for that, as bm.DynamicTrend() would"
        words = f"The trend broke or stalled: {_listed(breaks)}. The forecast {assumed}."
        yield Finding(Level.CAUTION, words)


def views(study: Study) -> Iterator[Block]:
    """Life expectancy under other views of the shock, from the same draws."""
    if "shock" not in study.fit.posterior or not _shocked_ends(_of_trend(study.fit)):
        return
    fit, own, rows = with_fewer_draws(study.fit, _DRAWS), _view(study), {}
    options = {name: value for name, value in study.options.items() if name != "aftermath"}
    for view in dict.fromkeys([own, *_VIEWS]):
        # The report's own forecast has given any warnings of the jump-off and the closure.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            future = fit.forecast(**options, aftermath=view)
            draws = study.shown(future.life_expectancy(study.first_age))
        shown = np.unique([future.years[0], *future.years[2:3], future.years[-1]])
        dims = [str(dim) for dim in draws.dims if dim not in SAMPLE]
        name = str(view).capitalize() + " (this forecast)" * (view == own)
        rows[name] = intervals(draws.sel(year=shown), dims)
    yield text("The data cannot tell how long the last year's excess will last.")
    caption = (
        f"Period life expectancy at {study.first_age} under each view of the shock: medians with "
        f"95% intervals, from at most {_DRAWS} of the draws."
    )
    yield table(pd.concat(rows, names=["view"]).unstack("year", sort=False).reset_index(), caption)


def _of_trend(fit: Fit) -> Fit:
    """The trend of small populations is their reference's."""
    model = fit.model
    return model.reference_fit(fit) if isinstance(model, Relational) and model.common else fit


def _view(study: Study) -> Aftermath:
    return study.options.get("aftermath") or study.fit.model.aftermath or _GONE


def _shocked_ends(fit: Fit) -> list[str]:
    if "shock_probability" not in fit.idata["constant_data"]:
        return []
    found = []
    for labels, part in populations(fit.data):
        year = part.years[part.observed.any("age").values][-1]
        chance = _shock_chances(fit, labels, Observations.of(part))[part.years == year].item()
        if chance >= _POSSIBLE:
            found.append(f"{year}, with probability {chance:.2f}{_in_brackets(part)}")
    return found


def _breaks(fit: Fit) -> Iterator[str]:
    """Where the record stalled, or the model found large steps: its most unusual five years."""
    if isinstance(fit.model, Relational):  # Its reference is a table.
        return
    terms = _breaks_terms(fit)
    names = [name for t in terms for name in (f"{t.name}_size", f"common_{t.name}_size")]
    sizes = fit.posterior[[name for name in names if name in fit.posterior]]
    term = next((one for one in terms if one.improvement is not None), Breaks())
    for labels, part in populations(fit.data):
        observations, own = (
            Observations.of(part),
            sizes.sel({d: at for d, at in labels.items() if d in sizes.dims}),
        )
        past = observations.where(_shock_chances(fit, labels, observations) <= 0.5)
        largest = max([term.further_scale(past), *(float(v.median()) for v in own.values())])
        if largest > _LARGE and len((trends := term.trends(past)).lags):
            i = np.abs(trends.lags).argmax()
            way = "less" if trends.lags[i] > 0 else "more"
            yield (
                f"from {trends.starts[i]} to {trends.ends[i]} mortality improved by "
                f"{abs(trends.lags[i]):.1%} a year {way} than is usual{_in_brackets(part)}"
            )


def _shock_chances(fit: Fit, labels: dict, observations: Observations) -> np.ndarray:
    """The fit's own, if it has them."""
    if "shock_probability" not in fit.idata["constant_data"]:
        return shock_probability(observations)
    chances = fit.shock_probability
    return chances.sel({dim: at for dim, at in labels.items() if dim in chances.dims}).values


def _breaks_terms(fit: Fit) -> list[Breaks]:
    model = getattr(fit.model, "common", fit.model)
    return [term for term in getattr(model, "terms", ()) if isinstance(term, Breaks)]


def _in_brackets(data: MortalityData) -> str:
    return f" ({name})" if (name := population_name(data.deaths)) else ""


def _listed(items: list[str]) -> str:
    return "; ".join(first_few(items))
