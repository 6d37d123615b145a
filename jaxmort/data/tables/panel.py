"""One measure of one sex from the rows of a table, as an ages x years array."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxmort.data import limits
from jaxmort.data.ranges import listing
from jaxmort.data.tables.columns import PARSERS
from jaxmort.data.tables.labels import (
    EXTENTS,
    Interval,
    is_date,
    is_part_of_year,
    is_total,
    is_unstated,
    parse_age,
    with_extent,
)
from jaxmort.data.tables.numerals import PLAINLY_MISSING, decimal_mark, is_missing, is_number, parse_numbers
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.records import Records
from jaxmort.data.tables.sums import summable
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.value_columns import Values
from jaxmort.data.tables.vocabulary import NOT_COUNTS, SEX_WORDS, caption, key, text_of
from jaxmort.data.tables.wide import DATE_ADVICE
from jaxmort.errors import InputError

Coded = tuple[np.ndarray, list[Interval]]
"""For each row, its index into a list of ages or periods."""
_INFANCY = 20
"""The most rows that a life table gives to the days, weeks and months of the first year."""
_DASHES = {"-", "\u2013", "\u2014"}
_BLANKS = {"", *_DASHES}


@dataclass(frozen=True, eq=False)
class ValueGrid:
    """Values by the ages and periods that the table names, in order.

    `present` marks the cells that had a row, and `empty` those without one, or with a blank or a dash.
    """

    origin: str
    measure: str
    ages: list[Interval]
    years: list[Interval]
    values: np.ndarray
    present: np.ndarray
    empty: np.ndarray
    sources: np.ndarray | None = None
    publisher: str = ""


def read_panel(records: Records, measure: str, sex: str | None, options: Options, notes: list[str]) -> ValueGrid:
    """The values of one measure and sex. What was left out or assumed is added to `notes`."""
    keys = records.layout.keys
    table, columns = _of_measure(records, measure, sex)
    table, axes = _data_rows(records, _of_sex(records, table, sex, notes), notes)
    marks: Counter[str] = Counter()
    values = _numbers(records, table, columns, options, marks)
    is_blank = np.isnan(values)
    is_blank[is_blank] = [text_of(cell) in _BLANKS for cell in table.cells[:, [v.column for v in columns]][is_blank]]
    _note_marks(marks.keys() - (_BLANKS if measure == "deaths" and is_tally(values) else set()), table, notes)
    values *= _unit(records, measure, columns[0], options, notes)

    across = next((role for role in PARSERS if role not in axes), None)
    spread = {role: (codes[:, None], intervals) for role, (codes, intervals) in axes.items()}
    if across:
        spread[across] = np.arange(len(columns))[None, :], [value.across for value in columns if value.across]
    age_codes, ages = _sorted(*spread["age"])
    year_codes, years = _sorted(*spread["year"])
    size = len(ages) * len(years)
    limits.within(size, limits.MAX_CELLS, f"The number of ages x years in {table.origin}", "Keep fewer of them.")
    cells = np.broadcast_to(age_codes * len(years) + year_codes, values.shape)
    counts = np.bincount(cells.ravel(), minlength=size)
    if counts.max() > 1:
        values = summable(records, table, measure, cells[:, 0], values, (ages, years), options, notes)
    grid = np.where(counts > 0, np.bincount(cells.ravel(), values.ravel(), size), np.nan)
    shape = (len(ages), len(years))
    sources = None
    if "source" in keys:
        codes, labels = table.distinct(keys["source"])
        index = np.full(size, -1)
        index[cells] = codes[:, None]
        named = ["" if text.lower() in PLAINLY_MISSING else text for text in labels]
        sources = np.array([*named, ""])[index].reshape(shape)
    present = counts.reshape(shape) > 0
    empty = np.bincount(cells[is_blank], minlength=size).reshape(shape) == counts.reshape(shape)
    return ValueGrid(table.origin, measure, ages, years, grid.reshape(shape), present, empty, sources, table.publisher)


def is_tally(deaths: np.ndarray) -> bool:
    """Whether deaths leave their zeros out: they are whole, and many are 1, yet none is 0."""
    counts = deaths[np.isfinite(deaths)]
    ones = np.sum(counts == 1)
    return bool(ones and ones >= min(3, len(counts) / 3) and counts.min() == 1 and not np.any(counts % 1))


def _of_measure(records: Records, measure: str, sex: str | None) -> tuple[Table, list[Values]]:
    """The rows and the columns that hold a measure. A column of labels may name it, or else the headings do."""
    table = records.table
    columns = [value for value in records.layout.values if value.sex in (None, sex)]
    if records.has_measures_in_rows:
        wanted = {
            label: heading
            for label, heading in records.in_rows.items()
            if records.dated(heading.measure) == measure and heading.sex in (None, sex)
        }
        codes, labels = table.distinct(records.layout.keys["measure"])
        table = table.take(np.array([text in wanted for text in labels])[codes])
        bases = {heading.per for heading in wanted.values()}
        if len(bases) == 1:
            columns = [replace(value, per=value.per or next(iter(bases))) for value in columns]
    else:
        columns = [value for value in columns if (records.dated(value.measure) or records.measure) == measure]
    columns = [value for value in columns if value.sex] or columns
    if not columns:
        raise InputError(f"{table.origin} has no {measure} column for sex {sex!r}. Change --sex, or give --column.")
    return table, columns


def _of_sex(records: Records, table: Table, sex: str | None, notes: list[str]) -> Table:
    if "sex" not in records.layout.keys or not records.sexes:
        return table
    codes, labels = table.distinct(records.layout.keys["sex"])
    if any(map(is_unstated, labels)):
        notes.append("Rows whose sex is not stated were left out.")
    # Rows that name no sex stay, to be judged as footers or as damage.
    kept = [SEX_WORDS.get(key(text), sex) == sex and not is_unstated(text) for text in labels]
    return table.take(np.array(kept, dtype=bool)[codes])


def _sorted(codes: np.ndarray, intervals: list[Interval]) -> Coded:
    """The intervals in use, each once and in order."""
    used = np.flatnonzero(np.bincount(codes.ravel(), minlength=len(intervals)))
    order = {interval: index for index, interval in enumerate(sorted({intervals[code] for code in used}))}
    return np.array([order.get(interval, -1) for interval in intervals])[codes], list(order)


def _data_rows(records: Records, table: Table, notes: list[str]) -> tuple[Table, dict[str, Coded]]:
    """Drop totals, footers and repeated headers. A row of numbers that cannot be placed is an error."""
    keys = records.layout.keys
    axes = {}
    table = _without_parts_of_infancy(table, keys, notes)
    placed = np.ones(len(table.cells), dtype=bool)
    for role in (role for role in PARSERS if role in keys):
        codes, labels = table.distinct(keys[role])
        parsed = [PARSERS[role](text) for text in labels]
        placed &= np.array([interval is not None for interval in parsed], dtype=bool)[codes]
        axes[role] = codes, [interval or Interval(-1) for interval in parsed]
    if "age" in axes:
        for role in keys.keys() & EXTENTS:
            axes["age"] = _extended(axes["age"], role, *table.distinct(keys[role]))

    columns = [value.column for value in records.layout.values]
    last = len(placed) - 1
    while last >= 0 and not (placed[last] and _holds_values(table.cells[last, columns], len(axes))):
        placed[last] = False
        last -= 1
    left_out = Counter(_reason(records, table, row, columns, row > last) for row in np.flatnonzero(~placed).tolist())
    for reason, count in left_out.items():
        if reason:
            notes.append(f"{count:,} {'rows' if count > 1 else 'row'} of {table.origin} {reason}")
    if not placed.any():
        raise records.table.refusal(
            f"{table.origin} has no rows with a year, an age and a value. Check its columns, or give --column."
        )
    if not placed.all():
        table = table.take(placed)
        axes = {role: (codes[placed], found) for role, (codes, found) in axes.items()}
    own = range(len(table.names)) if table.delimiter == " " else [*columns, *keys.values()]
    needed = max(own, key=table.numbering.__getitem__)
    ends = table.cells[:, needed].tolist()
    if None in ends:
        raise InputError(
            f"{table.place(ends.index(None))} has fewer fields than the header. If the file is cut short, get it "
            "again; otherwise give every missing value a field, such as NA."
        )
    return table, axes


def _without_parts_of_infancy(table: Table, keys: dict[str, int], notes: list[str]) -> Table:
    """Some life tables begin with the weeks and months of the first year, and then give that year whole."""
    if "age" not in keys:
        return table
    # The unit may stand in a column of its own, which has no heading.
    own = slice(keys["age"], keys["age"] + 1 + (table.names[keys["age"] + 1 :][:1] == ("",)))
    if not any(is_part_of_year("".join(map(text_of, cells))) for cells in table.cells[:_INFANCY, own]):
        return table
    labels = ["".join(map(text_of, cells)) for cells in table.cells[:, own]]
    firsts = np.flatnonzero([parse_age(text) in (Interval(0), Interval(0, 1)) for text in labels])
    kept = np.ones(len(labels), dtype=bool)
    for row in np.flatnonzero([is_part_of_year(text) for text in labels]):
        whole = firsts[(firsts > row) & (firsts < row + _INFANCY)]
        kept[row : min(whole, default=row)] = False
    if not kept.all():
        notes.append("The weeks and months of the first year of life were left out for the row of the whole year.")
    return table.take(kept)


def _extended(axis: Coded, role: str, codes: np.ndarray, labels: list[str]) -> Coded:
    """The ages, with what another column says of how far each group reaches."""
    pairs, inverse = np.unique(axis[0] * len(labels) + codes, return_inverse=True)
    ages = [with_extent(axis[1][pair // len(labels)], role, labels[pair % len(labels)]) for pair in pairs]
    return inverse, ages


def _holds_values(cells: np.ndarray, n_labels: int) -> bool:
    """A numbered footnote under a wide table begins like a row for that age, but goes on in words or not at all."""
    if n_labels == 2 or any(map(is_number, cells)):
        return True
    return all(map(is_missing, cells)) and cells[-1] is not None


def _reason(records: Records, table: Table, row: int, columns: list[int], is_below: bool) -> str | None:
    """Why a row without a place may be left out: None if that needs no note."""
    cells = table.cells[row]
    keys = records.layout.keys
    texts = [text_of(cell) for cell in cells]
    if not any(map(is_number, cells[columns])) or all(texts[c] == table.names[c] for c in columns):
        return None
    if any(is_total(texts[column]) for role, column in keys.items() if role in PARSERS):
        return None
    unread = [role for role in PARSERS if role in keys and not PARSERS[role](texts[keys[role]])]
    role = max(unread, key=lambda role: table.numbering[keys[role]] > 0)
    text = texts[keys[role]]
    if is_unstated(text):
        return f"left out: the {role} is not stated."
    if "partial" in text.lower():
        return f"left out: {text!r} is not a whole year."
    if not text and any(map(is_total, texts)):
        return None
    labels = [texts[keys[role]] for role in PARSERS if role in keys]
    if is_below and not any(re.search(r"\d", text) for text in labels):
        return "left out below the table: they have numbers but no year or age."
    if (
        is_below
        and table.delimiter in (" ", ",")
        and sum(map(is_number, cells)) < 3
        and not is_number(text)
        and not text[:1].isdigit()
        and not is_date(text)
    ):
        return f"left out below the table, from {' '.join(filter(None, texts))[:40]!r}."
    if role == "age" and is_date(text):
        raise InputError(f"{table.place(row)}: the age {text!r} {DATE_ADVICE}")
    example = "65, 1-4 or 85+" if role == "age" else "1961 or 1950-1954"
    raise table.refusal(
        f"{table.place(row)}: cannot read {text[:60]!r} as {'an' if role == 'age' else 'a'} {role}. Write it as "
        f"{example}, or choose another column with --column {role}=NAME."
    )


def _numbers(
    records: Records, table: Table, columns: list[Values], options: Options, marks: Counter[str]
) -> np.ndarray:
    own = [value.column for value in columns]
    others = [value.column for value in records.layout.values if value not in columns]
    decimal = options.decimal or table.decimal or records.layout.decimal
    decimal = decimal or decimal_mark(records.table.cells, own, others, table.origin, table.delimiter)
    read = partial(parse_numbers, decimal=decimal, marks=marks)
    values = np.column_stack(
        [read(table.cells[:, v.column], place=partial(table.place, column=v.column)) for v in columns]
    )
    bad = (values < 0) | np.isinf(values)
    if bad.any():
        row, index = np.argwhere(bad)[0]
        raise InputError(
            f"{table.place(row, columns[index].column)}: the value is {values[row, index]:g}, but cannot be negative "
            "or infinite. Correct it, or leave it empty if it is missing."
        )
    if table.assumed_header and len(table.names) == 5 and columns[0].measure is None and records.measure != "rate":
        _check_assumed_sexes(table, decimal)
    return values


def _note_marks(marks: set[str], table: Table, notes: list[str]) -> None:
    unusual = sorted(mark for mark in marks if mark.lower() not in PLAINLY_MISSING)
    if unusual:
        dash = " If a dash means zero here, write 0." if marks & _DASHES else ""
        notes.append(f"Cells marked {listing(map(repr, unusual))} in {table.origin} were read as missing.{dash}")


def _check_assumed_sexes(table: Table, decimal: str) -> None:
    """Five columns without a header are HMD's only if the last is the sum of the two before."""
    female, male, total = (
        parse_numbers(table.cells[:200, column], decimal, partial(table.place, column=column), Counter())
        for column in (2, 3, 4)
    )
    if np.mean(np.abs(female + male - total) > 0.02 * total + 1) > 0.1:
        raise InputError(
            f"{table.origin} has no header, and is not in HMD's order of year, age, female, male, total. Add a "
            "header, or number the columns, as in --column year=1 --column age=2 --column deaths=3."
        )


def _unit(records: Records, measure: str, column: Values, options: Options, notes: list[str]) -> float:
    """The factor that turns the values into people, or into rates per person."""
    if measure in ("lx", "ex"):
        return 1
    if measure in ("rate", "qx"):
        # Beside survivors, a title's "per 100,000" speaks of them.
        titled = (found.per for found in records.captions if found.per and "lx" not in records.measures)
        per = options.rates_per or column.per or next(titled, 1)
        if per != 1:
            notes.append(f"Rates per {per:,.0f} were divided by that number.")
        return 1 / per
    if options.thousands in ("both", "deaths" if measure == "deaths" else "exposure"):
        return 1000
    unit = records.table.unit
    if unit != 1:
        notes.append(f"The counts of {records.table.publisher} are in thousands, and were multiplied by {unit:,.0f}.")
        return unit
    heading = records.table.names[column.column]
    if records.has_measures_in_rows:
        labels = [text for text, own in records.in_rows.items() if records.dated(own.measure) == measure]
        heading = next((text for text in labels if caption(text).in_thousands), heading)
    if caption(heading).in_thousands:
        notes.append(f"{heading!r} of {records.table.origin} was multiplied by 1,000.")
        return 1000
    if any(found.in_thousands for found in records.captions):
        if len(records.measures - set(NOT_COUNTS)) > 1:
            notes.append(f"{records.table.origin} speaks of thousands, but not for which column. None was multiplied.")
            return 1
        notes.append(f"{records.table.origin} is in thousands, by its title, and was multiplied by 1,000.")
        return 1000
    return 1
