"""The cohort life expectancies of the Belgian standard, IA|BE 2020.

Usage: python belgian_standard.py TABLE

TABLE is a long table of the standard's 14 countries at ages 0-90 from 1988, with Belgium as BE.
"""

import sys

import bayesmort as bm

europe = bm.read_table(sys.argv[1])
belgium = europe.sel(country="BE", year=slice(1988, 2019))
estimate = bm.LiLee().mle(belgium, group=europe.sel(year=slice(1988, 2018)))
future = estimate.forecast(111, seed=1, intercept=True)
print(future)
for age in (0, 65):
    table = bm.summarize(future.life_expectancy(age, "cohort").sel(year=2020), [0.99])
    print(f"\nAt age {age}\n{table.round(2).to_string(index=False)}")
