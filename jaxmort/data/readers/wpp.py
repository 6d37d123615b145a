"""The UN's World Population Prospects, as CSV or workbooks."""

import re
from dataclasses import replace

from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table

_SEX = re.compile(r"(?:(?<=^pop)|(?<=^death))(?=male|female|total)", re.I)
_NAMES = re.compile(r"world population prospects|population division|\bpop/db/\S*", re.I)


def tidy(table: Table, options: Options) -> Table:
    """Counts are in thousands. The publisher's name does not say that a table holds populations."""
    if {"locid", "agegrp", "time"} <= set(table.keys):
        names = tuple(_SEX.sub(" ", name) for name in table.names)
        return replace(table, names=names, publisher="the UN's World Population Prospects", unit=1000)
    if "regionsubregioncountryorarea" not in table.keys:
        return table
    return replace(table, title=_NAMES.sub("", table.title))
