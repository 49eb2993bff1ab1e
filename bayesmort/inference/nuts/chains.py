"""Run nutpie's NUTS on a standardised density.

nutpie is given C callbacks, so its chains run in parallel threads without Python's lock.
"""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayesmort.deferred import large_import

with large_import():
    import nutpie
    import pyarrow
    from nutpie.compile_pymc import CompiledPyMCModel

    from bayesmort.inference.nuts.transport import (
        StandardisedDensity,
        logp_callback,
        store_callback,
    )

# The statistics that a fit keeps, from nutpie's names to ArviZ's.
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
    target: StandardisedDensity, *, draws: int, tune: int, thin: int, **settings: Any
) -> tuple[np.ndarray, xr.Dataset]:
    """Return draws (chain, draw, coordinate) in the density's coordinates, and their statistics.

    Every `thin`-th transition is kept. A kept draw counts as diverging if any transition since the
    previous kept draw diverged. `settings` go to `nutpie.sample`.
    """
    trace = nutpie.sample(
        _as_model(target), draws=draws * thin, tune=tune, return_raw_trace=True, **settings
    )
    positions, statistics = trace.get_arrow_trace()
    if any(chain.num_rows < tune + draws * thin for chain in positions):
        # nutpie answers an interrupt by returning what it has.
        raise KeyboardInterrupt

    def column(chain: Any, name: str) -> np.ndarray:
        """Return one column of a chain's trace as (draw, thin, element), without the warm-up."""
        values = pyarrow.array(chain.column(name))
        if name == "z":
            values = values.flatten()
        return values.to_numpy(False).reshape(chain.num_rows, -1)[tune:].reshape(draws, thin, -1)

    points = np.stack([target.points(column(chain, "z")[:, -1]) for chain in positions])
    kept = {}
    for nutpie_name, arviz_name in _STATISTICS.items():
        values = np.stack([column(chain, nutpie_name)[..., 0] for chain in statistics])
        thinned = values.any(-1) if arviz_name == "diverging" else values[..., -1]
        kept[arviz_name] = (("chain", "draw"), thinned)
    return points, xr.Dataset(kept, {"chain": np.arange(len(points)), "draw": np.arange(draws)})


def _as_model(target: StandardisedDensity) -> CompiledPyMCModel:
    """Wrap the target's callbacks in the class through which nutpie takes compiled models."""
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


def _initial_point(target: StandardisedDensity, seed: int) -> np.ndarray:
    """Return a standard normal draw, shrunk towards zero while its density is very low."""
    z = np.random.default_rng(seed).standard_normal(target.size)
    floor = target(np.zeros(target.size))[0] - 2 * target.size
    while not target(z)[0] > floor and np.abs(z).max() > 1e-3:
        z *= 0.7
    return z
