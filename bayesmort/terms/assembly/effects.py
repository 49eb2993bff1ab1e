"""A term as a model holds it: with its copies, its names in the posterior, and its priors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import xarray as xr

from bayesmort.errors import DataError
from bayesmort.priors.prior import Hyperparameters, Prior
from bayesmort.terms.gaussian import COMMON, OWN, Cells, DynamicTerm, GaussianTerm

# If a forecast adds values to a static term, their dimension gets this prefix. Under its fitted
# name, xarray would align the values with the fitted labels and drop the new ones.
EXTENDED = "extended_"


@dataclass(frozen=True)
class Effect:
    """A pooled term has two: the common copy, and the populations' departures from it.

    The prior `x` is of the posterior's `common_x`, and the prior `own_x` of its `x`.

    Attributes:
        dims: The population dimensions along which it has copies.
    """

    term: GaussianTerm
    dims: tuple[str, ...] = ()
    common: bool = False
    departure: bool = False

    def name(self, variable: str = "") -> str:
        """In the posterior."""
        return (COMMON if self.common else "") + (variable or self.term.name)

    @cached_property
    def hyperparameters(self) -> dict[str, str]:
        """The posterior's name for each role."""
        return {role: self.name(self.term.parameter_name(role)) for role in self.term.priors()}

    @property
    def hyperparameter_dims(self) -> tuple[str, ...]:
        return () if self.term.shares_hyperparameters else self.dims

    @cached_property
    def shapes(self) -> list[str]:
        """The roles that do more than scale it."""
        return [role for role in self.term.priors() if role not in self.term.variables.values()]

    def prior_name(self, role: str) -> str:
        return (OWN if self.departure else "") + self.term.parameter_name(role)

    def default_priors(self) -> dict[str, Prior]:
        return self.term.priors() | (self.term.departure_priors() if self.departure else {})

    def scales(self, given: Hyperparameters, size: int) -> np.ndarray:
        """Of each of the `size` elements of its state, from hyperparameters of any one shape."""
        each = [given[role] if role else 1.0 for role in self.term.variables.values()]
        return np.repeat(np.broadcast_arrays(*each), size // len(each), axis=0)


def effects_of(terms: Sequence[GaussianTerm], sizes: Mapping[str, int]) -> list[Effect]:
    """For populations of those sizes along each dimension. The common ones come first."""
    common, own = [], []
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
            own.append(Effect(term, dims, departure=pooled))
    return common + own


def effects_in(terms: Sequence[GaussianTerm], draws: xr.Dataset) -> list[Effect]:
    """As `effects_of`, but read from draws, whose leading dimensions stand for the copies."""
    common = [Effect(term, common=True) for term in terms]
    specific = [Effect(term, departure=COMMON + term.name in draws) for term in terms]
    return [effect for effect in common + specific if effect.name() in draws]


def observed_variables(term: DynamicTerm, cells: Cells) -> dict[str, np.ndarray]:
    """The observation matrix of each variable that has one.

    Of any other, such as a slope, the posterior keeps only the last period.
    """
    parts = np.split(np.asarray(term.observation(cells), float), len(term.variables), axis=1)
    return {name: part for name, part in zip(term.variables, parts, strict=True) if part.any()}
