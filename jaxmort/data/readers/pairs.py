"""Pairs of labels, such as areas that share a border."""

from collections.abc import Mapping
from typing import Any

from jaxmort.data.ranges import listing
from jaxmort.data.readers.sources import as_file, open_source
from jaxmort.data.tables.header import Headings
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.vocabulary import text_of
from jaxmort.errors import InputError


def read_pairs(given: Any) -> list[tuple[str, str]]:
    """Pairs of labels from a table of two columns, a mapping or a list. A file's header is returned as a pair."""
    if as_file(given):
        opened = open_source(given, Options(Headings()), "neighbours")
        given = opened.table(next(iter(opened.tables))).cells
    elif isinstance(given, Mapping):
        given = [(area, other) for area, others in given.items() for other in others]
    try:
        rows = [list(filter(None, map(text_of, row))) for row in getattr(given, "values", given)]
    except TypeError:
        rows = [[given]]
    rows = [row for row in rows if row]
    while len(rows) > 1 and len(rows[-1]) == 1 and " " in str(rows[-1][0]):  # A footer.
        rows.pop()
    pairs = _without_index(rows)
    for pair in pairs:
        if len(pair) != 2:
            raise InputError(
                f"The neighbours must be pairs of labels, but one row is {listing(map(repr, pair))}. Give two columns, "
                "with a row for each two areas that share a border."
            )
    return [(first, second) for first, second in pairs]


def _without_index(rows: list[list[str]]) -> list[list[str]]:
    """pandas and R write a number before each row, and no two alike."""
    index = [row[0] for row in rows[1:] if len(row) == 3 and row[0].isdecimal()]
    return [row[-2:] for row in rows] if index and len(set(index)) == len(rows) - 1 else rows
