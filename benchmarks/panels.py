"""The league's panels: which years are fitted and forecast, for both sexes of each country."""

import runpy
from types import SimpleNamespace
from typing import NamedTuple

from harness import SHARED

CALM = SimpleNamespace(**runpy.run_path(SHARED / "reference/score.py"))
_HARD = SimpleNamespace(**runpy.run_path(SHARED / "reference/panels.py"))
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
    oldest: int = CALM.AGES[-1]


def rounds(panel: str, horizon: int) -> dict[str, list[Round]]:
    """By country. `horizon` is that of the calm panel."""
    return {
        "calm": {
            code: [Round(CALM.FIRST_YEAR, origin, horizon) for origin in CALM.ORIGINS]
            for code in CALM.COUNTRIES
        },
        "pandemic": {
            code: [Round(1985, origin, 2023 - origin) for origin in (2020, 2021, 2022)]
            for code in _HARD.PANDEMIC
        },
        "break": {
            code: [Round(1960, origin, 10) for origin in origins]
            for code, origins in _HARD.TURBULENT.items()
        },
        "before-1950": {
            code: [Round(origin - 25, origin, 3, oldest=89) for origin in origins]
            for code, origins in _CRISES.items()
        },
    }[panel]


NAMES = ("calm", "pandemic", "break", "before-1950")
