"""Destatis GENESIS: tables as displayed, and flat files with German or English headings."""

import re
from dataclasses import replace

import numpy as np

from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import FLAT_FILES, key, text_of, words

DISPLAYED = re.compile(r"genesis-tab|(^|\b(tabelle|table): )\d{5}-\d{2}", re.I)
_LABEL = re.compile(r"(\d+)(?:auspraegung|variableattribute)label")
_PLACES = ("deutschland", "germany", "bundeslander", "lander", "kreise")


def tidy(table: Table, options: Options) -> Table:
    """A dash is an exact zero. A flat file names each variable in a column beside that of its labels."""
    if set(FLAT_FILES) & set(table.keys):
        table = _flat(table)
    elif not (DISPLAYED.search(table.title) or DISPLAYED.search(table.sheet)):
        return table
    dashes = table.cells == "-"
    if dashes.any():
        note = f"Dashes in {table.origin} were read as zeros, which is what they mean in GENESIS."
        table = replace(table, cells=np.where(dashes, "0", table.cells), notes=(*table.notes, note))
    return replace(table, publisher="Destatis")


def _heading_for(variable: str) -> str:
    said = words(variable) or ("",)
    if said[0] in _PLACES:
        return "Region"
    return "Age" if said[0].startswith(("alter", "age")) else variable


def _flat(table: Table) -> Table:
    names = {}
    keys = table.keys
    first = [text_of(cell) for cell in table.cells[0]]
    for column, name in enumerate(keys):
        parts = table.names[column].split("__")  # A column of values is headed code__name__unit.
        if _LABEL.fullmatch(name) and column >= 2:
            names[column] = _heading_for(first[column - 2])
        elif len(parts) == 3 and key(parts[2]) != "q":
            unit = "" if key(parts[2]) in ("anzahl", "number", "ziffer") else f" ({parts[2]})"
            names[column] = re.sub(r"(?<=[aou])e(?=l)", "", parts[1]) + unit  # Umlauts are spelled out.
        elif name in ("zeit", "time", "value", "valueunit", "valuevariablelabel"):
            names[column] = "Measure" if name == "valuevariablelabel" else table.names[column]
    table = replace(table.keeping(list(names)), names=tuple(names.values()), title="")
    if "valueunit" in table.keys and "1000" in table.distinct(table.keys.index("valueunit"))[1]:
        table = replace(table, title="in thousands")
    return table
