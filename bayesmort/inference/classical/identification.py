"""Constraints that fix the directions in which the data cannot tell a model's terms apart."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesmort.data.observations import Observations
from bayesmort.inference.classical.scoring import Product
from bayesmort.terms.age import Age
from bayesmort.terms.bilinear.base import BilinearTerm, StartingValues
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.bilinear.loadings import Free
from bayesmort.terms.bilinear.period import Period


def absorbed_powers(
    term: BilinearTerm, terms: Sequence[BilinearTerm], observations: Observations, *, nearly: bool
) -> int:
    """Count how many of an index's level, trend and curvature the other terms can absorb.

    With `nearly`, estimated loadings count as constant. That finds the nearly flat ridge of
    Renshaw-Haberman, along which a cohort trend trades with a period trend.
    """
    # An age pattern that all populations share cannot take over one population's level.
    has_age = any(isinstance(other, Age) and (term.shared or not other.shared) for other in terms)
    if not isinstance(term, Cohort):
        return int(has_age and isinstance(term, Period))
    rng = np.random.default_rng(0)

    def loading(other: BilinearTerm) -> np.ndarray:
        if not isinstance(other.loading, Free):
            return other.loading.values(observations.ages)
        return (
            np.ones(len(observations.ages)) if nearly else rng.normal(size=len(observations.ages))
        )

    periods = [loading(other) for other in terms if isinstance(other, Period)]
    span = np.reshape(periods, (-1, len(observations.ages)))
    cohorts = _standardised(term.axis(observations.ages, observations.years)[1])
    for power in range(3):
        surface = loading(term)[:, None] * cohorts**power
        unexplained = surface - np.linalg.pinv(span) @ span @ surface
        if has_age:
            unexplained -= unexplained.mean(1, keepdims=True)
        if np.abs(unexplained).max() > 1e-9 * np.abs(surface).max():
            return power
    return 3


def trend_constraints(observed: np.ndarray, powers: int) -> np.ndarray:
    """Return rows that constrain an index's first `powers` moments over its observed positions."""
    return observed * _standardised(np.arange(len(observed))) ** np.arange(powers)[:, None]


def separate(
    terms: Sequence[BilinearTerm], products: list[Product], weight: np.ndarray
) -> list[Product]:
    """Rotate estimated period factors, without changing their sum, to be orthogonal in the weights.

    Within a group of like loadings the first factor then explains the most.
    """
    root = np.sqrt(weight.sum(1) + 1e-9)
    products = list(products)
    periods = [i for i, term in enumerate(terms) if isinstance(term, Period)]
    fixed = [i for i in periods if products[i].basis is None]
    groups: dict[bytes, list[int]] = {}
    for i in periods:
        if (basis := products[i].basis) is None:
            continue
        groups.setdefault(basis.tobytes(), []).append(i)
        within = [j for j in fixed if _spans(basis, products[j].loading)]
        span = np.reshape([products[j].loading for j in within], (-1, len(root)))
        shares = np.linalg.lstsq((span * root).T, products[i].loading * root)[0]
        for j, share in zip(within, shares, strict=True):
            products[j] = replace(products[j], index=products[j].index + share * products[i].index)
        products[i] = replace(products[i], loading=products[i].loading - shares @ span)
    for group in groups.values():
        loadings = np.column_stack([products[i].loading for i in group])
        indices = np.vstack([products[i].index for i in group])
        triangle = np.linalg.qr(root[:, None] * loadings, mode="r")
        rotation = np.linalg.svd(triangle @ indices)[0].T @ triangle
        for i, loading, index in zip(
            group, (loadings @ np.linalg.inv(rotation)).T, rotation @ indices, strict=True
        ):
            products[i] = replace(products[i], loading=loading, index=index)
    return products


def constrained(
    terms: Sequence[BilinearTerm],
    products: list[Product],
    weight: np.ndarray,
    observations: Observations,
    model_terms: Sequence[BilinearTerm],
) -> list[StartingValues]:
    """Turn one population's estimate of `terms` into starting values with constraints."""
    initials = []
    for term, product in zip(terms, products, strict=True):
        rows = []
        if isinstance(term.loading, Free):
            product = product.rescaled(np.abs(product.loading).sum() * _sign(product.loading.sum()))
            information = _information(product, weight)
            if is_first_free_loading(term, model_terms) and _sum_is_clearly_positive(
                product.loading, information
            ):
                product = product.rescaled(product.loading.sum())
                scale = np.ones(len(observations.ages))
            else:
                scale = information * product.loading
            # Holding the overlap with each other period loading stops the factors from rotating.
            rows = [scale] + [
                weight.sum(1) * other_product.loading
                for other, other_product in zip(terms, products, strict=True)
                if other is not term and isinstance(other, Period) and isinstance(term, Period)
            ]
        observed = term.seen(observations)
        powers = absorbed_powers(term, model_terms, observations, nearly=True)
        initials.append(
            StartingValues(
                product.loading,
                product.index,
                observed,
                _information(product, weight),
                np.reshape(rows, (-1, len(observations.ages))),
                trend_constraints(observed, max(powers, 1)),
                has_level=powers == 0,
                leads=is_first_free_loading(term, model_terms),
            )
        )
    return initials


def keep_pooled_trend(
    term: BilinearTerm, common: StartingValues, specific: list[StartingValues]
) -> StartingValues:
    """Constrain a shared period term to keep the pooled trend, which `specific` terms could take.

    The likelihood is nearly indifferent to that trade, but forecasts are not: whatever trend moves
    into a mean-reverting factor stops. So the index keeps its pooled slope, and the loading its
    overlap with the two leading patterns of the populations' loadings.
    """
    if not (isinstance(term, Period) and specific):
        return common
    common = replace(common, index_constraints=trend_constraints(common.seen, 2))
    if not isinstance(term.loading, Free):
        return common
    size = len(common.loading)
    root = np.sqrt(common.information)
    effects = [(r.loading * r.index.std(-1, keepdims=True)).reshape(-1, size) for r in specific]
    patterns = np.linalg.svd(np.vstack(effects) * root, full_matrices=False)[2]
    room = max(size // 2 - len(common.loading_constraints), 0)
    rows = np.vstack([common.loading_constraints, patterns[: min(2, room)] * root])
    return replace(common, loading_constraints=rows)


def is_first_free_loading(term: BilinearTerm, terms: Sequence[BilinearTerm]) -> bool:
    """Whether this is the first term of its kind with an estimated loading."""
    return [term] == [t for t in terms if type(t) is type(term) and isinstance(t.loading, Free)][:1]


def _sum_is_clearly_positive(loading: np.ndarray, information: np.ndarray) -> bool:
    """Whether the data tell the loading's sum from zero.

    If they cannot, dividing by the sum would split the posterior into two modes.
    """
    typical = np.abs(loading).mean()
    error = np.sqrt(np.minimum(1 / information, typical**2).sum())
    return loading.sum() > min(0.5 * np.abs(loading).sum(), 8 * error)


def _information(product: Product, weight: np.ndarray) -> np.ndarray:
    """Return the Fisher information about the loading at each age."""
    return (weight * product.index[product.positions] ** 2).sum(1) + 1e-12


def _spans(basis: np.ndarray, values: np.ndarray) -> bool:
    return np.allclose(basis @ np.linalg.lstsq(basis, values)[0], values)


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / max(values.std(), 1)


def _sign(value: float) -> int:
    return -1 if value < 0 else 1
