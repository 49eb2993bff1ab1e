"""Estimate the prior of the age pattern, and write it to bayesmort/ages/human_curves.npz.

Usage: python benchmarks/human_curves.py

The data are the Human Mortality Database's. No country of the grouped panel is among them, nor is
Russia, Denmark or Iceland, on which the tests check the prior. Each curve is a smooth fit to five
years of one sex in one country. The file holds each era's mean curve, and the principal components
of the curves' departures from those means, for both sexes together.
"""

from collections.abc import Iterable

import numpy as np
from harness import country
from scipy import special

from bayesmort.ages import human
from bayesmort.priors import splines

COUNTRIES = (
    *("AUT", "CHE", "CHL", "DEUW", "FIN", "IRL", "ITA", "KOR", "NOR", "PRT", "TWN"),
    *("BGR", "BLR", "EST", "HUN", "LTU", "LVA", "UKR"),
)
# Before these years their rates at 95 are a third below their neighbours', as ages were overstated.
RELIABLE_FROM = {"BGR": 1980, "BLR": 2000, "LTU": 1995, "UKR": 1990}
# Each era's middle year, and the first years of its periods. The world wars are left out.
ERAS = {
    1897: range(1880, 1910, 5),
    1930: range(1920, 1939, 5),
    1960: range(1950, 1970, 5),
    1980: range(1970, 1990, 5),
    1997: range(1990, 2005, 5),
    2012: range(2005, 2020, 5),
}
COMPONENTS = 20
# The weight of the differences between eras, which let a country be ahead of its time or behind it.
BETWEEN_ERAS = 0.25
AGES = np.arange(splines.PLATEAU + 1)
# Reported ages are often too high, so a logistic line through these ages replaces the older ones.
LINE = slice(85, 96)
DEPARTURE = splines.AgeCovariance({8: 0.15, 40: 0.5}, constant=0.5, profile={0: 1.5, 60: 0.6})


def periods(codes: Iterable[str]) -> dict[int, np.ndarray]:
    """Return each era's deaths and exposures, (period, count, sex, age)."""
    counts: dict[int, list] = {era: [] for era in ERAS}
    for code in codes:
        data = country(code, year=slice(RELIABLE_FROM.get(code), None), age=slice(AGES[-1]))
        for era, starts in ERAS.items():
            for start in starts:
                if np.isin(range(start, start + 5), data.years).all():
                    five = data.sel(year=slice(start, start + 4), sex=["female", "male"])
                    counts[era].append([five.deaths.sum("year"), five.exposure.sum("year")])
    return {era: np.array(found) for era, found in counts.items()}


def smoothed(counts: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the posterior mode of one sex's log rates under a normal prior, by Newton's method."""
    deaths, exposure = counts
    curve = np.log((deaths + 0.5) / (exposure + 0.5 / np.exp(mean)))
    for _ in range(10):
        expected = exposure * np.exp(curve) + 1e-6
        pseudo_data = curve + deaths / expected - 1
        noise = np.diag(1 / expected + 0.01**2)
        curve = mean + covariance @ np.linalg.solve(covariance + noise, pseudo_data - mean)
    return curve


def with_logistic_tail(curves: np.ndarray, last: int, line: slice, shared: bool) -> np.ndarray:
    """Continue (sex, age) from the end of `line` to `last`. The sexes may share their slope."""
    logits = special.logit(np.minimum(np.exp(curves[:, line]), 0.9))
    slopes = np.polyfit(AGES[line], logits.T, 1)[0]
    steps = np.arange(1, last - line.stop + 2)
    tail = logits[:, -1:] + np.outer(np.full(2, slopes.mean()) if shared else slopes, steps)
    return np.hstack([curves[:, : line.stop], special.log_expit(tail)])


def era_curves(counts: np.ndarray) -> np.ndarray:
    """Return the smooth curves (period, sex, age) of one era."""
    deaths, exposure = counts.sum(0)
    # Ratios of neighbouring ages are steep in childhood, so only adults' are smoothed.
    pooled = np.log(deaths / exposure)
    adults = splines.spline_basis(AGES[22:], range(30, 95, 8))
    pooled[:, 22:] = (adults @ np.linalg.lstsq(adults, pooled[:, 22:].T)[0]).T
    covariance = DEPARTURE.smooth(AGES)
    covariance[0, 0] += 0.3**2
    curves = [
        np.array([smoothed(period[:, sex], pooled[sex], covariance) for sex in range(2)])
        for period in counts
    ]
    return np.array([with_logistic_tail(pair, AGES[-1], LINE, shared=False) for pair in curves])


def estimate(codes: Iterable[str]) -> dict[str, np.ndarray]:
    by_era = [era_curves(counts) for counts in periods(codes).values()]
    means = np.array([curves.mean(0) for curves in by_era])
    within = np.concatenate([curves - curves.mean(0) for curves in by_era])
    between = np.repeat(means, [len(curves) for curves in by_era], 0)
    between = np.sqrt(BETWEEN_ERAS) * (between - between.mean(0))
    rows = np.concatenate([within, between]).reshape(2 * len(within), -1) / np.sqrt(len(within))
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    components = (sizes[:, None] * directions)[:COMPONENTS].reshape(COMPONENTS, 2, -1)
    oldest = slice(90, len(AGES))
    return {
        "years": np.array(list(ERAS)),
        "means": np.float32([with_logistic_tail(m, human.LAST_AGE, oldest, True) for m in means]),
        "components": np.float32(components),
    }


if __name__ == "__main__":
    np.savez(human.FILE, **estimate(COUNTRIES))
