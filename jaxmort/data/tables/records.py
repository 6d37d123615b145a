"""A table whose columns are understood: the populations, sexes and measures it holds, and the rows for each."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxmort.data.ranges import listing
from jaxmort.data.tables.columns import PARSERS
from jaxmort.data.tables.context import with_context
from jaxmort.data.tables.headings import Heading, read_together, without_lone_counts
from jaxmort.data.tables.labels import EXTENTS, is_total, is_unstated
from jaxmort.data.tables.layout import TableLayout, find_layout
from jaxmort.data.tables.numerals import is_number
from jaxmort.data.tables.options import Options
from jaxmort.data.tables.table import Table
from jaxmort.data.tables.vocabulary import EXPOSURES, KEYS, SEX_WORDS, Caption, caption, date_of, key, text_of
from jaxmort.errors import InputError

HMD_NAME = re.compile(
    r"(?:(?P<code>.+?)[._ -])?(?P<kind>deaths|exposures?|mx|[fmb]ltper|population)(?:[._ -]?(?P<grid>\d+x\d+|5))?"
    r"\.(?:txt|csv|tsv|dat)(?:\.(?:gz|bz2|xz))?",
    re.I,
)


@dataclass(frozen=True, eq=False)
class Records:
    """A table and its layout. `holds` and `default` give the measure of columns whose headings name none."""

    table: Table
    layout: TableLayout
    holds: str | None = None
    default: str | None = None
    chosen: str = ""

    @classmethod
    def of(cls, table: Table, options: Options) -> "Records":
        """Recognise a table, and keep the rows that `where` asks for."""
        if not len(table.cells):
            raise InputError(f"{table.origin} has no rows of data under its header. Check that the file is whole.")
        if any(caption(text).by_cohort for text in (table.title, table.sheet, table.file_name)):
            raise InputError(
                f"{table.origin} holds data by birth cohort, whose years are years of birth. Give the period file, "
                "such as Deaths_1x1.txt or Mx_1x1.txt."
            )
        table, layout = with_context(table, find_layout(table, options), options.years)
        notes_column = table.find("Notes") if layout.is_wonder else None
        if notes_column is not None:
            codes, labels = table.distinct(notes_column)
            table = table.take(~np.array([is_total(label) for label in labels])[codes])
        else:
            table = _fill_down(table, layout, [*options.where, *options.sum_over])
        return cls(table, layout).where(options.where)

    def find(self, name: str) -> int | None:
        """The column of a name or a number, or else of a role such as `sex`."""
        column = self.table.find(name)
        return self.layout.keys.get(key(name)) if column is None else column

    def where(self, wanted: Mapping[str, str]) -> "Records":
        """The rows that have these values, in those of the columns that the table has."""
        table = self.table
        for name, value in wanted.items():
            column = self.find(name)
            if column is not None:
                table = table.take(matching(table, column, value, "--where"))
        return replace(self, table=table)

    @cached_property
    def captions(self) -> tuple[Caption, Caption, Caption]:
        """What the title, the sheet's name and the file's name say, from the most to the least reliable."""
        return caption(self.table.title), caption(self.table.sheet), caption(self.table.file_name)

    @cached_property
    def measure(self) -> str | None:
        """What the columns hold whose headings do not say."""
        title, sheet, file = self.captions
        if self.default == "exposure" and file.measure in EXPOSURES and title.measure == "deaths" and not title.is_hmd:
            title = file  # One title, such as "Deaths by age", often heads both tables of a pair.
        said = self.holds or (title.is_hmd and title.measure) or sheet.measure or title.measure or file.measure
        said = said or ("rate" if self._looks_like_rates() else None)
        return self.dated(said or (self._date if self.default == "exposure" else None) or self.default)

    @cached_property
    def _date(self) -> str | None:
        """The date of populations, by the publisher or by years written as dates in a table that holds nothing else."""
        if self.table.date or len({value.measure for value in self.layout.values}) > 1 or len(self._row_measures) > 1:
            return self.table.date
        years = self.labels("year") or [self.table.names[value.column] for value in self.layout.values]
        dates = {date_of(year) for year in years[:50]}
        return dates.pop() if len(dates) == 1 else None

    def _looks_like_rates(self) -> bool:
        """Counts are seldom small fractions, and rates seldom anything else."""
        cells = self.table.cells
        columns = [value.column for value in self.layout.values if value.measure is None]
        rows = np.random.default_rng(0).permutation(len(cells))[:200]
        texts = [text_of(cell).replace(",", ".") for cell in cells[rows][:, columns[:20]].ravel() if is_number(cell)]
        sizes = [float(text) for text in texts if re.fullmatch(r"\d*\.?\d+(e-\d+)?", text, re.I | re.A)]
        return 0 < 0.6 * sum(size > 0 for size in sizes) < sum(0 < size < 0.3 for size in sizes)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed in reading the table and its layout."""
        notes = (*self.table.notes, *self.layout.notes)
        is_unlabelled = "measure" not in self.layout.keys and not any(value.measure for value in self.layout.values)
        if is_unlabelled and self.measure == "rate" and not (self.holds or any(c.measure for c in self.captions)):
            return (*notes, f"By their size, the numbers in {self.table.origin} were taken as central death rates.")
        return notes

    def dated(self, measure: str | None) -> str | None:
        """A population with the date that a caption gives it. In HMD's own layout that is 1 January."""
        if measure != "population":
            return measure
        dates = [found.date for found in self.captions if found.date]
        is_hmd = self.table.delimiter == " " and self.table.keys[2:] == ["female", "male", "total"]
        if dates:
            return dates[0]
        return "january" if is_hmd else self._date or measure

    @cached_property
    def measures(self) -> set[str | None]:
        """All that the table holds. None stands for numbers of which nothing says what they are."""
        if self.has_measures_in_rows:
            return set(map(self.dated, self._row_measures))
        return {self.dated(value.measure) or self.measure for value in self.layout.values}

    @property
    def has_measures_in_rows(self) -> bool:
        """Whether a column of labels, and not the headings, says what the numbers are."""
        return "measure" in self.layout.keys and not any(value.measure for value in self.layout.values)

    @cached_property
    def in_rows(self) -> dict[str, Heading]:
        """What each usable label in a column of measures says. One with unknown words yields to one without."""
        labels = self.labels("measure")
        found = {label: own for label, own in zip(labels, read_together(labels), strict=True) if own and own.measure}
        kept = without_lone_counts({own.measure for own in found.values()})
        sure = {(own.measure, own.sex) for own in found.values() if own.sure}
        is_by_sex = "sex" not in self.layout.keys and any(own.sex in ("female", "male") for own in found.values())
        return {
            label: own if is_by_sex else replace(own, sex=None)
            for label, own in found.items()
            if own.measure in kept and (own.sure or (own.measure, own.sex) not in sure)
        }

    @property
    def _row_measures(self) -> set[str | None]:
        return {heading.measure for heading in self.in_rows.values()}

    def labels(self, role: str) -> list[str]:
        """The distinct labels in a column, apart from those of titles, repeated headers and footers."""
        if role not in self.layout.keys:
            return []
        codes, labels = self.table.distinct(self.layout.keys[role])
        return [labels[code] for code in np.unique(codes[self._placed])]

    @cached_property
    def _placed(self) -> np.ndarray:
        placed = np.ones(len(self.table.cells), dtype=bool)
        for role in PARSERS.keys() & self.layout.keys.keys():
            codes, labels = self.table.distinct(self.layout.keys[role])
            placed &= np.array([PARSERS[role](label) is not None for label in labels], dtype=bool)[codes]
        return placed if placed.any() else ~placed

    @property
    def name(self) -> str:
        """The population's name: from its column, its title, or its file."""
        title, _, _ = self.captions
        if self.stated_name:
            return self.stated_name
        if title.is_hmd or not self.table.file_name:
            return title.subject
        hmd = HMD_NAME.fullmatch(self.table.file_name)
        return hmd["code"] if hmd and hmd["code"] else re.sub(r"(\.\w{1,5}){1,2}$", "", self.table.file_name)

    @property
    def stated_name(self) -> str:
        """The name that the content gives the population, if any."""
        title = self.captions[0]
        return self.chosen or self.table.subject or (title.subject if title.is_hmd else "")

    def of_population(self, name: str | None) -> "Records":
        """The rows of one population. Without a name, the table must hold only one."""
        names = self.labels("population")
        if name is None and len(names) > 1:
            raise InputError(
                f"{self.table.origin} holds {len(names)} populations: {listing(map(repr, names))}. Choose one with "
                "--population."
            )
        if name is None or not names:
            return replace(self, chosen=names[0]) if names else self
        table = self.table.take(matching(self.table, self.layout.keys["population"], name, "--population"))
        return replace(self, table=table, chosen=table.distinct(self.layout.keys["population"])[1][0])

    @cached_property
    def sexes(self) -> set[str]:
        """The sexes that columns or rows name. Empty if they name none."""
        labels = [label for label in self.labels("sex") if not is_unstated(label)]
        strange = [label for label in labels if key(label) not in SEX_WORDS]
        if strange and len(labels) > 1:
            name = self.table.names[self.layout.keys["sex"]]
            typed = name if key(name) in KEYS["sex"] else "sex"
            female = next((label for label in labels if SEX_WORDS.get(key(label)) == "female"), max(strange))
            choice = shlex.quote(f"{listing([typed])}={listing([female])}")
            raise self.table.refusal(
                f"{self.table.origin}: cannot tell which sex {listing(map(repr, strange))} stands for in column "
                f"{name!r}. Write female and male, or choose rows and name them, as in "
                f"--where {choice} --sex female, if that is the code of females."
            )
        in_rows = {SEX_WORDS[key(label)] for label in labels if label not in strange}
        headings = (*self.layout.values, *(self.in_rows.values() if self.has_measures_in_rows else ()))
        return in_rows | {heading.sex for heading in headings if heading.sex}

    @property
    def caption_sex(self) -> str | None:
        """The sex that the title, sheet or file names, for a table whose columns and rows name none."""
        title, sheet, file = self.captions
        return None if "sex" in self.layout.keys or self.sexes else sheet.sex or title.sex or file.sex

    @property
    def all_sexes(self) -> set[str]:
        """The sexes held, however they are stated."""
        return {self.caption_sex} if self.caption_sex else self.sexes


def matching(table: Table, column: int, value: str, option: str) -> np.ndarray:
    """The rows that hold a value which the user gave with `option`."""
    codes, labels = table.distinct(column)
    for matches in (str.__eq__, lambda a, b: a.casefold() == b.casefold(), lambda a, b: key(a) == key(b) != ""):
        found = [code for code, label in enumerate(labels) if matches(label, value)]
        if len(found) == 1:
            return codes == found[0]
    name = table.names[column] or table.numbering[column]
    raise InputError(
        f"{table.origin} has no rows with {value!r} in column {name!r}, which holds "
        f"{listing(repr(label) for label in labels if label)}. Change {option}."
    )


def _blank(cells: np.ndarray) -> np.ndarray:
    return np.asarray((cells == "") | (cells == " "))


def _fill_down(table: Table, layout: TableLayout, named: list[str]) -> Table:
    """Merged cells and pivot tables write a label only in the first row of its block.

    That is undone in the columns that place a row, and in those that the user has `named`.
    """
    keys = [column for role, column in layout.keys.items() if role not in ("source", *EXTENTS)]
    others = {column for column in map(table.find, named) if column is not None} - set(layout.keys.values())
    columns = (keys if len(layout.keys) > 1 else []) + [column for column in others if _heads_blocks(table, column)]
    for column in columns:
        if not table.numbering[column] or not _blank(table.cells[:200, column]).any():
            continue
        blank = _blank(table.cells[:, column])
        has_values = ~_blank(table.cells[:, [value.column for value in layout.values]]).all(axis=1)
        if 2 * blank[has_values].sum() >= has_values.sum() and not blank.all():
            cells = table.cells.copy()
            cells[:, column] = cells[np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank)))), column]
            # A row that had no label at all is a spacer or a total, and stays so.
            unlabelled = _blank(table.cells[:, list(layout.keys.values())]).all(axis=1)
            cells[unlabelled, column] = ""
            table = replace(table, cells=cells)
    return table


def _heads_blocks(table: Table, column: int) -> bool:
    """Whether it starts with a label, and never repeats the last one. If it does, its blanks are a label themselves."""
    blank = _blank(table.cells[:, column])
    labels = table.cells[~blank, column]
    return not blank[0] and not np.any(labels[1:] == labels[:-1])
