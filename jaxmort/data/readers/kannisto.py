"""The Lexis triangles of the Kannisto-Thatcher database on old-age mortality."""

from dataclasses import replace

import numpy as np

from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import key
from jaxmort.errors import InputError


def tidy(table: Table, options: Options) -> Table:
    """Deaths are summed. The population of triangle 2 is that of 1 January; that of triangle 1 counts birthdays."""
    keys = table.keys
    if not {"year", "age", "triangle", "population", "deaths"} <= set(keys):
        return table
    if "triangle" in map(key, options.where):
        raise InputError(
            f"A triangle of {table.origin} holds half of a year's deaths. Leave out --where: both are read."
        )
    codes, labels = table.distinct(keys.index("triangle"))
    if not {"1", "2"} <= set(labels):
        raise table.refusal(f"{table.origin} lacks triangle 1 or 2, and so half of the deaths. Give the whole file.")
    cells = np.where((table.cells == "-1") | (table.cells == -1), "", table.cells)  # The mark for a missing value.
    cells[codes == labels.index("1"), keys.index("population")] = 0.0
    return replace(table, cells=cells, publisher="the Kannisto-Thatcher database", parts="triangle", date="january")
