"""The arithmetic of an experience study: cells added up into rows, and A/E with its interval."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from bayesmort.data.draws import SAMPLE
from bayesmort.data.labels import GRID
from bayesmort.data.mortality import MortalityData
from bayesmort.errors import check_choice, check_count
from bayesmort.io.options.declaration import several

TAIL = 0.025


@dataclass(frozen=True)
class Rows:
    """How a study's cells are added up into the rows of its table.

    Attributes:
        by: The dimensions that tell the rows apart.
        band: The years of age in a row, which is labelled by the first of them.
    """

    by: tuple[str, ...]
    band: int

    @classmethod
    def of(
        cls,
        data: MortalityData,
        by: str | Iterable[str] | None,
        band: int,
        factors: Sequence[str] = (),
    ) -> "Rows":
        """Check a user's choice among the data's dimensions and any further `factors`."""
        check_count("band", band)
        names = tuple(dict.fromkeys(data.population_dims if by is None else several(by)))
        for name in names:
            check_choice("dimension", name, [*data.population_dims, *GRID, *factors])
        return cls(names, band)

    def totals(self, cells: xr.DataArray) -> xr.DataArray:
        """Add up the cells that belong to each row, separately for each draw."""
        total = cells.sum([d for d in cells.dims if d not in (*SAMPLE, *self.by)], skipna=False)
        if "age" in self.by:
            bands = total["age"].values // self.band * self.band
            total = total.assign_coords(age=bands).groupby("age").sum()
        return total.reset_coords(drop=True).transpose(..., *self.by)

    def table(self, totals: xr.DataArray, columns: Mapping[str, ArrayLike]) -> pd.DataFrame:
        """Return the labels of `totals` beside columns of its shape, without the empty rows."""
        if clash := set(self.by) & set(columns):
            raise ValueError(f"The study has a column {min(clash)!r} of its own. Rename yours.")
        labels = {dim: totals[dim].broadcast_like(totals).values for dim in self.by}
        table = pd.DataFrame({name: np.ravel(v) for name, v in {**labels, **columns}.items()})
        return table[(table["expected"] > 0) | (table["actual"] > 0)].reset_index(drop=True)


@np.errstate(divide="ignore", invalid="ignore")  # Rows without exposure are dropped later.
def actual_over_expected(
    actual: np.ndarray, expected: np.ndarray, variance: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Return the columns of A/E and its 95% interval, which is Poisson's exact one.

    Args:
        variance: For deaths by amounts, their variance at the expected rates. The interval is then
            that of the count of deaths which has the same relative variance.
    """
    unit = 1.0 if variance is None else variance / expected
    count = actual / unit
    return {
        "actual": actual,
        "expected": expected,
        "ratio": actual / expected,
        "lower_95": np.where(actual > 0, special.gammaincinv(count, TAIL), 0) * unit / expected,
        "upper_95": special.gammaincinv(count + 1, 1 - TAIL) * unit / expected,
    }
