"""Signs that some deaths or exposures are lacking."""

from __future__ import annotations

import numpy as np

from bayesmort.data.checks.population import BEYOND_CHANCE, FEWEST_CELLS, FEWEST_DEATHS, Counts
from bayesmort.words import counted

# A last year looks partial if it has less than this share of the fewest deaths in the years before
# it. Those years must reach back past a pandemic.
_PARTIAL_SHARE = 0.86
_PARTIAL_SHARE_OF_YOUNG = 0.7
_YEARS_BEFORE = 4


def zeros(counts: Counts) -> str | None:
    """Detect zeros that stand for missing values. A single one is treated as an outlier."""
    if (odd := counts.implausible_zeros).sum() < 2:
        return None
    return (
        f"there are no deaths in {counted(odd.sum(), 'cell')} {counts.place(odd)}, where the "
        "exposure calls for many, so those zeros look like missing values. If they are, leave the "
        "cells empty."
    )


def partial_end(counts: Counts) -> str | None:
    """Detect a last year whose deaths cover only a part of the year."""
    years = np.flatnonzero(counts.observed.any(0))[-_YEARS_BEFORE - 1 :]
    if len(years) < 2:
        return None
    ages = counts.observed[:, years].all(1)
    totals, at_risk = (v[ages][:, years].sum(0) for v in (counts.deaths, counts.exposure))
    # A study that ends within a year has less exposure too, and its rates are right.
    *before, last = totals * np.minimum(at_risk[-1] / np.maximum(at_risk, 1e-300), 1)
    # The deaths of the young do fall by a quarter in some years.
    young = counts.deaths[ages & (counts.ages < 60)][:, years].sum() > totals.sum() / 2
    share = _PARTIAL_SHARE_OF_YOUNG if young else _PARTIAL_SHARE
    expected = min(before)
    # A steady fall is expected to continue.
    if len(before) > 2:
        expected *= np.fmin(np.median(np.divide(before[1:], before[:-1])), 1)
    if last >= share * expected or expected - last <= BEYOND_CHANCE * expected**0.5:
        return None
    return (
        f"{counts.years[years[-1]]} has only {last / min(before[-2:]):.0%} of the deaths of the "
        "years before, so it looks partial. If it is, select the years up to the one before."
    )


def no_population(counts: Counts) -> str | None:
    lacking = (counts.deaths > 0) & ~counts.observed.any(1, keepdims=True)
    if (lost := counts.deaths[lacking].sum()) < FEWEST_DEATHS:
        return None
    return (
        f"there are {counted(lost, 'death')} but no population {counts.place(lacking)}, so they "
        "give no rates. Give the exposures, or select the other ages."
    )


def suppressed(counts: Counts) -> str | None:
    """Detect suppression: counts cluster at a minimum above zero, next to missing cells."""
    positive = counts.deaths[counts.rates > 0]
    if not len(positive) or not 3 <= (floor := positive.min()) <= 30:
        return None
    missing = np.isnan(counts.deaths) & (counts.exposure != 0)
    # The years before a record starts and after it ends are missing for another reason.
    missing &= counts.observed.any(0)
    after = counts.deaths[:, 1:][missing[:, :-1]]
    before = counts.deaths[:, :-1][missing[:, 1:]]
    neighbours = np.append(after, before)
    neighbours = neighbours[neighbours > 0]
    if len(neighbours) < 2 * FEWEST_CELLS or np.median(neighbours) > floor + 2 * floor**0.5:
        return None
    if (positive < floor + 1).sum() < FEWEST_CELLS:
        return None
    return (
        f"no count lies between 0 and {floor:g}, and {counted(missing.sum(), 'cell')} "
        f"{counts.place(missing)} are missing, so small counts seem suppressed. Left out, they "
        "make the rates too high. Say so, as in read_table(..., suppressed="
        f"{floor:g}) or MortalityData(..., censored=)."
    )
