"""Each approximate `fit` against a long exact NUTS run of `model.build(data)`, on a small grid.

Usage: python benchmarks/exactness.py [CHECK ...]

The checks are field, gneiting, dynamic-trend, pooled, sparse, geometric, geometric-sparse
and shape.

Gaps are in the exact posterior's standard deviations, and widths are those of 90% intervals.
"""

import sys

import numpy as np
import nutpie
import pymc as pm
import xarray as xr
from arviz_stats.base import array_stats
from harness import country

import bayesmort as bm
from bayesmort.data.draws import SAMPLE
from bayesmort.models.base import Model
from bayesmort.papers.geometric import stages
from bayesmort.papers.shape_invariant import profile

# This grid is for exact models that factor a matrix of all cells at every step.
TINY = {"ages": slice(70, 73), "first": 2003}
# NUTS's tree depth for those models, which take very long at the default of 10.
SHALLOW = 7


def small(code: str, ages: slice = slice(70, 77), first: int = 1998) -> bm.MortalityData:
    return country(code, sex="male", age=ages, year=slice(first, 2009))


def several(*codes: str, **grid: object) -> bm.MortalityData:
    data = bm.concat({code: small(code, **grid) for code in codes})
    # nutpie cannot return a variable with a comma in its name, as in "NLD, male::k".
    return bm.MortalityData(data.deaths.drop_vars("sex"), data.exposure.drop_vars("sex"))


def exact(model: Model, data: bm.MortalityData, depth: int) -> xr.DataTree:
    options = {"nuts_sampler": "nutpie", "target_accept": 0.95, "progressbar": False, "cores": 1}
    options["nuts_sampler_kwargs"] = {"maxdepth": depth}
    trace = pm.sample(1500, tune=500, chains=2, model=model.build(data), random_seed=1, **options)
    groups = {name: trace[name] for name in ("posterior", "sample_stats")}
    groups = {k: v.to_dataset() if isinstance(v, xr.DataTree) else v for k, v in groups.items()}
    groups["posterior"] = groups["posterior"].rename(
        {name: name.split("::")[-1] for name in groups["posterior"].data_vars}
    )
    print(f"  exact run: {int(groups['sample_stats']['diverging'].sum())} divergences")
    return xr.DataTree.from_dict(groups | {"constant_data": xr.Dataset()})


def report(what: str, ours: xr.DataArray, theirs: xr.DataArray) -> None:
    ours, theirs = (draws.transpose(*SAMPLE, *theirs.dims[2:]).values for draws in (ours, theirs))
    spread = theirs.std((0, 1))
    varies = np.atleast_1d(spread > 1e-9)
    gap = np.atleast_1d(np.abs(ours.mean((0, 1)) - theirs.mean((0, 1))))[varies]
    gap /= np.atleast_1d(spread)[varies]
    mine, its = (np.diff(np.quantile(d, [0.05, 0.95], (0, 1)), axis=0) for d in (ours, theirs))
    width = mine.ravel()[varies.ravel()] / its.ravel()[varies.ravel()]
    ess = np.nanmin(array_stats.ess(theirs, chain_axis=0, draw_axis=1))
    print(
        f"  {what}: means off by {gap.mean():.2f} (at most {gap.max():.2f}), widths "
        f"{width.min():.2f} to {width.max():.2f} of the exact; exact ESS {ess:.0f}",
        flush=True,
    )


def compare(
    model: Model, data: bm.MortalityData, *names: str, depth: int = 10
) -> tuple[bm.Fit, xr.DataTree]:
    fit = model.fit(data, seed=1, progress=False)
    trace = exact(model, data, depth)
    for name in names:
        report(name, fit.posterior[name], trace["posterior"][name])
    return fit, trace


def field(kernel: str = "exponential", depth: int = 10, **grid: object) -> None:
    model = bm.LeeCarter(field=bm.Field(kernel))
    data = small("NOR", **grid)
    fit, trace = compare(
        model, data, "field_scale", "field_age_range", "field_year_range", depth=depth
    )
    trace["constant_data"] = fit.idata["constant_data"].to_dataset()
    futures = (one.forecast(10, seed=1).rates for one in (fit, bm.Fit(model, data, trace)))
    report("log rates, 10 years ahead", *map(np.log, futures))


def dynamic_trend(data: bm.MortalityData) -> tuple[bm.Fit, bm.Fit]:
    model = bm.DynamicTrend(shocks=None)
    options = {"seed": 1, "progress": False}
    ours = model.fit(data, **options)
    theirs = model.fit(data, draws=1000, chains=2, tune=400, engine="pymc", **options)
    print(f"  exact run: {theirs.diagnostics.divergences} divergences")
    report("fitted log rates", np.log(ours.rates), np.log(theirs.rates))
    names = list(model.priors_in_posterior(data))
    scales = (
        np.log(fit.posterior[names].to_stacked_array("scale", SAMPLE)) for fit in (ours, theirs)
    )
    report("log scales", *scales)
    return ours, theirs


def sparse() -> None:
    data = bm.datasets.denmark().sel(sex="male", age=slice(60, 89), year=slice(2003, 2012))
    share = 230 / float(data.deaths.sum())
    deaths = np.random.default_rng(0).binomial(data.deaths.astype(int), share)
    data = bm.MortalityData(data.deaths.copy(data=deaths), data.exposure * share)
    ours, theirs = (float((fit.mean_rates() * data.exposure).sum()) for fit in dynamic_trend(data))
    print(f"  {deaths.sum()} deaths; expected {ours:.1f}, and {theirs:.1f} by exact NUTS")


def geometric(data: bm.MortalityData, draws: int = 1000) -> None:
    """Check the first country's sub-model, which shares no variable with the group's."""
    target = str(data.deaths["country"].values[0])
    model = bm.GeometricDifferences(target=target, common=bm.AgePeriod(), bumps=1, age_term=False)
    ours = model.fit(data, seed=1, draws=draws, progress=False, cores=1)
    (problem,) = model.compile(data).problems
    pymc_model = problem.builder().model
    units = problem.units
    options = {
        "target_accept": 0.9,
        "maxdepth": 6,
        "cores": 1,
        "progress_bar": False,
        "seed": 1,
    }
    trace = nutpie.sample(
        nutpie.compile_pymc_model(pymc_model), draws=draws, tune=400, chains=4, **options
    )
    print(f"  exact run: {int(trace['sample_stats']['diverging'].sum())} divergences")
    draws_by_nuts = xr.Dataset(
        {k: trace["posterior"][k] for k in pymc_model.named_vars if k in ours.posterior}
    )
    idata = ours.idata.copy()
    idata["posterior"] = ours.posterior.assign(
        stages.with_units_and_surface(draws_by_nuts, units).data_vars
    )
    theirs = bm.Fit(model, ours.data, idata)
    fits = (ours, theirs)
    years = np.arange(data.years[0], data.years[-1] + 11)
    report("fitted differences", *(fit.posterior["difference"] for fit in fits))
    report("trend, to 10 years ahead", *(model.trend(fit.posterior, years) for fit in fits))
    report("differences, 10 years ahead", *(fit.forecast(10, seed=1).differences for fit in fits))
    names = [name for name in model.parameters() if name.startswith(("residual", "box_cox"))]
    report(
        "log hyperparameters",
        *(np.log(fit.posterior[names].to_stacked_array("name", SAMPLE)) for fit in fits),
    )


def shape() -> None:
    data = several("ISL", "LUX", "EST", ages=slice(75, 77), first=2002)
    names = "delay", "scale", "k", "b", *profile.PARAMETERS
    fit, trace = compare(bm.ShapeInvariant(), data, *names, depth=SHALLOW)
    report("fitted log rates", np.log(fit.rates), trace["posterior"]["predictor"])


CHECKS = {
    "field": field,
    "gneiting": lambda: field("gneiting", SHALLOW, **TINY),
    "dynamic-trend": lambda: dynamic_trend(small("DNK")),
    "pooled": lambda: dynamic_trend(
        bm.datasets.denmark().sel(age=slice(70, 74), year=slice(2003, 2012))
    ),
    "sparse": sparse,
    "geometric": lambda: geometric(several("NLD", "BEL", "FRA", **TINY), 4000),
    "geometric-sparse": lambda: geometric(
        several("ISL", "NOR", "SWE", ages=slice(1, 4), first=2003)
    ),
    "shape": shape,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CHECKS:
        print(name, flush=True)
        CHECKS[name]()
