"""Which of a forecast's populations each member and each spouse belongs to."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesmort.actuarial.annuities.lifetimes import OTHER_SEX
from bayesmort.data.cells import canonical, text_of
from bayesmort.data.domain import Domain
from bayesmort.data.labels import sex_named
from bayesmort.errors import DataError
from bayesmort.io.lives.columns import SEX
from bayesmort.io.roles import no_column
from bayesmort.valuation.members.file import MemberFile
from bayesmort.words import listed


def positions(
    file: MemberFile, domain: Domain, shared: Mapping[str, Any], married: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the flat position of each member's population, and of their spouse's.

    `shared` holds the labels that all members have, by dimension.
    """
    member_sex, spouse_sex = _sexes(file, domain, married)
    member = np.zeros(len(married), int)
    spouse = np.zeros(len(married), int)
    for dim, labels in domain.populations.items():
        position = member_sex if dim == "sex" else _along(file, dim, labels.tolist(), shared)
        member = member * len(labels) + position
        spouse = spouse * len(labels) + (spouse_sex if dim == "sex" else position)
    return {"population": member, "spouse_population": spouse}


def _sexes(file: MemberFile, domain: Domain, married: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the position of each member's sex among the table's, and then of each spouse's.

    A table that has no sex serves all lives.
    """
    available = [sex_named(label) for label in np.ravel(domain.template().coords.get("sex", ""))]
    sexes = np.full(len(married), "total", object)
    if "sex" not in file.columns and len(available) > 1:
        raise no_column(file.source, "sex", list(file.table))
    for role, needed in (("sex", np.True_), ("spouse_sex", married)):
        if role in file.columns:
            column = file.labels(role, SEX)
            unknown = (column.codes < 0) & (~column.empty | (role == "sex"))
            fix = f"Give female or male, or say what each code means, {column.advice(role)}"
            file.fault(needed & unknown, f"an unknown {role}", role, fix)
            stated = np.array([*column.labels, None])[column.codes]
            sexes = np.where(column.codes < 0, sexes, stated)
        elif role == "sex":
            sexes[:] = available[0]
        places = pd.Index(available).get_indexer(sexes)
        if available != ["total"]:
            missing = needed & (places < 0) & (sexes != "total")
            fix = f"Give mortality for both sexes: this is only {' and '.join(available)}"
            file.fault(missing, f"a {role} that the forecast lacks", role, fix)
        yield np.maximum(places, 0)
        sexes = pd.Series(sexes).map(OTHER_SEX).to_numpy(object)


def _along(file: MemberFile, dim: str, available: list, shared: Mapping[str, Any]) -> np.ndarray:
    """Return the position of each member's label along a dimension other than sex."""
    if dim not in file.columns:
        if dim not in shared and len(available) > 1:
            raise DataError(
                f"{file.source.name} does not say which {dim} each member is in: "
                f"{listed(available)}. Add that column, or give all one label, as in "
                f"{dim}={available[-1]!r}."
            )
        return np.full(len(file.table), available.index(shared.get(dim, available[0])))
    places = {canonical(label): i for i, label in enumerate(available)}
    places |= {text_of(label): i for i, label in enumerate(available)}
    column = file.labels(dim, None)
    matches = [places.get(text_of(one), places.get(canonical(one), -1)) for one in column.labels]
    codes = np.array([*matches, -1])[column.codes]
    fix = f"Give one of {listed(available)}"
    file.fault(codes < 0, f"a {dim} that the forecast lacks", dim, fix)
    return codes
