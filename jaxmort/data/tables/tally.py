"""Tallies of death records, which have no row, or an empty cell, where nobody died."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float

from jaxmort.data.tables.grid import Grid
from jaxmort.data.tables.labels import OPEN_ENDED, Interval
from jaxmort.data.tables.panel import ValueGrid, is_tally
from jaxmort.data.tables.sizes import usual_rates

MOST_EXPECTED = 12
"""Where more deaths than this are expected, an absent row is a gap: none would occur once in 160,000 times."""
_FEWEST_LOST = 3


def with_zeros(deaths: ValueGrid, exposures: Grid, notes: list[str]) -> ValueGrid:
    """The deaths on the ages of their exposures, with zeros where a tally has nothing and few deaths are expected."""
    spans = _spans(deaths.ages, exposures.edges)
    if not is_tally(deaths.values) or deaths.ages[-1] == OPEN_ENDED or np.any(spans[1:, 0] < spans[:-1, 1]):
        return deaths
    edges = _edges(spans, exposures.edges)
    own_years = np.array([year.start for year in deaths.years])
    years = np.union1d(own_years, exposures.years[(exposures.years > own_years[0]) & (exposures.years < own_years[-1])])

    cells = np.ix_(np.searchsorted(edges, spans[:, 0], "right") - 1, np.searchsorted(years, own_years))
    counts = np.zeros((len(edges) - 1, len(years)))
    stated = np.zeros(counts.shape, dtype=bool)
    np.add.at(counts, cells, np.where(deaths.empty, 0, deaths.values))
    np.logical_or.at(stated, cells, ~deaths.empty)

    lived = np.zeros(counts.shape)
    groups = np.searchsorted(edges, exposures.edges[:-1], "right") - 1
    np.add.at(lived, np.maximum(groups, 0), exposures.on(years).values)
    lived[~np.isin(np.arange(len(lived)), groups)] = np.nan
    is_zero = _may_be_zero(counts, stated, lived, edges[:-1])
    if not is_zero.any():
        return deaths
    notes.append(
        f"{deaths.origin} writes no zeros, as a tally of death records does. So {is_zero.sum():,} cells that have an "
        "exposure but no number of deaths were read as having none."
    )
    known = stated | is_zero
    first, last = np.flatnonzero(known.any(axis=1))[[0, -1]]
    kept = slice(first, last + 1)
    periods = {year.start: year for year in deaths.years}
    return replace(
        deaths,
        ages=[Interval(int(start), end - start) for start, end in pairwise(edges)][kept],
        years=[periods.get(year, Interval(year, deaths.years[0].width)) for year in years.tolist()],
        values=np.where(known, counts, np.nan)[kept],
        present=known[kept],
        empty=~known[kept],
        sources=None,
    )


def lost_zeros(deaths: ValueGrid, exposures: ValueGrid) -> int:
    """How many cells of a tally lack their exposure too, among ages with so few deaths that they may have none."""
    if not is_tally(deaths.values) or (deaths.ages, deaths.years) != (exposures.ages, exposures.years):
        return 0
    starts = np.array([age.start for age in deaths.ages])
    is_sparse = np.nansum(deaths.values, axis=1) <= MOST_EXPECTED * deaths.present.sum(axis=1)
    # Age groups that change leave holes too, so each year's groups are held against each other.
    ends = starts + np.array([age.width or 1 for age in deaths.ages])
    overlaps = (starts[:, None] < ends) & (starts < ends[:, None])
    lost = int(np.sum(is_sparse[:, None] & ~(overlaps @ exposures.present)))
    # Whole ages are absent too, unless bare numbers are the first ages of groups.
    is_spanned = np.array([bool(age.width) for age in deaths.ages]) | np.any((starts % 5 > 0) & (starts > 5))
    lost += int(np.sum((is_sparse & is_spanned)[:-1] & (starts[1:] > np.maximum.accumulate(ends)[:-1])))
    return lost if lost >= _FEWEST_LOST else 0


def _spans(ages: list[Interval], edges: np.ndarray) -> Float[np.ndarray, "age 2"]:
    """Where each age begins and ends. Beside finer exposures, bare 60, 65, 70 are the first ages of groups."""
    starts = np.array([age.start for age in ages], dtype=float)
    widths = np.array([age.width or 1 for age in ages], dtype=float)
    is_bare = np.array([not age.width for age in ages])
    if is_bare.sum() > 3 and np.all((starts % 5 == 0) | (starts == 1)):
        grouped = np.select([starts == 1, (starts == 0) & (1 in starts or edges[2:3].tolist() == [5])], [4, 1], 5)
        widths = np.where(is_bare, grouped, widths)
    return np.column_stack([starts, starts + widths])


def _edges(spans: Float[np.ndarray, "age 2"], given: np.ndarray) -> np.ndarray:
    """The edges of the exposures that suit the age groups of the deaths, and those of the deaths beyond them."""
    step = np.gcd.reduce(spans[np.isfinite(spans) & (spans >= 5)].astype(int)) or 1
    suits = np.isin(given, [*spans.ravel(), given[0], given[-1]]) | (np.nan_to_num(given, posinf=0) % step == 0)
    edges = np.union1d(given[suits], spans[(spans < given[0]) | (spans > given[-1])])
    return edges[~((spans[:, :1] < edges) & (edges < spans[:, 1:])).any(axis=0)]


def _may_be_zero(
    counts: Float[np.ndarray, "age year"],
    stated: Bool[np.ndarray, "age year"],
    lived: Float[np.ndarray, "age year"],
    ages: Float[np.ndarray, " age"],
) -> Bool[np.ndarray, "age year"]:
    """The cells without a number in which, like in any whole year or end of the ages without one, few should die."""
    has_age = np.asarray(stated.any(axis=1))
    has_year = stated.any(axis=0)
    exposure = np.nan_to_num(lived)
    deaths = np.nansum(counts * (exposure > 0), axis=1)
    at_risk = exposure[:, has_year].sum(axis=1)
    usual = usual_rates(ages)
    with np.errstate(all="ignore"):
        level = deaths.sum() / (usual * at_risk)[has_age].sum()
        expected = exposure * np.where(has_age, deaths / at_risk, level * usual)[:, None]
    is_zero = ~stated & np.isfinite(lived) & ~(expected > MOST_EXPECTED)
    is_zero[:, ~has_year & (np.nansum(expected, axis=0) > MOST_EXPECTED)] = False
    for beyond in (np.cumsum(has_age) == 0, np.cumsum(has_age[::-1])[::-1] == 0):
        if np.nansum(expected[beyond]) > MOST_EXPECTED:
            is_zero[beyond] = False
    return is_zero
