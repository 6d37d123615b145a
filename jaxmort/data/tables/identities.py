"""A life table among the columns of a table, known by the identities between them and not by their headings.

    d(x) = l(x) - l(x+n) = q(x) l(x)          n p(x) <= e(x) - p(x) e(x+n) <= n, with p = 1 - q

T and L, and the commutation columns N and D or M and C, are tied as l and d are, but have no q.
"""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from jaxmort.data.tables.labels import parse_age
from jaxmort.data.tables.numerals import number_or_nan
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import text_of

ByAge = Float[np.ndarray, " age"]

_ROWS = 3000
"""The first life table is looked for in so many first rows."""
_FEWEST_AGES = 5
_TOLERANCE = 0.005
"""Of sums over age, in which rounding cancels. It tells q from m, and l from L."""
_ROUNDING = 0.11
"""Of life expectancies with one decimal."""


@dataclass
class Identities:
    """What the numbers show: the `measures` of columns, and for each of those the column of its `survivors`.

    `falling` never rise with age, as no death rate does. `decimal` is the mark, if only one gives the identities.
    """

    measures: dict[int, str] = field(default_factory=dict)
    survivors: dict[int, int] = field(default_factory=dict)
    falling: set[int] = field(default_factory=set)
    decimal: str | None = None


def find_identities(table: Table, keys: dict[str, int], columns: list[int], observed: set[int]) -> Identities:
    """Among some columns, in the rows of the first year, sex and population. Those `observed` are no survivors."""
    rows, ages = _first_table(table, keys)
    if len(rows) < _FEWEST_AGES:
        return Identities()
    cells = table.cells[np.ix_(rows, columns)]
    found = {}
    marks = (".", ",") if table.delimiter else (".",)
    for decimal in marks:
        numbers = np.frompyfunc(number_or_nan, 2, 1)(cells, decimal).astype(float)
        whole = {column: own for column, own in zip(columns, numbers.T, strict=True) if np.isfinite(own[:-1]).all()}
        found[decimal] = _among(whole, np.diff(ages), observed)
    counts = {decimal: len(own.measures) for decimal, own in found.items()}
    best = max(counts, key=counts.__getitem__)
    found[best].decimal = best if len(set(counts.values())) > 1 else None
    return found[best]


def _first_table(table: Table, keys: dict[str, int]) -> tuple[list[int], np.ndarray]:
    """In order of age, the rows that have the other labels of the first. Of two rows for an age the last counts."""
    others = [column for role, column in keys.items() if role in ("year", "sex", "population")]
    rows: dict[int, int] = {}
    first = None
    for row, (label, *own) in enumerate(table.cells[:_ROWS, [keys["age"], *others]].tolist()):
        age = parse_age(text_of(label))
        if age is None or any(cell and cell != given for cell, given in zip(own, first or own, strict=True)):
            continue
        if age.start in rows and len(rows) > 2 * _FEWEST_AGES:
            break  # Another table begins.
        first = first or own
        rows[age.start] = row
    ages = sorted(rows)
    # Many tables thin out among the oldest.
    return [rows[age] for age in ages if age <= 100], np.array([age for age in ages if age <= 100])


def _among(columns: dict[int, ByAge], widths: np.ndarray, observed: set[int]) -> Identities:
    found = Identities()
    found.falling = {c for c, own in columns.items() if np.all(np.diff(own) <= 0) and own[0] > own[-1] >= 0}
    for column in sorted(found.falling):
        alive = columns[column]
        others = {other: own for other, own in columns.items() if other != column}
        differences = [other for other, own in others.items() if _misfit(own, alive) < _TOLERANCE]
        if differences:
            for other in (column, *differences):
                found.measures.setdefault(other, "derived")
        if column in observed:
            continue
        misfits = {
            other: min(_misfit(own * alive / 10**power, alive) for power in range(6)) for other, own in others.items()
        }
        probability = min(misfits, key=misfits.__getitem__, default=column)
        own = {probability: "qx"} if misfits.get(probability, 1) < _TOLERANCE else {}
        own |= {other: "ex" for other, values in others.items() if _is_expectancy(values, alive, widths)}
        if "qx" in own.values() or (differences and (own or np.log10(alive[0]) % 1 == 0)):
            found.measures |= own | {column: "lx"}
            found.survivors |= dict.fromkeys([*own, column], column)
    return found


def _misfit(dying: ByAge, alive: ByAge) -> float:
    """How far the deaths since the first age are from the fall in the survivors, as a share of the whole fall."""
    fall = alive[0] - alive[1:]
    return float(np.max(np.abs(np.cumsum(dying[:-1]) - fall)) / fall[-1])


def _is_expectancy(remaining: ByAge, alive: ByAge, widths: np.ndarray) -> bool:
    with np.errstate(invalid="ignore", divide="ignore"):
        surviving = alive[1:] / alive[:-1]
    lived = remaining[:-1] - surviving * remaining[1:]
    return bool(np.mean((widths * surviving - _ROUNDING <= lived) & (lived <= widths + _ROUNDING)) > 0.9)
