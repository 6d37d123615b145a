"""A table of raw cells under a header."""

import shlex
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmort.data import limits
from jaxmort.data.ranges import printable
from jaxmort.data.tables.headings import LEVEL
from jaxmort.data.tables.numerals import decimal_mark, parse_numbers
from jaxmort.data.tables.vocabulary import key, text_of
from jaxmort.errors import InputError

HEAD = 100
"""The header must be among this many rows."""

_SHOWN = "The first rows, as read:"
Rows = Sequence[Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Table:
    """Cells are text or floats, and None where a line ended early. `lines` numbers the rows for messages.

    `delimiter` is " " for columns aligned with spaces, and "" where cells had their own types. `decimal` is
    the decimal mark of a table that came whole, with its numbers parsed. `positions` numbers the columns as the file
    does, if that is not 1, 2, ...; a column that the file lacks has 0.

    A `publisher`'s reader may add what the cells do not say: the columns for some `roles`, the column of `parts` to
    sum, the `date` of populations and the `unit` of counts.
    """

    origin: str
    names: tuple[str, ...]
    cells: np.ndarray
    lines: np.ndarray
    title: str = ""
    sheet: str = ""
    file_name: str = ""
    subject: str = ""
    delimiter: str = ""
    decimal: str | None = None
    assumed_header: bool = False
    notes: tuple[str, ...] = ()
    publisher: str = ""
    roles: Mapping[str, str] = field(default_factory=dict)
    parts: str = ""
    date: str | None = None
    unit: float = 1
    positions: tuple[int, ...] = ()

    @property
    def keys(self) -> list[str]:
        """The names without case and spacing."""
        return [key(name) for name in self.names]

    @property
    def numbering(self) -> tuple[int, ...]:
        """The number of each column in the user's file."""
        return self.positions if len(self.positions) == len(self.names) else tuple(range(1, len(self.names) + 1))

    def handle(self, column: int, value: str | None = None) -> str:
        """A column as it is typed in an option, or with a value as in --where: by name, or by number if it has none."""
        name = printable(self.names[column].split(LEVEL)[-1])
        is_plain = name and len(self._named(name)) == 1 and "=" not in name and len(name) < 40
        text = name if is_plain else str(self.numbering[column])
        return shlex.quote(text) if value is None else f"'{text}={printable(value[:60])}'"

    def keeping(self, columns: list[int]) -> "Table":
        """Some of the columns."""
        names = tuple(self.names[column] for column in columns)
        positions = tuple(self.numbering[column] for column in columns)
        return replace(self, names=names, cells=self.cells[:, columns], positions=positions)

    def refusal(self, message: str) -> InputError:
        """An error that shows the first rows."""
        guessed = [note for note in self.notes if "--encoding" in note and _SHOWN not in message]
        return refusal(" ".join([message, *guessed]), [self.names, *self.cells[:3].tolist()])

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Add the first rows to the errors of reading this table."""
        try:
            yield
        except InputError as error:
            raise self.refusal(str(error)) from None

    def numbers(self, columns: list[int], decimal: str | None) -> Float[np.ndarray, "row column"]:
        """Some columns as numbers, NaN where missing."""
        cells = self.cells[:, columns]
        cells[np.equal(cells, None)] = ""  # type: ignore[call-overload]
        decimal = decimal or decimal_mark(self.cells, columns, [], self.origin, self.delimiter)
        places = (partial(self.place, column=column) for column in columns)
        return np.column_stack(
            [parse_numbers(own, decimal, at, Counter()) for own, at in zip(cells.T, places, strict=True)]
        )

    def relabelled(self, column: int, change: Callable[[str], str]) -> "Table":
        """The table with each label of a column changed."""
        codes, labels = self.distinct(column)
        cells = self.cells.copy()
        cells[:, column] = np.array([change(label) for label in labels], dtype=object)[codes]
        return replace(self, cells=cells)

    def remade(self, names: Sequence[str], rows: Rows, **details: Any) -> "Table":
        """A table of other rows. Each begins with the index of the row that it comes from."""
        cells = np.array(rows, dtype=object).reshape(len(rows), len(names) + 1)
        return replace(
            self, names=tuple(names), cells=cells[:, 1:], lines=self.lines[cells[:, 0].astype(int)], **details
        )

    def place(self, row: int, column: int | None = None) -> str:
        """Where a row or a cell is, for a message."""
        where = f"{self.origin}, {'line' if self.delimiter else 'row'} {self.lines[row]}"
        return where if column is None else f"{where}, column {self.names[column] or self.numbering[column]!r}"

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows."""
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def _named(self, name: str) -> list[int]:
        """The columns of a name: exactly, or without regard to case and spacing, or in one row of their headings."""
        exact = [column for column, own in enumerate(self.names) if own == name]
        if exact or not key(name):
            return exact
        alike = [column for column, own in enumerate(self.names) if key(own) == key(name)]
        return alike or [c for c, own in enumerate(self.names) if key(name) in map(key, own.split(LEVEL))]

    def numbered(self, name: str) -> int | None:
        """The column that has this number in the file."""
        return self.numbering.index(int(name)) if name.isdecimal() and int(name) in set(self.numbering) - {0} else None

    def find(self, name: str) -> int | None:
        """The column of this name, or else of this number from 1."""
        found = self._named(name)
        if len(found) > 1:
            raise InputError(f"{self.origin} has {len(found)} columns named {name!r}. Give the column's number.")
        return found[0] if found else self.numbered(name)

    def distinct(self, column: int) -> tuple[np.ndarray, list[str]]:
        """The distinct cells of a column as text, and for each row which of them it holds."""
        cells = self.cells[:, column].tolist()
        labels: dict[str, int] = {}
        codes = {cell: labels.setdefault(text_of(cell), len(labels)) for cell in dict.fromkeys(cells)}
        return np.fromiter(map(codes.__getitem__, cells), np.intp, len(cells)), list(labels)


def refusal(message: str, rows: Rows) -> InputError:
    """An error that ends with the first rows, split into cells as they were read."""
    lines = [printable(" | ".join(text_of(cell)[:30] for cell in row[:20]))[:110] for row in rows[:HEAD] if any(row)]
    return InputError("\n  ".join([f"{message} {_SHOWN}", *lines[:4]]) if lines and _SHOWN not in message else message)


def check_size(cells: int, origin: str) -> None:
    """Refuse a table of too many cells."""
    limits.within(cells, limits.MAX_TABLE_CELLS, f"The number of cells in {origin}", "Split it, or keep fewer columns.")
