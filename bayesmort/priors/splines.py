"""Curves that are smooth over age: cubic splines, and the covariance of their coefficients."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from bayesmort.spec import Spec

KNOTS = (8.0, 14.0, 18.0, 23.0, 30.0, 39.0, 49.0, 59.0, 70.0, 82.0, 95.0)
Pairs = tuple[tuple[float, float], ...]
# A profile is one number for all ages, or values at a few ages that are interpolated linearly.
Profile = float | Mapping[float, float] | Pairs

# Above this age there are too few deaths to shape a spline, and rates level off.
PLATEAU = 100
# What is left of a change in the log rate, by years above the plateau's start. It is about the
# effect on log m of shifting Kannisto's logit, which is proportional to 1 - m.
_FADING = ((0, 1.0), (10, 0.5), (20, 0.2))
# The years of age over which a curve's last slope gives way to that fading.
_BEND = 3
_JITTER = 1e-3


def as_pairs(what: str, profile: Profile) -> Pairs:
    """Return a number or a mapping as sorted (key, value) pairs, which can be hashed and saved.

    `what` names the argument in the error for a bad value.
    """
    try:
        by_age = {0: profile} if isinstance(profile, Real) else dict(profile)  # type: ignore[arg-type]
        pairs = tuple(sorted((float(at), float(value)) for at, value in by_age.items()))
    except (TypeError, ValueError):
        pairs = ()
    if not pairs or not np.isfinite(pairs).all():
        raise ValueError(f"{what} takes a number, or a dictionary of numbers; not {profile!r}.")
    return pairs


def as_ages(what: str, ages: Iterable[float]) -> tuple[float, ...]:
    """Return the distinct ages in order. `what` names the argument in the error for a bad value."""
    try:
        return tuple(sorted({float(age) for age in ages}))
    except (TypeError, ValueError):
        raise ValueError(f"{what} takes a list of ages, not {ages!r}.") from None


def at_ages(profile: Profile, ages: np.ndarray) -> np.ndarray:
    """Return a profile's values at the ages, by linear interpolation."""
    return np.interp(ages, *np.transpose(as_pairs("A profile", profile)))


def matern(distances: np.ndarray, length_scale: float) -> np.ndarray:
    """Return the Matérn correlation of smoothness 3/2."""
    scaled = np.sqrt(3) * np.abs(distances) / length_scale
    return (1 + scaled) * np.exp(-scaled)


def bells(ages: np.ndarray, centres: Iterable[float], width: float) -> np.ndarray:
    """Return a basis (age, centre) of Gaussian curves with height one and the given width."""
    return np.exp(-((np.subtract.outer(ages, [*centres]) / width) ** 2) / 2)


def spline_basis(
    ages: np.ndarray, knots: Iterable[float] = KNOTS, plateau: float | None = None
) -> np.ndarray:
    """Return a cubic B-spline basis (age, spline).

    Age 0 has a basis function to itself. If there are no more ages than splines, every age has one.
    Ages above `plateau` have none of their own: there the curve's last value fades towards zero.
    """
    if plateau is not None and ages[-1] > plateau:
        # With a knot just before the end, few deaths would set the value that older ages share.
        inner = [knot for knot in knots if knot < plateau - 5]
        return faded(spline_basis(up_to(plateau, ages), inner), ages, plateau)
    infant = int(ages[0] == 0 and len(ages) > 1)
    older = ages[infant:].astype(float)
    inner = [knot for knot in knots if older[0] + 3 < knot < older[-1] - 3]
    if len(inner) + 4 >= len(older):
        return np.eye(len(ages))
    splines = BSpline.design_matrix(
        older, np.r_[[older[0]] * 4, inner, [older[-1]] * 4], 3
    ).toarray()
    return linalg.block_diag(np.eye(infant), splines[:, splines.any(0)])


def up_to(plateau: float, ages: np.ndarray) -> np.ndarray:
    """Return the ages at which a curve has a shape of its own: at least the first one."""
    return ages[: max(np.sum(ages <= plateau), 1)]


def faded(rows: np.ndarray, ages: np.ndarray, plateau: float = PLATEAU) -> np.ndarray:
    """Continue curves (age, curve) over the remaining `ages`: without a kink, then fading."""
    beyond = ages[len(rows) :] - plateau
    older = np.outer(at_ages(_FADING, beyond), rows[-1])
    if len(rows) > 1:
        slope = (rows[-1] - rows[-2]) / (ages[len(rows) - 1] - ages[len(rows) - 2])
        kink = slope - (at_ages(_FADING, np.ones(1)) - 1) * rows[-1]
        older += np.outer(beyond * np.exp(-beyond / _BEND), kink)
    return np.vstack([rows, older])


def centres(ages: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the mean age of each spline, leaving out the oldest ages if it fades there."""
    unfaded = (ages <= PLATEAU) | np.isclose(basis.sum(1), 1)
    return ages[unfaded] @ basis[unfaded] / basis[unfaded].sum(0)


@dataclass(frozen=True)
class AgeCovariance(Spec):
    """The prior covariance of a spline's coefficients over age.

    It is a sum of Matérn components and a constant one, scaled by a profile over age. Distances are
    measured in 60 log(age + 20), so the young differ more from their neighbours than the old do. At
    age 40, a unit of distance is one year of age.

    Args:
        parts: For each length scale, the standard deviation of the Matérn component with that
            scale.
        constant: The standard deviation of the component that all ages share.
        profile: A factor on the standard deviation: one number, or values at a few ages.
    """

    parts: Mapping[float, float] | Pairs
    constant: float = 0.0
    profile: Profile = 1.0

    def __post_init__(self) -> None:
        parts, profile = as_pairs("parts", self.parts), as_pairs("profile", self.profile)
        if np.min(parts) <= 0 or min(factor for _, factor in profile) <= 0:
            raise ValueError(
                "An AgeCovariance's length scales, sizes and profile must be positive."
            )
        self.set_fields(parts=parts, constant=float(self.constant), profile=profile)

    def times(self, factor: Profile) -> "AgeCovariance":
        """Return the covariance with its profile multiplied by another, at the ages of either."""
        ages = np.union1d(*([*dict(as_pairs("factor", one))] for one in (self.profile, factor)))
        products = at_ages(self.profile, ages) * at_ages(factor, ages)
        return replace(self, profile=tuple(zip(ages, products, strict=True)))

    def among(self, ages: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the coefficients of a basis (age, spline)."""
        at = centres(ages, basis)
        return self.smooth(at) + np.diag(_JITTER * at_ages(self.profile, at) ** 2)

    def smooth(self, ages: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the values at these ages, which may be singular."""
        distances = np.subtract.outer(*[60 * np.log(ages + 20)] * 2)
        total = sum(size**2 * matern(distances, scale) for scale, size in dict(self.parts).items())
        factors = at_ages(self.profile, ages)
        return (total + self.constant**2) * np.outer(factors, factors)


def check_covariance(what: str, value: object) -> None:
    if not isinstance(value, AgeCovariance):
        raise TypeError(f"{what} takes a bm.AgeCovariance, such as bm.AgeCovariance({{20: 1}}).")
