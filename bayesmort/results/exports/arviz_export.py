"""A fit's draws in the form that the installed ArviZ takes."""

from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.draws import SAMPLE, in_chunks
from bayesmort.errors import check_count, warn_the_caller
from bayesmort.inference.joint_prior import JointPrior
from bayesmort.results.cell_draws import CellDraws

# By default a group of cells holds at most this many values, which take 200 MB.
MOST_VALUES = 50_000_000
_FEWEST_DRAWS = 4


def container(groups: Mapping[str, Any]) -> Any:
    """Return the groups as an `InferenceData` before ArviZ 1, and as a `DataTree` since."""
    if version("arviz").startswith("0."):
        from arviz import InferenceData

        return InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def draws_to_keep(posterior: xr.Dataset, cells: int, per_chain: int | None) -> int:
    """Return how many draws to export in all; by default, as many as memory allows."""
    chains, available = (posterior.sizes[dim] for dim in SAMPLE)
    if per_chain is not None:
        check_count("draws", per_chain, 1, available)
        return chains * per_chain
    per_chain = min(max(MOST_VALUES // (cells * chains), _FEWEST_DRAWS), available)
    if per_chain < available:
        warn_the_caller(
            f"The data have {cells:,} cells, so to_arviz keeps {per_chain} of each chain's "
            f"{available} draws to save memory. Give draws= to choose their number.",
            UserWarning,
        )
    return chains * per_chain


def export(
    idata: xr.DataTree,
    cells: CellDraws,
    constant: xr.DataArray | float,
    prior: JointPrior | None,
    prior_draws: int,
    rng: np.random.Generator,
) -> Any:
    """Return the tree's groups and those for checks, with the scored cells along one dimension.

    ArviZ has no notion of a missing cell, or of populations that were sampled separately.

    Args:
        constant: The likelihood's normalising constant in each cell.
    """
    groups = {name: node.to_dataset() for name, node in idata.children.items()}
    posterior = groups["posterior"]
    scored = cells.model.observation.scored(cells.data)
    positions = zip(scored.dims, np.nonzero(scored.values), strict=True)
    selection = {dim: xr.Variable("cell", position) for dim, position in positions}
    observed = groups["observed_data"].isel(selection)
    groups["observed_data"] = observed.assign_coords(cell=np.arange(observed.sizes["cell"]))

    def by_cell(draws: xr.Dataset, compute: Callable, random: bool) -> xr.Dataset:
        def of_chunk(chunk: xr.Dataset) -> xr.DataArray:
            values = compute(chunk).transpose(*SAMPLE, *scored.dims).values[..., scored.values]
            labels = {dim: chunk[dim].values for dim in SAMPLE}
            return xr.DataArray(values.astype(np.float32), labels, (*SAMPLE, "cell"))

        size = scored.size if random else cells.values_per_draw
        values = in_chunks(draws, size, of_chunk, random)
        return values.to_dataset(name="deaths").assign_coords(groups["observed_data"].coords)

    with progress.step("Preparing the draws for ArviZ"):
        groups["log_likelihood"] = by_cell(
            posterior, lambda chunk: cells.log_likelihood(chunk) + constant, random=False
        )
        groups["posterior_predictive"] = by_cell(
            posterior, lambda chunk: cells.deaths(chunk, rng), random=True
        )
        if prior:
            groups["log_prior"] = prior.log_density(posterior)
        if prior and prior_draws:
            drawn = prior.draw(prior_draws, rng)
            # Most posteriors lack the standard normal noise behind their terms.
            groups["prior"] = drawn.drop_vars(drawn.keys() - posterior.keys())
            unconditional = CellDraws(cells.model, cells.data)
            groups["prior_predictive"] = by_cell(
                drawn, lambda chunk: unconditional.deaths(chunk, rng), random=True
            )
    statistics = groups["sample_stats"]
    if "diverging" in statistics:
        populations = [dim for dim in statistics["diverging"].dims if dim not in SAMPLE]
        diverging = statistics["diverging"].any(populations)
        groups["sample_stats"] = statistics.assign(diverging=diverging)
    return container(groups)
