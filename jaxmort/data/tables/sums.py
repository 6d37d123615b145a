"""Rows that give the same cell: parts of it, to be summed, or duplicates, to be refused with the right remedy."""

import re

import numpy as np
from jaxtyping import Float, Int

from jaxmort.data.ranges import label, listing
from jaxmort.data.tables.labels import Interval, is_total, is_unstated
from jaxmort.data.tables.numerals import is_number
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.records import Records
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import AMOUNTS, GROUPS, LIVES, NOT_COUNTS, VERSIONS, text_of, words
from jaxmort.errors import InputError

# CDC WONDER's groupings that split the people. Any other, such as cause or month, splits only their deaths.
_SPLITS_PEOPLE = re.compile(r"race|hispanic|ethnic|state|county|region|division|urban")
_WONDER_STATISTICS = re.compile(r"notes|rate|oftotal|code$")
_WHOLE = re.compile(r"(all|total|toutes|tous|alle|todas|todos|ensemble)\b")
_ROUNDING = 1e-3
"""Copies of one exposure may differ by this share. The exposures of different people differ by more in most cells."""


def summable(
    records: Records,
    table: Table,
    measure: str,
    cell: Int[np.ndarray, " row"],
    values: Float[np.ndarray, "row column"],
    axes: tuple[list[Interval], list[Interval]],
    options: Options,
    notes: list[str],
) -> Float[np.ndarray, "row column"]:
    """The values, if the rows that share a cell are its parts: by --sum, CDC WONDER's groups, or Lexis triangles."""
    layout = records.layout
    names = table.keys
    used = {*(column for role, column in layout.keys.items() if role != "source"), *(v.column for v in layout.values)}
    others = [column for column in range(len(names)) if column not in used]
    asked = [column for column in map(table.find, options.sum_over) if column is not None]
    if layout.is_wonder:
        others = [column for column in others if not _WONDER_STATISTICS.search(names[column])]
        parts = [column for column in others if _SPLITS_PEOPLE.search(names[column])]
    else:
        is_lexis = measure in ("deaths", "exposure") and np.bincount(cell).max() == 2
        lexis = ("cohort", "lexis", "triangle") if is_lexis else ()
        parts = [column for column in others if names[column] in lexis or names[column] == (table.parts or None)]
    is_rate = measure in NOT_COUNTS
    if asked and is_rate:
        raise InputError(
            f"The rates of {table.origin} cannot be summed. Give deaths and exposures, or one part with --where."
        )
    identity = cell
    parts = list(dict.fromkeys([*parts, *asked]))
    for column in parts:
        codes, labels = table.distinct(column)
        if is_rate or (len(labels) > 1 and _whole(labels)):
            break
        identity = np.unique(identity * len(labels) + codes, return_inverse=True)[1]
        if layout.is_wonder and measure != "deaths":
            # Deaths of unstated origin belong to people who are counted in the other rows.
            unstated = np.array([is_unstated(text) for text in labels])[codes]
            values = np.where(unstated[:, None] & np.isnan(values), 0.0, values)
    counts = np.bincount(identity)
    if counts.max() > 1:
        first, second = np.flatnonzero(identity == identity[np.argmax(counts[identity] > 1)])[:2]
        age = axes[0][cell[first] // len(axes[1])]
        year = axes[1][cell[first] % len(axes[1])]
        differing = [c for c in others if text_of(table.cells[first, c]) != text_of(table.cells[second, c])]
        can_sum = not (layout.is_wonder or is_rate or (measure == "deaths" and records.measures == {"deaths", "rate"}))
        remedy = _remedy(table, differing, int(counts.max()), can_sum)
        dates = (
            {text_of(date) for date in table.cells[[first, second], layout.keys["year"]]}
            if "year" in layout.keys
            else set()
        )
        if len(dates) > 1:
            remedy = f"They are of {listing(sorted(dates))}. Keep one date a year, and give deaths by whole years."
        rows = "has" if table.lines[first] == table.lines[second] else f"and {table.lines[second]} are"
        raise InputError(
            f"{table.place(first)} {rows} duplicates: both give age {label(*age[:2])} in {label(*year[:2])}. {remedy}"
        )
    notes.append(f"Rows were summed over {listing(table.names[column] for column in parts)}.")
    if (layout.is_wonder or asked) and len(set(np.bincount(cell)) - {0}) > 1:
        advice = " Export with zero and suppressed values shown, or without that grouping." if layout.is_wonder else ""
        notes.append(f"Some cells have fewer rows than others, so their sums lack some groups.{advice}")
    return _once_if_shared(table, cell, values, asked, notes) if measure != "deaths" else values


def _once_if_shared(
    table: Table,
    cell: Int[np.ndarray, " row"],
    values: Float[np.ndarray, "row column"],
    asked: list[int],
    notes: list[str],
) -> Float[np.ndarray, "row column"]:
    """Causes of death split the deaths and not the people, so each repeats the whole exposure."""
    for column in (column for column in asked if not GROUPS.search(table.keys[column])):
        group = cell
        for codes, labels in (table.distinct(other) for other in asked if other != column):
            group = np.unique(group * len(labels) + codes, return_inverse=True)[1]
        _, firsts, inverse = np.unique(group, return_index=True, return_inverse=True)
        highest = np.full((len(firsts), values.shape[1]), np.nan)
        lowest = highest.copy()
        given = np.zeros(highest.shape, int)
        np.fmax.at(highest, inverse, values)
        np.fmin.at(lowest, inverse, values)
        np.add.at(given, inverse, ~np.isnan(values))
        compared = (given > 1) & (highest > 0)
        differs = compared & (highest - lowest > _ROUNDING * highest)
        if 2 * differs.sum() >= compared.sum():
            continue
        if differs.any():
            place = table.place(firsts[differs.any(axis=1).argmax()])
            raise InputError(
                f"Every {table.names[column]} has the same exposure in most cells, but not in that of {place}. If they "
                "share their people, correct it. If they divide them, rename the column to class."
            )
        notes.append(f"Every {table.names[column]} has the same exposure, which was counted once.")
        codes = table.distinct(column)[0]
        is_first = codes == codes[firsts][inverse]
        values = np.where(is_first[:, None], highest[inverse], 0.0)
    return values


def _whole(labels: list[str]) -> str | None:
    """The label of the rows that hold the sum of the others, or the lives beside amounts."""
    phrases = {text: " ".join(words(text)) for text in labels}
    by_amounts = any(map(AMOUNTS.search, phrases.values()))
    wanted = LIVES.search if by_amounts else _WHOLE.match
    return next((text for text, phrase in phrases.items() if is_total(text) or wanted(phrase)), None)


def _remedy(table: Table, differing: list[int], most_rows: int, can_sum: bool) -> str:
    """A column that tells up to `most_rows` rows of a cell apart has about as many labels. Other numbers have more."""
    held = {column: [text for text in table.distinct(column)[1] if text] for column in differing}
    held = {c: own for c, own in held.items() if own and (len(own) <= 3 * most_rows or not is_number(own[0]))}
    if not held:
        return "Remove one, or keep each sex, population and measure in a table of its own."
    column = min(held, key=lambda column: (len(held[column]), not _whole(held[column])))
    labels = held[column]
    name = repr(table.names[column]) if table.names[column] else f"column {table.numbering[column]}"
    cause = f"They differ in {name}, which holds {listing(labels)}."
    whole = _whole(labels)
    if whole:
        return f"{cause} Keep the whole with --where {table.handle(column, whole)}."
    if not table.names[column] and {"1", "2"} == set(filter(is_number, labels)):
        choice = f"--where {table.handle(column, '2')} --sex female"
        return f"{cause} If these are sexes, choose one and name it, as in {choice}, if that is the code of females."
    if can_sum and not VERSIONS.search(table.keys[column]):
        return f"{cause} If these are parts of one population, add them up with --sum {table.handle(column)}."
    return f"{cause} Choose the one to study alone, as in --where {table.handle(column, labels[0])}."
