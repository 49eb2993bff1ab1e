"""Each member's increases in payment, and revaluation in deferment."""

import numpy as np

from bayesmort.data.cells import distinct_cells, text_of
from bayesmort.valuation.basis.increases import FIXED, INDICES, Increase, Inflation, curves_for
from bayesmort.valuation.basis.terms import BookTerms
from bayesmort.valuation.members.file import MemberFile
from bayesmort.words import listed


def terms_of(
    file: MemberFile, deferred: np.ndarray, defaults: BookTerms, inflation: Inflation | None
) -> dict[str, np.ndarray]:
    """Return the fields of each member's two `Increase`s, such as `revaluation_cap`."""
    increase = _stated(file, "increase", np.array(defaults.increase))
    revaluation = _stated(file, "revaluation", np.array(defaults.revaluation or increase))
    # A pension in payment is not revalued, whatever its row says.
    both = {
        "increase": increase,
        "revaluation": np.where(deferred[:, None] > 0, revaluation, increase),
    }
    _check_curves(file, {role: fields[:, 0] for role, fields in both.items()}, inflation)
    return {
        f"{role}_{name}": values.astype(int if name == "follows" else float)
        for role, fields in both.items()
        for name, values in zip(Increase._fields, fields.T, strict=True)
    }


def _stated(file: MemberFile, role: str, otherwise: np.ndarray) -> np.ndarray:
    """Return (member, field of `Increase`), with `otherwise` where a member has no cell."""
    rates = file.numbers[role]
    fields = np.tile(np.array(Increase()), (len(rates), 1))
    fields[:, 1] = rates
    if len(rows := np.flatnonzero(file.in_words.get(role, False))):
        codes, cells = distinct_cells(file.columns[role].iloc[rows])
        meanings = list(map(Increase.parse, cells))
        fields[rows] = np.array(meanings)[codes]
        readings = (f"{text_of(c)!r} as {one}" for c, one in zip(cells, meanings, strict=True))
        file.source.note(f"read the {role} {listed(readings, 20)}.")
    return np.where(np.isnan(fields[:, 1:2]), otherwise, fields)


def _check_curves(
    file: MemberFile, follows: dict[str, np.ndarray], inflation: Inflation | None
) -> None:
    """Refuse the rows that follow an index for which there is no curve."""
    followed = {int(index) for indices in follows.values() for index in np.unique(indices)}
    followed -= {FIXED}
    names = [INDICES[index] for index in sorted(followed)]
    fix = "Give its rate or its curve, as in inflation=0.025"
    if inflation or len(names) > 1:
        fix = f"Give each index its rate or its curve, as in inflation={dict.fromkeys(names, 0.03)}"
    for index in sorted(followed - curves_for(followed, inflation).keys()):
        reported = np.False_
        for role, indices in follows.items():
            problem = f"{role}s that follow {INDICES[index]}, which has no curve"
            file.fault((indices == index) & ~reported, problem, role, fix)
            reported = indices == index
