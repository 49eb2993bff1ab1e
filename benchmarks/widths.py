"""What `Breaks` adds to the width of the 95% interval of life expectancy at birth.

From 1960 to 2019 at ages 0-95, for three calm countries and two whose trends broke.
"""

import numpy as np
from harness import country

import bayesmort as bm

MODEL = bm.DynamicTrend()
WITHOUT = bm.AgePeriodCohort(
    [term for term in MODEL.terms if not isinstance(term, bm.Breaks)], "negative_binomial"
)


def widths(model: bm.AgePeriodCohort, data: bm.MortalityData) -> np.ndarray:
    draws = model.fit(data, seed=1).forecast(50, seed=1).life_expectancy(0).sel(year=[2029, 2069])
    return np.ptp(draws.quantile([0.025, 0.975], ("chain", "draw")).values, axis=0)


if __name__ == "__main__":
    print("| | 10 years ahead, without | With | 50 years ahead, without | With |")
    for code in ("FRA", "JPN", "USA", "HUN", "LTU"):
        for sex in ("female", "male"):
            with bm.quiet():
                data = country(code, sex=sex, age=slice(0, 95), year=slice(1960, 2019))
                row = np.transpose([widths(model, data) for model in (WITHOUT, MODEL)])
            print(f"| {code}, {sex} | {' | '.join(f'{w:.1f}' for w in row.flat)} |", flush=True)
