"""The payments of many pensions, added up before any mortality is applied to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmort.actuarial.interest import Curve
from bayesmort.actuarial.payments import Pension


class Schedule:
    """What each kind of level pension pays in each year: as paid, discounted, and timed.

    Attributes:
        start, end, certain: The fields of `Weights`, each (kind, flow, year).
        deferred: Each kind's whole years before its first payment.
    """

    def __init__(self, pensions: Sequence[Pension], curve: Curve, years: int) -> None:
        unit_values = np.ones_like, curve.discount, lambda times: times * curve.discount(times)
        weights = [
            [pension.weights(curve, years, unit_value) for unit_value in unit_values]
            for pension in pensions
        ]
        arrays = np.array([[one[:3] for one in by_flow] for by_flow in weights])
        self.start, self.end, self.certain = np.moveaxis(arrays, 2, 0)
        self.deferred = np.array([pension.deferred for pension in pensions])

    def summed(
        self, group: np.ndarray, kind: np.ndarray, amount: np.ndarray, increase: np.ndarray
    ) -> "GroupPayments":
        """Add up the pensions of each group, whose payments all depend on the same survival."""
        years = self.start.shape[-1]
        entry, (groups, kinds) = distinct(group, kind)
        position, (increases,) = distinct(increase)
        growth = (1 + increases[:, None]) ** np.arange(years)
        amounts = sparse.csr_array((amount, (entry, position))) @ growth

        def total(weights: np.ndarray, into: np.ndarray) -> np.ndarray:
            """Return the entries' payments, summed as (year, flow, position in `into`)."""
            adding = sparse.csr_array((np.ones(len(into)), (into, np.arange(len(into)))))
            by_flow = [adding @ (flow[kinds] * amounts) for flow in weights.swapaxes(0, 1)]
            return np.ascontiguousarray(np.transpose(by_flow, (2, 0, 1)))

        # A guarantee depends on survival to the first payment. Entries without one share a place.
        is_guaranteed = self.certain.any((1, 2))[kinds]
        guarantee, conditions = distinct(
            groups * is_guaranteed, self.deferred[kinds] * is_guaranteed
        )
        return GroupPayments(
            total(self.start, groups),
            total(self.end, groups),
            total(self.certain, guarantee),
            conditions,
        )

    def present_values(
        self, living: np.ndarray, group: np.ndarray, kind: np.ndarray, increase: np.ndarray
    ) -> np.ndarray:
        """Return the value of each pension of 1, given the groups' survival (group, year)."""
        entry, (groups, kinds) = distinct(group, kind)
        by_year = (
            self.start[kinds, 1] * living[groups, :-1]
            + self.end[kinds, 1] * living[groups, 1:]
            + self.certain[kinds, 1] * living[groups, self.deferred[kinds], None]
        )
        # Horner's rule needs no array of every pension by every year.
        values = np.zeros(len(entry))
        for payments in np.ascontiguousarray(by_year.T[::-1]):
            values = values * (1 + increase) + payments[entry]
        return values


class GroupPayments(NamedTuple):
    """The payments of groups of pensions, by the condition on which they are paid.

    Attributes:
        start, end: (year, flow, group), paid if the group is in force at that end of the year.
        certain: (year, flow, guarantee), paid if the guarantee's condition was met.
        conditions: For each guarantee, a group and the year in which it must be in force.
    """

    start: np.ndarray
    end: np.ndarray
    certain: np.ndarray
    conditions: list[np.ndarray]

    def flows(self, in_force: np.ndarray) -> np.ndarray:
        """Return (flow, year, path), given what is in force each new year (group, year, path)."""
        by_year = in_force.swapaxes(0, 1)
        flows = self.start @ by_year[:-1] + self.end @ by_year[1:]
        return (flows + self.certain @ in_force[*self.conditions]).swapaxes(0, 1)


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return each row's position among the distinct rows, and the columns of those rows."""
    groups = pd.DataFrame(dict(enumerate(columns))).groupby(list(range(len(columns))))
    rows = groups.size().index.to_frame()
    return groups.ngroup().to_numpy(), [column.to_numpy() for _, column in rows.items()]
