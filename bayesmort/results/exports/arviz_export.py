"""A fit's draws in the form that the installed ArviZ takes."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.data.draws import SAMPLE


def container(groups: Mapping[str, Any]) -> Any:
    """Return the groups as an `InferenceData` before ArviZ 1, and as a `DataTree` since."""
    if version("arviz").startswith("0."):
        from arviz import InferenceData

        return InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def export(idata: xr.DataTree, log_likelihood: xr.DataArray, scored: xr.DataArray) -> Any:
    """Return the tree's groups and the log-likelihood, with the `scored` cells along one dimension.

    ArviZ has no notion of a missing cell, or of populations that were sampled separately.
    """
    groups = {name: node.to_dataset() for name, node in idata.children.items()}
    positions = zip(scored.dims, np.nonzero(scored.values), strict=True)
    cells = {dim: xr.Variable("cell", position) for dim, position in positions}
    labels = {"cell": np.arange(int(scored.sum()))}
    groups["log_likelihood"] = log_likelihood.to_dataset(name="deaths")
    for name in ("log_likelihood", "observed_data"):
        groups[name] = groups[name].isel(cells).assign_coords(labels)
    statistics = groups["sample_stats"]
    if "diverging" in statistics:
        populations = [dim for dim in statistics["diverging"].dims if dim not in SAMPLE]
        diverging = statistics["diverging"].any(populations)
        groups["sample_stats"] = statistics.assign(diverging=diverging)
    return container(groups)
