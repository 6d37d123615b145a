"""What a table says around its rows and not in them: the year of the whole, and the sex or year of its blocks.

Each becomes one more column, after the file's own.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxmort.data.ranges import Range, label, listing
from jaxmort.data.tables.columns import columns_of, mostly
from jaxmort.data.tables.labels import Interval, parse_age, parse_period, periods_in
from jaxmort.data.tables.layout import TableLayout
from jaxmort.data.tables.numerals import is_number
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import SEX_WORDS, caption, key, sexes_in, text_of, words

_BY_FILE = "its file's name"
_LONGEST_SERIES = 400


def with_context(table: Table, layout: TableLayout, years: Range) -> tuple[Table, TableLayout]:
    """The table with the columns of sexes and years that it lacks. `years` is the user's selection."""
    if "sex" not in layout.keys and not any(value.sex for value in layout.values):
        sexes = _of_blocks(table, layout, _sex_of)
        if sexes is not None and {"female", "male"} & set(sexes):
            table, layout = _with_column(table, layout, "sex", sexes)
    if "year" in layout.keys or layout.across == "year":
        return table, layout
    periods = _of_blocks(table, layout, _period_of)
    if periods is None:
        period, source = _only_period(table, layout, years)
        periods = np.full(len(table.cells), label(*period[:2]), dtype=object)
        table = replace(table, notes=(*table.notes, f"{table.origin} was taken to be of {periods[0]}, by {source}."))
    periods[_end_of_values(table, layout) :] = ""
    return _with_column(table, layout, "year", periods)


def _with_column(table: Table, layout: TableLayout, role: str, labels: np.ndarray) -> tuple[Table, TableLayout]:
    wider = replace(
        table,
        names=(*table.names, role.title()),
        cells=np.column_stack([table.cells, labels]),
        positions=(*table.numbering, 0),
    )
    return wider, replace(layout, keys=layout.keys | {role: len(table.names)})


def _end_of_values(table: Table, layout: TableLayout) -> int:
    """The row at which the footer begins."""
    columns = [value.column for value in layout.values]
    for end in range(len(table.cells), 0, -1):
        row = table.cells[end - 1]
        has_age = "age" not in layout.keys or parse_age(text_of(row[layout.keys["age"]]))
        if has_age and any(map(is_number, row[columns])):
            return end
    return 0


def _sex_of(text: str) -> str:
    """The sex that a line names; of a title that names several, the last."""
    named = [sex for word in words(text[:2000]) for sex in sexes_in([word]) - {"total"}]
    return SEX_WORDS.get(key(text)) or caption(text).sex or "".join(named[-1:])


def _period_of(text: str) -> str:
    periods = periods_in(text)
    return label(*min(periods)[:2]) if len(periods) == 1 else ""


def _of_blocks(table: Table, layout: TableLayout, read: Callable[[str], str]) -> np.ndarray | None:
    """For each row, what the last lone line above it says, such as `Females`. The title heads the first."""
    if "age" not in layout.keys:
        return None
    codes, ages = table.distinct(layout.keys["age"])
    is_aged = np.array([parse_age(text) is not None for text in ages])[codes]
    found = {}
    for row in np.flatnonzero(~is_aged[: _end_of_values(table, layout)]):
        filled = [text for text in map(text_of, table.cells[row]) if text]
        is_alone = len(filled) == 1 or (len(filled) < 4 and not any(map(is_number, filled)))
        said = read(" ".join(filled)) if is_alone else ""
        if said:
            found[row] = said
    if not found:
        return None
    labels = np.array([read(table.title), *found.values()], dtype=object)
    return labels[np.searchsorted(list(found), np.arange(len(table.cells)), "right")]


def _only_period(table: Table, layout: TableLayout, years: Range) -> tuple[Interval, str]:
    """The year or period of a whole table, and what says so. --years may narrow it, or beat a file's name."""
    lacks = f"{table.origin} has no year column among {columns_of(table)}"
    _check_other_columns(table, layout, lacks)
    in_title = periods_in(" ; ".join([table.title, *table.names]))
    stated = _stated_period(table, in_title)
    asked = parse_period(label(years[0], years[1] - years[0] + 1)) if years[0] and years[1] else None
    is_within = asked and stated and not asked.width and 0 <= asked.start - stated[0].start < stated[0].width
    if asked and (stated is None or is_within or (stated[1] == _BY_FILE and not asked.width)):
        return asked, "--years"
    if stated:
        return stated
    said = f"several: {listing(label(*own[:2]) for own in sorted(in_title))}" if in_title else "none"
    raise table.refusal(
        f"{lacks}, and its title names {said}. If it is of one year or period, give that, as in --years 2017. "
        "Otherwise name the column with --column year=NAME (or its number)."
    )


def _stated_period(table: Table, in_title: set[Interval]) -> tuple[Interval, str] | None:
    """A sheet named by its year, or else the one year of the title. Names settle a title with none or several."""
    period = parse_period(table.sheet)
    if period:
        return period, "its sheet's name"
    for source, periods in (
        ("its title", in_title),
        ("its sheet's name", periods_in(table.sheet)),
        (_BY_FILE, periods_in(table.file_name)),
    ):
        if len(periods) == 1 and (periods <= in_title or not in_title):
            return min(periods), source
    return None


def _check_other_columns(table: Table, layout: TableLayout, lacks: str) -> None:
    """A table is not of one year if a column under an unknown heading holds several."""
    used = {*layout.keys.values(), *(value.column for value in layout.values)}
    for column in sorted(set(range(len(table.names))) - used):
        if not mostly(table, column, "year"):
            continue
        if "cohort" in words(table.names[column]):
            raise table.refusal(f"{lacks}. Data by cohort need a column of calendar years.")
        held = [period.start for period in map(parse_period, table.distinct(column)[1]) if period]
        if 0 < np.ptp(held) < _LONGEST_SERIES:
            raise table.refusal(f"{lacks}. If they are calendar years, give --column year={table.handle(column)}.")
