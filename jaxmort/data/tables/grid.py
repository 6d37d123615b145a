"""From the ages and periods that a table names to groups that tile the ages, and years on a regular calendar."""

from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np

from jaxmort.data.ranges import Range, label, listing, runs, span
from jaxmort.data.tables.labels import OPEN_ENDED, Interval
from jaxmort.data.tables.panel import ValueGrid
from jaxmort.data.tables.regrouping import common_groups, with_open_group
from jaxmort.data.tables.vocabulary import NOT_COUNTS
from jaxmort.errors import InputError

_LONGEST_GAP = 300
"""Years. A longer step between two years of a table is a typing error, which would fill the grid with empty years."""
LAST_CLOSED = "The last age group was taken to be"


@dataclass(frozen=True, eq=False)
class Grid:
    """One measure by age group and period. `edges` bound the groups; `period` is the length of a period in years."""

    origin: str
    measure: str
    edges: np.ndarray
    years: np.ndarray
    period: int
    values: np.ndarray
    sources: np.ndarray | None

    @property
    def ages(self) -> str:
        """The ages covered, for a message."""
        return span(self.edges[:-1], np.diff(self.edges))

    def on(self, years: np.ndarray) -> "Grid":
        """The grid on other years, missing where it has none."""
        if np.array_equal(years, self.years):
            return self
        index = np.minimum(np.searchsorted(self.years, years), len(self.years) - 1)
        known = self.years[index] == years
        sources = None if self.sources is None else np.where(known, self.sources[:, index], "")
        return replace(self, years=years, values=np.where(known, self.values[:, index], np.nan), sources=sources)


def to_grid(panel: ValueGrid, ages: Range, years: Range, notes: list[str]) -> Grid:
    """Settle the age groups and periods. The selection matters only where groups overlap outside it."""
    if panel.ages[-1] == OPEN_ENDED:
        panel = with_open_group(panel, notes)
    if len(panel.ages) > 2 and all(a.width > 1 and _end(a) - 1 == b.start for a, b in pairwise(panel.ages)):
        notes.append("Each age group ends where the next begins, as 5-10 and 10-15 do. They were read without overlap.")
        panel = replace(panel, ages=[age._replace(width=max(age.width - 1, 0)) for age in panel.ages])
    if _overlap(panel.ages):
        whole = panel
        panel = _without_subtotals(_narrowed(panel, ages, years), notes)
        if _overlap(panel.ages) and (panel.publisher or _changes_by_year(panel)):
            every_age = _narrowed(whole, (None, None), years)
            panel = _finest(panel, notes) if panel.measure in NOT_COUNTS else common_groups(every_age, notes)
    pair = _overlap(panel.ages)
    if pair:
        raise InputError(
            f"{panel.origin}: the age groups {label(*pair[0][:2])} and {label(*pair[1][:2])} overlap. Remove one, or "
            "keep to a part with one grouping by --ages or --years."
        )
    absent = int((~panel.present).sum())
    if absent:
        notes.append(
            f"{absent:,} cell{'s have' if absent > 1 else ' has'} no row in {panel.origin}: missing, not zero."
        )
    edges = _edges(panel.ages, notes)
    rows = np.searchsorted(edges, [age.start for age in panel.ages])
    values = np.full((len(edges) - 1, len(panel.years)), np.nan)
    values[rows] = panel.values
    sources = None
    if panel.sources is not None:
        sources = np.full(values.shape, "", dtype=panel.sources.dtype)
        sources[rows] = panel.sources
    if panel.measure in ("january", "december"):
        starts, values = _person_years(panel, values, notes)
        return Grid(panel.origin, "exposure", edges, starts, 1, values, None)
    starts, period = _periods(panel, notes)
    return Grid(panel.origin, panel.measure, edges, starts, period, values, sources)


def _end(interval: Interval) -> float:
    return interval.start + (interval.width or 1)


def _overlap(ages: list[Interval]) -> tuple[Interval, Interval] | None:
    return next(((a, b) for a, b in pairwise(ages) if _end(a) > b.start), None)


def _changes_by_year(panel: ValueGrid) -> bool:
    """Whether age groups overlap only between years, and never within one."""
    known = np.isfinite(panel.values)
    return not any(_overlap(list(compress(panel.ages, column))) for column in known.T)


def _subset(panel: ValueGrid, rows: np.ndarray, columns: np.ndarray) -> ValueGrid:
    cells = np.ix_(rows, columns)
    return replace(
        panel,
        ages=[age for age, kept in zip(panel.ages, rows, strict=True) if kept],
        years=[year for year, kept in zip(panel.years, columns, strict=True) if kept],
        values=panel.values[cells],
        present=panel.present[cells],
        empty=panel.empty[cells],
        sources=None if panel.sources is None else panel.sources[cells],
    )


def _narrowed(panel: ValueGrid, ages: Range, years: Range) -> ValueGrid:
    def touching(intervals: list[Interval], low: int | None, high: int | None) -> np.ndarray:
        return np.array([(low is None or _end(i) > low) and (high is None or i.start <= high) for i in intervals])

    # A head count needs that of the next or the previous year too.
    first, last = years
    columns = touching(
        panel.years, first and first - (panel.measure == "december"), last and last + (panel.measure == "january")
    )
    rows = touching(panel.ages, *ages) & np.isfinite(panel.values[:, columns]).any(axis=1)
    return _subset(panel, rows, columns) if rows.any() else panel


def _without_subtotals(panel: ValueGrid, notes: list[str]) -> ValueGrid:
    """Drop subtotals: groups that finer groups cover exactly, in every year in which they have a value."""
    known = np.isfinite(panel.values)
    kept = np.ones(len(panel.ages), dtype=bool)
    for row, age in sorted(enumerate(panel.ages), key=lambda item: item[1].width):
        inside = [
            r
            for r, a in enumerate(panel.ages)
            if kept[r] and r != row and age.start <= a.start and _end(a) <= _end(age)
        ]
        parts = [panel.ages[r] for r in inside]
        if len(parts) > 1 and [age.start, *map(_end, parts)] == [*(part.start for part in parts), _end(age)]:
            kept[row] = not known[inside][:, known[row]].all()
    if not kept.all():
        names = listing(label(*age[:2]) for age, keep in zip(panel.ages, kept, strict=True) if not keep)
        notes.append(f"The age groups {names} overlap finer groups that cover them, and were left out as subtotals.")
        panel = _subset(panel, kept, np.ones(len(panel.years), dtype=bool))
    return panel


def _finest(panel: ValueGrid, notes: list[str]) -> ValueGrid:
    """Rates cannot be summed to the groups that all years share, so the groups that hold finer ones go."""
    wide = [a for a in panel.ages if any(b != a and a.start <= b.start and _end(b) <= _end(a) for b in panel.ages)]
    notes.append(
        f"The age groups {listing(label(*age[:2]) for age in wide)} were left out, because other years divide them. "
        "Their ages are missing in the years that do not."
    )
    return _subset(panel, np.array([age not in wide for age in panel.ages]), np.ones(len(panel.years), dtype=bool))


def _edges(ages: list[Interval], notes: list[str]) -> np.ndarray:
    """Bare numbers are single ages, unless they step like the first ages of groups (0, 1, 5, 10, ...)."""
    starts = np.array([age.start for age in ages])
    steps = np.diff(starts)
    if np.any(steps > 1) and not any(age.width for age in ages[1:-1]) and ages[0].width <= 1:
        abridged = np.all((starts[1:] % 5 == 0) | (starts[1:] < 5)) and starts[-1] >= 5
        if abridged or (len(steps) > 1 and len(set(steps)) == 1):
            last = ages[-1].width or (5 if steps[-1] == 4 and starts[-1] == 5 else steps[-1])
            notes.append(f"The ages {listing(starts, 4)} were read as the first ages of groups.")
            if not ages[-1].width:
                notes.append(f"{LAST_CLOSED} {label(starts[-1], last)}. If it is open, write {starts[-1]}+.")
            return np.append(starts, starts[-1] + last).astype(float)
    if np.all(np.array([age.width for age in ages[:-1]]) <= 1):
        return np.append(np.arange(starts[0], starts[-1] + 1.0), _end(ages[-1]))
    return np.union1d(starts, [_end(age) for age in ages]).astype(float)


def _periods(panel: ValueGrid, notes: list[str]) -> tuple[np.ndarray, int]:
    marked = [year.start for year in panel.years if year.side]
    if marked:
        raise InputError(
            f"{panel.origin} marks {marked[0]} with + or -, as populations on 1 January do at a change of border. If "
            "that is what it holds, give --exposure-type january."
        )
    starts = np.array([year.start for year in panel.years])
    widths = np.array([int(year.width) or 1 for year in panel.years])
    steps = np.diff(starts)
    if steps.max(initial=0) > _LONGEST_GAP:
        before, after = starts[steps.argmax() :][:2]
        raise InputError(f"{panel.origin}: the years jump from {before} to {after}. Correct the one that is mistyped.")
    is_moving = len(starts) > 1 and widths.min() == widths.max() > 2 and np.diff(starts).min() == 1
    if is_moving and panel.measure in NOT_COUNTS:
        notes.append(
            f"The periods of {widths[0]} years overlap, and each stands for its middle year. Such averages move more "
            "smoothly than single years, so forecasts from them look too certain."
        )
        return starts + widths[0] // 2, 1
    if len(starts) > 1 and widths.min() > 1 and np.array_equal(starts[1:], (starts + widths - 1)[:-1]):
        widths -= 1  # As in 1950-1955, 1955-1960: from the middle of one year to the middle of another.
    period = int(widths.max())
    anchor = starts[np.argmax(widths)]
    slots = anchor + (starts - anchor) // period * period
    is_short = widths < period
    if len(set(slots)) < len(slots) or np.any(starts + widths > slots + period) or is_short[1:-1].any():
        raise InputError(
            f"{panel.origin}: the periods {listing(label(*year[:2]) for year in panel.years)} overlap or differ in "
            "length. Keep periods of one length that follow each other."
        )
    for start, width, slot in zip(starts[is_short], widths[is_short], slots[is_short], strict=True):
        notes.append(
            f"The period {label(start, width)} is shorter than the others. It stands for {label(slot, period)}."
        )
    return slots, period


def _person_years(panel: ValueGrid, counts: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the head counts at both ends of a year, each within that year's borders."""
    shift = panel.measure == "december"
    opening = {year.start + shift: column for column, year in enumerate(panel.years) if year.side >= 0}
    closing = {year.start + shift - 1: column for column, year in enumerate(panel.years) if year.side <= 0}
    years = sorted(opening.keys() & closing.keys())
    date = "31 December" if shift else "1 January"
    if not years or any(year.width > 1 for year in panel.years):
        raise InputError(
            f"{panel.origin} holds populations on {date}, but not for two years in a row, so it gives no exposure. "
            "Add the next year, or use the counts as they are with --exposure-type central."
        )
    changes = np.unique([year.start for year in panel.years if year.side])
    borders = f", allowing for the change of border in {runs(changes)}" if len(changes) else ""
    notes.append(f"Exposures are the means of the populations on {date} at both ends of each year{borders}.")
    return np.array(years), (counts[:, [opening[y] for y in years]] + counts[:, [closing[y] for y in years]]) / 2


def align(grids: list[Grid], notes: list[str]) -> list[Grid]:
    """One or two grids on the ages and years that they share, with the years on an even calendar."""
    first = grids[0]
    last = grids[-1]
    if first.period != last.period:
        raise InputError(
            f"{first.origin} has periods of {first.period} years, but {last.origin} of {last.period}. Give files with "
            "the same periods."
        )
    shared = np.intersect1d(first.years, last.years)
    if not len(shared):
        raise InputError(
            f"{first.origin} ({runs(first.years, first.period)}) and {last.origin} ({runs(last.years, last.period)}) "
            "have no year in common. Give files for the same years."
        )
    for grid in grids:
        outside = grid.years[(grid.years < shared[0]) | (grid.years > shared[-1])]
        if len(outside):
            notes.append(f"Left out, because only {grid.origin} covers them: the years {runs(outside, grid.period)}.")
    steps = set(np.diff(shared).tolist())
    step = steps.pop() if len(steps) == 1 and len(shared) > 2 and first.period == 1 else first.period
    if step != first.period:
        notes.append(f"The years are {step} apart, so the data and their forecasts run in steps of {step} years.")
    calendar = np.arange(shared[0], shared[-1] + 1, step)
    return [grid.on(calendar) for grid in _shared_ages(grids, notes)]


def _shared_ages(grids: list[Grid], notes: list[str]) -> list[Grid]:
    first = grids[0]
    last = grids[-1]
    if np.array_equal(first.edges, last.edges):
        return grids
    both = f"{first.origin} has ages {first.ages} and {last.origin} has {last.ages}"
    end = max(first.edges[-1], last.edges[-1])
    if np.array_equal(first.edges[:-1], last.edges[:-1]) and np.isinf(end):
        notes.append(f"{both}. The last group was taken as open in both; if it is not, leave it out with --ages.")
        return [replace(grid, edges=np.append(grid.edges[:-1], end)) for grid in grids]
    edges = np.intersect1d(first.edges, last.edges)
    if len(edges) < 2:
        raise InputError(f"{both}, with no age group in common. Give files with the same ages.")
    regrouped = []
    for grid in grids:
        rows = np.searchsorted(grid.edges, edges)
        if np.any(np.diff(rows) > 1) and (grid.measure in ("rate", "qx") or grid.sources is not None):
            age = np.setdiff1d(grid.edges[rows[0] : rows[-1]], edges)[0]
            raise InputError(
                f"{both}, in groups that differ: only the {grid.measure} table has one from age {age:.0f}. Rates or "
                "sources cannot be summed. Give the same groups."
            )
        values = np.add.reduceat(grid.values[: rows[-1]], rows[:-1])
        sources = None if grid.sources is None else grid.sources[rows[:-1]]
        regrouped.append(replace(grid, edges=edges, values=values, sources=sources))
    notes.append(
        f"{both}. They were cut and summed to the {len(edges) - 1} groups they share, ages {regrouped[0].ages}."
    )
    return regrouped
