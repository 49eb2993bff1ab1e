"""Whether a field leaves the trend alone, and what it gains in short forecasts.

Usage: python benchmarks/fields.py gain | deviance [CODE ...] | cohort

gain: the rise of men's life expectancy over 15 years, where the trend has broken.
deviance: that of the two years after 1980-2003, as in Debón et al. (2010), for men.
cohort: the same for Spanish men, under Renshaw-Haberman with a cohort loading.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from harness import TIDY, country

import bayesmort as bm

BROKEN = ("HUN", "BGR", "LTU", "ESP")
AGES = slice(0, 99)
SAMPLE = ("chain", "draw")


def fits(preset: Callable, data: bm.MortalityData) -> Iterator[bm.Fit]:
    """Yield the preset's fit without a field, and then with one."""
    for field in (None, bm.Field()):
        fit = preset(field=field).fit(data, seed=1, progress=False)
        if not fit.diagnostics.ok:
            print(f"  field={field}: {fit.diagnostics}", flush=True)
        yield fit


def gain(*codes: str) -> None:
    for code in codes or BROKEN:
        data = country(code, sex="male", age=AGES, year=slice(1965, 2019))
        futures = (fit.forecast(15, seed=1) for fit in fits(bm.LeeCarter, data))
        ends = [future.life_expectancy(0).median(SAMPLE).values[[-16, -1]] for future in futures]
        without, with_field = (f"{last - now:+.2f} years, to {last:.2f}" for now, last in ends)
        print(f"{code}: {without}; with a field {with_field}", flush=True)


def deviance(*codes: str, preset: Callable = bm.LeeCarter) -> None:
    rows = []
    for code in codes or sorted(path.name.split(".")[0] for path in TIDY.glob("*.csv.gz")):
        data = country(code, sex="male", age=AGES, year=slice(1980, 2005))
        if data.years[0] > 2000:
            print(f"{code}: its record starts too late", flush=True)
            continue
        futures = (fit.forecast(2, seed=1) for fit in fits(preset, data.sel(year=slice(2003))))
        rows.append([float(bm.accuracy(future, data)["deviance"].sum()) for future in futures])
        print(f"{code}: {rows[-1][0]:.0f}, and {rows[-1][1]:.0f} with a field", flush=True)
    without, with_field = np.transpose(rows)
    print(f"mean: {without.mean():.0f}, and {with_field.mean():.0f} with a field")
    print(f"lower in {(with_field < without).sum()} of {len(rows)}")


def cohort() -> None:
    deviance("ESP", preset=partial(bm.RenshawHaberman, cohort_loading=True, likelihood="binomial"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The diagnostics are printed instead.
    with bm.quiet():
        {"gain": gain, "deviance": deviance, "cohort": cohort}[sys.argv[1]](*sys.argv[2:])
