"""The model's priors. Their defaults reach the estimates in the paper's table 2."""

from collections.abc import Mapping

import numpy as np

from bayesmort.papers.geometric.bumps import AGE_TERM, BUMP, Geometry
from bayesmort.priors.kernels import Stable
from bayesmort.priors.prior import POSITIVE, Parameter, Prior, lognormal
from bayesmort.priors.quantiles import quantile
from bayesmort.terms.field import Field

FIELD = Field(Stable(nugget=False), name="residual")
RESIDUAL = FIELD.parameters() | {
    "residual_scale": Parameter.of(lognormal(1, 0.7), POSITIVE),
    # Near a power of 2 the field is a polynomial, which a forecast would follow without bound.
    "residual_power": Parameter.of(
        Prior("TruncatedNormal", mu=1, sigma=0.4, lower=0, upper=1.8), (0.0, 2.0)
    ),
    "residual_nugget": Parameter.of(lognormal(0.3, 0.7), POSITIVE),
    "box_cox": Parameter.of(lognormal(1, 0.4), POSITIVE),
}
# The normal scores at which the shapes' quantiles are tabulated.
SCORES = np.linspace(-8, 8, 641)

_NEAREST_POLE, _FARTHEST_POLE = 10, 250
_WIDTH = Parameter.of(Prior("TruncatedNormal", mu=0, sigma=35, lower=5), POSITIVE)


def _height(spread: float) -> Parameter:
    """Return the prior of a height. It must be normal, because heights are integrated out."""
    prior = Prior("Normal", mu=0, sigma=spread)
    return Parameter(repr(prior), prior=prior, family="Normal")


_BUMPS = {
    "bump_age": Parameter("Uniform over the ages, and half their span to either side"),
    "bump_year": Parameter("Uniform from half the years' span before them, to the latest peak"),
    # A quarter turn only swaps the length and the width, so this range holds every bump once.
    "bump_angle": Parameter.of(Prior("Uniform", lower=-np.pi / 4, upper=np.pi / 4)),
    "bump_length": _WIDTH,
    "bump_width": _WIDTH,
    # Far larger bumps could only cancel each other.
    "bump_height": _height(2),
}
_AGE_TERM = {
    "age_pole": Parameter(f"Uniform, {_NEAREST_POLE} to {_FARTHEST_POLE} below the youngest age"),
    "age_power": Parameter.of(Prior("Uniform", lower=-3, upper=12)),
    "age_height": _height(5),
}


def of_trend(bumps: int, age_term: bool) -> dict[str, Parameter]:
    """Return the trend's parameters by name, with their default priors."""
    parameters = (_BUMPS if bumps else {}) | (_AGE_TERM if age_term else {})
    return parameters | {"difference_level": _height(5)}


class TrendPrior:
    """The trend's priors on one grid, with the user's `chosen` ones in place of the defaults.

    Attributes:
        named: Each parameter's prior, by name.
        quantiles: Each shape parameter's quantiles at the normal scores `SCORES`.
        mean, precision: The moments of each height's normal prior.
    """

    def __init__(self, geometry: Geometry, chosen: Mapping[str, Prior]) -> None:
        self.geometry = geometry
        youngest = geometry.ages[0]
        poles = youngest - _FARTHEST_POLE, youngest - _NEAREST_POLE
        ranges = {
            "bump_age": geometry.peak_ranges[0],
            "bump_year": geometry.peak_ranges[1],
            "age_pole": poles,
        }
        self.named: dict[str, Prior] = {}
        for name, parameter in of_trend(geometry.bumps, geometry.has_age_term).items():
            prior = chosen.get(name) or parameter.prior
            if prior is None:  # The default depends on the grid.
                prior = Prior("Uniform", lower=ranges[name][0], upper=ranges[name][1])
            self.named[name] = prior
        arguments = {
            name: prior.broadcast(name, self.dims(name), (geometry.bumps,) * len(self.dims(name)))
            for name, prior in self.named.items()
        }
        heights = [one for name, one in arguments.items() if name not in (*BUMP, *AGE_TERM)]
        self.mean, spread = (np.hstack([one[key] for one in heights]) for key in ("mu", "sigma"))
        self.precision = spread**-2.0
        rows = [self._quantiles(name)[:, i] for i in range(geometry.bumps) for name in BUMP]
        if geometry.has_age_term:
            rows += [self._quantiles(name)[:, 0] for name in AGE_TERM]
            self._check_pole()
        self.quantiles = np.reshape(rows, (-1, len(SCORES)))

    @staticmethod
    def dims(name: str) -> tuple[str, ...]:
        return ("bump",) if name.startswith("bump") else ()

    @property
    def narrowest(self) -> float:
        """The width that all but a hundredth of the bumps exceed."""
        widths = [self.named[name] for name in ("bump_length", "bump_width") if name in self.named]
        return min((quantile(one, np.array(-2.33)).min() for one in widths), default=np.inf)

    def shapes(self, scores: np.ndarray) -> np.ndarray:
        """Return the shape parameters (..., parameter) that have the given normal scores."""
        shapes = np.empty(scores.shape)
        for i, row in enumerate(self.quantiles):
            shapes[..., i] = np.interp(scores[..., i], SCORES, row)
        return shapes

    def _quantiles(self, name: str) -> np.ndarray:
        shape = len(SCORES), max(self.geometry.bumps, 1)
        return np.broadcast_to(quantile(self.named[name], SCORES[:, None]), shape)

    def _check_pole(self) -> None:
        prior = self.named["age_pole"]
        ages = self.geometry.ages
        low, high = quantile(prior, np.array([-4.0, 4.0]))
        if low <= ages[-1] and high >= ages[0]:
            raise ValueError(
                f"The age term is infinite at age_pole, and its prior {prior} reaches the ages "
                f"{ages[0]} to {ages[-1]}. Give it one that keeps below or above them."
            )
