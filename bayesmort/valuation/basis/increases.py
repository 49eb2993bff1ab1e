"""How pensions rise: at a fixed rate, or with inflation between a floor and a cap."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayesmort.actuarial.annuities.interest import PLAUSIBLE_RATES, Curve, check_rates
from bayesmort.data.cells import canonical
from bayesmort.errors import check_between, check_choice

# What an increase can follow. "inflation" stands for an index that is not named.
INDICES = ("nothing", "inflation", "CPI", "RPI", "CPIH", "HICP")
FIXED = 0
UNNAMED = 1
EXAMPLES = "a fraction such as 0.02 for 2%, or text such as 'CPI', 'RPI max 5%' or 'LPI(0,2.5)'"

_POSITIONS = {name.lower(): i for i, name in enumerate(INDICES) if i != FIXED}
_LEVEL = r"nil|none|level|flat|no (increases?|revaluation|escalation)|non.?increasing"
_FILLER = (
    r"\b(p\.?a\b\.?|per annum|a year|compound|linked|fixed|at|of|with|an?|and|subject to)(?![a-z])"
)
_TOKEN = re.compile(
    rf"(?P<I>{'|'.join(sorted(_POSITIONS, key=len, reverse=True))})|(?P<L>lpi)"
    r"|(?P<C>max(?:imum)?|cap(?:ped)?|up to|limited to)|(?P<F>min(?:imum)?|floor(?:ed)?)"
    r"|(?P<N>\d+(?:\.\d+)? ?%?)|(?P<P>\+|plus)|(?P<M>[-\u2212\u2013]|minus|less)|(?P<T>to)"
    r"|(?P<X>[^\s(),;:.\[\]])"
)
# An index, a margin, and then the limits: as a range, after their words, or before them.
_LINKED = re.compile(
    r"(?:IL?|LI?)(?P<margin>[PM]N)?"
    r"(?:(?P<range>N[MT]?N)|(?P<limits>CN(?:FN)?|FN(?:CN)?|NC(?:NF)?|NF(?:NC)?))?"
)
_LPI_CAP = 0.05
# A number with no percent sign that is below this could be a fraction.
_LEAST_BARE_PERCENTAGE = 0.5


class Increase(NamedTuple):
    """A yearly rise: an index's rise plus a margin, kept between a floor and a cap.

    Attributes:
        follows: A position in `INDICES`. A fixed rate follows nothing, and is its margin.
    """

    follows: int = FIXED
    margin: float = 0.0
    floor: float = -np.inf
    cap: float = np.inf

    @classmethod
    def of(cls, what: str, argument: Any) -> "Increase":
        """Return the increase that a user gave as a number or as text."""
        if isinstance(argument, str):
            if increase := cls.parse(argument):
                return increase
            if not re.fullmatch(r"-?\d*\.?\d+", argument.strip()):
                raise ValueError(f"{what} must be {EXAMPLES}; not {argument!r}.")
            argument = float(argument)
        check_between(what, argument, -np.inf, np.inf)
        check_rates(what, argument, argument)
        return cls(FIXED, float(argument))

    @classmethod
    def parse(cls, cell: object) -> "Increase | None":
        """Return the increase that a text describes, or None if it is unclear or implausible."""
        text = canonical(cell)[:200]
        if re.fullmatch(_LEVEL, text):
            return cls()
        if "(" not in text:
            text = re.sub(r"(?<=\d),(?=\d+ ?%)", ".", text)
        text = re.sub(r"^(?:min|lesser of|lower of)\W+([a-z]+)(?:,| and| or)", r"\1 max ", text)
        tokens = list(_TOKEN.finditer(re.sub(_FILLER, " ", text.replace("-linked", ""))))
        shape = "".join(str(token.lastgroup) for token in tokens)
        rates = [_rate(token[0]) for token in tokens if token.lastgroup == "N"]
        if not all(rate <= PLAUSIBLE_RATES[1] for rate in rates):
            return None
        if shape == "N":
            return cls(FIXED, rates[0]) if "%" in text else None
        if re.fullmatch("N(IL?|LI?)|(IL|LI?)N", shape) and "L" in shape:  # 5% LPI, or LPI 5%
            shape = shape.replace("N", "") + "CN"
        if not (parts := _LINKED.fullmatch(shape)):
            return None
        follows = next((_POSITIONS[token[0]] for token in tokens if token["I"]), UNNAMED)
        margin = rates.pop(0) * (-1 if "M" in parts["margin"] else 1) if parts["margin"] else 0.0
        limits = {"F": 0.0, "C": _LPI_CAP} if "L" in shape else {"F": -np.inf, "C": np.inf}
        names = "FC" if parts["range"] else (parts["limits"] or "").replace("N", "")
        limits |= dict(zip(names, rates, strict=True))
        # In "LPI - 2.5%" the dash may only set off the cap.
        if limits["F"] > limits["C"] or ("L" in shape and margin):
            return None
        return cls(follows, margin, limits["F"], limits["C"])

    def __str__(self) -> str:
        if self.follows == FIXED:
            return f"{100 * self.margin:g}%"
        margin = f" {'+' if self.margin > 0 else '-'} {100 * abs(self.margin):g}%"
        limits = {"at least": self.floor, "at most": self.cap}
        clauses = [f"{words} {100 * x:g}%" for words, x in limits.items() if np.isfinite(x)]
        return ", ".join([INDICES[self.follows] + (margin if self.margin else ""), *clauses])


@dataclass(frozen=True)
class Inflation:
    """The spot rates of inflation by term, for one index or several.

    Attributes:
        curves: Pairs of a position in `INDICES` and its curve.
    """

    curves: tuple[tuple[int, Curve], ...]

    @classmethod
    def of(cls, inflation: Any) -> "Inflation | None":
        """Return the inflation that a user gave: a rate or a curve, or one for each index."""
        if inflation is None or isinstance(inflation, Inflation):
            return inflation
        names = list(inflation) if isinstance(inflation, Mapping) else []
        if not any(isinstance(name, str) and name.isalpha() for name in names):
            return cls(((UNNAMED, Curve.of(inflation, "inflation")),))
        curves = {}
        for name in names:
            if canonical(name) not in _POSITIONS:
                check_choice("index of inflation", name, INDICES[UNNAMED:])
            curves[_POSITIONS[canonical(name)]] = Curve.of(inflation[name], f"inflation of {name}")
        return cls(tuple(sorted(curves.items())))

    def shifted(self, change: float) -> "Inflation":
        """Return the inflation with `change` added to every spot rate."""
        return Inflation(tuple((index, curve.shifted(change)) for index, curve in self.curves))

    def __str__(self) -> str:
        return "; ".join(
            str(curve) if index == UNNAMED else f"{INDICES[index]} at {curve}"
            for index, curve in self.curves
        )


def curves_for(followed: Collection[int], inflation: Inflation | None) -> dict[int, Curve]:
    """Return the curve of each of the indices that a book follows, except those that have none.

    A lone curve serves every index only if the curve and the book name no more than one.
    """
    curves = dict(inflation.curves) if inflation else {}
    if len(curves) == 1 and len({*followed, *curves} - {FIXED, UNNAMED}) <= 1:
        return dict.fromkeys(followed, *curves.values())
    return curves


def growth(increases: Increase, inflation: Inflation | None, years: int) -> np.ndarray:
    """Return what 1 has grown to (increase, year) in each year, given arrays of increases."""
    follows, margin, floor, cap = map(np.asarray, increases)
    followed = set(follows.tolist()) - {FIXED}
    curves = curves_for(followed, inflation)
    forward = np.zeros((len(INDICES), years))
    for index in followed:
        if index not in curves:
            raise ValueError(f"Pensions follow {INDICES[index]}, and inflation= has no such curve.")
        prices = 1 / curves[index].discount(np.arange(years))
        forward[index, 1:] = prices[1:] / prices[:-1] - 1
    factors = forward[follows]
    factors += 1 + margin[:, None]
    np.clip(factors, 1 + floor[:, None], 1 + cap[:, None], out=factors)
    factors[:, 0] = 1
    return np.cumprod(factors, 1, out=factors)


def _rate(text: str) -> float:
    """Return a percentage as a fraction, or NaN if it could be a fraction already."""
    number = float(text.rstrip("% "))
    return np.nan if 0 < number < _LEAST_BARE_PERCENTAGE and "%" not in text else number / 100
