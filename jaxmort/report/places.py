"""Life expectancy in many places, of a batch or of a group: a table, a map, and charts."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmort.data.ranges import listing
from jaxmort.report.drawing.charts import Band, Chart, ChartAxis, Line, Mark, Panel, Points, Rule
from jaxmort.report.drawing.countries import located
from jaxmort.report.drawing.maps import Layer, Map
from jaxmort.report.forecast_charts import at_age
from jaxmort.report.page import Block, Link, PageTable, ShownInterval
from jaxmort.report.subjects import colour_of, name_of
from jaxmort.report.trajectory import Trajectory, axis_limits

MOST_RANKED = 120
"""More places get no chart of their order, which has a row for each."""
MOST_DRAWN = 400
"""Of more places, the charts show those with the highest and the lowest life expectancy."""
FEW = 8
"""Up to so many places have charts of the usual size, and each its own colour."""
FLATTEST = 2.5
"""Fan charts share a scale unless it would be so many times as long as the usual one's own."""
REACHED = 0.9
"""Places are compared in the last year that this share of the forecasts reach."""


class Key(NamedTuple):
    """One series. `sex` and `model` may be empty."""

    place: str
    sex: str
    model: str


class Column(NamedTuple):
    """The series that can be compared: those of one sex, model and age, by place."""

    sex: str
    title: str
    age: int
    series: dict[str, Trajectory]


@dataclass(frozen=True, eq=False)
class Places:
    """Each series' trajectories by age. One without any still has its row, with its remark if it has one.

    `links` holds the paths of their own reports.
    """

    series: Mapping[Key, dict[int, Trajectory]]
    links: Mapping[Key, str] = field(default_factory=dict)
    remarks: Mapping[Key, str] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return list(dict.fromkeys(key.place for key in self.series))

    @cached_property
    def columns(self) -> list[Column]:
        """At the first age of each series."""
        return self._columns(0)

    @cached_property
    def year(self) -> int:
        """The year in which the places are compared."""
        ends = [each.last + each.period - 1 for column in self.columns for each in column.series.values()]
        return int(np.quantile(ends, 1 - REACHED, method="lower"))

    def sentence(self) -> str:
        """The lowest and the highest forecast of each sex."""
        if not self.columns:
            return "There is no life expectancy to show."
        age = max(self.columns, key=lambda column: len(column.series)).age
        clauses = []
        for column in self.columns:
            ranked = self._ranked(column, self.year)
            if column.age == age and ranked:
                top, high = ranked[0]
                bottom, low = ranked[-1]
                spread = f"from {low.text} ({bottom}) to {high.text} years ({top})"
                value = spread if len(ranked) > 1 else f"{high.text} years (95% interval {high.interval})"
                clauses.append(f"{value} for {column.title}" if column.title else value)
        if not clauses:
            return "The forecasts have no year in common."
        verb = "range" if clauses[0].startswith("from") else "be"
        when = self._when(self.year)
        return f"Life expectancy {at_age(age)} in {when} is forecast to {verb} {', and '.join(clauses)}."

    def table(self, heading: str) -> PageTable:
        """A row for each place, under this heading."""
        cells: dict[str, Any] = {heading: self.names}
        if len({each.today for each in self._first_trajectories()}) > 1:
            latest = {place: each for column in self.columns for place, each in column.series.items()}
            cells["Data end"] = [str(latest[name].end_of_data) if name in latest else None for name in self.names]
        years = self._years(between=len(self.columns) <= 2)
        wanted = [(column, year) for year in years for column in self.columns]
        wanted += [(column, self.year) for column in self._columns(1) if len(self.columns) <= 2]
        for column, year in wanted:
            found = self._values(column, year)
            cells[f"{self._heading(column)},\n{self._when(year)}"] = [found.get(name) for name in self.names]
        if self.links:
            cells["Reports"] = self._by_place({key: Link(self._name(key), path) for key, path in self.links.items()})
        if self.remarks:
            remarks = {key: f"{self._name(key)}: {text}" for key, text in self.remarks.items()}
            cells["Left out"] = list(map("; ".join, self._by_place(remarks)))
        caption = "Period life expectancy in years: central forecasts, with their 95% intervals."
        return PageTable("Life expectancy in each", pd.DataFrame(cells), caption, searchable=len(self.names) > 2)

    def map(self) -> list[Block]:
        """A map, if the places are countries."""
        places = located(self.names)
        if not places or not self.columns:
            return []
        age = max(self.columns, key=lambda column: len(column.series)).age
        layers: dict[str, Layer] = {}
        for year in reversed(self._years(between=True)):
            for column in (column for column in self.columns if column.age == age):
                found = self._values(column, year).items()
                layer = {place: (each.value, str(each)) for place, each in found if place in places}
                layers |= {self._heading(column, year): layer} if layer else {}
        addresses = {key.place: Link("", path).address for key, path in reversed(list(self.links.items()))}
        absent = [name for name in self.names if name not in places]
        caption = "Point at a country for its figure and 95% interval. Small ones are dots; grey ones have no figure."
        caption += f" Not on the map: {listing(absent)}." if absent else ""
        title = f"Life expectancy {at_age(age)}"
        return [Map(title, places, layers, ChartAxis("years"), addresses, caption)] if layers else []

    def charts(self) -> list[Block]:
        """All places in one chart, their ranking, and a fan chart for each."""
        if not self.columns:
            return []
        blocks: list[Block] = []
        if len(self._drawn) < len({place for column in self.columns for place in column.series}):
            blocks.append(f"The charts show the {MOST_DRAWN // 2} highest and the {MOST_DRAWN // 2} lowest.")
        if len(self.names) > 1:
            blocks += [self._lines(), self._ranking()]
        return [*blocks, self._fans()]

    def _lines(self) -> Chart:
        is_few = len(self.names) <= FEW
        panels = []
        for column in self.columns:
            marks: list[Mark] = []
            for place, each in self._drawn_of(column):
                colour = self.names.index(place) if is_few else colour_of(column.sex)
                style: dict[str, Any] = {"colour": colour, "label": place if is_few else "", "thin": not is_few}
                marks.append(Line(each.years, each.median, name=place, **style))
            alike = [each for other in self.columns if other.age == column.age for each in other.series.values()]
            ends = axis_limits([each.median for each in alike])
            panels.append(Panel(self._heading(column), marks, ChartAxis(whole=True), ChartAxis("years", limits=ends)))
        caption = "Fitted life expectancy and its central forecast."
        caption += "" if is_few else " Point at a line for its name, or search the table to pick some out."
        return Chart("All together", panels, caption, columns=min(len(panels), 2))

    def _ranking(self) -> Chart:
        panels = []
        for year, column in itertools.product((None, self.year), self.columns):
            ranked = dict(self._ranked(column, year))
            if 0 < len(ranked) <= MOST_RANKED:
                median, low, high = np.array([(each.value, each.low, each.high) for each in ranked.values()]).T
                marks = [Points(median, np.arange(len(ranked)), low, high, colour=colour_of(column.sex))]
                title = self._heading(column, year)
                panels.append(Panel(title, marks, ChartAxis("years"), ChartAxis(categories=list(ranked))))
        return Chart("In order", panels, "Central forecasts and 95% intervals.", columns=2)

    def _fans(self) -> Chart:
        marks: dict[str, list[Mark]] = {place: [] for place in self.names if place in self._drawn}
        ends = {}
        for number, column in enumerate(self.columns):
            colour = number if self._has_models else colour_of(column.sex)
            for place, each in self._drawn_of(column):
                marks[place].append(Band(each.years, each.quantiles[0], each.quantiles[4], colour=colour))
                marks[place].append(Line(each.years, each.median, colour=colour, label=self._heading(column)))
                ends[place] = Rule(x=each.today, label="End of the data")
        drawn = [each for column in self.columns for _, each in self._drawn_of(column)]
        x = ChartAxis(whole=True, limits=(min(each.years[0] for each in drawn), max(each.last for each in drawn)))
        low, high = axis_limits([each.quantiles for each in drawn])
        is_common = high - low < FLATTEST * np.median([np.ptp(each.quantiles) for each in drawn])
        y = ChartAxis("years", limits=(low, high) if is_common else None)
        panels = [Panel(place, [*own, ends[place]], x, y) for place, own in marks.items()]
        caption = "Life expectancy in years, with 95% intervals, "
        caption += "all on one scale." if is_common else "each on a scale of its own."
        return Chart("One by one", panels, caption, columns=min(len(panels), 3), small=len(self.names) > FEW)

    @cached_property
    def _drawn(self) -> set[str]:
        today = {place: each.value for column in self.columns for place, each in self._values(column, None).items()}
        order = sorted(today, key=today.__getitem__)
        return {*order[: MOST_DRAWN // 2], *order[-MOST_DRAWN // 2 :]}

    def _drawn_of(self, column: Column) -> list[tuple[str, Trajectory]]:
        return [(place, each) for place, each in column.series.items() if place in self._drawn]

    def _columns(self, rank: int) -> list[Column]:
        """At each series' youngest age, which has rank 0, or at a later one."""
        found: dict[tuple[int, str, str], dict[str, Trajectory]] = {}
        for key, by_age in self.series.items():
            for age in list(by_age)[rank : rank + 1]:
                found.setdefault((age, key.model, key.sex), {})[key.place] = by_age[age]
        columns = []
        for age, model, sex in sorted(found):
            title = " by ".join(filter(None, [name_of(sex), model if self._has_models else ""]))
            columns.append(Column(sex, title, age, found[age, model, sex]))
        return columns

    def _first_trajectories(self) -> Iterator[Trajectory]:
        return (each for column in self.columns for each in column.series.values())

    def _years(self, *, between: bool) -> list[int | None]:
        """None for each place's last data; perhaps a round year on the way; and the year of comparison."""
        if not self.columns:
            return []
        today = max(each.end_of_data for each in self._first_trajectories())
        midway = [year for year in range(50 * (today // 50 + 1), self.year, 50) if today + 10 < year < self.year - 10]
        return [None, midway[0], self.year] if between and midway else [None, self.year]

    def _values(self, column: Column, year: int | None) -> dict[str, ShownInterval]:
        found = {place: each.at(each.today if year is None else year) for place, each in column.series.items()}
        return {place: each for place, each in found.items() if each is not None}

    def _ranked(self, column: Column, year: int | None) -> list[tuple[str, ShownInterval]]:
        return sorted(self._values(column, year).items(), key=lambda pair: -pair[1].value)

    def _when(self, year: int | None) -> str:
        labels = {each.label(each.today if year is None else year) for each in self._first_trajectories()}
        if len(labels) == 1:
            return labels.pop()
        return "last data" if year is None else str(year)

    def _heading(self, column: Column, *year: int | None) -> str:
        whose = f"{column.title} {at_age(column.age)}".strip()
        return ", ".join([whose[0].upper() + whose[1:], *map(self._when, year)])

    def _name(self, key: Key) -> str:
        """What tells a series from the others of its place."""
        return " ".join(filter(None, [key.sex, key.model if self._has_models else ""])) or "report"

    @cached_property
    def _has_models(self) -> bool:
        return len({key.model for key in self.series}) > 1

    def _by_place(self, values: Mapping[Key, Any]) -> list[list[Any]]:
        found: dict[str, list[Any]] = {name: [] for name in self.names}
        for key, value in values.items():
            found[key.place].append(value)
        return list(found.values())
