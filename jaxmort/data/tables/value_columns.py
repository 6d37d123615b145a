"""The columns that hold values, and the measure, the sex and in a wide table the year or age of each."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from jaxmort.data.tables.columns import (
    PARSERS,
    WIDEST_LIFE_TABLE,
)
from jaxmort.data.tables.headings import LEVEL, Heading, read_together, without_lone_counts
from jaxmort.data.tables.identities import Identities, find_identities
from jaxmort.data.tables.labels import (
    Interval,
)
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import (
    EXPOSURES,
    NOT_COUNTS,
    RATES,
    caption,
    key,
    sexes_in,
    split_base,
    words,
)
from jaxmort.errors import InputError


@dataclass(frozen=True)
class Values:
    """A column of numbers, and what its heading says of them.

    `across` is its year or age in a wide table, and `per` the number of people that a rate refers to. A column is not
    `sure` if its heading also has words that are not known.
    """

    column: int
    measure: str | None = None
    sex: str | None = None
    across: Interval | None = None
    per: float | None = None
    sure: bool = True


def named_values(table: Table, columns: list[int], across: str | None) -> list[Values]:
    """The columns whose headings name values: `Deaths`, `Female`, `male_pop`, or in a wide table `Males 1961`."""
    split = [
        split_heading(table.names[column], across) if across else (table.names[column], None) for column in columns
    ]
    values = []
    for column, (name, interval), heading in zip(columns, split, read_together([own for own, _ in split]), strict=True):
        if interval and heading is None and (not name or LEVEL in table.names[column]):
            heading = Heading(sure=not name)
        if heading and (interval or not across):
            values.append(Values(column, heading.measure, heading.sex, interval, heading.per, heading.sure))
    return values


def picked_values(heading: str, column: int, role: str) -> Values:
    """A column named with --column. Its heading still says per how many, and which kind of exposure."""
    kind = caption(heading).measure
    return Values(column, kind if role == "exposure" and kind in EXPOSURES else role, per=split_base(heading)[1])


def split_heading(heading: str, across: str) -> tuple[str, Interval | None]:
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


def identities_among(table: Table, keys: dict[str, int], free: list[int], values: list[Values]) -> Identities:
    """Those of a table of one year, or a long one, unless its headings all name counts."""
    counts = [value for value in values if value.measure not in (*NOT_COUNTS, "derived") and value.sure]
    is_plain = len(free) == sum(bool(value.measure or value.sex or value.across) for value in counts)
    if is_plain or "age" not in keys or len({value.across for value in values}) > 1 or len(free) > WIDEST_LIFE_TABLE:
        return Identities()
    return find_identities(table, keys, free, {value.column for value in values if value.measure in EXPOSURES})


def corrected_by(table: Table, values: list[Values], identities: Identities) -> list[Values]:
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


def without_redundant(
    table: Table, keys: dict[str, int], values: list[Values], picked: list[Values], across: str | None
) -> tuple[Values, ...]:
    """The `picked` columns, and those of the `values` that no other makes redundant."""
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
    return _one_for_each(table, _without_unexplained(table, values), across)


def _without_unexplained(table: Table, values: list[Values]) -> list[Values]:
    """Where headings name the measures, a column whose heading names none is not read."""
    named = {value.measure for value in values} - {None}
    if len(named) <= 1 and not any(value.measure and not value.sex for value in values):
        return values
    counts = [value for value in values if key(table.names[value.column]) in ("count", "n", "number")]
    if "deaths" not in named and len(named) == 1 and counts:
        heading = table.names[counts[0].column]
        raise InputError(
            f"{table.origin}: it is not clear what {heading!r} counts. Say so, as in --column deaths={heading}."
        )
    return [value for value in values if value.measure]


def _one_for_each(table: Table, values: list[Values], across: str | None) -> tuple[Values, ...]:
    """Refuse two columns for the same thing. Of several for a life table's lx or ex, the first serves."""
    seen: dict[tuple[object, ...], Values] = {}
    for value in values:
        first = seen.setdefault((value.measure, value.sex, value.across), value)
        if first is not value and value.measure not in ("lx", "ex"):
            both = " and ".join(f"{table.numbering[v.column]} ({table.names[v.column]!r})" for v in (first, value))
            choice = f"--column {value.measure or 'deaths'}={table.numbering[first.column]}"
            remedy = "Keep one." if across or value.sex else f"Choose one, as in {choice}."
            raise InputError(f"{table.origin}: columns {both} are duplicates: they hold the same thing. {remedy}")
    return tuple(seen.values())


def _outdoes(other: Values, unsure: Values) -> bool:
    """Whether a column makes one with unknown words, such as `Deaths, urban`, a part or something else."""
    if unsure.measure is None and other.measure is not None:
        return True
    is_alike = other.sure and (other.measure, other.across) == (unsure.measure, unsure.across)
    return is_alike and (other.sex == unsure.sex or unsure.measure not in NOT_COUNTS)
