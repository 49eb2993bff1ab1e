"""Migrations of the files that earlier releases saved. They run once, when a file is loaded."""

from typing import Any

import xarray as xr

from bayesmort.inference.diagnostics import INDEPENDENT

_KNOTS = [8, 14, 18, 23, 30, 39, 49, 59, 70, 82, 95]
# For `Drift`, `LocalTrend` and `Transient`: the arguments by which a saved term is recognised, and
# the values that give the behaviour of format 2 to the arguments that format 3 added.
_ADDED_IN_FORMAT_3: list[tuple[set, dict]] = [
    ({"improvement", "spread", "knots"}, {"plateau": None}),
    ({"level_steps", "slope_steps", "knots"}, {"plateau": None, "sex_profile": 1}),
    ({"centres", "width", "height"}, {"plateau": None}),
]


def migrate(version: int, model: Any, tree: xr.DataTree) -> Any:
    """Return the model's description as it is now written, and update the tree in place."""
    if not isinstance(model, dict):
        return model
    if version == 1:
        model = _from_format_1(model, tree)
    if version <= 2:
        model = _from_format_2(model)
    posterior = tree["posterior"]
    if model.get("kind") == "ShapeInvariant" and "trend" not in posterior:
        # Such a fit has a fixed loading b, which multiplies the whole of the index k.
        posterior["b_crude"] = posterior["b"]
        posterior["trend"] = posterior["k"]
    constant_data = tree["constant_data"]
    if model.get("kind") == "GeometricDifferences" and "sampling_error" not in constant_data:
        # In such a fit the nugget holds the sampling error.
        constant_data["sampling_error"] = 0.0
    return model


def _from_format_2(part: Any) -> Any:
    """Return a description in which, as in format 2, trends treat all ages and sexes alike."""
    if isinstance(part, list):
        return [_from_format_2(item) for item in part]
    if not isinstance(part, dict):
        return part
    updated = {name: _from_format_2(value) for name, value in part.items()}
    if "priors" in part:
        # The draws of such a fit keep this parameter, and forecasts do not use it.
        updated["priors"] = [pair for pair in updated["priors"] if pair[0] != "shock_roughness"]
    # A user's own subclass of a term has another name, and takes the same arguments.
    for arguments, added in _ADDED_IN_FORMAT_3:
        if arguments <= part.keys():
            updated |= added
    return updated


def _from_format_1(model: dict, tree: xr.DataTree) -> dict:
    """Return the description of a model in format 1, and update its tree in place."""
    if model.get("kind") == "DynamicTrend":
        # These draws are independent, so they have no statistics of a Markov chain.
        for variable in tree["posterior"].data_vars.values():
            variable.attrs |= INDEPENDENT
        tree["sample_stats"] = tree["sample_stats"].to_dataset().drop_dims(["chain", "draw"])
    return _with_defaults(model)


def _with_defaults(model: dict) -> dict:
    """Add what format 1 leaves out: `DynamicTrend`'s terms, and that no field is lasting."""
    if model.get("kind") == "DynamicTrend":
        terms = [term | {"pool": model["pool"]} for term in _FORMAT_1_TERMS]
        return model | {"terms": [{"kind": "Age", "name": "a"}, *terms]}
    if model.get("field"):
        return model | {"field": model["field"] | {"lasting": False}}
    return model | {"common": _with_defaults(model["common"])} if "common" in model else model


def _covariance(parts: dict, constant: float, profile: dict) -> dict:
    """Return the saved form of an `AgeCovariance`."""
    pairs = {"parts": [*map(list, parts.items())], "profile": [*map(list, profile.items())]}
    return {"kind": "AgeCovariance", "constant": constant, **pairs}


# The terms that follow the age pattern in every `DynamicTrend` of format 1.
_FORMAT_1_TERMS: list[dict] = [
    {
        "kind": "Drift",
        "improvement": [[0, 0.035], [25, 0.021], [50, 0.018], [75, 0.019], [100, 0.002]],
        "spread": _covariance({6: 1}, 1.2, {0: 0.0025}),
        "knots": _KNOTS,
    },
    {
        "kind": "LocalTrend",
        "level_damping": 0.99,
        "slope_damping": 0.94,
        "knots": _KNOTS,
        "level_steps": _covariance(
            {0.01: 0.3, 3.5: 1, 30: 0.45}, 0.6, {0: 3, 25: 3.6, 60: 0.9, 100: 1}
        ),
        "slope_steps": _covariance({26: 1}, 0.4, {0: 2.4, 25: 2, 60: 1.4, 100: 1}),
    },
    {
        "kind": "Transient",
        "centres": [0, 22, 48, 72, 95],
        "width": 15.0,
        "height": 0.7,
        "degrees_of_freedom": 4.0,
    },
    {
        "kind": "SmoothCohort",
        "persistence": 0.925,
        "smooth_size": 1.2,
        "length_scale": 20.0,
        "loading": [[0, 0.9], [25, 1.3], [60, 1.0], [100, 0.55]],
    },
]
