"""Fitting one model to many populations, on many processes or machines."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bayesmort.data.mortality import MortalityData, check_data
from bayesmort.evaluation.jobs import Plan, check_model, name_of, separate_fits
from bayesmort.executors import Task, run, warn_of_trouble
from bayesmort.io.text import FilePath
from bayesmort.models.base import Model
from bayesmort.results.fit import Fit


class Fits(dict[str, Fit]):
    """Fits by name. `errors` says, by name, why each of the others failed."""

    errors: dict[str, str]


def fit_each(
    model: Model,
    data: MortalityData | Mapping[str, MortalityData],
    *,
    seed: int | None = 0,
    executor: Any = None,
    cache: FilePath | None = None,
    progress: bool = True,
    **sampler: Any,
) -> Fits:
    """Fit each population as a task of its own. A failure is warned of, and loses no other fit.

    Args:
        data: Several populations, of which a joint model makes one fit. Or names and data, with
            one fit for each name.
        seed, executor, cache, progress, sampler: As in `bm.backtest`.

    Returns:
        A dict of fits by name, such as "NLD, male". Its `errors` holds those that failed.
    """
    check_model("model", model)
    if not isinstance(data, Mapping):
        check_data("data", data)
        data = {name_of(part): part for part in separate_fits(model, data)}
    plan, tasks = Plan.of(seed, sampler, cache, parallel=executor is not None), []
    for name, part in data.items():
        check_data(f"data[{name!r}]", part)
        tasks.append(Task(name, partial(_diagnosed, plan, model, part, plan.seed_for(name))))
    outcomes = dict(zip(data, run(tasks, executor, progress), strict=True))
    warn_of_trouble(tasks, list(outcomes.values()), lambda fit: fit.diagnostics.ok)
    fits = Fits({name: one.value for name, one in outcomes.items() if not one.error})
    fits.errors = {name: one.error for name, one in outcomes.items() if one.error}
    return fits


def _diagnosed(plan: Plan, model: Model, data: MortalityData, seed: int) -> Fit:
    fit = plan.fit(model, data, seed)
    # A fit from the cache works its diagnostics out at their first use: let the worker do it.
    _ = fit.diagnostics
    return fit
