"""Opening a source by its content, choosing among its sheets, and finding its partner."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxmort.data.assembly import families
from jaxmort.data.ranges import listing
from jaxmort.data.readers import eurostat, genesis, kannisto, pxweb, rfile, soa, statcan, stmf, who, workbook, wpp
from jaxmort.data.readers.files import File, is_compressed, members, opening, unpacked
from jaxmort.data.readers.objects import from_object, is_labelled
from jaxmort.data.readers.sheets import joined_by_year
from jaxmort.data.readers.text import read_text
from jaxmort.data.tables.labels import parse_period
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.records import Records
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import caption, key
from jaxmort.errors import InputError, unknown

_WORD = re.compile(r"(?<![a-z])(deaths?|exposures?|mx|rates?|populations?|pops?)(?![a-z])", re.I)
_PARTNERS = ("exposures", "exposure", "deaths", "death", "mx", "rates", "population", "populations", "pop", "pops")
# Each gives back a table that is not its publisher's as it is.
_PUBLISHERS = (eurostat, genesis, statcan, who, wpp, stmf, kannisto, pxweb, soa)


@dataclass(frozen=True)
class Source:
    """The tables of a file or an object, by sheet, each read when it is asked for."""

    origin: str
    tables: dict[str, Callable[[], Table]]
    file: File | None = None

    def table(self, sheet: str) -> Table:
        """The table of one sheet, named exactly or without regard to case and spacing."""
        if list(self.tables) == [""] and sheet:
            raise InputError(f"{self.origin} has no sheets, so none named {sheet!r}. Leave that option out.")
        found = [sheet] if sheet in self.tables else [name for name in self.tables if key(name) == key(sheet)]
        if len(found) != 1:
            raise unknown(f"sheet of {self.origin}:", sheet, self.tables)
        table = self.tables[found[0]]()
        return replace(table, file_name=self.file.name) if self.file else table

    def _records(self, table: Table, options: Options) -> Records:
        for publisher in _PUBLISHERS:
            table = table if table.publisher or not len(table.cells) else publisher.tidy(table, options)
        return Records.of(table, options)

    def usable(self, sheet: str | None, options: Options) -> list[Records]:
        """The sheet asked for, or else every sheet that holds a table of mortality. Those of a year each are one."""
        if len(self.tables) == 1 or (sheet is not None and key(str(sheet)) in map(key, self.tables)):
            return [self._records(self.table(next(iter(self.tables)) if sheet is None else str(sheet)), options)]
        sheets = []
        errors = []
        for name in self.tables:
            try:
                sheets.append(self._records(self.table(name), replace(options, where={})))
            except InputError as error:
                if parse_period(name) and any(map(parse_period, set(self.tables) - {name})):
                    raise
                errors.append(str(error))
        found = []
        for records in joined_by_year(sheets, self.origin):
            if sheet is not None and key(str(sheet)) != key(records.table.sheet):
                continue
            try:
                found.append(records.where(options.where))
            except InputError as error:
                errors.insert(0, str(error))
        if not found and sheet is not None:
            raise unknown(f"sheet of {self.origin}:", sheet, self.tables)
        if not found:
            raise InputError(f"No sheet of {self.origin} can be read; choose one with --sheet. {errors[0]}")
        return found


def as_file(source: Any) -> File | None:
    """The file that a source names, if it is a path."""
    if isinstance(source, str | os.PathLike):
        return File(Path(os.path.expanduser(source)))  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    return source if isinstance(source, File) else None


def open_source(source: Any, options: Options, role: str = "data") -> Source:
    """Recognise a path, an open file or a labelled object. `role` names it in messages if it has no name."""
    origin = f"the {role}"
    if isinstance(source, Table):
        return Source(source.origin, {"": lambda: source})
    file = as_file(source)
    if file:
        inside = members(file.path) if file.member is None else None
        if inside is not None:
            if len(inside) != 1:
                raise InputError(f"{file} holds {len(inside)} files. Give one file for the {role}.")
            file = inside[0]
        origin = str(file)
        content = file.content()
    elif is_labelled(source):
        return Source(origin, {"": lambda: from_object(source, origin)})
    elif hasattr(source, "read"):
        with opening(origin):
            content = unpacked(source, origin)
    else:
        raise InputError(
            f"Cannot read the {role} from a {type(source).__name__}. Give a path, or a pandas or xarray object."
        )
    if is_compressed(content):
        raise InputError(f"{origin} is compressed twice. Unpack it first.")
    if content.startswith(workbook.MAGIC):
        return Source(origin, workbook.read_workbook(content, origin, options), file)
    if content.startswith(rfile.MAGIC):
        return Source(origin, rfile.read_r(content, origin), file)
    if pxweb.is_px(content):
        return Source(origin, {"": lambda: pxweb.read_px(content, origin, options)}, file)
    return Source(origin, {"": lambda: read_text(content, origin, options)}, file)


def choose_sheet(sheets: list[Records], sex: str | None, population: str | None, origin: str) -> Records:
    """The one sheet of deaths, or else of rates, that suits the sex and the population."""
    if len(sheets) == 1:
        return sheets[0]
    found = [sheet for sheet in sheets if sex is None or sex in (sheet.all_sexes or {sex})]
    found = [sheet for sheet in found if population and key(sheet.captions[1].subject) == key(population)] or found
    wanted = [sheet for sheet in found if "deaths" in families(sheet)] or [s for s in found if "rate" in families(s)]
    found = wanted or found
    if len(found) == 1:
        return found[0]
    names = listing(repr(sheet.table.sheet) for sheet in found or sheets)
    raise InputError(f"{origin} has several tables: {names}. Choose the deaths or rates with --sheet.")


def partner_sheet(first: Records, sheets: list[Records], sex: str | None) -> Records | None:
    """The sheet whose name differs only in what it holds, as `EW male pops` does; or else the only other."""
    own = first.captions[1]
    for family in (family for family in ("exposure", "deaths", "rate") if family not in families(first)):
        found = [
            sheet
            for sheet in sheets
            if family in families(sheet)
            and sheet.captions[1].subject == own.subject
            and sheet.captions[1].sex in (own.sex, sex)
        ]
        if len(found) == 1:
            return found[0]
    others = [sheet for sheet in sheets if sheet.table.origin != first.table.origin]
    return others[0] if len(others) == 1 and families(others[0]).keys() - families(first).keys() else None


def partner_file(file: File) -> File | None:
    """The file whose name differs only in what it holds: beside it, or in the sister folder of HMD's download."""
    if file.member is not None or len(_WORD.findall(file.name)) != 1:
        return None
    own = caption(file.name).measure
    same_kind = {"exposure", "population"} if own in ("exposure", "population") else {own}
    for word in _PARTNERS:
        if caption(word).measure in same_kind:
            continue
        names = [_WORD.sub(word, file.name)]
        if word == "population":
            names += [names[0].replace("_1x1", ""), names[0].replace("_5x1", "5")]
        for folder in _folders(file.path.absolute().parent, word):
            with suppress(OSError):
                siblings = {name.lower(): name for name in sorted(os.listdir(folder))}  # noqa: PTH208
                found = next((siblings[name.lower()] for name in names if name.lower() in siblings), None)
                if found:
                    return File((file.path.parent if folder == file.path.absolute().parent else folder) / found)
    return None


def _folders(folder: Path, word: str) -> Iterator[Path]:
    """The folder, then its sisters as in deaths/Deaths_1x1 and exposures/Exposures_1x1."""
    yield folder
    if _WORD.match(folder.name):
        for name in (_WORD.sub(word.title(), folder.name), _WORD.sub(word, folder.name)):
            yield folder.parent / name
            if _WORD.fullmatch(folder.parent.name):
                yield folder.parent.parent / word / name
