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
from scoring import score_nation

import bayesmort as bm

MODELS = {"M6": bm.M6(), "M7": bm.M7()}
MODELS |= {
    f"{name} with Age()": bm.AgePeriodCohort([bm.Age(), *model.terms], "binomial")
    for name, model in MODELS.items()
}


def case(name: str, sex: str, code: str, backtest: Round) -> dict:
    first_year, origin, horizon, oldest, _ = backtest
    data = panel_data(code).sel(sex=sex, age=slice(60, oldest), year=slice(first_year, None))
    actual = data.sel(year=slice(origin + 1, origin + horizon))
    estimate = MODELS[name].mle(data.sel(year=slice(origin)))
    deaths = estimate.forecast(horizon, seed=1, draws=PATHS).deaths(actual.exposure, seed=1)
    gamma = estimate.params["gamma"].values
    _, cubic = np.polynomial.Polynomial.fit(range(len(gamma)), gamma, 3).linspace(len(gamma))
    residual = gamma - cubic
    shape = {"spread of gamma": gamma.std(), "its cubic share": 1 - residual.var() / gamma.var()}
    return {"model": name, **score_nation(deaths.values[0], actual), **shape}


if __name__ == "__main__":
    warnings.simplefilter("ignore", bm.JumpOffWarning)
    panel = rounds("calm", HORIZON)
    with bm.quiet():
        rows = [
            case(name, sex, code, backtest)
            for name, sex, code in product(MODELS, SEXES, panel)
            for backtest in panel[code]
        ]
    print(pd.DataFrame(rows).groupby("model").mean().round(4))
