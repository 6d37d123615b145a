"""Cross tables as databases display them, with any variables across the top or down the side, as a row a value."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmort.data.tables.headings import measure_of
from jaxmort.data.tables.labels import parse_age, parse_period
from jaxmort.data.tables.numerals import is_number
from jaxmort.data.tables.table import HEAD, Rows, Table, check_size
from jaxmort.data.tables.vocabulary import KEYS, SEX_WORDS, key, text_of

_FOOTER = re.compile(r"_{3}|\u00a9|footnotes|symbol legend|how to cite|renvois|l.gende|comment citer", re.I)
_FLAG = re.compile(r"[a-z]|\(\)", re.I)


def unfold(rows: Rows, origin: str, read_label: Callable[[str], str], **details: Any) -> Table | None:
    """The long table, if the labels hold years and ages. `read_label` frees a label of what its publisher adds."""
    corner = _corner(rows, read_label)
    if corner is None:
        return None
    top, left = corner
    end = next((at for at in range(top, len(rows)) if rows[at] and _FOOTER.match(text_of(rows[at][0]))), len(rows))
    width = max(map(len, rows[:end]))
    check_size(end * width * (left + 3), origin)
    cells = np.array([[*row, *[None] * (width - len(row))] for row in rows[:end]], dtype=object)
    texts = np.frompyfunc(text_of, 1, 1)(cells)
    labelled = (texts[:, :left] != "").any(axis=1)
    filled = (texts[:, left:] != "").any(axis=1)
    heads = np.flatnonzero(filled[:top])
    body = [row for row in range(top, end) if filled[row] and (labelled[row] or any(map(is_number, texts[row])))]
    columns = [c for c in range(left, width) if any(text and not _FLAG.fullmatch(text) for text in texts[body, c])]

    # The lowest heading beside the labels names them; those above it name their own rows.
    naming = max((row for row in heads if labelled[row]), default=None)
    variables = []
    for row in heads:
        spread = np.array(_filled([read_label(text) for text in texts[row]], left), dtype=object)[None, columns]
        variables.append(("" if row == naming else texts[row, left - 1], spread))
    for column in range(left):
        down = [read_label(text) for text in texts[body, column]]
        spread = np.array(_filled(down) if column < left - 1 else down, dtype=object)[:, None]
        variables.append(("" if naming is None else texts[naming, column], spread))
    blocks = {row: read_label(max(texts[row], key=len)) for row in range(heads[-1], end) if labelled[row] > filled[row]}
    variables += [("", level[:, None]) for level in _levels(blocks, body).T]

    title = [text for text in texts[: heads[0]].ravel() if text]
    named: dict[str, np.ndarray] = {}
    for name, spread in variables:
        labels = list(dict.fromkeys(spread.ravel()))
        name = next((name for name in (_kind(labels), read_label(name)) if name and name not in named), "")
        if name:
            named[name] = spread
        elif len(labels) > 1:
            named[f"Group {len(named) + 1}" if "Group" in named else "Group"] = spread
        else:
            title += labels
    if not all(any(key(name) in KEYS[role] for name in named) for role in ("year", "age")):
        return None
    long = np.stack(np.broadcast_arrays(*named.values(), cells[np.ix_(body, columns)]), axis=-1)
    lines = np.repeat(body, len(columns)) + 1
    roles = next(({"measure": name} for name in named if key(name) in KEYS["measure"]), {})
    return Table(
        origin, (*named, "Value"), long.reshape(len(lines), -1), lines, " ".join(title), roles=roles, **details
    )


def _corner(rows: Rows, read_label: Callable[[str], str]) -> tuple[int, int] | None:
    """The first value. Values begin under the first year, age, sex or measure across the top.

    Counts such as 1950 look like years too, so a row of values must have a year above it or beside it.
    """
    left = 0
    has_year = False
    for index, cells in enumerate(rows[:HEAD]):
        row = [text_of(cell) for cell in cells[:400]]
        kinds = [_kind([read_label(text)]) if text else "" for text in row]
        is_placed = any(row[:left]) and any(row[left:]) and (has_year or "Year" in kinds[:left])
        if is_placed and ("Age" in kinds[:left] or any(map(is_number, row[left:]))):
            return index, left
        has_year |= "Year" in kinds
        left = min(filter(None, [left, *(column for column, kind in enumerate(kinds) if kind)]), default=0)
    return None


def _filled(labels: list[str], first: int = 0) -> list[str]:
    """A label holds until the next."""
    filled = list(labels)
    for index in range(first + 1, len(filled)):
        filled[index] = filled[index] or filled[index - 1]
    return filled


def _levels(blocks: dict[int, str], body: list[int]) -> np.ndarray:
    """For each row, the labels that stand alone above its block. Fewer labels replace the innermost ones."""
    levels: list[list[str]] = []
    for last, row in zip([0, *body], body, strict=False):
        run = [blocks[at] for at in range(last, row) if at in blocks]
        levels.append((levels[-1][: -len(run) or None] + run)[-len(levels[0]) :] if levels else ["", *run])
    return np.array(levels, dtype=object)[:, 1:]


def _kind(labels: list[str]) -> str:
    """What a variable is, by its labels."""
    for kind, parse in (("Year", parse_period), ("Age", parse_age)):
        if 2 * sum(parse(label) is not None for label in labels) > len(labels):
            return kind
    if {"female", "male"} & {SEX_WORDS.get(key(label)) for label in labels}:
        return "Sex"
    return "Measure" if any(map(measure_of, labels)) else ""
