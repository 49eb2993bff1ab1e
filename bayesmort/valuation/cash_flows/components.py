"""Members' pensions, split into components that have whole ages and years and one condition.

A spouse's pension is a pension to the spouse less a pension to the couple. A guarantee is a
pension certain, less what is lost by a death in deferment.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmort.actuarial.annuities.payments import whole_neighbours
from bayesmort.valuation.basis.increases import Increase, Inflation, growth

# A life is coded as population * AGES + age.
AGES = 1000
# A life that never dies, which fills a place that no person takes.
NOBODY = -1
_WHOLE = ("age", "spouse_age", "deferred", "term", "guarantee")


class Components(NamedTuple):
    """Arrays with an element for each component.

    Attributes:
        member: The member's row.
        amount: The yearly amount, before the increases since the valuation.
        first, second: The member's life and the spouse's.
        start, stop: The years from the valuation at which its payments start and stop.
        within: If it is 0, the component is paid while both lives are alive. Otherwise it is paid
            while the second is alive, once the first has died within this many years.
        increase: Its row in the table of growth.
        revaluation: The row that takes the place of `increase` until the first life dies.
    """

    member: np.ndarray
    amount: np.ndarray
    first: np.ndarray
    second: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    within: np.ndarray
    increase: np.ndarray
    revaluation: np.ndarray

    def take(self, rows: np.ndarray) -> "Components":
        """Return the components at these positions."""
        return Components(*(values[rows] for values in self))


def split(
    members: pd.DataFrame, inflation: Inflation | None, years: int
) -> tuple[Components, np.ndarray]:
    """Return the components of `Members.terms`, and the table of growth (increase, year)."""
    both = [
        np.append(members[f"increase_{field}"], members[f"revaluation_{field}"])
        for field in Increase._fields
    ]
    position, increases = distinct(*both)
    grown = growth(Increase(*increases), inflation, years)  # type: ignore[arg-type]
    increase, revaluation = position.reshape(2, -1)
    columns = {str(name): column.to_numpy() for name, column in members.items()}
    columns |= {"member": np.arange(len(members)), "increase": increase, "revaluation": revaluation}
    parts = [*_of_members(columns, grown), *_of_spouses(columns, grown)]
    return Components(*map(np.concatenate, zip(*parts, strict=True))), grown


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return each row's position among the distinct rows, and the columns of those rows."""
    position = np.zeros(len(columns[0]), int)
    for column in columns:
        codes, values = pd.factorize(column)
        position, found = pd.factorize(position * len(values) + codes)
    example = np.empty(len(found), int)
    example[position] = np.arange(len(position))
    return position, [column[example] for column in columns]


class _WholeTerms:
    """Some members' terms, with whole numbers in place of their ages and years.

    Attributes:
        amount: The pension, times the weight of these whole numbers in an interpolation.
        revalued: The amount whose increases in payment would take it to the revalued pension.
    """

    def __init__(self, terms: dict[str, np.ndarray], weight: np.ndarray, grown: np.ndarray) -> None:
        self.terms = terms
        self._years = grown.shape[1]
        self.member = terms["population"] * AGES + terms["age"]
        self.spouse = terms["spouse_population"] * AGES + terms["spouse_age"]
        self.deferred = terms["deferred"].astype(int)
        self.end = self.deferred + terms["term"]
        self.amount = weight * terms["amount"]
        rows = terms["revaluation"], terms["increase"]
        self.revalued = self.amount * np.divide(*(grown[row, self.deferred] for row in rows))

    def paying(
        self,
        amount: np.ndarray,
        lives: tuple[Any, Any],
        period: tuple[Any, Any],
        after_a_death_in_deferment: bool = False,
        revaluation: str = "increase",
    ) -> Components:
        """Return components with these terms, less those that can pay nothing."""
        start, stop = (np.minimum(time, self._years) for time in period)
        within = self.deferred if after_a_death_in_deferment else 0
        kept = (amount != 0) & (start < stop) & ((within > 0) | (not after_a_death_in_deferment))
        terms = self.terms
        whole = terms["member"], *lives, start, stop, within, terms["increase"], terms[revaluation]
        member, *rest = (np.broadcast_to(one, kept.shape)[kept].astype(np.int32) for one in whole)
        return Components(member, amount[kept], *rest)


def _whole(
    columns: dict[str, np.ndarray], chosen: np.ndarray, unused: str, grown: np.ndarray
) -> Iterator[_WholeTerms]:
    """Yield the chosen members' terms at the whole numbers around them, except for one term."""
    values = {name: columns[name] for name in _WHOLE if name != unused}
    for whole, weight in whole_neighbours(values):
        rows = np.flatnonzero(chosen & (weight > 0))
        terms = {name: column[rows] for name, column in (columns | whole).items()}
        yield _WholeTerms(terms, weight[rows], grown)


def _of_members(columns: dict[str, np.ndarray], grown: np.ndarray) -> Iterator[Components]:
    for one in _whole(columns, columns["amount"] > 0, "spouse_age", grown):
        guarantee = one.deferred, np.minimum(one.deferred + one.terms["guarantee"], one.end)
        yield one.paying(one.revalued, (one.member, NOBODY), (guarantee[1], one.end))
        yield one.paying(one.revalued, (NOBODY, NOBODY), guarantee)
        yield one.paying(-one.revalued, (one.member, NOBODY), guarantee, True)


def _of_spouses(columns: dict[str, np.ndarray], grown: np.ndarray) -> Iterator[Components]:
    for one in _whole(columns, columns["proportion_married"] > 0, "guarantee", grown):
        couple = one.member, one.spouse
        period = one.deferred, one.end
        married = one.terms["proportion_married"]
        pension = married * one.terms["spouse_share"] * one.revalued
        yield one.paying(pension, (NOBODY, one.spouse), period)
        yield one.paying(-pension, couple, period)
        # Where a death in deferment has its own benefit, that takes the place of the usual one.
        share = one.terms["death_in_deferment"]
        yield one.paying(-pension * ~np.isnan(share), couple, period, True)
        at_once = married * np.nan_to_num(share) * one.amount
        yield one.paying(at_once, couple, (0, one.end), True, "revaluation")
