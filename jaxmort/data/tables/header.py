"""Finding the header among titles, and joining its rows if it has several."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile
from typing import Any

import numpy as np

from jaxmort.data.tables.headings import LEVEL, names_role, read_heading
from jaxmort.data.tables.labels import is_total, parse_age, parse_period
from jaxmort.data.tables.numerals import is_missing, is_number
from jaxmort.data.tables.table import HEAD, Rows, Table, check_size, refusal
from jaxmort.data.tables.vocabulary import CORNER, FLAT_FILES, KEYS, SEX_WORDS, key, text_of

_HMD_COLUMNS = {5: "Year Age Female Male Total", 10: "Year Age mx qx ax lx dx Lx Tx ex"}
_DEEPEST = 8
"""The most rows that a header has on either side of the one by which it is found."""
_LATEST_YEAR = 2500


class Headings(dict[str, str]):
    """In place of the columns' names, for a table that is not by year and age: the role that a heading stands for.

    Without any roles the table is one of labels, which a header cannot be told from. Its columns get no names.
    """

    def __init__(self, role: Callable[[str], str | None] | None = None) -> None:
        self.role = role


@dataclass(frozen=True)
class Header:
    """The names of the columns, the text above them, and the indexes of their first row and of the first row below."""

    names: tuple[str, ...]
    title: str
    top: int
    start: int
    assumed: bool = False


def _texts(row: Sequence[Any]) -> list[str]:
    return [text_of(cell) for cell in row]


def _filled(row: Sequence[Any]) -> list[str]:
    return [text for text in _texts(row[:400]) if text]


def _has(role: str, row: Sequence[str], columns: Mapping[str, str]) -> bool:
    names = (key(columns[role]), *KEYS[role]) if not columns.get(role, "0").isdecimal() else KEYS[role]
    return any(key(cell) in names for cell in row if len(cell) < 100)


def _is_data(row: Sequence[Any]) -> bool:
    return sum(map(is_number, row[:50])) >= 2


def _is_numbering(row: Sequence[Any]) -> bool:
    """Printed tables number their columns in the last row of the header."""
    texts = [text.strip("()") for text in _filled(row)]
    if not 4 < len(texts) < 30 or not text_of(row[0]):
        return False
    first = 0 if texts[0] in ("0", "a", "A") else 1
    return texts[0] in ("0", "1", "a", "A") and texts[1:] == [str(n + first) for n in range(1, len(texts))]


def _is_worded(row: Sequence[str]) -> bool:
    """Whether a row has no numbers but years, and is no line of facts such as `Unit: persons`."""
    return not any(cell.endswith(":") or (is_number(cell) and not parse_period(cell)) for cell in row)


def _is_sentence(row: Sequence[str]) -> bool:
    """Split at its spaces, `Deaths by year and age` would pass for a header."""
    return any(cell in ("by", "and") for cell in row)


def _opens_data(rows: Rows, index: int) -> bool:
    """A title may hold numbers too, but it opens with a word and is unlike the row after it."""
    pair = list(islice(filter(_filled, rows[index : index + HEAD]), 2))
    if not all(_is_data(row) or (parse_age(text_of(row[0])) and any(map(is_number, row[1:50]))) for row in pair):
        return False
    return not _is_numbering(pair[0]) and (len(pair[0]) == len(pair[-1]) or is_number(pair[0][0]))


def _years_across(row: Sequence[str]) -> int:
    """How many years a row holds, if they can head columns. Counts look like years too, but follow an age or jump."""
    years = np.array([period.start for period in map(parse_period, row) if period])
    if not len(years) or any(map(parse_age, takewhile(lambda cell: not parse_period(cell), row))):
        return 0
    steps = np.diff(years)
    is_sorted = np.all(steps >= 0) or np.all(steps <= 0)
    # Years that are not sorted fill their range, or come once for each sex.
    is_orderly = is_sorted or np.ptp(years) < 2 * len(years) or len(set(years)) < len(years)
    return len(years) if is_orderly and years.max() <= _LATEST_YEAR else 0


def recognised_header(rows: Rows, columns: Mapping[str, str]) -> int | None:
    """The row that names both years and ages; or else the last to name the age or to have most of either across."""
    if isinstance(columns, Headings):
        role = columns.role or (lambda _: None)
        counts = [len({role(text_of(cell)[:100]) for cell in row[:400]} - {None}) for row in rows[:HEAD]]
        return counts.index(max(counts)) if max(counts, default=0) > 1 else None
    found = None
    most = 0
    for index, cells in enumerate(rows[:HEAD]):
        row = _texts(cells[:400]) if len(cells) > 1 else []
        filled = _filled(row)
        if not filled or _is_sentence(row) or (found is not None and _is_numbering(row)):
            continue
        has_year = _has("year", filled, columns)
        has_age = _has("age", filled, columns)
        periods = _years_across(filled) if _is_worded(filled[1:]) and not is_number(row[0]) else 0
        if key(row[0][:100]) in (*FLAT_FILES, CORNER) or (has_age and (has_year or periods > min(2, len(filled) / 4))):
            return index
        ages = [] if is_total(row[0]) else [age.start for age in map(parse_age, filled) if age]
        below = rows[index + 1] if index + 1 < len(rows) else ()
        years_down = has_year or (len(below) > 1 and parse_period(text_of(below[0])) and not parse_period(row[0]))
        is_run = len(ages) > 5 and not parse_age(row[0]) and set(np.diff(ages).tolist()) <= {1, 4, 5}
        is_run |= sum(parse_age(cell) is not None and not is_number(cell) for cell in filled) > 2
        enough = max(0.6 * (len(filled) - 1), most + 1)
        if periods >= max(min(2, len(row) - 1), enough) and not row[0].endswith(":"):
            found = index
            most = periods
        elif (years_down or is_run) and len(ages) >= max(2 - has_year, enough):
            found = index
            most = len(ages)
        elif has_age and len(filled) > 1 and _is_worded(filled) and _heads(rows, index):
            found = index
        elif found is None and not any(row[:2]) and all(key(cell) in SEX_WORDS for cell in filled) and _is_data(below):
            found = index  # Only the columns of values have headings.
        elif _opens_data(rows, index):
            break
    return found


def _heads(rows: Rows, index: int) -> bool:
    """Whether a row soon follows that is as long, and of which half or more are numbers."""
    below = rows[index + 1 : index + _DEEPEST]
    return any(len(row) == len(rows[index]) and 2 * sum(map(is_number, row)) >= len(_filled(row)) > 1 for row in below)


def find_header(rows: Rows, columns: Mapping[str, str], origin: str, *, in_cells: bool = True) -> Header:
    """The header among the first rows. It has one row unless the text is `in_cells`, and not split at its spaces."""
    index = recognised_header(rows, columns)
    if isinstance(columns, Headings) and columns.role is None:
        first = next((index for index, row in enumerate(rows[:HEAD]) if len(_filled(row)) > 1), 0)
        return Header(("",) * max(map(len, rows[first:HEAD]), default=0), _title(rows[:first]), first, first)
    if index is None:
        return _unrecognised_header(rows, columns, origin, in_cells)
    if isinstance(columns, Headings):
        return Header(tuple(_texts(rows[index])), _title(rows[:index]), index, index + 1)
    return _stacked(rows, index, in_cells)


def _unrecognised_header(rows: Rows, columns: Mapping[str, str], origin: str, in_cells: bool) -> Header:
    """The words above the first numbers. Numbers without any get HMD's names if they have its shape."""
    filled = [index for index, row in enumerate(rows[:HEAD]) if _filled(row)]
    last = max((index for index in filled if _is_data(rows[index])), default=None)
    first = next((index for index in filled if _opens_data(rows, index)), last)
    if first is None:
        # Rows of labels in words and a single value hold too few numbers to be told from a title.
        for index, (upper, lower) in enumerate(pairwise(rows[:HEAD])):
            if _has("age", _texts(upper), columns) and any(map(is_number, lower[1:])):
                return _stacked(rows, index, in_cells)
        raise refusal(f"{origin} holds no table of numbers. It needs a header, and values by year and age.", rows)
    row = _texts(rows[first])
    above = [index for index in filled if index < first and not _is_numbering(rows[index])]
    is_hmd = len(row) in _HMD_COLUMNS and parse_period(row[0]) and parse_age(row[1]) and is_number(row[2])
    alike = [index for index in above if not _is_sentence(rows[index]) and len(rows[index]) == len(row)]
    worded = [index for index in alike if len(_filled(rows[index])) > 1 and _is_worded(_filled(rows[index]))]
    with_years = [index for index in worded if _has("year", _texts(rows[index]), columns)]
    if with_years:
        return _stacked(rows, with_years[-1], in_cells)
    for index in [*worded[-1:], *above[-1:]]:
        header = _stacked(rows, index, in_cells)
        is_title = (is_hmd and len(rows[index]) != len(row)) or "last modified" in _title([rows[index]]).lower()
        if len(_filled(header.names)) >= len(_filled(row)) - 1 and not is_title:
            return header
    is_assumed = bool(is_hmd and not columns)
    names = _HMD_COLUMNS[len(row)].split() if is_assumed else [""] * len(row)
    return Header(tuple(names), _title(rows[:first]), first, first, assumed=is_assumed)


def _stacked(rows: Rows, index: int, in_cells: bool) -> Header:
    """The header in a row, with the rows below and above it that belong to it."""
    levels = {index: _texts(rows[index])}
    start = index + 1
    for below in range(start, min(start + _DEEPEST * in_cells, len(rows))):
        row = _texts(rows[below])
        if _continues(_joined(levels), row):
            levels[below] = row
        elif any(row) and not _is_numbering(row):
            break
        start = below + 1 if any(row) else start
    for above in reversed(range(max(index - _DEEPEST * in_cells, 0), index)):
        row = _texts(rows[above])
        if not any(row):
            break
        if _completes(row, _joined(levels)):
            levels[above] = row
    title = _title([row for at, row in enumerate(rows[:index]) if at not in levels])
    return Header(tuple(_joined(levels)), title, min(levels), start)


def _names_a_key(text: str) -> bool:
    return any(names_role(text, role) for role in ("year", "age", "sex"))


def _continues(names: list[str], row: list[str]) -> bool:
    """Whether the row below a header is more of it: words, or the years or ages that a heading spans."""
    filled = _filled(row)
    under_blanks = any(cell and not name for name, cell in zip([*names, *[""] * len(row)], row, strict=False))
    if not filled or _is_numbering(row) or row == names:
        return False
    if under_blanks and not row[0] and (_years_across(filled) == len(filled) or all(map(parse_age, filled))):
        return len(filled) > 1 and not any(parse_period(name) or parse_age(name) for name in names)
    if any(is_number(cell) or parse_age(cell) or parse_period(cell) for cell in filled):
        return False
    if len(filled) == 1:
        return key(filled[0]) not in SEX_WORDS and len(filled[0]) < 30 and _names_a_key(filled[0])
    if any(is_missing(cell) and cell.lower() != "x" for cell in filled):
        return False
    has_measure = any(heading and heading.measure for heading in map(read_heading, filled))
    last = max(column for column, name in enumerate(names) if name)
    return under_blanks or has_measure or any(map(_names_a_key, filled)) or (len(row) > last and bool(row[last]))


def _completes(row: list[str], names: list[str]) -> bool:
    """Whether the row above a header is more of it: it tells like names apart, fills blanks, or heads every column."""
    filled = _filled(row)
    named = _filled(names)
    if not _is_worded(filled):
        return False
    if len(set(named)) < len(named) and len(_filled(row[not _spans(row[0]) :])) > 1:
        return True
    if len(row) != len(names) or (len(filled) == 1 and not _has("age", filled, {})):
        return False
    if any(cell and not name for name, cell in zip(names, row, strict=True)):
        return True
    return len(filled) >= max(len(named), 4) and not any(map(_spans, filled))


def _spans(text: str) -> bool:
    """Whether a label in the first column heads the columns beside it. Any other there names its row or column."""
    return key(text[:100]) in SEX_WORDS or parse_period(text) is not None


def _joined(levels: Mapping[int, list[str]]) -> list[str]:
    """Each column's labels from top to bottom.

    A label spans the blanks to its right that have a label below, up to the next label of its own or a higher row.
    """
    rows = [levels[index] for index in sorted(levels)]
    if len(rows) == 1:
        return rows[0]
    width = max(map(len, rows))
    cells = np.array([row + [""] * (width - len(row)) for row in rows], dtype=object)
    for upper, lower in pairwise(cells):
        _to_first_of_blocks(upper, lower)
    is_filled = cells != ""
    labels: list[list[str]] = [[] for _ in range(width)]
    for level, row in enumerate(cells):
        span = ""
        for column, cell in enumerate(row):
            if is_filled[: level + 1, column].any():
                span = cell if column or _spans(cell) else ""
            labels[column].append(cell or (span if is_filled[level + 1 :, column].any() else ""))
    return [LEVEL.join(dict.fromkeys(filter(None, own))) for own in labels]


def _to_first_of_blocks(upper: np.ndarray, lower: np.ndarray) -> None:
    """Move each label that is centred over a block of headings to its start. A block ends where a heading recurs."""
    counts = Counter(filter(None, lower))
    repeated = [column for column, name in enumerate(lower) if counts[name] > 1]
    firsts = [column for column in repeated if lower[column] == lower[repeated[0]]]
    blocks = [upper[first:end] for first, end in pairwise([*firsts, max(repeated, default=0) + 1])]
    if all(sum(map(bool, block)) == 1 for block in blocks):
        for block in blocks:
            block[:] = sorted(block, reverse=True)


def _title(rows: Rows) -> str:
    lines = (", ".join(filter(None, map(text_of, row))) for row in rows)
    return " ".join(line for line in lines if line and not re.fullmatch(r"sep=.?", line))


def from_rows(header: Header, rows: Rows, lines: Sequence[int], origin: str, **details: Any) -> Table:
    """The table of the rows below a header. They may differ in length, but none may spill past the header."""
    names = header.names
    data = [row for row in rows[:HEAD] if _is_data(row)]
    if data and all(len(row) == len(names) + 1 and text_of(row[-1]) for row in data) and _are_row_names(names, data):
        names = ("", *names)
    width = len(names)
    check_size(len(rows) * width, origin)
    openings = {row[0] for row in rows if len(row) == width}

    def fitted(row: Sequence[Any], line: int) -> list[Any]:
        if any(map(text_of, row[width:])):
            if not _is_prose(row, openings):
                raise refusal(
                    f"{origin}, line {line} has {len(row)} fields, but the header has {width}. If numbers hold "
                    "the separator, as 1,234 does, put them in quotes.",
                    [names, *rows[:3]],
                )
            row = row[:1]
        return [*row, *[None] * width][:width]

    even = [row if len(row) == width else fitted(row, line) for row, line in zip(rows, lines, strict=True)]
    cells = np.array(even, dtype=object).reshape(len(rows), width)
    return Table(origin, names, cells, np.array(lines), header.title, assumed_header=header.assumed, **details)


def _is_prose(row: Sequence[Any], openings: set[Any]) -> bool:
    """A sentence that the delimiter happens to split: it has few numbers, or opens as no row of data does."""
    first = text_of(row[0])
    is_sentence = first[:1].isalpha() and row[0] not in openings and not parse_age(first)
    return not _is_data(row) or (is_sentence and not all(map(is_number, row[-2:])))


def _are_row_names(names: tuple[str, ...], data: Rows) -> bool:
    """R's write.table leaves the column of row names out of the header."""
    firsts = [text_of(row[0]) for row in data]
    if all(map(parse_period, names)):
        return True
    year = next((column for column, name in enumerate(names) if key(name) in KEYS["year"]), None)
    return (
        year is not None
        and len(set(firsts)) == len(firsts)
        and all(parse_period(text_of(row[year + 1])) for row in data)
    )
