"""The populations in a folder, a zip archive or a table, listed without reading their numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from jaxmort.data.population import SEXES, Population
from jaxmort.data.readers.files import members
from jaxmort.data.readers.hmd import LIFE_TABLES, Files, group_files, kinds_to_read
from jaxmort.data.readers.sources import as_file, open_source, partner_file
from jaxmort.data.reading import files_to_read, read
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.records import Records
from jaxmort.data.tables.vocabulary import EXPOSURES, NOT_COUNTS, caption, key
from jaxmort.errors import InputError, unknown

_TABLE_NAME = re.compile(r"\.((csv|tsv|txt|px)(\.(gz|bz2|xz))?|xlsx?|ods|rda|rds)$", re.I)


@dataclass(frozen=True, eq=False)
class Entry:
    """One population, small enough to pickle. Whatever is wrong with its data shows only when it is read.

    `sexes` lists what `read` accepts, with "total" if females and males can be summed. It is empty if the data state
    no sex.
    """

    name: str
    sexes: tuple[str, ...]
    source: Any = field(repr=False)
    keywords: dict[str, Any] = field(repr=False)

    def read(self, *, sex: str | None = None, **keywords: Any) -> Population:
        """The population, named as this entry is. Takes the keywords of `jaxmort.read`."""
        source = self.source
        keywords = self.keywords | keywords
        if isinstance(source, _Folder):
            source, partner = files_to_read(self.name, source.files, sex)
            keywords = {"exposures": partner} | keywords
        return replace(read(source, sex=sex, **keywords), name=self.name)


@dataclass(frozen=True)
class _Folder:
    files: Files


def catalogue(source: Any, **keywords: Any) -> list[Entry]:
    """The populations in a folder or zip of HMD files, or in a table with a population column, in order of name.

    A folder without HMD's names is taken as one table a file. `keywords` are those of `jaxmort.read`, for all entries.
    """
    keywords = {name: value for name, value in keywords.items() if value is not None}
    file = as_file(source)
    inside = members(file.path) if file and file.member is None else None
    if inside is None:
        return _of_table(source, keywords)
    groups = group_files(inside)
    if groups:
        return [
            Entry(name, _sexes_of_files(files, keywords), _Folder(files), keywords) for name, files in groups.items()
        ]
    entries = []
    for member in filter(lambda member: _TABLE_NAME.search(member.name), inside):
        if caption(member.name).measure in EXPOSURES and partner_file(member):
            continue
        try:
            entries += _of_table(member, keywords)
        except InputError:
            if member.name.lower().endswith(".txt"):  # Such as a note on the sources.
                continue
            entries.append(Entry(member.name.rsplit(".", 1)[0], (), member, keywords))
    names = [entry.name for entry in entries]
    if not entries:
        raise InputError(f"{file} holds no tables, and no files with HMD's names, such as USA.Deaths_1x1.txt.")
    if len(set(names)) < len(names):
        raise InputError(f"Several files in {file} hold a population named {max(names, key=names.count)!r}. Keep one.")
    return sorted(entries, key=lambda entry: entry.name)


def entries_named(entries: Sequence[Entry], names: Sequence[str]) -> list[Entry]:
    """Each of these once, or all if there are none. Case and punctuation count only where they tell two apart."""
    by_name = {entry.name: entry for entry in entries}
    found = []
    for name in names:
        alike = [by_name[name]] if name in by_name else [each for each in entries if key(each.name) == key(str(name))]
        if len(alike) != 1:
            raise unknown("population", name, by_name)
        found += alike
    return list(dict.fromkeys(found)) or list(by_name.values())


def _sexes_of_files(files: Files, keywords: dict[str, Any]) -> tuple[str, ...]:
    first = files[kinds_to_read(files, None)[0]][0]
    if not re.search(r"\dx\d+\.txt", first.name, re.I):  # Only HMD's own files are sure to hold every sex.
        with suppress(InputError):
            return _of_table(first, keywords)[0].sexes
    if files.keys() - LIFE_TABLES.values():
        return SEXES
    return tuple(sex for sex in SEXES if LIFE_TABLES[sex] in files)


def _sexes_of_rows(records: Records) -> tuple[str, ...]:
    try:
        held = records.all_sexes
    except InputError:
        return SEXES[:2]  # The entry fails, with the reason, when it is read.
    can_sum = held >= {"female", "male"} and not records.measures <= set(NOT_COUNTS)
    return tuple(sex for sex in SEXES if sex in held or (sex == "total" and can_sum))


def _of_table(source: Any, keywords: dict[str, Any]) -> list[Entry]:
    options = Options.of(**{option.name: keywords.get(option.name) for option in fields(Options)})
    opened = open_source(source, options)
    sheets = opened.usable(options.sheet, options)
    records = sheets[0]
    names = sorted(records.labels("population"))
    if len(sheets) > 1 or not names:
        held = {sex for sheet in sheets for sex in _sexes_of_rows(sheet)}
        sexes = tuple(sex for sex in SEXES if sex in held)
        if len(names) > 1:
            return [Entry(name, sexes, source, keywords | {"population": name}) for name in names]
        return [Entry(records.name or "population", sexes, source, keywords)]
    column = records.layout.keys["population"]
    codes, labels = records.table.distinct(column)
    rows = dict(
        zip(labels, np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1]), strict=True)
    )
    is_whole = len(records.measures) > 1 or "exposures" in keywords
    is_whole = is_whole or (len(opened.tables) == 1 and not (opened.file and partner_file(opened.file)))
    # One population's rows may no longer show what the column is: the code C also marks a missing number.
    table = replace(records.table, roles={**records.table.roles, "population": str(records.table.numbering[column])})
    entries = []
    for name in names:
        own = replace(records, table=table.take(rows[name]))
        # An entry carries its own rows, so that the table is not parsed again for each; unless it needs a partner.
        carried = {keyword: value for keyword, value in keywords.items() if keyword != "sheet"}
        entry = Entry(name or "unnamed", _sexes_of_rows(own), source, keywords | {"population": name})
        if is_whole and not options.exposures_sheet:
            entry = replace(entry, source=own.table, keywords=carried | {"population": name})
        entries.append(entry)
    return entries
