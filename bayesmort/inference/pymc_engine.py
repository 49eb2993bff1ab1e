"""The plain engine: `pm.sample` on a PyMC model as it stands."""

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.labels import GRID
from bayesmort.deferred import pm
from bayesmort.inference.run import Run, Settings

METHOD = "exact NUTS by pm.sample"
# PyMC's own NUTS and nutpie, either of which `pm.sample` may choose, name a few differently.
_SYNONYMS = {"depth": "tree_depth", "mean_tree_accept": "acceptance_rate", "logp": "lp"}
_STATISTICS = ("diverging", "energy", "n_steps", "step_size", *_SYNONYMS.values())


def sample(model: "pm.Model", settings: Settings, seed: np.random.SeedSequence) -> Run:
    """The posterior leaves out the `*_noise` variables and the `predictor`, as every fit's does."""
    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    kept = [name for name in names if name != "predictor" and not name.endswith("_noise")]
    with progress.step("Sampling"), progress.own_bar() as bar:
        trace = pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=settings.cores,
            target_accept=settings.target_accept,
            progressbar=bar,
            random_seed=np.random.default_rng(seed),
            var_names=kept,
            compute_convergence_checks=False,  # The fit makes its own.
            model=model,
        )
    draws, found = trace["posterior"], trace["sample_stats"]
    if (draws.sizes["chain"], draws.sizes["draw"]) != (settings.chains, settings.draws):
        # PyMC answers an interrupt by returning what it has.
        raise KeyboardInterrupt
    posterior = xr.Dataset({name: draws[name] for name in kept})
    # A model of smooth loadings has no variable over age, and its forecasts still need the labels.
    posterior = posterior.assign_coords({dim: np.array(model.coords[dim]) for dim in GRID})
    named = {_SYNONYMS.get(name, name): values for name, values in found.data_vars.items()}
    return Run(posterior, xr.Dataset({name: named[name] for name in _STATISTICS}))
