"""Numbers as people write them: decimal marks, thousands separators, flags, and marks for what is missing."""

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from jaxmort.data.tables.vocabulary import text_of
from jaxmort.errors import InputError

PLAINLY_MISSING = frozenset({"", ".", "na", "nan"})
_AS_NAN = dict.fromkeys(("", ".", "NA"), np.nan)
_MISSING = re.compile(
    r"\.*|\u2026|[-\u2013\u2014]+|:( ?@?[a-z]{1,3})?|\*+|\?|/|[xcz]|[\[(][a-z][\])]|<=? ?\d{1,2}|"
    r"#?n[./]?a\.?|<na>|n\.?d\.?|"
    r"nan|null|none|missing|suppressed|supp|confidential|unreliable|unknown|not (applicable|available|stated)|"
    r"#(div/0!|value!|num!|null!|nv)"
)
_FLAG = re.compile(r"(\s*\(unreliable\)|\s+[bdefiprsu]{1,3}|\s*\[[a-z]\]|\s*\*+)$")
_SPACES = "[ '\u2019\u00a0\u2009\u202f]"


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:{_SPACES}\d{{3}})+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if grouping == "," else ""
    return re.compile(rf"[+-]?(?=[{decimal}]?\d)(?:{whole}{lakhs})(?:[{decimal}]\d*)?(?:e[+-]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUPING = {".": re.compile(rf"{_SPACES}|,"), ",": re.compile(rf"{_SPACES}|\.")}


def _bare(cell: object) -> str:
    return _FLAG.sub("", text_of(cell)[:100].lower().replace("\u2212", "-").lstrip("'=").strip('"'))


def is_number(cell: object) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return isinstance(cell, float) or any(pattern.fullmatch(_bare(cell)) for pattern in _NUMBER.values())


def number_or_nan(cell: object, decimal: str) -> float:
    """A cell as a number under one decimal mark."""
    if isinstance(cell, float):
        return cell
    text = _bare(cell)
    return float(_GROUPING[decimal].sub("", text).replace(",", ".")) if _NUMBER[decimal].fullmatch(text) else np.nan


def is_missing(cell: object) -> bool:
    """Whether a cell is empty, or holds a usual mark for a missing or suppressed value."""
    return bool(_MISSING.fullmatch(text_of(cell).lower()))


def _marked(cells: np.ndarray) -> dict[str, str]:
    """Each distinct number that has a point or a comma, and the decimal marks under which it can be read."""
    texts = {_bare(cell) for cell in set(cells.ravel()) if isinstance(cell, str) and ("." in cell or "," in cell)}
    readings = {text: "".join(mark for mark in ".," if _NUMBER[mark].fullmatch(text)) for text in texts}
    # Nobody groups thousands before an exponent.
    readings |= {text: "." if "." in text else "," for text in texts if "e" in text and readings[text] == ".,"}
    return {text: marks for text, marks in readings.items() if marks}


def _evident_mark(cells: np.ndarray, columns: list[int]) -> str | None:
    """The decimal mark that most of the numbers need which can be read in one way only."""
    for rows in (slice(3), slice(100), slice(None)):
        votes = Counter(marks for marks in _marked(cells[rows, columns]).values() if len(marks) == 1)
        if votes:
            return max(".,", key=votes.__getitem__)
    return None


def _is_grouped(cells: np.ndarray, mark: str) -> bool:
    """A writer of decimals gives 1,230 beside 449,000, or 1,23 beside 449. Only thousands give 1,230 beside 449."""
    bare = (text_of(cell) for cell in cells.ravel())
    round_ones = sum(text.endswith("0") and mark in text for text in _marked(cells))
    return round_ones >= 3 and any(re.fullmatch(r"[1-9]\d?\d?", text) for text in bare)


def decimal_mark(cells: np.ndarray, own: list[int], others: list[int], origin: str, delimiter: str) -> str:
    """The decimal mark of the columns `own`: from their numbers, or failing that from those of the `others`."""
    mark = _evident_mark(cells, own)
    if mark:
        return mark
    unclear = sorted(_marked(cells[:, own]))
    if not unclear:
        return "."
    used = "".join({text[-4] for text in unclear})
    mark = _evident_mark(cells, others)
    grouped = _is_grouped(cells[:, own], used) or (not mark and _is_grouped(cells[:, others], used))
    if mark and not (grouped and mark == used):
        return mark
    if not mark and grouped and (used == "," or (used, delimiter) == (".", ";")):
        return "." if used == "," else ","
    if not mark and not grouped and used == "." and delimiter in (",", " ", ""):
        return "."
    raise InputError(
        f"{origin}: {unclear[0]!r} is ambiguous, because {unclear[0][-4]!r} may be a decimal mark or a thousands "
        "separator. Give the decimal mark with --decimal . or --decimal ,"
    )


def parse_numbers(cells: np.ndarray, decimal: str, place: Callable[[int], str], marks: Counter[str]) -> np.ndarray:
    """A column of cells as floats, NaN where missing. `place` names a cell; `marks` counts the marks met."""
    if decimal == ".":
        with suppress(ValueError):
            return cells.astype(float)
        with suppress(ValueError):
            listed = cells.tolist()
            return np.array(list(map(_AS_NAN.get, listed, listed)), dtype=object).astype(float)
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if isinstance(cell, float) or (decimal == "." and cell.isascii() and cell.replace(".", "", 1).isdecimal()):
            values[index] = float(cell)
        elif cell in PLAINLY_MISSING:
            values[index] = np.nan
        elif _NUMBER[decimal].fullmatch(_bare(cell)):
            values[index] = number_or_nan(cell, decimal)
        elif is_missing(cell):
            values[index] = np.nan
            marks[text_of(cell)] += 1
        elif is_number(cell):
            raise InputError(
                f"{place(index)}: {cell!r} is not a number if the decimal mark is {decimal!r}. Write all numbers in "
                "one way, or give the mark with --decimal."
            )
        else:
            raise InputError(
                f"{place(index)}: {cell[:60]!r} is not a number. Correct it, or leave it empty if missing."
            )
    return values
