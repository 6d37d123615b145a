"""Statistics Canada's tables: whole, or as displayed. English or French."""

import re
from dataclasses import replace

import numpy as np

from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import KEYS, key

DISPLAYED = re.compile(r"\btable(au)?\s?: \d\d-\d\d-\d{4}", re.I)
_FOOTNOTES = re.compile(r"(?<! to)(?<! [aà])(?<!under)( \d{1,2})+$", re.I)
_AFFIXES = re.compile(r"^[aâ]ge\D*?, |, (place of residence|lieu de r.sidence)$", re.I)
_SUMMARY = re.compile(r"(median|average) age|[aâ]ge (m.dian|moyen)", re.I)
_BOOKKEEPING = re.compile(
    r"dguid|uomid|scalarid|identificateur.*|vector|vecteur|coordinate|coordonnees?|statu[st]|symbole?|termin(ated|e)|"
    r"decimale?s"
)
_SCALES = {"units": 1, "unites": 1, "thousands": 1000, "milliers": 1000}


def bare_label(label: str) -> str:
    """Labels repeat their variable's name and end with the numbers of footnotes."""
    return _AFFIXES.sub("", _FOOTNOTES.sub("", label))


def tidy(table: Table, options: Options) -> Table:
    """A whole table states its scale in each row. Mean and median ages stand among the age groups."""
    if "dguid" in table.keys:
        kept = [column for column, name in enumerate(table.keys) if not _BOOKKEEPING.fullmatch(name)]
        table = table.keeping(kept)
    elif not DISPLAYED.search(table.title):
        return table
    for column, name in enumerate(table.keys):
        if name in ("scalarfactor", "facteurscalaire"):
            units = {_SCALES.get(key(text)) for text in table.distinct(column)[1] if text}
            if len(units) != 1 or None in units:
                raise table.refusal(f"{table.origin} has several or unusual scalar factors. Download units only.")
            table = replace(table, unit=units.pop() or 1)
        elif name in KEYS["age"] + KEYS["population"]:
            table = table.relabelled(column, bare_label)
            codes, labels = table.distinct(column)
            table = table.take(np.array([not _SUMMARY.match(text) for text in labels])[codes])
        elif name in KEYS["measure"]:
            table = replace(table, roles={"measure": table.names[column], **table.roles})
    return replace(table, publisher="Statistics Canada")
