"""Effects of areas that resemble those beside them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csgraph

from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.terms.gaussian import Cells, Labels
from bayesmort.terms.ratios.factor import Factor, as_label

_FORMS = (
    'Neighbours takes lists by area, such as {"A": ["B"], "B": ["A"], "Island": []}, or pairs, '
    'such as [("A", "B")].'
)


@dataclass(frozen=True)
class Neighbours(Factor):
    """A spatial effect for each area: the BYM2 model of Riebler et al. (2016).

    `spatial_size` is its standard deviation. `spatial_share` of its variance is an intrinsic
    autoregression among neighbours, and the rest is independent.

    Args:
        neighbours: A list for each area, which is empty for an island; or pairs, in a list or a
            frame of two columns. One mention of a border is enough.
        along: The dimension that holds the areas.
        profile: A factor by age, as a dictionary. By default 1; in `Relational` it fades.
    """

    name: str = field(default="spatial", kw_only=True)
    neighbours: Any = None
    along: str = "country"
    by: str | tuple[str, ...] | None = field(default=(), kw_only=True)

    scale = "size"
    shares_hyperparameters = True

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.neighbours
        try:
            if isinstance(given, Mapping):
                # An area paired with itself is only named, which is all that an island needs.
                lists = {k: [v] if isinstance(v, str) else v for k, v in given.items()}
                given = [(area, other) for area, own in lists.items() for other in (area, *own)]
            rows = given.values.tolist() if isinstance(given, pd.DataFrame) else list(given)
            pairs = [(first, second) for first, second in rows]
        except (TypeError, ValueError):
            raise TypeError(_FORMS) from None
        if not pairs or any(isinstance(row, str) for row in rows):
            raise TypeError(_FORMS)
        labelled = (tuple(as_label(self.name, area) for area in pair) for pair in pairs)
        self.set_fields(neighbours=tuple(dict.fromkeys(labelled)))

    def __str__(self) -> str:
        return f"{self.name}[{self.along}]"

    def definition(self) -> list[str]:
        return [f"{self.name}: BYM2 among {len(self._places)} areas"]

    def priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.1, 1), "share": Prior("Beta", alpha=1.5, beta=1.5)}

    @property
    def varies_by(self) -> tuple[str, ...]:
        return (self.along,)

    def labels(self, cells: Cells) -> Labels:
        return {f"{self.name}_area": np.array(list(self._places))}

    def design(self, cells: Cells) -> np.ndarray:
        own = self._of_population(cells, self._places)
        return self.by_age(cells, np.arange(len(self._places)) == own)

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        share = given["share"]
        return share * self._structured + (1 - share) * np.eye(len(self._places))

    @cached_property
    def _places(self) -> dict[Any, int]:
        areas = dict.fromkeys(area for pair in self.neighbours for area in pair)
        return {area: i for i, area in enumerate(areas)}

    @cached_property
    def _structured(self) -> np.ndarray:
        """Each connected part sums to zero, and its variances have a geometric mean of one.

        An island's effect is independent.
        """
        borders, found = np.zeros((len(self._places),) * 2), np.eye(len(self._places))
        for one, other in ([self._places[area] for area in pair] for pair in self.neighbours):
            borders[one, other] = borders[other, one] = one != other
        count, parts = csgraph.connected_components(borders)
        for members in (np.flatnonzero(parts == part) for part in range(count)):
            if len(members) > 1:
                block, level = np.ix_(members, members), 1 / len(members)
                inverse = np.linalg.inv(csgraph.laplacian(borders[block]) + level) - level
                found[block] = inverse / np.exp(np.log(inverse.diagonal()).mean())
        return found
