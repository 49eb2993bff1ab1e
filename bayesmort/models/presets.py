"""The standard models.

Each takes the options of `AgePeriodCohort`, such as `likelihood`, `index`, `shocks` and `priors`.
Each also takes `innovations`, which sets the distribution of the period indices' yearly changes.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from bayesmort.errors import check_count
from bayesmort.models.grammar.model import AgePeriodCohort
from bayesmort.priors.dynamics.arima import AR, ARIMA, RandomWalk
from bayesmort.priors.splines import AgeCovariance
from bayesmort.terms.age import Age
from bayesmort.terms.bilinear.base import BilinearTerm
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.bilinear.loadings import (
    Constant,
    Free,
    Linear,
    Pivot,
    Quadratic,
    Smooth,
    Young,
)
from bayesmort.terms.bilinear.period import Period
from bayesmort.terms.trends.drift import Drift

_TRENDING = RandomWalk()
_IMPROVEMENT = Drift(
    improvement=0.015, spread=AgeCovariance({15: 1}, constant=2, profile=0.01), plateau=None
)
_CBD = (Period("level", Constant()), Period("slope", Linear()))


def LeeCarter(*, factors: int = 1, smooth: bool = False, **options: Any) -> AgePeriodCohort:
    """Lee and Carter (1992), with deaths as counts. Further factors are b2 k2, b3 k3 and so on."""
    return _preset("Lee-Carter", [Age(), *_factors("b", "k", factors, smooth)], options)


def AgeCohort(
    *, cohort: ARIMA = _TRENDING, smooth: bool = False, **options: Any
) -> AgePeriodCohort:
    """Lee-Carter with its index over cohorts instead of years."""
    terms = [Age(), Cohort("gamma", _loading("b", smooth), cohort)]
    return _preset("Age-cohort Lee-Carter", terms, options)


def RenshawHaberman(
    *,
    cohort_loading: bool = False,
    factors: int = 1,
    smooth: bool = False,
    cohort: ARIMA | None = None,
    **options: Any,
) -> AgePeriodCohort:
    """Lee-Carter plus a cohort effect: H1, or Renshaw and Haberman (2006) with `cohort_loading`."""
    loading = _loading("c", smooth) if cohort_loading else Constant()
    terms = [Age(), *_factors("b", "k", factors, smooth), Cohort("gamma", loading, cohort)]
    return _preset("Renshaw-Haberman" if cohort_loading else "Renshaw-Haberman H1", terms, options)


def AgePeriod(**options: Any) -> AgePeriodCohort:
    """The age-period model: an age pattern that moves up and down as a whole."""
    return _preset("Age-period", [Age(), Period("k")], options)


def APC(*, cohort: ARIMA | None = None, **options: Any) -> AgePeriodCohort:
    """The classical age-period-cohort model, also called M3."""
    return _preset("APC", [Age(), Period("k"), Cohort(index=cohort)], options)


def APCI(*, cohort: ARIMA | None = None, **options: Any) -> AgePeriodCohort:
    """The age-period-cohort-improvement model: APC, with a steady improvement at each age.

    That improvement carries the trend, so `index` is by default a random walk with no drift.
    """
    terms = [Age(), _IMPROVEMENT, Period("k"), Cohort(index=cohort)]
    return _preset("APCI", terms, {"index": RandomWalk(drift=False), **options})


def CBD(**options: Any) -> AgePeriodCohort:
    """Cairns, Blake and Dowd (2006): a level and a slope in age, for ages above 55."""
    return _preset("CBD", _CBD, options, likelihood="binomial")


def M6(*, cohort: ARIMA | None = None, **options: Any) -> AgePeriodCohort:
    """CBD with a cohort effect."""
    return _preset("M6", [*_CBD, Cohort(index=cohort)], options, likelihood="binomial")


def M7(*, cohort: ARIMA | None = None, **options: Any) -> AgePeriodCohort:
    """CBD with a curvature in age and a cohort effect."""
    terms = [*_CBD, Period("curvature", Quadratic()), Cohort(index=cohort)]
    return _preset("M7", terms, options, likelihood="binomial")


def M8(*, pivot: float | None = None, cohort: ARIMA = _TRENDING, **options: Any) -> AgePeriodCohort:
    """CBD with a cohort effect that fades to nothing at the `pivot` age, by default the oldest."""
    terms = [*_CBD, Cohort("gamma", Pivot(pivot), cohort)]
    return _preset("M8", terms, options, likelihood="binomial")


def Plat(*, factors: int = 2, cohort: ARIMA | None = None, **options: Any) -> AgePeriodCohort:
    """Plat (2009). Two period terms suit older ages; `factors=3` adds the one for the young."""
    check_count("factors", factors, 2, 3)
    periods = [*_CBD, Period("young", Young())][:factors]
    return _preset("Plat", [Age(), *periods, Cohort(index=cohort)], options)


def LiLee(
    *, deviation: ARIMA | None = None, smooth: bool = False, **options: Any
) -> AgePeriodCohort:
    """Li and Lee (2005): a common factor B K, and a mean-reverting beta kappa for each population.

    `index` is the dynamics of K, and `deviation` those of each kappa: AR(1) by default.
    """
    common = Period("K", _loading("B", smooth), shared=True)
    specific = Period("kappa", _loading("beta", smooth), deviation or AR())
    return _preset("Li-Lee", [Age(), common, specific], options)


def _preset(
    name: str, terms: Sequence[Any], options: dict[str, Any], **defaults: Any
) -> AgePeriodCohort:
    if "innovations" in options:
        index = options.get("index") or RandomWalk()
        options["index"] = replace(index, innovations=options.pop("innovations"))
    return AgePeriodCohort(terms, **{"name": name, **defaults, **options})


def _loading(name: str, smooth: bool) -> Free:
    return Smooth(name) if smooth else Free(name)


def _factors(loading: str, index: str, count: int, smooth: bool) -> list[BilinearTerm]:
    check_count("factors", count, 1, 5)
    suffixes = ["", *range(2, count + 1)]
    return [Period(f"{index}{n}", _loading(f"{loading}{n}", smooth)) for n in suffixes]
