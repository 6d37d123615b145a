"""`read_many`: the members of a group, from one long table or from a folder of files."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from jaxmort.data.catalogue import catalogue, entries_named
from jaxmort.data.checks import Findings
from jaxmort.data.keys import SEPARATOR
from jaxmort.data.plausibility import with_causes_marked
from jaxmort.data.population import SEXES, Population, warned
from jaxmort.data.ranges import Range, as_range, listing
from jaxmort.data.readers.files import members
from jaxmort.data.readers.sources import as_file
from jaxmort.data.reading import Readable, assembled, open_sheets, read, sex_named, tables_to_read
from jaxmort.data.tables.labels import is_total
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.records import Records
from jaxmort.data.tables.vocabulary import KEYS, key
from jaxmort.errors import DataWarning, InputError, unknown

Member = tuple[dict[str, str], Callable[[], Population]]
"""Its level of each key, and how to read it whole."""
_FIGURES = re.compile(r"\d[\d.,+ -]*")
NARROWING = (
    "ages",
    "years",
    "last",
    "age_groups",
    "exclude",
    "covariates",
    "covariate_columns",
    "completeness",
    "scope",
)
OPTIONS = tuple(option.name for option in fields(Options))


def read_many(
    source: Readable, by: str | Sequence[str] | None = None, *, sex: str | Sequence[str] | None = None, **keywords: Any
) -> dict[str, Population]:
    """Read the members of a group from a long table, or from a folder or zip of files. Each file is read once.

    Args:
        source: A table in any form that `jaxmort.read` takes, or a folder or zip of HMD files or of tables.
        by: The columns that tell the members apart, such as "region" or `["cause", "sex"]`. By default the column of
            populations. Rows of totals are left out. The sex is a further key if several are read.
        sex: "female", "male", "total", or a list of them. By default each sex that the data hold, without the total.
        **keywords: Those of `jaxmort.read`. Each member keeps what it has of `ages` and `years`; `last` counts back
            from the last year of any member. `population` may be a list.

    Returns:
        The populations by label, in order. With several keys, a label is their levels joined by "/".

    Example:
        >>> import pandas as pd
        >>> rows = {"region": ["01", "02"], "year": 2019, "age": 65, "deaths": [12, 14], "exposure": [1000, 950]}
        >>> list(jm.read_many(pd.DataFrame(rows), by="region"))
        ['01', '02']
    """
    found = read_each(source, by, sex, keywords)
    failed = {label: data for label, (_, data) in found.items() if isinstance(data, str)}
    if failed:
        label, reason = next(iter(failed.items()))
        others = f" {len(failed) - 1} of the other {len(found) - 1} members fail too." * (1 < len(failed) < len(found))
        raise InputError(reason if len(failed) == len(found) else f"In {label}: {reason}{others}")
    return {label: data for label, (_, data) in found.items() if isinstance(data, Population)}


def read_each(
    source: Any, by: str | Sequence[str] | None, sex: str | Sequence[str] | None, keywords: Mapping[str, Any]
) -> dict[str, tuple[dict[str, str], Population | str]]:
    """By label: each member's levels, and its data or why they cannot be read."""
    given = {name: value for name, value in keywords.items() if value is not None}
    known = {*NARROWING, *OPTIONS, "exposures", "population", "trust"}
    for name in given.keys() - known:
        raise unknown("keyword", name, sorted(known))
    names = _listed(by)
    sexes = list(dict.fromkeys(map(sex_named, _listed(sex))))
    narrowing = {name: given.pop(name) for name in NARROWING if name in given}
    ranges: Any = tuple(as_range(narrowing.pop(axis, (None, None)), axis) for axis in ("ages", "years"))
    file = as_file(source)
    is_folder = file and file.member is None and len(members(file.path) or ()) > 1
    listed = _of_folder(source, names, sexes, given) if is_folder else _of_table(source, names, sexes, ranges, given)
    doubts = defaultdict[str, list[str]](list)
    labels = dict[str, dict[str, str]]()
    wholes = {}

    def attempt(label: str, step: Callable[[], Population]) -> Population | str:
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                data = step()
            except InputError as error:
                return str(error)
        for text in dict.fromkeys(str(warning.message) for warning in caught):
            doubts[text].append(label)
        return data

    for levels, whole in sorted(listed, key=lambda member: [_natural(level) for level in member[0].values()]):
        label = SEPARATOR.join(levels.values())
        if label in labels:
            raise InputError(f"Two members would both be called {label!r}. Take the {SEPARATOR} out of their labels.")
        labels[label] = levels
        wholes[label] = attempt(label, whole)
    readable = {label: data for label, data in wholes.items() if isinstance(data, Population)}
    if readable:
        ranges = _group_ranges(list(readable.values()), ranges, narrowing.pop("last", None))
        readable = with_causes_marked({label: replace(data, by=labels[label]) for label, data in readable.items()})
    for label, data in readable.items():
        name = SEPARATOR.join(level for own, level in labels[label].items() if own != "sex")
        data = replace(data, name=name or data.name)
        wholes[label] = attempt(label, partial(_narrowed, data, ranges, narrowing, given.get("trust", False)))
    for text in by_members(doubts, len(labels)):
        warnings.warn(text, DataWarning, stacklevel=3)
    return {label: (labels[label], wholes[label]) for label in labels}


def by_members(texts: Mapping[str, Sequence[str]], count: int, most: int = 8) -> list[str]:
    """Each text once, after the members that it concerns unless it concerns all `count`. The commonest come first."""
    ranked = sorted(texts.items(), key=lambda pair: -len(pair[1]))
    lines = [text if len(labels) >= count else f"{listing(labels, 4)}: {text}" for text, labels in ranked]
    rest = f"{len(lines) - most} more such remarks concern single members. Each is among that member's notes."
    return lines if len(lines) <= most + 1 else [*lines[:most], rest]


def gathered(texts: Mapping[str, Iterable[str]]) -> list[str]:
    """The texts of each member as one list, with none left out."""
    labels = defaultdict(list)
    for label, own in texts.items():
        for text in dict.fromkeys(own):
            labels[text].append(label)
    return by_members(labels, len(texts), most=len(labels))


def notes_of(group: Mapping[str, Population]) -> list[str]:
    """The members' notes, gathered. Of three or more that differ only in their figures, one stands for all."""
    alike: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for label, data in group.items():
        for note in data.notes:
            # A warning is given in full elsewhere, and callers know it by its text.
            form = note if note in data.warnings else _FIGURES.sub("#", note)
            alike[form][note].append(label)
    notes: dict[str, list[str]] = {}
    for variants in alike.values():
        if len(variants) < 3:
            notes |= variants
        else:
            example = max(variants, key=lambda note: len(variants[note]))
            labels = [*variants[example], *(label for own in variants.values() for label in own)]
            notes[f"{example} That is for the first of them; the figures vary."] = list(dict.fromkeys(labels))
    return by_members(notes, len(group))


def _listed(given: Any) -> list[str]:
    return [] if given is None else list(map(str, given if isinstance(given, list | tuple) else [given]))


def _natural(label: str) -> list[tuple[int, str]]:
    """So that 2 comes before 10."""
    return [(int(part), part) if part.isdecimal() else (-1, part) for part in re.split(r"(\d{1,18})", label)]


def _sexes(held: Iterable[str], wanted: list[str]) -> Sequence[str | None]:
    held = set(held)
    return wanted or [sex for sex in SEXES[:2] if sex in held] or list(held) or [None]


def _of_folder(source: Any, names: list[str], wanted: list[str], given: dict[str, Any]) -> Iterator[Member]:
    keys = [name for name in names if key(name) not in KEYS["sex"]]
    if len(keys) > 1:
        raise InputError(f"The files of a folder differ by population and sex alone. Give --by {keys[0]} --by sex.")
    chosen = _listed(given.pop("population", None))
    entries = entries_named(catalogue(source, **given), chosen)
    pairs = [(entry, sex) for entry in entries for sex in _sexes(entry.sexes, wanted)]
    if len({entry for entry, _ in pairs}) > 1 or not names:
        names = names if keys else ["population", *names]
    for entry, sex in pairs:
        yield _levels(names, [entry.name], sex, len({sex for _, sex in pairs}) > 1), partial(entry.read, sex=sex)


def _levels(names: list[str], others: Sequence[str], sex: str | None, several: bool) -> dict[str, str]:
    supply = iter(others)
    has_sex = any(key(name) in KEYS["sex"] for name in names)
    names = [*names, "sex"] if several and not has_sex else names
    return dict(("sex", sex or "total") if key(name) in KEYS["sex"] else (name, next(supply)) for name in names)


def _of_table(
    source: Any, names: list[str], wanted: list[str], ranges: tuple[Range, Range], given: dict[str, Any]
) -> Iterator[Member]:
    options = replace(Options.of(**{name: given.get(name) for name in OPTIONS}), years=ranges[1])
    chosen = _listed(given.get("population"))
    exposures = given.get("exposures")
    opened, sheets = open_sheets(source, exposures, options)
    sexes = _sexes((sex for sheet in sheets for sex in sheet.all_sexes), wanted)
    split = dict[int, Any]()
    population = chosen[0] if len(chosen) == 1 else None

    def whole(parts: list[Records], rows: list[np.ndarray], sex: str | None, common: Findings) -> Population:
        findings = Findings(common.trust, list(common.notes), list(common.doubts))
        own = [replace(part, table=part.table.take(at)) for part, at in zip(parts, rows, strict=True)]
        lacking = [part.table.origin for part in own if not len(part.table.cells)]
        if lacking:
            raise InputError(f"{lacking[0]} has no rows for it. Add them, or leave it out.")
        data = assembled(own, sex, None, ranges, options, findings)
        for doubt in findings.doubts:
            warnings.warn(doubt, DataWarning, stacklevel=2)
        return warned(replace(data, notes=tuple(dict.fromkeys([*data.notes, *findings.notes]))), findings.doubts)

    may_differ_by_sex = len(sheets) > 1 or exposures is not None
    for number, sex in enumerate(sexes):
        sheet = number if may_differ_by_sex else 0
        if sheet not in split:
            findings = Findings(given.get("trust", False))
            parts = tables_to_read(opened, sheets, exposures, sex, population, options, findings)
            parts = [_of_populations(part, chosen) for part in parts]
            names = _key_names(parts[0], names, len(sexes) > 1)
            columns = [name for name in names if key(name) not in KEYS["sex"]]
            split[sheet] = parts, findings, _split(parts, columns, findings)
        parts, findings, found = split[sheet]
        for levels, rows in found.items():
            # A member may have one sex only, as some causes of death do.
            if len(sexes) == 1 or _holds(parts[0], rows[0], sex):
                yield _levels(names, levels, sex, len(sexes) > 1), partial(whole, parts, rows, sex, findings)


def _holds(part: Records, rows: np.ndarray, sex: str | None) -> bool:
    if "sex" not in part.layout.keys or sex == "total":
        return True
    held = replace(part, table=part.table.take(rows)).sexes
    return not held or sex in held


def _of_populations(part: Records, chosen: list[str]) -> Records:
    if not chosen or "population" not in part.layout.keys:
        return part
    lines = np.concatenate([part.of_population(name).table.lines for name in chosen])
    return replace(part, table=part.table.take(np.isin(part.table.lines, lines)))


def _key_names(first: Records, names: list[str], several_sexes: bool) -> list[str]:
    """The keys as the table names them. Its column of sexes is always called sex."""
    table = first.table
    roles = {column: role for role, column in first.layout.keys.items()}
    if not names and len(first.labels("population")) > 1:
        return [table.names[first.layout.keys["population"]] or "population"]
    if not names and not several_sexes:
        raise InputError(f"{table.origin} has no column of populations. Name the column that tells them apart in --by.")
    found = []
    for name in names:
        column = table.find(name)
        role = "" if column is None else roles.get(column, "")
        if key(name) in KEYS["sex"] or role == "sex":
            found.append("sex")
        elif column is None and not (key(name) == "population" and "population" in first.layout.keys):
            raise unknown("column", name, filter(None, table.names))
        elif role in ("year", "age", "measure") or column in [value.column for value in first.layout.values]:
            raise InputError(f"The column {name!r} places or holds the numbers, so it cannot be a key. Change --by.")
        else:
            found.append(name if column is None else table.names[column] or name)
    return list(dict.fromkeys(found))


def _split(parts: list[Records], columns: list[str], findings: Findings) -> dict[tuple[str, ...], list[np.ndarray]]:
    """The rows of each member in each table. A partner without a key, as exposures are without causes, serves all."""
    groups = []
    for part in parts:
        places = {name: part.table.find(name) for name in columns}
        if "population" in places and places["population"] is None:
            places["population"] = part.layout.keys.get("population")
        held = {name: part.table.distinct(place) for name, place in places.items() if place is not None}
        rows = np.flatnonzero(part._placed)
        codes = np.column_stack([np.zeros(len(rows), int), *(codes[rows] for codes, _ in held.values())])
        order = np.lexsort(codes.T)
        starts = np.flatnonzero(np.diff(codes[order], axis=0).any(axis=1)) + 1
        own = {}
        for piece in np.split(order, starts):
            named = zip(held.values(), codes[piece[0], 1:], strict=True)
            own[tuple(labels[code] for (_, labels), code in named)] = rows[piece]
        groups.append(([columns.index(name) for name in held], own))
    found = {}
    none = np.zeros(0, int)
    varying = [len(set(levels)) > 1 for levels in zip(*groups[0][1], strict=True)]
    for levels in groups[0][1]:
        if not all(levels):
            place = parts[0].table.place(groups[0][1][levels][0])
            raise InputError(f"{place} has no {columns[levels.index('')]}. Fill it in, or remove the row.")
        totals = [level for level, varies in zip(levels, varying, strict=True) if varies and is_total(level)]
        if totals:
            findings.doubt(f"The rows of {totals[0]!r} are left out, because a total would count the others twice.")
        else:
            found[levels] = [own.get(tuple(levels[at] for at in held), none) for held, own in groups]
    return found


def _group_ranges(group: list[Population], ranges: tuple[Range, Range], last: int | None) -> tuple[Range, Range]:
    """Ranges that the group as a whole covers, with `last` turned into years."""
    for axis, (low, high) in zip(("ages", "years"), ranges, strict=True):
        if low is not None:
            min(group, key=lambda data: getattr(data, axis)[0]).select(**{axis: (low, None)})  # type: ignore[arg-type]
        if high is not None:
            ends = [data.ages[-1] + data.age_widths[-1] if axis == "ages" else data.years[-1] for data in group]
            group[int(np.argmax(ends))].select(**{axis: (None, high)})  # type: ignore[arg-type]
    if last is None:
        return ranges
    low, high = ranges[1]
    seen = [(data.years[data.observed.any(axis=0) & (data.years <= (high or np.inf))], data) for data in group]
    years, latest = max(seen, key=lambda pair: pair[0].max(initial=0))
    latest.select(last=last)
    end = int(years.max(initial=latest.years[0])) + latest.period
    return ranges[0], (max(end - -(-last // latest.period) * latest.period, low or 0), end - 1)


def _narrowed(data: Population, ranges: tuple[Range, Range], narrowing: dict[str, Any], trust: bool) -> Population:
    ends = (data.ages[0], data.ages[-1] + data.age_widths[-1] - 1), (data.years[0], data.years[-1] + data.period - 1)
    ages, years = (
        (low if low is not None and low > first else None, high if high is not None and high < end else None)
        for (low, high), (first, end) in zip(ranges, ends, strict=True)
    )
    selected = tuple(axis for axis, given in zip(("ages", "years"), ranges, strict=True) if given != (None, None))
    return read(replace(data, selected=selected), ages=ages, years=years, trust=trust, **narrowing)
