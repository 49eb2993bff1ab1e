"""The engine behind `engine="pymc"`: `pm.sample` on the PyMC model, with no reparameterisation."""

import numpy as np
import xarray as xr

from bayesmort import progress
from bayesmort.data.labels import GRID
from bayesmort.deferred import pm
from bayesmort.inference.run import Run, Settings

METHOD = "exact NUTS by pm.sample"
# `pm.sample` may choose PyMC's NUTS or nutpie, and nutpie has other names for these statistics.
_SYNONYMS = {"depth": "tree_depth", "mean_tree_accept": "acceptance_rate", "logp": "lp"}
_STATISTICS = ("diverging", "energy", "n_steps", "step_size", *_SYNONYMS.values())


def sample(model: "pm.Model", settings: Settings, seed: np.random.SeedSequence) -> Run:
    """Sample a model by `pm.sample`.

    Like every fit's posterior, the result leaves out the `predictor` and the `*_noise` variables.
    """
    names = [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    kept = [name for name in names if name != "predictor" and not name.endswith("_noise")]
    with progress.step("Sampling"), progress.sampler_bar() as bar:
        trace = pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=settings.cores,
            target_accept=settings.target_accept,
            progressbar=bar,
            random_seed=np.random.default_rng(seed),
            var_names=kept,
            compute_convergence_checks=False,  # The fit computes its diagnostics itself.
            model=model,
        )
    draws = trace["posterior"]
    statistics = trace["sample_stats"]
    if (draws.sizes["chain"], draws.sizes["draw"]) != (settings.chains, settings.draws):
        # PyMC answers an interrupt by returning what it has.
        raise KeyboardInterrupt
    posterior = xr.Dataset({name: draws[name] for name in kept})
    # A model of smooth loadings has no variable over age, and its forecasts still need the labels.
    posterior = posterior.assign_coords({dim: np.array(model.coords[dim]) for dim in GRID})
    named = {_SYNONYMS.get(name, name): values for name, values in statistics.data_vars.items()}
    return Run(posterior, xr.Dataset({name: named[name] for name in _STATISTICS}))
