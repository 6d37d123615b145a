"""Age groups that change from year to year, as in the databases of WHO and Eurostat."""

from dataclasses import replace
from itertools import pairwise
from math import inf

import numpy as np

from jaxmort.data.ranges import label, listing
from jaxmort.data.tables.labels import Interval
from jaxmort.data.tables.panel import ValueGrid
from jaxmort.errors import InputError


def with_open_group(panel: ValueGrid, notes: list[str]) -> ValueGrid:
    """Give the last row, an open group without a first age, the age that follows each year's last value."""
    ages = panel.ages[:-1]
    known = np.isfinite(panel.values)
    ends = np.array([age.start + (age.width or 1) for age in ages])
    starts = np.where(known[:-1], ends[:, None], 0).max(axis=0, initial=0)
    placed = known[-1] & np.isfinite(starts) & (starts > 0)
    if not ages or np.any(known[-1] & (starts == 0) & (panel.values[-1] > 0)):
        raise InputError(f"{panel.origin} has an open age group with no ages before it. Write it with its age, as 85+.")
    if placed.any():
        firsts = listing(f"{start:.0f}" for start in np.unique(starts[placed]))
        notes.append(f"The open age group of {panel.origin} was taken to begin after the last age given, at {firsts}.")
    rows = dict(zip(ages, panel.values, strict=False))
    for start in np.unique(starts[placed]):
        age = Interval(int(start), inf)
        rows[age] = np.where(placed & (starts == start), panel.values[-1], rows.get(age, np.nan))
    ages = sorted(rows)
    values = np.array([rows[age] for age in ages])
    return replace(
        panel,
        ages=ages,
        values=values,
        present=np.ones(values.shape, dtype=bool),
        empty=np.zeros(values.shape, dtype=bool),
        sources=None,
        publisher=panel.publisher or panel.origin,
    )


def common_groups(panel: ValueGrid, notes: list[str]) -> ValueGrid:
    """Counts summed to the finest groups that every year allows."""
    spans = [(age.start, age.start + (age.width or 1)) for age in panel.ages]
    tilings = []
    for known in np.isfinite(panel.values).T:
        rows: list[int] = []
        for row in np.flatnonzero(known):  # The ages are in order, the narrowest first.
            if not rows or spans[row][0] >= spans[rows[-1]][1]:
                rows.append(int(row))
        tilings.append(rows)
    used = {spans[row] for rows in tilings for row in rows} or set(spans)
    edges = sorted({edge for span in used for edge in span if not any(low < edge < high for low, high in used)})
    values = np.full((len(edges) - 1, len(tilings)), np.nan)
    for column, rows in enumerate(tilings):
        for group, (low, high) in enumerate(pairwise(edges)):
            inside = [row for row in rows if low <= spans[row][0] < high]
            if [low, *(spans[row][1] for row in inside)] == [*(spans[row][0] for row in inside), high]:
                values[group, column] = panel.values[inside, column].sum()
    ages = [Interval(int(low), high - low) for low, high in pairwise(edges)]
    joined = [label(low, high - low) for low, high in pairwise(edges) if sum(low <= a < high for a, _ in used) > 1]
    if joined:
        notes.append(
            f"The age groups of {panel.origin} change over the years, and were summed to those that all years share: "
            f"{listing(joined)}. Fewer --years may keep finer ones."
        )
    present = np.ones(values.shape, dtype=bool)
    return replace(panel, ages=ages, values=values, present=present, empty=~present, sources=None)
