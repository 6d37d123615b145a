"""What a column holds, judged by a sample of its cells."""

import numpy as np

from jaxmort.data.ranges import listing
from jaxmort.data.tables.labels import (
    is_total,
    is_unstated,
    parse_age,
    parse_period,
)
from jaxmort.data.tables.numerals import is_missing, is_number
from jaxmort.data.tables.table import HEAD, Table
from jaxmort.data.tables.vocabulary import (
    SEX_WORDS,
    key,
    text_of,
)

PARSERS = {"year": parse_period, "age": parse_age}
WIDEST_LIFE_TABLE = 60
"""Columns. The search for a life table compares every pair of them, so a wider table is not searched."""
_SPREAD = np.arange(HEAD) * (5**0.5 - 1) / 2 % 1
"""Shares of a column's length: multiples of the golden ratio, which fall in step with no period."""


def columns_of(table: Table) -> str:
    """The file's columns, for a message."""
    numbered = zip(table.names, table.numbering, strict=True)
    return listing(repr(name) if name else f"{number} (no heading)" for name, number in numbered if number)


def sample_of(table: Table, column: int) -> list[str]:
    """Cells at uneven steps, because even ones can meet the same label of every block."""
    cells = table.cells[:, column]
    rows = slice(None) if len(cells) < 2 * HEAD else (_SPREAD * len(cells)).astype(int)
    return list(filter(None, map(text_of, cells[rows])))


def mostly(table: Table, column: int, role: str) -> bool:
    """Whether most cells of a column are years, or ages."""
    sample = [text for text in sample_of(table, column) if not (is_total(text) or is_unstated(text))]
    return 2 * sum(PARSERS[role](text) is not None for text in sample) >= len(sample) > 0


def holds_numbers(table: Table, column: int) -> bool:
    """Whether most of the cells that are not missing are numbers."""
    sample = [text for text in sample_of(table, column) if not is_missing(text)]
    return 2 * sum(map(is_number, sample)) >= len(sample)


def holds_sexes(table: Table, column: int) -> bool:
    """Under a heading of another meaning, both sexes must be there."""
    sexes = [None if text[0].isdigit() else SEX_WORDS.get(key(text)) for text in sample_of(table, column)]
    return 2 * sexes.count(None) < len(sexes) and (not table.names[column] or {"female", "male"} <= set(sexes))
