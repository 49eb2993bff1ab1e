"""How far 2020 and 2021 move Lee-Carter's median life expectancy at birth in 2031."""

import warnings

from harness import country

import bayesmort as bm


def expectancy(data: bm.MortalityData, shocks: object) -> float:
    fit = bm.LeeCarter(shocks=shocks).fit(data, seed=1, progress=False)
    future = fit.forecast(2031 - int(data.years[-1]), seed=1)
    return float(future.life_expectancy(0).sel(year=2031).median())


if __name__ == "__main__":
    # One of the fits ignores the pandemic on purpose.
    warnings.simplefilter("ignore", bm.ShockWarning)
    for code in ("ESP", "ITA", "BGR", "USA"):
        for sex in ("female", "male"):
            data = country(code, sex=sex, age=slice(0, 100), year=slice(1960, 2021))
            before = expectancy(data.sel(year=slice(None, 2019)), None)
            ways = {"named": [2020, 2021], "inferred": "auto", "no shocks": None}
            shifts = (
                f"{way} {expectancy(data, shocks) - before:+.2f}" for way, shocks in ways.items()
            )
            print(f"{code} {sex}: {before:.2f} through 2019; {', '.join(shifts)}", flush=True)
