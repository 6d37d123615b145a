"""What each column of a table holds, judged by its heading."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxmort.data.ranges import listing
from jaxmort.data.tables.labels import Interval, is_date, is_total, parse_age, parse_period, with_extent
from jaxmort.data.tables.numerals import is_missing, is_number
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import HEAD, Table
from jaxmort.data.tables.vocabulary import (
    EXPOSURES,
    FILLERS,
    KEYS,
    MEASURES,
    PLAIN_VALUES,
    SEX_WORDS,
    caption,
    date_of,
    key,
    population_phrase,
    split_base,
    text_of,
    words,
)
from jaxmort.errors import InputError

PARSERS = {"year": parse_period, "age": parse_age}
_SPREAD = np.arange(HEAD) * (5**0.5 - 1) / 2 % 1
DATE_ADVICE = (
    "looks like an age group such as 1-4 that a spreadsheet turned into a date. Format the ages as text and type "
    "them again, or choose another column with --column age=NAME."
)


@dataclass(frozen=True)
class Values:
    """A column of numbers, and what its heading says of them. `across` is its year or age in a wide table."""

    column: int
    measure: str | None = None
    sex: str | None = None
    across: Interval | None = None
    per: float | None = None


@dataclass(frozen=True)
class Layout:
    """The columns that place a value (by role), and those that hold values."""

    keys: dict[str, int]
    values: tuple[Values, ...]
    is_wonder: bool = False
    notes: tuple[str, ...] = ()


def find_layout(table: Table, options: Options) -> Layout:
    """Recognise a long table, or a wide one with years or ages across the top."""
    with table.shown():
        return _layout(table, options)


def _chosen(table: Table, role: str, name: str) -> int | None:
    """The number of a column of labels is its position, even in a table whose headings are ages."""
    is_position = role in KEYS and name.isdecimal() and 0 < int(name) <= len(table.names)
    return int(name) - 1 if is_position else table.find(name)


def _layout(table: Table, options: Options) -> Layout:
    names, summed = table.keys, {table.find(name) for name in options.sum_over}
    named = {**table.roles, **options.columns}
    chosen = {role: column for role, name in named.items() if (column := _chosen(table, role, name)) is not None}
    is_wonder = {"year", "yearcode"} <= set(names) and bool({"notes", "cruderate"} & set(names))
    keys = {role: column for role, column in chosen.items() if role in KEYS}
    for role, synonyms in KEYS.items():
        taken = {*chosen.values(), *keys.values()}
        found = (column for synonym in synonyms for column, name in enumerate(names) if name == synonym)
        fitting = [column for column in found if column not in taken and _suits(table, role, column, keys)]
        if fitting and role not in keys and not (is_wonder and role == "population"):
            keys[role] = fitting[0]

    if fixed := [role for role in ("year", "age", "measure") if keys.get(role, -1) in summed]:
        raise InputError(
            f"--sum cannot add up the {fixed[0]}s of {table.origin}. Leave it out; --age-groups joins ages."
        )
    keys = {role: column for role, column in keys.items() if column not in summed}
    for column in (c for c, name in enumerate(names[:4]) if not name and c not in {*keys.values(), *summed}):
        sample = _sample(table, column)
        if 2 * sum(key(text) in SEX_WORDS for text in sample) > len(sample):
            keys.setdefault("sex", column)
        elif not any(map(str.isdecimal, "".join(names))) and 2 * sum(map(is_number, sample)) < len(sample):
            keys |= {role: column for role in PARSERS if role not in keys and _mostly(table, column, role)}
        elif "age" not in keys and not any(map(str.isdecimal, "".join(names))) and _mostly(table, column, "year"):
            keys.setdefault("year", column)

    free = [column for column in range(len(names)) if column not in {*chosen.values(), *keys.values()}]
    across = _across(table, keys, free)
    ignored = of_life_table(table.names)
    values = [_values(table, column, across) for column in free if column not in ignored]
    picked = [_picked(table.names[column], column, role) for role, column in chosen.items() if role not in KEYS]
    layout = Layout(keys, _settle(table, keys, [value for value in values if value], picked, across), is_wonder)
    if not layout.values:
        raise InputError(
            f"{table.origin} has no column of deaths, exposures or rates among {_columns(table)}. Name them, as in "
            "--column deaths=NAME --column exposure=NAME."
        )
    used = {*keys.values(), *(value.column for value in layout.values)}
    spare = [c for c in free if across and c > max(keys.values()) and c not in used and not is_total(table.names[c])]
    if unread := [column + 1 for column in spare if any(map(is_number, _sample(table, column)))]:
        if across == "age" and (aged := [table.names[c - 1] for c in unread if re.search(r"\d", names[c - 1])]):
            raise InputError(
                f"{table.origin}: cannot read the heading {aged[0]!r} as ages. Write it as 65 or 85+, or remove it."
            )
        note = (
            f"Left out of {table.origin}, because the heading is no {across}: the numbers in column {listing(unread)}."
        )
        return replace(layout, notes=(note,))
    return layout


def _picked(heading: str, column: int, role: str) -> Values:
    """A column named with --column. Its heading still says per how many, and which kind of exposure."""
    kind = caption(heading).measure
    return Values(column, kind if role == "exposure" and kind in EXPOSURES else role, per=split_base(heading)[1])


def _columns(table: Table) -> str:
    return listing(repr(name) if name else f"{column + 1} (no heading)" for column, name in enumerate(table.names))


def _sample(table: Table, column: int) -> list[str]:
    """Cells at uneven steps, because even ones can meet the same label of every block."""
    cells = table.cells[:, column]
    rows = slice(None) if len(cells) < 2 * HEAD else (_SPREAD * len(cells)).astype(int)
    return [text for cell in cells[rows] if (text := text_of(cell))]


def _mostly(table: Table, column: int, role: str) -> bool:
    sample = _sample(table, column)
    return 2 * sum(PARSERS[role](text) is not None for text in sample) >= len(sample) > 0


def _spans_ages(table: Table, role: str, column: int, age: int) -> bool:
    """Whether a column of widths or last ages takes most groups to where another begins."""
    pairs = {tuple(map(text_of, pair)) for pair in table.cells[:2000, [age, column]].tolist()}
    groups = [with_extent(start, role, text) for label, text in pairs if (start := parse_age(label))]
    starts = {group.start for group in groups}
    ends = [group.start + group.width for group in groups if np.isfinite(group.width)]
    return 3 * sum(end in starts or (role == "end" and end - 1 in starts) for end in ends) >= 2 * len(ends) > 0


def _suits(table: Table, role: str, column: int, keys: dict[str, int]) -> bool:
    """Whether the cells bear out a heading that has more than one meaning."""
    name = key(table.names[column])
    if role == "population" and name in MEASURES:
        sample = [text for text in _sample(table, column) if not is_missing(text)]
        return 2 * sum(map(is_number, sample)) < len(sample)
    if role in ("width", "end"):
        return "age" in keys and (name.startswith("age") or _spans_ages(table, role, column, keys["age"]))
    if role == "measure":
        return any(measure_of(text) for text in _sample(table, column))
    if role == "year" and any(re.search(r"\d{4}$", own) for own in table.names) and not _mostly(table, column, role):
        return False  # The corner of a wide table may name what runs across the top.
    if role == "age" and any(map(parse_age, table.names)) and _mostly(table, column, "year"):
        return False
    return name not in ("t", "x") or _mostly(table, column, role)


def _across(table: Table, keys: dict[str, int], free: list[int]) -> str | None:
    """Which of year and age runs across the top, if either. Adds a column of labels without a heading to `keys`."""
    if "year" in keys and "age" in keys:
        return None
    for across, down in (("year", "age"), ("age", "year")):
        if across in keys:
            continue
        headed = [column for column in free if (found := _values(table, column, across)) and found.across]
        if headed and down not in keys:
            labels = [column for column in free if column < headed[0] and _mostly(table, column, down)]
            if len(labels) > 1:
                raise InputError(f"{table.origin} has several columns that may be {down}s. Give --column {down}=NAME.")
            keys.update({down: labels[0]} if labels else {})
        if headed and down in keys:
            _check_headings(table, [c for c in free if c > keys[down] and c not in headed], across)
            return across
    role = "age" if "year" in keys else "year"
    hint = " Data by cohort need a column of calendar years." if "cohort" in map(key, table.names) else ""
    raise InputError(
        f"{table.origin} has no {role} column among {_columns(table)}. Name it with --column {role}=NAME (or its "
        f"number).{hint}"
    )


def _check_headings(table: Table, others: list[int], across: str) -> None:
    for name in (table.names[column] for column in others):
        if across == "age" and is_date(name):
            raise InputError(f"{table.origin}: the heading {name!r} {DATE_ADVICE}")
        if name[:1].isdigit() or re.search(r"\d{4}", name):
            raise InputError(f"{table.origin}: cannot read the heading {name!r} as {across}s. Correct or remove it.")


def of_life_table(headings: Sequence[str]) -> set[int]:
    """Which headings are a life table's dx and ex: not observed deaths and exposures, as Dx and Ex are elsewhere."""
    split = (re.split(r"[\s_]+", name) for name in headings)
    bare = ["".join(word for word in own if key(word) not in SEX_WORDS and key(word) != "sexe") for own in split]
    names = set(map(key, bare))
    if not ({"lx", "tx", "ax", "qxx1"} & names or ("qx" in names and "ex" in bare)):
        return set()
    observed = ("Dx", "Ex") if {"lx", "ex", "ax", "qx"} & set(bare) else ()
    return {column for column, name in enumerate(bare) if key(name) in ("dx", "ex") and name not in observed}


def measure_of(text: str) -> str | None:
    """The measure that a cell of a `measure` column names."""
    if symbol := re.search(r"\(([qm]x)\)$", text, re.I):
        return MEASURES[symbol[1].lower()]
    name, per = split_base(text)
    said = [word for word in words(name) if word not in FILLERS]
    measure = MEASURES.get("".join(said)) or _dated_population(name)
    return "rate" if per and measure == "deaths" else measure


def _dated_population(name: str) -> str | None:
    said = [word for word in words(name) if word not in SEX_WORDS]
    if said and population_phrase(said) == said:
        return date_of(name) or (None if all(map(str.isdecimal, said[1:])) else "population")
    return date_of(name) if said and MEASURES.get(said[0]) == "population" else None


def _values(table: Table, column: int, across: str | None) -> Values | None:
    """Read a heading such as `Deaths`, `Female`, `male_pop`, `1961` or `Males 1961`."""
    name, per = split_base(table.names[column])
    if per and across == "year" and (year := re.search(r" [12]\d{3}$", table.names[column][len(name) + 8 :])):
        name += year[0]
    if across and (interval := PARSERS[across](name)):
        return Values(column, across=interval)
    interval = None
    if across and (match := re.fullmatch(r"(\D+?)[\s_.]*(<?\d.*)", name)):
        name, interval = match[1], PARSERS[across](match[2])
    if across and not interval and (match := re.fullmatch(r"(\d[\d+./-]*?)[\s_.]+(\D+)", table.names[column])):
        name, interval = match[2], PARSERS[across](match[1])
    if across == "year" and not interval and len(parts := re.split(r"\b([12]\d{3})\b", table.names[column])) == 3:
        (name, per), interval = split_base(parts[0] + parts[2]), parse_period(parts[1])
    if not words(name) or (across and not interval):
        return None
    said = [word for word in words(name) if word not in FILLERS]
    sexes = {SEX_WORDS[word] for word in said if word in SEX_WORDS}
    rest = "".join(word for word in said if word not in SEX_WORDS)
    if (measure := MEASURES.get("".join(said))) is not None:
        sexes = set()
    elif (
        measure := MEASURES.get(rest) or MEASURES.get(f"mid{rest}") or _dated_population(name)
    ) is None and rest not in PLAIN_VALUES:
        return None
    if len(sexes := sexes - {"total"} or sexes) > 1:
        return None
    return Values(column, "rate" if per and measure == "deaths" else measure, min(sexes, default=None), interval, per)


def _settle(
    table: Table, keys: dict[str, int], values: list[Values], picked: list[Values], across: str | None
) -> tuple[Values, ...]:
    """Drop the columns that others make redundant, and refuse two columns for the same thing."""
    sexes = {value.sex for value in values}
    if "female" not in sexes:
        values = [value for value in values if key(table.names[value.column]) != "m"]
    if "sex" in keys or (None in sexes and not sexes & {"female", "male"}):
        # Here `total deaths` is a sum over something other than the sexes.
        values = [replace(value, sex=None) if value.sex == "total" else value for value in values]
    replaced = {value.measure for value in picked}
    replaced |= set(EXPOSURES) if replaced & set(EXPOSURES) else set()
    values = picked + [value for value in values if value.measure not in replaced]
    if len({value.measure for value in values} - {None}) > 1 or any(
        value.measure and not value.sex for value in values
    ):
        named = {value.measure for value in values} - {None}
        counts = [value for value in values if key(table.names[value.column]) in ("count", "n", "number")]
        if "deaths" not in named and len(named) == 1 and counts:
            raise InputError(
                f"{table.origin}: it is not clear what {table.names[counts[0].column]!r} counts. Say so, as in "
                f"--column deaths={table.names[counts[0].column]}."
            )
        values = [value for value in values if value.measure]
    seen: dict[tuple[object, ...], int] = {}
    for value in values:
        first = seen.setdefault((value.measure, value.sex, value.across), value.column)
        if first != value.column:
            remedy = "Keep one." if across else f"Choose one, as in --column {value.measure or 'deaths'}={first + 1}."
            raise InputError(
                f"{table.origin}: columns {first + 1} ({table.names[first]!r}) and {value.column + 1} "
                f"({table.names[value.column]!r}) are duplicates: they hold the same thing. {remedy}"
            )
    return tuple(values)
