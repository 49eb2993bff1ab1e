"""The unit of time: Poisson Lee-Carter written directly in PyMC, and sampled by nutpie.

Usage: python benchmarks/plain_pymc.py TABLE [--low-rank]

It prints the smallest bulk ESS of a, b and k. It must not import bayesmort.
"""

import sys

import numpy as np
import pandas as pd
import pymc as pm
from arviz_stats.base import array_stats

counts = pd.read_csv(sys.argv[1], index_col=["age", "year"])
observed, at_risk = (counts[name].unstack().values for name in ("deaths", "exposure"))
crude = np.log(observed / at_risk)
pattern = crude.mean(axis=1)
ages, years = crude.shape

with pm.Model() as model:
    index = pm.ZeroSumNormal("k", sigma=100, shape=years, initval=crude.sum(0) - pattern.sum())
    steps = pm.Normal.dist(pm.Normal("drift", sigma=5), pm.HalfNormal("volatility", sigma=5))
    pm.Potential("random_walk", pm.logp(steps, index[1:] - index[:-1]))
    loading = pm.Deterministic("b", (pm.ZeroSumNormal("tilt", shape=ages) / 2 + 1) / ages)
    log_rates = pm.Normal("a", mu=pattern)[:, None] + loading[:, None] * index
    pm.Poisson("deaths", mu=at_risk * pm.math.exp(log_rates), observed=observed)

options = {"chains": 4, "nuts_sampler": "nutpie", "progressbar": False, "random_seed": 1}
mass_matrix = {"low_rank_modified_mass_matrix": "--low-rank" in sys.argv}
posterior = pm.sample(model=model, nuts_sampler_kwargs=mass_matrix, **options).posterior
sizes = [array_stats.ess(posterior[name].values, chain_axis=0, draw_axis=1) for name in "abk"]
print(np.concatenate(sizes).min())
