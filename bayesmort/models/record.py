"""What a fit keeps of how it was made."""

from importlib.metadata import version

import numpy as np
import xarray as xr

from bayesmort.data.mortality import MortalityData
from bayesmort.errors import check_count
from bayesmort.inference.run import Run


def chosen_seed(seed: int | None) -> int:
    """Without a seed one is chosen, small enough to be typed in again."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    check_count("seed", seed, 0)
    return int(seed)


def as_tree(
    run: Run, data: MortalityData, known: xr.Dataset, method: str, seeds: np.random.SeedSequence
) -> xr.DataTree:
    if "surrogate_misfit" in run.statistics:
        method += "; the importance weights are interpolated between a few exact ones"
    versions = {f"{name}_version": version(name) for name in ("bayesmort", "pymc", "nutpie")}
    groups = {
        "/": xr.Dataset(attrs={"method": method, "seed": str(seeds.entropy), **versions}),
        "posterior": run.posterior,
        "sample_stats": run.statistics,
        "observed_data": data.deaths.to_dataset(),
        "constant_data": known,
    }
    return xr.DataTree.from_dict(groups)
