"""Spatial effects, which are correlated between neighbouring areas."""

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

    `effect = size * (sqrt(share) * structured + sqrt(1 - share) * independent)`

    Use it for small areas that are likely to resemble those beside them. The structured component
    is an intrinsic autoregression among neighbours. `spatial_size` and `spatial_share` are
    estimated.

    Args:
        neighbours: A list for each area, which is empty for an island; or pairs, in a list or a
            frame of two columns. One mention of a border is enough.
        along: The dimension that holds the areas.
        profile: A factor on the effect, as a dictionary by age. The default is 1, except that in
            `Relational` it fades with age as `Ratio`'s does.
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
                given = [(area, other) for area in lists for other in (area, *lists[area])]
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
        return [f"{self.name}: BYM2 among {len(self._positions)} areas"]

    def priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.1, 1), "share": Prior("Beta", alpha=1.5, beta=1.5)}

    @property
    def varies_by(self) -> tuple[str, ...]:
        return (self.along,)

    def labels(self, cells: Cells) -> Labels:
        return {f"{self.name}_area": np.array(list(self._positions))}

    def design(self, cells: Cells) -> np.ndarray:
        position = self._look_up(cells, self._positions)
        return self.by_age(cells, np.arange(len(self._positions)) == position)

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        share = given["share"]
        return share * self._structured + (1 - share) * np.eye(len(self._positions))

    @cached_property
    def _positions(self) -> dict[Any, int]:
        areas = dict.fromkeys(area for pair in self.neighbours for area in pair)
        return {area: i for i, area in enumerate(areas)}

    @cached_property
    def _structured(self) -> np.ndarray:
        """The covariance of the intrinsic autoregression.

        In each connected component the effects sum to zero, and their variances have a geometric
        mean of one. An island's effect is independent.
        """
        covariance = np.eye(len(self._positions))
        borders = np.zeros_like(covariance)
        for pair in self.neighbours:
            one, other = (self._positions[area] for area in pair)
            borders[[one, other], [other, one]] = one != other
        count, components = csgraph.connected_components(borders)
        for members in (np.flatnonzero(components == component) for component in range(count)):
            if len(members) > 1:
                block = np.ix_(members, members)
                level = 1 / len(members)
                inverse = np.linalg.inv(csgraph.laplacian(borders[block]) + level) - level
                covariance[block] = inverse / np.exp(np.log(inverse.diagonal()).mean())
        return covariance
