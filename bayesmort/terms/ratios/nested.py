"""Effects of the groups in which populations lie."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesmort.errors import DataError
from bayesmort.priors.prior import Hyperparameters, Prior, lognormal
from bayesmort.terms.gaussian import Cells, Labels
from bayesmort.terms.ratios.factor import Factor, as_label


@dataclass(frozen=True)
class Nested(Factor):
    """An independent effect for each group of populations: `effect[group] ~ Normal(0, size)`.

    Use it for a hierarchy, such as districts within provinces, with one term for each level.
    `<name>_size` is estimated.

    Args:
        groups: Each population's group, as a dictionary or a Series.
        along: The dimension that holds those populations.
        profile: A factor on the effect, as a dictionary by age. The default is 1, except that in
            `Relational` it fades with age as `Ratio`'s does.
    """

    groups: Any = None
    along: str = "country"
    by: str | tuple[str, ...] | None = field(default=(), kw_only=True)

    scale = "size"
    shares_hyperparameters = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.groups, "items") or isinstance(self.groups, tuple)):
            raise TypeError(f'{self.name} needs groups, such as {{"Malmö": "south", ...}}.')
        given = self.groups if isinstance(self.groups, tuple) else self.groups.items()
        pairs = tuple(dict.fromkeys(tuple(as_label(self.name, x) for x in pair) for pair in given))
        if not pairs or len(dict(pairs)) < len(pairs):  # type: ignore[arg-type]
            raise DataError(f"{self.name} needs one group for each {self.along}, and only one.")
        self.set_fields(groups=pairs)

    def __str__(self) -> str:
        return f"{self.name}[group]"

    def definition(self) -> list[str]:
        return [f"{self.name}: independent and normal, for {len(self._names)} groups"]

    def priors(self) -> dict[str, Prior]:
        return {"size": lognormal(0.1, 1)}

    @property
    def varies_by(self) -> tuple[str, ...]:
        return (self.along,)

    def labels(self, cells: Cells) -> Labels:
        return {f"{self.name}_group": self._names}

    def design(self, cells: Cells) -> np.ndarray:
        group = self._look_up(cells, dict(self.groups))
        return self.by_age(cells, self._names == str(group))

    def covariance(self, cells: Cells, given: Hyperparameters) -> np.ndarray:
        return np.eye(len(self._names))

    @property
    def _names(self) -> np.ndarray:
        return np.unique([str(group) for _, group in self.groups])
