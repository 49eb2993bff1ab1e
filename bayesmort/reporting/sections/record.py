"""The data, seeds and versions that someone else needs to reproduce a result."""

import hashlib
import json
import platform
from collections.abc import Iterator
from importlib.metadata import version

import numpy as np

from bayesmort.data.masks import censored_cells, informative
from bayesmort.data.mortality import MortalityData
from bayesmort.plotting.page import Element, bullets, facts, text
from bayesmort.reporting.study import Study
from bayesmort.results.fit import Fit

_PACKAGES = ("bayesmort", "numpy", "scipy", "xarray", "arviz-stats", "arviz-plots")


def data_hash(data: MortalityData) -> str:
    """Return a SHA-256 hash of the labels and numbers, whatever file they came from."""
    deaths = data.deaths
    labels = {str(name): values.values.tolist() for name, values in deaths.coords.items()}
    digest = hashlib.sha256(json.dumps([deaths.dims, labels], sort_keys=True, default=str).encode())
    bounds = (data.at_least.values, data.censored.values) if data.censored.count() else ()
    by_cause = [data.cause_deaths.values] if data.causes else []
    if data.causes:
        digest.update(json.dumps([data.causes, data.reclassified]).encode())
    for values in (data.age_widths, deaths.values, data.exposure.values, *bounds, *by_cause):
        # NaN has many bit patterns, so it is replaced by -1, which no count can be.
        digest.update(np.where(np.isnan(values), -1, values).astype("<f8").tobytes())
    return digest.hexdigest()


def describe_data(data: MortalityData) -> Iterator[Element]:
    lines = (line.partition(":") for line in repr(data).splitlines()[1:])
    yield facts({name.strip().capitalize(): value.strip() for name, _, value in lines})
    if left_out := int((~informative(data)).sum()):
        yield text(f"Cells left out of the fit, as missing or without exposure: {left_out}.")
    if censored := int(censored_cells(data).sum()):
        yield text(
            f"Cells fitted as censored, since only a range of their deaths is known: {censored}. "
            "The total of deaths and the observed rates in the pictures leave them out."
        )
    if data.notes:
        yield bullets(data.notes, "Notes from reading and preparing the data:")
    else:
        yield text("Reading the data left no notes about dropped or suspicious values.")


def fit_facts(fit: Fit) -> dict[str, str]:
    attrs, sizes = fit.idata.attrs, fit.posterior.sizes
    versions = [
        f"{str(k).split('_')[0]} {v}" for k, v in attrs.items() if str(k).endswith("_version")
    ]
    draws = f"{sizes['chain']} chains of {sizes['draw']}"
    if fit.diagnostics.independent_draws:
        draws = f"{sizes['chain'] * sizes['draw']}, independent"
    return {
        "Method": attrs["method"],
        "Draws": draws,
        "Seed of the fit": attrs.get("seed", "not recorded"),
        "Fitted with": ", ".join(versions),
        "SHA-256 of the data": data_hash(fit.data),
    }


def section(study: Study) -> Iterator[Element]:
    arguments = ", ".join(f"{name}={value!r}" for name, value in study.options.items())
    yield facts(fit_facts(study.fit) | {"Forecast": f"fit.forecast({arguments})"} | software())


def software() -> dict[str, str]:
    versions = [f"{name} {version(name)}" for name in _PACKAGES]
    return {"Reported with": ", ".join([*versions, f"Python {platform.python_version()}"])}
