"""Which columns of a frame hold labels, and which hold counts."""

from dataclasses import replace

import pandas as pd

from bayesmort.data import labels
from bayesmort.data.cells import canonical, map_distinct, text_of
from bayesmort.errors import DataError
from bayesmort.io.frames.frame import Frame
from bayesmort.io.numbers import looks_numeric
from bayesmort.io.roles import compact_name, no_column
from bayesmort.io.tables.causes_across import SEVERAL_CAUSES, cause_headings
from bayesmort.io.tables.headers import CAUSES, SEASONS, Heading, heading, splits_cells
from bayesmort.io.tables.options import AT_RISK, EVERY_ROW, KEYS, MEASURES, Options
from bayesmort.words import listed

COUNTS = (*MEASURES, "value")
_STANDARD = {"year", "age", "deaths", "exposure"}


def is_standard(frame: Frame) -> bool:
    """Whether the frame has columns named exactly year, age, deaths and exposure."""
    return set(map(canonical, frame.names)) >= _STANDARD


def unique_names(frame: Frame) -> list[str]:
    """Return a name for each column that no other has, such as `Deaths (2)` or `column 1`."""
    names = replace(frame, above=[]).with_distinct_names().names
    return [name or f"column {i + 1}" for i, name in enumerate(names)]


def with_chosen_names(frame: Frame, options: Options) -> Frame:
    """Give a unique name to each repeated or unnamed column that an option refers to."""
    chosen = {*options.roles, *options.where, *options.sum_over}
    pairs = zip(unique_names(frame), frame.names, strict=True)
    return replace(frame, names=[new if canonical(new) in chosen else old for new, old in pairs])


def find_columns(
    frame: Frame, options: Options
) -> tuple[dict[str, int], dict[int, Heading], dict[str, str]]:
    """Return the column of each key, the columns of counts, and labels stated above the frame."""
    causes = cause_headings(frame, options)
    headings = [causes.get(i) or heading(name, options) for i, name in enumerate(frame.names)]
    _refuse_life_table(frame, headings, options)
    keys, counts = _assign(frame, _with_repeats_as_rates(frame, headings), options)
    counts = counts or _regions_across(frame, keys, options)
    stated = {} if is_standard(frame) else _stated_above(frame, options)
    across = {key for key in KEYS if any(getattr(one, key) for one in counts.values())}
    if across & {"age", "year"} or (counts and not any(frame.names[:2])):
        keys |= _unnamed_keys(frame, keys, min(counts), {*across, *stated})
        for i in range(min(counts), len(frame.names)):
            if not frame.names[i] and _has_numbers(frame, i):
                raise DataError(f"{frame.source.name}: column {i + 1} has no name. Write it in.")
    if lacking := [key for key in ("year", "age") if key not in {*keys, *across, *stated}]:
        raise no_column(frame.source, lacking[0], unique_names(frame))
    if not counts:
        error = no_column(frame.source, "deaths", unique_names(frame))
        raise DataError(f"{error} {SEVERAL_CAUSES}")
    return keys, counts, {k: v for k, v in stated.items() if k not in {*keys, *across}}


def note_columns(
    frame: Frame, keys: dict[str, int], counts: dict[int, Heading], options: Options
) -> None:
    """Note which columns were read in which role, and which were not used."""
    roles = {i: key for key, i in keys.items()}
    roles |= {i: str(one.role) for i, one in counts.items() if not any(one[1:])}
    names = dict(enumerate(frame.names))
    if read := [
        f"{names[i]!r} as {r}" for i, r in roles.items() if canonical(names[i]) not in (r, "")
    ]:
        frame.source.note(f"read the columns {listed(read)}.")
    if all(one.role == "value" and any(one[1:]) for one in counts.values()):
        _warn_of_unknown_columns(
            frame, set(range(min(counts), max(counts))) - {*roles, *counts}, options
        )
    if EVERY_ROW in options.sum_over:
        return
    asked = {"", *options.where, *options.sum_over, options.cause_column}
    rest = [n for i, n in names.items() if i not in roles | counts and canonical(n) not in asked]
    # Columns that split a cell's rows are noted where they are used.
    if unused := [n for n in rest if not (splits_cells(n) or CAUSES.search(canonical(n)))]:
        frame.source.note(f"did not use the columns {listed(map(repr, unused), 4)}.")


def _warn_of_unknown_columns(frame: Frame, among_counts: set[int], options: Options) -> None:
    numeric = [frame.names[i] for i in sorted(among_counts) if _has_numbers(frame, i)]
    if unknown := [repr(name) for name in numeric if not heading(name, options).role]:
        frame.source.warn(
            f"among its counts, the columns {listed(unknown, 3)} have names that are not "
            "understood, and are left out. If they are counts, rename them."
        )


def _assign(
    frame: Frame, headings: list[Heading], options: Options
) -> tuple[dict[str, int], dict[int, Heading]]:
    """Return the column of each key, such as age or sex, and the columns of counts."""
    # With a column of sexes, the Total in `Total 1998` does not refer to the sexes.
    if Heading("sex") in headings:
        headings = [o._replace(sex=None) if o.year and o.sex == "total" else o for o in headings]
    rivals: dict[Heading, list[int]] = {}
    for i, one in enumerate(headings):
        if one.role in COUNTS or (one.role and not any(one[1:])):
            rivals.setdefault(one, []).append(i)
    named = {one.role for one in rivals if not any(one[1:])}
    wanted = set(COUNTS)
    for better, worse in (("deaths", "rate"), ("exposure", "population")):
        pair = [better, worse] if worse not in options.roles.values() else [worse, better]
        if any(one.role == pair[0] for one in rivals):
            wanted -= {pair[1], "value"}
    if not any(one.role in AT_RISK for one in rivals):
        wanted.add("rate")  # deaths over rates may be the only way to the exposures
    is_long = {"age", "year"} <= named
    by_sex = any(one.sex in ("female", "male") for one in rivals)
    by_sex &= "sex" not in named and not is_standard(frame)
    keys = {}
    counts = {}
    for one, columns in rivals.items():
        if one.role in COUNTS and (
            one.role not in wanted
            or (is_long and (one.year or one.age))
            or (one.age and "year" not in named and any(other.year for other in rivals))
            or (one.age and "age" in named)
            or (one.sex and not by_sex)
        ):
            continue
        columns = options.matcher.best_of(str(one.role), columns, frame.names)
        if len(columns) > 1 and not _are_equivalent(frame, columns, one):
            first, second = (unique_names(frame)[i] for i in columns[:2])
            fix = "Remove one"
            if not any(one[1:]):
                role = "deaths" if one.role == "value" else one.role
                fix += f", or choose one, as in columns={{{role!r}: {first!r}}}"
            raise DataError(
                f"{frame.source.name} has two columns named {first!r} and {second!r} for the same "
                f"thing. {fix}."
            )
        if one.role in COUNTS:
            counts[columns[0]] = one
        else:
            keys[str(one.role)] = columns[0]
    for key in KEYS:
        if any(getattr(one, key) for one in counts.values()):
            keys.pop(key, None)
            counts = {i: one for i, one in counts.items() if getattr(one, key)}
    if is_standard(frame):
        _drop_unneeded_keys(frame, keys, options)
    return keys, counts


def _refuse_life_table(frame: Frame, headings: list[Heading], options: Options) -> None:
    """Refuse a life table, whose d(x) and L(x) would be mistaken for deaths and exposures."""

    def symbol(name: str) -> str:
        return compact_name(name).removeprefix("n")

    symbols = set(map(symbol, frame.names))
    chosen = set(map(symbol, options.roles))
    counts = [
        symbol(name) for name, one in zip(frame.names, headings, strict=True) if one.role in COUNTS
    ]
    life_table_counts = {"dx", "ex", "mx", "lx"} if "lx" in symbols else set()
    if (
        "qx" in symbols
        and set(counts) <= life_table_counts
        and not (chosen & life_table_counts and "lx" not in chosen)
    ):
        raise DataError(
            f"{frame.source.name} is a life table, which has no observed deaths or exposures. "
            "Read it with bm.read_life_table, or give the counts that it was made from."
        )


def _are_equivalent(frame: Frame, columns: list[int], one: Heading) -> bool:
    """Whether the later columns only spell out the first one's codes, or are empty."""
    parse = {"age": labels.parse_age, "year": labels.parse_year, "sex": labels.parse_sex}

    def meaning(cell: str) -> object:
        try:
            return parse[str(one.role)](cell)
        except (DataError, KeyError):
            return None

    for other in columns[1:]:
        pairs = set(
            zip(*(map_distinct(frame.cells[i], text_of) for i in (columns[0], other)), strict=True)
        )
        if not any(label for _, label in pairs):
            continue
        codes, names = (set(side) for side in zip(*pairs, strict=True))
        if one.role in COUNTS or not len(codes) == len(names) == len(pairs):
            return False
        if any(len({meaning(code), meaning(label)} - {None}) > 1 for code, label in pairs):
            return False
    return True


def _with_repeats_as_rates(frame: Frame, headings: list[Heading]) -> list[Heading]:
    """Read a second run of the same age groups as rates, as weekly and monthly tables give them."""
    ages = [i for i, one in enumerate(headings) if one.age and one.role == "value"]
    first = ages[: len(ages) // 2]
    second = ages[len(ages) // 2 :]
    if not ages or [headings[i] for i in first] != [headings[i] for i in second]:
        return headings
    if not any(SEASONS.fullmatch(canonical(name)) for name in frame.names):
        return headings
    top = frame.cells.iloc[:20]
    sizes = [
        top[run].apply(pd.to_numeric, errors="coerce").max(axis=None) for run in (first, second)
    ]
    if sizes[1] >= sizes[0]:
        return headings
    frame.source.note("its age groups come twice, and are taken as deaths and then as rates.")
    roles = dict.fromkeys(first, "deaths") | dict.fromkeys(second, "rate")
    return [one._replace(role=roles.get(i, one.role)) for i, one in enumerate(headings)]


def _regions_across(frame: Frame, keys: dict[str, int], options: Options) -> dict[int, Heading]:
    """Read numeric columns with unrecognised names as regions, if no column names a measure."""
    rest = [i for i, name in enumerate(frame.names) if name and i not in keys.values()]
    rest = [i for i in rest if _has_numbers(frame, i)]
    names = [frame.names[i] for i in rest]
    if "country" in keys or not (options.is_paired or not any(frame.names[:2])):
        return {}
    if len(set(names)) < max(len(names), 2):
        return {}
    frame.source.note(f"each of the columns {listed(map(repr, names), 3)} is a population.")
    return {i: Heading("value", country=frame.names[i]) for i in rest}


def _has_numbers(frame: Frame, column: int) -> bool:
    return bool(frame.cells[column].iloc[:20].map(looks_numeric).any())


def _drop_unneeded_keys(frame: Frame, keys: dict[str, int], options: Options) -> None:
    """Drop keys such as `gender` from a standard table, unless they distinguish its rows."""
    names = {key: canonical(frame.names[i]) for key, i in keys.items()}
    inferred = [key for key, name in names.items() if name != key and name not in options.roles]
    certain = [i for key, i in keys.items() if key not in inferred]
    for key in inferred:
        distinct = frame.cells[[*certain, keys[key]]].astype(str).drop_duplicates()
        if not distinct.duplicated(certain).any():
            del keys[key]


def _unnamed_keys(
    frame: Frame, keys: dict[str, int], first_count: int, elsewhere: set[str]
) -> dict[str, int]:
    """Infer which unnamed columns hold ages, years or sexes, from the labels in them."""
    tests = {
        "age": is_age_label,
        "year": lambda cell: labels.is_year(text_of(cell)),
        "sex": _is_sex,
    }
    free = [i for i in range(first_count) if i not in keys.values()]
    inferred: dict[str, int] = {}
    for key in [key for key in tests if key not in {*keys, *elsewhere}]:
        fitting = []
        for i in free:
            top = list(filter(text_of, frame.cells[i].iloc[:20]))
            if 2 * sum(map(tests[key], top)) > len(top):
                fitting.append(i)
        if len(fitting) > 1:
            raise DataError(
                f"{frame.source.name} has two columns that could be the {key}. Choose one, as in "
                f"columns={{{key!r}: {unique_names(frame)[fitting[0]]!r}}}."
            )
        if fitting:
            inferred[key] = fitting[0]
            free.remove(fitting[0])
            frame.source.note(f"column {fitting[0] + 1} is taken as the {key}.")
    if "age" not in {*keys, *elsewhere, *inferred} and first_count - 1 not in {-1, *keys.values()}:
        # No column fits, so let the error message point at where the ages would be.
        return {"age": first_count - 1}
    if free and {"age", "year"} <= elsewhere and "country" not in {*keys, *elsewhere}:
        return inferred | {"country": free[0]}
    return inferred


def _is_sex(cell: object) -> bool:
    return labels.find_sex(cell) is not None


def _stated_above(frame: Frame, options: Options) -> dict[str, str]:
    """Return the labels that apply to the whole table, from rows such as `Sex | Females`."""
    pairs = [cells for row in frame.above if len(cells := list(filter(None, row))) == 2]
    stated = {options.matcher.role_of(name): label for name, label in pairs}
    valid = {"age": is_age_label, "sex": _is_sex}
    return {key: stated[key] for key in valid if key in stated and valid[key](stated[key])}


def is_age_label(cell: object) -> bool:
    special = labels.TOTAL, labels.NOT_STATED, labels.OPEN_ENDED
    return labels.is_age(text_of(cell)) or any(kind.fullmatch(canonical(cell)) for kind in special)
