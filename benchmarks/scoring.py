"""The benchmarks' scoring rules, for predictive deaths (path, age, year)."""

import numpy as np
from scipy import special

import bayesmort as bm
from bayesmort.evaluation import scores

# Single cells of a small population are mostly noise, so its deaths are scored in these bands.
BANDS = (0, 50, 65, 80)


def of_a_nation(deaths: np.ndarray, happened: bm.MortalityData) -> dict[str, float]:
    """A backtest's scores. A forecast of old ages alone has only theirs."""
    prediction = scores.Prediction(happened, deaths, np.zeros(happened.deaths.shape))
    cells, life = prediction.cells(), prediction.life()
    old = {"crps_60_up": cells.loc[cells["age"] >= 60, "crps"].mean()}
    if happened.ages[0]:
        return old
    found = cells[["crps", "cover_80", "cover_95"]].mean().to_dict() | old
    found |= life[["crps", "cover_95"]].mean().add_prefix("life_").to_dict()
    return found | {"interval_score": _interval_score(deaths, happened.deaths.values)}


def of_a_small_population(deaths: np.ndarray, happened: bm.MortalityData) -> dict[str, float]:
    """The deviance of each cell's mean; and scores of each band, by year and over all years."""
    seen, actual = happened.observed.values, np.nan_to_num(happened.deaths.values)
    # Half a death over all paths keeps the mean above zero.
    mean = (np.nansum(deaths, 0) + 0.5) / len(deaths)
    found = {"deviance": 2 * special.kl_div(actual, mean)[seen].mean()}
    starts = np.unique(np.digitize(happened.ages, BANDS), return_index=True)[1]
    paths, outcome = (
        np.add.reduceat(np.where(seen, one, 0), starts, -2) for one in (deaths, actual)
    )
    outcome = outcome.round()
    for name, pair in (("yearly", (paths, outcome)), ("whole", (paths.sum(-1), outcome.sum(-1)))):
        found[f"{name}_crps"] = scores.crps(*(np.log(one + 0.5) for one in pair)).mean()
        for level in scores.LEVELS:
            found[f"{name}_cover_{level}"] = scores.covered(scores.rank(*pair), level / 100).mean()
    return found


def _interval_score(deaths: np.ndarray, actual: np.ndarray) -> float:
    """Of log rates (Gneiting and Raftery 2007): the width, plus 40 times any miss."""
    low, high = np.quantile(np.log(deaths + 0.5), [0.025, 0.975], axis=0)
    outcome = np.log(actual + 0.5)
    return float(np.mean(high - low + 40 * np.abs(outcome - outcome.clip(low, high))))
