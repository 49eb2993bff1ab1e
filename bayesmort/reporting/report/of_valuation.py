"""The report of a valuation, for trustees. What only an actuary needs is in its appendix."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesmort.actuarial.summary import view_of
from bayesmort.plotting.page import Element, Finding, Level, Page, bullets, text, worst
from bayesmort.reporting.sections import convergence, valuation
from bayesmort.reporting.trustees import basis, values
from bayesmort.reporting.trustees.money import Money
from bayesmort.valuation.result import total_of
from bayesmort.valuation.year_end import YearEnd
from bayesmort.words import counted

_REMARKS = {
    Level.GOOD: "",
    Level.CAUTION: " It has cautions: use it with care.",
    Level.BAD: " It rests on a bad fit: do not rely on it.",
}
_UNCONVERGED = "The fit did not converge"
_APPENDIX = "Appendix for the actuary"


def page(year_end: YearEnd, scheme: str = "", currency: str = "") -> Page:
    """Return the report of a year-end. `scheme` is a name for its title."""
    result = year_end.result
    money = Money(year_end.mean, currency)
    sections = {
        "The value by group": values.groups(year_end, money),
        "The change since the last valuation": values.change(year_end, money),
        "The assumptions": basis.assumptions(year_end),
        "Life expectancy": basis.life_expectancy(year_end),
        "What if the assumptions were different?": values.sensitivities(year_end, money),
        "Other views of future improvements": basis.other_bases(year_end, money),
        "The expected payments": values.payments(
            result, valuation.material_payments(result), money
        ),
        _APPENDIX: _appendix(year_end),
    }
    title = f"{scheme}: valuation of the pensions" if scheme else "Valuation of the pensions"
    verdict = f"The value is about {money.in_words(year_end.mean)} on {result.attrs['valued_at']}."
    summary = list(filter(None, _summary(year_end, money)))
    return Page(title, verdict + remark(year_end), findings(year_end), sections, summary)


def findings(year_end: YearEnd) -> list[Finding]:
    """Return the cautions about the valuation and the fits behind it, each once."""
    found = [Finding(Level.CAUTION, words) for words in year_end.cautions]
    for i, words in enumerate(year_end.cautions):
        if words.startswith(_UNCONVERGED):
            fact = f"{_UNCONVERGED}: the model's estimates had not settled, and may be wrong."
            found[i] = Finding(Level.BAD, fact)
    for fit in year_end.fits:
        found += [one for one in convergence.findings(fit) if one.level == Level.CAUTION]
    return list(dict.fromkeys(found))


def remark(year_end: YearEnd) -> str:
    """Return a sentence, with a space before it, on how far the value can be relied on; or ""."""
    return _REMARKS[worst(findings(year_end))]


def _summary(year_end: YearEnd, money: Money) -> Iterator[str]:
    result = year_end.result
    yield (
        "This is the sum that, with interest, is expected to pay the pensions of "
        f"{counted(result.attrs['members'], 'member')}, which come to "
        f"{money.in_words(result.attrs['yearly_amount'])} a year at their current amounts."
    )
    if year_end.change is not None and year_end.previous is not None:
        opening = year_end.change.attrs["opening"]
        rise = round(100 * (year_end.mean / opening - 1), 1)
        moved = f"{'risen' if rise > 0 else 'fallen'} by {abs(rise)}%" if rise else "hardly changed"
        date = year_end.previous.attrs["valued_at"]
        yield f"It has {moved} since {date}, from {money.in_words(opening)}."
    yield basis.expectancy_sentence(year_end)
    yield _range(result, money)


def _range(result: xr.Dataset, money: Money) -> str:
    """Return the value's 95% interval, with what it allows for and what it leaves out."""
    variance = result["variance"]
    if not variance.any() or total_of(result).size == 1:
        return (
            "Future death rates are taken as known, so the value has no range around it. They may "
            "well turn out differently."
        )
    low, high = map(money.in_words, np.quantile(total_of(result), [0.025, 0.975]))
    risks = {
        "uncertainty about future death rates": variance.drop_sel(source="own deaths").any(),
        "chance in when each member dies": variance.sel(source="own deaths"),
        "changes in interest or inflation": False,
    }
    allowed = " and for ".join(risk for risk, counts in risks.items() if counts)
    left_out = ", or for ".join(risk for risk, counts in risks.items() if not counts)
    return (
        f"In 95 of every 100 simulated futures, the value lies between {low} and {high}. That "
        f"range allows for {allowed}. It does not allow for {left_out}."
    )


def _appendix(year_end: YearEnd) -> Iterator[Element]:
    result = year_end.result
    sentences = [valuation.headline(result), f"The members' deaths are {result.attrs['deaths']}."]
    if (values := total_of(result)).size > 1:
        error = float(values.std(ddof=1)) / values.size**0.5 / year_end.mean
        sentences.append(
            f"The other sections give the mean of the {values.size:,} paths and not the median, "
            f"because means add up. The mean's Monte Carlo error is about {error:.2%}."
        )
    sentences += [
        f"The valuation is under your own view: {view}." for view in view_of(result).values()
    ]
    yield text(" ".join(sentences))
    yield from map(text, year_end.omissions)
    yield from valuation.details(result, year_end.capital)
    for fit in year_end.fits:
        name = str(fit.model).partition("\n")[0]
        yield text(
            f"The sampler's diagnostics for {name} follow. To check that fit against its data, "
            'run "bayesmort report" on it.'
        )
        yield convergence.figures_of(fit)
        if advice := next(convergence.findings(fit)).advice:
            yield bullets(advice, "What to do:")
