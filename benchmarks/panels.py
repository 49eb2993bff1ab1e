"""The league's panels: which years are fitted and forecast, for each country and sex."""

from typing import NamedTuple

SEXES = ("female", "male")
OLDEST = 95
HORIZON = 10
_CALM = ("BEL", "ESP", "FRA", "GBR", "JPN", "NLD", "SWE", "USA")
# Nobody chose these for being calm or hard. The sexes take turns.
_ALL_WEATHER = (
    *("AUT", "BEL", "BGR", "CHE", "DNK", "ESP", "EST", "FIN", "FRA", "GBR"),
    *("HUN", "IRL", "ITA", "JPN", "LTU", "NLD", "NOR", "PRT", "SWE", "USA"),
)
_PANDEMIC = ("BEL", "CHE", "ESP", "FRA", "JPN", "LTU", "NLD", "PRT", "SWE", "USA")
# Countries whose trends broke. Each is forecast from 1989, and from the year given here.
_BROKEN = {"BGR": 2009, "BLR": 2004, "HUN": 2009, "LTU": 2009, "RUS": 2004, "UKR": 2003}
# Years of influenza and war, and the years just after them.
_CRISES = {
    "CHE": (1918, 1919),
    "DNK": (1918, 1920),
    "ESP": (1937, 1941),
    "FIN": (1918, 1941, 1944),
    "FRA": (1915, 1918, 1940, 1944),
    "ITA": (1917, 1918, 1943),
    "NLD": (1918, 1944, 1945),
    "NOR": (1918,),
    "SWE": (1918, 1919),
}


class Round(NamedTuple):
    first_year: int
    origin: int
    horizon: int
    oldest: int = OLDEST
    sexes: tuple[str, ...] = SEXES


def rounds(panel: str, horizon: int) -> dict[str, list[Round]]:
    """Return a panel's backtests by country. Only the calm panel uses `horizon`."""
    return {
        "calm": {
            code: [Round(1960, origin, horizon) for origin in (1989, 1999, 2009)] for code in _CALM
        },
        "all-weather": {
            code: [
                Round(1960, origin, 10, sexes=(SEXES[(i + j) % 2],))
                for j, origin in enumerate((1983, 1993, 2003, 2013))
            ]
            for i, code in enumerate(_ALL_WEATHER)
        },
        "pandemic": {
            code: [Round(1985, origin, 2023 - origin) for origin in (2020, 2021, 2022)]
            for code in _PANDEMIC
        },
        "break": {
            code: [Round(1960, origin, 10) for origin in (1989, later)]
            for code, later in _BROKEN.items()
        },
        "before-1950": {
            code: [Round(origin - 25, origin, 3, oldest=89) for origin in origins]
            for code, origins in _CRISES.items()
        },
    }[panel]


NAMES = ("calm", "all-weather", "pandemic", "break", "before-1950")
