"""Files and calls that provoke each piece of advice, with the truth that they were made from."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from rdata import write_rda

import bayesmort as bm
from bayesmort.data.refusals import refuse_causes, refuse_later
from bayesmort.data.review import drop_empty_ages

COUNTS = ["deaths", "exposure"]


def made(ages=range(80, 85), years=range(2000, 2004), size=9000, seed=0, **columns):
    """Return a long table of simulated deaths and person-years."""
    labels = {**columns, "age": ages, "year": years}
    rows = pd.MultiIndex.from_product(labels.values(), names=labels).to_frame(index=False)
    rng = np.random.default_rng(seed)
    exposure = rng.integers(size, 1.1 * size, len(rows))
    deaths = rng.poisson(exposure * 0.05 * np.exp(0.1 * (rows["age"] - 80)))
    return rows.assign(deaths=deaths, exposure=exposure)


def summed(rows, *over):
    by = [name for name in rows if name not in (*COUNTS, *over)]
    return rows.groupby(by, as_index=False)[COUNTS].sum()


def opened(rows, age):
    """Add up the rows from an age on, and label them as an open group."""
    return summed(rows.assign(age=[f"{age}+" if x >= age else str(x) for x in rows["age"]]))


def deaths(rows):
    return rows.drop(columns="exposure")


def people(rows, name="exposure"):
    return rows.drop(columns="deaths").rename(columns={"exposure": name})


def first(rows, **values):
    """Return the rows with other values in the first one."""
    rows = rows.astype(dict.fromkeys(values, object))
    rows.loc[rows.index[0], list(values)] = list(values.values())
    return rows


def rates(rows, per=1, name="rate"):
    return rows.assign(deaths=per * rows["deaths"] / rows["exposure"]).rename(
        columns={"deaths": name}
    )


def by_sex_code(rows):
    return rows.assign(sex=rows["sex"].map({"male": 1, "female": 2}))


def eurostat(rows, measure):
    values = rows[["age", "year"]].assign(geo="AT", freq="A", OBS_VALUE=rows[measure])
    return values.rename(columns={"year": "TIME_PERIOD"})


def unnamed(rows, *names):
    return rows.rename(columns=dict.fromkeys(names, ""))


def across(rows, measure):
    return rows.pivot_table(measure, "age", "year").reset_index()


def mid_year(rows, lag=0):
    """Return the truth if the exposures are head counts on 1 January, or 31 December (lag 1)."""
    later = rows.groupby("age")["exposure"].shift(2 * lag - 1)
    return rows.assign(exposure=(rows["exposure"] + later) / 2).dropna()


def withheld(rows, mark):
    return rows.assign(deaths=rows["deaths"].astype(object).mask(rows["deaths"] < 10, mark))


def hmd(rows, measure):
    counts = rows.pivot_table(measure, ["year", "age"], "sex")
    lines = [f"{year} {age} {f} {m} {f + m}" for (year, age), (f, m) in counts.iterrows()]
    return "\n".join(["Year Age Female Male Total", *lines])


TRUE = made()
SEXES = made(sex=["female", "male"])
REGIONS = made(country=["North", "South"])
KINDS = REGIONS.rename(columns={"country": "kind"})
NORTH = REGIONS[REGIONS["country"] == "North"]
WOMEN = SEXES[SEXES["sex"] == "female"]
TWO_WAYS = made(kind=["a", "b"], plan=["x", "y"])
LARGE = made(range(60, 90), range(2000, 2012), 30_000)
SMALL = made(range(60, 70), range(2000, 2020), 900)
CROWDED = made([75, 80, 85], range(2000, 2015)).assign(
    exposure=lambda rows: rows["age"].map({75: 9000, 80: 7000, 85: 9000}),
    deaths=lambda rows: rows["age"].map({75: 300, 80: 400, 85: 1300}),
)
IN_FIVES = {75: "75-79", 80: "80-84", 85: "85-89"}
TWO_GROUPS = CROWDED[CROWDED["age"] > 75]
# A censored count is compared by its upper bound.
CENSORED = SMALL.assign(deaths=SMALL["deaths"].clip(9))
MONTHS = made(month=range(1, 13), size=900)
SOME_MONTHS = MONTHS[(MONTHS["month"] != 3) | (MONTHS["year"] != 2001)]
NO_MARCH = MONTHS[MONTHS["month"] != 3]
TRIANGLES = made(triangle=["lower", "upper"])
UPPER = TRIANGLES[TRIANGLES["triangle"] == "upper"].drop(columns="triangle")
BY_TRIANGLE = summed(TRIANGLES, "triangle")
YOUNG = made(range(5), size=90_000).eval("exposure = exposure * (1 + (age > 0))")
AMOUNTS = LARGE.assign(deaths=10_000 * LARGE["deaths"], exposure=10_000 * LARGE["exposure"])
MOVING = pd.concat([opened(TRUE[TRUE["year"] < 2002], 82), opened(TRUE[TRUE["year"] > 2001], 84)])
THREE = made(kind=list("abc"))
OVERLAPPING = pd.concat(
    [THREE, *(summed(THREE[THREE["kind"] != k].assign(kind=f"not {k}")) for k in "ac")]
)
LETTERS = {"age": dict(zip("abcde", range(80, 85), strict=True))}
LETTERED = across(TRUE, "deaths").assign(age=list("abcde")).rename(columns={"age": "ikä"})

CAUSES = made(cause=["cancer", "heart", "other"]).assign(exposure=27_000)
ALL_CAUSES = summed(CAUSES, "cause").assign(exposure=27_000)
BY_COLUMN = CAUSES.pivot_table("deaths", ["age", "year", "exposure"], "cause").reset_index()
NO_RARE_ROW = pd.concat([CAUSES, ALL_CAUSES.assign(cause="rare", deaths=5)[1:]])
RECODED = made(years=range(2000, 2008), size=100_000, cause=["heart", "other"])
RECODED = RECODED.assign(exposure=200_000).eval(
    "deaths = deaths + 2000 * (year >= 2004) * (2 * (cause == 'other') - 1)"
)


@dataclass
class Advice:
    """Files whose message has these words, the fix that it proposes, and the truth."""

    words: str
    files: list
    fix: dict
    truth: pd.DataFrame = field(default_factory=TRUE.copy)
    given: dict = field(default_factory=dict)


ADVICE = [
    # Columns
    Advice(
        "no column named 'year'",
        [TRUE.rename(columns={"year": "vuosi"})],
        {"columns": {"year": "vuosi"}},
    ),
    Advice(
        "lacks the exposure",
        [TRUE.rename(columns={"exposure": "risk"})],
        {"columns": {"exposure": "risk"}},
    ),
    Advice(
        "columns={'deaths': 'Dx'}",
        [TRUE.rename(columns={"deaths": "Dx"}).assign(Died=1)],
        {"columns": {"deaths": "Dx"}},
    ),
    Advice(
        "columns={'deaths': 'deaths (1)'}",
        [TRUE.assign(x=1).rename(columns={"x": "deaths"})],
        {"columns": {"deaths": "deaths (1)"}},
    ),
    Advice(
        "columns={'age': 'column 1'}",
        [
            unnamed(across(TRUE, "deaths").assign(n=1).iloc[:, [0, 5, 1, 2, 3, 4]], "age", "n"),
            people(TRUE),
        ],
        {"columns": {"age": "column 1"}},
    ),
    Advice("no ages in its first column", [LETTERED, people(TRUE)], {"labels": LETTERS}),
    Advice(
        "no ages in its first column",
        [LETTERED, people(TRUE)],
        {"columns": {"age": "ikä"}, "labels": LETTERS},
    ),
    Advice(
        "Choose with sheet=",
        [{"A": across(TRUE, "exposure"), "B": across(TRUE, "deaths")}],
        {"sheet": ["B", "A"]},
    ),
    Advice("Choose with sheet=", [{"A": LARGE, "B": TRUE}], {"sheet": "B"}),
    Advice(
        "lacks the exposure",
        [TRUE.eval("exposure = exposure / 1e3").rename(columns={"exposure": "People (000s)"})],
        {"columns": {"exposure": "People (000s)"}},
        given={"decimal": "."},
    ),
    Advice("lacks the deaths", [rates(TRUE, 100, "Dying (%)")], {"columns": {"rate": "Dying (%)"}}),
    # Labels and marks
    Advice(
        "is not an age. Write", [first(TRUE, age="eighty")], {"labels": {"age": {"eighty": 80}}}
    ),
    Advice("into a date", [first(TRUE, age="01-Apr")], {"labels": {"age": {"01-Apr": 80}}}),
    Advice("is not a year", [first(TRUE, year="MM")], {"labels": {"year": {"MM": 2000}}}),
    Advice(
        "is not a sex", [by_sex_code(SEXES)], {"labels": {"sex": {1: "male", 2: "female"}}}, SEXES
    ),
    Advice(
        "Join them",
        [first(REGIONS, country="north")],
        {"labels": {"country": {"north": "North"}}},
        REGIONS,
    ),
    Advice(
        "may be misspelt",
        [NORTH.assign(country="Łódź").to_csv(index=False).encode("cp1250")],
        {"encoding": "cp1250"},
        NORTH.assign(country="Łódź"),
    ),
    Advice("'-' in the deaths", [first(TRUE, deaths="-")], {"missing": "-"}, TRUE[1:]),
    Advice(
        "If it means zero",
        [first(TRUE, deaths="-")],
        {"labels": {"deaths": {"-": 0}}},
        first(TRUE, deaths=0),
    ),
    Advice(
        "If it means zero",
        [across(TRUE, "deaths").astype(object).replace(TRUE["deaths"][0], "-"), people(TRUE)],
        {"labels": {"deaths": {"-": 0}}},
        TRUE.replace({"deaths": {TRUE["deaths"][0]: 0}}),
    ),
    Advice("a negative count", [first(TRUE, deaths=-999)], {"missing": -999}, TRUE[1:]),
    # Ages
    Advice("is taken as one year of age", [TRUE], {"open_age": True}, opened(TRUE, 84)),
    Advice(
        "is taken as 84-85",
        [TRUE.eval("age = 2 * age - 84")],
        {"open_age": True},
        TRUE.assign(age=np.repeat(["76-77", "78-79", "80-81", "82-83", "84+"], 4)),
    ),
    Advice("is taken as 85+", [CROWDED], {"open_age": False}, CROWDED.replace({"age": IN_FIVES})),
    Advice(
        "could mean 85+ or 85-89",
        [TWO_GROUPS],
        {"open_age": False},
        TWO_GROUPS.replace({"age": IN_FIVES}),
    ),
    Advice(
        "Leave it out",
        [opened(TRUE, 84)],
        {"open_age": None},
        opened(TRUE, 84),
        {"open_age": False},
    ),
    Advice("open_age=82 to keep them", [MOVING], {"open_age": 82}, opened(TRUE, 82)),
    Advice(
        "No age group starts at 81",
        [opened(TRUE, 82).replace({"age": ["80", "81"]}, "80-81").pipe(summed)],
        {"open_age": 80},
        opened(TRUE, 80),
        {"open_age": 81},
    ),
    Advice(
        "Some countries have no older groups",
        [pd.concat([opened(NORTH, 84), opened(TRUE.assign(country="South"), 82)])],
        {"where": {"country": "North"}},
        opened(NORTH, 84),
    ),
    Advice(
        "where its open-ended",
        [opened(TRUE, 80).assign(age="Open-ended age class")],
        {"labels": {"age": {"Open-ended age class": "80+"}}},
        opened(TRUE, 80),
    ),
    Advice(
        "If the last age of each",
        [deaths(opened(TRUE, 83)), people(TRUE)],
        {"open_age": True},
        opened(TRUE, 83),
    ),
    Advice(
        "where={'age': '80-82'}",
        [deaths(opened(TRUE, 83)), people(TRUE)],
        {"where": {"age": "80-82"}},
        TRUE[TRUE["age"] < 83],
    ),
    # Rows that share a cell
    Advice(
        "where={'kind': ...}", [KINDS], {"where": {"kind": "North"}}, NORTH.drop(columns="country")
    ),
    Advice("columns={'country': 'kind'}", [KINDS], {"columns": {"country": "kind"}}, REGIONS),
    Advice(
        "sum_over='kind'",
        [pd.concat([KINDS, summed(KINDS.assign(kind="Kaikki"))])],
        {"sum_over": "kind"},
        summed(KINDS, "kind"),
    ),
    Advice(
        "sum_over='column 1'",
        [unnamed(KINDS, "kind")],
        {"sum_over": "column 1"},
        summed(KINDS, "kind"),
    ),
    Advice(
        "columns={'country': 'column 1'}",
        [unnamed(KINDS, "kind")],
        {"columns": {"country": "column 1"}},
        REGIONS,
    ),
    Advice(
        "sum_over='rows'",
        [pd.concat([KINDS, summed(KINDS, "kind")]).drop(columns="kind")],
        {"sum_over": "rows"},
        summed(KINDS, "kind"),
    ),
    Advice(
        "as different people are",
        [pd.concat([TRUE] * 2)],
        {"sum_over": "rows"},
        summed(pd.concat([TRUE] * 2)),
    ),
    Advice(
        "differ only in another column",
        [pd.concat([TRUE.assign(id=1), TRUE.assign(id=2)])],
        {"sum_over": "id"},
        summed(pd.concat([TRUE] * 2)),
    ),
    Advice(
        "tells them apart",
        [TWO_WAYS],
        {"sum_over": ["kind", "plan"]},
        summed(TWO_WAYS, "kind", "plan"),
        {"sum_over": "kind"},
    ),
    Advice(
        "tells them apart",
        [TWO_WAYS],
        {"where": {"plan": "x"}},
        summed(TWO_WAYS[TWO_WAYS["plan"] == "x"], "kind", "plan"),
        {"sum_over": "kind"},
    ),
    Advice(
        "overlapping totals",
        [OVERLAPPING],
        {"where": {"kind": list("abc")}},
        summed(THREE, "kind"),
        {"sum_over": "kind"},
    ),
    # Two tables
    Advice(
        "sum_over='sex'",
        [deaths(SEXES), people(summed(SEXES, "sex"))],
        {"sum_over": "sex"},
        summed(SEXES, "sex"),
    ),
    Advice(
        "of only one of them",
        [deaths(SEXES), people(WOMEN.drop(columns="sex"))],
        {"where": {"sex": "female"}},
        WOMEN,
    ),
    Advice(
        "where={'country': ...}",
        [deaths(REGIONS), people(NORTH.drop(columns="country"))],
        {"where": {"country": "North"}},
        NORTH,
    ),
    Advice(
        "sum_over='country'",
        [
            deaths(summed(REGIONS, "country")),
            people(pd.concat([REGIONS, summed(REGIONS.assign(country="EU"))])),
        ],
        {"sum_over": "country"},
        summed(REGIONS, "country"),
    ),
    # Units and bases
    Advice(
        "exposures are in thousands",
        [deaths(TRUE), people(TRUE.eval("exposure = exposure / 1e3"))],
        {"unit": {"exposure": 0.001}},
        given={"decimal": "."},
    ),
    Advice(
        "give unit=0.001",
        [
            rates(TRUE).drop(columns="exposure"),
            people(TRUE.eval("exposure = exposure / 1e3"), "population"),
        ],
        {"unit": 0.001},
        given={"decimal": "."},
    ),
    Advice(
        "if not, unit=1",
        [
            rates(TRUE).drop(columns="exposure"),
            people(TRUE.eval("exposure = exposure / 1e3"), "population"),
        ],
        {"unit": 1},
        TRUE.assign(**TRUE[COUNTS] / 1000),
        {"decimal": "."},
    ),
    Advice("per 1,000 or 100,000. Say", [rates(TRUE, 1000)], {"unit": {"rate": 1000}}),
    *(
        Advice("look like rates. If", files, {"columns": {"rate": "deaths"}})
        for files in (
            [rates(TRUE, name="deaths")],
            [rates(TRUE, name="Dx")],
            [deaths(rates(TRUE, name="Dx")), people(TRUE)],
            [across(rates(TRUE), "rate"), people(TRUE)],
        )
    ),
    Advice(
        "unit={'rate': 1000}",
        [rates(LARGE, 1000, "Number of deaths")],
        {"columns": {"rate": "deaths"}, "unit": {"rate": 1000}},
        LARGE,
    ),
    Advice("unit=10000", [AMOUNTS], {"unit": 10_000}, LARGE),
    *(
        Advice(
            "at the turn of the year",
            [TRUE.rename(columns={"exposure": "population"})],
            {"basis": basis},
            mid_year(TRUE, lag),
        )
        for lag, basis in enumerate(["january", "december"])
    ),
    *(
        Advice(
            "Eurostat's layout",
            [eurostat(TRUE, name) for name in COUNTS],
            {"basis": basis},
            truth.assign(country="AT"),
        )
        for basis, truth in (("january", mid_year(TRUE)), ("central", TRUE))
    ),
    Advice("basis='central'", [deaths(YOUNG), people(YOUNG)], {"basis": "central"}, YOUNG),
    # A constant population of 2,000 at each age has only 1,000 on average in its newborn cohort.
    Advice(
        "basis='cohort'",
        [deaths(YOUNG), people(YOUNG.assign(exposure=np.where(YOUNG["age"], 2000, 1000)))],
        {"basis": "cohort"},
        YOUNG[YOUNG["age"] < 4].assign(exposure=2000),
    ),
    # Causes of death
    Advice(
        "If each cause of death has a column",
        [BY_COLUMN.rename(columns={"cancer": "a", "heart": "g"})],
        {"cause_columns": ["a", "g", "other"]},
        ALL_CAUSES,
    ),
    Advice(
        "are taken as causes of death",
        [BY_COLUMN.assign(weddings=70)],
        {"cause_columns": ["cancer", "heart", "other"]},
        ALL_CAUSES,
    ),
    Advice(
        "if some causes lie within others",
        [
            pd.concat(
                [
                    CAUSES,
                    ALL_CAUSES.assign(cause="total").eval("deaths = deaths + 10"),
                    TRUE.assign(cause="p", exposure=27_000).eval("deaths = deaths // 9"),
                ]
            )
        ],
        {"where": {"cause": ["cancer", "heart", "other"]}},
        ALL_CAUSES,
    ),
    Advice(
        "if a cause with no row had no deaths",
        [NO_RARE_ROW],
        {"suppressed": 1},
        summed(NO_RARE_ROW, "cause").assign(exposure=27_000),
    ),
    Advice(
        "If the classification changed",
        [
            CAUSES.assign(
                cause=CAUSES["cause"].mask(
                    (CAUSES["cause"] == "heart") & (CAUSES["year"] > 2001), "circulatory"
                )
            )
        ],
        {"reclassified": 2002},
        ALL_CAUSES,
    ),
    # Suppressed counts
    Advice("suppressed=10", [withheld(SMALL, "Suppressed")], {"suppressed": 10}, CENSORED),
    Advice(
        "missing='Suppressed'",
        [withheld(SMALL, "Suppressed")],
        {"missing": "Suppressed"},
        SMALL[SMALL["deaths"] >= 10],
    ),
    Advice("suppressed=10", [withheld(SMALL, "")], {"suppressed": 10}, CENSORED),
    # Seasons and triangles
    *(
        Advice(
            "had no deaths, give",
            [deaths(rows), people(summed(rows, "month"))],
            {"sum_over": "rows"},
            summed(rows, "month"),
        )
        for rows in (SOME_MONTHS, NO_MARCH)
    ),
    Advice(
        "If it is that of the whole year",
        [MONTHS.assign(exposure=9000).rename(columns={"exposure": "Ex"})],
        {"columns": {"population": "exposure"}},
        summed(MONTHS, "month").assign(exposure=9000),
    ),
    Advice(
        "lack one of their two",
        [deaths(TRIANGLES[1:]), people(BY_TRIANGLE)],
        {"sum_over": "rows"},
        summed(first(TRIANGLES, deaths=0), "triangle"),
    ),
    Advice(
        "which triangle is which",
        [KINDS.rename(columns={"kind": "triangle", "exposure": "population"})],
        {"basis": "central"},
        summed(KINDS, "kind"),
        {"sum_over": "triangle"},
    ),
    Advice(
        "do not follow from each other",
        [TRIANGLES.rename(columns={"exposure": "population"})],
        {"basis": "central"},
        BY_TRIANGLE,
    ),
    Advice(
        "do not follow from each other",
        [TRIANGLES.rename(columns={"exposure": "population"})],
        {"basis": "january"},
        mid_year(BY_TRIANGLE.assign(exposure=UPPER["exposure"].values)),
    ),
]


def written(contents, folder):
    """Write frames, text or bytes as CSV files, and dictionaries of frames as workbooks."""
    paths = []
    for name, content in zip("ab", contents, strict=False):
        paths.append(path := folder / f"{name}.{'xlsx' if isinstance(content, dict) else 'csv'}")
        if isinstance(content, dict):
            with pd.ExcelWriter(path) as book:
                for sheet, rows in content.items():
                    rows.to_excel(book, sheet_name=sheet, index=False)
        elif isinstance(content, pd.DataFrame):
            content.to_csv(path, index=False)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return paths


def arrays(rows):
    return rows.set_index(["age", "year"])[COUNTS].astype(float).to_xarray().values()


def r_file(folder, **objects):
    write_rda(folder / "a.rda", objects)
    return folder / "a.rda"


def stmomo(rows):
    died, lived = arrays(rows)
    labels = {"ages": died["age"].values, "years": died["year"].values}
    return {"Dxt": died.values, "Ext": lived.values, **labels, "type": "central"}


EARLY = TRUE[TRUE["year"] < 2002]
LATE = TRUE[TRUE["year"] >= 2002]
IN_PAIRS = EARLY.assign(age=np.repeat(["80-81", "80-81", "82-83", "82-83", "84"], 2)).pipe(summed)
BARE_END = opened(LATE, 82).replace({"age": {"82+": "82"}})


def later_counts(first_rows, later):
    data = bm.read_table(first_rows).extend(later)
    return data.later or data.sel(year=slice(2002, None))


def with_later():
    return bm.read_table(opened(EARLY, 84)).extend(bm.read_table(opened(LATE, 82)))


@dataclass
class Call:
    """A call whose message has these words, one that follows its advice, and the truth."""

    words: str
    provoke: Callable
    follow: Callable
    truth: pd.DataFrame = field(default_factory=TRUE.copy)


def hmd_files(folder):
    return written([hmd(SEXES, name) for name in COUNTS], folder)


CALLS = [
    Call(
        "so it looks like 85+",
        lambda _: bm.read_table(CROWDED, open_age=False),
        lambda _: bm.read_table(CROWDED, open_age=True),
        CROWDED.assign(age=CROWDED["age"].map({75: "75-79", 80: "80-84", 85: "85+"})),
    ),
    Call(
        "data.with_reclassification([2004])",
        lambda _: bm.read_table(RECODED),
        lambda _: bm.read_table(RECODED).with_reclassification([2004]),
        summed(RECODED, "cause").assign(exposure=200_000),
    ),
    Call(
        "add them up with data.sum_causes()",
        lambda _: refuse_causes(bm.read_table(CAUSES), "", ""),
        lambda _: bm.read_table(CAUSES).sum_causes(),
        ALL_CAUSES,
    ),
    Call(
        "Give each the same causes",
        lambda _: bm.concat({"a": bm.read_table(CAUSES), "b": bm.read_table(ALL_CAUSES)}),
        lambda _: bm.concat(
            {"a": bm.read_table(CAUSES).sum_causes(), "b": bm.read_table(ALL_CAUSES)}
        ).sel(country="a"),
        ALL_CAUSES,
    ),
    Call(
        "names a cause twice",
        lambda _: bm.read_table(CAUSES).sel(cause=["heart", "heart"]),
        lambda _: bm.read_table(CAUSES).sel(cause=["heart"]),
        CAUSES[CAUSES["cause"] == "heart"],
    ),
    Call(
        "Give read_hmd",
        lambda at: bm.read_table(*hmd_files(at)),
        lambda at: bm.read_hmd(*hmd_files(at)),
        SEXES,
    ),
    Call(
        "read a table with read_table",
        lambda at: bm.read_hmd(*written([TRUE], at)),
        lambda at: bm.read_table(*written([TRUE], at)),
    ),
    Call(
        "lists of matrices with bm.read_table",
        lambda at: bm.read_r(r_file(at, x=TRUE)),
        lambda at: bm.read_table(r_file(at, x=TRUE)),
    ),
    Call(
        "Choose one with name=",
        lambda at: bm.read_r(r_file(at, a=stmomo(LARGE), b=stmomo(TRUE))),
        lambda at: bm.read_r(r_file(at, a=stmomo(LARGE), b=stmomo(TRUE)), name="b"),
    ),
    Call(
        "must be MortalityData",
        lambda _: bm.concat({"North": TRUE}),
        lambda _: bm.concat({"North": bm.read_table(TRUE)}),
        TRUE.assign(country="North"),
    ),
    Call(
        "read the table with open_age=True",
        lambda _: bm.read_table(TRUE).with_open_age(82),
        lambda _: bm.read_table(TRUE, open_age=True).with_open_age(82),
        opened(TRUE, 82),
    ),
    Call(
        "Make them agree",
        lambda _: bm.concat(
            {"a": bm.read_table(opened(TRUE, 82)), "b": bm.read_table(opened(TRUE, 84))}
        ),
        lambda _: bm.concat(
            {
                "a": bm.read_table(opened(TRUE, 82)),
                "b": bm.read_table(opened(TRUE, 84)).with_open_age(82),
            }
        ).sel(country="b"),
        opened(TRUE, 82),
    ),
    Call(
        "Select a run of ages with slice()",
        lambda _: bm.read_table(TRUE).sel(age=[80, 82]).regroup_ages([80]),
        lambda _: bm.read_table(TRUE).sel(age=slice(80, 82)).regroup_ages([80]),
        summed(TRUE[TRUE["age"] < 83].assign(age="80-82")),
    ),
    Call(
        "suppressed=10) or MortalityData(..., censored=)",
        lambda _: bm.MortalityData(*arrays(withheld(SMALL, np.nan))),
        lambda _: bm.read_table(withheld(SMALL, np.nan), suppressed=10),
        CENSORED,
    ),
    Call(
        "suppressed=10) or MortalityData(..., censored=)",
        lambda _: bm.MortalityData(*arrays(withheld(SMALL, np.nan))),
        lambda _: bm.MortalityData(
            *(counts := list(arrays(withheld(SMALL, np.nan)))),
            censored=(0 * counts[1] + 9).where(counts[0].isnull()),
        ),
        CENSORED,
    ),
    Call(
        "rename them with labels=",
        lambda _: bm.read_table(EARLY.assign(country="AUT")).extend(
            bm.read_table(LATE.assign(country="AT"))
        ),
        lambda _: bm.read_table(EARLY.assign(country="AUT")).extend(
            bm.read_table(LATE.assign(country="AT"), labels={"country": {"AT": "AUT"}})
        ),
    ),
    Call(
        "with sel or sum_sexes",
        lambda _: bm.read_table(SEXES[SEXES["year"] < 2002]).extend(
            bm.read_table(summed(SEXES, "sex"))
        ),
        lambda _: (
            bm.read_table(SEXES[SEXES["year"] < 2002])
            .sum_sexes()
            .extend(bm.read_table(summed(SEXES, "sex")))
        ),
        summed(SEXES, "sex"),
    ),
    Call(
        "Use later.regroup_ages([80, 82, 84]).",
        lambda _: later_counts(IN_PAIRS, bm.read_table(LATE)),
        lambda _: (
            bm.read_table(IN_PAIRS)
            .extend(bm.read_table(LATE).regroup_ages([80, 82, 84]))
            .sel(age=80, year=[2002, 2003])
        ),
        summed(LATE[LATE["age"] < 82].assign(age="80-81")),
    ),
    Call(
        "Use later.sel(age=slice(80, 81)).regroup_ages([80]).",
        lambda _: later_counts(IN_PAIRS, bm.read_table(BARE_END, open_age=False)),
        lambda _: later_counts(
            IN_PAIRS,
            bm.read_table(BARE_END, open_age=False).sel(age=slice(80, 81)).regroup_ages([80]),
        ),
        summed(LATE[LATE["age"] < 82].assign(age="80-81")),
    ),
    Call(
        "If that group holds all older people",
        lambda _: bm.read_table(opened(EARLY, 84)).extend(bm.read_table(BARE_END, open_age=False)),
        lambda _: later_counts(opened(EARLY, 84), bm.read_table(BARE_END, open_age=True)),
        opened(LATE, 82),
    ),
    Call(
        "data.sel(year=slice(None, 2001))",
        lambda _: refuse_later(with_later(), "", ""),
        lambda _: bm.concat({"a": with_later().sel(year=slice(None, 2001))}),
        opened(EARLY, 84),
    ),
    Call(
        "Fit the populations separately",
        lambda _: drop_empty_ages(bm.read_table(REGIONS.query("country == 'North' or age < 83"))),
        lambda _: drop_empty_ages(
            bm.read_table(REGIONS.query("country == 'North' or age < 83")).sel(country="North")
        ),
        NORTH,
    ),
]
