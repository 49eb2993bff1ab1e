"""Why M7 forecasts badly: the league's old ages, with and without an age pattern.

Usage: python benchmarks/old_ages.py

The forecasts are classical, which is quick and shows that the sampler is not the cause.
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd
from league import PATHS, panel_data
from panels import HORIZON, SEXES, Round, rounds
from scoring import of_a_nation

import bayesmort as bm

MODELS = {"M6": bm.M6(), "M7": bm.M7()}
MODELS |= {
    f"{name} with Age()": bm.AgePeriodCohort([bm.Age(), *model.terms], "binomial")
    for name, model in MODELS.items()
}


def case(name: str, sex: str, code: str, played: Round) -> dict:
    first_year, origin, horizon, oldest = played
    data = panel_data(code).sel(sex=sex, age=slice(60, oldest), year=slice(first_year, None))
    happened = data.sel(year=slice(origin + 1, origin + horizon))
    estimate = MODELS[name].mle(data.sel(year=slice(origin)))
    deaths = estimate.forecast(horizon, seed=1, draws=PATHS).deaths(happened.exposure, seed=1)
    gamma = estimate.params["gamma"].values
    left = gamma - np.polynomial.Polynomial.fit(range(len(gamma)), gamma, 3).linspace(len(gamma))[1]
    shape = {"spread of gamma": gamma.std(), "its cubic share": 1 - left.var() / gamma.var()}
    return {"model": name, **of_a_nation(deaths.values[0], happened), **shape}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.JumpOffWarning)
    games = [(code, one) for code, own in rounds("calm", HORIZON).items() for one in own]
    with bm.quiet():
        rows = [case(name, sex, *game) for name, sex, game in product(MODELS, SEXES, games)]
    print(pd.DataFrame(rows).groupby("model").mean().round(4))
