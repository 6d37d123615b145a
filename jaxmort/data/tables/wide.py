"""Wide tables, which have years or ages across the top."""

import re

from jaxmort.data.ranges import listing
from jaxmort.data.tables.columns import (
    mostly,
    sample_of,
)
from jaxmort.data.tables.headings import LEVEL
from jaxmort.data.tables.key_columns import unnamed_ages
from jaxmort.data.tables.labels import (
    is_date,
    is_total,
    is_unstated,
)
from jaxmort.data.tables.numerals import is_number
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.value_columns import Values, named_values, split_heading
from jaxmort.errors import InputError

DATE_ADVICE = (
    "looks like an age group such as 1-4 that a spreadsheet turned into a date. Format the ages as text and type "
    "them again, or choose another column with --column age=NAME."
)


def find_across(table: Table, keys: dict[str, int], free: list[int]) -> tuple[str | None, dict[str, int]]:
    """Which of year and age runs across the top, if either; and the keys, with any labels that lack a heading."""
    for across, down in (("year", "age"), ("age", "year")):
        if across in keys:
            continue
        headed = [value.column for value in named_values(table, free, across)]
        if not headed:
            continue
        if down not in keys:
            before = [column for column in free if column < headed[0] and not is_total(table.names[column])]
            labels = [column for column in before if mostly(table, column, down)]
            if len(labels) > 1:
                raise InputError(f"{table.origin} has several columns that may be {down}s. Give --column {down}=NAME.")
            if labels:
                keys = keys | {down: labels[0]}
        if down in keys or (across == "age" and len(headed) > 2):
            others = [column for column in free if column > keys.get(down, headed[0]) and column not in headed]
            _check_headings(table, others, across)
            return across, keys
    if "age" not in keys:
        keys = keys | {"age": unnamed_ages(table, keys, free)}
    return None, keys
    for across, down in (("year", "age"), ("age", "year")):
        if across in keys:
            continue
        headed = [value.column for value in named_values(table, free, across)]
        if headed and down not in keys:
            before = [column for column in free if column < headed[0] and not is_total(table.names[column])]
            labels = [column for column in before if mostly(table, column, down)]
            if len(labels) > 1:
                raise InputError(f"{table.origin} has several columns that may be {down}s. Give --column {down}=NAME.")
            keys.update({down: labels[0]} if labels else {})
        if headed and (down in keys or (across == "age" and len(headed) > 2)):
            _check_headings(table, [c for c in free if c > keys.get(down, headed[0]) and c not in headed], across)
            return across
    if "age" not in keys:
        keys["age"] = unnamed_ages(table, keys, free)
    return None


def _check_headings(table: Table, others: list[int], across: str) -> None:
    """Refuse a heading among the `others` that was probably meant as a year or an age."""
    for name in (table.names[column] for column in others):
        if LEVEL in name and (across == "age" or split_heading(name, across)[1]):
            continue  # Under its year or age, it names nothing that is read.
        if across == "age" and is_date(name):
            raise InputError(f"{table.origin}: the heading {name!r} {DATE_ADVICE}")
        if name[:1].isdigit() or re.search(r"\d{4}", name):
            raise InputError(f"{table.origin}: cannot read the heading {name!r} as {across}s. Correct or remove it.")


def note_on_unread(table: Table, columns: list[int], values: tuple[Values, ...], across: str | None) -> tuple[str, ...]:
    """A note on the columns of numbers in a wide table whose heading is no year or age."""
    used = {value.column for value in values}
    spare = [c for c in columns if across and c not in used and not is_total(table.names[c].split(LEVEL)[-1])]
    # Under its year or age in a stacked header, a column may well hold something that is not read.
    placed = {c for c in spare if across and LEVEL in table.names[c] and split_heading(table.names[c], across)[1]}
    spare = [column for column in spare if column not in placed and not is_unstated(table.names[column])]
    unread = [column for column in spare if any(map(is_number, sample_of(table, column)))]
    aged = [table.names[column] for column in unread if re.search(r"\d", table.keys[column])]
    if across == "age" and aged:
        raise InputError(
            f"{table.origin}: cannot read the heading {aged[0]!r} as ages. Write it as 65 or 85+, or remove it."
        )
    numbers = listing(table.numbering[column] for column in unread)
    note = f"Left out of {table.origin}, because the heading is no {across}: the numbers in column {numbers}."
    return (note,) if unread else ()
