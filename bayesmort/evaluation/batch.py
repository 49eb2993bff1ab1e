"""Fitting one model to many populations, on many processes or machines."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bayesmort.data.mortality import MortalityData, check_data
from bayesmort.evaluation.jobs import Plan, check_model, name_of, register_classes, separate_fits
from bayesmort.executors import Task, report_warnings, run
from bayesmort.io.text import FilePath
from bayesmort.models.base import Model
from bayesmort.results.fit import Fit


class Fits(dict[str, Fit]):
    """A dict of the successful fits by name. `errors` maps each failed fit's name to its reason."""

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
    """Fit each population as a separate task. A failure raises a warning and loses no other fit.

    Args:
        data: Data with several populations, which a joint model fits together and any other model
            separately. Or a dict of data sets by name, which gives one fit for each name.
        seed, executor, cache, progress, sampler: As in `bm.backtest`.

    Returns:
        A dict of fits by name, such as "NLD, male". Its `errors` holds those that failed.
    """
    check_model("model", model)
    if not isinstance(data, Mapping):
        check_data("data", data)
        data = {name_of(subset): subset for subset in separate_fits(model, data)}
    plan = Plan.of(seed, sampler, cache, parallel=executor is not None)
    plan = plan.for_model("this model", model)
    tasks = []
    for name, subset in data.items():
        check_data(f"data[{name!r}]", subset)
        tasks.append(
            Task(name, partial(_fit_and_diagnose, plan, model, subset, plan.seed_for(name)))
        )
    outcomes = dict(zip(data, run(tasks, executor, progress), strict=True))
    register_classes(model)
    report_warnings(tasks, list(outcomes.values()), lambda fit: fit.diagnostics.ok)
    fits = Fits({name: outcome.value for name, outcome in outcomes.items() if not outcome.error})
    fits.errors = {name: outcome.error for name, outcome in outcomes.items() if outcome.error}
    return fits


def _fit_and_diagnose(plan: Plan, model: Model, data: MortalityData, seed: int) -> Fit:
    fit = plan.fit(model, data, seed)
    # A cached fit computes its diagnostics at their first use, which should be on the worker.
    _ = fit.diagnostics
    return fit
