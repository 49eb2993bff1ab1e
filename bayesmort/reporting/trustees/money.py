"""Money, rounded to the precision that a valuation has."""

from dataclasses import dataclass
from math import floor, log10

_MILLION = 1e6
_SPACE = "\N{NO-BREAK SPACE}"
_MINUS = "\N{MINUS SIGN}"


@dataclass(frozen=True)
class Money:
    """The rounding of a table, in which the total has four figures.

    Attributes:
        currency: A symbol such as "£", a code such as "EUR", or nothing.
    """

    total: float
    currency: str = ""

    @property
    def unit(self) -> float:
        """What a 1 stands for in the table."""
        return _MILLION if self.total >= _MILLION else 1.0

    def heading(self, name: str) -> str:
        """Return a column's name with its unit, such as "Value (£ million)"."""
        unit = _SPACE.join(filter(None, [self.currency, "million" if self.unit > 1 else ""]))
        return f"{name} ({unit})" if unit else name

    def cell(self, amount: float) -> str:
        """Return an amount in the table's unit."""
        return _rounded(amount / self.unit, _decimals(self.total / self.unit, 4))

    def change(self, amount: float) -> str:
        """Return an amount in the table's unit, with its sign."""
        return _signed(self.cell(abs(amount)), amount)

    def in_words(self, amount: float) -> str:
        """Return an amount to three figures for a sentence, such as "£412 million"."""
        amount = float(f"{amount:.3g}")
        large = [(1e9, " billion"), (_MILLION, " million")]
        size, name = next((one for one in large if amount >= one[0]), (1, ""))
        gap = _SPACE if self.currency[-1:].isalpha() else ""
        return f"{self.currency}{gap}{_rounded(amount / size, _decimals(amount / size, 3))}{name}"


def percent(value: float) -> str:
    """Return a change in percent, with its sign."""
    return _signed(f"{abs(value):.1f}%", value)


def _signed(figure: str, value: float) -> str:
    """Put the value's sign before its rounded figure, unless that shows as zero."""
    if not figure.strip("0.,%"):
        return figure
    return f"{'+' if value > 0 else _MINUS}{figure}"


def _decimals(number: float, figures: int) -> int:
    return figures - 1 - floor(log10(number)) if number > 0 else 0


def _rounded(number: float, decimals: int) -> str:
    return f"{round(number, decimals):,.{max(decimals, 0)}f}"
