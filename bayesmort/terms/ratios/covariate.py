"""A covariate: values that the user supplies, with an estimated coefficient."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmort.errors import DataError
from bayesmort.priors.prior import Hyperparameters
from bayesmort.spec import Spec
from bayesmort.terms.gaussian import Cells, Labels
from bayesmort.terms.ratios.factor import Factor
from bayesmort.words import place_of

_FORMS = (
    "a pandas Series whose index is named year, age or a population dimension; a DataArray over "
    "such dimensions; or a dictionary by year"
)


@dataclass(frozen=True, repr=False)
class CovariateValues(Spec):
    """Labelled values in a form that can be saved: each row is its labels and then its value."""

    dims: tuple[str, ...]
    rows: tuple[tuple[Any, ...], ...]

    @classmethod
    def of(cls, name: str, values: Any) -> "CovariateValues":
        if isinstance(values, cls):
            return values
        if isinstance(values, Mapping):
            values = pd.Series(values).rename_axis("year")
        elif (
            isinstance(values, xr.DataArray)
            and values.dims
            and set(values.dims) <= {*values.coords}
        ):
            values = values.to_series()
        if not isinstance(values, pd.Series) or None in values.index.names:
            raise TypeError(f"The covariate {name} needs labelled values: {_FORMS}.")
        numbers = pd.to_numeric(values, errors="coerce").astype(float)
        wrong = (numbers.isna() & values.notna()) | np.isinf(numbers)
        for fault, where in (
            ("is not a number", wrong),
            ("is given twice", values.index.duplicated()),
        ):
            if where.any():
                place = _place(values.index.names, values.index[where][0])
                raise DataError(f"The covariate {name} {fault} for {place}. Give one number there.")
        table = numbers.dropna().rename(None).reset_index()
        return cls(
            tuple(values.index.names), tuple(map(tuple, table.astype(object).values.tolist()))
        )

    @property
    def series(self) -> pd.Series:
        table = pd.DataFrame(self.rows, columns=[*self.dims, None])
        return pd.Series(table[None].values, pd.MultiIndex.from_frame(table[list(self.dims)]))

    def __repr__(self) -> str:
        return f"{len(self.rows)} values by {' and '.join(self.dims)}"


@dataclass(frozen=True)
class Covariate(Factor):
    """A regression on values that you supply: `coefficient * (values - centre)`.

    Use it for a measured cause of differences, such as cold winters or regional deprivation. The
    coefficient is called `name` in the posterior.

    Args:
        values: The covariate by year, age, population, or several of those: a pandas Series with a
            named index, a DataArray, or a dictionary by year. Future years may be among them, or be
            given to `fit.forecast(covariates=)`.
        centre: The value at which the term is zero; by default the mean of the values.
        spread: The coefficient's prior standard deviation. By default, a change of one standard
            deviation in the values may move a log rate by about 1.
        by: The population dimensions along which the coefficient differs; by default none.
        profile: A factor on the effect, as a dictionary by age. The default is 1, except that in
            `Relational` it fades with age as `Ratio`'s does.
    """

    values: Any = None
    centre: float | None = None
    spread: float | None = None
    by: str | tuple[str, ...] | None = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        values = CovariateValues.of(self.name, self.values)
        if len({row[-1] for row in values.rows}) < 2:
            raise DataError(
                f"The covariate {self.name} does not vary, so its effect cannot be told from the "
                "age pattern. Give values that differ, or leave it out."
            )
        centre = values.series.mean() if self.centre is None else self.centre
        spread = 1 / values.series.std(ddof=0) if self.spread is None else self.spread
        if not (np.isfinite(centre) and 0 < spread < np.inf):
            raise ValueError(
                f"The covariate {self.name} needs a finite centre and a positive spread."
            )
        self.set_fields(values=values, centre=float(centre), spread=float(spread))

    def with_values(self, values: Any) -> "Covariate":
        """Return the covariate with further values, which replace any with the same labels."""
        added = CovariateValues.of(self.name, values)
        dims = self.values.dims
        if set(added.dims) != set(dims):
            raise DataError(
                f"The covariate {self.name} runs over {', '.join(dims)}, but its new values run "
                f"over {', '.join(added.dims)}. Give the new values the same dimensions."
            )
        both = pd.concat([added.series.reorder_levels(dims), self.values.series])
        return replace(self, values=both[~both.index.duplicated()])

    def __str__(self) -> str:
        return f"{self.name} z_{self.name}[{', '.join(self.values.dims)}]"

    def definition(self) -> list[str]:
        return [f"z_{self.name}: a covariate with {self.values}, less {self.centre:.4g}"]

    def default_prior(self) -> str:
        return f"Normal(mu=0, sigma={self.spread:.3g})"

    @property
    def varies_by(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.values.dims if dim not in ("age", "year"))

    def labels(self, cells: Cells) -> Labels:
        return {}

    def design(self, cells: Cells) -> np.ndarray:
        axes = {dim: [label] for dim, label in cells.population.items()}
        axes |= {"age": list(cells.ages), "year": list(cells.years)}
        dims = [dim for dim in axes if dim in self.values.dims]
        wanted = pd.MultiIndex.from_product([axes[dim] for dim in dims], names=dims)
        matched = self.values.series.reorder_levels(dims).reindex(wanted)
        if matched.isna().any():
            place = _place(dims, matched.isna().idxmax())
            raise DataError(
                f"The covariate {self.name} has no value for {place}. "
                f"Give one for every {' and '.join(dims)}; give future values to "
                f"fit.forecast(covariates={{{self.name!r}: values}})."
            )
        shape = [len(axes[dim]) if dim in dims else 1 for dim in ("age", "year")]
        return self.by_age(cells, (matched.to_numpy() - self.centre).reshape(*shape, 1))

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return np.array([[self.spread]]) ** 2


def with_further_values(terms: Sequence[Any], values: Mapping[str, Any]) -> list[Any]:
    """Return the terms, with `values` added to the covariates of those names."""
    return [
        t.with_values(values[t.name]) if isinstance(t, Covariate) and t.name in values else t
        for t in terms
    ]


def _place(dims: Any, labels: Any) -> str:
    labels = labels if isinstance(labels, tuple) else (labels,)
    return place_of(dict(zip(dims, labels, strict=True)))
