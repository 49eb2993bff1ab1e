"""The sections on the assumptions: the basis in words, life expectancy, and the other bases."""

from collections.abc import Iterator

import pandas as pd

from bayesmort.plotting.page import Element, account, facts, text
from bayesmort.reporting.trustees.money import Money
from bayesmort.reporting.trustees.values import effects
from bayesmort.standards.bases import OWN_BASIS
from bayesmort.valuation.year_end import YEARS_LATER, YearEnd

_FINANCIAL = {
    "interest": "Interest",
    "inflation": "Inflation",
    "payments": "Payments",
    "increases": "Increases in payment",
    "revaluation": "Increases before retirement",
    "spouses": "Spouses' pensions",
}
_PEOPLE = {"female": "Women", "male": "Men"}
_NOT_LABELS = "basis", "age", "year", "median", "lower_95", "upper_95"
_MOST_ACROSS = 2


def in_words(year_end: YearEnd) -> dict[str, str]:
    """Return the whole basis as sentences, by heading."""
    about = {"increases": "none"} | year_end.result.attrs
    if about["payments"].startswith("in "):  # Only yearly payments leave their frequency unsaid.
        about["payments"] = f"yearly {about['payments']}"
    phrases = {heading: about[name] for name, heading in _FINANCIAL.items() if name in about}
    financial = {heading: f"{one[0].upper()}{one[1:]}." for heading, one in phrases.items()}
    return year_end.mortality | financial


def assumptions(year_end: YearEnd) -> Iterator[Element]:
    yield text(
        "The base table says how likely members are to die at each age, and the improvements say "
        "how fast those chances fall over the years. The interest turns future payments into a "
        "value today."
    )
    yield facts(in_words(year_end))


def expectancy_sentence(year_end: YearEnd) -> str:
    """Return the life expectancy of men and women today, or "" if there are more populations."""
    if year_end.expectancies is None:
        return ""
    rows = _named(year_end.expectancies)
    today = rows[(rows["basis"] == OWN_BASIS) & (rows["year"] == rows["year"].min())]
    if not today["who"].isin([*_PEOPLE.values(), "Members"]).all():
        return ""
    first, *others = today.to_dict("records")
    rest = "".join(f", and {row['who'].lower()} for {row['median']:.1f}" for row in others)
    words = "{who} aged {age} are expected to live for {median:.1f} more years".format_map(first)
    return f"{words}{rest}."


def life_expectancy(year_end: YearEnd) -> Iterator[Element]:
    if year_end.expectancies is None:
        return
    rows = _named(year_end.expectancies)
    rows = rows[rows["basis"] == OWN_BASIS]
    age, today = rows["age"].iloc[0], rows["year"].min()
    yield text(
        f"These are the further years that someone aged {age} can expect to live on average, "
        "allowing for the improvements that the basis expects during the rest of their life."
    )
    is_uncertain = (rows["upper_95"] > rows["lower_95"]).any()
    form = "{median:.1f} ({lower_95:.1f} to {upper_95:.1f})" if is_uncertain else "{median:.1f}"
    rows = rows.assign(years=rows.apply(form.format_map, axis="columns"))
    table = rows.pivot(index="who", columns="year", values="years").loc[rows["who"].unique()]
    headings = ["", f"Aged {age} today ({today})", f"Aged {age} in {YEARS_LATER} years"]
    caption = f"Life expectancy at {age}, in years."
    if is_uncertain:
        caption += " The range in brackets covers 95 of every 100 simulated futures."
    yield account(table.reset_index().set_axis(headings, axis=1), caption)


def other_bases(year_end: YearEnd, money: Money) -> Iterator[Element]:
    if year_end.bases is None or year_end.expectancies is None:
        return
    yield text(
        "Actuaries often assume that today's improvements move gradually to a chosen long-term "
        "rate. Scale MP's method, from the United States, does so within 20 years. The Continuous "
        "Mortality Investigation (CMI) in the UK takes longer; the method here imitates it, but "
        "is not the CMI's model. Every row has the same base table."
    )
    names = year_end.bases["basis"].tolist()
    if year_end.inputs and (future := year_end.inputs.future).sources:
        names[0] += "" if future.recipe.stated_rate else ": the model's own forecast"
    yield effects(year_end.bases.assign(name=names), "Basis", money, "The value on each basis.")
    rows = _named(year_end.expectancies)
    age = rows["age"].iloc[0]
    table = rows.pivot(index="basis", columns=["who", "year"], values="median")
    table = table.loc[year_end.bases["basis"], rows["who"].unique()].set_axis(names)
    table = table.set_axis([f"{who}, {year}" for who, year in table.columns], axis=1)
    if rows["who"].nunique() > _MOST_ACROSS:
        table = table.T
    shown = table.map("{:.1f}".format).rename_axis("").reset_index()
    yield account(shown, f"Life expectancy on each basis, for those who reach {age} in that year.")


def _named(expectancies: pd.DataFrame) -> pd.DataFrame:
    """Add the column `who`, with a name such as "Women, band high" for each population."""
    labels = expectancies.drop(columns=list(_NOT_LABELS))
    dims = sorted(labels, key=lambda dim: dim != "sex")

    def name(row: dict) -> str:
        parts = (_PEOPLE.get(row[d], "Members") if d == "sex" else f"{d} {row[d]}" for d in dims)
        return ", ".join(parts)

    return expectancies.assign(who=[*map(name, labels.to_dict("records"))] if dims else "Members")
