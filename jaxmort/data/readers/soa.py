"""The CSV exports of the Society of Actuaries' tables, whose values are probabilities."""

import re
from dataclasses import replace

import numpy as np

from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import CORNER, key

_NAME = re.compile(r"table name:,? (.*?),? table identity", re.I)
_CONTENT = re.compile(r"content type:,? (.*?) (table|$)", re.I)


def tidy(table: Table, options: Options) -> Table:
    """Only the table's name speaks of its year and sex. Of a select table, the ultimate one below it is read."""
    name = _NAME.search(table.title)
    if not name or table.keys[0] != CORNER:
        return table
    content = _CONTENT.search(table.title)
    if content and not re.search("mortality|life table|cso|cet|adb", content[1], re.I):
        raise table.refusal(f"{table.origin} holds {content[1]!r}, and not probabilities of death. Give another table.")
    codes, labels = table.distinct(0)
    corners = np.flatnonzero(np.array([key(text) == CORNER for text in labels])[codes])
    heads = table.cells[corners[-1]] if len(corners) else table.names
    if sum(map(bool, heads)) > 2:
        raise table.refusal(f"{table.origin} has probabilities by duration or year. Give a table by age alone.")
    notes = ["The last of the file's tables was read: that of ultimate mortality."] if len(corners) else []
    last = table.take(np.arange(corners[-1] + 1 if len(corners) else 0, len(codes))).keeping([0, 1])
    return replace(last, names=("Age", "qx"), title=name[1], publisher="the SOA", notes=(*table.notes, *notes))
