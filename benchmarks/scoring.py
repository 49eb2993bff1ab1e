"""The benchmarks' scoring rules, for predictive deaths (path, age, year)."""

import numpy as np
from scipy import special

import bayesmort as bm
from bayesmort.evaluation import scores

# Single cells of a small population are mostly noise, so its deaths are scored in these bands.
BANDS = (0, 50, 65, 80)


def score_nation(deaths: np.ndarray, truth: bm.MortalityData) -> dict[str, float]:
    """Return a backtest's scores. A forecast of old ages alone gets only the CRPS from age 60."""
    prediction = scores.Prediction(truth, deaths, np.zeros(truth.deaths.shape))
    cells = prediction.cells()
    life = prediction.life()
    old = {"crps_60_up": cells.loc[cells["age"] >= 60, "crps"].mean()}
    if truth.ages[0]:
        return old
    result = cells[["crps", "cover_80", "cover_95"]].mean().to_dict() | old
    result |= life[["crps", "cover_95"]].mean().add_prefix("life_").to_dict()
    return result | {"interval_score": _interval_score(deaths, truth.deaths.values)}


def score_small_population(deaths: np.ndarray, truth: bm.MortalityData) -> dict[str, float]:
    """Return the cells' mean deviance, and the age bands' scores by year and over all years."""
    observed = truth.observed.values
    actual = np.nan_to_num(truth.deaths.values)
    # Half a death over all paths keeps the mean above zero.
    mean = (np.nansum(deaths, 0) + 0.5) / len(deaths)
    result = {"deviance": 2 * special.kl_div(actual, mean)[observed].mean()}
    starts = np.unique(np.digitize(truth.ages, BANDS), return_index=True)[1]
    paths, outcome = (
        np.add.reduceat(np.where(observed, one, 0), starts, -2) for one in (deaths, actual)
    )
    outcome = outcome.round()
    for name, pair in (("yearly", (paths, outcome)), ("whole", (paths.sum(-1), outcome.sum(-1)))):
        result[f"{name}_crps"] = scores.crps(*(np.log(one + 0.5) for one in pair)).mean()
        for level in scores.LEVELS:
            result[f"{name}_cover_{level}"] = scores.covered(scores.rank(*pair), level / 100).mean()
    return result


def _interval_score(deaths: np.ndarray, actual: np.ndarray) -> float:
    """Return the 95% interval score of log rates (Gneiting and Raftery 2007)."""
    low, high = np.quantile(np.log(deaths + 0.5), [0.025, 0.975], axis=0)
    outcome = np.log(actual + 0.5)
    return float(np.mean(high - low + 40 * np.abs(outcome - outcome.clip(low, high))))
