"""Real data that ship with the package."""

from pathlib import Path

from bayesmort.data.mortality import MortalityData
from bayesmort.io.readers.table import read_table

__all__ = ["denmark"]


def denmark() -> MortalityData:
    """Denmark 1974-2012 by sex, ages 0 to 99+.

    The figures are Statistics Denmark's, as Bendix Carstensen tabulated them in `M.dk` of the
    R package Epi. Person-years are rounded to two decimals.
    """
    return read_table(Path(__file__).parent / "data" / "denmark.csv")
