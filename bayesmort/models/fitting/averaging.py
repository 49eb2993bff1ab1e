"""Averaging fits over arrangements of shock years, where the last years are in doubt."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesmort.inference.diagnostics import diagnose, worst_measures
from bayesmort.inference.run import Run, Settings
from bayesmort.models.shock_option import Arrangement

# So that a rare arrangement's chains can still be judged.
_FEWEST_DRAWS = 500

Sample = Callable[[tuple[int, ...], Settings, np.random.SeedSequence], Run]


def averaged(
    sample: Sample,
    arrangements: Sequence[Arrangement],
    settings: Settings,
    seed: np.random.SeedSequence,
) -> Run:
    """One fit for each arrangement, which gives its share of every chain's draws."""
    if len(arrangements) == 1:
        return sample(arrangements[0].years, settings, seed)
    ends = np.cumsum([0, *(one.share for one in arrangements)])
    counts = np.diff(np.round(ends * settings.draws)).astype(int).tolist()
    wanted = [(one, count) for one, count in zip(arrangements, counts, strict=True) if count]
    fewest = min(settings.draws, _FEWEST_DRAWS)
    runs = [
        sample(one.years, replace(settings, draws=max(count, fewest)), own)
        for (one, count), own in zip(wanted, seed.spawn(len(wanted)), strict=True)
    ]
    counts, order = [n for _, n in wanted], np.random.default_rng(seed).permutation(settings.draws)
    posteriors, statistics, known = zip(*runs, strict=True)
    posterior, measures = (_mixed(parts, counts, order) for parts in (posteriors, statistics))
    # The mixture could hide a run that failed.
    each = (found or diagnose(*run[:2]) for found, run in zip(known, runs, strict=True))
    failed = next((found for found in each if not found.ok), None)
    measures = measures.assign(worst_measures(*statistics)).assign(
        failed_part=int(failed is not None)
    )
    return Run(posterior, measures, failed)


def _mixed(parts: Sequence[xr.Dataset], counts: Sequence[int], order: np.ndarray) -> xr.Dataset:
    """What has no draws, such as the number of runs, takes its largest value."""
    pairs = zip(parts, counts, strict=True)
    kept = [part.isel(draw=slice(count), missing_dims="ignore") for part, count in pairs]
    kept = aligned([part.drop_vars("draw", errors="ignore") for part in kept])
    whole = xr.Dataset(coords=kept[0].coords)
    for name, like in kept[0].data_vars.items():
        variables = [part[name].variable for part in kept]
        if "draw" in like.dims:
            whole[name] = xr.Variable.concat(variables, "draw").isel(draw=order)
        else:
            whole[name] = like.copy(data=np.max(variables, 0))
    return whole.assign_coords(draw=np.arange(len(order))) if "draw" in whole.dims else whole


def aligned(results: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """Give the Datasets the same variables and labels, with zeros where one lacked them."""
    results = xr.align(*results, join="outer", fill_value=0, copy=False, exclude="draw")
    coords = {name: labels for result in results for name, labels in result.coords.items()}
    likes = {name: v.variable for result in results for name, v in result.data_vars.items()}

    def zeros(like: xr.Variable, result: xr.Dataset) -> xr.Variable:
        shape = [result.sizes.get(dim, size) for dim, size in like.sizes.items()]
        return xr.Variable(like.dims, np.zeros(shape, like.dtype), like.attrs)

    return [
        xr.Dataset(
            {k: one[k].variable if k in one else zeros(like, one) for k, like in likes.items()},
            coords,
        )
        for one in results
    ]
