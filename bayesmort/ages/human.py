"""What human mortality looks like: a normal distribution of log death rates by single age.

`benchmarks/human_curves.py` estimates it from 18 countries of the Human Mortality Database, which
the Max Planck Institute for Demographic Research, the University of California, Berkeley, and INED
publish under CC BY 4.0.
"""

from functools import cache
from pathlib import Path

import numpy as np

from bayesmort.priors import splines

# Life tables end at this age, and nobody outlives it.
LAST_AGE = 120
FILE = Path(__file__).with_name("human_curves.npz")

# Each kind of curve as a combination of the women's and the men's.
_WEIGHTS = {"female": (1, 0), "male": (0, 1), "total": (0.5, 0.5), "gap": (-1, 1)}
# The world is more varied than those countries. So their covariance is multiplied by this, and a
# smooth part is added that can take any shape.
_INFLATION = 2
_ANY_SHAPE = splines.AgeCovariance({8: 0.6, 40: 1}, profile={0: 0.2, 30: 0.15, 60: 0.05, 100: 0.04})
_ANY_GAP = splines.AgeCovariance({20: 1}, profile={0: 0.05, 25: 0.1, 70: 0.05, 100: 0.02})


def single_ages(ages: np.ndarray) -> np.ndarray:
    """Return the single ages from the first of these to the end of a life table."""
    return np.arange(ages[0], max(ages[-1], LAST_AGE) + 1)


def mean(ages: np.ndarray, sex: str, year: float = np.inf) -> np.ndarray:
    """Return the usual log rates at these whole ages around a year; by default, the latest.

    `sex` is "female", "male" or "total".
    """
    arrays = _arrays()
    eras = [np.interp(year, arrays["years"], is_era) for is_era in np.eye(len(arrays["years"]))]
    return np.einsum("e,s,esa->a", eras, _WEIGHTS[sex], arrays["means"])[np.minimum(ages, LAST_AGE)]


def covariance(ages: np.ndarray, sex: str) -> np.ndarray:
    """Return the covariance of populations' log rates about `mean`. It may be singular.

    `sex` may also be "gap", for men's log rates less women's.
    """
    return _covariance(sex)[np.ix_(*[np.minimum(ages, LAST_AGE)] * 2)]


@cache
def _covariance(sex: str) -> np.ndarray:
    components = np.einsum("s,csa->ac", _WEIGHTS[sex], _arrays()["components"])
    ages = np.arange(len(components))
    if sex == "gap":
        younger = components @ components.T + _ANY_GAP.smooth(ages)
    else:
        younger = _INFLATION * components @ components.T + _ANY_SHAPE.smooth(ages)
    to_all_ages = splines.faded(np.eye(len(ages)), np.arange(LAST_AGE + 1))
    return to_all_ages @ younger @ to_all_ages.T


@cache
def _arrays() -> dict[str, np.ndarray]:
    with np.load(FILE) as file:
        return dict(file)
