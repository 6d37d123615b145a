"""The columns that place a value: its year, age, sex, population and so on."""

import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from jaxmort.data.tables.columns import (
    PARSERS,
    WIDEST_LIFE_TABLE,
    columns_of,
    holds_numbers,
    holds_sexes,
    mostly,
    sample_of,
)
from jaxmort.data.tables.headings import LEVEL, measure_of, names_role
from jaxmort.data.tables.identities import find_identities
from jaxmort.data.tables.labels import (
    EXTENTS,
    parse_age,
    with_extent,
)
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import (
    KEYS,
    MEASURES,
    key,
    text_of,
)
from jaxmort.errors import InputError

_LABEL_COLUMNS = 6
"""Labels without a known heading are looked for in this many first columns."""


def find_keys(table: Table, chosen: dict[str, int], summed: set[int | None], is_wonder: bool) -> dict[str, int]:
    """The columns that place a value: as the user says, by a whole heading, by a piece of one, or by their cells."""
    names = table.keys
    keys = {role: column for role, column in chosen.items() if role in KEYS}
    roles = [role for role in KEYS if not (is_wonder and role == "population")]

    def take(role: str, candidates: Iterable[int]) -> None:
        for column in candidates:
            is_free = role not in keys and column not in {*chosen.values(), *keys.values()}
            if is_free and _suits(table, role, column, keys):
                keys[role] = column

    for role in roles:
        take(role, (column for synonym in KEYS[role] for column, name in enumerate(names) if name == synonym))
    for role in (role for role in roles if role not in (*keys, "source")):
        named = [column for column, name in enumerate(table.names[:WIDEST_LIFE_TABLE]) if names_role(name, role)]
        take(role, (column for column in named if _holds(table, role, column)))
    fixed = [role for role in ("year", "age", "measure") if keys.get(role, -1) in summed]
    if fixed:
        raise InputError(
            f"--sum cannot add up the {fixed[0]}s of {table.origin}. Leave it out; --age-groups joins ages."
        )
    keys = {role: column for role, column in keys.items() if column not in summed}
    taken = {*chosen.values(), *keys.values(), *summed}
    return _with_unnamed(table, keys, [column for column in range(len(names))[:_LABEL_COLUMNS] if column not in taken])


def _with_unnamed(table: Table, keys: dict[str, int], columns: list[int]) -> dict[str, int]:
    """The keys, with those of the `columns` whose cells show a role that their headings do not name."""
    keys = dict(keys)
    names = table.keys
    is_wide = any(map(str.isdecimal, "".join(names)))
    for column in columns:
        if "sex" not in keys and holds_sexes(table, column):
            keys["sex"] = column
        elif not names[column] and all(map(measure_of, sample_of(table, column)[:2] or [""])):
            keys.setdefault("measure", column)
        elif names[column] or is_wide:
            continue
        elif not holds_numbers(table, column):
            keys |= {role: column for role in PARSERS if role not in keys and mostly(table, column, role)}
        elif "age" not in keys and mostly(table, column, "year"):
            keys.setdefault("year", column)
    return keys


def _holds(table: Table, role: str, column: int) -> bool:
    """Whether the cells bear out a role that only a piece of the heading names."""
    if role in PARSERS:
        is_across = sum(PARSERS[role](name.split(LEVEL)[-1]) is not None for name in table.names) > 1
        return mostly(table, column, role) and not (is_across or measure_of(table.names[column]))
    if role == "sex":
        return holds_sexes(table, column) or set(sample_of(table, column)) in ({"1", "2"}, {"1", "2", "3"}, {"0", "1"})
    if role in EXTENTS:
        return not measure_of(table.names[column])
    return not (holds_numbers(table, column) or any(mostly(table, column, own) for own in PARSERS))


def _suits(table: Table, role: str, column: int, keys: dict[str, int]) -> bool:
    """Whether the cells bear out a heading that has more than one meaning."""
    name = key(table.names[column])
    if role == "population" and name in MEASURES:
        return not holds_numbers(table, column)
    if role == "sex":  # The corner of a table may name the sexes across its top.
        return len(set(map(parse_age, sample_of(table, column)))) < 10
    if role in ("width", "end"):
        is_plain = name in KEYS[role] and name.startswith("age") and name != "ageinterval"
        return "age" in keys and (is_plain or _spans_ages(table, role, column, keys["age"]))
    if role == "measure":
        return any(measure_of(text) for text in sample_of(table, column))
    if role == "year" and any(re.search(r"\d{4}$", own) for own in table.names) and not mostly(table, column, role):
        return False  # The corner of a wide table may name what runs across the top.
    if role == "age" and any(map(parse_age, table.names)) and mostly(table, column, "year"):
        return False
    return name not in ("t", "x", "anos") or mostly(table, column, role)


def _spans_ages(table: Table, role: str, column: int, age: int) -> bool:
    """Whether a column of widths or last ages takes most groups to where the next begins."""
    pairs = {(parse_age(text_of(label)), text_of(cell)) for label, cell in table.cells[:2000, [age, column]].tolist()}
    groups = [with_extent(start, role, text) for start, text in pairs if start]
    following = dict(pairwise(sorted({group.start for group in groups})))
    gaps = [group.start + group.width - following[group.start] for group in groups if group.start in following]
    return bool(gaps) and np.isin(gaps, (0, 1) if role == "end" else 0).mean() > 0.8


def unnamed_ages(table: Table, keys: dict[str, int], free: list[int]) -> int:
    """The column of ages under an unknown heading. They must be groups such as 85+, or those of a life table."""
    found: dict[frozenset[int], int] = {}
    for column in (column for column in free[:_LABEL_COLUMNS] if mostly(table, column, "age")):
        ages = set(filter(None, map(parse_age, sample_of(table, column))))
        others = [other for other in free[:WIDEST_LIFE_TABLE] if other != column]
        is_grouped = len(ages) > 4 and any(age.width for age in ages)
        if is_grouped or find_identities(table, keys | {"age": column}, others, set()).survivors:
            found.setdefault(frozenset(age.start for age in ages), column)
    if len(found) != 1:
        raise InputError(
            f"{table.origin} has no age column among {columns_of(table)}. Name it with --column age=NAME (or its "
            "number)."
        )
    return min(found.values())


def check_ages_beside(table: Table, keys: dict[str, int], free: list[int]) -> None:
    """Tables side by side may each have a column of ages, which must then agree."""
    if "age" not in keys:
        return
    heading = key(table.names[keys["age"]].split(LEVEL)[-1])
    for column in (column for column in free if heading and key(table.names[column].split(LEVEL)[-1]) == heading):
        pairs = {
            tuple(parse_age(text_of(cell)) for cell in pair) for pair in table.cells[:, [keys["age"], column]].tolist()
        }
        if any(first and second and first != second for first, second in pairs):
            raise InputError(
                f"{table.origin} has several columns of ages, which differ. Put each table below the last."
            )
