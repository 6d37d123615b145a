"""Tables in the sheets of Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from jaxmort.data import limits
from jaxmort.data.readers.displayed import label_reader
from jaxmort.data.readers.files import ZIP, opening
from jaxmort.data.readers.objects import cell_of
from jaxmort.data.tables.cross import unfold
from jaxmort.data.tables.header import find_header, from_rows
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table, check_size
from jaxmort.errors import InputError

MAGIC = (ZIP, b"\xd0\xcf\x11\xe0")


def read_workbook(content: bytes, origin: str, options: Options) -> dict[str, Callable[[], Table]]:
    """For each sheet, a function that reads its table."""
    from python_calamine import CalamineWorkbook

    if content.startswith(ZIP):
        _check_extent(content, origin)
    book = _guarded(origin, partial(CalamineWorkbook.from_filelike, io.BytesIO(content)))

    def read_sheet(name: str) -> Table:
        place = f"{origin}, sheet {name!r}"
        sheet = _guarded(place, partial(book.get_sheet_by_name, name, load_merged_cells=False))
        check_size(sheet.height * sheet.width, place)
        rows = [[cell_of(cell) for cell in row] for row in _guarded(place, sheet.to_python)]
        first, left = (index + 1 for index in sheet.start or (0, 0))
        read_label = label_reader(" ".join([name, *(str(row[0]) for row in rows[:10] if row)]), options)
        cross = unfold(rows, place, read_label, sheet=name) if read_label else None
        if cross:
            return replace(cross, lines=cross.lines + first - 1)
        header = find_header(rows, options.columns, place)
        lines = range(first + header.start, first + len(rows))
        positions = tuple(range(left, left + len(header.names)))
        return from_rows(header, rows[header.start :], lines, place, sheet=name, positions=positions)

    return {name: partial(read_sheet, name) for name in book.sheet_names}


def _guarded(origin: str, call: Callable[[], Any]) -> Any:
    try:
        return call()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic of the Rust parser is no Exception.
        raise InputError(f"Cannot read {origin} as a workbook: {error}. Save it again as .xlsx or CSV.") from error


def _check_extent(content: bytes, origin: str) -> None:
    """The parser allocates the whole rectangle around a sheet's cells, so measure that first."""
    with opening(origin), zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(info.file_size for info in archive.infolist())
        limits.within(size, limits.MAX_FILE_BYTES, f"The unpacked size of {origin} in bytes", "Keep fewer sheets.")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                check_size(_extent(archive.read(name)), origin)


def _extent(sheet: bytes) -> int:
    """Rows x columns, up to the last cell with content. A cell that is only formatted closes its tag at once."""
    rows = 0
    letters = set()
    for match in re.finditer(rb' r="([A-Z]{1,3})(\d{1,9})"[^>/]*>', sheet):
        letters.add(match[1])
        rows = max(rows, int(match[2]))
    return rows * max(map(_column_number, letters), default=0)


def _column_number(letters: bytes) -> int:
    """A is 1, Z is 26, and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
