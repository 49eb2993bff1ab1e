"""Ranking fits of the same cells."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special

from bayesmort.data.masks import count_bounds, informative
from bayesmort.errors import DataError, check_choice
from bayesmort.evaluation.criteria import quiet_loo, quiet_waic
from bayesmort.results.estimate import Estimate
from bayesmort.results.fit import Fit

Result = Fit | Estimate
_CELL = ["year", "age", "exposure", "deaths"]


def compare(
    fits: Mapping[str, Result | Sequence[Result]], method: str | None = None
) -> pd.DataFrame:
    """Rank fits of the same cells, best first. Warns of each fit whose score is unreliable.

    Args:
        fits: Fits by name. A list of fits of different populations counts as one, so that
            separate fits compare against a joint one.
        method: "loo" or "waic" for posteriors, "bic" for classical estimates. By default "loo" or
            "bic", whichever applies.

    Returns:
        For LOO and WAIC: `elpd` with its `se`, `p`, the shortfall `elpd_diff` from the best with
        its `dse`, the stacking `weight`, and the count of `unreliable` cells. For BIC: `bic`,
        `loglik`, `n_parameters`, `bic_diff` and `weight`.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError('compare takes names and fits, such as {"LC": one, "APC": other}.')
    groups = {k: list(v) if isinstance(v, Sequence) else [v] for k, v in fits.items()}
    results = [result for group in groups.values() for result in group]
    if method is None:
        method = "bic" if all(isinstance(result, Estimate) for result in results) else "loo"
    check_choice("method", method, ("loo", "waic", "bic"))
    kind = Estimate if method == "bic" else Fit
    source = "mle" if method == "bic" else "fit"
    for name, group in groups.items():
        if not group or not all(isinstance(result, kind) for result in group):
            raise TypeError(
                f"method={method!r} ranks results of model.{source}(); {name} is not one."
            )
    name_by_kind = {
        one.model.observation.of_counts: k for k, group in groups.items() for one in group
    }
    if len(name_by_kind) > 1:
        raise DataError(
            f"{name_by_kind[False]} is a likelihood of changes in log rates and "
            f"{name_by_kind[True]} one of deaths, so they cannot be ranked. "
            'Fit MortalityChange(observe="counts") instead.'
        )
    _check_same_cells(groups)
    return _by_bic(groups) if method == "bic" else _by_elpd(groups, method)


def _cells(group: Sequence[Result], values: Sequence[xr.DataArray] = ()) -> pd.DataFrame:
    """Return a row for each scored cell, in an order that does not depend on population labels.

    `values`, with one array for each result, becomes the column `value`.
    """
    frames = []
    for i, result in enumerate(group):
        data = result.data
        scored = result.model.observation.scored(data)
        _, upper_bound = count_bounds(data)
        columns = dict(
            zip(_CELL, (scored.year, scored.age, data.exposure, upper_bound), strict=True)
        )
        if values:
            columns["value"] = values[i]
        flat = {k: v.broadcast_like(scored).values[scored.values] for k, v in columns.items()}
        frames.append(pd.DataFrame(flat))
    return pd.concat(frames).sort_values(_CELL, ignore_index=True)


def _check_same_cells(groups: Mapping[str, Sequence[Result]]) -> None:
    first_name, *other_names = groups
    first = _cells(groups[first_name])
    for name in other_names:
        cells = _cells(groups[name])
        if len(cells) == len(first) and np.allclose(cells, first, rtol=1e-9, atol=0):
            continue
        if cells[["year", "age"]].equals(first[["year", "age"]]):
            reason = "they cover the same ages and years, but with other deaths or exposures"
        else:
            reason = f"{first_name} has {_extent(first)}, and {name} has {_extent(cells)}"
        raise DataError(
            f"{first_name} and {name} were fitted to different cells, so their scores do not "
            f"compare: {reason}. Fit both to the same data."
        )


def _extent(cells: pd.DataFrame) -> str:
    age = cells["age"]
    year = cells["year"]
    return f"{len(cells)} cells at ages {age.min()}-{age.max()} in {year.min()}-{year.max()}"


def _by_elpd(groups: Mapping[str, Sequence[Any]], method: str) -> pd.DataFrame:
    estimate = quiet_loo if method == "loo" else quiet_waic
    rows = {}
    columns = {}
    for name, group in groups.items():
        if not all(fit.diagnostics.ok for fit in group):
            warnings.warn(f"{name} did not converge, so its rank is unreliable.", stacklevel=3)
        scores = [estimate(fit) for fit in group]
        for score in scores:
            if score.caveat:
                warnings.warn(f"{name}: {score.caveat}", stacklevel=3)
        columns[name] = _cells(group, [score.pointwise for score in scores])["value"]
        rows[name] = {
            "p": sum(score.p for score in scores),
            "unreliable": sum(score.unreliable for score in scores),
        }
    pointwise = pd.DataFrame(columns)
    extra = pd.DataFrame.from_dict(rows, orient="index")
    shortfall = pointwise.rsub(pointwise[pointwise.sum().idxmax()], axis="index")
    root = np.sqrt(len(pointwise))
    table = {
        "elpd": pointwise.sum(),
        "se": root * pointwise.std(ddof=0),
        "p": extra["p"],
        "elpd_diff": shortfall.sum(),
        "dse": root * shortfall.std(ddof=0),
        "weight": pd.Series(stacking_weights(pointwise.to_numpy()), pointwise.columns),
        "unreliable": extra["unreliable"],
    }
    return pd.DataFrame(table).sort_values("elpd", ascending=False, kind="stable")


def stacking_weights(log_scores: np.ndarray) -> np.ndarray:
    """Return the weights of the mixture with the best mean log score (Yao et al. 2018).

    `log_scores` has the shape (cell, model), and the result has one weight for each model.
    """
    densities = special.softmax(log_scores, axis=1)
    count = log_scores.shape[1]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = densities @ weights + 1e-12
        # At the minimum of this sum the weights add up to one, with no constraint.
        return weights.sum() - np.log(mixed).mean(), 1 - (densities / mixed[:, None]).mean(0)

    weights = optimize.minimize(
        loss, np.full(count, 1 / count), jac=True, bounds=optimize.Bounds(0, 2), tol=1e-13
    ).x
    return weights / weights.sum()


def _by_bic(groups: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    rows = {}
    for name, group in groups.items():
        cells = sum(int(one.model.observation.scored(one.data).sum()) for one in group)
        count = sum(int((one.n_parameters - one.n_shared).sum()) + one.n_shared for one in group)
        loglik = sum(
            float(one.loglik.sum())
            + float(
                one.model.observation.normalising_constant(one.rates)
                .where(informative(one.data))
                .sum()
            )
            for one in group
        )
        bic = count * np.log(cells) - 2 * loglik
        rows[name] = {"bic": bic, "loglik": loglik, "n_parameters": count}
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("bic", kind="stable")
    difference = table["bic"] - table["bic"].min()
    return table.assign(bic_diff=difference, weight=special.softmax(-difference.to_numpy() / 2))
