"""Cohort effects as a stationary Gaussian process."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayesmort.errors import check_between, check_positive
from bayesmort.priors import splines
from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.priors.splines import Profile
from bayesmort.terms.bilinear.cohort import Cohort
from bayesmort.terms.gaussian import Cells, Labels, StaticTerm


@dataclass(frozen=True)
class SmoothCohort(StaticTerm):
    """A stationary effect for each year of birth: `loading[x] * gamma[t - x]`.

    Use it for cohort effects in a model of Gaussian terms. `gamma` is the sum of a rough AR(1) and
    a smooth Matérn process, and `cohort_size` scales both.

    Args:
        persistence: The rough component's correlation between neighbouring years of birth.
        smooth_size: The smooth component's standard deviation, relative to the rough one's.
        length_scale: The smooth component's length scale, in years.
        loading: The effect's weight: a number, or a dictionary by age.
    """

    name: str = "gamma"
    persistence: float = 0.925
    smooth_size: float = 1.2
    length_scale: float = 20.0
    loading: Profile = ((0, 0.6), (15, 0.9), (30, 1.2), (60, 1.0), (88, 0.65), (100, 0.0))

    scale = "size"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_between("persistence", self.persistence, 0, 0.999)
        check_between("smooth_size", self.smooth_size, 0, 100)
        check_positive("length_scale", self.length_scale)
        self.set_fields(loading=splines.as_pairs("loading", self.loading))

    def __str__(self) -> str:
        return f"{self.name}[t - x]"

    def definition(self) -> list[str]:
        return [
            f"{self.name}: AR(1) with the coefficient {self.persistence:g}, plus a smooth part "
            f"with a length scale of {self.length_scale:g} years; times a loading by age"
        ]

    def priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.04, 0.4)}

    def departure_priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.015, 0.7)}

    def parameter_name(self, role: str) -> str:
        return f"cohort_{role}" if self.name == "gamma" else super().parameter_name(role)

    def labels(self, cells: Cells) -> Labels:
        return {"cohort": Cohort().axis(cells.ages, cells.years)[0]}

    def design(self, cells: Cells) -> np.ndarray:
        cohorts, positions = Cohort().axis(cells.ages, cells.years)
        loading = splines.at_ages(self.loading, cells.ages)
        return loading[:, None, None] * np.eye(len(cohorts))[positions]

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        cohorts = self.labels(cells)["cohort"]
        lags = cohorts - cohorts[0]
        smooth = self.smooth_size**2 * splines.matern(lags, self.length_scale)
        return linalg.toeplitz(self.persistence**lags + smooth)
