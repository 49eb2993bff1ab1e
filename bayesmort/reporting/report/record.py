"""What a result was made from, so that someone else can make it again."""

import hashlib
import json
import platform
from collections.abc import Iterator
from importlib.metadata import version

import numpy as np

from bayesmort.data.mortality import MortalityData, hidden_cells, informative
from bayesmort.plotting.page import Block, bullets, facts, text
from bayesmort.reporting.study import Study
from bayesmort.results.fit import Fit

_PACKAGES = ("bayesmort", "numpy", "scipy", "xarray", "arviz-stats", "arviz-plots")


def data_hash(data: MortalityData) -> str:
    """SHA-256 of the labels and the numbers, whatever file they came from."""
    deaths = data.deaths
    labels = {str(name): values.values.tolist() for name, values in deaths.coords.items()}
    digest = hashlib.sha256(json.dumps([deaths.dims, labels], sort_keys=True, default=str).encode())
    bounds = (data.at_least.values, data.censored.values) if data.censored.count() else ()
    for values in (data.age_widths, deaths.values, data.exposure.values, *bounds):
        # NaN has many bit patterns, and no count is negative.
        digest.update(np.where(np.isnan(values), -1, values).astype("<f8").tobytes())
    return digest.hexdigest()


def of_data(data: MortalityData) -> Iterator[Block]:
    lines = (line.partition(":") for line in repr(data).splitlines()[1:])
    yield facts({name.strip().capitalize(): value.strip() for name, _, value in lines})
    if left_out := int((~informative(data)).sum()):
        yield text(f"Cells left out of the fit, as missing or without exposure: {left_out}.")
    if hidden := int(hidden_cells(data).sum()):
        yield text(
            f"Cells fitted as censored, since only a range of their deaths is known: {hidden}. The "
            "total of deaths and the pictures' observed rates lack them."
        )
    if data.notes:
        yield bullets(data.notes, "Notes on the data, from their reading to the fit:")
    else:
        yield text("There are no notes of anything dropped or suspected in reading.")


def of_fit(fit: Fit) -> dict[str, str]:
    attrs, sizes = fit.idata.attrs, fit.posterior.sizes
    versions = [
        f"{str(k).split('_')[0]} {v}" for k, v in attrs.items() if str(k).endswith("_version")
    ]
    return {
        "Method": attrs["method"],
        "Draws": f"{sizes['chain']} chains of {sizes['draw']}",
        "Seed of the fit": attrs.get("seed", "not recorded"),
        "Fitted with": ", ".join(versions),
        "SHA-256 of the data": data_hash(fit.data),
    }


def of_study(study: Study) -> Iterator[Block]:
    arguments = ", ".join(f"{name}={value!r}" for name, value in study.options.items())
    yield facts(of_fit(study.fit) | {"Forecast": f"fit.forecast({arguments})"} | software())


def software() -> dict[str, str]:
    versions = [f"{name} {version(name)}" for name in _PACKAGES]
    return {"Reported with": ", ".join([*versions, f"Python {platform.python_version()}"])}
