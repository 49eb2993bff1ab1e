"""One period's departure from the trend, such as a bad winter."""

from dataclasses import dataclass, field

import numpy as np

from bayesmort.errors import check_positive
from bayesmort.priors import splines
from bayesmort.priors.prior import Prior, lognormal
from bayesmort.terms.gaussian import Cells, DynamicTerm, Labels


@dataclass(frozen=True)
class Transient(DynamicTerm):
    """An effect that lasts for one period: `patterns[x] @ effects[t]`, with Student-t effects.

    Use it so that a bad winter or a heat wave does not move the trend. One age pattern is flat and
    the others are bell-shaped. The effects are independent, and `passing_size` scales them.

    Args:
        centres, width: The ages at which the bells peak, and their standard deviation in years.
        height: The peak value of every pattern.
        plateau: The age above which the patterns fade, as the trend's do; None for no such age.
    """

    name: str = "passing"
    centres: tuple[float, ...] = (0, 22, 48, 72, 95)
    width: float = 15.0
    height: float = 0.7
    plateau: float | None = splines.PLATEAU
    degrees_of_freedom: float | None = field(default=4.0, kw_only=True)

    scale = "size"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("width", self.width)
        check_positive("height", self.height)
        self.set_fields(centres=splines.as_ages("centres", self.centres))

    def definition(self) -> list[str]:
        return [f"{self.name}: transient, in {len(self.centres) + 1} age patterns; {self.tails}"]

    def priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.015, 0.5)}

    def departure_priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.004, 0.7)}

    def labels(self, cells: Cells) -> Labels:
        dim = "pattern" if self.name == "passing" else f"{self.name}_pattern"
        return {dim: np.arange(len(self.centres) + 1)}

    def observation(self, cells: Cells) -> np.ndarray:
        ages = cells.ages
        patterns = self.height * np.insert(splines.bells(ages, self.centres, self.width), 0, 1, 1)
        if self.plateau is None or ages[-1] <= self.plateau:
            return patterns
        # Otherwise this term alone could move the oldest ages. Errors in their data would then pass
        # for a run of huge effects, which the trend would have to cancel at all other ages.
        younger = splines.up_to(self.plateau, ages)
        return splines.faded(patterns[: len(younger)], ages, self.plateau)
