"""WHO's mortality database, whose columns are numbered age groups, and the exports of its portal."""

from dataclasses import replace

import numpy as np

from jaxmort.data.ranges import label
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.records import matching
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import text_of

# The first ages of columns 2 to 25. Column 1 is the total, and 26 the unknown age.
_STARTS = np.array([0, 1, 2, 3, 4, *range(5, 100, 5)])
_SEXES = {"1": "male", "2": "female", "9": "unknown"}
_ALL_CAUSES = ("AAA", "1000", "A000", "B00", "B000", "CH00")
_MEASURES = {"deaths": "Deaths", "pop": "Mid-year population"}


def tidy(table: Table, options: Options) -> Table:
    """A row for each age group. An empty column belongs to the group before it, which is what `Frmat` records."""
    keys = table.keys
    if {"agegroupcode", "number"} <= set(keys) and any("causespecificdeaths" in name for name in keys):
        return replace(table, publisher="WHO", roles={"deaths": "Number"})
    stem = next((stem for stem in _MEASURES if f"{stem}26" in keys), None)
    if stem is None or not {"country", "year", "sex", "frmat", *(f"{stem}{n}" for n in range(1, 26))} <= set(keys):
        return table
    table, notes = _of_cause(table, options)
    values = table.numbers([keys.index(f"{stem}{n}") for n in range(1, 27)], options.decimal)
    kept = [keys.index(name) for name in ("year", "sex", "list", "cause") if name in keys]
    places = [keys.index(name) for name in ("country", "admin1", "subdiv") if name in keys]
    rows = []
    for row, (cells, counts) in enumerate(zip(table.cells, values, strict=True)):
        place = "-".join(code.removesuffix(".0") for code in map(text_of, cells[places]) if code)
        sex = text_of(cells[keys.index("sex")])
        known = np.isfinite(counts[1:25])
        ages = map(label, _STARTS[known], np.diff(_STARTS[known], append=np.inf))
        # Format 09 has a total only, and so no value at any age.
        groups = list(zip(ages, counts[1:25][known].tolist(), strict=True)) if known.sum() > 1 else []
        if groups and counts[25] > 0:
            groups.append(("unknown", float(counts[25])))
        rows += [(row, place, *cells[kept], _SEXES.get(sex.removesuffix(".0"), sex), *group) for group in groups]
    names = ("Country", *(table.names[column] for column in kept), "Sex name", "Age", _MEASURES[stem])
    return table.remade(names, rows, publisher="WHO", roles={"sex": "Sex name"}, notes=(*table.notes, *notes))


def _of_cause(table: Table, options: Options) -> tuple[Table, list[str]]:
    if "cause" not in table.keys:
        return table, []
    column = table.keys.index("cause")
    asked = [value for name, value in options.where.items() if table.find(name) == column]
    if asked:
        return table.take(matching(table, column, asked[0], "--where")), []
    codes, causes = table.distinct(column)
    is_whole = np.array([cause.upper() in _ALL_CAUSES for cause in causes])
    if is_whole.all() or not is_whole.any():
        return table, []
    return table.take(is_whole[codes]), ["Deaths of all causes were read. For one cause, give --where Cause=CODE."]
