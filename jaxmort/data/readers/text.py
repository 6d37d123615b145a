"""Tables in text files: delimited by commas, semicolons, tabs or bars, or aligned with spaces as HMD's are."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace

from jaxmort.data.readers.displayed import label_reader
from jaxmort.data.readers.files import decode
from jaxmort.data.tables.cross import unfold
from jaxmort.data.tables.header import find_header, from_rows, recognised_header
from jaxmort.data.tables.numerals import is_number
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import HEAD, Table, check_size
from jaxmort.errors import InputError

# A file with decimal commas has commas on every line too, so the rarer delimiters come first.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*$')
_CLOSING_QUOTE = re.compile(r'[^"]*"([,;\t]|$)')
_COMMENTS = ("#", "# ", "##")
"""The first two characters of a row that is a comment. A spreadsheet's `#N/A` is none."""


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
        table = _cross_table(text, head, origin, options) or _plain_table(text, head, origin, options)
    except csv.Error as error:
        raise InputError(f"{origin} cannot be split into fields: {error}. Look for a quote left open.") from error
    return replace(table, notes=notes)


def _cross_table(text: str, head: list[str], origin: str, options: Options) -> Table | None:
    """The table, if it is one that a publisher's database displays, with variables across the top and down the side."""
    read_label = label_reader("\n".join(head[:10])[:2000], options)
    if read_label is None:
        return None

    def count_numbers(delimiter: str) -> int:
        return sum(is_number(cell) for line in head for cell in _split(line, delimiter))

    delimiter = max(_DELIMITERS[:-1], key=count_numbers)
    check_size(text.count(delimiter), origin)
    rows = [_split(line, delimiter) for line in text.split("\n")]
    return unfold(rows, origin, read_label, delimiter=delimiter)


def _plain_table(text: str, head: list[str], origin: str, options: Options) -> Table:
    """The header is looked for in the `head`, and all lines below it are split in the same way."""
    delimiter, head_rows = _delimiter(head, options)
    header = find_header(head_rows, options.columns, origin, in_cells=delimiter != " ")
    if delimiter == " ":
        header = replace(header, title=" ".join(line.strip() for line in head[: header.top]))
        if header.names[0] == "#":  # As numpy.savetxt writes a header.
            header = replace(header, names=header.names[1:])
    above = "".join(f"{line}\n" for line in head[: header.start])
    body = text[len(above) :]
    first_line = above.count("\n") + 1
    width = len(header.names)
    check_size(body.count("\n") * width, origin)

    if delimiter == " ":
        numbered = _spaced_rows(body, first_line, width, origin)
    else:
        numbered = _delimited_rows(body, first_line, width, origin, delimiter)
    rows = []
    lines = []
    for line, row in numbered:
        if any(row) and row[0][:2] not in _COMMENTS:
            rows.append(tuple(row))  # The garbage collector would visit lists again and again, doubling the time.
            lines.append(line)
    return from_rows(header, rows, lines, origin, delimiter=delimiter)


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
        rows = [_split(line, delimiter) for line in head]
        splits[delimiter] = rows
        counts[delimiter] = sum(len(row) > 1 for row in rows)
        index = recognised_header(rows, options.columns)
        if index is not None and any(len(row) > 1 for row in rows[index + 1 :]):
            return delimiter, rows
    delimiter = next(delimiter for delimiter in counts if 2 * counts[delimiter] >= max(counts.values()))
    return delimiter, splits[delimiter]


def _delimited_rows(
    body: str, first_line: int, width: int, origin: str, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """The fields of each row, after the number of the line on which it ends."""
    check_size(body.count(delimiter), origin)
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)
    start = first_line
    for row in reader:
        end = first_line + reader.line_num - 1
        if end > start and any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
            raise InputError(f"{origin}, line {start} opens a quote that swallows the lines below. Close or remove it.")
        yield end, row
        start = end + 1


def _spaced_rows(body: str, first_line: int, width: int, origin: str) -> Iterator[tuple[int, list[str]]]:
    """The fields of each line, after its number. If labels hold spaces, as `90 and over` does, only wide gaps count."""
    for number, line in enumerate(body.split("\n"), first_line):
        if len(line) >= 1_000_000:
            raise InputError(f"{origin} has a line of over a million characters. Check that it is a table.")
        fields = _split(line, " ")
        if len(fields) > width:
            by_wide_gaps = re.split(r"\s{2,}|\t", line.strip())
            fields = by_wide_gaps if len(by_wide_gaps) == width else fields
        yield number, fields
