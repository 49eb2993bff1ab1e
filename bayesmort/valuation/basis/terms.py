"""The terms that a call gives for a whole book."""

from dataclasses import dataclass
from typing import Any

from bayesmort.actuarial.annuities.payments import Pension
from bayesmort.errors import check_between
from bayesmort.valuation.basis.increases import Increase

_WIDEST_AGE_DIFFERENCE = 30


@dataclass(frozen=True)
class BookTerms:
    """The arguments of `bm.value` that describe the pensions. A member's own cells come first."""

    frequency: int
    timing: str
    increase: Increase
    revaluation: Increase | None
    spouse_share: float | None
    proportion_married: float | None
    age_difference: float | None
    death_in_deferment: float | None

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "BookTerms":
        """Remove the terms from a call's keywords, and check them."""
        paid = Pension(options.pop("frequency", 1), options.pop("timing", "advance"))
        increase = Increase.of("increase", options.pop("increase", 0))
        if (revaluation := options.pop("revaluation", None)) is not None:
            revaluation = Increase.of("revaluation", revaluation)
        if (difference := options.pop("age_difference", None)) is not None:
            widest = _WIDEST_AGE_DIFFERENCE
            check_between("age_difference, in years,", difference, -widest, widest)
        shares = {}
        for name in ("spouse_share", "proportion_married", "death_in_deferment"):
            shares[name] = share = options.pop(name, None)
            if share is True:
                raise ValueError(f"Give {name}, a fraction such as 0.5, and not True.")
            if share is not None:
                check_between(f"{name}, a fraction such as 0.5,", share, 0, 1)
        return cls(
            paid.frequency, paid.timing, increase, revaluation, age_difference=difference, **shares
        )

    def __str__(self) -> str:
        return str(Pension(self.frequency, self.timing))
