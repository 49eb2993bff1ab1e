"""How much of a shock's excess was left in the years after it, before 2015.

A case is a sex of a country, and a year that `shocks="auto"` takes for a shock when it is the last
of 30. The excess is the log of the standardised mortality ratio over the ordinary years' trend.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import TIDY, country

from bayesmort.data.mortality import MortalityData
from bayesmort.data.observations import Observations
from bayesmort.inference.shock_years import shock_probability

PAST = 30
AHEAD = 5


def cases(data: MortalityData) -> Iterator[np.ndarray]:
    """Yield the excess in each shock year, followed by the excess in the years after it."""
    for year in range(max(data.years[0] + PAST, 1870), min(data.years[-1] - AHEAD + 1, 2015)):
        observations = Observations.of(data.sel(year=slice(year - PAST + 1, year + AHEAD)))
        if not observations.observed.any(0).all():
            continue
        level = np.log(
            observations.deaths.sum(0)
            / (np.exp(observations.age_pattern()) @ observations.exposure)
        )
        if level[PAST - 1] < level[PAST - 7 : PAST - 1].min() + 0.04:  # Plainly no shock.
            continue
        shocked = shock_probability(observations.without(observations.years[PAST:]))[:PAST] > 0.5
        if shocked[-1]:
            ordinary = np.flatnonzero(~shocked)
            level -= np.polyfit(ordinary, level[ordinary], 1)[0] * np.arange(len(level))
            yield level[PAST - 1 :] - level[ordinary[-3:]].mean()


if __name__ == "__main__":
    codes = sorted(path.name.split(".")[0] for path in TIDY.glob("*.gz") if "_" not in path.name)
    countries = (country(code, age=slice(0, 95), year=slice(None)) for code in codes)
    sexes = (data.sel(sex=sex) for data in countries for sex in ("female", "male"))
    excess = np.array([case for one in sexes for case in cases(one)])
    left = pd.DataFrame(excess[:, 1:] / excess[:, :1], columns=range(1, AHEAD + 1))
    for name, rows in {"All": excess[:, 0] > 0, "Under 0.2": excess[:, 0] < 0.2}.items():
        print(f"{name}: {rows.sum()} cases\n{left[rows].quantile([0.1, 0.5, 0.9]).round(2)}")
