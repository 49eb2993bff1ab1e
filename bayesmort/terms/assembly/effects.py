"""A term's place in a model: its copies, its names in the posterior, and its priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import xarray as xr

from bayesmort.errors import DataError
from bayesmort.priors.prior import Hyperparameters, NamedPriors, Prior
from bayesmort.terms.gaussian import COMMON, DEPARTURE, Cells, DynamicTerm, GaussianTerm

# If a forecast adds values to a static term, their dimension gets this prefix. Under its fitted
# name, xarray would align the values with the fitted labels and drop the new ones.
EXTENDED = "extended_"


@dataclass(frozen=True)
class Effect:
    """A set of copies of one term, which have one name in the posterior.

    A pooled term has two effects: the common copy, and the populations' departures from it. The
    prior named `x` then governs the posterior's `common_x`, and the prior `own_x` governs its `x`.
    Any other term has one effect.

    Attributes:
        dims: The population dimensions along which the effect has copies.
        common: Whether this is the common copy of a pooled term.
        departure: Whether these are the populations' departures from a common copy.
    """

    term: GaussianTerm
    dims: tuple[str, ...] = ()
    common: bool = False
    departure: bool = False

    def name(self, variable: str = "") -> str:
        """Return the posterior's name for one of the term's variables; by default the first."""
        return (COMMON if self.common else "") + (variable or self.term.name)

    @cached_property
    def hyperparameters(self) -> dict[str, str]:
        """The posterior's name for each hyperparameter, by role."""
        return {role: self.name(self.term.parameter_name(role)) for role in self.term.priors()}

    @property
    def hyperparameter_dims(self) -> tuple[str, ...]:
        return () if self.term.shares_hyperparameters else self.dims

    @cached_property
    def shape_roles(self) -> list[str]:
        """The roles of the hyperparameters that are not mere scales, such as a length scale."""
        return [role for role in self.term.priors() if role not in self.term.variables.values()]

    def prior_name(self, role: str) -> str:
        return (DEPARTURE if self.departure else "") + self.term.parameter_name(role)

    def default_priors(self) -> dict[str, Prior]:
        return self.term.priors() | (self.term.departure_priors() if self.departure else {})

    def scales(self, given: Hyperparameters, size: int) -> np.ndarray:
        """Return the scale of each of the state's `size` elements, as (element, ...).

        The hyperparameters may be arrays of one shape, which then gives the trailing axes.
        """
        by_variable = [given[role] if role else 1.0 for role in self.term.variables.values()]
        return np.repeat(np.broadcast_arrays(*by_variable), size // len(by_variable), axis=0)


def effects_of(terms: Sequence[GaussianTerm], sizes: Mapping[str, int]) -> list[Effect]:
    """Return the terms' effects, with the common ones first.

    `sizes` gives the number of populations along each dimension.
    """
    common = []
    specific = []
    for term in terms:
        if lacking := [dim for dim in (*(term.copies or ()), *term.varies_by) if dim not in sizes]:
            raise DataError(
                f"{term.name} needs populations along {lacking[0]!r}, but the data have "
                f"{'them along ' + ' and '.join(sizes) if sizes else 'only one'}. Join several "
                f"with bm.concat(..., dim={lacking[0]!r}), or change the term."
            )
        dims = tuple(dim for dim in sizes if term.copies is None or dim in term.copies)
        pooled = term.pool and prod(sizes[dim] for dim in dims) > 1
        if pooled:
            common.append(Effect(term, common=True))
        if term.departs or not pooled:
            described = _departure(term, sizes) if pooled else term
            specific.append(Effect(described, dims, departure=pooled))
    return common + specific


def hyperparameter_priors(effects: Sequence[Effect], chosen: Mapping[str, Prior]) -> NamedPriors:
    """Return the priors of the effects' hyperparameters. Those `chosen` replace the defaults."""
    return {
        effect.hyperparameters[role]: (
            chosen.get(effect.prior_name(role), default),
            effect.hyperparameter_dims,
        )
        for effect in effects
        for role, default in effect.default_priors().items()
    }


def _departure(term: GaussianTerm, sizes: Mapping[str, int]) -> GaussianTerm:
    """Return the term that describes the departures of populations with these numbers of labels."""
    differing = [dim for dim, size in sizes.items() if size > 1 and dim in (term.copies or sizes)]
    return term.between_sexes() if differing == ["sex"] else term


def effects_in(
    terms: Sequence[GaussianTerm], draws: xr.Dataset, sizes: Mapping[str, int] | None = None
) -> list[Effect]:
    """Return the terms' effects that the draws hold, with the common ones first.

    Their `dims` are left empty, because the draws' dimensions already give the copies. The
    departures' priors are right only if the populations' `sizes` are given.
    """
    common = [Effect(term, common=True) for term in terms]
    specific = [
        Effect(_departure(term, sizes or {}), departure=True)
        if COMMON + term.name in draws
        else Effect(term)
        for term in terms
    ]
    return [effect for effect in common + specific if effect.name() in draws]


def observed_variables(term: DynamicTerm, cells: Cells) -> dict[str, np.ndarray]:
    """Return the observation matrix of each variable that enters the predictor directly.

    Of any other variable, such as a slope, the posterior keeps only the last period.
    """
    matrices = np.split(np.asarray(term.observation(cells), float), len(term.variables), axis=1)
    return {
        name: matrix for name, matrix in zip(term.variables, matrices, strict=True) if matrix.any()
    }
