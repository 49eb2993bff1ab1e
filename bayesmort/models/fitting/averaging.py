"""Averaging fits over the possible sets of shock years, when it is uncertain which were shocks."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort.inference.diagnostics import diagnose, worst_measures
from bayesmort.inference.run import Run, Settings
from bayesmort.models.shock_option import Arrangement

# Even an unlikely arrangement gets this many draws, so that its convergence can be checked.
_FEWEST_DRAWS = 500

Sample = Callable[[tuple[int, ...], Settings, np.random.SeedSequence], Run]


def averaged(
    sample: Sample,
    arrangements: Sequence[Arrangement],
    settings: Settings,
    seed: np.random.SeedSequence,
) -> Run:
    """Sample once for each arrangement, and mix the draws in proportion to their probabilities."""
    if len(arrangements) == 1:
        return sample(arrangements[0].years, settings, seed)
    ends = np.cumsum([0, *(arrangement.share for arrangement in arrangements)])
    counts = np.diff(np.round(ends * settings.draws)).astype(int).tolist()
    year_sets = [one.years for one, count in zip(arrangements, counts, strict=True) if count]
    counts = [count for count in counts if count]
    fewest = min(settings.draws, _FEWEST_DRAWS)
    runs = [
        sample(years, replace(settings, draws=max(count, fewest)), run_seed)
        for years, count, run_seed in zip(year_sets, counts, seed.spawn(len(counts)), strict=True)
    ]
    order = np.random.default_rng(seed).permutation(settings.draws)
    posterior = _mixed([run.posterior for run in runs], counts, order)

    # The mixture's own diagnostics could pass although one of its runs failed.
    diagnostics = (run.diagnostics or diagnose(run.posterior, run.statistics) for run in runs)
    failed = next((of_run for of_run in diagnostics if not of_run.ok), None)
    statistics = [run.statistics for run in runs]
    measures = _mixed(statistics, counts, order).assign(worst_measures(*statistics))
    return Run(posterior, measures.assign(failed_part=int(failed is not None)), failed)


def _mixed(results: Sequence[xr.Dataset], counts: Sequence[int], order: np.ndarray) -> xr.Dataset:
    """Join the first `counts` draws of the results, and put them in the given order.

    A variable without draws, such as the number of runs, takes its largest value.
    """
    pairs = zip(results, counts, strict=True)
    kept = [result.isel(draw=slice(count), missing_dims="ignore") for result, count in pairs]
    kept = aligned([result.drop_vars("draw", errors="ignore") for result in kept])
    mixed = xr.Dataset(coords=kept[0].coords)
    for name, template in kept[0].data_vars.items():
        variables = [result[name].variable for result in kept]
        if "draw" in template.dims:
            mixed[name] = xr.Variable.concat(variables, "draw").isel(draw=order)
        else:
            mixed[name] = template.copy(data=np.max(variables, 0))
    return mixed.assign_coords(draw=np.arange(len(order))) if "draw" in mixed.dims else mixed


def aligned(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Give the Datasets the same variables and labels, with zeros where one lacked them."""
    results = xr.align(*results, join="outer", fill_value=0, copy=False, exclude="draw")
    coords = {name: labels for result in results for name, labels in result.coords.items()}
    templates = {name: v.variable for result in results for name, v in result.data_vars.items()}

    def variable(result: xr.Dataset, name: Hashable) -> xr.Variable:
        if name in result:
            return result[name].variable
        template = templates[name]
        shape = [result.sizes.get(dim, size) for dim, size in template.sizes.items()]
        return xr.Variable(template.dims, np.zeros(shape, template.dtype), template.attrs)

    return [
        xr.Dataset({name: variable(one, name) for name in templates}, coords) for one in results
    ]
