"""nutpie's NUTS on a standardised density."""

import dataclasses
from typing import Any

import numpy as np
import nutpie
import pyarrow
import xarray as xr
from nutpie.compile_pymc import CompiledPyMCModel

from bayesmort.inference.nuts.transport import Standardised, logp_callback, store_callback

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "depth": "tree_depth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
    "logp": "lp",
}


def run(
    target: Standardised, *, draws: int, tune: int, thin: int, **settings: Any
) -> tuple[np.ndarray, xr.Dataset]:
    """Return points (chain, draw, coordinate) and the sampler's statistics.

    A kept draw counts as diverging if any transition since the one before it diverged.
    """
    trace = nutpie.sample(
        _as_model(target), draws=draws * thin, tune=tune, return_raw_trace=True, **settings
    )
    positions, statistics = trace.get_arrow_trace()
    if any(chain.num_rows < tune + draws * thin for chain in positions):
        # nutpie answers an interrupt by returning what it has.
        raise KeyboardInterrupt

    def column(chain: Any, name: str) -> np.ndarray:
        values = pyarrow.array(chain.column(name))
        values = values.flatten() if name == "z" else values
        return values.to_numpy(False).reshape(chain.num_rows, -1)[tune:].reshape(draws, thin, -1)

    points = np.stack([target.points(column(chain, "z")[:, -1]) for chain in positions])
    kept = {}
    for theirs, ours in _STATISTICS.items():
        values = np.stack([column(chain, theirs)[..., 0] for chain in statistics])
        kept[ours] = ("chain", "draw"), values.any(-1) if ours == "diverging" else values[..., -1]
    return points, xr.Dataset(kept, {"chain": np.arange(len(points)), "draw": np.arange(draws)})


def _as_model(target: Standardised) -> CompiledPyMCModel:
    # The fields that are left as None describe PyMC's variables, and differ between releases.
    fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    return CompiledPyMCModel(
        **fields
        | {
            "dims": {},
            "compiled_logp_func": logp_callback,
            "compiled_expand_func": store_callback,
            "initial_point_func": lambda seed: _initial_point(target, seed),
            "user_data": target.packed,
            "n_expanded": target.size,
            "shape_info": (["z"], [slice(0, target.size)], [(target.size,)]),
            "_n_dim": target.size,
            "_shapes": {"z": (target.size,)},
            "_coords": {},
        }
    )


def _initial_point(target: Standardised, seed: int) -> np.ndarray:
    """A draw from the normal approximation, moved inwards where that is far too wide."""
    z, peak = np.random.default_rng(seed).standard_normal(target.size), np.zeros(target.size)
    floor = target(peak)[0] - 2 * target.size
    while not target(z)[0] > floor and np.abs(z).max() > 1e-3:
        z *= 0.7
    return z
