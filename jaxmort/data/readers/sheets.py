"""Workbooks with a sheet for each year or period, which are one table."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from jaxmort.data.ranges import listing
from jaxmort.data.tables.records import Records
from jaxmort.data.tables.vocabulary import key


def joined_by_year(sheets: list[Records], origin: str) -> list[Records]:
    """The sheets, with those joined that are each of another year and otherwise alike."""
    groups = defaultdict(list)
    for sheet in sheets:
        name = _without_year(sheet.table.sheet)
        groups[key(name), sheet.caption_sex, sheet.measure, frozenset(_columns(sheet))].append(sheet)
    found = []
    for group in groups.values():
        years = [year for sheet in group for year in sheet.labels("year")]
        is_series = len(set(years)) == len(years) == len(group) > 1
        found += [_joined(group, years, origin)] if is_series else group
    return found


def _without_year(name: str) -> str:
    return re.sub(r"\d+", "", name).strip(" -_/.")


def _columns(sheet: Records) -> dict[object, int]:
    """The columns that are read, by what they hold."""
    values = (((value.measure, value.sex, value.across, value.per), value.column) for value in sheet.layout.values)
    return dict([*sheet.layout.keys.items(), *values])


def _joined(group: list[Records], years: list[str], origin: str) -> Records:
    """In the columns of the first sheet. Those that are not read are matched by name, or else by place."""
    first = group[0]
    names = list(first.table.names)
    blocks = []
    for sheet in group:
        own = sheet.table
        places = {column: column for column in range(min(len(names), len(own.names)))}
        places |= {column: own.names.index(name) for column, name in enumerate(names) if name and name in own.names}
        places |= {column: _columns(sheet)[held] for held, column in _columns(first).items()}
        block = np.full((len(own.cells), len(names)), "", dtype=object)
        block[:, list(places)] = own.cells[:, list(places.values())]
        blocks.append(block)
        for column, place in places.items():
            names[column] = names[column] or own.names[place]
    notes = [note for sheet in group for note in sheet.table.notes if "was taken to be of" not in note]
    table = replace(
        first.table,
        origin=origin,
        sheet=_without_year(first.table.sheet) or "each year",
        names=tuple(names),
        cells=np.vstack(blocks),
        lines=np.concatenate([sheet.table.lines for sheet in group]),
        notes=(*notes, f"The sheets for {listing(years)} were joined."),
    )
    return replace(first, table=table)
