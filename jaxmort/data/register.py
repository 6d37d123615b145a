"""Tables with a row for each person, such as a scheme's members. A row is used or named, and never passed over."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxmort.data.ranges import listing
from jaxmort.data.readers.objects import is_labelled
from jaxmort.data.readers.sources import open_source
from jaxmort.data.tables.header import Headings
from jaxmort.data.tables.labels import is_total
from jaxmort.data.tables.numerals import decimal_mark
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import KEYS, SEX_WORDS, key, text_of, words
from jaxmort.errors import DataWarning, InputError

Dates = Shaped[np.ndarray, " person"]
"""`datetime64[D]`, NaT where there is none."""

PERSONAL = {
    "sex": " ".join(KEYS["sex"]),
    "birth": "datebirth birthdate dob birth born birthday datenaissance geburtsdatum fechanacimiento geboortedatum",
}
"""Headings by role, without case, spacing and the words of `_FILLERS`."""
_FILLERS = frozenset(
    re.findall(r"\w+", "of at in de per a p pa annum annual yearly year years yrs eur gbp usd chf cad")
)
_UNITS = re.compile(r"[%$\u00a3\u20ac\u00a5]|\b(?:EUR|GBP|USD|CHF|CAD)\b")
# A mark for what is unknown, or a spreadsheet's error, must not pass for "none".
_NONE = ("", ".", "-", "na", "n/a", "nan", "none", "null")
_MONTHS = {name: at for at, name in enumerate(re.findall("...", "janfebmaraprmayjunjulaugsepoctnovdec"), 1)}
_TIME = re.compile(r"[ T]\d\d?:\d\d.*|(?<=\d)(st|nd|rd|th)\b|^'")


@dataclass(frozen=True, eq=False)
class Register:
    """The rows of a table, and its column for each role. `dated` are the roles that may hold dates."""

    table: Table
    columns: dict[str, int]
    dated: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.table.cells)

    @property
    def unused(self) -> list[str]:
        """The headings of the columns that have no role. One without a heading counts if it holds anything."""
        others = [column for column in range(len(self.table.names)) if column not in self.columns.values()]
        others = [column for column in others if self.table.names[column] or any(self.table.distinct(column)[1])]
        return [self.table.names[column] or f"column {column + 1}" for column in others]

    def refuse(self, bad: Bool[np.ndarray, " person"], role: str | None, problem: str) -> None:
        """If any row is `bad`, name the first with its cell, and list the others."""
        rows = np.flatnonzero(bad)
        if len(rows):
            column = self.columns.get(role or "")
            cell = "" if column is None else f" holds {text_of(self.table.cells[rows[0], column])[:60]!r}"
            unit = "line" if self.table.delimiter else "row"
            others = f" Likewise {unit} {listing(self.table.lines[rows[1:]], 8)}." if len(rows) > 1 else ""
            raise InputError(f"{self.table.place(rows[0], column)}{cell}: {problem}{others}")

    def texts(self, role: str) -> Shaped[np.ndarray, " person"]:
        """A column as text, which is empty where the cell or the column is."""
        if role not in self.columns:
            return np.full(len(self), "", object)
        codes, labels = self.table.distinct(self.columns[role])
        return np.array(labels, object)[codes]

    def words(self, role: str, meanings: Mapping[str, str], remedy: str) -> Shaped[np.ndarray, " person"]:
        """What each cell of a column of words means."""
        texts = self.texts(role)
        known = {text: meanings.get(normal_form(text), "") for text in set(texts)}
        found = np.array([known[text] for text in texts], object)
        self.refuse((found == "") & any(known), role, f"that cannot be read. {remedy}")
        return found

    @property
    def sexes(self) -> Shaped[np.ndarray, " person"]:
        return self.words("sex", SEX_WORDS, "Write female or male.")

    def numbers(self, role: str) -> Float[np.ndarray, " person"]:
        """A column as numbers, NaN where a cell or the column is empty. Percentages become shares."""
        if role not in self.columns:
            return np.full(len(self), np.nan)
        table = self.table
        column = self.columns[role]
        percent: Any = "%" in table.names[column]
        text = "".join([cell for cell in table.cells[:, column].tolist() if type(cell) is str])
        if not re.fullmatch(r"[\d.,]*", text) and _UNITS.search(text):
            percent |= np.array(["%" in text for text in self.texts(role)])
            table = table.relabelled(column, lambda text: _UNITS.sub("", text).strip())
        try:
            mark = "."
            others = list(self.columns.values())
            if "," in text or ("." in text and table.delimiter != ","):
                mark = decimal_mark(table.cells, [column], others, table.origin, table.delimiter)
        except InputError as error:
            if table.delimiter != ",":  # Where commas part the fields, a comma in a number parts thousands.
                raise InputError(f"{str(error).split(' Give the')[0]} Write them without thousands marks.") from None
        values = table.numbers([column], mark)[:, 0]
        bad = np.isinf(values)
        for row in np.flatnonzero(np.isnan(values)):
            bad[row] = text_of(table.cells[row, column]).lower() not in _NONE
        self.refuse(bad, role, "that is no finite number. Correct it, or leave it empty if there is none.")
        return np.where(percent, values / 100, values)

    def holds_dates(self, role: str) -> bool:
        """Whether any cell of a column is written as a date."""
        return any(map(_date_parts, set(self.texts(role))))

    def dates(self, role: str) -> Dates:
        """A column as dates."""
        if role not in self.columns:
            return np.full(len(self), "NaT", "datetime64[D]")
        texts = self.texts(role)
        days = {}
        for text in set(texts):
            parts = _date_parts(text)
            if parts:
                year, first, second, is_open = parts
                month, day = (second, first) if is_open and first != second and self._day_first else (first, second)
                try:
                    days[text] = date(year, month, day).isoformat()
                except ValueError:
                    continue
            elif text.lower() in _NONE:
                days[text] = "NaT"
        problem = "that is not a date. Write it with all four digits of its year, as in 1955-03-31."
        self.refuse(np.array([text not in days for text in texts]), role, problem)
        return np.array([days[text] for text in texts], "datetime64[D]")

    @cached_property
    def _day_first(self) -> bool:
        """Whether 01/02/1950 is in February, by the dates of the table that can be read in one way only."""
        found = {text: _date_parts(text) for role in self.dated for text in sorted(set(self.texts(role)))}
        unclear = {text: parts[1:3] for text, parts in found.items() if parts and parts[3] and parts[1] != parts[2]}
        days, months = (sum(pair[at] > 12 >= pair[1 - at] for pair in unclear.values()) for at in (0, 1))
        if bool(days) == bool(months):
            raise InputError(
                f"{self.table.origin}: the dates, such as {next(iter(unclear))!r}, do not show one order of day and "
                "month. Write them year first, as in 1955-03-31."
            )
        return bool(days)


def normal_form(text: str) -> str:
    """A word without its case and spacing, or a number in its shortest form."""
    try:
        return f"{float(text.replace(',', '.')):g}"
    except ValueError:
        return key(text)


def _date_parts(text: str) -> tuple[int, int, int, bool] | None:
    """The year, the month and the day, and whether the last two may be the other way round."""
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    parts = list(compact.groups()) if compact else re.findall(r"\d+|[^\W\d]+", _TIME.sub("", text[:60]).lower())
    named = [_MONTHS.get(part[:3]) for part in parts if not part.isdecimal()]
    numbers = [part for part in parts if part.isdecimal()]
    if len(parts) != 3 or len(named) > 1 or None in named or 4 not in (len(numbers[0]), len(numbers[-1])):
        return None
    year_first = len(numbers[0]) == 4
    year, *rest = map(int, numbers if year_first else [numbers[-1], *numbers[:-1]])
    if named:
        return year, named[0] or 0, rest[0], False
    if "." in text[:3]:  # Only those who put the day first part it by points.
        return year, rest[1], rest[0], False
    return year, rest[0], rest[1], not year_first


def read_register(source: Any, what: str, headings: Mapping[str, str], dated: tuple[str, ...], needs: str) -> Register:
    """The table of `what` in a file or an object. `needs` tells the user which columns it must have."""
    roles = {heading: role for role, known in headings.items() for heading in known.split()}

    def bare(name: str) -> str:
        return "".join(word for word in words(name) if word not in _FILLERS)

    def role_of(name: str) -> str | None:
        return roles.get(key(name)) or roles.get(bare(name))

    opened = open_source(source, Options(Headings(role_of)), what)
    tables = []
    errors = []
    for sheet in opened.tables:
        try:
            tables.append(opened.table(sheet))
        except InputError as error:
            errors.append(str(error).replace("values by year and age", needs))
    if not tables:
        raise InputError(errors[0])
    suitable = [table for table in tables if len(set(map(role_of, table.names)) - {None}) > 1]
    if len(suitable) > 1:
        raise InputError(f"{opened.origin} has {what} in the sheets {listing(t.sheet for t in suitable)}. Keep one.")
    if not suitable:
        raise tables[0].refusal(f"{tables[0].origin} needs a header, and {needs}.")
    table = suitable[0]
    columns: dict[str, int] = {}
    for column, name in enumerate(table.names):
        role = role_of(name)
        if role and columns.setdefault(role, column) != column:
            raise InputError(f"{table.origin} has both {table.names[columns[role]]!r} and {name!r}. Keep one of them.")
    register = Register(_without_footer(table, what), columns, dated)
    unused = register.unused
    if is_labelled(source) and not table.names[0]:  # The index of a DataFrame is no column of the user's.
        unused = [name for name in unused if name != "column 1"]
    if unused:
        names = ", ".join(map(repr, unused))
        message = f"The column {names} of {table.origin} is not used."
        if len(unused) > 1:
            message = f"The columns {names} of {table.origin} are not used."
        lacking = [heading for heading, role in roles.items() if role not in columns]
        for name in unused:
            close = [word for word in words(name) if word in lacking] or get_close_matches(bare(name), lacking, 1, 0.85)
            if close:
                message += f" To use {name!r}, head it {roles[close[0]]!r}."
        warnings.warn(message, DataWarning, stacklevel=4)
    return register


def _without_footer(table: Table, what: str) -> Table:
    """Without empty rows, and without a total or sentences below the last person, of which a warning tells."""
    rows = [row for row, cells in enumerate(table.cells.tolist()) if _is_filled(cells)]
    end = len(rows)
    while end:
        first, *rest = filter(None, map(text_of, table.cells[rows[end - 1]]))
        is_note = (len(words(first)) > 2 or ":" in first) and first[0].isalpha() and not any(map(_has_digit, rest))
        if not (is_note or (is_total(first) and len(first) > 3)):
            break
        end -= 1
    if not end:
        raise InputError(f"{table.origin} has no {what} below its header. Give a row for each.")
    if end < len(rows):
        message = f"{table.place(rows[end])} and any below it are a total or notes, and are not among the {what}."
        warnings.warn(message, DataWarning, stacklevel=5)
    return table.take(np.array(rows[:end]))


def _is_filled(cells: list[Any]) -> bool:
    return isinstance(cells[0], float) or any(map(text_of, cells))


def _has_digit(text: str) -> bool:
    return any(map(str.isdecimal, text))


def in_years(days: Dates) -> Float[np.ndarray, " person"]:
    """The start of each day as a year and a fraction of it; NaN for NaT."""
    year = days.astype("datetime64[Y]")
    day = np.timedelta64(1, "D")
    length = ((year + 1).astype(days.dtype) - year.astype(days.dtype)) / day
    return 1970 + year.astype(int) + (days - year) / day / length


def birthdays(births: Dates, year: int) -> Float[np.ndarray, " person"]:
    """The birthdays in a year, as `in_years` gives them. In a common year that of 29 February is 1 March."""
    month = births.astype("datetime64[M]")
    return in_years(np.datetime64(f"{year:04}-01") + (month - births.astype("datetime64[Y]")) + (births - month))
