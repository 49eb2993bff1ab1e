"""Exchangeable effects by group."""

from dataclasses import dataclass, field

import numpy as np

from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.gaussian import Cells, Labels
from bayesmort.terms.ratios.factor import Factor

_AXES = ("age", "year", "cohort")


@dataclass(frozen=True)
class RandomEffect(Factor):
    """An independent effect for each label along some dimensions: `effect ~ Normal(0, size)`.

    Use it for differences in level that have no order, such as those between regions. `<name>_size`
    is estimated.

    Args:
        by: The dimensions that define the groups: population dimensions such as "region", and at
            most one of "age", "year" and "cohort". A future year or cohort draws a new effect.
        name: The name in the posterior; by default `region_effect` for `by="region"`, and so on.
        profile: A factor on the effect, as a dictionary by age. The default is 1, except that in
            `Relational` it fades with age as `Ratio`'s does.
    """

    name: str = ""
    by: str | tuple[str, ...] | None = field(default=None, kw_only=True)

    scale = "size"
    shares_hyperparameters = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.by or len(set(self.by) & set(_AXES)) > 1:
            raise ValueError(
                'RandomEffect needs its groups, as in by="region" or by=("region", "year"), with '
                "at most one of age, year and cohort. For an effect in every cell, use "
                'likelihood="negative_binomial".'
            )
        self.set_fields(name=self.name or "_".join([*self.by, "effect"]))

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(self.by or ())}]"

    def definition(self) -> list[str]:
        return [f"{self.name}: independent and normal, with a mean of 0"]

    def priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.1, 1)}

    @property
    def copies(self) -> tuple[str, ...]:
        return tuple(dim for dim in self.by or () if dim not in _AXES)

    def labels(self, cells: Cells) -> Labels:
        cohorts = Cohort().axis(cells.ages, cells.years)[0]
        axes = dict(zip(_AXES, (cells.ages, cells.years, cohorts), strict=True))
        return {dim: axes[dim] for dim in self.by or () if dim in axes}

    def design(self, cells: Cells) -> np.ndarray:
        age, year = np.meshgrid(cells.ages, cells.years, indexing="ij")
        groups = dict(zip(_AXES, (age, year, year - age), strict=True))
        labels = self.labels(cells)
        if not labels:
            return self.by_age(cells, np.ones(1))
        (dim,) = labels
        return self.by_age(cells, groups[dim][..., None] == labels[dim])

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return np.eye(self.design(cells).shape[-1])
