"""Tables in text files: delimited by commas, semicolons, tabs or bars, or aligned with spaces as HMD's are."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxmort.data.readers.displayed import label_reader
from jaxmort.data.readers.files import decode
from jaxmort.data.tables.aligned import aligned_cells
from jaxmort.data.tables.cross import unfold
from jaxmort.data.tables.header import Header, find_header, from_rows, recognised_header
from jaxmort.data.tables.numerals import is_number
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import HEAD, Table, check_size
from jaxmort.errors import InputError

# A file with decimal commas has commas on every line too, so the rarer delimiters come first.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_BLOCK = 1 << 16
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_CLOSING_QUOTE = re.compile(r'[^"]*"([,;\t]|$)')
_HMD_HEADS = (("Year", "Age", "Female"), ("Year", "Age", "mx"))


def read_text(content: bytes, origin: str, options: Options) -> Table:
    """The table in a text file."""
    text, notes = decode(content, origin, options.encoding)
    head = _head(text)
    if not text or text.isspace():
        raise InputError(f"{origin} is empty. It needs a header, and values by year and age.")
    if text[:1000].lstrip().lower().startswith(("<!doctype", "<html", "<?xml", "{", "[{")):
        raise InputError(
            f"{origin} is a web page, XML or JSON, not a table. If it is a download, the site may have sent its "
            "login page instead. Save the table as CSV."
        )
    try:
        plain = label_reader("\n".join(head[:10])[:2000], options)
        if plain:
            mark = max(_DELIMITERS[:-1], key=lambda d: sum(is_number(c) for line in head for c in _split(line, d)))
            check_size(text.count(mark), origin)
            rows = [_split(line, mark) for line in text.split("\n")]
            cross = unfold(rows, origin, plain, delimiter=mark, notes=notes)
            if cross:
                return cross
        delimiter, rows = _delimiter(head, options)
        header = find_header(rows, options.columns, origin, in_cells=delimiter != " ")
        if delimiter == " ":
            header = replace(header, title=" ".join(line.strip() for line in head[: header.top]))
            if header.names[0] == "#":  # As numpy.savetxt writes a header.
                header = replace(header, names=header.names[1:])
        body = text[sum(len(line) + 1 for line in head[: header.start]) :]
        header = replace(header, start=sum(line.count("\n") + 1 for line in head[: header.start]))
        is_hmd = delimiter == " " and header.names[:3] in _HMD_HEADS and options.decimal != ","
        if is_hmd and (cells := aligned_cells(body, len(header.names))) is not None:
            lines = np.arange(len(cells)) + header.start + 1
            table = Table(
                origin,
                header.names,
                cells,
                lines,
                header.title,
                delimiter=" ",
                decimal=".",
                assumed_header=header.assumed,
            )
        else:
            table = _delimited(body, header, origin, delimiter)
    except csv.Error as error:
        raise InputError(f"{origin} cannot be split into fields: {error}. Look for a quote left open.") from error
    return replace(table, notes=notes)


def _head(text: str) -> list[str]:
    """The first rows. A heading in quotes may go on in the next lines."""
    rows: list[str] = []
    lines = text[:200_000].split("\n", 2 * HEAD)[: 2 * HEAD]
    while lines and len(rows) < HEAD:
        row = lines.pop(0)
        while row.count('"') % 2 and _OPEN_QUOTE.search(row):
            closing = next((at for at, line in enumerate(lines[:5]) if '"' in line), None)
            if closing is None or not _CLOSING_QUOTE.match(lines[closing]):
                break
            row = "\n".join([row, *lines[: closing + 1]])
            del lines[: closing + 1]
        rows.append(row)
    return rows


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        line = line.replace("\t", " ").strip() if delimiter == " " else line
        return next(csv.reader([line.replace("\n", " ")], delimiter=delimiter, skipinitialspace=True), [])
    return line.split() if delimiter == " " else line.split(delimiter)


def _delimiter(head: list[str], options: Options) -> tuple[str, list[list[str]]]:
    """The delimiter under which a header appears, or else the first that splits most lines."""
    splits: dict[str, list[list[str]]] = {}
    counts: dict[str, int] = {}
    for delimiter in _DELIMITERS:
        if delimiter != " " and sum(delimiter in line for line in head) < min(2, sum(map(bool, head))):
            continue
        is_unspaced = 2 * sum(len(line.split()) > 1 for line in head) < max(counts.values(), default=0)
        if delimiter == " " and (is_unspaced or counts.get(";", 0) > 0.9 * sum(map(bool, head))):
            continue
        splits[delimiter] = rows = [_split(line, delimiter) for line in head]
        counts[delimiter] = sum(len(row) > 1 for row in rows)
        index = recognised_header(rows, options.columns)
        if index is not None and any(len(row) > 1 for row in rows[index + 1 :]):
            return delimiter, rows
    delimiter = next(delimiter for delimiter in counts if 2 * counts[delimiter] >= max(counts.values()))
    return delimiter, splits[delimiter]


def _delimited(body: str, header: Header, origin: str, delimiter: str) -> Table:
    width = len(header.names)
    check_size(body.count("\n") * width, origin)
    cells = _regular(body, width, delimiter)
    if cells is not None:
        numbers = np.arange(len(cells)) + header.start + 1
        return Table(
            origin, header.names, cells, numbers, header.title, delimiter=delimiter, assumed_header=header.assumed
        )
    rows = []
    lines = []
    numbered: Iterable[tuple[int, list[str]]]
    if delimiter == " ":
        if re.search(r"(?m)^.{1000000}", body):
            raise InputError(f"{origin} has a line of over a million characters. Check that it is a table.")
        numbered = ((number, _spaced(line, width)) for number, line in enumerate(body.split("\n"), 1))
    else:
        check_size(body.count(delimiter), origin)
        reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
        numbered = ((reader.line_num, row) for row in reader)
    previous = 0
    for number, row in numbered:
        if number > previous + 1 and any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
            line = header.start + previous + 1
            raise InputError(f"{origin}, line {line} opens a quote that swallows the lines below. Close or remove it.")
        previous = number
        if any(row) and row[0][:2] not in ("#", "# ", "##"):
            rows.append(row)
            lines.append(header.start + number)
    return from_rows(header, rows, lines, origin, delimiter=delimiter)


def _regular(body: str, width: int, delimiter: str) -> np.ndarray | None:
    """The cells of plain lines that all have `width` fields, split in blocks that fit the processor's cache."""
    if delimiter == " " or width < 2 or '"' in body or "#" in body or not body.endswith("\n"):
        return None
    cells = np.empty((width, body.count("\n")), dtype=object).T
    start = row = 0
    while start < len(body):
        block = body[start : body.find("\n", start + _BLOCK) + 1 or len(body)]
        lines = block.count("\n")
        fields = block.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
        is_even = len(fields) == lines * (width + 1) + 1 and fields[width :: width + 1].count("\n") == lines
        if not is_even or any(
            odd in f"\n{block}" for odd in (f"{delimiter} ", "\n ", f"\n{delimiter * (width - 1)}\n")
        ):
            return None
        for column in range(width):
            own = fields[column : -1 : width + 1]
            # A label is stored once a block, which saves memory and the time to fetch it.
            cells[row : row + lines, column] = list(map(dict(zip(own, own, strict=True)).__getitem__, own))
        start = start + len(block)
        row = row + lines
    return cells


def _spaced(line: str, width: int) -> list[str]:
    """Wide gaps alone separate the fields of a line whose labels hold spaces, as `90 and over` does."""
    fields = _split(line, " ")
    if len(fields) > width and len(wide := re.split(r"\s{2,}|\t", line.strip())) == width:
        return wide
    return fields
