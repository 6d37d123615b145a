"""What each column of a table holds, judged by its heading and borne out by its cells."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from jaxmort.data.ranges import listing
from jaxmort.data.tables.headings import LEVEL, Heading, measure_of, names_role, read_together, without_lone_counts
from jaxmort.data.tables.identities import Identities, find_identities
from jaxmort.data.tables.labels import (
    EXTENTS,
    Interval,
    is_date,
    is_total,
    is_unstated,
    parse_age,
    parse_period,
    with_extent,
)
from jaxmort.data.tables.numerals import is_missing, is_number
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import HEAD, Table
from jaxmort.data.tables.vocabulary import (
    EXPOSURES,
    KEYS,
    MEASURES,
    NOT_COUNTS,
    RATES,
    SEX_WORDS,
    caption,
    key,
    sexes_in,
    split_base,
    text_of,
    words,
)
from jaxmort.errors import InputError

PARSERS = {"year": parse_period, "age": parse_age}
_WIDEST_LIFE_TABLE = 60
_LABELS = 6
"""Labels without a known heading are looked for in this many first columns."""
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
    sure: bool = True


@dataclass(frozen=True)
class Layout:
    """The columns that place a value (by role), and those that hold values.

    `across` is "year" or "age" in a wide table. `decimal` is the mark, if a life table's identities show it.
    """

    keys: dict[str, int]
    values: tuple[Values, ...]
    across: str | None = None
    decimal: str | None = None
    is_wonder: bool = False
    notes: tuple[str, ...] = ()


def find_layout(table: Table, options: Options) -> Layout:
    """Recognise a long table, or a wide one with years or ages across the top."""
    with table.shown():
        return _layout(table, options)


def _chosen(table: Table, role: str, name: str) -> int | None:
    """The number of a column of labels is its position, even in a table whose headings are ages."""
    position = table.numbered(name) if role in KEYS else None
    return table.find(name) if position is None else position


def _layout(table: Table, options: Options) -> Layout:
    named = {**table.roles, **options.columns}
    chosen = {role: column for role, name in named.items() if (column := _chosen(table, role, name)) is not None}
    is_wonder = {"year", "yearcode"} <= set(table.keys) and bool({"notes", "cruderate"} & set(table.keys))
    keys = _keys(table, chosen, {table.find(name) for name in options.sum_over}, is_wonder)
    free = [column for column in range(len(table.names)) if column not in {*chosen.values(), *keys.values()}]
    across = _across(table, keys, free)
    free = [column for column in free if column not in keys.values()]
    _check_ages_beside(table, keys, free)

    values = _values(table, free, across)
    identities = _identities(table, keys, free, values)
    picked = [_picked(table.names[column], column, role) for role, column in chosen.items() if role not in KEYS]
    settled = _settle(table, keys, _in_life_table(table, values, identities), picked, across)
    if not settled:
        raise InputError(
            f"{table.origin} has no column of deaths, exposures or rates among {columns_of(table)}. Give their names "
            "or numbers, as in --column deaths=NAME --column exposure=NAME, or --column qx=NAME for a life table."
        )
    is_life_table = any(value.measure == "lx" for value in settled)
    notes = _unread(table, [c for c in free if c > max(keys.values(), default=0)], settled, across)
    return Layout(keys, settled, across, identities.decimal, is_wonder, () if is_life_table else notes)


def _keys(table: Table, chosen: dict[str, int], summed: set[int | None], is_wonder: bool) -> dict[str, int]:
    """The columns that place a value: as the user says, by a whole heading, by a piece of one, or by their cells."""
    names = table.keys
    keys = {role: column for role, column in chosen.items() if role in KEYS}
    roles = [role for role in KEYS if not (is_wonder and role == "population")]

    def take(role: str, candidates: Iterable[int]) -> None:
        for column in candidates:
            is_free = role not in keys and column not in {*chosen.values(), *keys.values()}
            if is_free and _suits(table, role, column, keys):
                keys[role] = column

    for role in roles:
        take(role, (column for synonym in KEYS[role] for column, name in enumerate(names) if name == synonym))
    for role in (role for role in roles if role not in (*keys, "source")):
        named = [column for column, name in enumerate(table.names[:_WIDEST_LIFE_TABLE]) if names_role(name, role)]
        take(role, (column for column in named if _holds(table, role, column)))
    fixed = [role for role in ("year", "age", "measure") if keys.get(role, -1) in summed]
    if fixed:
        raise InputError(
            f"--sum cannot add up the {fixed[0]}s of {table.origin}. Leave it out; --age-groups joins ages."
        )
    keys = {role: column for role, column in keys.items() if column not in summed}

    is_wide = any(map(str.isdecimal, "".join(names)))
    for column in sorted(set(range(len(names))[:_LABELS]) - {*chosen.values(), *keys.values()} - summed):
        if "sex" not in keys and _holds_sexes(table, column):
            keys["sex"] = column
        elif not names[column] and all(map(measure_of, _sample(table, column)[:2] or [""])):
            keys.setdefault("measure", column)
        elif names[column] or is_wide:
            continue
        elif not _holds_numbers(table, column):
            keys |= {role: column for role in PARSERS if role not in keys and mostly(table, column, role)}
        elif "age" not in keys and mostly(table, column, "year"):
            keys.setdefault("year", column)
    return keys


def _unread(table: Table, columns: list[int], values: tuple[Values, ...], across: str | None) -> tuple[str, ...]:
    """A note on the columns of numbers in a wide table whose heading is no year or age."""
    used = {value.column for value in values}
    spare = [c for c in columns if across and c not in used and not is_total(table.names[c].split(LEVEL)[-1])]
    # Under its year or age in a stacked header, a column may well hold something that is not read.
    placed = {c for c in spare if across and LEVEL in table.names[c] and _split(table.names[c], across)[1]}
    spare = [column for column in spare if column not in placed and not is_unstated(table.names[column])]
    unread = [column for column in spare if any(map(is_number, _sample(table, column)))]
    aged = [table.names[column] for column in unread if re.search(r"\d", table.keys[column])]
    if across == "age" and aged:
        raise InputError(
            f"{table.origin}: cannot read the heading {aged[0]!r} as ages. Write it as 65 or 85+, or remove it."
        )
    numbers = listing(table.numbering[column] for column in unread)
    note = f"Left out of {table.origin}, because the heading is no {across}: the numbers in column {numbers}."
    return (note,) if unread else ()


def _picked(heading: str, column: int, role: str) -> Values:
    """A column named with --column. Its heading still says per how many, and which kind of exposure."""
    kind = caption(heading).measure
    return Values(column, kind if role == "exposure" and kind in EXPOSURES else role, per=split_base(heading)[1])


def columns_of(table: Table) -> str:
    """The file's columns, for a message."""
    numbered = zip(table.names, table.numbering, strict=True)
    return listing(repr(name) if name else f"{number} (no heading)" for name, number in numbered if number)


def _sample(table: Table, column: int) -> list[str]:
    """Cells at uneven steps, because even ones can meet the same label of every block."""
    cells = table.cells[:, column]
    rows = slice(None) if len(cells) < 2 * HEAD else (_SPREAD * len(cells)).astype(int)
    return [text for cell in cells[rows] if (text := text_of(cell))]


def mostly(table: Table, column: int, role: str) -> bool:
    """Whether most cells of a column are years, or ages."""
    sample = [text for text in _sample(table, column) if not (is_total(text) or is_unstated(text))]
    return 2 * sum(PARSERS[role](text) is not None for text in sample) >= len(sample) > 0


def _holds_numbers(table: Table, column: int) -> bool:
    sample = [text for text in _sample(table, column) if not is_missing(text)]
    return 2 * sum(map(is_number, sample)) >= len(sample)


def _holds_sexes(table: Table, column: int) -> bool:
    """Under a heading of another meaning, both sexes must be there."""
    sexes = [None if text[0].isdigit() else SEX_WORDS.get(key(text)) for text in _sample(table, column)]
    return 2 * sexes.count(None) < len(sexes) and (not table.names[column] or {"female", "male"} <= set(sexes))


def _holds(table: Table, role: str, column: int) -> bool:
    """Whether the cells bear out a role that only a piece of the heading names."""
    if role in PARSERS:
        is_across = sum(PARSERS[role](name.split(LEVEL)[-1]) is not None for name in table.names) > 1
        return mostly(table, column, role) and not (is_across or measure_of(table.names[column]))
    if role == "sex":
        return _holds_sexes(table, column) or set(_sample(table, column)) in ({"1", "2"}, {"1", "2", "3"}, {"0", "1"})
    if role in EXTENTS:
        return not measure_of(table.names[column])
    return not (_holds_numbers(table, column) or any(mostly(table, column, own) for own in PARSERS))


def _spans_ages(table: Table, role: str, column: int, age: int) -> bool:
    """Whether a column of widths or last ages takes most groups to where the next begins."""
    pairs = {(parse_age(text_of(label)), text_of(cell)) for label, cell in table.cells[:2000, [age, column]].tolist()}
    groups = [with_extent(start, role, text) for start, text in pairs if start]
    following = dict(pairwise(sorted({group.start for group in groups})))
    gaps = [group.start + group.width - following[group.start] for group in groups if group.start in following]
    return bool(gaps) and np.isin(gaps, (0, 1) if role == "end" else 0).mean() > 0.8


def _suits(table: Table, role: str, column: int, keys: dict[str, int]) -> bool:
    """Whether the cells bear out a heading that has more than one meaning."""
    name = key(table.names[column])
    if role == "population" and name in MEASURES:
        return not _holds_numbers(table, column)
    if role == "sex":  # The corner of a table may name the sexes across its top.
        return len(set(map(parse_age, _sample(table, column)))) < 10
    if role in ("width", "end"):
        is_plain = name in KEYS[role] and name.startswith("age") and name != "ageinterval"
        return "age" in keys and (is_plain or _spans_ages(table, role, column, keys["age"]))
    if role == "measure":
        return any(measure_of(text) for text in _sample(table, column))
    if role == "year" and any(re.search(r"\d{4}$", own) for own in table.names) and not mostly(table, column, role):
        return False  # The corner of a wide table may name what runs across the top.
    if role == "age" and any(map(parse_age, table.names)) and mostly(table, column, "year"):
        return False
    return name not in ("t", "x", "anos") or mostly(table, column, role)


def _across(table: Table, keys: dict[str, int], free: list[int]) -> str | None:
    """Which of year and age runs across the top, if either. Adds a column of labels without a heading to `keys`."""
    if "year" in keys and "age" in keys:
        return None
    for across, down in (("year", "age"), ("age", "year")):
        if across in keys:
            continue
        headed = [value.column for value in _values(table, free, across)]
        if headed and down not in keys:
            before = [column for column in free if column < headed[0] and not is_total(table.names[column])]
            labels = [column for column in before if mostly(table, column, down)]
            if len(labels) > 1:
                raise InputError(f"{table.origin} has several columns that may be {down}s. Give --column {down}=NAME.")
            keys.update({down: labels[0]} if labels else {})
        if headed and (down in keys or (across == "age" and len(headed) > 2)):
            _check_headings(table, [c for c in free if c > keys.get(down, headed[0]) and c not in headed], across)
            return across
    if "age" not in keys:
        keys["age"] = _unnamed_ages(table, keys, free)
    return None


def _unnamed_ages(table: Table, keys: dict[str, int], free: list[int]) -> int:
    """The column of ages under an unknown heading. They must be groups such as 85+, or those of a life table."""
    found: dict[frozenset[int], int] = {}
    for column in (column for column in free[:_LABELS] if mostly(table, column, "age")):
        ages = set(filter(None, map(parse_age, _sample(table, column))))
        others = [other for other in free[:_WIDEST_LIFE_TABLE] if other != column]
        is_grouped = len(ages) > 4 and any(age.width for age in ages)
        if is_grouped or find_identities(table, keys | {"age": column}, others, set()).survivors:
            found.setdefault(frozenset(age.start for age in ages), column)
    if len(found) != 1:
        raise InputError(
            f"{table.origin} has no age column among {columns_of(table)}. Name it with --column age=NAME (or its "
            "number)."
        )
    return min(found.values())


def _check_ages_beside(table: Table, keys: dict[str, int], free: list[int]) -> None:
    """Tables side by side may each have a column of ages, which must then agree."""
    if "age" not in keys:
        return
    heading = key(table.names[keys["age"]].split(LEVEL)[-1])
    for column in (column for column in free if heading and key(table.names[column].split(LEVEL)[-1]) == heading):
        pairs = {
            tuple(parse_age(text_of(cell)) for cell in pair) for pair in table.cells[:, [keys["age"], column]].tolist()
        }
        if any(first and second and first != second for first, second in pairs):
            raise InputError(
                f"{table.origin} has several columns of ages, which differ. Put each table below the last."
            )


def _check_headings(table: Table, others: list[int], across: str) -> None:
    for name in (table.names[column] for column in others):
        if LEVEL in name and (across == "age" or _split(name, across)[1]):
            continue  # Under its year or age, it names nothing that is read.
        if across == "age" and is_date(name):
            raise InputError(f"{table.origin}: the heading {name!r} {DATE_ADVICE}")
        if name[:1].isdigit() or re.search(r"\d{4}", name):
            raise InputError(f"{table.origin}: cannot read the heading {name!r} as {across}s. Correct or remove it.")


def _split(heading: str, across: str) -> tuple[str, Interval | None]:
    """A heading such as `1961`, `Males 1961` or `0-4 deaths` without its year or age, and that."""
    levels = heading.split(LEVEL)
    for index in reversed(range(len(levels))):
        for rest, text in _ways_to_split(levels[index], across):
            interval = PARSERS[across](text)
            if interval:
                return LEVEL.join(filter(words, [*levels[:index], rest, *levels[index + 1 :]])), interval
    return heading, None


def _ways_to_split(text: str, across: str) -> Iterator[tuple[str, str]]:
    """The words, and what may be the label: all but a `per 1,000`, the end, the start, or a year in the middle."""
    bare, per = split_base(text)
    yield text[len(bare) :], bare
    at_end = re.fullmatch(r"(\D+?)[\s_.]*(<?\d.*)", text)
    if at_end and per is None:
        yield at_end[1], at_end[2]
    at_start = re.fullmatch(r"(\d[\d+./-]*?)[\s_.]+(\D+)", text)
    if at_start:
        yield at_start[2], at_start[1]
    parts = re.split(r"\b(?!1000)([12]\d{3})\b", text)
    if across == "year" and len(parts) == 3:
        yield parts[0] + parts[2], parts[1]


def _values(table: Table, columns: list[int], across: str | None) -> list[Values]:
    """The columns whose headings name values: `Deaths`, `Female`, `male_pop`, or in a wide table `Males 1961`."""
    split = [_split(table.names[column], across) if across else (table.names[column], None) for column in columns]
    values = []
    for column, (name, interval), heading in zip(columns, split, read_together([own for own, _ in split]), strict=True):
        if interval and heading is None and (not name or LEVEL in table.names[column]):
            heading = Heading(sure=not name)
        if heading and (interval or not across):
            values.append(Values(column, heading.measure, heading.sex, interval, heading.per, heading.sure))
    return values


def _identities(table: Table, keys: dict[str, int], free: list[int], values: list[Values]) -> Identities:
    """Those of a table of one year, or a long one, unless its headings all name counts."""
    counts = [value for value in values if value.measure not in (*NOT_COUNTS, "derived") and value.sure]
    is_plain = len(free) == sum(bool(value.measure or value.sex or value.across) for value in counts)
    if is_plain or "age" not in keys or len({value.across for value in values}) > 1 or len(free) > _WIDEST_LIFE_TABLE:
        return Identities()
    return find_identities(table, keys, free, {value.column for value in values if value.measure in EXPOSURES})


def _in_life_table(table: Table, values: list[Values], identities: Identities) -> list[Values]:
    """The columns, corrected by what the numbers show: a heading may resemble that of something else."""
    by_column = {value.column: value for value in values}
    if identities.survivors or any(value.measure in ("qx", "lx") for value in values):
        across = values[0].across if values else None
        named = {(value.measure, value.sex) for value in values if value.column not in identities.falling}

        def sex_of(column: int) -> str | None:
            said = sexes_in(words(table.names[column]))
            return by_column[column].sex if column in by_column else min(said, default=None)

        for column, measure in identities.measures.items():
            own = by_column.get(column, Values(column, across=across))
            sex = sex_of(column) or sex_of(identities.survivors.get(column, column))
            is_named = measure == "qx" and (own.measure == "rate" or (own.measure != "qx" and ("qx", sex) in named))
            if not (is_named or (own.measure == "lx" and measure == "derived" and not identities.survivors)):
                by_column[column] = replace(own, measure=measure, sex=sex, sure=True)
        for column in identities.falling - identities.measures.keys():
            said = by_column.get(column, Values(column)).measure
            if said == "rate" or (said == "lx" and identities.survivors):
                del by_column[column]
    kept = without_lone_counts({value.measure for value in by_column.values()})
    return [value for _, value in sorted(by_column.items()) if value.measure in kept]


def _outdoes(other: Values, unsure: Values) -> bool:
    """Whether a column makes one with unknown words, such as `Deaths, urban`, a part or something else."""
    if unsure.measure is None and other.measure is not None:
        return True
    is_alike = other.sure and (other.measure, other.across) == (unsure.measure, unsure.across)
    return is_alike and (other.sex == unsure.sex or unsure.measure not in NOT_COUNTS)


def _settle(
    table: Table, keys: dict[str, int], values: list[Values], picked: list[Values], across: str | None
) -> tuple[Values, ...]:
    """Drop the columns that others make redundant, and refuse two columns for the same thing."""
    if not any(value.measure in RATES for value in (*values, *picked)):
        values = [value for value in values if value.measure != "ex"]
    values = [value for value in values if value.sure or not any(_outdoes(other, value) for other in values)]
    sexes = {value.sex for value in values}
    if "female" not in sexes:
        values = [value for value in values if key(table.names[value.column]) != "m"]
    if "sex" in keys or (None in sexes and not sexes & {"female", "male"}):
        # Here `total deaths` is a sum over something other than the sexes.
        values = [replace(value, sex=None) if value.sex == "total" else value for value in values]
    replaced = {value.measure for value in picked}
    for family in (EXPOSURES, RATES):
        replaced |= set(family) if replaced & set(family) else set()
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
    seen: dict[tuple[object, ...], Values] = {}
    for value in values:
        first = seen.setdefault((value.measure, value.sex, value.across), value)
        if first is not value and value.measure not in ("lx", "ex"):
            both = " and ".join(f"{table.numbering[v.column]} ({table.names[v.column]!r})" for v in (first, value))
            choice = f"--column {value.measure or 'deaths'}={table.numbering[first.column]}"
            remedy = "Keep one." if across or value.sex else f"Choose one, as in {choice}."
            raise InputError(f"{table.origin}: columns {both} are duplicates: they hold the same thing. {remedy}")
    return tuple(seen.values())
