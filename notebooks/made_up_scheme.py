"""A pension scheme whose mortality is known: its administrator's extract, and its true value."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import bayesmort as bm

START = 2005
YEAR_END = 2013 + 89 / 365  # 31 March
PENSION_AGE = 65
# Each band's mortality at 65, as a multiple of the nation's. The difference fades out by 110.
RATIOS = {"low": 1.15, "middle": 0.9, "high": 0.65}
INTEREST = 0.04
# What the increases come to, with inflation of 3%.
INCREASES = {"CPI max 5%": 0.03, "CPI max 2.5%": 0.025, "Nil": 0.0}
REVALUATION = 0.03
MARRIED = 0.8
AGE_DIFFERENCE = 3
SPOUSE_SHARE = 0.5


class Lives(NamedTuple):
    """People, and the nation's death rates (sex, age, year) from age 45 and from `START`."""

    birth: np.ndarray
    is_man: np.ndarray
    ratio: np.ndarray
    rates: np.ndarray

    def survival(self, time: float) -> np.ndarray:
        """Return each one's chance of surviving the month that starts at a decimal year."""
        middle = time + 1 / 24
        age = (middle - self.birth).astype(int)
        year = min(int(middle) - START, self.rates.shape[2] - 1)
        national = self.rates[self.is_man.astype(int), np.minimum(age, 120) - 45, year]
        rates = national * self.ratio ** np.clip((110 - age) / 45, 0, 1)
        return np.exp(-rates / 12) * (age <= 120)


def simulate(future: bm.Forecast, count: int, seed: int) -> tuple[pd.DataFrame, float]:
    """Return the extract at the year-end of those who were members in 2005, and its true value.

    The nation's true rates are the medians of `future`'s fitted and forecast ones.
    """
    rng = np.random.default_rng(seed)
    amount = rng.lognormal(9, 0.8, count).round(2)
    band = pd.cut(amount, [0, 6000, 15_000, np.inf], labels=list(RATIOS)).astype(str)
    birth = START - rng.triangular(45, 65, 95, count)
    is_man = rng.random(count) < 0.6
    members = Lives(birth, is_man, pd.Series(RATIOS)[band].to_numpy(), _median_rates(future))
    death = np.full(count, np.nan)
    for time in START + np.arange(99) / 12:
        dies = np.isnan(death) & (rng.random(count) > members.survival(time))
        death[dies] = time + rng.random(dies.sum()) / 12
    is_alive = ~(death < YEAR_END)
    is_known = rng.random(count) < 0.4
    spouse_birth = birth + np.where(is_man, AGE_DIFFERENCE, -AGE_DIFFERENCE)
    spouse_birth += is_known * rng.uniform(-4, 4, count)
    increase = rng.choice(list(INCREASES), count)
    status = np.where(YEAR_END - birth < PENSION_AGE, "Deferred", "Pensioner")
    extract = {
        "Member no": 100_001 + np.arange(count),
        "Sex": np.where(is_man, "M", "F"),
        "Date of birth": _dates(birth),
        "Status": np.where(is_alive, status, "Deceased"),
        "Entry date": "01/01/2005",
        "Date of death": _dates(np.where(is_alive, np.nan, death)),
        "NRA": PENSION_AGE,
        "Annual pension": amount,
        "Band": band,
        "Increase": increase,
        "Spouse DOB": _dates(np.where(is_known, spouse_birth, np.nan)),
    }
    spouses = members._replace(birth=spouse_birth, is_man=~is_man)
    rises = pd.Series(INCREASES)[increase].to_numpy()
    values = _values(members, spouses, np.where(is_known, 1, MARRIED), rises)
    return pd.DataFrame(extract), float(values @ (amount * is_alive))


def _median_rates(future: bm.Forecast) -> np.ndarray:
    past = future.fit.single_age_rates(range(START, future.years[0]))
    # A few years at a time, since all draws of all years would take a gigabyte.
    later = (future.single_age_rates(years) for years in np.array_split(future.years, 10))
    medians = [rates.median(["chain", "draw"]) for part in ([past], later) for rates in part]
    rates = xr.concat(medians, "year").sel(sex=["female", "male"], age=slice(45, None))
    return rates.transpose("sex", "age", "year").values


def _values(members: Lives, spouses: Lives, married: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """Return the value of each member's pension of 1, as a sum over its monthly payments."""
    deferred = members.birth + PENSION_AGE - YEAR_END
    alive = np.ones(len(deferred))
    pension = np.ones(len(deferred))
    spouse_alive = married.astype(float)
    widowed = np.zeros(len(deferred))  # What a living spouse can expect to be paid.
    values = np.zeros(len(deferred))
    for month in range(12 * 75):
        time = month / 12
        if month and month % 12 == 0:
            waiting = np.clip(deferred - (time - 1), 0, 1)
            pension *= (1 + REVALUATION) ** waiting * (1 + rises) ** (1 - waiting)
            widowed *= 1 + rises
        due = pension * alive * np.clip(12 * (time - deferred) + 1, 0, 1) + widowed * spouse_alive
        values += due / 12 / (1 + INTEREST) ** time
        deaths = alive * (1 - members.survival(YEAR_END + time))
        widowed += SPOUSE_SHARE * pension * deaths
        alive -= deaths
        spouse_alive *= spouses.survival(YEAR_END + time)
    return values


def _dates(years: np.ndarray) -> pd.Index:
    days = pd.to_timedelta(np.floor((years - START) * 365.25), "D")
    return (pd.Timestamp(START, 1, 1) + days).strftime("%d/%m/%Y")
